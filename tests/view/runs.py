"""Simulated runs, as the steps that a sink receives."""

import functools

import hil_sim
import rtemg
from rtemg.stream import Chunk, StreamInfo


@functools.cache
def tiring_muscle(channels=1, duration_s=4.0):
    scenario = hil_sim.Scenario(5_000, channels, muscle=hil_sim.Muscle(tire_s=3))
    return hil_sim.simulate(scenario, duration_s)


def process(emg_mv, trigger=None, *, rate_hz=5_000, chunk=500, labels=None, unit="mV", name="rig"):
    """The stream's description, the engine after the run, and the steps."""
    channels = emg_mv.shape[1]
    info = StreamInfo(name, rate_hz, labels or tuple(f"ch{n}" for n in range(channels)), (unit,) * channels)
    engine = rtemg.Engine(rtemg.Config(rate_hz, channels))
    steps = [
        engine.step(Chunk(emg_mv[at : at + chunk], None if trigger is None else trigger[at : at + chunk]))
        for at in range(0, len(emg_mv), chunk)
    ]
    return info, engine, [*steps, engine.last_step()]


def pulses_of(steps):
    return [pulse for step in steps for pulse in step.output.pulses]
