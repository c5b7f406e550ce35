"""edits.toml, its effect on an analysis, and analysing a folder's recording again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import hil_sim
from rtemg import Flag, InputError, analyze
from rtemg.analysis.rerun import reopen
from rtemg.store.edits import Edits, Reject, WindowEdit, load, save
from tests.store.runs import command

RATE_HZ = 4000
EDITS = """
[[window]]
channel = "sol"
m_window_ms = [4, 9]

[[reject]]
time_s = 1.5
channel = "ta"
reason = "=moved, twice"

[[reject]]
time_s = 2
"""


@pytest.fixture(scope="module")
def truth():
    return hil_sim.simulate(hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=2, seed=1), 3)


@pytest.fixture
def file(tmp_path, truth):
    np.savez(tmp_path / "emg.npz", emg_mv=truth.emg_mv, fs=RATE_HZ, labels=["ta", "sol"])
    (tmp_path / "mine.toml").write_text(EDITS)
    return tmp_path / "emg.npz"


def test_edits_come_back_as_they_were_saved(tmp_path):
    edits = Edits(
        (WindowEdit('m. "sol"\\', (4, 18.5)), WindowEdit(1, None, (28.0, 45.0))),
        (Reject(12.3, "ta", "Bewegung\n\x7f 動 \U0001f9b5"), Reject(np.float64(0)), Reject(2.0, 0)),
    )
    save(tmp_path / "edits.toml", edits)
    assert load(tmp_path / "edits.toml") == edits


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[rejects]]\ntime_s = 1", "did you mean reject"),
        ("[reject]\ntime_s = 1", "double brackets"),
        ("[[reject]]\ntime = 1", "did you mean time_s"),
        ("[[reject]]\nreason = 'moved'", "needs time_s"),
        ("[[reject]]\ntime_s = nan", "needs time_s"),
        ("[[reject]]\ntime_s = 1,5", "decimal point"),
        ("[[window]]\nchannel = 'ta'", "needs channel, and m_window_ms"),
        ("[[window]]\nchannel = 'ta'\nm_window_ms = [9, 4]", "on ta, "),
        ("[[reject]]\ntime_s = 1\nchannel = 'gm'", "no EMG channel 'gm'"),
        ("version = 2", "reads version 1"),
    ],
)
def test_a_wrong_edit_is_refused_with_its_cause(file, text, message):
    (edits := file.with_name("wrong.toml")).write_text(text)
    with pytest.raises(InputError, match=message):
        analyze(file, edits=edits)


def test_the_tables_the_summary_and_the_report_say_what_was_edited(file, tmp_path):
    assert command("analyze", file, "--out", tmp_path / "out", "--edits", tmp_path / "mine.toml") == 0
    table = pd.read_csv(tmp_path / "out/pulses.csv").fillna({"flags": "", "edit": ""})
    ta, sol = (table[table.channel == label].set_index("time_s") for label in ("ta", "sol"))
    moved, both = (ta.index[np.abs(ta.index - time_s).argmin()] for time_s in (1.5, 2))
    assert ta.edit[ta.edit != ""].to_dict() == {moved: "rejected: =moved, twice", both: "rejected"}
    assert list(ta.index[ta["flags"].str.contains("rejected")]) == [moved, both]
    assert not ta.measured[[moved, both]].any()
    assert set(sol.edit) == {"M window 4 to 9 ms", "rejected; M window 4 to 9 ms"}
    assert set(sol.m_to_ms) == {9}
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [summary["channels"][label]["flags"]["rejected"] for label in ("ta", "sol")] == [2, 1]
    assert summary["edits"]["windows"] == [{"channel": "sol", "m_window_ms": [4, 9]}]
    assert [entry["time_s"] for entry in summary["edits"]["rejected"]] == pytest.approx([moved, both])
    assert "=moved, twice" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert load(tmp_path / "out/edits.toml") == load(tmp_path / "mine.toml")


def test_a_rejected_pulse_teaches_nothing_of_fatigue(truth):
    plain = analyze(truth.emg_mv, sample_rate_hz=RATE_HZ).pulses
    odd, emg_mv = plain[60], truth.emg_mv.copy()
    emg_mv[odd.sample + 10 : odd.sample + 100] *= 0.93
    kept, rejected = (
        analyze(emg_mv, sample_rate_hz=RATE_HZ, edits=Edits(rejects=rejects)).pulses
        for rejects in ((), (Reject(odd.time_s + 0.01),))
    )
    assert kept[60].valid[0]
    assert kept[60].amplitude_loss[0] > kept[59].amplitude_loss[0] + 0.001
    assert rejected[60].flags[0] & Flag.REJECTED
    assert rejected[60].amplitude_loss[0] == rejected[59].amplitude_loss[0]


def test_a_rejection_counts_from_the_start_of_the_file_and_warns_if_it_misses(file):
    edits = Edits(rejects=(Reject(0.2), Reject(2.0), Reject(99)))
    result = analyze(file, start_s=1, edits=edits)
    (pulse,) = (pulse for pulse in result.pulses if pulse.flags[0] & Flag.REJECTED)
    assert pulse.time_s == pytest.approx(2, abs=0.02)
    assert sum("No pulse was rejected" in text for text in result.summary["warnings"]) == 2


def test_edits_in_the_folder_are_never_replaced_nor_left_out_without_a_word(file, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    shutil.copy(tmp_path / "mine.toml", tmp_path / "out/edits.toml")
    assert command("analyze", file, "--out", tmp_path / "out") == 0
    assert "not made with the edits" in capsys.readouterr().err
    assert (tmp_path / "out/edits.toml").read_text() == EDITS


def test_a_folder_leads_back_to_the_same_pulses_even_after_a_move(file, tmp_path):
    flags = "--channels", "sol", "--start", 0.5, "--m-window", "sol=4,12", "--smoothing", 1, "--unit", "V"
    assert command("analyze", file, "--out", tmp_path / "out", *flags) == 0
    stored = pd.read_csv(tmp_path / "out/pulses.csv")
    (tmp_path / "moved").mkdir()
    for name in ("out", file.name):
        shutil.move(tmp_path / name, tmp_path / "moved")
    run = reopen(tmp_path / "moved/out").run()
    pulses = [pulse for step in (*run.steps(), run.last_step()) for pulse in step.output.pulses]
    for figure in ("amplitude_mv", "fatigue", "m_to_ms"):
        np.testing.assert_allclose([getattr(pulse, figure)[0] for pulse in pulses], stored[figure], 1e-6)
    with (tmp_path / "moved" / file.name).open("ab") as changed:
        changed.write(b"0")
    with pytest.raises(InputError, match="has changed"):
        reopen(tmp_path / "moved/out")
    (tmp_path / "moved" / file.name).unlink()
    with pytest.raises(InputError, match="no longer at"):
        reopen(tmp_path / "moved/out")
