"""The small symmetric systems of the per-pulse fits. LAPACK would cost more to call than to run."""

import math

from rtemg.dsp.jit import part
from rtemg.results import Floats

# A column that keeps less than this share of its power repeats earlier ones.
DEPENDENT = 1e-12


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
