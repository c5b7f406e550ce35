"""The closed loop over all outputs. It has no threads and no I/O, so it also runs on a virtual clock."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from rtemg.control.drivers.base import Driver, Trains
from rtemg.control.output import DrivenOutput, OutputStatus
from rtemg.control.plan import Plan
from rtemg.control.policies.staircase import Staircase
from rtemg.control.safety.alerts import Alerts
from rtemg.control.safety.baseline import Baseline
from rtemg.control.safety.manual import ACTIONS, Action
from rtemg.control.safety.supervisor import IN_LOOP, LATCHED, REPORTED_S, State, Transition
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Flag, Floats, Pulse
from rtemg.core.stream import ChannelDose, Chunk, Note, Step, StreamInfo

# Without pulses a policy is still asked this often, so that it can start and end a rest.
POLICY_TICK_S = 0.02
# If stimulation has not started after this much signal, a warning says why.
START_S = 3.0
# Stimulation starts only on EMG younger than this share of `stale_s`. Each supervisor starts below a half,
# so with this margin they all start on the same chunk.
START_SHARE = 0.45
# The loop as a whole is in the first of these states that any output is in.
_PRECEDENCE = (
    State.FAULT, State.RAMPING, State.RUNNING, State.RESTING, State.WAITING, State.DISARMED, State.STOPPED,
)  # fmt: skip
_NO_DOSE = math.nan, math.nan


class Loop:
    """Takes the engine's steps and the policies' answers, and says what each output is to give.

    Args:
        driver: Only asked what the device can give.

    Attributes:
        samples: Taken in so far.
        fresh_steps: Steps in which a watched channel had a sample.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        info: StreamInfo,
        driver: Driver,
        clock: Callable[[], float],
        on_note: Callable[[Note], None],
    ) -> None:
        self.samples = self.fresh_steps = 0
        self._rate_hz, self._clock, self._on_note = info.sample_rate_hz, clock, on_note
        self.outputs: list[DrivenOutput] = []
        for plan in plans:
            try:
                output = DrivenOutput(
                    plan, info, driver.capabilities, clock, self._state_changed, self._note_of
                )
            except InputError as error:
                which = f"output {plan.stimulation.channel}: " if len(plans) > 1 else ""
                raise InputError(f"{which}{error}") from None
            self.outputs.append(output)
        driver.check_outputs(
            {out.number - 1: (out.supervisor.most, out.supervisor.period_ms) for out in self.outputs}
        )
        self._baseline = Baseline(info, [plan.channel for plan in plans])
        self._alerts = Alerts(clock, self.note)
        self._fault = self._last_stop = ""
        # The engine is told a dose for each EMG channel, from its muscle's output; None stands for all.
        self._outputs_of: dict[int | None, list[DrivenOutput]] = {None: self.outputs}
        if len(self.outputs) > 1:
            self._outputs_of |= {output.channel: [output] for output in self.outputs}
        self._doses = self._told = dict.fromkeys(self._outputs_of, _NO_DOSE)
        self._flowed_s = dict.fromkeys(self._outputs_of, -math.inf)
        for output in self.outputs:
            self._log(output, output.announcement())
        self._take_turns()

    @property
    def time_s(self) -> float:
        return self.samples / self._rate_hz

    @property
    def state(self) -> State:
        return self._most_active().supervisor.state

    @property
    def reason(self) -> str:
        ended = self._last_stop if self.state is State.STOPPED else ""
        return self._fault or ended or self._most_active().supervisor.reason

    @property
    def finished(self) -> bool:
        """Every output has given its last burst or stair."""
        return all(output.finished for output in self.outputs)

    def status(self) -> tuple[OutputStatus, ...]:
        return tuple(output.status(self.time_s) for output in self.outputs)

    def arm(self) -> None:
        for output in self.outputs:
            output.supervisor.arm()

    def stop(self, reason: str) -> None:
        for output in self.outputs:
            output.supervisor.stop(reason)

    def fault(self, reason: str) -> None:
        self._fault = self._fault or reason
        for output in self.outputs:
            output.supervisor.fault(reason)

    def check(self) -> None:
        """Act on every deadline that has passed."""
        for output in self.outputs:
            output.supervisor.check()

    def adjust(self, action: Action, number: int | None) -> bool:
        """Whether it was done on any output. Raises `InputError`."""
        numbers = [output.number for output in self.outputs]
        check_adjustment(action, number, numbers)
        self.check()
        done = [output.adjust(action) for output in self.outputs if number in (None, output.number)]
        return any(done)

    def dosed(self, chunk: Chunk) -> Chunk:
        """The chunk with any change of the commanded doses, for the engine."""
        doses, told = self._doses, self._told
        if doses is told:
            return chunk
        self._told = doses
        changed = {channel: dose for channel, dose in doses.items() if dose != told[channel]}
        own = (ChannelDose(*dose, channel) for channel, dose in changed.items() if channel is not None)
        return chunk._replace(dose=changed.get(None, chunk.dose), changes=(*chunk.changes, *own))

    def labelled(self, step: Step) -> Step:
        """The step with the output and the muscle of each pulse."""
        if not step.output.pulses:
            return step
        pulses = tuple(map(self._labelled, step.output.pulses))
        return step._replace(output=step.output._replace(pulses=pulses))

    def take(self, step: Step, taken_s: float) -> list[tuple[DrivenOutput, Pulse]]:
        """Take in a step whose last sample is from `taken_s`. Returns the pulses for the policies."""
        emg_mv, outputs = step.chunk.emg_mv, self.outputs
        self.samples = step.start + len(emg_mv)
        usable = [_has_samples(emg_mv, output.channel) for output in outputs]
        self.fresh_steps += any(usable)
        if outputs[0].supervisor.state is State.WAITING:
            usable = [self._may_start(step, taken_s) and all(usable)] * len(outputs)
        for output, has_samples in zip(outputs, usable, strict=True):
            output.supervisor.emg(len(emg_mv) / self._rate_hz, usable=has_samples, received_s=taken_s)
        return [(output, pulse) for pulse in step.output.pulses for output in self._assign(pulse)]

    def update(self) -> Trains | None:
        """What to command now, already logged; None if nothing changes."""
        time_s = self.time_s
        self._take_turns()
        doses = [output.update(time_s) for output in self.outputs]
        if self.state not in IN_LOOP:
            return None
        changed = any(dose != output.sent for dose, output in zip(doses, self.outputs, strict=True))
        for dose, output in zip(doses, self.outputs, strict=True):
            output.command(dose)
        self._renew_dose()
        trains = {output.number - 1: (output.sent, output.supervisor.period_ms) for output in self.outputs}
        return trains if changed else None

    def command_stop(self) -> None:
        """Log the last Stop, which is about to be sent."""
        self.note(Note("command", f"Stop: {self.reason}", {"command": "stop", "current_ma": 0.0}))
        for output in self.outputs:
            output.sent = output.sent._replace(current_ma=0.0)

    def note(self, note: Note) -> None:
        # The log is written later, so each note carries its own time.
        self._on_note(
            note._replace(values={**note.values, "sample": self.samples, "monotonic_s": self._clock()})
        )

    def _state_changed(self, output: DrivenOutput, change: Transition) -> None:
        """A fault on one output stops all. The others give the first one's reason as their own."""
        is_fault = change.state is State.FAULT
        text = change.reason if is_fault and self._fault else self._named(output, change.reason)
        if change.state is State.STOPPED:
            self._last_stop = change.reason
        self._log(
            output, Note("state", text, {"state": change.state.value, "previous": change.previous.value})
        )
        if is_fault and not self._fault:
            self.fault(text)

    def _note_of(self, output: DrivenOutput, note: Note) -> None:
        self._log(output, note._replace(text=self._named(output, note.text)))

    def _log(self, output: DrivenOutput, note: Note) -> None:
        self.note(note._replace(values={**note.values, "output": output.number, "muscle": output.muscle}))

    def _named(self, output: DrivenOutput, text: str) -> str:
        word = "Output" if text.endswith(".") else "output"  # a sentence, or a clause
        return f"{word} {output.number} ({output.muscle}): {text}" if len(self.outputs) > 1 else text

    def _most_active(self) -> DrivenOutput:
        return min(self.outputs, key=lambda output: _PRECEDENCE.index(output.supervisor.state))

    def _may_start(self, step: Step, taken_s: float) -> bool:
        """All outputs start together, so that their bursts keep their phases."""
        if not self._baseline.done:
            self._listen(step.chunk.emg_mv)
        age_s = self._clock() - taken_s
        old = age_s >= START_SHARE * min(output.plan.limits.stale_s for output in self.outputs)
        if self.time_s >= START_S and (old or not self._baseline.done):
            late = f"the EMG is {age_s:.2f} s old when it arrives; see stale_s"
            why = late if old else "a watched channel has only gaps"
            self._alerts.warn("not_started", f"stimulation has not started, as {why}")
        return self._baseline.done and not old

    def _listen(self, emg_mv: Floats) -> None:
        self._baseline.hear(emg_mv)
        if self._baseline.done:
            for output in self.outputs:
                for cause, text in self._baseline.findings(output.channel):
                    output.supervisor.alerts.warn(cause, text)

    def _assign(self, pulse: Pulse) -> list[DrivenOutput]:
        """Pass a pulse to the outputs that may have given it. Returns those whose policy should see it."""
        flowing = [output for output in self.outputs if output.gave(pulse)]
        for output in flowing:
            output.check_channel(pulse, [other.channel for other in flowing if other is not output])
        # A lone output's policy also sees the pulses that come in its rests.
        owners = [
            output for output in (self.outputs if len(self.outputs) == 1 else flowing) if output.evokes(pulse)
        ]
        for output in owners:
            output.take(pulse)
        return [output for output in owners if output.supervisor.state in IN_LOOP]

    def _labelled(self, pulse: Pulse) -> Pulse:
        owners = [output for output in self.outputs if output.gave(pulse) and output.evokes(pulse)]
        if len(owners) > 1:
            owners = [output for output in owners if not int(pulse.flags[output.channel]) & Flag.NO_WAVE]
        if len(owners) != 1:
            return pulse
        return dataclasses.replace(pulse, output=owners[0].number, muscle=owners[0].muscle)

    def _take_turns(self) -> None:
        """Staircases run one after another, so that each wave has only one cause."""
        staircases = (output for output in self.outputs if isinstance(output.policy, Staircase))
        for place, output in enumerate(out for out in staircases if out.supervisor.state not in LATCHED):
            output.waits = place > 0

    def _renew_dose(self) -> None:
        """Each output's dose holds for its own EMG channel, and for all channels while the outputs agree."""
        doses, now_s = dict(self._doses), self._clock()
        for channel, outputs in self._outputs_of.items():
            sent = {output.sent for output in outputs if output.sent.current_ma}
            if sent:
                self._flowed_s[channel] = now_s
            elif now_s - self._flowed_s[channel] < REPORTED_S:  # the last pulses are still on their way
                continue
            doses[channel] = sent.pop()[:2] if len(sent) == 1 else _NO_DOSE
        if doses != self._doses:  # replaced whole, as `dosed` reads it from another thread
            self._doses = doses


def in_words(part: str, error: BaseException) -> str:
    """A `RunError` is a sentence already. Anything else is a bug, and is named as one."""
    return str(error) if isinstance(error, RunError) else f"{part} raised {type(error).__name__}: {error}"


def check_adjustment(action: object, number: object, numbers: Sequence[int]) -> None:
    if action not in ACTIONS:
        raise InputError(f"the action is {action!r}; choose from {', '.join(map(repr, ACTIONS))}")
    choices = ", ".join(map(str, numbers))
    if number is not None and (isinstance(number, bool) or number not in numbers):
        raise InputError(f"there is no output {number!r}; choose from {choices}")
    if number is None and action == "up" and len(numbers) > 1:
        raise InputError(f"a step up needs its output; choose from {choices}")


def _has_samples(emg_mv: Floats, channel: int) -> bool:
    return len(emg_mv) > 0 and (
        math.isfinite(emg_mv[-1, channel]) or bool(np.isfinite(emg_mv[:, channel]).any())
    )
