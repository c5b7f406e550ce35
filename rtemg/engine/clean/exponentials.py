"""Fits a sum of exponentials under a wave, by iteratively reweighted least squares.

The time constants form a fixed ladder, which spans the electrode's discharge and the amplifier's high-pass
response. Bins near the wave count for little, what remains is held to a mean near zero, and each exponential
is held to the size that the fit so far gives it (automatic relevance determination).
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.clean.baseline import TIME_CONSTANTS_MS
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import part
from rtemg.engine.numeric.linear import dot, larger, solve
from rtemg.results import Floats

ROUNDS = 5
# A bin counts for little if the wave is within this distance of it. A longer mask can hide part of the wave.
REACH_MS = 3.0
# Over a millisecond, a tail's slope keeps at least this share; a wave's grows or turns.
SLOPE_KEPT = 0.25
# How closely the model can be expected to hold, and a wave's mean to be zero; as shares of the signal.
MODEL_SHARE, MEAN_SHARE = 0.01, 0.06
# What an exponential may be without evidence, as a share of the tail.
SIZE_SHARE = 0.1


class Ladder(NamedTuple):
    """The exponentials, as (time constant, sample), and as means over `width` samples after a row of ones."""

    curves: Floats
    binned: Floats
    width: int
    bins_per_ms: float

    @classmethod
    def of(cls, grid: Grid, room: int) -> "Ladder":
        curves = np.exp(-np.arange(room) / grid.per_ms / np.array([np.inf, *TIME_CONSTANTS_MS])[:, None])
        binned = curves[:, : room // grid.bin * grid.bin].reshape(len(curves), -1, grid.bin).mean(axis=2)
        return cls(curves[1:].copy(), binned, grid.bin, grid.per_ms / grid.bin)


class Prior(NamedTuple):
    """The tail's expected `size`, the `offset` under it and the `noise`, in mV; and the mask's length."""

    size: float
    offset: float
    noise: float
    gap_ms: float


@part
def take_off(signal: Floats, terms: Floats, age_ms: float, ladder: Ladder) -> None:
    """Subtract a tail that began `age_ms` before the first sample."""
    for k in range(len(terms)):
        if terms[k] != 0.0 and age_ms < 7 * TIME_CONSTANTS_MS[k]:
            size, curve = terms[k] * math.exp(-age_ms / TIME_CONSTANTS_MS[k]), ladder.curves[k]
            for i in range(len(signal)):
                signal[i] -= size * curve[i]


@part
def fit(means: Floats, prior: Prior, ladder: Ladder, scratch: Floats, out: Floats) -> float:
    """Fit the bins `means`. Returns how far the tail falls.

    Args:
        scratch: (3, bins).
        out: (terms + 2, terms). Its last row becomes the offset and each exponential's size.
    """
    bins, curves, size = len(means), ladder.binned, prior.size
    activity, weights, rest = scratch[0, :bins], scratch[1, :bins], scratch[2, :bins]
    terms, variances = out[-1], out[-2]
    lag, reach = max(1, round(ladder.bins_per_ms)), REACH_MS * ladder.bins_per_ms
    _turning(means, lag, activity)
    swing = total = 0.0
    for j in range(bins):
        swing, total = swing + abs(means[j] - means[bins - 1]), total + means[j]
    floor = max(prior.noise, MODEL_SHARE * max(size, swing / bins)) ** 2
    hidden = max(prior.gap_ms - REACH_MS, 0.0) * ladder.bins_per_ms * abs(means[0])
    # The bin that showed the tail is tail alone, and so are those after it that go on decaying.
    calm = 1
    while calm < min(reach / 2 + 1, bins - 1) and activity[calm + 1] < (1.5 * SIZE_SHARE * size) ** 2:
        calm += 1
    for k in range(len(terms)):
        variances[k] = (size / 2) ** 2
    for _ in range(ROUNDS):
        area = _weigh(activity, reach, floor, weights)
        for j in range(calm):
            weights[j] = max(weights[j], 1.0 / (floor + (MODEL_SHARE * size) ** 2))
        mean_weight = 1.0 / (floor * bins + hidden**2 + (MEAN_SHARE * min(area, swing)) ** 2)
        variances[0] = floor + prior.offset**2
        for k in range(len(terms)):
            own = 0.0
            for j in range(bins):
                rest[j], own = weights[j] * curves[k, j], own + curves[k, j]
            terms[k] = dot(rest, means) + mean_weight * own * total
            for other in range(k + 1):
                product = both = 0.0
                for j in range(bins):
                    product, both = product + rest[j] * curves[other, j], both + curves[other, j]
                out[k, other] = product + mean_weight * own * both
            out[k, k] += 1.0 / variances[k]
        solve(out, terms, len(terms))
        for j in range(bins):
            rest[j] = means[j]
        for k in range(len(terms)):
            variances[k] = (SIZE_SHARE * size) ** 2 + min(abs(terms[k]), 1.5 * size) ** 2
            for j in range(bins):
                rest[j] -= terms[k] * curves[k, j]
        for j in range(bins):
            activity[j] = rest[j] ** 2
    least = most = 0.0
    # Its first millisecond says more about the spike's ringing than about what lies under the wave.
    for j in range(lag, bins):
        value = means[j] - rest[j] - means[bins - 1] + rest[bins - 1]
        least, most = min(least, value), max(most, value)
    return most - least


@part
def _turning(means: Floats, lag: int, out: Floats) -> None:
    """A first guess at the wave's power in each bin: by how much the slope does what no decay does."""
    for j in range(len(means)):
        middle = min(max(j, lag), len(means) - lag - 1)
        into, onward = means[middle] - means[middle - lag], means[middle + lag] - means[middle]
        low, high = min(into, SLOPE_KEPT * into), max(into, SLOPE_KEPT * into)
        out[j] = (5.0 * max(low - onward, onward - high, 0.0)) ** 2


@part
def _weigh(activity: Floats, reach: float, floor: float, out: Floats) -> float:
    """Weigh each bin by the wave's power near it. Returns the wave's rectified area."""
    fade, most, area = 0.25 ** (1.0 / reach), 0.0, 0.0
    for j in range(len(activity)):
        out[j] = most = larger(activity[j], fade * most)
    for j in range(len(activity) - 1, -1, -1):
        out[j] = most = larger(out[j], fade * most)
    for j in range(len(activity)):
        # Neighbouring bins of a wave say the same thing, so together they count as one.
        out[j], area = 1.0 / (floor + 2 * reach * out[j]), area + math.sqrt(activity[j])
    return area
