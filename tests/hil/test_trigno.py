"""Whole runs against the emulated Trigno."""

import sys

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.cli import main
from rtemg.control import Limits, Stimulation
from tests.hil.rig import events_in, started, summary_in, table_in

RIG = hil_sim.Scenario(2000, 2)


def exit_code(*words):
    with pytest.raises(SystemExit) as end:
        main([str(word) for word in words])
    return end.value.code


def test_a_live_run_finds_the_true_pulses_and_its_recording_is_the_signal(tmp_path):
    (tmp_path / "rig.toml").write_text("[source]\nserial = 'COM3'\nbaud = 9600\n")
    with started("simulate", "--trigno", "--channels", 2, "--fault", "split") as server:
        flags = "--config", tmp_path / "rig.toml", "--duration", 2, "--out", tmp_path
        assert exit_code("run", "--trigno", server.stdout.readline().strip(), *flags) == 0
    truth = hil_sim.simulate(RIG, 2)
    np.testing.assert_allclose(rtemg.read(tmp_path / "recording.xdf").emg_mv, truth.emg_mv, rtol=2e-7)
    table = table_in(tmp_path).query("channel == 'emg1'")
    true_s = np.array([pulse.sample / 2000 for pulse in truth.pulses])
    assert len(true_s) - 2 <= len(table) <= len(true_s)  # with no trigger, a train has to prove itself first
    assert max(np.abs(true_s - time_s).min() for time_s in table.time_s) < 0.001
    true_mv = np.median([pulse.amplitude_mv[0] for pulse in truth.pulses])
    assert table.amplitude_mv.median() == pytest.approx(true_mv, rel=0.05)


def test_a_check_from_a_rig_file_names_the_sensor_that_drops_out(tmp_path, capsys):
    faults = hil_sim.Faults(nan_channels=(1,), bad_s=(0.7, 0.8))
    with hil_sim.TrignoDevice(hil_sim.Simulator(RIG), faults=faults) as device:
        (tmp_path / "rig.toml").write_text(f"[source]\ntrigno = '{device.address}'\n")
        assert exit_code("check", "--config", tmp_path / "rig.toml", "--duration", 1) == 1
    out = capsys.readouterr().out
    assert [line.split()[-1] for line in out.splitlines() if line.startswith("emg")] == ["ok", "gaps"]
    assert "emg2: 10 % of the samples are lost" in out


@pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
@pytest.mark.parametrize(
    ("faults", "reason"),
    [
        # Far shorter than stale_s, so only the source can have told.
        (hil_sim.Faults(nan_channels=(0,), bad_s=(2.5, 2.55)), "emg1 has dropped out"),
        (hil_sim.Faults(reset_at_s=(2.5,)), "is lost"),
    ],
)
def test_stimulation_stops_for_good_and_the_recording_goes_on_with_a_gap(tmp_path, faults, reason):
    simulator = hil_sim.Simulator(hil_sim.Scenario(2000, 2, train=None))
    with Emulator("p24", simulator) as emulator, hil_sim.TrignoDevice(simulator, faults=faults) as device:
        limits = Limits(40, max_rise_ma_s=200, stale_s=0.6)
        stimulator = rtemg.Stimulator("p24", emulator.port, Stimulation(30), limits, arm=True)
        session = rtemg.Session(
            rtemg.TrignoSource(device.address), tmp_path, duration_s=4, stimulator=stimulator
        )
        with pytest.raises(rtemg.RunError, match=reason):
            session.run()
        changes = [change for change in emulator.device.history if change.current_ma]
        assert (changes[-1].current_ma, emulator.device.output.cause) == (30, "stop")
    assert summary_in(tmp_path)["stimulator"]["state"] == "fault"
    assert any(event.get("state") == "fault" and reason in event["text"] for event in events_in(tmp_path))
    missing = np.isnan(rtemg.read(tmp_path / "recording.xdf").emg_mv[:, 0])
    assert missing[round(2.53 * 2000)]
    assert not missing[:4000].any()
    assert not missing[-100:].any()
    assert table_in(tmp_path).time_s.max() < 2.9
