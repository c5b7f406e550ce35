"""The clean signal as CSV, EDF and MAT, read by the tools that labs use next."""

from datetime import UTC, date, datetime, timedelta

import edfio
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from rtemg import Output, RunError
from rtemg.core.stream import Chunk, Step, StreamInfo
from rtemg.files import read
from rtemg.store.edf import short_labels
from rtemg.store.export import open_export
from tests.files.samples import EMG_MV, RATE_HZ
from tests.store import runs

NOTE = '"stim" pad moved, ≈2 cm'
# The analysis starts this far into the run.
START = 2200


def exported(path, rate_hz, clean_mv, started=""):
    sink = open_export(
        path, StreamInfo("bench", rate_hz, ("emg_uV", "-force"), ("mV", "unknown")), (), started
    )
    for start, part in ((0, clean_mv[:700]), (700, clean_mv[700:])):
        sink.publish(Step(start, Chunk(part), start, Output(part, part > 0.9, ())))
    sink.close()
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A live run, with its exports in `whole`, and those of its second half in `late`."""
    folder = runs.live(tmp_path_factory.mktemp("run"))
    flags = ("analyze", folder / "recording.xdf", "--export", "csv,mat,edf", "--out")
    assert runs.command(*flags, folder / "whole") == 0
    assert runs.command(*flags, folder / "late", "--start", START / RATE_HZ) == 0
    return folder


@pytest.mark.parametrize("rate_hz", [2000, 2048, 34_000 / 27])
@pytest.mark.parametrize("kind", ["csv", "edf"])
def test_an_export_reads_back_with_its_rate_values_and_units(tmp_path, kind, rate_hz):
    path = exported(tmp_path / f"clean.{kind}", rate_hz, EMG_MV)
    recording = read(path, channels=[1, 2] if kind == "csv" else [0, 1])
    assert recording.info.sample_rate_hz == pytest.approx(rate_hz, rel=1e-6)
    assert recording.info.units == ("mV", "unknown")
    assert recording.info.labels[1] == ("-force" if kind == "csv" else "EMG -force")
    assert kind != "csv" or path.read_text().startswith("time_s,emg_uV (mV),'-force\n")
    np.testing.assert_allclose(recording.emg_mv[:2000], EMG_MV, atol=2e-5)


def test_exports_mark_gaps_and_what_was_blanked(tmp_path):
    clean_mv = EMG_MV.copy()
    clean_mv[1000:1200] = np.nan
    notes = edfio.read_edf(exported(tmp_path / "clean.edf", 2000, clean_mv), lazy_load_data=False).annotations
    assert [tuple(note) for note in notes] == [(0.5, 0.1, "gap")]
    variables = loadmat(exported(tmp_path / "clean.mat", 2000, clean_mv), simplify_cells=True)
    np.testing.assert_array_equal(variables["clean"], clean_mv)
    np.testing.assert_array_equal(variables["blanked"], clean_mv > 0.9)
    assert list(variables["units"]) == ["mV", "unknown"]


def test_exports_mark_the_rest_that_was_put_between_sweeps(tmp_path):
    for kind in ("csv", "edf", "mat"):
        sink = open_export(tmp_path / f"clean.{kind}", StreamInfo("sweeps", 2000, ("a", "b"), ("mV", "mV")))
        for start in range(0, 2000, 500):
            part = EMG_MV[start : start + 500]
            sink.publish(Step(start, Chunk(part, invented=start == 1000), start, Output(part, part > 9, ())))
        sink.close()
    assert pd.read_csv(tmp_path / "clean_events.csv").to_numpy()[:, :3].tolist() == [[0.5, 0.25, "rest"]]
    assert edfio.read_edf(tmp_path / "clean.edf", lazy_load_data=False).annotations == ((0.5, 0.25, "rest"),)
    variables = loadmat(tmp_path / "clean.mat", simplify_cells=True)
    assert (variables["rest_times_s"], variables["rest_durations_s"]) == (0.5, 0.25)


def test_values_that_edf_cannot_hold_are_refused(tmp_path):
    with pytest.raises(RunError, match="--unit"):
        exported(tmp_path / "clean.edf", 2000, EMG_MV * 1e9)


def test_csv_keeps_the_force_and_lists_doses_and_notes_beside_it(folder):
    table, events = (pd.read_csv(folder / "whole" / name) for name in ("clean.csv", "clean_events.csv"))
    assert list(table) == ["time_s", "soleus (mV)", "'=tibialis anterior µ (mV)", "force (N·m)"]
    np.testing.assert_allclose(table["force (N·m)"], runs.FORCE[:, 0], rtol=1e-7)
    stimuli, notes = (events[events.event == kind] for kind in ("stimulus", "note"))
    np.testing.assert_allclose(stimuli.time_s * RATE_HZ, runs.ONSETS)
    assert list(stimuli.dose) == runs.CURRENTS_MA
    assert (set(stimuli.dose_unit), set(stimuli.width_us)) == ({"mA"}, {300})
    assert dict(zip(notes.time_s, notes.note, strict=True)) == {0.5: NOTE, 1.5: "Marker 1"}


@pytest.mark.parametrize(("name", "start"), [("whole", 0), ("late", START)])
def test_mat_keeps_force_doses_notes_and_date_from_its_first_sample(folder, name, start):
    variables = loadmat(folder / name / "clean.mat", simplify_cells=True)
    np.testing.assert_array_equal(variables["other"], runs.FORCE[start:, 0])
    assert (variables["other_labels"], variables["other_units"], variables["dose_unit"]) == (
        "force",
        "N·m",
        "mA",
    )
    kept = np.array(runs.ONSETS) >= start
    np.testing.assert_allclose(variables["pulse_times_s"] * RATE_HZ + start, np.compress(kept, runs.ONSETS))
    np.testing.assert_array_equal(variables["pulse_doses"], np.compress(kept, runs.CURRENTS_MA))
    assert list(np.atleast_1d(variables["notes"])) == [NOTE, "Marker 1"][bool(start) :]
    assert np.max(variables["note_times_s"]) == (3000 - start) / RATE_HZ
    began = datetime.fromisoformat(read(folder / "recording.xdf")._contents.started)
    assert datetime.fromisoformat(variables["started"]) - began == timedelta(seconds=start // RATE_HZ)


def test_mne_reads_the_edf_as_emg_with_its_date_doses_and_notes(folder):
    mne = pytest.importorskip("mne", reason="MNE is not installed")
    raw = mne.io.read_raw_edf(folder / "whole/clean.edf", infer_types=True, verbose="error")
    assert (raw.ch_names, raw.get_channel_types()) == (
        ["soleus", "=tibialis an", "force"],
        ["emg", "emg", "misc"],
    )
    began = datetime.fromisoformat(read(folder / "recording.xdf")._contents.started)
    assert raw.info["meas_date"] == began.replace(tzinfo=UTC)  # EDF has no time zone.
    clean_mv = loadmat(folder / "whole/clean.mat")["clean"]
    np.testing.assert_allclose(raw.get_data("emg").T * 1e3, np.nan_to_num(clean_mv), atol=1e-4)
    np.testing.assert_allclose(raw.get_data("misc").T, np.nan_to_num(runs.FORCE), atol=1e-3)
    found = {(round(note["onset"] * RATE_HZ), note["description"]) for note in raw.annotations}
    assert found == {
        *((at, "stimulus") for at in runs.ONSETS),
        *((at, f"dose {ma:g} mA, 300 us") for at, ma in zip(runs.ONSETS, runs.CURRENTS_MA, strict=True)),
        (1000, f"note: {NOTE}"), (3000, "note: Marker 1"), (3600, "gap"), (3800, "gap in force"),
    }  # fmt: skip


def test_rtemg_finds_the_stimuli_and_the_date_in_its_own_exports(folder):
    for kind in ("mat", "edf"):
        recording = read(folder / "whole" / f"clean.{kind}")
        assert recording.emg_mv.shape == runs.EMG_MV.shape
        assert [stimulus.sample for stimulus in recording.stimuli] == runs.ONSETS
    assert recording._contents.started == read(folder / "recording.xdf")._contents.started[:19]


@pytest.mark.parametrize("kind", ["csv", "edf"])
def test_rtemg_tells_emg_from_force_in_its_own_exports(folder, kind):
    recording = read(folder / "whole" / f"clean.{kind}")
    assert (recording.emg_mv.shape, recording.other.shape) == (runs.EMG_MV.shape, runs.FORCE.shape)


@pytest.mark.parametrize(
    ("started", "day"),
    [("2031-05-06T23:30:00-07:00", date(2031, 5, 6)), ("", None), ("1970-01-01T00:00", None)],
)
def test_an_edf_has_the_local_date_or_says_that_it_has_none(tmp_path, started, day):
    edf = edfio.read_edf(exported(tmp_path / "clean.edf", 2000, EMG_MV, started), lazy_load_data=False)
    assert edf.startdate == day if day else edf.local_recording_identification.startswith("Startdate X ")


@pytest.mark.parametrize(
    ("labels", "short"),
    [
        (["EMG ta", "比目鱼肌"], ["EMG ta", "EMG ch2"]),
        (["gastrocnemius med", "gastrocnemius lat"], ["EMG ch1 gastrocn", "EMG ch2 gastrocn"]),
        (["ch2", "?"], ["EMG ch2", "EMG ch2 ?"]),
        (["ch2", "肌"], ["EMG ch1 ch2", "EMG ch2"]),
    ],
)
def test_labels_stay_apart_in_an_edf_header(labels, short):
    assert short_labels(labels, ["EMG "] * 2) == short
