"""Sample rates and gaps from time stamps, which may be rounded, jittered or restarted."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtemg.channels.contents import BLOCK_SAMPLES, note_once
from rtemg.core.config import CLOCK_TOLERANCE, MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ
from rtemg.core.results import Floats

# A jump counts only if it lasts for this many samples. Rounding and jitter undo theirs sooner.
MIN_WINDOW, MAX_WINDOW = 64, 2048
# Put between blocks whose distance is unknown: longer than any response, so none spans the joint.
JOINT_S = 0.1
# Gaps may add this much plus ten times the samples read; a damaged stamp could otherwise add years.
GAP_ALLOWANCE_S, GAP_ALLOWANCE_RATIO = 600.0, 10
# Counters wrap at these widths, and the time of day and a sketch's clocks after these times.
_WRAPPING_BITS = (8, 15, 16, 24, 31, 32)
_WRAPPING_S = (86_400.0, 2**32 / 1e6, 2**16 / 1e3)
# A wrap is told from a restart by landing within this share of its modulus.
_WRAP_SLACK = 0.01
# Within any stretch this long, at least one sample is assumed to have arrived without delay.
_PROMPT_S = 0.25


class Clock(NamedTuple):
    """A column of time stamps or counts.

    Attributes:
        step: One sample, in the column's unit.
        unit_s: That unit; NaN if unknown.
        modulus: Where a counter wraps; NaN unless it has been seen to.
    """

    signal: int
    step: float
    unit_s: float
    modulus: float = math.nan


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


def is_exact(times: Floats) -> bool:
    """Every stamp lies a whole number of samples after the one before, so each lost row shows."""
    with np.errstate(all="ignore"):
        steps = np.diff(times[np.isfinite(times)]) / step_of(times)
        return bool(len(steps) and np.mean(np.abs(steps - np.maximum(np.round(steps), 1)) > 0.1) < 0.02)


def unwrapped(times: Floats, unit_s: float | None, modulus: float = math.nan) -> Floats:
    """`times`, running on where a counter overflowed or midnight passed."""
    rows = np.flatnonzero(np.isfinite(times))
    with np.errstate(all="ignore"):
        steps = np.diff(times[rows])
    if not (steps < 0).any():
        return times
    added = np.zeros(len(times))
    if modulus > 0:
        added[rows[1:][steps < 0]] = modulus
    else:
        whole = np.array_equal(times[rows], np.round(times[rows]))
        moduli = [2.0**bits for bits in _WRAPPING_BITS if whole]
        for candidate in (*moduli, *(length_s / (unit_s or 1.0) for length_s in _WRAPPING_S)):
            landed = (steps + candidate >= 0) & (steps + candidate <= _WRAP_SLACK * candidate)
            added[rows[1:][landed]] = candidate
    return times + np.cumsum(added)


def debunched(blocks: Iterable[Floats], step_s: float) -> Iterator[Floats]:
    """Move stamps in column 0 that were made on arrival back to when their samples were taken.

    A sample can only arrive late, so the true times are the lower envelope of the stamps that follow.
    """
    from scipy.ndimage import minimum_filter1d

    window = int(np.clip(_PROMPT_S / step_s, 2, MAX_WINDOW))
    for rows, first, last in overlapping(blocks):
        even_s = np.arange(len(rows)) * step_s
        late_s = rows[:, 0] - even_s
        restarts = np.flatnonzero(np.diff(late_s) < -2 * _PROMPT_S) + 1
        parts = np.split(late_s, restarts)
        least_s = [minimum_filter1d(part, window, mode="nearest", origin=-(window // 2)) for part in parts]
        yield np.column_stack((np.concatenate(least_s) + even_s, rows[:, 1:]))[first:last]


def fill_gaps(
    blocks: Iterable[Floats], clocks: Sequence[Clock], rate_hz: float, jitter_s: float, notes: list[str]
) -> Iterable[Floats]:
    """Put in rows without signal where the `clocks`, which are the first columns, jump.

    A counter that wraps measures a loss only up to its modulus, so a later clock adds whole turns of it.
    """
    turn = 1.0
    for column, clock in enumerate(clocks):
        ruler = _Ruler(column, clock.step, jitter_s * rate_hz, turn, keeps=column + 1 < len(clocks))
        blocks = _filled(_running_on(blocks, column, clock), ruler, rate_hz, notes)
        turn = clock.modulus / clock.step if clock.modulus > 0 else 1.0
    return blocks


class _Ruler(NamedTuple):
    """How a time column measures losses. In samples: its `jitter`, and the last counter's wrap, `turn`."""

    column: int
    step: float
    jitter: float
    turn: float
    keeps: bool  # another clock follows, and must see the rows that this one adds


def _running_on(blocks: Iterable[Floats], column: int, clock: Clock) -> Iterator[Floats]:
    last = shown = math.nan  # the latest stamp, as stored and as passed on
    for rows in blocks:
        known = np.flatnonzero(np.isfinite(rows[:, column]))
        if len(known):
            unit_s = clock.unit_s if clock.unit_s > 0 else None
            times = unwrapped(np.append(last, rows[:, column]), unit_s, clock.modulus)[1:]
            times += np.nan_to_num(shown - last)
            last, shown = rows[known[-1], column], times[known[-1]]
            rows[:, column] = times
        elif column:  # A gap that the clock before this one has found.
            rows[:, column] = shown + clock.step * np.arange(1, len(rows) + 1)
        yield _timed(rows, column, clock.step)


def _filled(blocks: Iterable[Floats], ruler: _Ruler, rate_hz: float, notes: list[str]) -> Iterator[Floats]:
    read = added = 0
    for rows, first, last in overlapping(blocks):
        with np.errstate(all="ignore"):
            found = _breaks(rows[:, ruler.column], ruler.step, ruler.jitter)
            found = [(row, ruler.turn * float(np.round(lost / ruler.turn))) for row, lost in found]
        breaks = {row: lost for row, lost in found if first <= row < last and lost}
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
                    gap = np.full((min(left, BLOCK_SAMPLES), rows.shape[1]), np.nan)
                    if ruler.keeps:
                        gap[:, 0] = 0  # or the next clock would drop these rows as empty
                    yield gap
            read += stop - start
            yield rows[start:stop]


def _timed(rows: Floats, column: int, step: float) -> Floats:
    """Rows that lack only their time get it from the last that has one. Wholly empty rows go."""
    if np.isfinite(rows[:, column]).all():
        return rows
    rows = rows[np.isfinite(rows).any(axis=1)]
    timed, order = np.isfinite(rows[:, column]), np.arange(len(rows))
    if not timed.any():
        return rows if column else rows[:0]
    known = np.maximum.accumulate(np.where(timed, order, timed.argmax()))
    rows[:, column] = rows[known, column] + (order - known) * step
    return rows


def overlapping(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, int, int]]:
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
    uneven = np.abs(jumps - np.maximum(np.round(jumps), 0)) > 0.1
    exact = not uneven.any() if jitter else np.mean(uneven) < 0.02
    if exact:
        window = 3  # Only a stray stamp or two has to be told from a jump.
    windows = sliding_window_view(np.pad(ahead, window, mode="reflect"), window)
    before, after = windows[rows], windows[rows + window]
    lasting = (after.min(axis=1) - before.max(axis=1) > 0.5) | (after.max(axis=1) - before.min(axis=1) < -1.5)
    if not exact:  # At the very ends, rounding has no room to undo its jump.
        lasting &= (rows > window // 2) & (rows < len(times) - window // 2)
    sizes = jumps[rows - 1] if exact else after.mean(axis=1) - before.mean(axis=1)
    return list(zip(rows[lasting].tolist(), sizes[lasting].tolist(), strict=True))
