"""Beyond single pulses: recruitment, pairs, bursts, batches, and fatigue since an earlier run."""

import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest

import rtemg
from rtemg.core.results import Flag
from rtemg.findings.recruitment import MAX_DOSES, Recruitment
from tests.analysis.test_analysis import command, summary_in
from tests.files.samples import RATE_HZ, evoked, table
from tests.files.test_sweeps import DOSES, SIZES, SWEEPS, archive, long
from tests.view.runs import made_pulse
from tests.view.test_report import Page

ROWS = np.arange(8000)
TRAIN = list(range(150, 7900, 100))


def page_in(folder):
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def trial(path, stretch=1.0, label="SOL (mV)"):
    line = np.isin(ROWS, TRAIN)
    return table(path, {"time": ROWS / RATE_HZ, label: evoked(8000, TRAIN, stretch=stretch), "trigger": line})


def test_sweeps_give_a_recruitment_curve_in_the_table_the_summary_and_the_report(tmp_path, capsys):
    out = tmp_path / "out"
    assert command("analyze", long(tmp_path), "--unit", "mV", "--out", out) == 0
    curve, found = pd.read_csv(out / "recruitment.csv"), summary_in(out)["channels"]["SOL"]
    assert curve.dose.tolist() == DOSES.tolist()
    np.testing.assert_allclose(curve.m_mv, 2 * SIZES, atol=0.1)
    assert (found["threshold"], found["m_max_mv"]) == (
        pytest.approx(8.6, abs=0.6),
        pytest.approx(2, rel=0.05),
    )
    assert (found["plateau"], found["dose_unit"], found["flags"]["gap"]) == (True, "mA", 0)
    assert page_in(out).first("M-max") == pytest.approx(found["m_max_mv"], abs=0.01)
    assert "motor threshold" in (out / "figures/recruitment-1.svg").read_text(encoding="utf-8")
    assert "SOL: threshold 8" in capsys.readouterr().out
    assert command("analyze", long(tmp_path), "--dose", "none", "--out", out, "--overwrite") == 0
    assert not list(out.rglob("recruitment*"))


@pytest.mark.parametrize("trigger", [None, "none"])
def test_a_current_column_is_the_dose_of_a_continuous_recording(trigger):
    current = 10 + 5 * (ROWS // 2000)
    emg_mv = evoked(8000, TRAIN, (current[TRAIN] - 5) / 20)
    frame = pd.DataFrame(
        {"SOL_mV": emg_mv, "stim_mA": current, "trigger": np.isin(ROWS, TRAIN)}, ROWS / RATE_HZ
    )
    result = rtemg.analyze(frame, trigger=trigger)
    assert result.recruitment["dose"].tolist() == [10, 15, 20, 25]
    np.testing.assert_allclose(result.recruitment["m_mv"], [0.5, 1, 1.5, 2], atol=0.08)
    assert not result.summary["channels"]["SOL_mV"]["plateau"]


def test_a_curve_has_reflexes_below_threshold_no_other_outputs_pulses_and_a_bounded_size():
    recruitment = Recruitment()
    for dose in np.linspace(0, 40, 2000):
        m_mv, h_mv = np.clip(dose - 20, 0, 8), 2 * np.exp(-((dose - 15) ** 2) / 20)
        flags = [Flag.NO_REFERENCE | (0 if m_mv else Flag.NO_WAVE)]
        pulse = made_pulse(50 * dose, flags, amplitude_mv=m_mv or np.nan, h_amplitude_mv=h_mv)
        recruitment.add(dataclasses.replace(pulse, current_ma=dose, output=2))
        recruitment.add(dataclasses.replace(made_pulse(50 * dose, [Flag.NO_WAVE]), current_ma=dose, output=1))
    curve, _ = recruitment.curve(0)
    assert (len(curve.dose) <= MAX_DOSES, curve.pulses.sum()) == (True, 2000)
    expected = {
        "threshold": 20.4,
        "m_max_mv": 8,
        "plateau": 1,
        "h_max_mv": 2,
        "h_max_dose": 15,
        "h_m_ratio": 0.25,
    }
    assert curve.figures() == pytest.approx(expected, rel=0.015)


def test_a_wave_that_does_not_rise_with_the_dose_gets_a_warning_and_no_plateau(tmp_path):
    path = archive(tmp_path, SWEEPS)
    assert not any("does not rise" in text for text in rtemg.analyze(path).summary["warnings"])
    summary = rtemg.analyze(path, dose=DOSES[::-1]).summary
    assert any("EMG does not rise steadily" in text for text in summary["warnings"])
    assert not summary["channels"]["EMG"]["plateau"]


def test_the_public_h_reflex_sweeps_give_their_curve(recordings):
    path = recordings / "ncan-hreflex/example-waveforms.csv"
    result, stored = rtemg.analyze(path, unit="mV"), np.loadtxt(path, delimiter=",")
    m_mv = np.ptp(stored[1:][(stored[1:, 0] > 8.1) & (stored[1:, 0] < 15.9), 1:], axis=0)
    assert result.recruitment["dose"].tolist() == np.unique(stored[0, 1:]).tolist()
    assert result.summary["channels"]["EMG"]["m_max_mv"] == pytest.approx(m_mv.max(), rel=0.05)


def test_paired_pulses_give_the_second_response_over_the_first():
    onsets = [start + delay for start in range(500, 8000, 1500) for delay in (0, 200)]
    frame = pd.DataFrame({"SOL": evoked(8000, onsets, [1, 0.6] * 5), "trigger": np.isin(ROWS, onsets)})
    (found,) = rtemg.analyze(frame, sample_rate_hz=RATE_HZ).summary["channels"]["SOL"]["paired"]
    assert (found["interval_ms"], found["pairs"], found["m_ratio"]) == (100, 5, pytest.approx(0.6, abs=0.03))


def test_two_stray_pulses_beside_a_train_are_no_paired_protocol():
    onsets = [*TRAIN[:40], 7000, 7100]
    frame = pd.DataFrame({"SOL": evoked(8000, onsets), "trigger": np.isin(ROWS, onsets)})
    assert "paired" not in rtemg.analyze(frame, sample_rate_hz=RATE_HZ).summary["channels"]["SOL"]


def test_each_burst_gets_a_row_with_its_waves_and_its_torque(tmp_path):
    onsets = [start + step for start in range(200, 8000, 2000) for step in range(0, 800, 80)]
    torque = 1 - (1 + ROWS // 2000) * np.sin(np.pi * np.clip((ROWS % 2000 - 200) / 1200, 0, 1))
    columns = {"time": ROWS / RATE_HZ, "TA (mV)": evoked(8000, onsets), "Torque (Nm)": torque}
    path = table(tmp_path / "a.csv", columns | {"trigger": np.isin(ROWS, onsets)})
    out, live, again = (tmp_path / name for name in ("out", "live", "again"))
    assert command("analyze", path, "--out", out) == 0
    bursts, pulses = pd.read_csv(out / "bursts.csv"), pd.read_csv(out / "pulses.csv")
    expected = [[n, 0.1 + n, 10, 25, 1, -n] for n in range(4)]
    names = ["burst", "start_s", "pulses", "rate_hz", "Torque (Nm) start", "Torque (Nm) peak"]
    np.testing.assert_allclose(bursts[names], expected, atol=0.03)
    np.testing.assert_allclose(bursts.amplitude_mv, 2, rtol=0.05)
    np.testing.assert_allclose(pulses["other:Torque (Nm)"], torque[pulses["sample"]], atol=1e-6)
    page = page_in(out)
    assert (page.first("Stimuli"), page.first("Peak Torque (Nm)")) == (40, pytest.approx(0, abs=0.01))
    assert (page.first("Burst"), bursts.burst[0]) == (1, 0)
    assert page.texts.index("Clean signal of TA") < page.texts.index("Torque (Nm)")
    assert "paired" not in summary_in(out)["channels"]["TA"]

    rtemg.Session(rtemg.ReplaySource(rtemg.read(path), np.inf), live, duration_s=3.99).run()
    assert command("analyze", live / "recording.xdf", "--out", again) == 0
    for name in ("bursts.csv", "pulses.csv"):
        assert (out / name).read_text() == (live / name).read_text() == (again / name).read_text()
    for folder in (live, again):
        assert ["3.99 s", "The run has ended: the duration is reached."] in page_in(folder).rows
        assert "Recorded" in page_in(folder).texts


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    folder = tmp_path_factory.mktemp("before")
    assert command("analyze", trial(folder / "a.csv"), "--out", folder / "out") == 0
    return folder / "out"


def test_a_later_file_or_run_is_measured_against_the_earlier_waves(tmp_path, before):
    after = trial(tmp_path / "after.csv", stretch=4 / 3)
    assert rtemg.analyze(after).summary["channels"]["SOL"]["fatigue"] < 0.02
    live = rtemg.Session(
        rtemg.ReplaySource(rtemg.read(after), np.inf), tmp_path / "live", reference=before
    ).run()
    for summary in (live, rtemg.analyze(after, reference=before).summary):
        assert summary["channels"]["SOL"]["fatigue"] == pytest.approx(0.25, abs=0.02)
    assert rtemg.analyze(tmp_path / "live/recording.xdf").summary["channels"] == live["channels"]


@pytest.mark.parametrize(
    ("label", "flags", "change", "message"),
    [
        ("TA (mV)", [], {}, "has the channels SOL, and not TA"),
        ("SOL", [], {}, "unit mV for SOL, and this run has unknown"),
        ("SOL (mV)", ["--sample-rate", 4000], {}, "sampled at 2000 Hz, and this run at 4000 Hz"),
        ("SOL (mV)", [], {"format_version": 2}, "upgrade rtemg"),
        ("SOL (mV)", [], {"channels": 7}, "cannot read"),
        ("SOL (mV)", [], {"channels": {"SOL": {"unit": "mV", "wave_mv": None}}}, "has no M wave on SOL"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(tmp_path, before, capsys, label, flags, change, message):
    (tmp_path / "reference.json").write_text(
        json.dumps(json.loads((before / "reference.json").read_text()) | change)
    )
    path = trial(tmp_path / "a.csv", label=label)
    assert command("analyze", path, "--out", tmp_path / "out", "--reference", tmp_path, *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_folder_gives_one_table_and_a_bad_file_stops_nothing(tmp_path, before, capsys):
    (folder := tmp_path / "data").mkdir()
    trial(folder / "pre.csv")
    trial(folder / "post.csv", stretch=4 / 3)
    (folder / "post.wav").write_text("no sound")
    (folder / "notes.md").write_text("Subject 1")
    flags = ["--out", tmp_path / "out", "--reference", before]
    assert command("analyze", folder, *flags) == 1
    assert "post.wav: this is not a WAV file" in capsys.readouterr().err
    rows = pd.read_csv(tmp_path / "out/summary.csv")
    np.testing.assert_allclose(rows.fatigue, [0.25, np.nan, 0], atol=0.02)
    assert rows.error.notna().tolist() == [False, True, False]
    assert [summary_in(tmp_path / "out" / name)["pulses"] for name in rows.results.dropna()] == [
        len(TRAIN)
    ] * 2
    assert command("analyze", folder, *flags) == 2
    assert "already holds summary.csv" in capsys.readouterr().err


def test_start_and_stop_keep_the_files_times(tmp_path, capsys):
    path, out = trial(tmp_path / "a.csv"), tmp_path / "out"
    assert command("analyze", path, "--out", out, "--start", 1, "--stop", 2.5, "--export", "csv") == 0
    np.testing.assert_allclose(pd.read_csv(out / "pulses.csv").time_s, np.arange(1.025, 2.5, 0.05), atol=1e-3)
    assert pd.read_csv(out / "clean.csv").time_s.iloc[[0, -1]].tolist() == [1, 2.4995]
    assert "1.5 s" in page_in(out).texts
    for flags, message in ((["--start", 9], "it lasts 4 s"), (["--start", 2, "--stop", 1], "in order")):
        assert command("analyze", path, "--out", tmp_path / "none", *flags) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


def test_arrays_are_analysed_and_give_their_waves_as_one_array():
    emg_mv = evoked(8000, TRAIN)
    result = rtemg.analyze(emg_mv * 1e3, sample_rate_hz=RATE_HZ, unit="uV")
    assert result.waves_mv.shape == (len(result.pulses), len(result.wave_time_ms), 1)
    mean_mv = np.mean(result.waves_mv[:, :40, 0], axis=0)
    assert result.wave_time_ms[[mean_mv.argmax(), mean_mv.argmin()]] == pytest.approx([9.2, 14.8], abs=0.8)
    assert np.ptp(mean_mv) == pytest.approx(2, rel=0.05)
    for wrong, message in ((emg_mv, "sample rate"), ({"a": 1}, "real numbers"), ([[1, 2], [3]], "differ")):
        with pytest.raises(rtemg.InputError, match=message):
            rtemg.analyze(wrong)


def test_an_mne_raw_brings_its_rate_units_and_annotations():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["leg", "Cz"], RATE_HZ, ["emg", "eeg"])
    raw = mne.io.RawArray(np.tile(evoked(8000, TRAIN) / 1e3, (2, 1)), info, first_samp=500, verbose=False)
    result = rtemg.analyze(raw.set_annotations(mne.Annotations(np.divide(TRAIN, RATE_HZ), 0, "stim")))
    assert (result.info.labels, result.summary["source"]["trigger"]) == (("leg",), "stim")
    np.testing.assert_allclose(result.table["sample"], TRAIN, atol=1)
    assert result.summary["channels"]["leg"]["mean_amplitude_mv"] == pytest.approx(2, rel=0.05)


def test_a_label_in_any_script_survives_a_western_console_and_edf(tmp_path, monkeypatch):
    path = tmp_path / "a.csv"
    path.write_bytes(trial(path).read_bytes().replace(b"SOL", "ひらめ筋".encode()))
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert (
        command("info", path) == command("analyze", path, "--out", tmp_path / "out", "--export", "edf") == 0
    )
    console.seek(0)
    assert "\\u3072" in console.read()
    assert rtemg.read(tmp_path / "out/clean.edf").info.labels == ("EMG ch1",)
