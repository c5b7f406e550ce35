"""Measures how far a live run lags its signal."""

import math

from rtemg.core.clock import monotonic
from rtemg.core.stream import Health, Step
from rtemg.sources import Source

# A chunk this long means that the run is behind. Only then is the source's backlog worth the time to ask.
BEHIND_S = 0.005
# A run that has not worked off its first backlog by then is too slow, and its figures should show it.
CATCH_UP_S = 2.0
# Bins 2 % wide from 1 µs to 20 minutes.
_BINS_PER_OCTAVE, _OCTAVES, _SHORTEST_S = 32, 30, 1e-6


class Durations:
    """A histogram, so that the percentiles of a run of any length take the same memory."""

    def __init__(self) -> None:
        self._counts = [0] * (_BINS_PER_OCTAVE * _OCTAVES + 1)
        self._longest_s = self._recent_s = math.nan

    def add(self, duration_s: float) -> None:
        octaves = math.log2(duration_s / _SHORTEST_S) if duration_s > _SHORTEST_S else 0
        self._counts[int(min(octaves, _OCTAVES) * _BINS_PER_OCTAVE)] += 1
        if not duration_s <= self._longest_s:
            self._longest_s = duration_s
        if not duration_s <= self._recent_s:
            self._recent_s = duration_s

    def recent_ms(self) -> float:
        """The longest since the last call; NaN if there was none."""
        recent_s, self._recent_s = self._recent_s, math.nan
        return recent_s * 1000

    def percentiles_ms(self) -> dict[str, float]:
        shares = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
        found_s = {name: self._at(share) for name, share in shares.items()} | {"max": self._longest_s}
        return {name: round(value_s * 1000, 4) for name, value_s in found_s.items()}

    def _at(self, share: float) -> float:
        left = share * sum(self._counts)
        for index, count in enumerate(self._counts):
            left -= count
            if count and left <= 0:
                return float(min(_SHORTEST_S * 2 ** ((index + 0.5) / _BINS_PER_OCTAVE), self._longest_s))
        return math.nan


class Meter:
    """Latency and backlog, from the moment that it is built."""

    def __init__(self, source: Source) -> None:
        self._source, self._catch_up_s = source, monotonic() + CATCH_UP_S
        self._latency, self._pulse_latency, self._backlog = Durations(), Durations(), Durations()

    def measure(self, step: Step) -> None:
        """Call it as soon as the step's feedback has left."""
        source, now_s = self._source, monotonic()
        # What piled up while the outputs were opened says nothing about the run.
        if now_s < self._catch_up_s and not source.backlog_s():
            self._catch_up_s = now_s
        elif now_s >= self._catch_up_s and not source.filling_gap:
            latency_s = now_s - step.chunk.received_s
            chunk_s = len(step.chunk.emg_mv) / source.info.sample_rate_hz
            self._latency.add(latency_s)
            self._backlog.add(chunk_s + source.backlog_s() if chunk_s > BEHIND_S else chunk_s)
            if step.output.pulses:
                self._pulse_latency.add(latency_s)

    def health(self) -> Health:
        """With the worst figures since the last call."""
        link = self._source.link
        return Health(
            *(link.connected, link.rate_hz, link.gaps, link.lost_samples, link.bad_frames),
            latency_ms=self._latency.recent_ms(),
            backlog_ms=self._backlog.recent_ms(),
        )

    def summary(self) -> dict[str, dict[str, float]]:
        return {
            "latency_ms": self._latency.percentiles_ms(),
            "pulse_latency_ms": self._pulse_latency.percentiles_ms(),
            "backlog_ms": self._backlog.percentiles_ms(),
        }
