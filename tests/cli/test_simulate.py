"""`simulate` and `replay`."""

import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge import events as ev
from hil_sim import Scenario, Train, scenario, simulate
from rtemg.cli import main
from rtemg.files import read
from tests.hil_sim.hosts import PATIENCE_S, Host, connect, pull

TRUTH = simulate(Scenario(4000, 2, 3, Train(rate_hz=25)), 1)
FLAGS = "--duration 1 --sample-rate 4000 --channels 2 --seed 3 --rate-hz 25"


def exit_code(*words):
    with pytest.raises(SystemExit) as end:
        main([str(word) for word in words])
    return end.value.code


@contextmanager
def started(*words):
    command = [sys.executable, "-m", "rtemg", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def line(process):
    return process.stdout.readline().strip()


@pytest.mark.parametrize("ending", ["csv", "npz", "MAT"])
def test_a_file_reads_back_exactly_with_no_flags(tmp_path, ending):
    path = tmp_path / f"run.{ending}"
    assert exit_code("simulate", "--out", path, *FLAGS.split()) == 0
    recording = read(path)
    info = recording.info
    assert (info.sample_rate_hz, info.labels, info.units) == (4000, ("emg1", "emg2"), ("mV", "mV"))
    np.testing.assert_array_equal(recording.emg_mv, TRUTH.emg_mv)
    np.testing.assert_array_equal(recording.trigger, TRUTH.trigger)
    assert list(tmp_path.iterdir()) == [path]


def test_a_wav_file_holds_the_counts(tmp_path):
    assert exit_code("simulate", "--out", tmp_path / "run.wav", *FLAGS.split()) == 0
    np.testing.assert_array_equal(read(tmp_path / "run.wav").emg_mv, TRUTH.counts)


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "run.npz"
    path.write_text("mine")
    words = "simulate", "--out", path, "--scenario", "mains", "--duration", 1, "--no-sync"
    assert (exit_code(*words), path.read_text()) == (2, "mine")
    assert exit_code(*words, "--overwrite") == 0
    np.testing.assert_array_equal(read(path).emg_mv, simulate(scenario("mains"), 1).emg_mv)
    assert read(path).trigger is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate", "exactly one of --out, --serial, --lsl"),
        ("simulate --out a.csv --serial", "exactly one of"),
        ("simulate --out a.edf", "end the name with .csv, .npz, .mat, .wav"),
        ("simulate --out no/a.csv", "a folder that exists"),
        ("simulate --out a.csv --speed 2", "--speed needs --serial, --lsl or --trigno"),
        ("simulate --out a.csv --duration -1", "duration_s is -1"),
        ("simulate --out a.npz --duration 1e6", "at most 2 GiB"),
        ("simulate --out a.csv --scenario hum", "choose from clinical"),
        ("simulate --serial --channels 8 --protocol spikerbox", "1 to 6 channels"),
        ("simulate --serial --fault fire", "choose from reset"),
        ("simulate --serial --stimulator ds7", "choose from rtemg, rehastim2"),
        ("simulate --serial --stimulator p24 --current-ma 20", "takes its settings from its port"),
        ("replay a.csv", "exactly one of --serial, --lsl"),
        ("replay a.csv --serial", "a.csv: No such file"),
    ],
)
def test_wrong_usage_names_the_cause_and_writes_nothing(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert exit_code(*words.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_simulated_run_arrives_whole_on_the_printed_port():
    with started("simulate", "--serial", "--speed", "inf", "--fault", "boot-text", *FLAGS.split()) as process:
        with Host(line(process)) as host:
            host.read_until(lambda: host.decoder.position == 4000)
        assert process.wait(PATIENCE_S) == 0
    np.testing.assert_array_equal(host.emg_mv, TRUTH.emg_mv)
    assert host.decoder.dropped_bytes == len("StartUp!\r\n")


def test_a_replay_arrives_whole_on_a_port_and_over_lsl(tmp_path):
    path, name = tmp_path / "run.npz", f"replay-{uuid.uuid4().hex}"
    exit_code("simulate", "--out", path, *FLAGS.split())
    with started("replay", path, "--serial", "--speed", 10) as process, Host(line(process)) as host:
        host.read_until(lambda: host.decoder.position == 4000)
    np.testing.assert_array_equal(host.emg_mv, TRUTH.emg_mv)
    assert [sync.sample for sync in host.all(ev.Sync)] == [pulse.sample for pulse in TRUTH.pulses]
    with started("replay", path, "--lsl", name, "--speed", 10, "--channels", "emg2") as process:
        values, _ = pull(connect(line(process)), lambda got: len(got) >= 4000)
    np.testing.assert_array_equal(values, TRUTH.emg_mv[:, 1:])


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGTERM")
@pytest.mark.parametrize("protocol", ["rtemg", "lines"])
def test_the_stimulator_on_the_second_line_drives_the_muscle_until_the_process_is_ended(protocol):
    with started("simulate", "--serial", "--protocol", protocol, "--stimulator", "rtemg") as process:
        ports = line(process), line(process)
        assert (ports[0] == ports[1]) == (protocol == "rtemg")
        with Host(ports[0], protocol) as host, Host(ports[1]) as other:
            controller = host if protocol == "rtemg" else other
            host.read_until(lambda: host.decoder.position > 6000)
            assert np.abs(host.emg_mv).max() < 0.1
            controller.ask(ev.Arm(2, controller.ask(ev.Stop(1)).token, 2000))
            controller.ask(ev.Stimulate(3, 20, 300, 30))
            host.read_until(lambda: np.abs(host.emg_mv).max() > 3)
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
    assert not any(Path(port).parent.exists() for port in ports)
