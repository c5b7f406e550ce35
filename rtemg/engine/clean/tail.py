"""The slow tail that follows the spike, as a sum of exponentials.

The layout holds the regression that fits them to the mean response. The fit includes what is left of the
train's earlier tails, and so takes their place.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.clean.baseline import TAILS, Baseline
from rtemg.engine.layout.design import TERMS, TIME_CONSTANTS_MS
from rtemg.engine.layout.mean import Mean
from rtemg.engine.layout.network import Singles
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import OUTLIER, larger

# A tail is followed for this long after its stimulus.
FADED_MS = 5 * TIME_CONSTANTS_MS[-1]
# A tail that cannot be fitted keeps this share from one pulse to the next.
KEPT = 0.97


class Tail(NamedTuple):
    """The tail of one train's latest stimulus.

    Attributes:
        terms: (channels, TERMS) the exponentials' sizes where it begins.
        channels: For each, the `delay` from the stimulus to there in samples, and the tail's largest `size`.
        curves: (TERMS, room) the exponentials.
    """

    terms: Floats
    channels: Records
    curves: Floats

    @classmethod
    def none(cls, channels: int, room: int, per_ms: float) -> "Tail":
        curves = np.exp(-np.arange(room) / per_ms / np.array(TIME_CONSTANTS_MS)[:, None])
        return cls(np.zeros((channels, TERMS)), records(channels, delay=np.int64, size=float), curves)


@kernel
def renew(response: Response, layouts: Records, fits: Singles, mean: Mean, may_fit: Bools, out: Tail) -> None:
    """Fit the new tail on the channels that `may_fit`. Elsewhere the last will do, and fades.

    The last tail is subtracted up to where the new one begins.
    """
    for c in range(len(layouts)):
        channel, terms, fitted = out.channels[c], out.terms[c], response.scratch[1]
        is_fitted = may_fit[c] and not mean.channels[c].is_stale and layouts[c].tail_from < response.length
        values = mean.values[c, : mean.channels[c].length if is_fitted else 0]
        for k in range(TERMS):
            total, weights = 0.0, fits[c, k]
            for i in range(len(values)):
                total += weights[i] * values[i]
            fitted[k] = total
        begins = layouts[c].tail_from if is_fitted else response.onset + channel.delay
        _take_off(response, c, out, response.onset - response.interval, begins)
        is_fitted = is_fitted and _is_borne_out(response, c, begins, fitted, terms)
        for k in range(TERMS):
            terms[k] = fitted[k] if is_fitted else KEPT * terms[k]
        channel.delay, channel.size = begins - response.onset, 0.0
        for doubling in range(TERMS):
            value, age = 0.0, int(((1 << doubling) - 1) * response.per_ms / 2)
            for k in range(TERMS):
                value += terms[k] * out.curves[k, age]
            channel.size = larger(channel.size, abs(value))


@part
def _is_borne_out(response: Response, c: int, begins: int, fitted: Floats, last: Floats) -> bool:
    """Whether the `fitted` tail explains the step across the mask about as well as the `last` one does.

    It does not if a stimulus was found so late or early that its artifact has got into the fit.
    """
    before = response.first - 1
    while before and response.masked[c, before]:
        before -= 1
    step, now, then = response.signal[c, begins] - response.signal[c, before], 0.0, 0.0
    for k in range(TERMS):
        now, then = now + fitted[k], then + last[k]
    return bool(abs(step - now) - abs(step - then) < abs(now - then) / 2 + OUTLIER * response.noise[c])


@kernel
def subtract(response: Response, tail: Tail, stimulus: int, stop: int) -> None:
    """Subtract the tail of a stimulus at the place `stimulus` from the response, up to the place `stop`."""
    for c in range(len(tail.terms)):
        _take_off(response, c, tail, stimulus, stop)


@part
def _take_off(response: Response, c: int, tail: Tail, stimulus: int, stop: int) -> None:
    origin, sizes = stimulus + tail.channels[c].delay, response.scratch[0]
    signal = response.signal[c, max(origin, 0) : max(min(stop, response.length), 0)]
    for k in range(TERMS):
        sizes[k] = _left(tail, c, k, -origin, response.per_ms)
    for i in range(len(signal)):
        value = 0.0
        for k in range(TERMS):
            value += sizes[k] * tail.curves[k, i]
        signal[i] -= value


@part
def _left(tail: Tail, c: int, k: int, age: int, per_ms: float) -> float:
    """One exponential's size, `age` samples after the tail began."""
    if age < tail.curves.shape[1]:
        return float(tail.terms[c, k] * tail.curves[k, max(age, 0)])
    return float(tail.terms[c, k] * math.exp(-age / per_ms / TIME_CONSTANTS_MS[k]))


@kernel
def carry(baseline: Baseline, tail: Tail, stimulus: int, is_first: bool) -> None:
    """Hand what is left of a tail to the baseline, which goes on subtracting it after the response."""
    at, left = baseline.outlet[0], baseline.model[TAILS:]
    at.tail_end = max(at.tail_end, stimulus + round(FADED_MS * at.per_ms))
    for c in range(len(tail.terms)):
        age = at.released - stimulus - tail.channels[c].delay
        for k in range(TERMS):
            left[k, c] = _left(tail, c, k, age, at.per_ms) + (0.0 if is_first else left[k, c])
