"""Fatigue from the stretch of valid waves, and the running trend of each index."""

import math

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.jit import Records, kernel, records
from rtemg.dsp.mask import Counts
from rtemg.results import FIGURES, TRENDED, Floats, Trend

# An index starts from its mean over this many valid pulses.
START_PULSES = 8
# Other current recruits other motor units, which can change the wave's width from one pulse to the next.
# Fatigue cannot. So a jump in stretch is taken out if it comes within this long of the last valid pulse...
STEP_WITHIN_S = 0.25
# ...while the settings change or the amplitude jumps by this share, and is this many times the usual scatter.
STEP_AMPLITUDE, STEP_SCATTER, LEAST_STEP = 0.1, 5.0, 0.01
# Share of each pulse in that scatter.
GAIN = 0.1


class Fatigue:
    def __init__(self, channels: int, smoothing_s: float) -> None:
        self._smoothing_s = smoothing_s
        self._rows = np.array([FIGURES.index(name) for name in TRENDED])
        self._state = records(
            channels, pulses=np.int64, time_s=float, drive=float, amplitude=float, scale=float, scatter=float,
            steps=float, smooth=float,
        )  # fmt: skip
        self._sums = records(
            len(TRENDED) * channels, count=float, start=float, smooth=float, first_s=float, mean_s=float,
            mean=float, spread=float, together=float,
        ).reshape(len(TRENDED), channels)  # fmt: skip

    def forget(self) -> None:
        self._state[...] = self._sums[...] = 0

    def update(self, time_s: float, drive: float, flags: Counts, figures: Floats) -> None:
        """Set `fatigue`, and take steps of the stimulus out of `stretch`."""
        _update(time_s, drive, self._smoothing_s, self._rows, self._state, self._sums, flags, figures)

    def trends(self) -> dict[str, Trend]:
        sums = self._sums.copy()
        with np.errstate(all="ignore"):
            start = np.where(sums["count"] > 0, sums["start"], np.nan)
            slope = sums["together"] / sums["spread"]
            first = sums["mean"] - slope * (sums["mean_s"] - sums["first_s"])
            columns = start, sums["smooth"] / start, 100 * slope / first, 1 - sums["mean"] / start
        return {name: Trend(*(column[row] for column in columns)) for row, name in enumerate(TRENDED)}


@kernel
def _update(
    time_s: float, drive: float, smoothing_s: float, rows: Counts, state: Records, sums: Records, flags: Counts,
    figures: Floats,
) -> None:  # fmt: skip
    for c in range(len(state)):
        channel = state[c]
        if flags[c] == 0:
            scale, amplitude = math.log(figures[f.STRETCH, c]), figures[f.AMPLITUDE, c]
            jump, elapsed_s = scale - channel.scale, time_s - channel.time_s
            channel.pulses += 1
            if channel.pulses > 1 and elapsed_s <= STEP_WITHIN_S:
                driven = (
                    abs(drive - channel.drive) > 0.0
                    or abs(math.log(amplitude / channel.amplitude)) > STEP_AMPLITUDE
                )
                if (
                    driven
                    and channel.pulses > START_PULSES
                    and abs(jump) > max(STEP_SCATTER * channel.scatter, LEAST_STEP)
                ):
                    channel.steps += jump
                else:
                    channel.scatter += max(GAIN, 1.0 / (channel.pulses - 1)) * (abs(jump) - channel.scatter)
            channel.time_s, channel.drive, channel.amplitude, channel.scale = time_s, drive, amplitude, scale
            figures[f.STRETCH, c] = math.exp(scale - channel.steps)
            gain = max(1.0 - math.exp(-elapsed_s / smoothing_s), 1.0 / channel.pulses)
            channel.smooth += gain * (1.0 - 1.0 / figures[f.STRETCH, c] - channel.smooth)
            for k in range(len(rows)):
                if not math.isnan(figures[rows[k], c]):
                    _follow(sums[k, c], time_s, figures[rows[k], c], gain)
        if channel.pulses:
            figures[f.FATIGUE, c] = min(max(channel.smooth, 0.0), 1.0)


@kernel
def _follow(sums: Records, time_s: float, value: float, gain: float) -> None:
    """Welford's update of the sums behind a straight line through the values."""
    sums.count += 1
    if sums.count == 1:
        sums.first_s, sums.smooth = time_s, value
    later_s = time_s - sums.mean_s
    sums.mean_s += later_s / sums.count
    sums.mean += (value - sums.mean) / sums.count
    sums.spread += later_s * (time_s - sums.mean_s)
    sums.together += later_s * (value - sums.mean)
    sums.smooth += gain * (value - sums.smooth)
    if sums.count <= START_PULSES:
        sums.start = sums.mean
