"""Tells whether a wave has run into the amplifier's limit."""

import math

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import part

# Time within 1 % of the span from the peak, over time within 10 %: 0.32 if rounded, near 1 if flat.
FLAT_SHARE = 0.6


@part
def is_clipped(
    raw: Floats, response: Response, c: int, begin: int, end: int, amplitude: float, step: float
) -> bool:
    """Whether the wave is flat at a value that not even the artifact exceeds.

    `raw` is its channel's ring, and `step` the smallest step of the ADC.
    """
    wrap, start, masked = len(raw) - 1, response.start, response.masked[c]
    low = low_rail = np.inf
    high = high_rail = -np.inf
    for i in range(response.first, begin):
        low_rail, high_rail = min(low_rail, raw[(start + i) & wrap]), max(high_rail, raw[(start + i) & wrap])
    level = raw[(start + begin) & wrap]
    if low_rail < level - 2 * amplitude and level + 2 * amplitude < high_rail:
        return False
    for i in range(begin, end):
        value = raw[np.uint64((start + i) & wrap)]
        if not masked[i]:
            low, high = value if value < low else low, value if value > high else high
    span = high - low
    for side in range(2):
        top, beyond = (high, high_rail - high) if side else (low, low - low_rail)
        # The quiet level is a flat extreme too, beside a wave of one sign.
        if abs(top - raw[(start + response.first - 1) & wrap]) < 0.1 * span or beyond > 0.02 * span:
            continue
        equal = flat = near = 0
        shoulder = 0.0
        for i in range(begin, end):
            below = np.inf if masked[i] else abs(top - raw[np.uint64((start + i) & wrap)])
            equal, flat, near = (
                equal + (below == 0.0),
                flat + (below < 0.01 * span),
                near + (below < 0.1 * span),
            )
            if below == 0.0 and raw[(start + i - 1) & wrap] == top:
                shoulder = max(shoulder, abs(top - raw[(start + min(i + 2, end - 1)) & wrap]))
        # A rounded peak can repeat its value too, but then it falls away by a few steps of the ADC.
        if equal >= 3 and shoulder > 12 * step:
            return True
        if flat >= 4 and flat > (FLAT_SHARE + 0.5 / math.sqrt(near)) * near:
            return True
    return False
