"""Each output's dose reaches the engine for its own muscle, live and in a replay."""

import math

import numpy as np
import pytest

import hil_sim
import rtemg
from rtemg.control import Limits, Stimulation
from rtemg.core.stream import ChannelDose, Chunk, StreamInfo
from rtemg.store.recorder import Recorder
from rtemg.testing import run_loop
from tests.control.rigs import FRESH, scenario


def test_fatigue_works_on_two_muscles_at_different_and_changing_currents():
    tiring = hil_sim.Muscle(fresh_s=5, tire_s=8, potentiation=0)
    simulator = hil_sim.Simulator(scenario(2, tiring, others=(hil_sim.Output((1,), None, FRESH),)))
    outputs = [Stimulation(34, rate_hz=20), Stimulation(26, rate_hz=13, channel=2, emg_channel=1)]
    policies = [lambda now: 34 if now.time_s < 7 else 29, lambda now: 26 if now.time_s < 9 else 20]
    run = run_loop(simulator, outputs, Limits(60), policies, duration_s=12)
    for channel, currents_ma in enumerate(({34, 29}, {26, 20})):
        valid = [pulse for pulse in run.pulses if pulse.valid[channel] and pulse.time_s > 5]
        truth = [pulse for pulse in run.truth if pulse.output == channel]
        assert {pulse.current_ma for pulse in valid if math.isfinite(pulse.current_ma)} == currents_ma
        assert valid[-1].time_s > 11.5
        assert valid[-1].fatigue[channel] == pytest.approx(truth[-1].fatigue, abs=0.03)
    # The second muscle's wave has shrunk with its dose alone.
    assert valid[-1].amplitude_mv[1] < 0.85 * valid[0].amplitude_mv[1]
    assert valid[-1].amplitude_loss[1] == pytest.approx(0, abs=0.08)


def test_a_replay_gives_each_channel_its_dose_of_the_live_run(tmp_path):
    trains = hil_sim.Train(rate_hz=20), hil_sim.Train(rate_hz=13)
    simulator = hil_sim.Simulator(scenario(2, train=trains[0], others=(hil_sim.Output((1,), trains[1]),)))
    info, config = StreamInfo("test", 5000, ("emg1", "emg2"), ("mV", "mV")), rtemg.Config(5000, 2)
    told = {
        0: [ChannelDose(30, 300, 0), ChannelDose(20, 300, 1)],
        80: [ChannelDose(22, 300, 1)],
        120: [ChannelDose(math.nan, math.nan, 0)],
    }
    engine, recorder = rtemg.Engine(config), Recorder(tmp_path / "a.xdf", info, config, pytest.fail)
    steps = [engine.step(Chunk(simulator.step(100).emg_mv, changes=told.get(n, ()))) for n in range(150)]
    steps.append(engine.last_step())
    for step in steps:
        recorder.publish(step)
    recorder.close()
    live, recording = (
        [pulse for step in steps for pulse in step.output.pulses],
        rtemg.read(tmp_path / "a.xdf"),
    )
    np.testing.assert_array_equal(np.unique([pulse.current_ma for pulse in live]), [20, 22, 30, math.nan])
    for again in (
        rtemg.analyze(recording).pulses,
        list(rtemg.Session(rtemg.ReplaySource(recording, math.inf))),
    ):
        np.testing.assert_array_equal(
            *([(pulse.current_ma, *pulse.amplitude_loss) for pulse in pulses] for pulses in (again, live))
        )
