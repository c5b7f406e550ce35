"""`rtemg study`: its table of files, baselines, what it skips, and what it refuses to write to."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rtemg import InputError
from rtemg.analysis.batch import result_folders
from rtemg.analysis.study.baselines import Baselines
from rtemg.analysis.study.folders import recording_digest
from rtemg.store.study_table import load
from rtemg.view import report
from rtemg.view.report import study as study_report
from tests.analysis.test_analysis import command
from tests.files.samples import RATE_HZ, evoked, table
from tests.view.test_report import Page

HEADING = "file,subject,condition,time\n"
ROWS, TWITCHES = np.arange(4000), [400, 1600, 2800]


def record(path, size=1.0, stretch=1.0, stimuli=TWITCHES, label="SOL (mV)", rate_hz=RATE_HZ):
    emg_mv = evoked(len(ROWS), stimuli, np.full(len(stimuli), size), stretch=stretch)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table(Path(path), {"time": ROWS / rate_hz, label: emg_mv, "trigger": np.isin(ROWS, stimuli)})


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """Runs the command without drawing, which takes nearly all of its time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report.Report, "write", lambda *_: None)
    monkeypatch.setattr(study_report, "_chart", lambda *_: [])

    def run(rows, *flags, code=0, heading=HEADING):
        Path("files.csv").write_text(heading + "\n".join(rows), encoding="utf-8")
        assert command("study", "files.csv", "--out", "out", "--jobs", 1, *flags) == code
        run.said = capsys.readouterr().err
        run.analysed = [line.split()[1][:-1] for line in run.said.splitlines() if line.endswith(": analysed")]
        texts = ("error", "warnings")
        return pd.read_csv("out/study.csv", dtype=dict.fromkeys(texts, str)).fillna(dict.fromkeys(texts, ""))

    record("pre.csv")
    record("deep/er/post.csv", 0.5, 1.25)
    return run


PAIR = ["deep/er/post.csv,a,x,post", "pre.csv,a,x,pre"]


def test_three_twitches_are_a_baseline_for_percentages_and_for_fatigue(study):
    found = study([f"{row},-5" for row in PAIR], heading="file,subject,condition,time,age\n")
    assert found.amplitude_mv_pct.tolist() == pytest.approx([50, 100], abs=1.5)
    assert found.fatigue.tolist() == pytest.approx([0.2, 0], abs=0.015)
    assert found[["baseline", "results", "age"]].to_numpy().tolist() == [
        [0, "deep-er-post", -5],
        [1, "pre", -5],
    ]


def test_only_what_has_changed_is_analysed_again(study):
    def again(*flags):
        return study(PAIR, *flags), study.analysed

    post, both = ["deep/er/post.csv"], ["pre.csv", "deep/er/post.csv"]
    first, _ = again()
    os.utime("pre.csv", (0, 0))
    found, analysed = again()
    pd.testing.assert_frame_equal(found, first)
    assert analysed == []
    Path("out/deep-er-post/edits.toml").write_text("[[reject]]\ntime_s = 0.1")
    found, analysed = again()
    assert (analysed, found.measured_pulses[0], found.edited[0]) == (post, 2, 1)
    record("pre.csv", 2.0)
    os.utime("pre.csv", (0, 0))
    found, analysed = again()
    assert (analysed, found.amplitude_mv_pct[0]) == (both, pytest.approx(25, abs=1))
    Path("out/deep-er-post/pulses.csv").unlink()
    assert again()[1] == post
    assert again("--overwrite")[1] == both
    assert again("--smoothing", 2)[1] == both


def test_edits_stay_with_their_file_when_it_is_renamed_and_another_takes_its_name(study):
    study(PAIR)
    Path("out/deep-er-post/edits.toml").write_text("[[reject]]\ntime_s = 0.1")
    Path("deep/er/post.csv").rename("moved.csv")
    record("deep-er-post.csv", 0.7)
    found = study(["deep-er-post.csv,a,x,later", "moved.csv,a,x,post", PAIR[1]])
    assert found[["results", "edited"]].to_numpy().tolist()[:2] == [
        ["deep-er-post-2", 0],
        ["deep-er-post", 1],
    ]
    study(PAIR[1:])
    assert "edits.toml belongs to no file" in study.said


def test_edits_follow_two_files_whose_names_were_swapped(study):
    study(PAIR)
    Path("out/pre/edits.toml").write_text("[[reject]]\ntime_s = 0.1")
    for old, new in (("pre.csv", "x"), ("deep/er/post.csv", "pre.csv"), ("x", "deep/er/post.csv")):
        Path(old).rename(new)
    assert study(PAIR).edited.tolist() == [1, 0]


def test_the_table_can_name_edits_that_were_made_elsewhere(study):
    Path("mine.toml").write_text("[[reject]]\ntime_s = 0.1")
    heading = "file,subject,condition,time,edits\n"
    assert study([f"{PAIR[0]},mine.toml", PAIR[1]], heading=heading).measured_pulses.tolist() == [2, 3]
    assert "lost.toml" in study([f"{PAIR[0]},lost.toml", PAIR[1]], heading=heading, code=1).error[0]


def test_each_fault_is_an_error_for_its_row_alone(study):
    Path("bad.csv").write_text("%PDF")
    for name in "bcd":
        record(f"{name}.csv", 0.5, label="TA (mV)" if name == "d" else "SOL (mV)")
    errors = {
        "gone.csv,a,x,1": "does not exist",
        "bad.csv,c,x,pre": "PDF",
        "b.csv,b,x,post": "subject b in condition x has no baseline",
        "c.csv,c,x,post": "baseline in line 3 (bad.csv) was not analysed",
        "d.csv,a,x,2": "no channel TA",
        "b.csv,a,x,3": "line 4 lists this file already",
        "e.csv,,x,4": "no subject",
        "e,f.csv,a,x,5": "more cells",
    }
    found = study([*errors, *PAIR], code=1)
    for line, (error, cause) in enumerate(zip(found.error, errors.values(), strict=False), 2):
        assert cause in error
        assert f"Line {line}: " in study.said
    assert found.amplitude_mv[2:5].notna().all()
    assert found[["amplitude_mv_pct", "fatigue"]].notna().sum(axis=1).tolist() == [0] * len(errors) + [2, 2]
    assert "does not exist" in Page(Path("out/report.html").read_text(encoding="utf-8")).text
    assert not Path("out/bad").exists()


def test_fatigue_is_left_out_where_the_baselines_waves_cannot_serve(study):
    record("two.csv", stimuli=TWITCHES[:2])
    record("train.csv", 0.5, stimuli=list(range(400, 3900, 200)))
    record("fast.csv", stimuli=list(range(400, 3900, 200)), rate_hz=1.25 * RATE_HZ)
    found = study(["two.csv,b,x,pre", "train.csv,b,x,post", "fast.csv,a,x,post", PAIR[1]])[1:3]
    assert found.valid_pulses.all()
    assert found.fatigue.isna().all()
    assert found.amplitude_mv_pct.tolist() == pytest.approx([50, 100], abs=2)
    assert "fewer than three" in found.warnings[1]
    assert "sampled at" in found.warnings[2]


def test_a_baseline_without_stimuli_is_named_in_both_rows(study):
    record("pre.csv", stimuli=[])
    found = study(PAIR)
    assert found.amplitude_mv_pct.isna().all()
    assert "The baseline has no amplitude_mv" in found.warnings[0]
    assert "No stimuli were found" in found.warnings[1]


def test_a_brainvision_recording_has_changed_when_its_samples_have(tmp_path):
    (tmp_path / "a.vhdr").write_text("[Common Infos]\r\nDataFile=renamed.dat\r\n")
    digests = set()
    for samples in (b"12", b"13"):
        (tmp_path / "renamed.dat").write_bytes(samples)
        digests.add(recording_digest(tmp_path / "a.vhdr"))
    assert len(digests) == 2


def test_figures_in_another_unit_get_no_percentage(study):
    record("counts.csv", label="SOL")
    found = study(["counts.csv,a,x,post", PAIR[1]], code=1)
    assert "unit 'mV' and this file in 'unknown'" in found.error[0]
    assert np.isnan(found.amplitude_mv_pct[0])


def test_another_current_than_the_baselines_gets_a_warning(study):
    for name, current_ma in (("pre.csv", 50), ("deep/er/post.csv", 70)):
        pd.read_csv(name).assign(stim_mA=current_ma).to_csv(name, index=False)
    assert ["current_ma is 70 here and 50" in text for text in study(PAIR).warnings] == [True, False]


def test_the_input_is_never_replaced(study, capsys):
    text = HEADING + "\n".join(PAIR)
    Path("study.csv").write_text(text)
    assert command("study", "study.csv", "--out", ".", "--overwrite") == 2
    assert "study.csv itself" in capsys.readouterr().err
    Path("other.csv").write_text(text)
    assert command("study", "other.csv", "--out", ".") == 2
    assert Path("study.csv").read_text() == text
    record("out/pre/pulses.csv")
    assert study([*PAIR, "out/pre/pulses.csv,a,x,late"]).results[1] == "pre-2"
    assert os.listdir("out/pre") == ["pulses.csv"]  # noqa: PTH208


def test_odd_names_write_nothing_outside_the_folder(study, tmp_path, monkeypatch):
    record("odd/...csv")
    before = set(tmp_path.rglob("*"))
    found = study(["odd/...csv,../../$a$<b>,/=1+1,pre", "deep\\er\\post.csv,../../$a$<b>,/=1+1,post"])
    assert found.amplitude_mv_pct.tolist() == pytest.approx([100, 50], abs=1.5)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)  # So no process is started.
    assert command("analyze", "odd/...csv", "pre.csv", "--out", "out/batch") == 0
    assert {path.relative_to(tmp_path).parts[0] for path in set(tmp_path.rglob("*")) - before} == {
        "out",
        "files.csv",
    }
    assert json.loads(Path("out/batch/file/summary.json").read_text())["pulses"] == 3


def test_the_report_draws_any_name_as_it_is(tmp_path):
    about = {"subject": "_$\\a$<b>研", "condition": "$", "file": "<b>", "channel": "<b>", "error": ""}
    rows = [
        about
        | {
            "line": at,
            "time": time,
            "baseline": not at,
            "amplitude_mv": 2 / (at + 1),
            "amplitude_mv_pct": 100 / (at + 1),
        }
        for at, time in enumerate(["$x", "$y^^$"])
    ]
    study_report.write(tmp_path / "report.html", rows, "<b>", "")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [about["subject"], "2.00 (100 %)", "1.00 (50 %)"] in page.rows
    assert about["subject"] in page.charts[1]
    assert "$y^^$" in page.charts[0]


def test_each_file_of_a_batch_gets_a_folder_of_its_own_inside_out():
    names = [
        "...csv", "..csv", ". .csv", "..\\..\\a.csv", "C:a.csv", "nul.csv", "COM1.x.csv", "a .csv",
        "a..csv", "a.csv", "summary.csv.csv", "é.csv", "e\u0301.csv", "x" * 250 + "a.csv",
        "x" * 250 + "b.csv", "\udcff.csv", "p/q/b.csv", "r/q/b.csv", "b-17.csv", "trial 1.csv",
    ]  # fmt: skip
    folders = list(result_folders(list(map(Path, names)), Path("out")).values())
    assert {folder.parent for folder in folders} == {Path("out")}
    given = [folder.name for folder in folders]
    assert len({*given, "summary.csv", "..", "nul", "COM1.x", "é", "e\u0301"}) == len(names) + 6
    for name in given:
        assert name == name.strip(". ")
        assert len(name.encode()) < 256
        assert not set(name) & set("\\:")
    assert given[-2:] == ["b-17", "trial 1"]


def entries(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return load(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("file,subject,condition,time\ra.csv,Zoë,20 Hz,0\r\x1a", "utf-8-sig"),
        (
            "sep=;\r\nMy study, 2024\r\n;;;\r\nSubject;Time point;Condition;File;\r\nZoë;0;20 Hz;a.csv;\r\n",
            "cp1252",
        ),
        ('"file"\t"subject"\t"condition"\t"time"\n\n# a remark\n"a.csv"\t"Zoë"\t"20 Hz"\t0\n', "utf-16"),
        (
            'file, subject, condition, time\na.csv , Zoe\u0308, "20\xa0Hz", 0\nfile,subject,condition,time',
            "utf-8",
        ),
    ],
)
def test_a_table_is_read_as_people_and_spreadsheets_write_it(tmp_path, text, encoding):
    (entry,) = entries(tmp_path, text, encoding)
    assert entry[1:] == ("Zoë", "20 Hz", "0", "a.csv", tmp_path / "a.csv", None, {}, "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file;subject;when\na;b;c", "no column condition or time; it has file, subject, when"),
        ("", "needs a first row"),
        (HEADING, "lists no files"),
        ("file,path,subject,condition,time\na,b,c,d,e", "two columns for file"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path, text)


@pytest.mark.parametrize(
    ("rows", "asked", "expected"),
    [
        ("a,x,post a,x,Pre b,x,post b,x,pre", None, [1, 1, 3, 3]),
        ("a,x,pre a,x,post a,y,pre a,y,post b,x,pre b,y,post", None, [0, 0, 2, 2, 4, None]),
        ("a,rest,pre a,tired,post", None, [0, 0]),
        ("a,stim,1 a,baseline,1 a,sham,1", None, [1, 1, 1]),
        ("a,x,10min a,x,-5min a,x,2min b,x,2min", None, [1, 1, 1, None]),
        ("a,x,morning a,x,evening", None, [0, 0]),
        ("a,x,pre a,x,warm a,x,post", "Warm", [1, 1, 1]),
        ("a,x,post b,x,post", None, [None, None]),
    ],
)
def test_each_row_finds_its_subjects_baseline_or_none(tmp_path, rows, asked, expected):
    listed = entries(tmp_path, HEADING + "".join(f"f,{row}\n" for row in rows.split()))
    baselines = Baselines(listed, asked)
    for entry, at in zip(listed, expected, strict=True):
        if at is None:
            with pytest.raises(InputError, match="has no baseline"):
                baselines.of(entry)
        else:
            assert baselines.of(entry) == [listed[at]]
