"""Which axis of an array runs over sweeps, which over samples and which over channels.

What the file names decides first. The rest follows from the sizes and from the response, which comes at the
same sample of every sweep.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.channels.options import CHANNELS, SAMPLES, SWEEPS
from rtemg.core.config import MAX_CHANNELS
from rtemg.core.results import Floats

# Longer parts are blocks of a continuous recording, unless something shows that each has one stimulus.
MAX_SWEEP_S, MAX_TRIGGERED_SWEEP_S = 1.0, 10.0
# Fewer values in a row than this are no stretch of signal.
MIN_SAMPLES = 32
# A response stands this far above the usual level of its sweep, and is over within this time.
_PROMINENCE, _RESPONSE_S = 6.0, 0.25
# Spikes this far apart are separate, and more of them than this are a train: an artifact and two waves.
_APART_S, _MAX_SPIKES = 0.005, 3
# Stands in where nothing has given the rate yet.
_USUAL_RATE_HZ = 4000.0
# Looked at, so that the time does not grow with the file.
_MAX_TRACES = 64


class Order(NamedTuple):
    """What each axis is, and on what grounds. Without any grounds it is one of two that are as likely."""

    axes: tuple[str, ...]
    grounds: str


def infer(cube: NDArray[Any], sizes: Mapping[str, float]) -> Order:
    """The order of three axes. `sizes` has the lengths that the file states for some of them."""
    fits = {name: [a for a in range(3) if cube.shape[a] == size] for name, size in sizes.items()}
    stated = {name: found[0] for name, found in fits.items() if len(found) == 1}
    if len(set(stated.values())) < len(stated):
        stated = {}
    free = [axis for axis in range(3) if axis not in stated.values()]
    time = stated[SAMPLES] if SAMPLES in stated else time_axis(cube, fits.get(SAMPLES) or free)
    first, second = (axis for axis in range(3) if axis != time)
    if SWEEPS in stated or CHANNELS in stated:
        odds = 1.0 if first == stated.get(SWEEPS) or second == stated.get(CHANNELS) else -1.0
        grounds = "the variables beside it"
    else:
        odds, grounds = _odds_of_sweeps_first(np.moveaxis(cube, time, 2))
    names = {time: SAMPLES, first: SWEEPS, second: CHANNELS}
    if odds < 0:
        names |= {first: CHANNELS, second: SWEEPS}
    return Order(tuple(names[axis] for axis in range(3)), grounds)


def time_axis(array: NDArray[Any], among: Sequence[int] = ()) -> int:
    """The longest axis, unless the response is locked far more clearly to a somewhat shorter one."""
    longest, *others = sorted(among or range(array.ndim), key=lambda axis: -array.shape[axis])
    for axis in others:
        if array.shape[axis] >= max(MIN_SAMPLES, array.shape[longest] / 16):
            usual, rival = (_activity(np.diff(_traces(array, one))) for one in (longest, axis))
            # A dead or noisy channel stands out as well, but then the steps along that axis are larger.
            smooth = np.median(rival) <= 1.2 * np.median(usual)
            if smooth and _prominence(rival) > max(_PROMINENCE, 2 * _prominence(usual)):
                return axis
    return longest


def are_sweeps(parts: Sequence[Floats], rate_hz: float, triggered: bool) -> bool:
    """Whether these (samples, channels) parts are sweeps, and not blocks of a continuous recording.

    Args:
        triggered: The file marks one stimulus in each.
    """
    length_s, shortest = max(map(len, parts)) / rate_hz, min(map(len, parts))
    if len(parts) < 2 or length_s > MAX_TRIGGERED_SWEEP_S:
        return False
    channels = np.transpose([part[:shortest] for part in parts], (2, 0, 1))
    if any(has_train(traces, rate_hz) for traces in channels):
        return False
    brief = len(parts) > 3 and length_s <= MAX_SWEEP_S
    return triggered or brief or any(repeat_one_response(traces, rate_hz) for traces in channels)


def repeat_one_response(traces: Floats, rate_hz: float) -> bool:
    """Whether these (traces, samples) have a single brief event, at the same time and of like shape."""
    rate_hz = rate_hz if rate_hz > 0 else _USUAL_RATE_HZ
    if len(traces) < 2 or traces.shape[1] < MIN_SAMPLES or has_train(traces, rate_hz):
        return False
    traces = _traces(traces, 1)
    # An artifact shows best in the slope, and a slow wave without one in the values.
    activity = max(_activity(traces), _activity(np.diff(traces)), key=_prominence)
    loud = np.flatnonzero(activity > max(_PROMINENCE * np.median(activity), activity.max() / 10))
    if not len(loud) or np.ptp(loud) > _RESPONSE_S * rate_hz:
        return False
    events = traces[:, max(loud[0] - 4, 0) : loud[-1] + 5]
    events = events - events.mean(axis=1, keepdims=True)
    others, sizes = events.sum(axis=0) - events, np.linalg.norm(events, axis=1)
    with np.errstate(all="ignore"):
        correlations = (events * others).sum(axis=1) / sizes / np.linalg.norm(others, axis=1)
    return bool(np.median(correlations[sizes >= np.median(sizes)]) > 0.6)


def turns_taken(traces: Floats) -> int:
    """How many kinds of response alternate among these (traces, samples); 1 if they do not."""
    traces = _centred(traces[:_MAX_TRACES])
    lags = [lag for lag in (1, 2, 3, 4) if lag == 1 or len(traces) >= 3 * lag]
    apart = {lag: np.linalg.norm(traces[lag:] - traces[:-lag], axis=1).mean() for lag in lags}
    return next((lag for lag in lags[1:] if apart[lag] < 0.6 * apart[1]), 1)


def _odds_of_sweeps_first(cube: NDArray[Any]) -> tuple[float, str]:
    """For (a, b, samples), the log odds that a is sweeps and b channels, and what speaks for the winner."""
    a, b, _ = cube.shape
    if min(a, b) <= MAX_CHANNELS < max(a, b):
        return a - b, "the sizes"
    few = _centred(cube[:_MAX_TRACES, :_MAX_TRACES])
    turned = few.swapaxes(0, 1)
    clues = {
        # Most rigs have a few channels, but a grid of electrodes can have any number.
        "the sizes": np.clip(math.log2(a / b), -1.6, 1.6) * (min(a, b) <= 8),
        "how the response repeats": np.clip(
            _odds_of_less(_spread(few), _spread(turned), 0.2), -min(b - 1.5, 3), min(a - 1.5, 3)
        ),  # Two or three channels can be alike by chance.
        "its shape": _odds_of_less(_unlikeness(few), _unlikeness(turned), 0.1),
        "how it grows": _growth(few) - _growth(turned),
    }
    odds = float(sum(clues.values()))
    grounds = [name for name, clue in clues.items() if clue * math.copysign(1, odds) >= 0.2]
    # Channels can be as alike as sweeps are, so against sizes that speak clearly the user must decide.
    is_disputed = clues["the sizes"] * math.copysign(1, odds) < -1.5
    return odds, " and ".join(grounds) if abs(odds) >= 0.9 and not is_disputed else ""


def _odds_of_less(first: float, second: float, small: float) -> float:
    """Log odds for the first if it is the less. They count only if one is `small` and the other is not."""
    if min(first, second) > 1.5 * small or max(first, second) < small:
        return 0.0
    return math.log2(max(second, small / 3) / max(first, small / 3))


def _spread(cube: Floats) -> float:
    """How far the traces of (a, b, samples) lie from their mean along a, as a share of their size."""
    variances = cube.var(axis=0, ddof=1).sum(axis=1)
    return math.sqrt(variances.sum() / max(float((cube**2).mean(axis=0).sum()), 1e-300))


def _unlikeness(cube: Floats) -> float:
    """One less the correlation between the larger traces along a. A dose leaves a wave its shape."""
    sizes = np.maximum(np.linalg.norm(cube, axis=2), 1e-300)
    larger = np.sort(sizes.sum(axis=1).argsort()[-max(2, len(cube) // 2) :])
    shapes, weights = (cube / sizes[..., None])[larger], sizes[larger].mean(axis=0)
    correlations = (shapes[1:] * shapes[:-1]).sum(axis=2).mean(axis=0)
    return 1 - float(np.average(correlations, weights=weights))


def _growth(cube: Floats) -> float:
    """Log odds that the response rises along a as in a recruitment curve, from its rank correlation."""
    sizes = np.linalg.norm(cube, axis=(1, 2))
    if sizes.max() <= 1.5 * sizes.min():
        return 0.0
    rising = np.corrcoef(sizes.argsort().argsort(), np.arange(len(sizes)))[0, 1] > 0.8
    return min(0.6 * (len(sizes) - 2), 3.0) if rising else 0.0


def has_train(traces: Floats, rate_hz: float) -> bool:
    """Whether these (traces, samples) share more spikes than one response has."""
    rate_hz = rate_hz if rate_hz > 0 else _USUAL_RATE_HZ
    if traces.shape[1] < MIN_SAMPLES:
        return False
    bends = _activity(np.diff(_traces(traces, 1), 2))
    spikes = np.flatnonzero(bends > max(_PROMINENCE * np.median(bends), bends.max() / 2))
    return bool(np.count_nonzero(np.diff(spikes) > _APART_S * rate_hz) >= _MAX_SPIKES)


def _traces(array: NDArray[Any], axis: int) -> Floats:
    """Some of the runs along an axis, as (traces, samples)."""
    runs = np.moveaxis(array, axis, -1)
    count = math.prod(runs.shape[:-1])
    picked = np.linspace(0, count - 1, min(count, _MAX_TRACES)).round().astype(int)
    return _centred(runs[np.unravel_index(picked, runs.shape[:-1])])


def _centred(traces: NDArray[Any]) -> Floats:
    """Without their offsets, and with 0 for what is missing."""
    values = np.where(np.abs(traces) < 1e30, traces, np.nan).astype(np.float64)
    values[np.isnan(values).all(axis=-1)] = 0
    centred: Floats = np.nan_to_num(values - np.nanmedian(values, axis=-1, keepdims=True))
    return centred


def _activity(traces: Floats) -> Floats:
    """For each sample, a size that a quarter of the traces reach, since many may be below threshold."""
    activity: Floats = np.quantile(np.abs(traces), 0.75, axis=0)
    return activity


def _prominence(activity: Floats) -> float:
    return float(activity.max() / max(float(np.median(activity)), 1e-6 * activity.max(), 1e-300))
