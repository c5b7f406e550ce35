"""How much larger a wave could be before the amplifier clips it.

No source tells its range. A rail is known only once the signal, usually an artifact, has run into it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Flag
from rtemg.view.monitor.responses import Response

# A rounded peak can repeat its value too, but it is reached by fewer steps of the ADC than this.
CORNER_STEPS = 12
# One flat top may be chance.
MIN_HITS = 3


class Headroom(NamedTuple):
    """Attributes:
    factor: By which the wave could grow; NaN without a wave. Unless `known`, it could grow at least so much.
    known: The rail that it would meet has been seen.
    """

    factor: float = math.nan
    known: bool = False


class Rails:
    """Each channel's highest and lowest value so far, and how often the signal was cut flat there."""

    def __init__(self, channels: int, sample_rate_hz: float) -> None:
        self._per_ms = sample_rate_hz / 1e3
        # The second row is for the signal upside down.
        self._extremes, self._hits = np.full((2, channels), -np.inf), np.zeros((2, channels), np.int64)
        self._step = np.full(channels, np.inf)

    def add(self, raw_mv: NDArray[np.floating[Any]]) -> None:
        """Take (samples, channels) that follow each other."""
        steps = abs(np.diff(raw_mv, axis=0))
        self._step = np.minimum(self._step, steps.min(axis=0, where=steps > 0, initial=np.inf))
        for side, values in enumerate((raw_mv, -raw_mv)):
            highest = np.fmax(self._extremes[side], np.fmax.reduce(values, axis=0, initial=-np.inf))
            self._hits[side] *= highest == self._extremes[side]
            self._extremes[side], at = highest, values == highest
            # Of three equal samples, the first is within two samples of the steep flank.
            corner = values[:-4] < highest - CORNER_STEPS * np.nan_to_num(self._step, posinf=0)
            self._hits[side] += (corner & ~at[1:-3] & at[2:-2] & at[3:-1] & at[4:]).sum(axis=0)

    def headroom(self, response: Response, channel: int) -> Headroom:
        """That of the M wave with what is left of the artifact under it, as the amplifier sees both."""
        pulse, raw_mv = response.pulse, response.raw_mv[:, channel]
        if pulse.flags[channel] & Flag.CLIPPED:
            return Headroom(1.0, True)
        before, time_ms = pulse.sample - response.start, np.arange(len(pulse.wave_mv)) / self._per_ms
        inside = (pulse.m_from_ms[channel] <= time_ms) & (time_ms < pulse.m_to_ms[channel])
        wave_mv = raw_mv[before:][inside & ~response.blanked[before:, channel]]
        level = float(np.median(raw_mv[: max(1, before // 2)]))
        if not (pulse.measured[channel] and len(wave_mv) and np.isfinite(wave_mv - level).all()):
            return Headroom()
        reach = np.array([wave_mv.max() - level, level - wave_mv.min()])
        room = self._extremes[:, channel] - [level, -level]
        factors = np.divide(room, reach, out=np.full(2, np.inf), where=reach > 0)
        side = int(factors.argmin())
        return Headroom(float(factors[side]), bool(self._hits[side, channel] >= MIN_HITS))
