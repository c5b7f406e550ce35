"""`rtemg run` as a process: its outputs, its refusals, and every way in which it can end."""

import json
import signal
import sys
import time

import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.cli import main
from tests.hil.rig import (
    PATIENCE_S,
    RATE_HZ,
    command,
    ended,
    events_in,
    simulator,
    started,
    summary_in,
    table_in,
    wait_until,
)

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def pulses_seen(process, count):
    return [json.loads(process.stdout.readline()) for _ in range(count)]


def test_a_rig_file_and_flags_set_up_feedback_and_the_summary_tells_how_it_went(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text(
        '[source]\nlsl = "other"\nchannels = ["emg2"]\n[engine]\nsmoothing_s = 9\nfill = "zero"\n'
        '[feedback]\njson = true\nserial = "same"\n'
    )
    with hil_sim.SerialDevice(simulator()) as device:
        flags = "--serial", device.port, "--smoothing", 0.1, "--m-window", "3,25", "--duration", 2.5
        out, err = command("run", "--config", rig, *flags, "--out", tmp_path)
        wait_until(lambda: len(device.feedback) == 60)
    summary, table, lines = summary_in(tmp_path), table_in(tmp_path), list(map(json.loads, out.splitlines()))
    assert [line["pulse"] for line in lines] == table.pulse.tolist() == list(range(60))
    assert [frame.sample for frame in device.feedback] == table["sample"].tolist()
    assert summary["source"]["channels"] == ["emg2"]
    assert [summary["settings"][key] for key in ("smoothing_s", "fill", "m_window_ms")] == [
        0.1,
        "zero",
        [3, 25],
    ]
    for name in ("latency_ms", "pulse_latency_ms", "backlog_ms"):
        assert 0 < summary[name]["p50"] <= summary[name]["p99"] <= summary[name]["max"]
    assert (summary["ended"], summary["error"]) == ("the duration is reached", None)
    assert "2.5 s, 60 pulses, 0 gaps" in err


@posix
@pytest.mark.parametrize(("name", "reason"), [("SIGINT", "Ctrl-C"), ("SIGTERM", "SIGTERM")])
def test_a_request_to_end_keeps_all_results(tmp_path, name, reason):
    with (
        hil_sim.SerialDevice(simulator()) as device,
        started("run", "--serial", device.port, "--feedback-json", "--out", tmp_path) as process,
    ):
        pulses_seen(process, 10)
        process.send_signal(getattr(signal, name))
        process.send_signal(getattr(signal, name))  # an impatient second one changes nothing
        ended(process)
    summary = summary_in(tmp_path)
    assert summary["ended"] == reason
    assert len(table_in(tmp_path)) == 2 * summary["pulses"] >= 20
    assert len(rtemg.read(tmp_path / "recording.xdf").emg_mv) == summary["samples"]
    assert (tmp_path / "report.html").exists()
    assert reason in events_in(tmp_path)[-1]["text"]


def test_after_a_kill_at_most_the_last_second_is_missing(tmp_path):
    with (
        hil_sim.SerialDevice(simulator()) as device,
        started("run", "--serial", device.port, "--feedback-json", "--out", tmp_path) as process,
    ):
        lines = pulses_seen(process, 60)
        process.kill()
        process.wait()
    recovered = rtemg.analyze(rtemg.read(tmp_path / "recording.xdf"))
    assert recovered.summary["duration_s"] > lines[-1]["time_s"] - 1
    for line, pulse in zip(lines, recovered.pulses[:-1], strict=False):
        assert line["amplitude_mv"] == pytest.approx(pulse.amplitude_mv.tolist(), rel=1e-5)
    assert len(table_in(tmp_path)) >= 2 * 30


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_stops_stimulation_and_ends_the_run_with_what_was_recorded(tmp_path):
    import resource

    muscle = simulator(train=None)
    (tmp_path / "rig.toml").write_text("[stimulator]\nstale_s = 0.6\n")
    with hil_sim.SerialDevice(muscle) as device, Emulator("p24", muscle) as stimulator:
        with started(
            *("run", "--serial", device.port, "--out", tmp_path, "--config", tmp_path / "rig.toml", "--arm"),
            *("--stimulator", f"p24:{stimulator.port}", "--current-ma", 20, "--max-current-ma", 20),
        ) as process:
            on = stimulator.device.wait_for(lambda change: change.current_ma, PATIENCE_S)
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (400_000, 400_000))
            _, err = ended(process, 1)
        assert (
            stimulator.device.wait_for(lambda change: not change.current_ma, after_s=on.time_s).cause
            == "stop"
        )
    assert "recording.xdf has stopped: File too large" in err
    assert summary_in(tmp_path)["stimulator"]["state"] == "fault"
    assert "recording.xdf" in summary_in(tmp_path)["stimulator"]["reason"]
    assert len(rtemg.read(tmp_path / "recording.xdf").emg_mv) > RATE_HZ


@posix
def test_a_run_that_was_frozen_catches_up_and_loses_nothing_and_a_dead_reader_is_only_a_warning(tmp_path):
    with (
        hil_sim.SerialDevice(simulator()) as device,
        started(
            "run", "--serial", device.port, "--feedback-json", "--duration", 3, "--out", tmp_path
        ) as process,
    ):
        pulses_seen(process, 1)
        process.send_signal(signal.SIGSTOP)
        process.stdout.close()
        time.sleep(1)
        process.send_signal(signal.SIGCONT)
        assert process.wait(240) == 0
    summary = summary_in(tmp_path)
    assert (summary["samples"], summary["gaps"], summary["pulses"]) == (3 * RATE_HZ, 0, 75)
    assert any("BrokenPipeError" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give one source"),
        ("--serial a --lsl b", "give one source"),
        ("--serial a --markers b", "--markers does not go with --serial"),
        ("--lsl a --baud 9600", "--baud does not go with --lsl"),
        ("--serial absent", "there is no such port"),
        ("--serial a --protocol byb", "choose from rtemg, spikerbox, lines"),
        ("--serial a --unit kV", "choose from V, mV, uV"),
        ("--serial a --sample-rate 250", "from 1000 to 50000 Hz"),
        ("--serial a --duration 0", "positive number of seconds"),
        ("--serial a --reconnect nan", "give a time from 0"),
        ("--serial a --mains 55", "choose from 'auto', 'off', 50, 60"),
        ("--serial a --m-window 3", "give two numbers"),
        ("--serial a --config absent.toml", "rtemg init"),
        ("--serial a --arm", "need a stimulator"),
        ("--serial a --policy hold", "needs a stimulator"),
        ("--serial a --stimulator p25:b", "one of rtemg, rehastim2, p24"),
        ("--serial a --stimulator p24:b --current-ma 5 --arm", "needs --max-current-ma"),
        (
            "--serial a --stimulator p24:b --current-ma 5 --max-current-ma 9 --policy x",
            "constant, rest, hold",
        ),
        ("--serial a --protocol lines --feedback-serial same", "--protocol rtemg can share"),
    ],
)
def test_wrong_usage_gets_one_message_and_leaves_no_files(tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit) as exit_:
        main(["run", "--out", str(tmp_path / "out"), *flags.split()])
    assert (exit_.value.code, list(tmp_path.iterdir())) == (2, [])
    assert message in capsys.readouterr().err


def test_earlier_results_are_kept_unless_a_run_with_overwrite_really_starts(tmp_path, capsys):
    (tmp_path / "recording.xdf").write_text("precious")
    for more, message in (([], "--overwrite"), (["--overwrite"], "no such port")):
        with pytest.raises(SystemExit):
            main(["run", "--serial", "absent", "--out", str(tmp_path), *more])
        assert message in capsys.readouterr().err
        assert (tmp_path / "recording.xdf").read_text() == "precious"
