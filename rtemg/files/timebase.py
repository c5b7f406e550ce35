"""Sample rates and gaps from time stamps, which may be rounded, jittered or restarted."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtemg.config import CLOCK_TOLERANCE, MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ
from rtemg.errors import InputError
from rtemg.files.contents import BLOCK_SAMPLES, note_once
from rtemg.results import Floats

# A jump counts only if it lasts for this many samples. Rounding and jitter undo theirs sooner.
MIN_WINDOW, MAX_WINDOW = 64, 2048
# Put between blocks whose distance is unknown: longer than any response, so none spans the joint.
JOINT_S = 0.1
# Gaps may add this much plus ten times the samples read; a damaged stamp could otherwise add years.
GAP_ALLOWANCE_S, GAP_ALLOWANCE_RATIO = 600.0, 10
SWEEPS = (
    "it holds separate sweeps ({}), not a continuous recording. Join them into one signal with a "
    "trigger column, or pass each sweep to rtemg.Engine"
)


def looks_like_time(values: Floats) -> bool:
    """The values rise steadily, as those of no signal do."""
    values = values[np.isfinite(values)]
    if len(values) < 8:
        return False
    with np.errstate(all="ignore"):
        strides = np.diff(values[:: max(1, len(values) // 16)])
        usual = np.median(strides)
        steady = np.mean(np.abs(strides - usual) <= 0.3 * usual) >= 0.6
        return bool(usual > 0 and steady and np.mean(np.diff(values) >= 0) > 0.98)


def step_of(times: Floats) -> float:
    """The sampling interval in the unit of `times`; NaN if they do not advance."""
    times = times[np.isfinite(times)]
    if len(times) < 2:
        return math.nan
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        step = float(np.median(steps))
        if not (step > 0 and np.mean(np.abs(steps - step) < 0.01 * step) > 0.99):
            lag = max(1, min(len(times) // 4, 8 * _window(times)))
            longer = float(np.median(times[lag:] - times[:-lag])) / lag
            step = step if step > 0 and _are_exact(steps, step) else longer
        if not 0 < step < math.inf:
            return math.nan
        # One slope through all the unbroken runs averages the rounding out.
        products = squares = 0.0
        for run in np.split(times, [row for row, _ in _breaks(times, step, 0.0)]):
            order = np.arange(len(run)) - (len(run) - 1) / 2
            products, squares = products + float(order @ (run - run[0])), squares + float(order @ order)
    return products / squares if squares and 0 < products < math.inf else math.nan


def _are_exact(steps: Floats, usual: float) -> bool:
    """The longer steps are lost samples, not rounding, which works in powers of ten and at even distances."""
    if not np.allclose(steps / usual, np.maximum(np.round(steps / usual), 1), atol=0.01):
        return False
    distances = np.diff(np.flatnonzero(steps > 1.5 * usual))
    decimal = abs(math.log10(usual) - round(math.log10(usual))) < 1e-3
    return not (decimal and len(distances) > 1 and np.ptp(distances) <= 1)


def rate_of(times: Floats, seconds_per_unit: float) -> float:
    """The rate in Hz, as a whole number if the stamps cannot tell it from one."""
    times = times[np.isfinite(times)]
    step = step_of(times)
    rate_hz = 1 / step / seconds_per_unit
    if not 0 < rate_hz < math.inf:
        return math.nan
    with np.errstate(all="ignore"):
        rounding = float(np.quantile(np.abs(np.diff(times) / step - 1), 0.9))
    doubt_hz = rate_hz * max(2 * rounding / len(times), 1e-7)
    for digits in (-2, -1, 0):
        if round(rate_hz, digits) > 0 and abs(round(rate_hz, digits) - rate_hz) <= doubt_hz:
            return round(rate_hz, digits)
    return float(f"{rate_hz:.8g}")


def guess_unit(step: float) -> float | None:
    """Seconds per unit for stamps without one. At most one of s, ms and µs gives a rate fit for EMG."""
    for unit in (1.0, 1e-3, 1e-6):
        low, high = MIN_SAMPLE_RATE_HZ * (1 - CLOCK_TOLERANCE), MAX_SAMPLE_RATE_HZ * (1 + CLOCK_TOLERANCE)
        if low * unit * step <= 1 <= high * unit * step:
            return unit
    return 1.0 if step < 0.02 else None


def refuse_sweeps(times: Floats, rate_hz: float) -> None:
    """Raise `InputError` if time starts again at least every second."""
    times = times[np.isfinite(times)]
    with np.errstate(all="ignore"):
        restarts = np.flatnonzero(np.diff(times) < -0.5 * np.ptp(times)) if len(times) else np.empty(0)
    if len(restarts) >= 2 and (length := float(np.median(np.diff(restarts)))) <= max(rate_hz, 1000):
        raise InputError(SWEEPS.format(f"time starts again every {length:.0f} samples"))


def fill_gaps(
    blocks: Iterable[Floats], step: float, rate_hz: float, jitter_s: float, notes: list[str]
) -> Iterator[Floats]:
    """Put rows of NaN where the time in column 0 jumps. `step` is one sample in the unit of that column."""
    read = added = 0
    for rows, first, last in _overlapping(_timed(block, step) for block in blocks):
        with np.errstate(all="ignore"):
            found = _breaks(rows[:, 0], step, jitter_s * rate_hz)
        breaks = {row: lost for row, lost in found if first <= row < last}
        for start, stop in pairwise(sorted({first, *breaks, last})):
            if start in breaks:
                lost, allowed = breaks[start], GAP_ALLOWANCE_S * rate_hz + GAP_ALLOWANCE_RATIO * read - added
                if not 0 < lost <= allowed:
                    lost = max(1, min(JOINT_S * rate_hz, allowed))
                    note_once(
                        notes,
                        f"Time starts again or leaps ahead. The parts are joined with gaps of {JOINT_S:g} s, "
                        "so later times differ from the file's.",
                    )
                added += round(lost)
                for left in range(round(lost), 0, -BLOCK_SAMPLES):
                    yield np.full((min(left, BLOCK_SAMPLES), rows.shape[1]), np.nan)
            read += stop - start
            yield rows[start:stop]


def _timed(rows: Floats, step: float) -> Floats:
    """Rows that lack only their time get it from the last that has one. Wholly empty rows go."""
    if np.isfinite(rows[:, 0]).all():
        return rows
    rows = rows[np.isfinite(rows).any(axis=1)]
    timed, order = np.isfinite(rows[:, 0]), np.arange(len(rows))
    if not timed.any():
        return rows[:0]
    known = np.maximum.accumulate(np.where(timed, order, timed.argmax()))
    rows[:, 0] = rows[known, 0] + (order - known) * step
    return rows


def _overlapping(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, int, int]]:
    """The rows in larger blocks, as (rows, first, last): `first:last` are new, the rest is their context."""
    held: list[Floats] = []
    first = count = 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= BLOCK_SAMPLES + MAX_WINDOW:
            rows = np.concatenate(held)
            yield rows, first, count - MAX_WINDOW
            held, first, count = [rows[-2 * MAX_WINDOW :]], MAX_WINDOW, 2 * MAX_WINDOW
    if count > first:
        yield np.concatenate(held), first, count


def _window(times: Floats) -> int:
    """Twice the longest run of equal stamps, within limits."""
    changes = np.flatnonzero(np.diff(times, prepend=np.nan, append=np.nan) != 0)
    return int(np.clip(2 * np.diff(changes).max(), MIN_WINDOW, MAX_WINDOW))


def _breaks(times: Floats, step: float, jitter: float) -> list[tuple[int, float]]:
    """(row, samples lost before it). The count is negative where time goes back."""
    ahead = (times - times[0]) / step - np.arange(len(times))
    jumps = np.diff(ahead)
    rows = np.flatnonzero((jumps > 0.5 + jitter) | (jumps < -1.5 - jitter)) + 1
    if not len(rows):
        return []
    window = max(_window(times), min(MAX_WINDOW, round(10 * jitter)))
    exact = not jitter and np.mean(np.abs(jumps - np.maximum(np.round(jumps), 0)) > 0.1) < 0.02
    if exact:
        window = 3  # Only a stray stamp or two has to be told from a jump.
    windows = sliding_window_view(np.pad(ahead, window, mode="reflect"), window)
    before, after = windows[rows], windows[rows + window]
    lasting = (after.min(axis=1) - before.max(axis=1) > 0.5) | (after.max(axis=1) - before.min(axis=1) < -1.5)
    if not exact:  # At the very ends, rounding has no room to undo its jump.
        lasting &= (rows > window // 2) & (rows < len(times) - window // 2)
    sizes = jumps[rows - 1] if exact else after.mean(axis=1) - before.mean(axis=1)
    return list(zip(rows[lasting].tolist(), sizes[lasting].tolist(), strict=True))
