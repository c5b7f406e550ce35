"""One output of the stimulator: what its policy is shown, and what the log and the user are told of it."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from rtemg.control.plan import Plan, describe
from rtemg.control.policies.base import Demand, Situation
from rtemg.control.safety.gate import Gate
from rtemg.control.safety.hand import Action
from rtemg.control.safety.states import STIMULATING, State
from rtemg.control.settings import Dose, Single
from rtemg.core.results import Pulse
from rtemg.core.stream import Note, StreamInfo

# Pulses over which the share of valid ones is taken.
SHARE_PULSES = 60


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


class DrivenOutput:
    """Stands between a policy and its supervisor, and decides nothing.

    Attributes:
        number, muscle: The output, from 1, and the label of its EMG channel.
        sent, sent_period_ms: The train last commanded.
        finished: It has given its last burst, or its policy is done.
    """

    def __init__(
        self, plan: Plan, gate: Gate, index: int, info: StreamInfo, on_note: Callable[[Note], None]
    ) -> None:
        self.terms, self.policy, self.channel = plan.terms, plan.policy, plan.terms.channel
        self.number, self.muscle = int(plan.terms.stimulation.channel), info.labels[self.channel]
        self.supervisor, self._watch, self._recent = gate.supervisors[index], gate.watches[index], gate.recent
        self._tell: Callable[[Note], None] = lambda note: on_note(
            note._replace(text=gate.named(index, note.text))
        )
        self.sent, self.sent_period_ms, self.finished = (
            self.supervisor.output,
            self.supervisor.period_ms,
            False,
        )
        self._valid: deque[bool] = deque(maxlen=SHARE_PULSES)
        self._fatigue = self._fatigue_s = math.nan
        self._why, self._sample_rate_hz = "", info.sample_rate_hz
        self._findings: dict[str, object] = {"staircase": None}

    def announcement(self) -> Note:
        train, (current_ma, width_us, rate_hz) = self.terms.stimulation, self.supervisor.set_drive
        bursts = f", {train.on_s:g} s on and {train.off_s:g} s off" if train.on_s else ""
        policy = describe(self.policy)
        text = (
            f"Output {self.number} drives {self.muscle} with {current_ma:g} mA at {width_us:g} µs and "
            f"{rate_hz:.3g} Hz{bursts}, by the policy {policy.partition('(')[0]}."
        )
        values = {"emg_channel": self.channel, "policy": policy, "set_current_ma": current_ma}
        return Note("state", text, values)

    def count(self, pulse: Pulse) -> None:
        """One of its own pulses has been reported."""
        self._valid.append(not pulse.flags[self.channel])
        if self._valid[-1]:
            self._fatigue, self._fatigue_s = float(pulse.fatigue[self.channel]), pulse.time_s

    def situation(self, time_s: float, pulse: Pulse | None) -> Situation:
        supervisor, recent, device = self.supervisor, self._recent, self.supervisor.device
        return Situation(
            time_s,
            pulse,
            self.channel,
            supervisor.set_dose,
            supervisor.ceiling,
            Dose(device.current_ma.step, device.width_us.step),
            supervisor.output,
            supervisor.steady if pulse is None else self._watch.was_steady(pulse),
            rate_hz=supervisor.rate_hz,
            refused=supervisor.refused,
            voluntary_mv=recent.voluntary_mv(self.channel),
            latest=recent.latest,
            other=recent.other(),
            clean=recent.clean(),
            sample_rate_hz=self._sample_rate_hz,
        )

    def obey(self, answer: Demand | float) -> None:
        """Pass a policy's answer on."""
        supervisor, demand = self.supervisor, answer if isinstance(answer, Demand) else Demand(answer)
        current_ma, width_us, self._why = demand
        dose = Dose(float(current_ma), float(supervisor.set_dose.width_us if width_us is None else width_us))
        if undeclared := demand.features - self.terms.asks_for:
            supervisor.fault(f"the policy must list {min(undeclared)!r} in its asks_for")
        elif demand.single or demand.doublet_ms is not None:
            supervisor.demand_single(Single(dose, demand.doublet_ms), self._why)
        else:
            supervisor.demand(dose, self._why, demand.rate_hz)
        if (note := demand.note) and note.kind == "warning":
            supervisor.alerts.warn(str(note.values.get("cause", note.text)), note.text)
        elif note and not self.finished:
            self._tell(note)
        if demand.done and not self.finished:
            self._findings |= note.values if note else {}
            self._finish(self._why or "the policy is done")

    def adjust(self, action: Action) -> bool:
        if not self.supervisor.adjust(action):
            return False
        set_ma = self.supervisor.set_dose.current_ma
        what = {"pause": "Paused", "resume": "Resumed"}.get(action, f"Set {action} to {set_ma:g} mA")
        self._why = "a step by hand"
        self._tell(Note("state", f"{what} by hand.", {"hand": action, "set_current_ma": set_ma}))
        return True

    def end_if_done(self) -> None:
        if self.supervisor.is_done() and not self.finished:
            self._finish(f"burst {self.supervisor.bursts.count} was the last")

    def command(self) -> bool:
        """Log what is about to be sent, as the supervisor allows it. Returns whether the train changes."""
        supervisor, before = self.supervisor, (self.sent, self.sent_period_ms)
        self.sent, self.sent_period_ms = dose, period_ms = supervisor.output, supervisor.period_ms
        burst = {"burst": supervisor.bursts.count} if self.terms.stimulation.on_s else {}
        if before[0].current_ma and not dose.current_ma:
            text = f"Stop: {supervisor.refused if supervisor.state in STIMULATING else supervisor.reason}"
            self._tell(Note("command", text, {"command": "stop", "current_ma": 0.0, **burst}))
        elif dose.current_ma and (dose, period_ms) != before:
            why = self._why or "the policy asks for it" if supervisor.steady else "ramping"
            values = {"command": "stimulate", **dose._asdict(), "rate_hz": 1000 / period_ms, **burst}
            self._tell(Note("command", f"{dose.current_ma:g} mA at {dose.width_us:g} µs: {why}", values))
        if single := supervisor.single:
            (current_ma, width_us), kind = single.dose, "doublet" if single.doublet_ms else "pulse"
            values = {"command": kind, **single.dose._asdict(), "doublet_ms": single.doublet_ms, **burst}
            text = (
                f"A {kind} of {current_ma:g} mA at {width_us:g} µs: {self._why or 'the policy asks for it'}"
            )
            self._tell(Note("command", text, values))
        return (dose, period_ms) != before and bool(dose.current_ma or before[0].current_ma)

    def status(self, time_s: float) -> OutputStatus:
        supervisor, valid = self.supervisor, self._valid
        return OutputStatus(
            self.number,
            self.muscle,
            self.channel,
            supervisor.state,
            supervisor.reason,
            supervisor.hand.paused,
            dose=self.sent,
            set_dose=supervisor.set_dose,
            bursts=self._bursts(),
            fatigue=self._fatigue,
            fatigue_age_s=time_s - self._fatigue_s,
            valid_share=sum(valid) / len(valid) if valid else math.nan,
        )

    def describe(self) -> dict[str, object]:
        supervisor = self.supervisor
        described = {
            "output": self.number,
            "muscle": self.muscle,
            "stimulation": dataclasses.replace(self.terms.stimulation, emg_channel=self.channel),
            "limits": self.terms.limits,
            "policy": describe(self.policy),
            "state": str(supervisor.state),
            "reason": supervisor.reason,
            "set_current_ma": supervisor.set_dose.current_ma,
            "bursts": self._bursts(),
        }
        return described | self._findings | described

    def _bursts(self) -> int:
        return self.supervisor.bursts.count if self.terms.stimulation.on_s else 0

    def _finish(self, reason: str) -> None:
        self.finished = True
        self.supervisor.stop(reason)
