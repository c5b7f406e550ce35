"""The slow tail that follows the spike, as a sum of exponentials.

The layout holds the regression that fits them to the mean response. The fit includes what is left of the
train's earlier tails, and so takes their place.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.clean.baseline import TAILS, Baseline
from rtemg.engine.layout.design import TERMS, TIME_CONSTANTS_MS
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import dot, larger
from rtemg.results import Bools, Floats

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
def renew(
    response: Response, layouts: Records, fits: Floats, means: Floats, learns: Bools, out: Tail
) -> None:
    """Fit the new tail where the channel `learns`; elsewhere the last will do, and fades.

    The last tail is subtracted up to where the new one begins.
    """
    for c in range(len(layouts)):
        channel, terms, size = out.channels[c], out.terms[c], 0.0
        fits_now = learns[c] and not layouts[c].is_stale
        begins = layouts[c].tail_from if fits_now else response.onset + channel.delay
        _take_off(response, c, out, response.onset - response.interval, begins)
        if fits_now:
            for k in range(TERMS):
                terms[k] = dot(fits[c, k], means[c])
            for doubling in range(TERMS):
                value, age = 0.0, int((2**doubling - 1) * response.per_ms / 2)
                for k in range(TERMS):
                    value += terms[k] * out.curves[k, age]
                size = larger(size, abs(value))
            channel.delay, channel.size = begins - response.onset, size
        else:
            for k in range(TERMS):
                terms[k] *= KEPT
            channel.size *= KEPT


@kernel
def subtract(response: Response, tail: Tail, stimulus: int, stop: int) -> None:
    """Subtract the tail of a stimulus at the place `stimulus` from the response, up to the place `stop`."""
    for c in range(len(tail.terms)):
        _take_off(response, c, tail, stimulus, stop)


@part
def _take_off(response: Response, c: int, tail: Tail, stimulus: int, stop: int) -> None:
    origin = stimulus + tail.channels[c].delay
    signal, age_ms = (
        response.signal[c, max(origin, 0) : min(stop, response.length)],
        -origin / response.per_ms,
    )
    for k in range(TERMS if tail.channels[c].size > 0.0 and age_ms < FADED_MS else 0):
        size, curve = tail.terms[c, k], tail.curves[k]
        size *= math.exp(-age_ms / TIME_CONSTANTS_MS[k]) if origin < 0 else 1.0
        for i in range(len(signal)):
            signal[i] -= size * curve[i]


@kernel
def carry(baseline: Baseline, tail: Tail, stimulus: int, is_first: bool) -> None:
    """Hand what is left of a tail to the baseline, which goes on subtracting it after the response."""
    at = baseline.outlet[0]
    at.tail_end = max(at.tail_end, stimulus + round(FADED_MS * at.per_ms))
    for c in range(len(tail.terms)):
        age = at.released - stimulus - tail.channels[c].delay
        for k in range(TERMS):
            left = (
                tail.curves[k, max(age, 0)]
                if age < tail.curves.shape[1]
                else math.exp(-age / at.per_ms / TIME_CONSTANTS_MS[k])
            )
            baseline.model[TAILS + k, c] = tail.terms[c, k] * left + (
                0.0 if is_first else baseline.model[TAILS + k, c]
            )
