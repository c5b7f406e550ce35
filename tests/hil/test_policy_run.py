"""Single pulses, the joint's sensors and the folder's lock, through real ports and processes."""

import threading

import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.control import Demand, Limits, SerialFeedback, Stimulation
from tests.hil.rig import command, events_in, summary_in, table_in, wait_until


@pytest.mark.parametrize("kind", ["p24", "rehastim2"])
def test_single_pulses_go_to_the_device_and_their_feedback_names_the_output(kind, tmp_path):
    def policy(now):
        policy.pulses += now.pulse is not None
        is_due = now.time_s > policy.due_s
        policy.due_s += 0.6 * is_due
        return Demand(18 * is_due, single=True, done=policy.pulses == 4)

    policy.asks_for, policy.pulses, policy.due_s = ("single",), 0, 2.5
    leg = hil_sim.Simulator(hil_sim.Scenario(4000, train=None, joint=hil_sim.Joint()))
    with Emulator(kind, leg) as stimulator, hil_sim.SerialDevice(leg) as amplifier:
        source, train = rtemg.SerialSource(amplifier.port), Stimulation(20, rate_hz=2, channel=3)
        driven = rtemg.Stimulator(kind, stimulator.port, train, Limits(20, stale_s=0.6), policy, arm=True)
        outputs = [lambda info: SerialFeedback(info, source)]
        summary = rtemg.Session(source, tmp_path, stimulator=driven, outputs=outputs, duration_s=30).run()
        wait_until(lambda: len(amplifier.feedback) >= 4)
    assert summary["ended"] == "the protocol is finished"
    assert summary["source"]["other"] == {"torque (Nm)": "Nm", "angle (deg)": "deg"}
    assert {single[1:] for single in stimulator.device.singles} == {(2, 18, 300, None)}
    assert not any(change.current_ma for change in stimulator.device.history)
    assert len(stimulator.device.singles) == sum(
        event.get("command") == "pulse" for event in events_in(tmp_path)
    )
    assert 3 in {feedback.output for feedback in amplifier.feedback} <= {0, 3}


def test_a_live_runs_folder_is_locked_until_it_ends(tmp_path):
    out, file = tmp_path / "out", tmp_path / "trial.npz"
    command("simulate", "--out", file, "--duration", 2)
    with hil_sim.SerialDevice(hil_sim.Simulator(hil_sim.Scenario(2000))) as amplifier:
        session = rtemg.Session(rtemg.SerialSource(amplifier.port), out)
        thread = threading.Thread(target=session.run)
        thread.start()
        try:
            wait_until(lambda: session.last_pulse)
            for second in (("run", "--serial", "unopened"), ("analyze", file)):
                assert "is locked by a run" in command(*second, "--out", out, "--overwrite", code=2)[1]
        finally:
            session.stop()
            thread.join()
    assert len(table_in(out)) == summary_in(out)["pulses"] > 0
    assert len(rtemg.read(out / "recording.xdf").emg_mv) == session.samples
    command("analyze", file, "--out", out, "--overwrite")
