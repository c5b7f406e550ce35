"""What the window remembers of the run, in bounded memory."""

import math
import time
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from rtemg.results import Bools, Flag, Floats, Pulse
from rtemg.stream import Health, StreamInfo
from rtemg.view.bins import Means
from rtemg.view.monitor.messages import Reference, Signal

SPANS_S = (0.1, 0.25, 1.0, 4.0)
TRENDS = ("fatigue", "amplitude_mv", "mdf_hz")
# About one for each pixel of a trend plot.
TREND_BINS = 512
# Validity is judged over this many pulses: a few seconds of a usual train.
RECENT_PULSES = 100
# During a train the trace ends this long after a stimulus, so that it stands still as on an oscilloscope...
AFTER_STIMULUS_S = 0.025
# ...and it rolls again when none has come for this long.
HOLD_S = 0.2


class Trace(NamedTuple):
    """The latest stretch of one channel. Times count from its end, so they are negative."""

    time_s: Floats
    raw_mv: Floats
    clean_mv: Floats
    blanked: Bools
    stimuli_s: Floats


class History:
    """The last seconds of the signal, the last pulses, and the trends of the whole run."""

    def __init__(self, info: StreamInfo) -> None:
        self.info = info
        self.health = Health()
        self.reference_mv = np.empty((0, len(info.labels)))
        self.pulses: deque[Pulse] = deque(maxlen=RECENT_PULSES)
        self.trends = Means(TREND_BINS, (len(TRENDS), len(info.labels)))
        self.current_ma = Means(TREND_BINS, ())
        self.samples = 0
        self._signals: deque[Signal] = deque()
        self._heard_s = time.monotonic()

    def add(self, message: object) -> None:
        if isinstance(message, Signal):
            self._add_signal(message)
        elif isinstance(message, Reference):
            self.reference_mv = message.wave_mv
        elif isinstance(message, Health):
            self.health = message
            if math.isfinite(message.current_ma):
                self.current_ma.add(np.array([self.samples]), np.array([message.current_ma]))

    def _add_signal(self, signal: Signal) -> None:
        if len(signal.raw_mv):
            self._heard_s = time.monotonic()
        self.samples = signal.start + len(signal.raw_mv)
        self._signals.append(signal)
        oldest = signal.clean_start - (max(SPANS_S) + HOLD_S) * self.info.sample_rate_hz
        while self._signals[0].start + len(self._signals[0].raw_mv) < oldest:
            self._signals.popleft()
        for pulse in signal.pulses:
            self.pulses.append(pulse)
            figures = np.where(pulse.valid, [getattr(pulse, name) for name in TRENDS], np.nan)
            self.trends.add(np.array([pulse.sample]), figures[None])

    @property
    def silent_s(self) -> float:
        """Time since the last samples came."""
        return time.monotonic() - self._heard_s

    def trace(self, channel: int, span_s: float) -> Trace:
        """The last `span_s` seconds; NaN where samples were lost, or dropped on their way here."""
        rate_hz = self.info.sample_rate_hz
        stop, length = self._trace_end(), round(span_s * rate_hz)
        start = stop - length
        raw_mv, clean_mv = np.full((2, length), np.nan)
        blanked = np.zeros(length, np.bool_)
        for signal in self._signals:
            for target, source, first in (
                (raw_mv, signal.raw_mv, signal.start),
                (clean_mv, signal.clean_mv, signal.clean_start),
                (blanked, signal.blanked, signal.clean_start),
            ):
                low, high = max(first, start), min(first + len(source), stop)
                if low < high:
                    target[low - start : high - start] = source[low - first : high - first, channel]
        stimuli = np.array([p.sample for s in self._signals for p in s.pulses if start <= p.sample < stop])
        return Trace(np.arange(-length, 0) / rate_hz, raw_mv, clean_mv, blanked, (stimuli - stop) / rate_hz)

    def _trace_end(self) -> int:
        if not self._signals:
            return 0
        rate_hz = self.info.sample_rate_hz
        end = self._signals[-1].clean_start + len(self._signals[-1].clean_mv)
        stops = (pulse.sample + round(AFTER_STIMULUS_S * rate_hz) for pulse in reversed(self.pulses))
        return next((stop for stop in stops if 0 <= end - stop <= HOLD_S * rate_hz), end)

    def validity(self, channel: int) -> tuple[int, Counter[Flag]]:
        """How many of the recent pulses are valid, and how many carry each flag."""
        flags = [Flag(int(pulse.flags[channel])) for pulse in self.pulses]
        return flags.count(Flag(0)), Counter(flag for bits in flags for flag in bits)
