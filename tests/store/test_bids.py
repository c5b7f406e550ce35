"""`rtemg export` writes BIDS that the validator passes and mne-bids reads, and harms no data set."""

import json
import os
import shutil
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest

from rtemg.files import read
from tests.files import samples
from tests.files.samples import RATE_HZ
from tests.store import runs

FACTS = ("--placement", "SENIAM", "--emg-reference", "bipolar", "--power-line", "60")
SWEEP, SWEEP_ONSET, SWEEP_DOSES = 200, 40, [5, 10, 15, 20, 25]
# An odd rate and a prime length, so that the last record is padded.
ODD_HZ, ODD_SAMPLES = 34_000 / 27, 20_011


def export(folder, root, *flags, subject="01", facts=FACTS):
    return runs.command(
        "export", folder, "--bids", root, "--subject", subject, "--task", "fes", *facts, *flags
    )


def table(path):
    return pd.read_csv(path, sep="\t")


def sidecar(root, name="sub-01/emg/sub-01_task-fes_emg.json"):
    return json.loads((root / name).read_bytes())


def files_in(root):
    return {
        path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()
    }


def read_back(root, **entities):
    mne_bids = pytest.importorskip("mne_bids", reason="mne-bids is not installed")
    path = mne_bids.BIDSPath(root=root, task="fes", datatype="emg", **entities)
    return mne_bids.read_raw_bids(path, verbose="warning")


def marked(raw, kind):
    return raw.annotations[raw.annotations.description == kind]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    return runs.live(tmp_path_factory.mktemp("live"))


@pytest.fixture(scope="module")
def sources(tmp_path_factory, live):
    """The results of part of that run, of sweeps, and of noise with hum, with their files."""
    folder = tmp_path_factory.mktemp("sources")
    sweeps = {f"sweep{n}": samples.evoked(SWEEP, [SWEEP_ONSET], [n + 1], seed=n) for n in range(5)}
    samples.table(folder / "sweeps.csv", sweeps)
    hum = np.sin(2 * np.pi * 50 * np.arange(ODD_SAMPLES) / ODD_HZ)
    np.save(folder / "hum.npy", 100 * hum + np.random.default_rng(0).normal(0, 30, ODD_SAMPLES))
    doses = ",".join(map(str, SWEEP_DOSES))
    for name, file, *flags in (
        ("part", live / "recording.xdf", "--start", 1.1),
        (
            "sweeps",
            "sweeps.csv",
            "--sample-rate",
            RATE_HZ,
            "--unit",
            "mV",
            "--sweep-onset",
            20,
            "--dose",
            doses,
        ),
        ("hum", "hum.npy", "--sample-rate", ODD_HZ),
    ):
        assert runs.command("analyze", folder / file, "--out", folder / name, *flags) == 0
    return folder


@pytest.fixture(scope="module")
def root(tmp_path_factory, live, sources):
    root = tmp_path_factory.mktemp("bids") / "study"
    assert export(live, root) == 0
    assert export(sources / "part", root, "--run", "2") == 0
    assert export(sources / "sweeps", root, "--session", "pre", subject="sub-02") == 0
    assert (
        export(sources / "hum", root, "--date", "2019-03-04T10:30+01:00", subject="03", facts=FACTS[:4]) == 0
    )
    return root


def test_the_validator_finds_no_error_in_the_raw_data_or_the_derivative(root):
    pytest.importorskip("bids_validator_deno", reason="bids-validator-deno is not installed")
    code = "import bids_validator_deno as validator; validator.cli()"
    done = subprocess.run(
        [sys.executable, "-c", code, root, "--recursive", "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    raw = json.loads(done.stdout)
    (derived,) = raw["derivativesSummary"].values()
    for result in (raw, derived):
        assert sorted(result["summary"]["subjects"]) == ["01", "02", "03"]
        issues = result["issues"]["issues"]
        assert [issue for issue in issues if issue["severity"] == "error"] == []
        # The warnings only ask for what rtemg cannot know.
        assert {issue["code"] for issue in issues} <= {
            "JSON_KEY_RECOMMENDED", "SIDECAR_KEY_RECOMMENDED", "NO_AUTHORS", "TOO_FEW_AUTHORS",
        }  # fmt: skip
    assert done.returncode == 0


@pytest.mark.parametrize(("run", "start"), [(None, 0), (2, 2200)])
def test_mne_bids_reads_the_raw_signal_with_each_stimulus_dose_note_and_gap(root, live, run, start):
    raw = read_back(root, subject="01", run=run)
    assert raw.ch_names == ["soleus", "=tibialis anteri", "force", "trigger"]
    assert raw.get_channel_types() == ["emg", "emg", "misc", "stim"]
    assert (raw.info["sfreq"], raw.info["line_freq"]) == (RATE_HZ, 60)
    began = datetime.fromisoformat(read(live / "recording.xdf")._contents.started)
    assert (raw.info["meas_date"] - began).total_seconds() == start // RATE_HZ
    expected = np.nan_to_num(np.column_stack((runs.EMG_MV, runs.FORCE, runs.TRIGGER))[start:])
    np.testing.assert_allclose(raw.get_data().T * [1e3, 1e3, 1, 1], expected, atol=3e-6)
    stimuli, kept = marked(raw, "stimulus"), np.array(runs.ONSETS) >= start
    np.testing.assert_allclose(stimuli.onset * RATE_HZ + start, np.compress(kept, runs.ONSETS))
    doses = [(float(extra["current_ma"]), float(extra["width_us"])) for extra in stimuli.extras]
    assert doses == [(current_ma, 300) for current_ma in np.compress(kept, runs.CURRENTS_MA)]
    assert marked(raw, "note").onset * RATE_HZ + start == pytest.approx([1000, 3000][bool(start) :])
    gaps = marked(raw, "BAD_gap")
    assert gaps.onset * RATE_HZ + start == pytest.approx([3600, 3800])
    assert gaps.duration * RATE_HZ == pytest.approx([100, 50])
    assert [extra["channel"] for extra in gaps.extras] == ["n/a", "force"]


def test_notes_and_full_labels_survive_in_the_tables(root):
    events, channels = (
        table(root / f"sub-01/emg/sub-01_task-fes_{name}.tsv") for name in ("events", "channels")
    )
    assert list(events.note.dropna()) == ['"stim" pad moved, ≈2 cm', "Marker 1"]
    assert list(channels.description[:3]) == [*runs.INFO.labels, "force"]
    assert list(channels.units[:3]) == ["mV", "mV", "N·m"]


def test_the_derivative_has_each_response_at_its_place_in_the_raw_signal(root, sources):
    derived = root / "derivatives/rtemg"
    pulses = table(derived / "sub-01/sub-01_task-fes_run-2_desc-pulses_events.tsv")
    original = pd.read_csv(sources / "part/pulses.csv")
    np.testing.assert_allclose(pulses.onset, original.time_s - 1.1)
    np.testing.assert_array_equal(pulses.amplitude_mv, original.amplitude_mv)
    assert set(pulses.channel) == {"soleus", "=tibialis anteri"}
    assert files_in(derived / "sourcedata/sub-01_task-fes_run-2") == files_in(sources / "part")


def test_sweeps_are_stored_without_the_rest_that_the_analysis_puts_between_them(root, sources):
    raw = read_back(root, subject="02", session="pre")
    written_mv = raw.get_data()[0].reshape(-1, SWEEP) * 1e3
    offsets_mv = written_mv - pd.read_csv(sources / "sweeps.csv").to_numpy().T
    assert np.ptp(offsets_mv, axis=1).max() < 3e-6
    starts = np.arange(5) * SWEEP
    assert marked(raw, "sweep").onset * RATE_HZ == pytest.approx(starts)
    assert marked(raw, "stimulus").onset * RATE_HZ == pytest.approx(starts + SWEEP_ONSET)
    assert [float(extra["current_ma"]) for extra in marked(raw, "stimulus").extras] == SWEEP_DOSES
    fields = sidecar(root, "sub-02/ses-pre/emg/sub-02_ses-pre_task-fes_emg.json")
    assert fields["RecordingType"] == "discontinuous"
    assert list(fields["SoftwareFilters"]) == ["Offset removal"]


def test_a_continuous_run_does_not_inherit_what_was_done_to_sweeps(root, live, tmp_path):
    copy = shutil.copytree(root, tmp_path / "copy")
    assert export(live, copy, "--session", "pre", "--run", "2", subject="02", facts=()) == 0
    fields = sidecar(copy, "sub-02/ses-pre/emg/sub-02_ses-pre_task-fes_run-2_emg.json")
    assert (fields["RecordingType"], fields["SoftwareFilters"]) == ("continuous", "n/a")


def test_no_date_or_unit_is_invented_and_padding_is_marked(root, sources):
    assert table(root / "sub-02/ses-pre/sub-02_ses-pre_scans.tsv").acq_time.isna().all()
    header = edfio.read_bdf(root / "sub-02/ses-pre/emg/sub-02_ses-pre_task-fes_emg.bdf")
    assert header.local_recording_identification.startswith("Startdate X ")
    assert table(root / "sub-03/emg/sub-03_task-fes_channels.tsv").units.isna().all()
    raw = read_back(root, subject="03")
    assert raw.info["meas_date"] == datetime.fromisoformat("2019-03-04T09:30Z")
    assert raw.info["sfreq"] == pytest.approx(ODD_HZ, rel=1e-12)
    assert raw.info["line_freq"] == 50  # From the hum.
    np.testing.assert_allclose(raw.get_data()[0, :ODD_SAMPLES], np.load(sources / "hum.npy"), atol=3e-5)
    (padding,) = marked(raw, "BAD_gap")
    assert padding["onset"] * ODD_HZ == pytest.approx(ODD_SAMPLES, abs=0.01)
    assert padding["duration"] * ODD_HZ == pytest.approx(raw.n_times - ODD_SAMPLES, abs=0.01)


def test_missing_facts_are_named_by_their_flags_and_nothing_is_written(live, tmp_path, capsys):
    assert export(live, tmp_path / "new", facts=FACTS[:2]) == 2
    error = capsys.readouterr().err
    assert [flag for flag in FACTS[::2] if flag in error] == ["--emg-reference", "--power-line"]
    assert not (tmp_path / "new").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_asked_until_it_has_answered(live, tmp_path, monkeypatch):
    keyboard, terminal = os.openpty()
    with os.fdopen(keyboard, "wb", 0) as keys, os.fdopen(terminal) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        keys.write(b"\nby palpation\nleft patella\nmains\nn/a\n")
        assert export(live, tmp_path, facts=()) == 0
    fields = sidecar(tmp_path)
    answers = [fields[key] for key in ("EMGPlacementSchemeDescription", "EMGReference", "PowerLineFrequency")]
    assert answers == ["by palpation", "left patella", "n/a"]


def test_adding_to_another_tools_data_set_keeps_its_bytes_and_takes_its_facts(live, tmp_path):
    stated = {"EMGPlacementScheme": "Measured", "EMGReference": "E1", "PowerLineFrequency": 50}
    stated |= {"TaskName": "FES cycling", "SoftwareFilters": {"notch": {"Hz": 50}}}
    before = {
        "dataset_description.json": b'{"Name": "Ours", "BIDSVersion": "1.11.0"}',
        "README.md": b"Ours",
        "task-fes_emg.json": json.dumps(stated).encode(),
        "task-other_emg.json": b'{"EMGReference": "E2"}',
        "participants.tsv": "\ufeffparticipant_id\tage\tnote\r\nsub-9\t031\tü".encode(),
        "sub-01/sub-01_sessions.tsv": b"session_id\tpain\nses-a\t3\n\n",
        "sub-01/ses-b/eeg/sub-01_ses-b_task-fes_eeg.edf": b"EEG",
        "sub-01/ses-b/sub-01_ses-b_scans.tsv": b"filename\tby\neeg/sub-01_ses-b_task-fes_eeg.edf\tAB\n",
    }
    for name, data in before.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    assert export(live, tmp_path, "--session", "b", facts=()) == 0
    before["participants.tsv"] += b"\r\nsub-01\tn/a\tn/a\r\n"
    before["sub-01/sub-01_sessions.tsv"] = b"session_id\tpain\nses-a\t3\nses-b\tn/a\n"
    before["sub-01/ses-b/sub-01_ses-b_scans.tsv"] += b"emg/sub-01_ses-b_task-fes_emg.bdf\tn/a\n"
    after = files_in(tmp_path)
    assert {name: after[name] for name in before} == before
    assert "README" not in after
    assert stated.items() <= sidecar(tmp_path, "sub-01/ses-b/emg/sub-01_ses-b_task-fes_emg.json").items()


def test_a_new_list_of_participants_has_those_who_were_there(live, tmp_path):
    (tmp_path / "sub-00/emg").mkdir(parents=True)
    assert export(live, tmp_path) == 0
    assert list(table(tmp_path / "participants.tsv").participant_id) == ["sub-00", "sub-01"]


@pytest.mark.parametrize(
    ("flags", "damage", "remedy"),
    [
        ((), {}, "--run 3"),
        (("--run", "02", "--overwrite"), {}, "--run 3"),
        (("--run", "3", "--overwrite"), {"sub-01/emg/sub-01_task-fes_run-3_emg.edf": b"theirs"}, "--run 4"),
        (("--session", "a"), {}, "leave out --session"),
        (("--subject", "02"), {}, "give --session"),
        (("--subject", "02", "--session", "PRE"), {}, "has ses-pre"),
        (("--task", "FES"), {}, "has task-fes"),
        (("--subject", "../a_b"), {}, "letters"),
        (("--run", "x"), {}, "give a number"),
        (("--run", "3", "--date", "2020-01-02"), {}, "the day and the time"),
        (("--run", "3", "--power-line", "-50"), {}, "50, 60 or n/a"),
        (("--run", "3"), {"participants.tsv": b"participant_id,age\nsub-01,3\n"}, "with tabs"),
        (("--run", "3"), {"participants.tsv": "participant_id\n".encode("utf-16")}, "UTF-8"),
        (("--run", "3"), {"dataset_description.json": b"{"}, "not valid JSON"),
        (("--run", "3"), {"dataset_description.json": b'{"DatasetType": "derivative"}'}, "raw data"),
    ],
)
def test_what_would_harm_a_data_set_is_refused_with_a_remedy(
    live, root, tmp_path, capsys, flags, damage, remedy
):
    copy = shutil.copytree(root, tmp_path / "copy")
    for name, data in damage.items():
        (copy / name).write_bytes(data)
    before = files_in(copy)
    assert export(live, copy, *flags) == 2
    assert remedy in capsys.readouterr().err
    assert files_in(copy) == before


def test_overwriting_replaces_one_recording_and_keeps_what_the_user_has_added(root, sources, tmp_path):
    copy, name = shutil.copytree(root, tmp_path / "copy"), "sub-01/emg/sub-01_task-fes_emg.json"
    (copy / name).write_text(json.dumps(sidecar(copy) | {"Manufacturer": "Ours"}))
    assert export(sources / "hum", copy, "--overwrite", facts=()) == 0
    assert (sidecar(copy)["Manufacturer"], sidecar(copy)["SamplingFrequency"]) == ("Ours", ODD_HZ)
    assert files_in(copy / "derivatives/rtemg/sourcedata/sub-01_task-fes") == files_in(sources / "hum")
    assert list(table(copy / "sub-01/sub-01_scans.tsv").acq_time.isna()) == [True, False]
    after = files_in(copy)
    changed = {name for name, data in files_in(root).items() if after.get(name) != data}
    assert {name for name in changed if "sub-01_task-fes" not in name or "run-2" in name} == {
        "sub-01/sub-01_scans.tsv"
    }


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("recording.xdf", Path.unlink, "recording.xdf"),
        ("recording.xdf", lambda path: (path.unlink(), samples.own_xdf(path)), "has 40 samples, but"),
        ("pulses.csv", lambda path: os.truncate(path, 3000), "not as rtemg wrote it"),
        ("summary.json", Path.unlink, "not complete"),
    ],
)
def test_results_that_do_not_cover_the_recording_are_refused(live, tmp_path, capsys, name, damage, cause):
    damage(shutil.copytree(live, tmp_path / "run") / name)
    assert export(tmp_path / "run", tmp_path / "bids") == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "bids").exists()
