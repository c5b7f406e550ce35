"""Tells EMG from digital lines, counters, envelopes and slow sensors by a signal's values alone."""

import enum
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats

# Fewer values than this can look like anything.
MIN_VALUES = 32
# A moving mean of this length passes force, angles and envelopes, and removes most of the EMG.
_SMOOTHING_S = 0.008
# Stands in where nothing has given the rate yet.
_USUAL_RATE_HZ = 2000.0
# How long the anti-alias filter of a converter rings about an edge.
_RINGING_SAMPLES = 16
# The longest delay of an artifact or a wave after its trigger, and how much that delay may vary.
_RESPONSE_S, _LOCK_S = 0.03, 0.0015


class Waveform(enum.StrEnum):
    """The values are words for a note: "left out (constant)"."""

    EMPTY = "empty"
    CONSTANT = "constant"
    SPARSE = "mostly empty"
    COUNTER = "a counter"
    RAMP = "a counter or a clock"  # but none that counts each row
    STATUS = "a status word"
    PULSES = "a digital line"
    STEPS = "held levels"
    ENVELOPE = "an envelope"
    SLOW = "too slow for EMG"
    LIVELY = "like EMG"


class Count(NamedTuple):
    """How a counter runs. `modulus` is NaN unless it has been seen to wrap."""

    step: float
    modulus: float


def waveform_of(values: Floats, rate_hz: float) -> Waveform:
    """Judge a stretch of one signal."""
    known, rate_hz = values[np.isfinite(values)], rate_hz if rate_hz > 0 else _USUAL_RATE_HZ
    if not len(known):
        return Waveform.EMPTY
    if _is_sparse(values):
        return Waveform.SPARSE
    if len(known) < MIN_VALUES:
        return Waveform.LIVELY
    with np.errstate(all="ignore"):
        if not np.ptp(known):
            return Waveform.CONSTANT
        if count_of(known):
            return Waveform.COUNTER
        if _is_ramp(known):
            return Waveform.RAMP
        if swings_both_ways(known) and _is_flat_between_waves(known, rate_hz):
            return Waveform.LIVELY
        if not is_held(known) and _has_uneven_levels(known):
            return Waveform.STATUS
        if not _is_quiet_converter(known):
            if _has_two_levels(known):
                return Waveform.PULSES
            if reach_of(known)[0] and _is_flat_between_waves(known, rate_hz):  # A small wave by its artifact.
                return Waveform.LIVELY
            if is_held(known):  # With many levels, it is a slow sensor whose samples are repeated.
                return Waveform.STEPS if len(np.unique(known)) <= MIN_VALUES else Waveform.SLOW
        return _by_band(known, rate_hz)


def count_of(values: Floats) -> Count | None:
    """None unless the values are whole numbers that nearly always rise by the same step."""
    values = values[np.isfinite(values)]
    whole = np.array_equal(values, np.round(values))
    if len(values) < MIN_VALUES or not whole or np.abs(values).max() > 2**53:
        return None
    steps = np.diff(values)
    step = float(np.median(steps))
    if step <= 0:
        return None
    modulus = float(np.ptp(values)) + step
    wraps = steps == step - modulus
    if np.mean((steps == step) | wraps) < 0.9:
        return None
    if (falls := np.count_nonzero(steps < 0)) and wraps.sum() < falls / 2:
        # Rows were lost just where it wrapped, or it starts again at no fixed count.
        modulus = 2.0 ** math.ceil(math.log2(modulus))
        return Count(step, modulus if (steps[steps < 0] < -modulus / 2).all() else math.nan)
    return Count(step, modulus if falls else math.nan)


def edges_of(values: Floats) -> NDArray[np.int64]:
    """The rows at which a digital line leaves its resting level, or a mostly empty column has a mark."""
    if _is_sparse(values):
        active = np.nan_to_num(values) != 0
    else:
        away = np.nan_to_num(np.abs(values - np.nanmedian(values)))
        active = away > (0 if is_held(values) else away.max() / 2)
    return np.flatnonzero(active[1:] & ~active[:-1]) + 1


def are_regular(edges: NDArray[np.int64]) -> bool:
    """They mostly come at one interval, as those of a machine do."""
    intervals = np.diff(edges)
    return len(edges) > 2 and bool(np.mean(np.abs(intervals - np.median(intervals)) <= 1) > 0.6)


def is_time_locked(emg: Floats, edges: NDArray[np.int64], rate_hz: float) -> bool:
    """Whether the steepest slope of `emg` keeps one delay to these rows, as an artifact or a wave does."""
    rate_hz = rate_hz if rate_hz > 0 else _USUAL_RATE_HZ
    slack = max(1, round(_LOCK_S * rate_hz))
    length = int(min([_RESPONSE_S * rate_hz, *([np.median(np.diff(edges))] if len(edges) > 1 else [])]))
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.abs(np.diff(emg)), posinf=0)
    starts = edges[(edges >= slack) & (edges + length < len(slopes))] - slack
    if not len(starts) or length < 4 * slack:
        return False
    epochs = slopes[starts[:, None] + np.arange(length)]
    if len(starts) < 4:  # Too few to agree by more than chance, so they must stand out from the rest.
        usual = np.median(slopes[: len(slopes) // length * length].reshape(-1, length).max(axis=1))
        if np.median(epochs.max(axis=1)) > 10 * usual:
            return True
    delays = epochs.argmax(axis=1)[epochs.max(axis=1) > 3 * np.median(epochs, axis=1)]
    agreeing = np.convolve(np.bincount(delays, minlength=length), np.ones(slack + 1)).max()
    return bool(agreeing >= max(3, 0.6 * len(starts)))


def reach_of(values: Floats) -> tuple[float, float]:
    """How far it leaves its resting level: to the nearer side, and to the farther one."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0, 0.0
    with np.errstate(all="ignore"):
        near, far = sorted(np.abs(np.array([known.min(), known.max()]) - np.median(known)).tolist())
    return near, far


def swings_both_ways(values: Floats) -> bool:
    """As a wave does. A logic signal overshoots by less."""
    near, far = reach_of(values)
    return near > 0.2 * far


def rests_exactly(values: Floats) -> bool:
    """Most of its values are one and the same."""
    return bool(np.mean(values == np.nanmedian(values)) > 0.5)


def is_mostly_flat(values: Floats, rate_hz: float) -> bool:
    """It leaves its resting level seldom, and never for longer than a response lasts."""
    with np.errstate(all="ignore"):
        away = np.abs(values - np.nanmedian(values)) > 0.1 * reach_of(values)[1]
    lengths = np.diff(np.flatnonzero(np.diff(away, prepend=False, append=False)))[::2]
    longest = _RESPONSE_S * (rate_hz if rate_hz > 0 else _USUAL_RATE_HZ)
    return bool(away.mean() < 0.5 and lengths.max(initial=0) <= longest)


def _is_flat_between_waves(values: Floats, rate_hz: float) -> bool:
    """EMG whose noise is below the last digit, or was gated out."""
    if not rests_exactly(values):
        return False
    levels = np.unique(values)
    coded = _are_codes(levels) and len(levels) <= 4 and np.ptp(np.diff(levels)) > 0
    return not coded and is_mostly_flat(values, rate_hz)


def _are_codes(levels: Floats) -> bool:
    return bool(levels[0] >= 0 and np.array_equal(levels, np.round(levels)))


def _has_uneven_levels(values: Floats) -> bool:
    """A word of bits that flicker. The commonest values of a converter are evenly spaced."""
    levels, counts = np.unique(values, return_counts=True)
    gaps = np.diff(levels[counts > 0.05 * len(values)])
    return bool(len(levels) <= 16 and _are_codes(levels) and len(gaps) and gaps.max() > 2 * gaps.min())


def _is_ramp(values: Floats) -> bool:
    """It moves one way in like steps, except to wrap: a counter of packets, a scaled one, or a timer."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < MIN_VALUES:
        return False
    steps = steps if np.mean(steps > 0) > 0.5 else -steps
    forward, back = steps[steps > 0], -steps[steps < 0]
    if len(back) > len(forward) / 3 or (back < np.ptp(values) / 2).any():
        return False
    low, high = np.quantile(forward, (0.1, 0.9))
    whole = np.array_equal(values, np.round(values))
    return bool(high <= (4 if whole else 1.2) * low)


def _is_sparse(values: Floats) -> bool:
    """Brief marks in an empty column. A signal that has ended, or has gaps, has long runs of values."""
    known = np.isfinite(values)
    runs = np.count_nonzero(np.diff(known, prepend=False) & known)
    return bool(known.mean() < 0.5 and known.sum() < MIN_VALUES * runs)


def _is_quiet_converter(values: Floats) -> bool:
    """A converter in the middle of its range, which often moves, but mostly by its last bit."""
    steps = np.abs(np.diff(values))
    return bool(values.min() > 64 and np.mean(steps != 0) > 0.05 and np.mean(steps[steps != 0] == 1) > 0.8)


def is_held(values: Floats) -> bool:
    """It moves in single steps. Any waveform moves on several samples in a row."""
    moves = np.diff(values[np.isfinite(values)]) != 0
    return bool(
        moves.sum() < 0.25 * len(moves) and (moves[2:] & moves[1:-1] & moves[:-2]).sum() <= 0.1 * moves.sum()
    )


def _has_two_levels(values: Floats) -> bool:
    """A logic signal, also through a converter: away from its edges it lies at one level or the other."""
    high = values > (values.min() + values.max()) / 2
    if high.all() or not high.any():
        return False
    levels = np.where(high, np.median(values[high]), np.median(values[~high]))
    edges = np.diff(high, prepend=high[0])
    stray, swing = np.abs(values - levels), np.ptp(levels)
    settled = np.convolve(edges, np.ones(5), "same") == 0
    if high.sum() >= 1.5 * edges.sum():  # Pulses with flat tops may ring at their edges.
        quiet = np.convolve(edges, np.ones(2 * _RINGING_SAMPLES + 1), "same")[: len(edges)] == 0
        settled &= quiet if quiet.mean() > 0.5 else True
    if not stray.any():
        return True
    if settled.mean() < 0.5 or stray.max() > 0.6 * swing:
        return False
    # A logic signal has only noise between its edges. EMG with artifacts has tails and waves there.
    return bool(stray[settled].max() < np.clip(10 * np.median(stray[settled]), 0.01 * swing, 0.15 * swing))


def _by_band(values: Floats, rate_hz: float) -> Waveform:
    width = int(np.clip(_SMOOTHING_S * rate_hz, 4, len(values) // 8))
    centred = values - np.median(values)
    smooth = _moving_mean(centred, width)
    # A high-pass applied twice, which leaves next to nothing of a force signal.
    fast = centred[width // 2 :][: len(smooth)] - smooth
    fast = fast[width // 2 :][: len(fast) - width + 1] - _moving_mean(fast, width)
    # Amplifiers without a high-pass drift by more than their EMG, but that comes in bursts.
    power = np.mean(fast[: len(fast) // (4 * width) * 4 * width].reshape(-1, 4 * width) ** 2, axis=1)
    bursts = power.max() > 16 * np.median(power) and np.ptp(fast) > 0.08 * np.ptp(smooth)
    hum = _moving_mean(centred, round(2.5 * width)).std() < 0.5 * smooth.std()
    slow = fast.std() < 0.1 * smooth.std() and not bursts and not hum
    floor, low, middle = np.quantile(values, (0, 0.1, 0.5))
    top = values.max()
    # Converter counts are positive too, but swing to both sides of their middle.
    rectified = floor >= -0.02 * top and low - floor < 0.1 * top and middle - floor < 0.25 * (top - middle)
    # Noise about 0 is no rectified signal, however far a one-sided artifact stands out from it.
    rectified = rectified and low >= 0
    averaged = floor >= 0 and fast.std() < 0.2 * smooth.std() and not hum
    if (rectified or averaged) and floor < 0.1 * top:
        return Waveform.ENVELOPE
    if slow:
        return Waveform.ENVELOPE if 0 <= floor < 0.5 * top else Waveform.SLOW
    return Waveform.LIVELY


def _moving_mean(values: Floats, width: int) -> Floats:
    sums = np.concatenate(([0], np.cumsum(values)))
    means: Floats = (sums[width:] - sums[:-width]) / width
    return means
