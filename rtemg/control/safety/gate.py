"""The one gate that every command passes. It starts all outputs together, and a fault stops them all."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rtemg.control.recent import Recent
from rtemg.control.safety.alerts import Alerts
from rtemg.control.safety.baseline import Baseline
from rtemg.control.safety.states import IN_LOOP, LATCHED, State, Transition
from rtemg.control.safety.supervisor import Supervisor
from rtemg.control.safety.watch import Watch
from rtemg.control.settings import FEATURES, Capabilities, Limits, Stimulation
from rtemg.core.errors import InputError
from rtemg.core.results import Flag, Floats, Pulse
from rtemg.core.stream import Note, Step, StreamInfo

# If stimulation has not started after this much signal, a warning says why.
START_S = 3.0
# Stimulation starts only on EMG younger than this share of `stale_s`. Each supervisor starts below a half,
# so with this margin they all start on the same chunk.
START_SHARE = 0.45
# The loop as a whole is in the first of these states that any output is in.
_PRECEDENCE = (
    State.FAULT, State.RAMPING, State.RUNNING, State.RESTING, State.WAITING, State.DISARMED, State.STOPPED,
)  # fmt: skip


class Terms(NamedTuple):
    """All that the gate knows of an output. It never sees the policy, only what that has declared.

    Attributes:
        channel: The index of its EMG channel.
        needs_pulses: Pulses that do not show in the EMG are a fault, not just a warning.
        asks_for: Those of `FEATURES` that the policy may use.
        runs_alone: It takes turns with the other outputs that say so.
    """

    stimulation: Stimulation
    limits: Limits
    channel: int
    needs_pulses: bool = True
    asks_for: frozenset[str] = frozenset()
    runs_alone: bool = False


class Gate:
    """Takes the engine's steps, and holds each output's supervisor. Outputs are given by their index.

    Args:
        on_note: Told of each change of state and each warning, with its output; None stands for all.

    Raises:
        InputError: A set train is past a limit, or the device cannot give what an output needs.
    """

    def __init__(
        self,
        outputs: Sequence[Terms],
        info: StreamInfo,
        device: Capabilities,
        clock: Callable[[], float],
        on_note: Callable[[int | None, Note], None],
    ) -> None:
        self._terms, self._info, self._clock, self._on_note = outputs, info, clock, on_note
        self.supervisors = [self._supervisor(index, device) for index in range(len(outputs))]
        self.watches: list[Watch] = [
            Watch(s, info, terms.channel) for s, terms in zip(self.supervisors, outputs, strict=True)
        ]
        self.recent, self._baseline = Recent(info), Baseline(info, [terms.channel for terms in outputs])
        self._alerts, self._fault, self._last_stop = Alerts(clock, partial(on_note, None)), "", ""
        self.samples = self.fresh_steps = 0
        self._take_turns()

    @property
    def time_s(self) -> float:
        return self.samples / self._info.sample_rate_hz

    @property
    def state(self) -> State:
        return self._most_active().state

    @property
    def reason(self) -> str:
        return self._fault or self._last_stop * (self.state is State.STOPPED) or self._most_active().reason

    def arm(self) -> None:
        for supervisor in self.supervisors:
            supervisor.arm()

    def stop(self, reason: str) -> None:
        for supervisor in self.supervisors:
            supervisor.stop(reason)

    def fault(self, reason: str) -> None:
        self._fault = self._fault or reason
        for supervisor in self.supervisors:
            supervisor.fault(reason)

    def check(self) -> None:
        """Act on every deadline that has passed."""
        for supervisor in self.supervisors:
            supervisor.check()

    def update(self) -> bool:
        """Have each supervisor decide anew. Returns whether anything but Stop may be sent."""
        self._take_turns()
        for supervisor in self.supervisors:
            supervisor.update()
        for watch in self.watches:
            watch.mark(self.time_s)
        return self.state in IN_LOOP

    def take(self, step: Step, taken_s: float) -> list[tuple[int, Pulse]]:
        """Take in a step whose last sample is from `taken_s`. Returns the pulses for each output's policy."""
        emg_mv = step.chunk.emg_mv
        self.samples = step.start + len(emg_mv)
        self.recent.add(step)
        usable = [_has_samples(emg_mv, terms.channel) for terms in self._terms]
        self.fresh_steps += any(usable)
        if self.supervisors[0].state is State.WAITING:
            usable = [self._may_start(emg_mv, taken_s) and all(usable)] * len(usable)
        for supervisor, has_samples in zip(self.supervisors, usable, strict=True):
            supervisor.emg(len(emg_mv) / self._info.sample_rate_hz, usable=has_samples, received_s=taken_s)
        return [(index, pulse) for pulse in step.output.pulses for index in self._assign(pulse)]

    def owner(self, pulse: Pulse) -> int | None:
        """The output that gave it, if that is beyond doubt."""
        owners = [at for at, watch in enumerate(self.watches) if watch.gave(pulse) and watch.evokes(pulse)]
        if len(owners) > 1:
            owners = [at for at in owners if not int(pulse.flags[self._terms[at].channel]) & Flag.NO_WAVE]
        return owners[0] if len(owners) == 1 else None

    def named(self, index: int, text: str) -> str:
        """`text` after its output's name, if there are several."""
        terms, word = (
            self._terms[index],
            "Output" if text.endswith(".") else "output",
        )  # a sentence, or a clause
        name = f"{word} {terms.stimulation.channel} ({self._info.labels[terms.channel]}): "
        return name * (len(self._terms) > 1) + text

    def _supervisor(self, index: int, device: Capabilities) -> Supervisor:
        terms, several = self._terms[index], len(self._terms) > 1
        try:
            for feature in sorted(terms.asks_for):
                if feature not in device.features:
                    raise InputError(f"the policy must {FEATURES[feature]}, which the {device.name} cannot")
                if several and feature != "rate":
                    raise InputError(f"a stimulator can {FEATURES[feature]} only if it drives one output")
            return Supervisor(
                terms.stimulation,
                terms.limits,
                device,
                clock=self._clock,
                on_change=partial(self._changed, index),
                on_note=lambda note: self._on_note(index, note._replace(text=self.named(index, note.text))),
                needs_pulses=terms.needs_pulses,
            )
        except InputError as error:
            raise InputError(f"output {terms.stimulation.channel}: " * several + str(error)) from None

    def _changed(self, index: int, change: Transition) -> None:
        """A fault on one output stops all. The others give the first one's reason as their own."""
        is_fault, is_first = change.state is State.FAULT, not self._fault
        text = self.named(index, change.reason) if is_first or not is_fault else change.reason
        if change.state is State.STOPPED:
            self._last_stop = change.reason
        try:
            self._on_note(
                index, Note("state", text, {"state": change.state.value, "previous": change.previous.value})
            )
        finally:
            if is_fault and is_first:
                self.fault(text)

    def _most_active(self) -> Supervisor:
        return min(self.supervisors, key=lambda supervisor: _PRECEDENCE.index(supervisor.state))

    def _take_turns(self) -> None:
        pairs = zip(self.supervisors, self._terms, strict=True)
        for place, supervisor in enumerate(
            s for s, terms in pairs if terms.runs_alone and s.state not in LATCHED
        ):
            supervisor.waits = place > 0

    def _may_start(self, emg_mv: Floats, taken_s: float) -> bool:
        """All outputs start together, so that their bursts keep their phases."""
        baseline = self._baseline
        if not baseline.done:
            self._listen(emg_mv)
        age_s = self._clock() - taken_s
        old = age_s >= START_SHARE * min(terms.limits.stale_s for terms in self._terms)
        if self.time_s >= START_S and (old or not baseline.done):
            late = f"the EMG is {age_s:.2f} s old when it arrives; see stale_s"
            why = late if old else "a watched channel has only gaps"
            self._alerts.warn("not_started", f"stimulation has not started, as {why}")
        return baseline.done and not old

    def _listen(self, emg_mv: Floats) -> None:
        self._baseline.hear(emg_mv)
        if self._baseline.done:
            for watch in self.watches:
                for cause, text in self._baseline.findings(watch.channel):
                    watch.supervisor.alerts.warn(cause, text)

    def _assign(self, pulse: Pulse) -> list[int]:
        """Pass a pulse to the outputs that may have given it. Returns those whose policy should see it."""
        flowing, owners = [watch for watch in self.watches if watch.gave(pulse)], []
        for index, watch in enumerate(self.watches):
            watch.compare(pulse, [other.channel for other in flowing if other is not watch])
            # A lone output's policy also sees the pulses that come in its rests.
            if (watch in flowing or len(self.watches) == 1) and watch.evokes(pulse):
                watch.take(pulse, self.recent.hum_mv(pulse, watch.channel))
                owners += [index] * (watch.supervisor.state in IN_LOOP)
        return owners


def _has_samples(emg_mv: Floats, channel: int) -> bool:
    return len(emg_mv) > 0 and (
        math.isfinite(emg_mv[-1, channel]) or bool(np.isfinite(emg_mv[:, channel]).any())
    )
