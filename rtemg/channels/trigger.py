"""Turns a trigger channel, TTL or analogue and of either polarity, into bools."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core.results import Bools, Floats
from rtemg.engine.numeric.jit import Records, allocating_kernel, records

# A pulse leaves the resting level by this many times the noise, and by this share of the pulses so far.
NOISE_FACTOR, ON_SHARE, OFF_SHARE = 12.0, 0.4, 0.25
# The noise is first measured over this many samples, and then followed over this long.
FIRST_SAMPLES, NOISE_MS = 16, 200.0
# A level that is held for this long is the resting one, and the other was the pulse.
REST_MS = 250.0
# The height of the pulses is forgotten over this long, so that one glitch does not hide them for good.
HEIGHT_MS = 5000.0


class TriggerDetector:
    """Finds the pulses on a trigger channel, chunk by chunk. The level that it rests at is the low one."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._state = records(1, samples=np.int64, rest=float, noise=float, height=float, high=np.int64)
        self._per_ms = sample_rate_hz / 1e3
        self.process(())  # Loads the kernel before samples wait for it.

    def process(self, values: ArrayLike) -> Bools:
        """(n,) values in any unit to (n,) bools, true during a pulse. NaN is no pulse."""
        return _detect(np.array(values, np.float64).ravel(), self._per_ms, self._state)


@allocating_kernel
def _detect(values: Floats, per_ms: float, state: Records) -> Bools:
    at, high = state[0], np.zeros(len(values), np.bool_)
    forget = 1.0 - 1.0 / (HEIGHT_MS * per_ms)
    for i in range(len(values)):
        if not math.isfinite(values[i]):
            continue
        at.samples += 1
        if at.samples == 1:
            at.rest = values[i]
        away = values[i] - at.rest
        # An overshoot to the other side is no pulse.
        size = abs(away) if away * at.height >= 0.0 or abs(away) > 2 * abs(at.height) else 0.0
        needed = max(NOISE_FACTOR * at.noise, (OFF_SHARE if at.high else ON_SHARE) * abs(at.height))
        settled = at.samples > FIRST_SAMPLES or (at.samples > FIRST_SAMPLES // 2 and at.noise == 0.0)
        if size > needed and settled:
            at.high += 1
            at.height = away if size > abs(at.height) else at.height
            if at.high > min(REST_MS * per_ms, at.samples - at.high + 5 * per_ms):
                at.rest, at.height, at.high = values[i], -at.height, 0
        else:
            at.high = 0
            gain = max(1.0 / at.samples, 1.0 / (NOISE_MS * per_ms))
            at.rest += gain * away
            at.noise += gain * (abs(away) - at.noise)
            at.height *= forget
        high[i] = at.high > 0
    return high
