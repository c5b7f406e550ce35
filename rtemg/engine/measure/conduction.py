"""Conduction velocity from the delay between the M waves of two channels along the fibres."""

import math

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import kernel

# Outside these a delay is not conduction along muscle fibres.
SLOWEST_M_S, FASTEST_M_S = 1.0, 15.0
# Below this correlation the two channels do not see the same wave.
SAME_WAVE = 0.7


@kernel
def velocity(first: Floats, second: Floats, begin: int, end: int, spacing_mm: float, per_ms: float) -> float:
    """Speed in m/s, in either direction, of the wave in `first[begin:end]`; NaN if it does not travel."""
    reach = math.ceil(spacing_mm / SLOWEST_M_S * per_ms)
    best, delay = SAME_WAVE, math.nan
    before = peak = -1.0
    for lag in range(-reach, reach + 1):
        both = own = other = 0.0
        for i in range(max(begin, -lag), min(end, len(second) - lag)):
            both, other = both + first[i] * second[i + lag], other + second[i + lag] ** 2
        for i in range(begin, end):
            own += first[i] ** 2
        after = both / math.sqrt(own * other)
        if peak > best and before < peak >= after and lag > 1 - reach:
            best, delay = peak, lag - 1 + 0.5 * (before - after) / (before - 2 * peak + after)
        before, peak = peak, after
    speed = spacing_mm * per_ms / abs(delay)
    return speed if speed <= FASTEST_M_S else math.nan
