"""Fatigue from the stretch of valid waves, and the running trend of each index."""

import math

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.jit import Counts, Records, kernel, part, records
from rtemg.results import FIGURES, TRENDED, Floats, Trend

# An index starts from its mean over this many valid pulses.
START_PULSES = 8
# Other current recruits other motor units, which can change the wave's width from one pulse to the next.
# Fatigue cannot. The stimulus has changed if the amplitude jumps by this share beyond its noise, or the
# stimulator reports that much.
CHANGE_SHARE, CHANGE_NOISE, RAMP_SHARE = 0.06, 5.0, 0.7
# A change is a step, not a ramp, if it has this many steady pulses before it and after it, this close
# together.
STEADY_BEFORE, STEADY_AFTER, WITHIN_S = 5, 2, 0.25
# The jump in stretch across a step is taken out if it is this many times the usual scatter.
STEP_SCATTER = 4.0
# Share of each pulse in that scatter.
GAIN = 0.1
# A stretch is uncertain by this many times noise over amplitude. The true one moves by up to this share a
# second.
NOISE_SPREAD, WANDER_PER_S = 1.3, 0.3


class Fatigue:
    def __init__(self, channels: int, smoothing_s: float) -> None:
        self._smoothing_s = smoothing_s
        self._rows = np.array([FIGURES.index(name) for name in TRENDED])
        self._state = records(
            channels, pulses=np.int64, time_s=float, drive=float, amplitude=float, scale=float, scatter=float,
            steps=float, on_trial=float, first_drive=float, steady=np.int64, changing=np.int64, owed=float,
            estimate=float, variance=float, smooth=float,
        )  # fmt: skip
        self._sums = records(
            len(TRENDED) * channels, count=float, start=float, smooth=float, first_s=float, mean_s=float,
            mean=float, spread=float, together=float,
        ).reshape(len(TRENDED), channels)  # fmt: skip

    def forget(self) -> None:
        self._state[...] = self._sums[...] = 0

    def update(self, time_s: float, drive: float, noise: Floats, flags: Counts, figures: Floats) -> None:
        """Set `fatigue`, and take steps of the stimulus out of `stretch`."""
        _update(time_s, drive, noise, self._smoothing_s, self._rows, self._state, self._sums, flags, figures)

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
    time_s: float, drive: float, noise: Floats, smoothing_s: float, rows: Counts, state: Records,
    sums: Records, flags: Counts, figures: Floats,
) -> None:  # fmt: skip
    for c in range(len(state)):
        channel = state[c]
        if flags[c] == 0:
            elapsed_s = time_s - channel.time_s
            channel.pulses += 1
            scale, amplitude = figures[f.STRETCH, c], figures[f.AMPLITUDE, c]
            scale = _without_steps(channel, elapsed_s, drive, scale, amplitude, noise[c])
            figures[f.STRETCH, c] = _steadied(channel, elapsed_s, scale, NOISE_SPREAD * noise[c] / amplitude)
            channel.time_s = time_s
            gain = max(1.0 - math.exp(-elapsed_s / smoothing_s), 1.0 / channel.pulses)
            # While the stimulus changes, fatigue waits; afterwards it catches up.
            channel.owed = 1.0 - (1.0 - channel.owed) * (1.0 - gain)
            if not channel.changing:
                channel.smooth += channel.owed * (1.0 - 1.0 / figures[f.STRETCH, c] - channel.smooth)
                channel.owed = 0.0
            for k in range(len(rows)):
                if not math.isnan(figures[rows[k], c]):
                    _follow(sums[k, c], time_s, figures[rows[k], c], gain)
        if channel.pulses:
            figures[f.FATIGUE, c] = min(max(channel.smooth, 0.0), 1.0)
            figures[f.FATIGUE_AGE, c] = time_s - channel.time_s


@part
def _without_steps(
    channel: Records, elapsed_s: float, drive: float, scale: float, amplitude: float, noise: float
) -> float:
    """The stretch, less the jumps that steps of the stimulus have made in it."""
    jump = math.log(scale / channel.scale)
    following = channel.pulses > 1 and elapsed_s <= WITHIN_S
    # Over a pause the amplitude may change by itself, but a much smaller wave is the start of a ramp.
    change = abs(amplitude - channel.amplitude) if following else RAMP_SHARE * channel.amplitude - amplitude
    channel.changing = channel.pulses > 1 and (
        change > CHANGE_SHARE * amplitude + CHANGE_NOISE * noise
        or abs(drive - channel.drive) > CHANGE_SHARE * drive
    )
    if channel.changing:
        is_step = following and channel.steady >= STEADY_BEFORE and abs(jump) > STEP_SCATTER * channel.scatter
        channel.on_trial, channel.steady = jump if is_step else 0.0, 0
    elif following:
        channel.steady += 1
        channel.scatter += max(GAIN, 1.0 / (channel.pulses - 1)) * (abs(jump) - channel.scatter)
        if channel.steady == STEADY_AFTER:
            channel.steps, channel.on_trial = channel.steps + channel.on_trial, 0.0
    else:
        channel.steady, channel.on_trial = 0, 0.0
    if channel.pulses == 1:
        channel.first_drive = drive
    if drive == channel.first_drive:  # Back at the reference's settings.
        channel.steps = channel.on_trial = 0.0
    channel.drive, channel.amplitude, channel.scale = drive, amplitude, scale
    return float(scale * math.exp(-channel.steps - channel.on_trial))


@part
def _steadied(channel: Records, elapsed_s: float, stretch: float, spread: float) -> float:
    """Lean on the previous pulses as far as noise makes this one uncertain, by a Kalman filter."""
    expected = channel.variance + (WANDER_PER_S * elapsed_s) ** 2
    surprise = math.log(stretch) - channel.estimate
    known = channel.pulses > 1 and spread > 0.0 and surprise**2 < 25.0 * (expected + spread**2)
    gain = expected / (expected + spread**2) if known else 1.0
    channel.estimate, channel.variance = channel.estimate + gain * surprise, gain * spread**2
    return math.exp(channel.estimate)


@part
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
