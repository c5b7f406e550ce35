"""Simulated runs, as the steps that a sink receives."""

import functools

import numpy as np

import hil_sim
import rtemg
from rtemg.control import Dose, OutputStatus, State
from rtemg.core.results import FIGURES, Output, Pulse
from rtemg.core.stream import Chunk, Step, StreamInfo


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


def made_pulse(time_s, flags, **figures):
    """A pulse at 10 kHz, with the same figures on every channel."""
    values = {"amplitude_mv": 3.0, "fatigue": 0.2, "mdf_hz": 80.0, "fatigue_age_s": 0.0} | figures
    rows = np.array([[values.get(name, np.nan)] * len(flags) for name in FIGURES])
    sample, wave_mv = round(time_s * 10_000), np.ones((50, len(flags)))
    return Pulse(0, sample, time_s, sample, True, 20.0, 300.0, np.array(flags, np.int64), wave_mv, rows)


def made_output(output, emg_channel, state=State.RUNNING, paused=False, bursts=0):
    doses = Dose(0 if paused else 12.5, 300), Dose(20, 300)
    return OutputStatus(output, f"m{emg_channel}", emg_channel, state, "", paused, *doses, bursts, 0.2, 0, 1)


def quiet_step(start, channels, pulses=()):
    emg_mv = np.zeros((100, channels))
    return Step(start, Chunk(emg_mv), start, Output(emg_mv, emg_mv > 0, tuple(pulses)))


def pulses_of(steps):
    return [pulse for step in steps for pulse in step.output.pulses]
