"""`analyze`, as a function and as a command, and `info`."""

import json
import signal
import subprocess
import sys
import time
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import pyxdf

import hil_sim
from rtemg import Config, Engine, InputError, Stimulus
from rtemg.analysis import analyze
from rtemg.cli import main
from rtemg.core.stream import Chunk, StreamInfo
from rtemg.files import read
from rtemg.store.recorder import Recorder
from rtemg.store.results import ResultWriter

RATE_HZ = 4000


@pytest.fixture(scope="module")
def truth():
    return hil_sim.simulate(hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=2, seed=1), 3)


@pytest.fixture
def file(tmp_path, truth):
    columns = (np.arange(len(truth.emg_mv)) / RATE_HZ, *truth.emg_mv.T * 1e3, truth.trigger)
    header = "time_s,ta (uV),=sol<script> (uV),trigger"
    np.savetxt(tmp_path / "emg.csv", np.column_stack(columns), "%.9g", ",", header=header, comments="")
    return tmp_path / "emg.csv"


def command(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def test_one_call_finds_the_pulses_and_gives_a_table_for_pandas(file, truth):
    result = analyze(file, channels="ta")
    table = pd.DataFrame(result.table)
    np.testing.assert_allclose(table["sample"], [pulse.sample for pulse in truth.pulses], atol=3)
    valid = table[table.valid]
    assert len(valid) > len(table) / 2
    true_mv = [truth.pulses[index].amplitude_mv[0] for index in valid.pulse]
    assert np.median(np.abs(valid.amplitude_mv / true_mv - 1)) < 0.1
    assert result.clean_mv.shape == result.blanked.shape == (len(truth.emg_mv), 1)
    assert result.summary["source"]["trigger"] == "trigger"


def test_a_recording_without_stimuli_gives_an_empty_table_with_its_columns(tmp_path):
    np.save(tmp_path / "rest.npy", np.random.default_rng(0).normal(size=8000))
    table = pd.DataFrame(analyze(tmp_path / "rest.npy", sample_rate_hz=RATE_HZ).table)
    assert table.empty
    assert table.fatigue.dtype == float


def test_a_misspelt_setting_is_refused_with_the_choices(file):
    with pytest.raises(InputError, match=r"no setting 'mains'.*mains_hz"):
        analyze(file, mains=50)


def test_the_command_writes_what_the_function_returns(file, tmp_path, capsys):
    out = tmp_path / "out"
    assert command("analyze", file, "--out", out, "--export", "csv,mat", "--export", "edf") == 0
    result, written = analyze(file), pd.read_csv(out / "pulses.csv")
    assert f"{len(result.pulses)} pulses" in capsys.readouterr().out
    assert summary_in(out) == result.summary
    for name in ("time_s", "valid", "amplitude_mv", "fatigue"):
        np.testing.assert_allclose(written[name], result.table[name], rtol=1e-6)
    assert set(written.channel) == {"ta", "'=sol<script>"}
    assert "<script>" not in (out / "report.html").read_text(encoding="utf-8")
    for kind in ("csv", "edf"):
        np.testing.assert_allclose(read(out / f"clean.{kind}").emg_mv, result.clean_mv, atol=1e-3)


def test_flags_override_the_rig_file(file, tmp_path):
    (rig := tmp_path / "rig.toml").write_text(
        '[source]\nchannels = ["ta"]\n[engine]\nfill = "zero"\nmains_hz = 50'
    )
    assert command("analyze", file, "--out", tmp_path / "out", "--config", rig, "--mains", 60) == 0
    settings = summary_in(tmp_path / "out")["settings"]
    assert (settings["channels"], settings["fill"], settings["mains_hz"]) == (1, "zero", 60)


@pytest.mark.parametrize("second", ["1", "T2"])
def test_trains_are_stated_by_a_flag_and_survive_a_recording(file, tmp_path, truth, second):
    assert command("analyze", file, "--out", tmp_path / "out", "--evoked-by", f"auto, {second}") == 0
    config = Config(**summary_in(tmp_path / "out")["settings"])
    assert config.evoked_by == ("auto", 1)
    recorder = Recorder(tmp_path / "recording.xdf", read(file).info, config, pytest.fail)
    recorder.publish(Engine(config).step(Chunk(truth.emg_mv[:100])))
    recorder.close()
    assert read(tmp_path / "recording.xdf").config() == config
    assert read(tmp_path / "recording.xdf", channels=[1]).config().evoked_by == (1,)


def test_the_engines_warnings_reach_the_terminal_the_summary_and_the_report(
    file, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(Engine, "warnings", {"loose": "Fix the electrode."})
    assert command("analyze", file, "--out", tmp_path / "out") == 0
    assert "Fix the electrode." in capsys.readouterr().err
    assert summary_in(tmp_path / "out")["warnings"] == ["Fix the electrode."]
    assert '"warning">Fix the electrode.' in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_another_remover_and_a_filter_can_go_before_the_engine(file, truth):
    result = analyze(file, method="window", pre="baseline")
    assert (result.summary["method"], result.summary["pre"]) == ("window", ["baseline"])
    assert all(result.blanked[pulse.sample : pulse.sample + 11].all() for pulse in truth.pulses[:-1])
    assert [pulse.sample for pulse in result.pulses] == [pulse.sample for pulse in truth.pulses]
    assert not analyze(file).blanked[truth.pulses[9].sample + 10].any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--channels", "tib"], "choose from: time_s, ta"),
        (["--sample-rate", "500"], "only from 1000 to 50000 Hz"),
        (["--export", "xlsx"], "csv, edf, mat"),
        (["--method", "magic"], "paper"),
        (["--fill", "nothing"], "bridge"),
    ],
)
def test_wrong_usage_gets_one_message_and_writes_nothing(file, tmp_path, capsys, flags, message):
    assert command("analyze", file, "--out", tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_neither_results_nor_the_input_are_overwritten_unasked(file, tmp_path, capsys):
    (tmp_path / "pulses.csv").write_text("earlier")
    assert command("analyze", file, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "pulses.csv").read_text() == "earlier"
    clean = file.rename(tmp_path / "clean.csv")
    assert command("analyze", clean, "--out", tmp_path, "--overwrite", "--export", "csv") == 2
    assert "itself" in capsys.readouterr().err
    assert command("analyze", clean, "--out", tmp_path, "--overwrite") == 0


def test_damage_late_in_a_file_keeps_the_results_before_it(tmp_path, truth, capsys):
    path = tmp_path / "emg.csv"
    np.savetxt(path, np.tile(truth.emg_mv, (5, 1)), "%.12f", ",", footer="x" * 600_000, comments="")
    assert command("analyze", path, "--out", tmp_path / "out", "--sample-rate", RATE_HZ) == 2
    assert "a line is longer" in capsys.readouterr().err
    summary = summary_in(tmp_path / "out")
    assert not summary["complete"]
    assert summary["pulses"] > 2 * len(truth.pulses)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_keeps_all_results(tmp_path, truth):
    np.save(tmp_path / "long.npy", np.tile(truth.emg_mv.astype(np.float32), (600, 1)))
    out, pulses = tmp_path / "out", tmp_path / "out/pulses.csv"
    flags = [tmp_path / "long.npy", "--out", out, "--sample-rate", str(RATE_HZ), "--export", "csv"]
    with subprocess.Popen(
        [sys.executable, "-m", "rtemg", "analyze", *flags], stderr=subprocess.PIPE
    ) as child:
        while not (pulses.exists() and pulses.stat().st_size > 1000):
            assert child.poll() is None
            time.sleep(0.005)
        child.send_signal(signal.SIGINT)
        assert b"interrupted" in child.communicate()[1]
    summary = summary_in(out)
    assert (child.returncode, summary["complete"]) == (1, False)
    assert len(pd.read_csv(pulses)) == 2 * summary["pulses"] > 0
    assert len(pd.read_csv(out / "clean.csv")) == summary["samples"]
    assert (out / "report.html").exists()


@pytest.mark.parametrize("sync", ["none", "trigger", "late markers"])
def test_analysing_a_recording_gives_the_live_results_exactly(tmp_path, truth, sync):
    info, config = (
        StreamInfo("live", RATE_HZ, ("ta", "time"), ("mV", "mV")),
        Config(RATE_HZ, 2, smoothing_s=2),
    )
    engine, dice, errors = Engine(config), np.random.default_rng(0), []
    writer = ResultWriter(tmp_path / "live", info, config)
    recorder = Recorder(tmp_path / "live/recording.xdf", info, config, errors.append)
    emg_mv = truth.emg_mv.copy()
    emg_mv[5000:5300] = np.nan
    markers = [(p.sample + dice.integers(120), Stimulus(p.sample + 2, p.current_ma)) for p in truth.pulses]
    edges = np.unique([0, len(emg_mv), 7000, *dice.integers(len(emg_mv), size=1500)])
    steps = [
        engine.step(
            Chunk(
                emg_mv[start:stop],
                truth.trigger[start:stop] if sync == "trigger" else None,
                tuple(marker for at, marker in markers if sync == "late markers" and start <= at < stop),
                new_reference=start == 7000,
            )
        )
        for start, stop in pairwise(edges)
    ]
    steps.append(engine.last_step())
    for step in steps:
        writer.publish(step)
        recorder.publish(step)
    recorder.close()
    live = writer.finish(engine, {})

    # The rig's source settings were applied live, and must not be applied again.
    (rig := tmp_path / "rig.toml").write_text('[source]\nunit = "uV"\ntrigger = "TTL"')
    assert (
        command("analyze", tmp_path / "live/recording.xdf", "--out", tmp_path / "again", "--config", rig) == 0
    )
    assert (tmp_path / "again/pulses.csv").read_text() == (tmp_path / "live/pulses.csv").read_text()
    again = analyze(tmp_path / "live/recording.xdf")
    np.testing.assert_array_equal(again.clean_mv, np.concatenate([step.output.clean_mv for step in steps]))
    assert again.summary["channels"] == live["channels"]
    assert (errors, live["gaps"], live["pulses"] > 50) == ([], 1, True)
    (stored,) = pyxdf.load_xdf(tmp_path / "live/recording.xdf", select_streams=[{"type": "Pulses"}])[0]
    labels = [channel["label"][0] for channel in stored["info"]["desc"][0]["channels"][0]["channel"]]
    stretches = stored["time_series"][:, labels.index("time:stretch")]
    np.testing.assert_array_equal(stretches, [pulse.stretch[1] for pulse in again.pulses])
    assert labels[44:48] == ["time:overlap", "train", "ta:fatigue_age_s", "time:fatigue_age_s"]
    np.testing.assert_array_equal(stored["time_series"][:, 47], [p.fatigue_age_s[1] for p in again.pulses])


def test_info_lists_each_signal_with_its_use(file, truth, capsys):
    assert command("info", file) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"ta 4000 Hz uV EMG", "Length 3.000 s, 12000 samples"} <= set(lines)
    assert f"Trigger trigger, {len(truth.pulses)} marks" in lines


def test_info_shows_the_signals_even_when_the_rate_is_missing(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("left,right\n" + "0.1,0.2\n0.3,0.1\n0.2,0.5\n" * 9)
    assert command("info", tmp_path / "a.csv") == 2
    shown = capsys.readouterr()
    assert "right" in shown.out
    assert "--sample-rate" in shown.err
