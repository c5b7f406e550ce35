"""The dose that a run commands is recorded, so that a replay tells the engine the same."""

import math

import numpy as np
import pytest

import hil_sim
import rtemg
from rtemg.core.stream import Chunk, StreamInfo
from rtemg.store.recorder import Recorder

INFO = StreamInfo("test", 5000, ("emg",), ("mV",))
DOSES = {0: (10.0, 300.0), 40: (12.5, 250.0), 70: (math.nan, math.nan)}  # by chunk


def doses(pulses):
    return np.array([(pulse.sample, pulse.current_ma, pulse.width_us) for pulse in pulses])


@pytest.mark.parametrize("replay", ["analyze", "session"])
def test_a_replay_gives_each_pulse_the_dose_of_the_live_run(tmp_path, replay):
    config, simulator = rtemg.Config(5000), hil_sim.Simulator(hil_sim.Scenario(5000))
    engine, live = rtemg.Engine(config), []
    recorder = Recorder(tmp_path / "a.xdf", INFO, config, pytest.fail)
    for index in range(100):
        step = engine.step(Chunk(simulator.step(100).emg_mv, dose=DOSES.get(index)))
        recorder.publish(step)
        live += step.output.pulses
    live += engine.flush().pulses
    recorder.close()
    np.testing.assert_array_equal(np.unique(doses(live)[:, 1]), [10, 12.5, math.nan])
    recording = rtemg.read(tmp_path / "a.xdf")
    if replay == "analyze":
        again = rtemg.analyze(recording).pulses
    else:
        again = list(rtemg.Session(rtemg.ReplaySource(recording, speed=math.inf)))
    np.testing.assert_array_equal(doses(again), doses(live))
