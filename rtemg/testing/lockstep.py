"""The real engine and closed loop against a simulated rig, on a virtual clock."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtemg.channels.naming import split_unit
from rtemg.control.drivers import unconnected
from rtemg.control.loop import POLICY_TICK_S, Commands, Loop, check_adjustment
from rtemg.control.output import DrivenOutput, OutputStatus
from rtemg.control.plan import EachLimits, Policies, Stimulations, plans_of
from rtemg.control.safety.hand import Action
from rtemg.control.safety.states import IN_LOOP, LATCHED, State
from rtemg.control.safety.supervisor import REPORTED_S
from rtemg.core import checks
from rtemg.core.config import Config
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Floats, Pulse
from rtemg.core.stream import Chunk, Note, StreamInfo
from rtemg.engine import Engine
from rtemg.findings.other_channels import OtherChannels
from rtemg.session.advice import Advice
from rtemg.session.preparation import checked_settings

# One turn of the loop. A live one looks at its device about as often.
TICK_S = 0.01


@dataclass(frozen=True)
class LoopRun:
    """What happened in `run_loop`.

    Attributes:
        pulses: As the engine reported them.
        truth: The simulator's `TruePulse` for every pulse that was given.
        notes: The log: commands, changes of state and warnings, each with its `sample`.
        state, reason: How stimulation ended.
        output_status: Where each output stood then.
        torque_nm: With a `hil_sim.Joint`, the true torque at each sample.
        reference_mv: The engine's reference waves at the end.
    """

    pulses: list[Pulse]
    truth: list[Any]
    notes: list[Note]
    state: State
    reason: str
    output_status: tuple[OutputStatus, ...]
    torque_nm: Floats = field(default_factory=lambda: np.empty(0))
    reference_mv: Floats | None = None

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in self.notes if note.kind == "warning"]


def run_loop(
    simulator: Any,
    stimulation: Stimulations,
    limits: EachLimits,
    policy: Policies = None,
    *,
    device: str = "p24",
    duration_s: float = 60,
    delay_s: float = 0.01,
    by_hand: Iterable[tuple[float, Action, int | None]] = (),
    trigger: bool = False,
    reference_mv: Floats | None = None,
    **settings: Any,
) -> LoopRun:
    """Run an armed loop as `Session` would, but faster than real time and with the same result each time.

    It ends after `duration_s`, or as soon as stimulation has ended for good. An exception in a policy is
    raised, so that a test shows its traceback.

    Args:
        simulator: A new `hil_sim.Simulator` whose trains are None. Output `n` drives its muscle `n - 1`,
            and a lone muscle is driven by any output.
        stimulation, limits, policy: As for `rtemg.Stimulator`.
        device: The stimulator whose ranges and steps apply.
        delay_s: How late the EMG reaches the engine, to the nearest 10 ms.
        by_hand: The time in s, then the arguments of `Session.adjust`, for each thing that the operator does.
        trigger: The stimulator's sync output is wired to the amplifier.
        reference_mv: That of an earlier `LoopRun`, to measure fatigue against.
        settings: The keywords of `Config`.
    """
    checks.positive("duration_s", duration_s)
    checks.seconds("delay_s", delay_s)
    bench = _Bench(simulator, delay_s, trigger)
    info, notes = bench.info, list[Note]()
    engine = Engine(Config(info.sample_rate_hz, len(info.labels), **checked_settings(settings)))
    if reference_mv is not None:
        engine.use_reference(reference_mv)
    plans = plans_of(stimulation, limits, policy, info.labels)
    loop = Loop(plans, info, unconnected(device), bench.clock, notes.append)
    bench.check([output.number for output in loop.outputs])
    actions = _checked(by_hand, loop)
    advice, policies, pulses = Advice(engine, info.labels, loop.note), _Policies(loop), list[Pulse]()
    gate, others = loop.gate, OtherChannels(info)
    gate.arm()
    while gate.time_s < duration_s and gate.state not in LATCHED:
        step = others.tagged(loop.labelled(engine.step(loop.dosed(bench.tick()))))
        pulses += step.output.pulses
        own = loop.take(step, step.chunk.received_s)
        advice.check(gate.time_s)
        while actions and actions[0][0] <= gate.time_s:
            loop.adjust(*actions.popleft()[1:])
        policies.ask(own)
        bench.command(loop.update())
    gate.stop("the duration is reached")
    loop.command_stop()
    simulator.stop()
    for _ in range(round((delay_s + REPORTED_S) / TICK_S)):  # the last pulses are still on their way
        pulses += others.tagged(loop.labelled(engine.step(bench.tick()))).output.pulses
    ending = gate.state, gate.reason, loop.status()
    return LoopRun(pulses, bench.truth, notes, *ending, np.concatenate(bench.torque_nm), engine.reference_mv)


class _Bench:
    """The simulator as an amplifier with a delay, and as the clock."""

    def __init__(self, simulator: Any, delay_s: float, has_trigger: bool) -> None:
        if not all(hasattr(simulator, name) for name in ("description", "step", "command", "position")):
            raise InputError(f"simulator is {simulator!r}; give a hil_sim.Simulator")
        if simulator.position:
            raise InputError("this simulator has run before; give each run a new one")
        described = simulator.description
        labels, rate_hz = tuple(described.labels), described.sample_rate_hz
        channels = simulator.scenario.channels if hasattr(simulator, "scenario") else len(labels)
        sensors = labels[channels:], tuple(split_unit(label)[1] for label in labels[channels:])
        self.info = StreamInfo("simulator", rate_hz, labels[:channels], ("mV",) * channels, *sensors)
        self.torque_nm = [np.empty(0)]
        self.truth: list[Any] = []
        self._simulator, self._samples = simulator, round(TICK_S * rate_hz)
        self._on_the_way: deque[Any] = deque()
        self._late_ticks, self._has_trigger = round(delay_s / TICK_S), has_trigger

    def check(self, numbers: list[int]) -> None:
        muscles = self._simulator.outputs
        if (muscles > 1 and max(numbers) > muscles) or len(numbers) > muscles:
            raise InputError(
                f"output {max(numbers)} is set, but the simulator has {muscles} muscle(s); "
                "add a hil_sim.Output to its scenario's `others`"
            )

    def command(self, commands: Commands) -> None:
        simulator = self._simulator
        for channel, (dose, period_ms) in (commands.trains or {}).items():
            simulator.command(*dose, 1000 / period_ms, channel if simulator.outputs > 1 else 0)
        for channel, (dose, doublet_ms) in commands.singles:
            simulator.pulse(*dose, doublet_ms, channel if simulator.outputs > 1 else 0)

    def clock(self) -> float:
        return float(self._simulator.position / self.info.sample_rate_hz)

    def tick(self) -> Chunk:
        while len(self._on_the_way) <= self._late_ticks:
            block = self._simulator.step(self._samples)
            self.truth += block.pulses
            self._on_the_way.append(block)
        block = self._on_the_way.popleft()
        trigger, sensors = block.trigger if self._has_trigger else None, None
        if self.info.other_labels:
            self.torque_nm.append(block.torque_nm)
            sensors = block.sensors
        return Chunk(block.emg_mv, trigger, received_s=self.clock(), other=sensors)


class _Policies:
    """Asks each policy as the live controller does: for each of its pulses, and at ticks in between."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._asked_s = loop, dict.fromkeys(loop.outputs, -math.inf)

    def ask(self, pulses: Iterable[tuple[DrivenOutput, Pulse]]) -> None:
        for output, pulse in pulses:
            self._ask(output, pulse)
        for output, asked_s in self._asked_s.items():
            if self._loop.gate.time_s - asked_s > POLICY_TICK_S - TICK_S / 2:
                self._ask(output, None)

    def _ask(self, output: DrivenOutput, pulse: Pulse | None) -> None:
        if output.supervisor.state not in IN_LOOP:
            return
        self._asked_s[output] = self._loop.gate.time_s
        situation = output.situation(self._loop.gate.time_s, pulse)
        try:
            output.obey(output.policy(situation))
        except RunError as error:
            output.supervisor.fault(str(error))


def _checked(
    by_hand: Iterable[tuple[float, Action, int | None]], loop: Loop
) -> deque[tuple[float, Action, int | None]]:
    actions = list(by_hand)
    for entry in actions:
        if not isinstance(entry, tuple | list) or len(entry) != 3:
            raise InputError(
                f'by_hand holds {entry!r}; give a time, an action and an output, as in (5, "up", 1)'
            )
        checks.seconds("a time of by_hand", entry[0])
        check_adjustment(*entry[1:], [output.number for output in loop.outputs])
    return deque(sorted(actions, key=lambda entry: entry[0]))
