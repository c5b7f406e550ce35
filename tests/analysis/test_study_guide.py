"""The guide in docs/study.md, block by block, against the simulator's truth."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rtemg.view.report import Report
from tests.analysis.test_analysis import command
from tests.test_docs import BLOCK, ROOT
from tests.view.test_report import Page


def true_figures(truth, subject):
    """The M wave and the twitch after the exercise, in % of those before; and the fatigue since then."""
    before, after = (
        np.mean(
            [(b.pulses[0].amplitude_mv[0], b.torque_nm.max(), b.pulses[0].stretch) for b in blocks], axis=0
        )
        for blocks in (truth[subject, "before"], truth[subject, "after"])
    )
    return [*100 * after[:2] / before[:2], 1 - before[2] / after[2]]


def test_the_guide_ends_with_a_table_that_agrees_with_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Report, "write", lambda *_: None)  # Each file's own report takes a second to draw.
    page, script, tables = (ROOT / "docs/study.md").read_text(encoding="utf-8"), {}, []
    for block in BLOCK.finditer(page):
        not_run, language, text = block.groups()
        if language == "python":
            exec(text, script)
        elif language:  # The sentence before a file's text names it.
            Path(re.findall(rf"`(\S+\.{language})`", page[: block.start()])[-1]).write_text(text)
        elif not_run:
            assert Path(shlex.split(text)[-1], "summary.json").is_file()
        elif (words := shlex.split(text)[1:])[0] == "study":
            assert command(*words, "--jobs", 1) == 0
            tables.append(pd.read_csv("results/study.csv").set_index(["time", "subject"]))
        else:
            assert command(*words) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("No fault", "6 analysed, 0 up to date", "1 analysed, 5 up to date"))

    first, final = (
        table.loc["after", ["amplitude_mv_pct", "twitch_peak_pct", "fatigue"]] for table in tables
    )
    true, tolerance = (
        np.array([true_figures(script["truth"], name) for name in final.index]),
        np.array([1, 0.5, 0.01]),
    )
    assert np.all(np.abs(final - true) < tolerance)
    assert first.amplitude_mv_pct["s3"] < 0.8 * true[2, 0]
    assert tables[-1].edited.tolist() == [0, 0, 0, 0, 0, 1]
    for (subject, time), blocks in script["truth"].items():
        row = tables[-1].loc[time, subject]
        assert row.twitch_peak == pytest.approx(np.mean([b.torque_nm.max() for b in blocks]), rel=0.01)
        assert row.amplitude_mv == pytest.approx(
            np.mean([b.pulses[0].amplitude_mv for b in blocks]), rel=0.01
        )

    printed = np.array(
        [re.findall(r" \(?([\d.]+)", line) for line in re.findall(r"^\| s\d.*", page, re.M)], float
    )
    assert np.all(np.abs(printed[:, ::2] - final) < tolerance)
    assert np.all(np.abs(printed[:, 1::2] - true) < np.array([0.06, 0.06, 0.0006]))
    report = Page(Path("results/report.html").read_text(encoding="utf-8"))
    assert [row[0] for row in report.rows].count("s3") == 2
    assert report.first("Twitch (Nm), after") == pytest.approx(
        tables[-1].twitch_peak["after", "s1"], abs=0.01
    )
