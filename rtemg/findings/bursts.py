"""Each train's pulses, grouped into bursts at its pauses."""

import math
from typing import Any

import numpy as np

from rtemg.core.results import Floats, Pulse
from rtemg.core.stream import Step, StreamInfo
from rtemg.findings.other_channels import OtherChannels, other_names

# A long pause always ends a burst. A short one does if it also lasts this many of the burst's periods.
LONG_PAUSE_S, SHORT_PAUSE_S, PAUSE_PERIODS = 0.3, 0.1, 3.5
# A twitch peaks within this time of its stimulus.
TWITCH_S = 0.2
# Every pulse has been reported this long after its stimulus.
_REPORTED_S = 0.1
_AVERAGED = ("amplitude_mv", "latency_ms", "mdf_hz")

Row = dict[str, Any]


def burst_columns(info: StreamInfo) -> list[str]:
    return [
        "burst", "train", "start_s", "stop_s", "pulses", "rate_hz", "current_ma", "width_us", "channel",
        "unit", "measured_pulses", "valid_pulses", *_AVERAGED, "fatigue",
        *(f"{name} {part}" for name in other_names(info) for part in ("start", "mean", "peak")),
        "amplitude_loss",
    ]  # fmt: skip


class _Burst:
    """Sums over the pulses of one burst, and over the other channels during it."""

    def __init__(self, number: int, first: Pulse, others: int) -> None:
        channels = len(first.flags)
        self.number, self.first, self.last, self.pulses = number, first, first, 0
        self.dose = [math.nan, math.nan]  # the greatest current and width
        self.measured, self.valid = np.zeros((2, channels), np.int64)
        self.sums, self.counts = np.zeros((2, len(_AVERAGED), channels))
        self.fatigue, self.amplitude_loss = np.full((2, channels), np.nan)
        self.other_start, self._low, self._high = np.full((3, others), np.nan)
        self._total, self._known = np.zeros((2, others))

    def add(self, pulse: Pulse) -> None:
        self.last, self.pulses, measured = pulse, self.pulses + 1, pulse.measured
        self.dose = np.fmax(self.dose, (pulse.current_ma, pulse.width_us)).tolist()
        self.measured += measured
        self.valid += pulse.valid
        figures = np.array([getattr(pulse, name) for name in _AVERAGED])
        counted = np.isfinite(figures) & measured
        np.add(self.sums, figures, out=self.sums, where=counted)
        self.counts += counted
        np.copyto(self.fatigue, pulse.fatigue, where=pulse.valid)
        np.copyto(self.amplitude_loss, pulse.amplitude_loss, where=pulse.valid)

    def add_other(self, values: Floats) -> None:
        if values.size:
            np.copyto(self.other_start, values[0], where=np.isnan(self.other_start))
            self._low = np.fmin(self._low, np.fmin.reduce(values))
            self._high = np.fmax(self._high, np.fmax.reduce(values))
            self._total += np.nansum(values, axis=0)
            self._known += np.isfinite(values).sum(axis=0)

    def other_figures(self) -> list[float]:
        """Start, mean and peak of each. The peak is the value furthest from the start, on either side."""
        peak = np.where(self._high - self.other_start >= self.other_start - self._low, self._high, self._low)
        mean = self._total / np.where(self._known, self._known, np.nan)
        return list(np.column_stack((self.other_start, mean, peak)).ravel().tolist())


class Bursts:
    """Turns steps into the rows of bursts.csv: one for each burst and each channel with waves in it."""

    def __init__(self, info: StreamInfo) -> None:
        self._info, self._columns, self._others = info, burst_columns(info), OtherChannels(info)
        self._open: dict[int, _Burst] = {}
        self.count = 0

    def add(self, step: Step) -> list[Row]:
        """The rows of the bursts that have ended, in the order of their last pulses."""
        self._others.add(step)
        rate_hz, rows = self._info.sample_rate_hz, []
        for pulse in step.output.pulses:
            rows += self._end_before(pulse.sample - (LONG_PAUSE_S + _REPORTED_S) * rate_hz)
            burst = self._open.get(pulse.train)
            if burst and self._is_after_a_pause(burst, pulse):
                rows += self._end(pulse.train, pulse.sample)
            if not (burst := self._open.get(pulse.train)):
                burst = self._open[pulse.train] = _Burst(self.count, pulse, len(self._info.other_labels))
                self.count += 1
            if self._info.other_labels:
                burst.add_other(self._others.between(burst.last.sample, pulse.sample))
            burst.add(pulse)
        now = step.start + len(step.chunk.emg_mv)
        return rows + self._end_before(now - (LONG_PAUSE_S + 2 * _REPORTED_S) * rate_hz)

    def finish(self) -> list[Row]:
        return self._end_before(math.inf)

    def _is_after_a_pause(self, burst: _Burst, pulse: Pulse) -> bool:
        pause_s = pulse.time_s - burst.last.time_s
        period_s = (
            (burst.last.time_s - burst.first.time_s) / (burst.pulses - 1) if burst.pulses > 1 else math.inf
        )
        return pause_s > min(LONG_PAUSE_S, max(SHORT_PAUSE_S, PAUSE_PERIODS * period_s))

    def _end_before(self, sample: float) -> list[Row]:
        ended = sorted((b.last.sample, train) for train, b in self._open.items() if b.last.sample < sample)
        return [row for _, train in ended for row in self._end(train, math.inf)]

    def _end(self, train: int, next_sample: float) -> list[Row]:
        burst, info = self._open.pop(train), self._info
        first, last = burst.first, burst.last
        stop = min(last.sample + round(TWITCH_S * info.sample_rate_hz), next_sample)
        burst.add_other(self._others.between(last.sample, int(stop)))
        length_s = last.time_s - first.time_s
        rate_hz = (burst.pulses - 1) / length_s if length_s > 0 else math.nan
        head = (burst.number, train, first.time_s, last.time_s, burst.pulses, rate_hz, *burst.dose)
        means, other = burst.sums / np.where(burst.counts, burst.counts, np.nan), burst.other_figures()
        waves = []
        for c in np.flatnonzero(burst.measured).tolist():
            counts = (info.labels[c], info.units[c], int(burst.measured[c]), int(burst.valid[c]))
            waves.append((*counts, *means[:, c], burst.fatigue[c], *other, burst.amplitude_loss[c]))
        nothing = ("", "", 0, 0, *[math.nan] * (len(_AVERAGED) + 1), *other, math.nan)
        return [dict(zip(self._columns, (*head, *wave), strict=True)) for wave in waves or [nothing]]
