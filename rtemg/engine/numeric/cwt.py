"""The mathematics of Yochum and Binczak (2015) that the engine shares with `rtemg.methods`."""

import math

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import kernel

# Spreads closer than this are equal: the second crossing of the two bells is then out of reach.
EQUAL_SPREAD = 1e-9


@kernel
def haar(sums: Floats, position: int, scale: int) -> float:
    """One Haar coefficient (equation 1) in constant time; positive where the signal steps down.

    Args:
        sums: `sums[i]` is the sum of the samples before sample i.
        position: The wavelet's middle lies between this sample and the one before.
        scale: Its whole width in samples. An odd one takes half of each outermost sample.
            `sums` is read up to `(scale + 1) // 2` on either side of `position`, unchecked.
    """
    # Unsigned, or numba would test each index for counting from the end.
    at, near, far = np.uint64(position), np.uint64(scale // 2), np.uint64((scale + 1) // 2)
    ends = sums[at - far] + sums[at - near] + sums[at + near] + sums[at + far]
    return float((2.0 * sums[at] - 0.5 * ends) * (1.0 / math.sqrt(scale)))


@kernel
def _below(z: float) -> float:
    """Share of the standard normal distribution below `z`."""
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@kernel
def gaussian_overlap(mean_a: float, sd_a: float, mean_b: float, sd_b: float) -> float:
    """The area under both of two Gaussians (equations 9 and 10): 0 well apart, 1 the same; NaN from NaN."""
    if math.isnan(mean_a + sd_a + mean_b + sd_b):
        return math.nan
    narrow, wide = min(sd_a, sd_b), max(sd_a, sd_b)
    if narrow <= 0.0:
        return 1.0 if wide <= 0.0 and mean_a == mean_b else 0.0
    # In units of the wide bell, which is centred on 0; the narrow one has spread `ratio` at `distance`.
    ratio, distance = narrow / wide, abs(mean_a - mean_b) / wide
    if 1.0 - ratio < EQUAL_SPREAD:
        return 2.0 * _below(-distance / 2.0)
    # The bells cross twice. Between the crossings the wide one is the lower, outside them the narrow one.
    excess, log_ratio = 1.0 - ratio * ratio, math.log(ratio)
    root = distance * ratio + math.sqrt(distance * distance - 2.0 * excess * log_ratio)
    left, right = (2.0 * log_ratio - distance * distance) / root, root / excess
    between = _below(-distance - ratio * left) - _below(-distance - ratio * right)
    return min(1.0, _below(left) + between + _below(-right))
