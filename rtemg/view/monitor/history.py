"""What the window remembers of the run, in bounded memory."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np

from rtemg.control import OutputStatus
from rtemg.control.safety.states import LATCHED
from rtemg.core.results import Bools, Floats, Pulse
from rtemg.core.stream import Health, Note, StreamInfo
from rtemg.findings.recruitment import Recruitment
from rtemg.view.bins import Bins, Envelope, Means
from rtemg.view.monitor.headroom import Rails
from rtemg.view.monitor.messages import Armed, Given, Outputs, Reference, Signal
from rtemg.view.monitor.responses import Responses, fill
from rtemg.view.muscles import Muscles, Reading, own

SPANS_S = (0.1, 0.25, 1.0, 4.0)
TRENDS = ("fatigue", "amplitude_mv", "mdf_hz")
# About one for each pixel of a trend plot.
TREND_BINS = 512
ALERTS_KEPT, NOTES_KEPT = 20, 200
# Without stimuli, the noise is measured over this long.
NOISE_S = 0.5
# When stimulation ends, every output says so within this time.
TOGETHER_S = 0.2
# After this long without samples, nothing may pass for live.
STALE_S = 1.0
# During a train the trace ends this long after a stimulus, so that it stands still as on an oscilloscope...
AFTER_STIMULUS_S = 0.025
# ...and it rolls again when none has come for this long.
HOLD_S = 0.2


class Trace(NamedTuple):
    """The latest part of one channel. Times count from its end, so they are negative."""

    time_s: Floats
    raw_mv: Floats
    clean_mv: Floats
    blanked: Bools
    stimuli_s: Floats
    other: Floats


class History:
    """The last seconds of the signal, each muscle's last pulses, and the trends of the whole run.

    Attributes:
        alerts: Warnings, and why stimulation has ended, until the user dismisses them.
        outputs: The stimulator's, by the index of the EMG channel on their muscle.
        current_ma: For each channel, the most that its output was told to give in each bin.
        other: Force, angle and the like, over the whole run.
        torque: The force channel as the M waves predict it, likewise.
        notes: The user's own, and the markers.
        given: The windows that the run last said were in force.
    """

    def __init__(self, info: StreamInfo) -> None:
        self.info = info
        self.health = Health()
        self.reference_mv = np.empty((0, len(info.labels)))
        self.responses, self.recruitment = Responses(info), Recruitment()
        self.rails = Rails(len(info.labels), info.sample_rate_hz)
        self.given = Given(((None, None),) * len(info.labels))
        self.notes: deque[Note] = deque(maxlen=NOTES_KEPT)
        self.alerts: deque[Note] = deque(maxlen=ALERTS_KEPT)
        self.trends = Means(TREND_BINS, (len(TRENDS), len(info.labels)))
        self.outputs: dict[int, OutputStatus] = {}
        self.current_ma = Bins(TREND_BINS, (len(info.labels),), np.fmax, np.nan)
        self.other = Envelope(TREND_BINS, len(info.other_labels))
        self.torque = Means(TREND_BINS, (1,))
        self.samples = 0
        self._armed = True
        self._muscles = Muscles(len(info.labels))
        self._newest_pulse = 0
        self._ended: tuple[object, int] = None, 0
        self._signals: deque[Signal] = deque()
        self._heard_s = time.monotonic()

    def add(self, message: object) -> None:
        if isinstance(message, Signal):
            self._add_signal(message)
        elif isinstance(message, Reference):
            self.reference_mv = message.wave_mv
        elif isinstance(message, Given):
            self.given = message
        elif isinstance(message, Armed):
            self._armed = message.armed
        elif isinstance(message, Note) and message.kind == "note":
            self.notes.append(message)
        elif isinstance(message, Note):
            self._add_alert(message)
        elif isinstance(message, Health):
            self.health = message
        elif isinstance(message, Outputs):
            self.outputs = {status.emg_channel: status for status in message.status}
            current_ma = np.full((1, len(self.info.labels)), np.nan)
            current_ma[0, list(self.outputs)] = [status.dose.current_ma for status in message.status]
            self.current_ma.add(np.array([self.samples]), current_ma)

    def _add_alert(self, note: Note) -> None:
        """Of the outputs that end together only the first is kept, as it has the cause."""
        state, sample = note.state, note.sample
        if state and sample is not None:
            if state == self._ended[0] and sample - self._ended[1] < TOGETHER_S * self.info.sample_rate_hz:
                return
            self._ended = state, sample
        self.alerts.append(note)

    def _add_signal(self, signal: Signal) -> None:
        if len(signal.raw_mv):
            self._heard_s = time.monotonic()
        self.samples = signal.start + len(signal.raw_mv)
        self._signals.append(signal)
        self.responses.add(self._signals)
        self.rails.add(signal.raw_mv)
        if signal.other.size:
            self.other.add(signal.start, signal.other.astype(np.float64))
        oldest = signal.clean_start - (max(SPANS_S) + HOLD_S) * self.info.sample_rate_hz
        while self._signals[0].start + len(self._signals[0].raw_mv) < oldest:
            self._signals.popleft()
        for pulse in signal.pulses:
            self._add_pulse(pulse)

    def _add_pulse(self, pulse: Pulse) -> None:
        self._muscles.add(pulse)
        measured = pulse.measured
        self.recruitment.add(pulse)
        trusted = [measured if name == "amplitude_mv" else pulse.valid for name in TRENDS]
        figures = np.where(trusted, [getattr(pulse, name) for name in TRENDS], np.nan)
        # Two trains' pulses may be reported out of order, and the bins need rising times.
        self._newest_pulse = max(self._newest_pulse, pulse.sample)
        self.trends.add(np.array([self._newest_pulse]), figures[None])
        if self.info.other_labels:
            self.torque.add(np.array([self._newest_pulse]), np.array([[pulse.torque]]))

    def reading(self, channel: int) -> Reading:
        """Its figures go on ageing while no samples come."""
        silent_s = self.silent_s if self.silent_s > STALE_S else 0
        return self._muscles.reading(channel, self.samples / self.info.sample_rate_hz + silent_s)

    def noise_mv(self, channel: int) -> float:
        """RMS of the clean signal: the background of the last pulse, or without stimuli all of it."""
        pulse = self.responses.newest
        if pulse is not None and self.samples - pulse.sample < 2 * NOISE_S * self.info.sample_rate_hz:
            return float(pulse.background_rms_mv[channel])
        return float(self.trace(channel, NOISE_S).clean_mv.std())

    @property
    def current_can_flow(self) -> bool:
        """It is taken to, until the run has said otherwise."""
        return self._armed and self.health.state not in LATCHED

    @property
    def silent_s(self) -> float:
        """Time since the last samples came."""
        return time.monotonic() - self._heard_s

    def trace(self, channel: int, span_s: float, other: int = 0) -> Trace:
        """The last `span_s` seconds of an EMG channel and of one of the other channels, if there are any.

        It is NaN where samples were lost, or dropped on their way here.
        """
        rate_hz, signals = self.info.sample_rate_hz, self._signals
        stop, length = self._trace_end(channel), round(span_s * rate_hz)
        start = stop - length
        raw_mv, clean_mv, beside = np.full((3, length), np.nan)
        blanked = np.zeros(length, np.bool_)
        fill(raw_mv, start, ((s.start, s.raw_mv[:, channel]) for s in signals))
        fill(clean_mv, start, ((s.clean_start, s.clean_mv[:, channel]) for s in signals))
        fill(blanked, start, ((s.clean_start, s.blanked[:, channel]) for s in signals))
        fill(beside, start, ((s.start, s.other[:, other]) for s in signals if s.other.size))
        stimuli = np.array([p.sample for s in self._signals for p in s.pulses if start <= p.sample < stop])
        return Trace(
            np.arange(-length, 0) / rate_hz, raw_mv, clean_mv, blanked, (stimuli - stop) / rate_hz, beside
        )

    def _trace_end(self, channel: int) -> int:
        if not self._signals:
            return 0
        rate_hz = self.info.sample_rate_hz
        end = self._signals[-1].clean_start + len(self._signals[-1].clean_mv)
        pulses = (pulse for signal in reversed(self._signals) for pulse in reversed(signal.pulses))
        for pulse in pulses:
            stop = pulse.sample + round(AFTER_STIMULUS_S * rate_hz)
            if end - stop > HOLD_S * rate_hz:
                break
            if stop <= end and own(pulse)[channel]:
                return stop
        return end
