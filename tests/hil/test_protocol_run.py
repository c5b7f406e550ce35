"""Several outputs through real ports: a rig file, keys in a terminal, feedback, and a device's error."""

import json
import os
import sys

import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.control import Limits, Stimulation
from tests.control.rigs import rig
from tests.hil.rig import PATIENCE_S, ended, events_in, started, summary_in, table_in

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
RIG = """
[stimulator]
max_current_ma = 30
max_rise_ma_s = 200
stale_s = 0.6
on_s = 0.4
off_s = 0.4
[[output]]
channel = 1
emg_channel = "emg1"
current_ma = 20
[[output]]
channel = 2
emg_channel = "emg2"
current_ma = 24
phase_s = 0.4
"""


@posix
def test_keys_step_the_chosen_output_of_a_rig_file_and_feedback_names_each_pulses_muscle(tmp_path):
    import termios

    (tmp_path / "rig.toml").write_text(RIG)
    muscles, (keyboard, terminal) = rig(2), os.openpty()
    before = termios.tcgetattr(terminal)
    with Emulator("p24", muscles) as p24, hil_sim.SerialDevice(muscles, sync=False) as amplifier:
        flags = "--serial", amplifier.port, "--stimulator", f"p24:{p24.port}", "--arm", "--feedback-json"
        with started(
            "run", "--config", tmp_path / "rig.toml", *flags, "--out", tmp_path, stdin=terminal
        ) as process:
            p24.device.wait_for(lambda change: change.current_ma == 24, PATIENCE_S, channel=1)
            os.write(keyboard, b"+")
            p24.device.wait_for(lambda change: change.current_ma == 21, channel=0)
            os.write(keyboard, b"2\x1b[Bp ")
            out, _ = ended(process)
    assert termios.tcgetattr(terminal) == before
    for end in (keyboard, terminal):
        os.close(end)
    steps = [(e["output"], e["hand"], e["set_current_ma"]) for e in events_in(tmp_path) if "hand" in e]
    assert steps == [(1, "up", 21), (2, "down", 23), (2, "pause", 23)]
    assert summary_in(tmp_path)["ended"] == "the space bar was pressed"
    assert [output["set_current_ma"] for output in summary_in(tmp_path)["stimulator"]["outputs"]] == [21, 23]
    named = {(line["output"], line["muscle"]) for line in map(json.loads, out.splitlines()) if line["output"]}
    assert named == {(1, "emg1"), (2, "emg2")}
    assert {20, 24} <= set(table_in(tmp_path).current_ma)


def pair(kind, port, **more):
    trains = [
        Stimulation(20, channel=at + 1, emg_channel=at, on_s=0.3, off_s=0.3, phase_s=at * 0.2, **more)
        for at in (0, 1)
    ]
    return rtemg.Stimulator(kind, port, trains, Limits(20, max_rise_ma_s=400, stale_s=0.6), arm=True)


@posix
def test_a_session_ends_with_its_last_burst_and_nothing_can_be_adjusted_afterwards():
    muscles = rig(2)
    with Emulator("rehastim2", muscles) as device, hil_sim.SerialDevice(muscles) as amplifier:
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port), stimulator=pair("rehastim2", device.port, bursts=2)
        )
        assert not session.adjust("pause")
        assert session.run()["ended"] == "the protocol is finished"
    assert [status.bursts for status in session.output_status] == [2, 2]
    assert not any(session.adjust(action, 1) for action in ("up", "down", "pause", "resume"))


@posix
def test_an_electrode_error_on_one_output_stops_both():
    muscles = rig(2)
    with Emulator("rehamove3", muscles) as emulator, hil_sim.SerialDevice(muscles) as amplifier:
        emulator.device.fail("electrode", channel=1)
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port),
            on_note=lambda note: note.values.get("state") == "fault" and session.stop(),
            stimulator=pair("rehamove3", emulator.port),
        )
        with pytest.raises(rtemg.RunError, match="on channel 2: electrode"):
            session.run()
        assert emulator.device.output.cause == "stop"
    assert [status.state for status in session.output_status] == ["fault", "fault"]
