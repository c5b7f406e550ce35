"""One output of the stimulator, with its muscle, policy and supervisor."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

from rtemg.control.plan import Plan, describe
from rtemg.control.policies import staircase
from rtemg.control.policies.base import Constant, Demand, Situation
from rtemg.control.policies.hold import Hold
from rtemg.control.policies.rest import Rest
from rtemg.control.policies.staircase import COMMAND_LAG_S, Staircase
from rtemg.control.safety.manual import Action, ManualControl
from rtemg.control.safety.quality import SignalQuality
from rtemg.control.safety.supervisor import VISIBLE_SHARE, State, Supervisor, Transition
from rtemg.control.settings import Capabilities, Dose
from rtemg.core.results import Flag, Pulse
from rtemg.core.stream import Note, StreamInfo

# Pulses over which the share of valid ones is taken.
SHARE_PULSES = 60
# Signal time trails the real time by up to this much, so a burst's last pulses seem to follow its end.
MAX_EMG_LAG_S = 0.1


@dataclass(frozen=True)
class OutputStatus:
    """Where one output stands.

    Attributes:
        output: Its number on the stimulator, from 1.
        muscle, emg_channel: The label and the index of its EMG channel.
        state, reason: Its supervisor's. The pause between two bursts changes neither.
        paused: By hand.
        dose: What it was last told to give.
        set_dose: What its policy starts from, after any steps by hand.
        bursts: How many it has begun; 0 for a train without bursts.
        fatigue, fatigue_age_s: From its latest valid pulse, and the signal time since then. NaN before that.
        valid_share: Of its last 60 pulses; NaN before the first.
    """

    output: int
    muscle: str
    emg_channel: int
    state: State
    reason: str
    paused: bool
    dose: Dose
    set_dose: Dose
    bursts: int
    fatigue: float
    fatigue_age_s: float
    valid_share: float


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


class DrivenOutput:
    """Passes an output's pulses to its supervisor, and its policy's answers on as commands.

    Attributes:
        number, muscle: The output, from 1, and the label of its EMG channel.
        sent: The dose last commanded.
        waits: For another output's staircase to end.
    """

    def __init__(
        self,
        plan: Plan,
        info: StreamInfo,
        device: Capabilities,
        clock: Callable[[], float],
        on_change: Callable[["DrivenOutput", Transition], None],
        on_note: Callable[["DrivenOutput", Note], None],
    ) -> None:
        self.plan, self.policy, self.channel = plan, plan.policy, plan.channel
        self.number, self.muscle = int(plan.stimulation.channel), info.labels[plan.channel]
        self._tell: Callable[[Note], None] = lambda note: on_note(self, note)
        self.supervisor = Supervisor(
            plan.stimulation,
            plan.limits,
            device,
            clock=clock,
            on_change=lambda change: on_change(self, change),
            on_note=self._tell,
            needs_pulses=getattr(plan.policy, "needs_pulses", True),
        )
        self.supervisor.faint = isinstance(plan.policy, Staircase)
        self.sent, self.waits, self.finished = self.supervisor.output, False, False
        self._manual, self._quality = (
            ManualControl(self.supervisor, plan.limits, device, clock),
            SignalQuality(info, plan.channel),
        )
        self._step = Dose(device.current_ma.step, device.width_us.step)
        self._flowing, self._steady, self._steady_dose = _Span(), _Span(), self.supervisor.set_dose
        self._valid: deque[bool] = deque(maxlen=SHARE_PULSES)
        self._fatigue = self._fatigue_s = math.nan
        self._why = ""

    def announcement(self) -> Note:
        train, (current_ma, width_us) = self.plan.stimulation, self.supervisor.set_dose
        bursts = f", {train.on_s:g} s on and {train.off_s:g} s off" if train.on_s else ""
        policy = describe(self.policy)
        text = (
            f"Output {self.number} drives {self.muscle} with {current_ma:g} mA at {width_us:g} µs and "
            f"{1000 / self.supervisor.period_ms:.3g} Hz{bursts}, by the policy {policy.partition('(')[0]}."
        )
        values = {"emg_channel": self.channel, "policy": policy, "set_current_ma": current_ma}
        return Note("state", text, values)

    def gave(self, pulse: Pulse) -> bool:
        """Whether current flowed from it at that time."""
        return self._flowing.holds(pulse.time_s, 0, MAX_EMG_LAG_S)

    def evokes(self, pulse: Pulse) -> bool:
        return not int(pulse.flags[self.channel]) & Flag.OTHER_MUSCLE

    def check_channel(self, pulse: Pulse, explained: Collection[int]) -> None:
        """Warn of swapped leads if its wave is on another channel, apart from those `explained`."""
        supervisor = self.supervisor
        high = supervisor.level.current_ma >= VISIBLE_SHARE * supervisor.set_dose.current_ma
        if self._was_steady(pulse) or (supervisor.faint and high):
            self._quality.compare_channels(pulse, explained)
            self._pass_on_doubt()

    def take(self, pulse: Pulse) -> None:
        """One of its own pulses has been reported."""
        channel, valid = self.channel, not pulse.flags[self.channel]
        if self._was_steady(pulse):
            self._quality.follow(pulse, self._steady_dose)
            self._pass_on_doubt()
        self.supervisor.pulse(seen=_shows(pulse, channel), valid=valid and not self._quality.suspicious)
        self._valid.append(valid)
        if valid:
            self._fatigue, self._fatigue_s = float(pulse.fatigue[channel]), pulse.time_s

    def situation(self, time_s: float, pulse: Pulse | None) -> Situation:
        supervisor = self.supervisor
        running = supervisor.steady if pulse is None else self._was_steady(pulse)
        set_dose, ceiling, output = supervisor.set_dose, supervisor.ceiling, supervisor.output
        return Situation(time_s, pulse, self.channel, set_dose, ceiling, self._step, output, running)

    def obey(self, answer: Demand | float, shown: Dose) -> None:
        """Pass a policy's answer on, within the operator's pause and cap. It saw the set dose `shown`."""
        supervisor, policy = self.supervisor, self.policy
        current_ma, width_us, self._why = answer if isinstance(answer, Demand) else Demand(answer)
        asked = Dose(float(current_ma), float(supervisor.set_dose.width_us if width_us is None else width_us))
        most_ma = 0.0 if self._manual.paused or self.waits else self._most_ma()
        if supervisor.set_dose < shown:  # a step down came while the policy was thinking
            most_ma = min(most_ma, supervisor.wanted.current_ma)
        if most_ma < asked.current_ma < math.inf:
            asked = asked._replace(current_ma=most_ma)
        supervisor.demand(asked, self._why)
        if isinstance(policy, Hold | Rest) and policy.trouble:
            supervisor.alerts.warn(*policy.trouble)
        if isinstance(policy, Staircase) and policy.result and not self.finished:
            text = f"The staircase found that {staircase.in_words(policy.result)}."
            self._tell(Note("state", text, {"staircase": policy.result}))
            self._finish("the staircase has ended")

    def adjust(self, action: Action) -> bool:
        if self._manual.act(action):
            return False
        set_ma = self.supervisor.set_dose.current_ma
        what = {"pause": "Paused", "resume": "Resumed"}.get(action, f"Set {action} to {set_ma:g} mA")
        self._why = "a step by hand"
        self._tell(Note("state", f"{what} by hand.", {"hand": action, "set_current_ma": set_ma}))
        return True

    def update(self, time_s: float) -> Dose:
        supervisor = self.supervisor
        if supervisor.is_done() and not self.finished:
            self._finish(f"burst {supervisor.bursts.count} was the last")
        dose = supervisor.update()
        self._manual.follow()
        self._flowing.mark(time_s, dose.current_ma > 0)
        self._steady.mark(time_s, supervisor.steady)
        if supervisor.steady:
            self._steady_dose = dose
        return dose

    def command(self, dose: Dose) -> None:
        """Log a dose that is about to be sent, if it is a change."""
        supervisor, before, self.sent = self.supervisor, self.sent, dose
        burst = {"burst": supervisor.bursts.count} if self.plan.stimulation.on_s else {}
        if before.current_ma and not dose.current_ma:
            between = supervisor.state in (State.RAMPING, State.RUNNING)
            text = f"Stop: {'the burst is over' if between else supervisor.reason}"
            self._tell(Note("command", text, {"command": "stop", "current_ma": 0.0, **burst}))
        elif dose.current_ma and dose != before:
            why = self._why or "the policy asks for it" if supervisor.steady else "ramping"
            rate_hz = 1000 / supervisor.period_ms
            values = {"command": "stimulate", **dose._asdict(), "rate_hz": rate_hz, **burst}
            self._tell(Note("command", f"{dose.current_ma:g} mA at {dose.width_us:g} µs: {why}", values))

    def status(self, time_s: float) -> OutputStatus:
        supervisor, valid = self.supervisor, self._valid
        return OutputStatus(
            self.number,
            self.muscle,
            self.channel,
            supervisor.state,
            supervisor.reason,
            self._manual.paused,
            dose=self.sent,
            set_dose=supervisor.set_dose,
            bursts=self._bursts(),
            fatigue=self._fatigue,
            fatigue_age_s=time_s - self._fatigue_s,
            valid_share=sum(valid) / len(valid) if valid else math.nan,
        )

    def describe(self) -> dict[str, object]:
        supervisor, policy = self.supervisor, self.policy
        return {
            "output": self.number,
            "muscle": self.muscle,
            "stimulation": dataclasses.replace(self.plan.stimulation, emg_channel=self.channel),
            "limits": self.plan.limits,
            "policy": describe(policy),
            "state": str(supervisor.state),
            "reason": supervisor.reason,
            "set_current_ma": supervisor.set_dose.current_ma,
            "bursts": self._bursts(),
            "staircase": policy.result if isinstance(policy, Staircase) else None,
        }

    def _bursts(self) -> int:
        return self.supervisor.bursts.count if self.plan.stimulation.on_s else 0

    def _most_ma(self) -> float:
        follows_set_dose = isinstance(self.policy, Constant | Rest | Hold | Staircase)
        return math.inf if follows_set_dose else self._manual.cap_ma

    def _was_steady(self, pulse: Pulse) -> bool:
        return self._steady.holds(pulse.time_s, COMMAND_LAG_S, 0)

    def _pass_on_doubt(self) -> None:
        if (doubt := self._quality.doubt) and not self.supervisor.doubt:
            self.supervisor.doubt = "the recording is in doubt"
            self.supervisor.alerts.warn(doubt[0], f"{doubt[1]}. No policy may now exceed the set dose")

    def _finish(self, reason: str) -> None:
        self.finished = True
        self.supervisor.stop(reason)


def _shows(pulse: Pulse, channel: int) -> bool:
    """`Pulse.seen` is true for an artifact on any channel, even if the watched one's electrode is off."""
    has_wave = not int(pulse.flags[channel]) & (Flag.NO_WAVE | Flag.GAP | Flag.UNSURE)
    return bool(pulse.seen and (has_wave or pulse.blanked_ms[channel] > 0))
