"""Simulated rigs for the lockstep loop, and what tests read from a run."""

import math

import numpy as np

import hil_sim

FRESH = hil_sim.Muscle(tire_s=math.inf, potentiation=0)


class Disturbed(hil_sim.Simulator):
    """`gain(time_s)` scales the whole recording, as a loose electrode does, and `wave(time_s)` the M wave."""

    def __init__(self, scenario, gain=lambda time_s: 1, wave=lambda time_s: 1):
        super().__init__(scenario)
        self._gain, self._wave = gain, wave

    def step(self, samples):
        block = super().step(samples)
        time_s = block.start / self.scenario.sample_rate_hz
        emg_mv = block.emg_mv + (self._wave(time_s) - 1) * block.m_wave_mv
        return block._replace(emg_mv=emg_mv * self._gain(time_s))


def scenario(muscles=1, muscle=FRESH, **more):
    """Muscle `c` lies under channel `c`."""
    others = tuple(hil_sim.Output((channel,), None, muscle) for channel in range(1, muscles))
    settings = {"sample_rate_hz": 5000, "channels": muscles, "train": None, "others": others}
    return hil_sim.Scenario(muscle=muscle, **settings | more)


def rig(muscles=1, muscle=FRESH, **more):
    return hil_sim.Simulator(scenario(muscles, muscle, **more))


def given(run, output=1, after_s=0, before_s=math.inf):
    return [p for p in run.truth if p.output == output - 1 and after_s <= p.time_s < before_s]


def currents_ma(run, output=1, after_s=0, before_s=math.inf):
    return [pulse.current_ma for pulse in given(run, output, after_s, before_s)]


def bursts_of(run, output=1):
    pulses = given(run, output)
    ends = np.flatnonzero(np.diff([pulse.time_s for pulse in pulses]) > 0.15) + 1
    return [pulses[start:stop] for start, stop in zip([0, *ends], [*ends, len(pulses)], strict=True)]


def causes(run):
    return {note.values.get("cause") for note in run.notes if note.kind == "warning"}
