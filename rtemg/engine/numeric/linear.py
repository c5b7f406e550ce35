"""Arithmetic shared by the per-pulse fits, which are so small that calling LAPACK would cost more."""

import math

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import finite_part, part

# A column that keeps less than this share of its power repeats earlier ones.
DEPENDENT = 1e-12
# No value counts as more than this many times what is usual, so one wild sample does no lasting harm.
OUTLIER = 5.0
# Share of each pulse in whatever is learnt over pulses.
LEARNING = 0.2


@part
def limited(value: float, usual: float) -> float:
    """`value`, within OUTLIER times `usual` if that is known. A running mean still follows a real step."""
    return min(max(value, -OUTLIER * usual), OUTLIER * usual) if usual > 0.0 else value


@part
def larger(first: float, second: float) -> float:
    """`max` in one instruction, for inner loops. The built-in also tests for NaN."""
    return second if second > first else first


@part
def shared(first: float, second: float) -> float:
    """What two changes have in common: the smaller if they go the same way, else 0."""
    if not first * second > 0.0:
        return 0.0
    return first if abs(first) < abs(second) else second


@finite_part
def bounds(values: Floats) -> tuple[float, float]:
    """The least and the largest of at least one value, none of them NaN."""
    least = most = values[0]
    for i in range(len(values)):
        least, most = values[i] if values[i] < least else least, values[i] if values[i] > most else most
    return least, most


@part
def dot(first: Floats, second: Floats) -> float:
    """Over the length of `first`."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@part
def solve(normal: Floats, right: Floats, size: int) -> None:
    """Solve normal equations by Cholesky, in place: `right` becomes the solution.

    Only the lower triangle of `normal[:size, :size]` is read. An unknown that is not determined becomes 0.
    """
    for i in range(size):
        for j in range(i + 1):
            rest = normal[i, j]
            for k in range(j):
                rest -= normal[i, k] * normal[j, k]
            if j < i:
                normal[i, j] = rest * normal[j, j]
            else:  # The diagonal holds reciprocals.
                normal[i, i] = 1.0 / math.sqrt(rest) if rest > DEPENDENT * normal[i, i] else 0.0
        for k in range(i):
            right[i] -= normal[i, k] * right[k]
        right[i] *= normal[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            right[i] -= normal[k, i] * right[k]
        right[i] *= normal[i, i]


@part
def value_at(signal: Floats, length: int, place: float) -> tuple[float, float]:
    """The value and slope between samples, by a Catmull-Rom spline."""
    place = min(max(place, 0.0), length - 1.0)
    i = int(place)
    t = place - i
    a, b = signal[np.uint64(max(i - 1, 0))], signal[np.uint64(i)]
    c, d = signal[np.uint64(min(i + 1, length - 1))], signal[np.uint64(min(i + 2, length - 1))]
    slope, bend, twist = 0.5 * (c - a), a - 2.5 * b + 2.0 * c - 0.5 * d, 0.5 * (d - a) + 1.5 * (b - c)
    return b + t * (slope + t * (bend + t * twist)), slope + t * (2.0 * bend + 3.0 * t * twist)
