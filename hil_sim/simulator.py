"""Stimulator, muscle and amplifier together, stepped in chunks, with the truth beside the signal."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.events import Description, Sync
from hil_sim.amplifier import Adc, ArtifactPath, EmgFilter
from hil_sim.background import Surroundings
from hil_sim.electrodes import Pickup, outputs
from hil_sim.joint import LABELS, Mechanics
from hil_sim.muscle import Pool
from hil_sim.settings import Muscle, Output, Scenario
from hil_sim.tape import Floats, Tape
from hil_sim.train import Pacer, Setting
from hil_sim.truth import TruePulse

TRIGGER_MS = 1.0
# Commanded outputs share a clock, and each has a slot of this length in its period, as on a RehaStim2.
SLOT_S = 1.5e-3


class _BlockFields(NamedTuple):
    start: int
    emg_mv: Floats
    counts: NDArray[np.int32]
    trigger: NDArray[np.bool_]
    m_wave_mv: Floats
    voluntary_mv: Floats
    artifact_mv: Floats
    ecg_mv: Floats
    pulses: tuple[TruePulse, ...]


class Block(_BlockFields):
    """Samples from `start` on. Signals are (n, channels).

    Attributes:
        emg_mv: What the device reports: the four parts below and noise, mains and drift, clipped and rounded.
        counts: The same, as the ADC gave them.
        trigger: (n,) bools, high for 1 ms from each stimulus of any output.
        m_wave_mv: The evoked response, with any H reflex and crosstalk.
        pulses: Those that begin in this block, of all outputs, in order of time.
        torque_nm, sensors: With a `Joint`, (n,) of the true torque, and (n, 2) of torque and angle as the
            sensors give them. They are had by name only, and are not unpacked.
    """

    torque_nm: Floats | None = None
    sensors: Floats | None = None

    def _replace(self, /, **fields: Any) -> Self:
        block = super()._replace(**{name: fields.pop(name) for name in self._fields if name in fields})
        vars(block).update(vars(self), **fields)
        return block

    @property
    def wanted_mv(self) -> Floats:
        """What perfect cleaning would leave: the evoked and the voluntary EMG."""
        return self.m_wave_mv + self.voluntary_mv


class Simulator:
    """A running rig. A scenario gives the same samples, bit for bit, however it is cut into steps.

    Attributes:
        position: Samples made so far.
        outputs: How many the stimulator has.
        last_pulse: The latest `TruePulse`, or None.
        description, span_mv: How a device presents it, and the lowest and highest value it can give. With
            a joint, its last two channels are the sensors'.
    """

    def __init__(self, scenario: Scenario | None = None) -> None:
        self.scenario = scenario = scenario or Scenario()
        self.position = 0
        self.last_pulse: TruePulse | None = None
        rng = np.random.default_rng(scenario.seed)
        *first_rngs, background_rng = rng.spawn(3)
        rngs = [first_rngs, *(rng.spawn(2) for _ in scenario.others)]
        self._outputs = [
            _chain(scenario, output, pair) for output, pair in zip(outputs(scenario), rngs, strict=True)
        ]
        self.outputs, joint = len(self._outputs), scenario.joint
        self._mechanics = Mechanics(joint, scenario.sample_rate_hz, rng.spawn(1)[0]) if joint else None
        self._clock_start_s: float | None = None
        self._surroundings = Surroundings(scenario, background_rng)
        self._filter, self._adc = EmgFilter(scenario, scenario.channels), Adc(scenario)
        self._evoked, self._artifact, self._trigger = (
            Tape(scenario.channels),
            Tape(scenario.channels),
            Tape(1),
        )
        self._trigger_pulse = np.ones((round(TRIGGER_MS / 1e3 * scenario.sample_rate_hz), 1))
        self.span_mv = -scenario.amplifier.range_mv, scenario.amplifier.range_mv
        sensors = LABELS if joint else ()
        self.description = Description(
            tuple(f"emg{number}" for number in range(1, scenario.channels + 1)) + sensors,
            scenario.sample_rate_hz,
            (self._adc.mv_per_count,) * scenario.channels + (None,) * len(sensors),
            sample_format="float32" if joint else "int16" if scenario.amplifier.bits <= 16 else "int32",
            name="rtemg simulator",
        )

    def command(self, current_ma: float, width_us: float, rate_hz: float, output: int = 0) -> None:
        """Take an output over from its script, from the next step on; any 0 is off. Safe from any thread."""
        setting = Setting(current_ma, width_us, rate_hz)
        self._pacer(output, setting).commanded = setting

    def pulse(
        self, current_ma: float, width_us: float, doublet_ms: float | None = None, output: int = 0
    ) -> None:
        """Give one pulse at the start of the next step, or two this far apart. Safe from any thread."""
        setting = Setting(current_ma, width_us, 0)
        pacer = self._pacer(output, setting._replace(rate_hz=doublet_ms or 0))
        if current_ma and width_us:
            pacer.singles.append((setting, doublet_ms and doublet_ms / 1e3))

    def _pacer(self, output: int, setting: Setting) -> Pacer:
        if not all(0 <= value < math.inf for value in setting):
            raise ValueError(f"cannot stimulate with {setting}; give finite numbers of at least 0")
        if output not in range(len(self._outputs)):
            raise ValueError(
                f"output is {output!r}; this scenario's outputs are 0 to {len(self._outputs) - 1}"
            )
        return self._outputs[int(output)].pacer

    def stop(self) -> None:
        """Give no more pulses from any output until its next `command`. Safe from any thread."""
        self.command(0, 0, 0)  # as a subclass that watches commands knows it
        for chain in self._outputs[1:]:
            chain.pacer.commanded = Setting(0, 0, 0)

    def step(self, samples: int) -> Block:
        """The next `samples` samples."""
        if samples < 0:
            raise ValueError(f"samples is {samples}; give at least 0")
        start = self.position
        self._evoked.reserve(samples)
        self._artifact.reserve(samples)
        self._trigger.reserve(samples)
        if self._mechanics:
            self._mechanics.reserve(samples)
        slots_s = self._slots_s()
        due = sorted(
            (sample, time_s, output, setting)
            for output, chain in enumerate(self._outputs)
            for sample, time_s, setting in chain.pacer.pulses(start, start + samples, slots_s[output])
        )
        pulses = tuple(self._fire(*pulse) for pulse in due)
        evoked, artifact = self._filter.stream(self._evoked.take(samples)), self._artifact.take(samples)
        voluntary, ecg, interference = self._surroundings.take(start, samples)
        counts = self._adc.convert(evoked + artifact + voluntary + ecg + interference)
        trigger = self._trigger.take(samples)[:, 0] > 0
        self.position += samples
        emg_mv = counts.astype(np.float64) * self._adc.mv_per_count
        block = Block(start, emg_mv, counts, trigger, evoked, voluntary, artifact, ecg, pulses)
        if self._mechanics:
            block.torque_nm, block.sensors = self._mechanics.take(start, samples)
        return block

    def read(self, samples: int) -> tuple[Floats, list[Sync]]:
        """A step as a device sees it: the signal and the stimuli."""
        block = self.step(samples)
        values = block.emg_mv if block.sensors is None else np.hstack((block.emg_mv, block.sensors))
        return values, [Sync(p.sample, p.current_ma, p.width_us, p.output) for p in block.pulses]

    def _slots_s(self) -> Sequence[float | None]:
        """The time of each output's first slot. The clock starts with the first command after a silence."""
        if self.outputs == 1:
            return [None]
        now_s = self.position / self.scenario.sample_rate_hz
        start_s = now_s if self._clock_start_s is None else self._clock_start_s
        self._clock_start_s = start_s if any(chain.pacer.obeying for chain in self._outputs) else None
        return [start_s + output * SLOT_S for output in range(self.outputs)]

    def _fire(self, sample: int, time_s: float, output: int, setting: Setting) -> TruePulse:
        lag_s = sample / self.scenario.sample_rate_hz - time_s
        _, pool, path, pickup, muscle = self._outputs[output]
        m_wave, h_wave, stretches, recruited, *_ = response = pool.respond(time_s, lag_s, *setting[:2])
        if self._mechanics:
            self._mechanics.twitch(sample, time_s, output, muscle, response)
        self._artifact.add(sample, pickup.artifact(path.render(lag_s, setting)))
        self._trigger.add(sample, self._trigger_pulse)
        sizes = np.zeros((2, self.scenario.channels))
        for size, own_mv in zip(sizes, (m_wave, h_wave), strict=True):
            if own_mv is not None:
                wave = pickup.wave(own_mv)
                self._evoked.add(sample, wave)
                size[:] = np.ptp(self._filter.alone(wave), axis=0)
        velocity_m_s = muscle.velocity_m_s / stretches[2]
        pulse = TruePulse(sample, time_s, *setting[:2], stretches[0], recruited, velocity_m_s, *sizes)
        pulse.output, pulse.stretch_span = output, (min(stretches), max(stretches))
        self.last_pulse = pulse
        return pulse


class _Chain(NamedTuple):
    """One output of the stimulator, from its clock to the electrodes."""

    pacer: Pacer
    pool: Pool
    path: ArtifactPath
    pickup: Pickup
    muscle: Muscle


def _chain(scenario: Scenario, output: Output, rngs: Sequence[np.random.Generator]) -> _Chain:
    muscle_rng, artifact_rng = rngs
    pickup = Pickup(scenario, output, artifact_rng)
    alone = Scenario(
        scenario.sample_rate_hz,
        max(len(output.channels), 1),
        train=output.train,
        muscle=output.muscle,
        electrodes=replace(scenario.electrodes, silent=()),
        artifact=output.artifact,
        amplifier=scenario.amplifier,
    )
    pacer = Pacer(output.train, scenario.sample_rate_hz)
    return _Chain(pacer, Pool(alone, muscle_rng), ArtifactPath(alone, artifact_rng), pickup, output.muscle)


def simulate(scenario: Scenario | None = None, duration_s: float = 10.0) -> Block:
    """A whole run as one block."""
    simulator = Simulator(scenario)
    return simulator.step(round(duration_s * simulator.scenario.sample_rate_hz))
