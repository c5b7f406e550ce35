"""The closed loop over all outputs. It has no threads and no I/O, so it also runs on a virtual clock."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from rtemg.control.drivers.base import Driver, Trains
from rtemg.control.output import DrivenOutput, OutputStatus
from rtemg.control.plan import Plan
from rtemg.control.safety.gate import Gate
from rtemg.control.safety.hand import ACTIONS, Action
from rtemg.control.safety.supervisor import REPORTED_S
from rtemg.control.settings import Single
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Pulse
from rtemg.core.stream import ChannelDose, Chunk, Note, Step, StreamInfo

# Without pulses a policy is still asked this often, so that it can start and end a rest.
POLICY_TICK_S = 0.02
_NO_DOSE = math.nan, math.nan


class Commands(NamedTuple):
    """What to send, in this order: all trains if any has changed, and single pulses by channel index."""

    trains: Trains | None = None
    singles: tuple[tuple[int, Single], ...] = ()


class Loop:
    """Joins the policies to the gate, keeps the log, and tells the engine each dose.

    Args:
        driver: Only asked what the device can give.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        info: StreamInfo,
        driver: Driver,
        clock: Callable[[], float],
        on_note: Callable[[Note], None],
    ) -> None:
        self._clock, self._on_note = clock, on_note
        self.gate = gate = Gate([plan.terms for plan in plans], info, driver.capabilities, clock, self._log)
        self.outputs = [
            DrivenOutput(plan, gate, index, info, partial(self._log, index))
            for index, plan in enumerate(plans)
        ]
        driver.check_outputs(
            {out.number - 1: (out.supervisor.most, _least_period_ms(out)) for out in self.outputs}
        )
        # The engine is told a dose for each EMG channel, from its muscle's output; None stands for all.
        self._outputs_of: dict[int | None, list[DrivenOutput]] = {None: self.outputs}
        if len(self.outputs) > 1:
            self._outputs_of |= {output.channel: [output] for output in self.outputs}
        self._doses = self._told = dict.fromkeys(self._outputs_of, _NO_DOSE)
        self._flowed_s = dict.fromkeys(self._outputs_of, -math.inf)
        for index, output in enumerate(self.outputs):
            self._log(index, output.announcement())

    @property
    def finished(self) -> bool:
        """Every output has given its last burst, or its policy is done."""
        return all(output.finished for output in self.outputs)

    def status(self) -> tuple[OutputStatus, ...]:
        return tuple(output.status(self.gate.time_s) for output in self.outputs)

    def adjust(self, action: Action, number: int | None) -> bool:
        """Whether it was done on any output. Raises `InputError`."""
        check_adjustment(action, number, [output.number for output in self.outputs])
        self.gate.check()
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
        own = [(self.outputs[index], pulse) for index, pulse in self.gate.take(step, taken_s)]
        for output, pulse in own:
            output.count(pulse)
        return own

    def update(self) -> Commands:
        """What to command now, already logged."""
        for output in self.outputs:
            output.end_if_done()
        if not self.gate.update():
            return Commands()
        changed = [output.command() for output in self.outputs]
        self._renew_dose()
        trains = {output.number - 1: (output.sent, output.sent_period_ms) for output in self.outputs}
        singles = tuple(
            (out.number - 1, out.supervisor.single) for out in self.outputs if out.supervisor.single
        )
        return Commands(trains if any(changed) else None, singles)

    def command_stop(self) -> None:
        """Log the last Stop, which is about to be sent."""
        self.note(Note("command", f"Stop: {self.gate.reason}", {"command": "stop", "current_ma": 0.0}))
        for output in self.outputs:
            output.sent = output.sent._replace(current_ma=0.0)

    def note(self, note: Note) -> None:
        # The log is written later, so each note carries its own time.
        when = {"sample": self.gate.samples, "monotonic_s": self._clock()}
        self._on_note(note._replace(values={**note.values, **when}))

    def _log(self, index: int | None, note: Note) -> None:
        if index is not None:
            output = self.outputs[index]
            note = note._replace(values={**note.values, "output": output.number, "muscle": output.muscle})
        self.note(note)

    def _labelled(self, pulse: Pulse) -> Pulse:
        if (index := self.gate.owner(pulse)) is None:
            return pulse
        return dataclasses.replace(
            pulse, output=self.outputs[index].number, muscle=self.outputs[index].muscle
        )

    def _renew_dose(self) -> None:
        """Each output's dose holds for its own EMG channel, and for all channels while the outputs agree."""
        doses, now_s = dict(self._doses), self._clock()
        for channel, outputs in self._outputs_of.items():
            sent = {output.sent for output in outputs if output.sent.current_ma}
            sent |= {output.supervisor.single.dose for output in outputs if output.supervisor.single}
            if sent:
                self._flowed_s[channel] = now_s
            elif now_s - self._flowed_s[channel] < REPORTED_S:  # the last pulses are still on their way
                continue
            doses[channel] = sent.pop()[:2] if len(sent) == 1 else _NO_DOSE
        if doses != self._doses:  # replaced whole, as `dosed` reads it from another thread
            self._doses = doses


def _least_period_ms(output: DrivenOutput) -> float:
    supervisor = output.supervisor
    if "rate" not in output.terms.asks_for:
        return supervisor.period_ms
    return max(1000 / supervisor.limits.max_rate_hz, supervisor.device.period_ms.low)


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
