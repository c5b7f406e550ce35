"""The usual fatigue figures of voluntary EMG, for recordings without M waves."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.view.bins import Means

# Long enough for a steady spectrum, short enough for the signal to count as stationary.
EPOCH_S = 0.5
# The band of surface EMG; below it lies movement, above it only noise.
BAND_HZ = (20.0, 500.0)
# An epoch under this share of the strong ones' RMS is rest, whose spectrum is the amplifier's.
ACTIVE_SHARE = 0.3
# What counts as strong: high enough to find short contractions, but not set by one knock on the cable.
STRONG_PERCENTILE = 95
# Fewer points than this say nothing about a trend.
MIN_LINE_POINTS = 4
# A muscle recovers in a rest this long. A rest a fifth as long also counts if it is this share of the run.
LONG_REST_S, LONG_REST_SHARE = 10.0, 0.2


class Line(NamedTuple):
    """A straight line through a series, by its two ends. All NaN if there were too few points."""

    time_s: tuple[float, float] = (math.nan, math.nan)
    value: tuple[float, float] = (math.nan, math.nan)
    slope_error: float = math.nan  # standard error, in the value's unit per second

    @property
    def error_pct_s(self) -> float:
        """The standard error of `slope_pct_s`."""
        return 100 * self.slope_error / self.value[0] if self.value[0] > 0 else math.nan

    @property
    def slope_pct_s(self) -> float:
        """In % of the first value per second."""
        first, last = self.value
        return 100 * (last / first - 1) / (self.time_s[1] - self.time_s[0]) if first > 0 else math.nan


def fit_line(time_s: Floats, values: Floats, counts: Floats) -> Line:
    """The least-squares line through bins that hold the mean of `counts` values each."""
    used = counts > 0
    if used.sum() < MIN_LINE_POINTS:
        return Line()
    time_s = time_s[used]
    first, last = float(time_s[0]), float(time_s[-1])
    (slope, start), covariance = np.polyfit(
        time_s - first, values[used], 1, w=np.sqrt(counts[used]), cov=True
    )
    return Line((first, last), (start, start + slope * (last - first)), math.sqrt(covariance[0, 0]))


def fit_lines(time_s: Floats, values: Floats, counts: Floats) -> list[Line]:
    """A line for each stretch between long rests that has enough points."""
    used = np.flatnonzero(counts > 0)
    if len(used) < MIN_LINE_POINTS:
        return []
    rests_s = np.diff(time_s[used])
    least_s = np.clip(LONG_REST_SHARE * rests_s.sum(), LONG_REST_S / 5, LONG_REST_S)
    # Single pulses, and the bins of a long run, lie far apart anyway.
    parts = np.split(used, np.flatnonzero(rests_s > max(least_s, 3 * np.median(rests_s))) + 1)
    return [fit_line(time_s[p], values[p], counts[p]) for p in parts if len(p) >= MIN_LINE_POINTS]


class Course(NamedTuple):
    """One figure of one channel over time: NaN in `active` at rest, and in `resting` otherwise."""

    time_s: Floats
    active: Floats
    resting: Floats
    line: Line


class Voluntary:
    """RMS and median frequency of each channel in consecutive epochs."""

    def __init__(self, sample_rate_hz: float, channels: int, bins: int) -> None:
        self._rate_hz = sample_rate_hz
        self._length = round(EPOCH_S * sample_rate_hz)
        self._means = Means(bins, (2, channels))
        self._rest_mv = np.empty((0, channels))
        self._done = self.first_sample = 0

    def add(self, clean_mv: Floats) -> None:
        """Take in the next (n, channels) samples. An epoch with a gap is left out."""
        signal_mv = np.concatenate([self._rest_mv, clean_mv])
        count = len(signal_mv) // self._length
        self._rest_mv = signal_mv[count * self._length :]
        if not count:
            return
        epochs_mv = signal_mv[: count * self._length].reshape(count, self._length, -1)
        epochs_mv = epochs_mv - epochs_mv.mean(axis=1, keepdims=True)
        rms_mv = np.sqrt(np.mean(epochs_mv**2, axis=1))
        centres = self.first_sample + (self._done + np.arange(count)) * self._length + self._length // 2
        self._means.add(centres, np.stack([rms_mv, self._median_hz(epochs_mv)], axis=1))
        self._done += count

    def _median_hz(self, epochs_mv: Floats) -> Floats:
        frequency_hz = np.fft.rfftfreq(self._length, 1 / self._rate_hz)
        band = (frequency_hz >= BAND_HZ[0]) & (frequency_hz <= BAND_HZ[1])
        spectrum = np.fft.rfft(epochs_mv * np.hanning(self._length)[:, None], axis=1)[:, band]
        power = np.cumsum(np.abs(spectrum) ** 2, axis=1)
        half = np.argmax(power >= power[:, -1:] / 2, axis=1)
        return np.where(power[:, -1] > 0, frequency_hz[band][half], np.nan)

    def courses(self, channel: int) -> tuple[Course, Course]:
        """The RMS and the median frequency, each with its line through the longest active stretch."""
        samples, means, counts = self._means.read(slice(None), channel)
        time_s, rms_mv = samples / self._rate_hz, means[:, 0]
        measured = rms_mv[np.isfinite(rms_mv)]
        active = rms_mv > (ACTIVE_SHARE * np.percentile(measured, STRONG_PERCENTILE) if len(measured) else 0)
        courses = []
        for values, weights in zip(means.T, counts.T, strict=True):
            lines = fit_lines(time_s, values, weights * active)
            longest = max(lines, key=lambda line: np.ptp(line.time_s), default=Line())
            working, resting = np.where(active, values, np.nan), np.where(active, np.nan, values)
            courses.append(Course(time_s, working, resting, longest))
        return courses[0], courses[1]
