"""Which of the engine's pulses one output has given, and what they say of it."""

import math
from collections import deque
from collections.abc import Collection

from rtemg.control.safety.quality import SignalQuality
from rtemg.control.safety.supervisor import VISIBLE_SHARE, Supervisor
from rtemg.core.results import Flag, Pulse
from rtemg.core.stream import StreamInfo

# A pulse this soon after a command may still have the dose before it.
COMMAND_LAG_S = 0.05
# Signal time trails the real time by up to this much, so a burst's last pulses seem to follow its end.
MAX_EMG_LAG_S = 0.1
# After this long, a pulse is not from the output even if the EMG is as late as it may be.
SURELY_OFF_S = 1.0


class _Span:
    """The last two intervals of signal time in which a condition held, such as that current flowed."""

    def __init__(self) -> None:
        self._spans = deque([(-math.inf, -math.inf)], maxlen=2)

    def mark(self, time_s: float, is_so: bool) -> None:
        start_s, stop_s = self._spans[-1]
        if is_so and stop_s < math.inf:
            self._spans.append((time_s, math.inf))
        elif not is_so and stop_s == math.inf:
            self._spans[-1] = start_s, time_s

    def holds(self, time_s: float, start_lag_s: float, stop_lag_s: float) -> bool:
        return any(start_s + start_lag_s <= time_s < stop_s + stop_lag_s for start_s, stop_s in self._spans)


class Watch:
    """Passes an output's own pulses to its supervisor, and any doubt of its recording.

    Attributes:
        channel: The index of its EMG channel.
    """

    def __init__(self, supervisor: Supervisor, info: StreamInfo, channel: int) -> None:
        self.supervisor, self.channel, self._quality = supervisor, channel, SignalQuality(info, channel)
        self._flowing, self._steady, self._single = _Span(), _Span(), _Span()
        self._steady_dose = supervisor.set_dose

    def mark(self, time_s: float) -> None:
        """Call it after each update of the supervisor."""
        supervisor = self.supervisor
        self._flowing.mark(time_s, supervisor.output.current_ma > 0 or supervisor.single is not None)
        self._steady.mark(time_s, supervisor.steady)
        self._single.mark(time_s, supervisor.single is not None)
        if supervisor.single or supervisor.steady:
            self._steady_dose = supervisor.single.dose if supervisor.single else supervisor.output

    def gave(self, pulse: Pulse) -> bool:
        """Whether current flowed from the output at that time."""
        return self._flowing.holds(pulse.time_s, 0, MAX_EMG_LAG_S)

    def evokes(self, pulse: Pulse) -> bool:
        return not int(pulse.flags[self.channel]) & Flag.OTHER_MUSCLE

    def was_steady(self, pulse: Pulse) -> bool:
        """Whether it was given after the ramp, or as a single pulse."""
        time_s = pulse.time_s
        return self._steady.holds(time_s, COMMAND_LAG_S, 0) or self._single.holds(time_s, 0, MAX_EMG_LAG_S)

    def compare(self, pulse: Pulse, driven: Collection[int]) -> None:
        """Look at any pulse for signs of another muscle. Other outputs are driving the channels `driven`."""
        if not self._flowing.holds(pulse.time_s, 0, SURELY_OFF_S):
            self._quality.overhear(pulse)
        elif self.was_steady(pulse) and self._steady_dose[0] >= VISIBLE_SHARE * self.supervisor.set_dose[0]:
            self._quality.compare_channels(pulse, driven)
            self._pass_on_doubt()

    def take(self, pulse: Pulse, hum_mv: float) -> None:
        """One of its own pulses has been reported."""
        if self.was_steady(pulse) and self._steady_dose.current_ma:
            is_full = self._steady_dose.current_ma >= self.supervisor.set_dose.current_ma
            self._quality.follow(pulse, self._steady_dose, hum_mv, is_full)
            self._pass_on_doubt()
        flags = int(pulse.flags[self.channel])
        # `Pulse.seen` is true for an artifact on any channel, even if the watched one's electrode is off.
        shows = not flags & (Flag.NO_WAVE | Flag.GAP | Flag.UNSURE) or pulse.blanked_ms[self.channel] > 0
        self.supervisor.pulse(seen=bool(pulse.seen and shows), valid=not (flags or self._quality.suspicious))

    def _pass_on_doubt(self) -> None:
        if (doubt := self._quality.doubt) and not self.supervisor.doubt:
            self.supervisor.doubt = "the recording is in doubt"
            self.supervisor.alerts.warn(doubt[0], f"{doubt[1]}. No policy may now exceed the set dose")
