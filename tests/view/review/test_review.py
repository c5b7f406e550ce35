"""`rtemg review`, with real key and mouse events. Most tests run the worker as a thread, to start sooner."""

import json
import shutil
import sys
import tempfile
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QLabel, QPushButton

import hil_sim
import rtemg
from rtemg.analysis import rerun
from rtemg.analysis.folder import analyze_to_folder
from rtemg.store.edits import Edits, Reject, WindowEdit, load, save
from rtemg.view.review import responses
from rtemg.view.review.editing import read_edits
from rtemg.view.review.link import Link
from rtemg.view.review.results import Results
from rtemg.view.review.rows import KEPT
from rtemg.view.review.window import SMALLEST, ReviewWindow
from rtemg.view.waves import H, M
from tests.files.samples import evoked, table
from tests.hil.rig import wait_until
from tests.store.runs import command
from tests.view.hands import APPLICATION, click, drag, point, press, shown, turn_wheel, write
from tests.view.user import fits

RATE_HZ, LABELS = 4000, ["ta", "sol"]
# This pulse has half its wave on the first channel, and that one has a gap on the second.
SMALL, BROKEN = 9, 24


@pytest.fixture(scope="module")
def signals():
    """30 pulses, the first half at 30 mA and the rest at 40."""
    train = hil_sim.Train(rate_hz=10, changes=(hil_sim.Change(1.95, 40),))
    truth = hil_sim.simulate(hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=2, seed=1, train=train), 3.48)
    emg_mv, starts = truth.emg_mv.copy(), np.flatnonzero(np.diff(truth.trigger.astype(int)) > 0)
    emg_mv[starts[SMALL] : starts[SMALL + 1], 0] -= truth.m_wave_mv[starts[SMALL] : starts[SMALL + 1], 0] / 2
    emg_mv[starts[BROKEN] + 30 : starts[BROKEN] + 40, 1] = np.nan
    current_ma = np.where(np.arange(len(emg_mv)) < 1.95 * RATE_HZ, 30, 40)
    return {
        **dict(zip(LABELS, emg_mv.T, strict=True)),
        "trigger": truth.trigger * 5.0,
        "current_mA": current_ma,
    }


def analysed(file, windows=None, exports=(), **reading):
    """Without the report, which takes most of the time."""
    recording, out = rtemg.read(file, **reading), file.parent / "out"
    analyze_to_folder(
        recording, out, recording.config(), new_report=lambda *_: Mock(), windows=windows, exports=exports
    )
    return out


@pytest.fixture
def file(tmp_path, signals):
    np.savez(tmp_path / "emg.npz", fs=RATE_HZ, **signals)
    return tmp_path / "emg.npz"


@pytest.fixture
def folder(file):
    return analysed(file, unit="mV")


@pytest.fixture(autouse=True)
def no_crash(monkeypatch, tmp_path):
    """Qt only prints what a slot raises. No scratch file may be left either."""
    errors, scratch = [], tmp_path / "scratch"
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    if errors:
        raise errors[0]
    assert not list(scratch.glob("rtemg-review-*"))


@pytest.fixture
def review(no_crash):
    links, windows = [], []

    def review(folder, wait=True):
        links.append(Link(folder, None, read_edits(folder / "edits.toml"), threading.Thread))
        windows.append(shown(ReviewWindow(Results(folder, links[-1]))))
        return settled(windows[-1]) if wait else windows[-1]

    yield review
    for thing in (*windows, *links):
        thing.close()


def settled(window):
    while window.results.is_measuring or window.results.is_updating:
        window.results.poll(wait=True)
    for _ in range(1 + len(LABELS)):
        window.poll()
    return window


def at(window):
    return LABELS[window.at.channel], int(window.details.title.text().split()[1])


def assert_same_as_analysis(window, file, **options):
    pulses, rows = rtemg.analyze(file, **options).pulses, settled(window).results.rows
    assert rows["flags"].tolist() == [pulse.flags.tolist() for pulse in pulses]
    for name in KEPT:
        np.testing.assert_allclose(rows[name], [getattr(pulse, name) for pulse in pulses], rtol=1e-6)


def assert_lined_up(window, channel=0):
    """The peaks on show are the table's, and the raw artifact lies under the mask, at the stimulus."""
    results = window.results
    waves = responses.waves(results, channel, np.flatnonzero(results.rows["amplitude_mv"][:, channel] > 0))
    assert len(waves) > 5
    for wave in waves:
        window.plots.waves.draw(wave)
        low, high = (spot["pos"][1] for spot in window.plots.waves.marks()[:2])
        assert abs(high - low) == pytest.approx(wave.figure("amplitude_mv"), rel=1e-4)
        steepest = np.nanargmax(abs(np.diff(wave.raw_mv)))
        assert wave.blanked[steepest + 1]
        assert abs(steepest - wave.before) < 1.5e-3 * results.info.sample_rate_hz


def test_keys_and_clicks_step_through_pulses_channels_and_doses(review, folder):
    window = review(folder)
    for keys, place in [
        ([], ("ta", 0)), (["Left"], ("ta", 0)), (["Right", "Right", "Down"], ("sol", 2)),
        (["End", "Right"], ("sol", 29)), (["PgUp", "Up"], ("ta", 4)), (["D", "End"], ("ta", 14)),
        (["D", "Home"], ("ta", 15)), (["D", "Left"], ("ta", 14)),
    ]:  # fmt: skip
        press(window, *keys)
        assert at(window) == place
    row = pd.read_csv(folder / "pulses.csv").query("channel == 'ta'").iloc[20]
    click(window.plots.by_time, point(window.plots.by_time, row.time_s, row.amplitude_mv))
    assert window.details.title.text() == f"Pulse 20 at {row.time_s:.3f} s"
    assert window.details.subtitle.text().startswith("40 mA")
    assert window.details.figures["amplitude_mv"].text() == f"{row.amplitude_mv:.4g} mV"
    click(
        window.channels,
        window.channels.viewport().mapTo(
            window, window.channels.visualItemRect(window.channels.topLevelItem(1)).center()
        ),
    )
    click(window.buttons["on"])
    assert at(window) == ("sol", 21)
    by_time = window.plots.by_time
    turn_wheel(by_time, point(by_time, 2), 2)
    assert by_time.item.viewRange()[0] == pytest.approx([2.0, 3.2], abs=0.05)
    click(by_time, point(window.plots.by_current, 30, 0))
    assert at(window) == ("sol", pytest.approx(7, abs=7))
    assert by_time.item.viewRange()[0][0] < window.at.sample / RATE_HZ
    press(window, "D", "O")
    assert window.buttons["overlay"].text() == "Overlay of 15 (O)"
    assert not (folder / "edits.toml").exists()
    assert "up to date" in window.status.text()
    window.resize(*SMALLEST)
    APPLICATION.processEvents()
    texts = [*window.findChildren(QLabel), *window.findChildren(QPushButton)]
    assert [w.text() for w in texts if w.isVisible() and len(w.text()) > 1 and not fits(w)] == []


def test_one_key_visits_the_doubtful_pulses_and_says_why(review, folder):
    window = review(folder)
    press(window, "N")
    assert at(window) == ("ta", SMALL)
    assert "far from that of its neighbours" in window.details.verdict.text()
    press(window, "N")
    assert at(window) == ("sol", BROKEN)
    assert "Samples are missing" in window.details.verdict.text()
    press(window, "R", "Return", "Shift+N")
    assert at(window) == ("ta", SMALL)
    press(window, "R", "Return", "N")
    assert "No pulse is doubtful" in window.status.text()


def test_a_dragged_window_is_saved_measured_and_undone(review, file, folder):
    window, before = review(folder), file.read_bytes()
    press(window, "Down", "End")
    found, figure = window.plots.waves.window_ms(M), window.details.figures["amplitude_mv"]
    whole = figure.text()
    drag(window.plots.waves._clean, found[1], 11)
    edits = load(folder / "edits.toml")
    assert edits == Edits((WindowEdit("sol", pytest.approx((found[0], 11), abs=0.2)),))
    assert_same_as_analysis(window, file, unit="mV", edits=folder / "edits.toml")
    assert figure.text() != whole
    assert "out of date" in window.status.text()
    press(window, "H")
    assert load(folder / "edits.toml").windows[0].h_window_ms == (25, 45)
    assert settled(window).details.figures["h_amplitude_mv"].text().endswith("mV")
    press(window, "H", "M")
    assert not load(folder / "edits.toml")
    assert (settled(window).plots.waves.window_ms(M), figure.text()) == (found, whole)
    press(window, "Up", "Home", "Ctrl+Z")
    assert (load(folder / "edits.toml"), at(window)) == (edits, ("sol", 29))
    press(window, "Ctrl+Y")
    assert not load(folder / "edits.toml")
    assert file.read_bytes() == before


def test_selected_pulses_are_rejected_with_a_reason_and_kept_again(review, file, folder):
    window = review(folder)
    times_s = window.results.samples / RATE_HZ
    press(window, "R", "Esc")
    drag(window.plots.by_time, times_s[10], times_s[12])
    press(window, "Shift+Right", "R")
    write("Knee moved, d'oh")  # Most of these letters are keys too.
    press(window, "Return")
    assert load(folder / "edits.toml").rejects == tuple(
        Reject(t, "ta", "Knee moved, d'oh") for t in times_s[10:14]
    )
    assert "Rejected: Knee moved" in window.details.verdict.text()
    press(window, "End", "Shift+R")
    write("cough")
    click(window.reason_bar.confirm)
    assert_same_as_analysis(window, file, unit="mV", edits=folder / "edits.toml")
    assert [window.channels.topLevelItem(at).text(2) for at in (0, 1)] == ["5", "1"]
    press(window, "Home", "Shift+PgDown", "K")
    assert load(folder / "edits.toml").rejects == (Reject(times_s[29], None, "cough"),)


def test_edits_made_elsewhere_are_loaded_and_never_lost(review, folder):
    mine = Edits((WindowEdit(1, (4, 17)),), (Reject(1.02, "1", "by hand"),))
    save(folder / "edits.toml", mine)
    window = review(folder)
    press(window, "Down", *["Right"] * 5)
    assert "Rejected: by hand" in window.details.verdict.text()
    assert window.plots.waves.given == ((4, 17), None)
    press(window, "K")
    save(folder / "edits.toml", mine := Edits((WindowEdit("ta", (5, 16)),)))
    press(window, "Ctrl+Z", "R", "Return")
    assert load(folder / "edits.toml") == Edits(mine.windows, (Reject(pytest.approx(1, abs=0.01), "sol"),))
    (folder / "edits.toml").write_text("[[window")
    press(window, "K")
    assert window.status.text().startswith("Nothing was changed")
    assert (folder / "edits.toml").read_text() == "[[window"


def test_an_edit_that_cannot_be_saved_is_not_made(review, folder):
    window = review(folder)
    (folder / ".edits.toml.new").mkdir()
    drag(window.plots.waves._clean, 10, 12)
    assert "cannot write" in window.status.text()
    assert (window.results.edits, window.plots.waves.given) == (Edits(), (None, None))


def test_a_window_from_the_command_line_is_shown_and_is_no_edit(review, file):
    window = review(analysed(file, {"ta": {"h_window_ms": (28, 44)}}, start_s=1.23, stop_s=3))
    assert window.plots.waves.given == (None, (28, 44))
    assert window.details.title.text().startswith("Pulse 0 at 1.30")
    drag(window.plots.waves._clean, 10, 11)
    press(window, "R", "Return")
    assert window.results.edits.windows[0][1 + H] is None
    options = {"windows": {"ta": {"h_window_ms": (28, 44)}}, "start_s": 1.23, "stop_s": 3}
    assert_same_as_analysis(window, file, edits=window.results.file.path, **options)
    assert window.results.rows["flags"][0, 0] & rtemg.Flag.REJECTED
    assert_lined_up(window)


def test_sweeps_line_up_and_show_only_what_was_recorded(review, tmp_path):
    sweeps = {f"{10 + n} mA": evoked(90, [20], [0.5 + n / 20], n) + n for n in range(8)}
    window = review(analysed(table(tmp_path / "a.csv", {"time (ms)": np.arange(-20, 70) / 2, **sweeps})))
    press(window, "End")
    assert (window.details.title.text(), window.details.subtitle.text()[:5]) == ("Pulse 7", "17 mA")
    (wave,) = responses.waves(window.results, 0, [7])
    assert np.flatnonzero(np.isfinite(wave.clean_mv))[-1] - wave.before == pytest.approx(69, abs=1)
    assert_lined_up(window)


def test_the_table_and_raw_waves_are_shown_before_the_engine_has_run(review, folder, monkeypatch):
    go_on, run = threading.Event(), rerun.Origin.run
    monkeypatch.setattr(rerun.Origin, "run", lambda *arguments: go_on.wait() and run(*arguments))
    window = review(folder, wait=False)
    try:
        press(window, "N", "N")
        before = at(window), window.details.verdict.text(), window.details.figures["area_mv_ms"].text()
        assert "from pulses.csv" in window.status.text()
        (wave,) = responses.waves(window.results, 0, [0])
        assert (np.isfinite(wave.raw_mv).all(), np.isnan(wave.clean_mv).all()) == (True, True)
    finally:
        go_on.set()
    settled(window)
    assert before == (
        ("sol", BROKEN),
        window.details.verdict.text(),
        window.details.figures["area_mv_ms"].text(),
    )


@pytest.mark.parametrize("unit", [None, "V", "uV"])
def test_results_of_an_earlier_release_open_and_are_said_to_differ(review, file, unit):
    folder = analysed(file, start_s=1, unit=unit)
    summary, pulses = json.loads((folder / "summary.json").read_text()), pd.read_csv(folder / "pulses.csv")
    (folder / "summary.json").write_text(
        json.dumps({k: v for k, v in summary.items() if k not in ("origin", "edits")})
    )
    pulses = pulses.assign(amplitude_mv=1.1 * pulses["amplitude_mv"], flags=pulses["flags"].fillna(""))
    pulses.loc[:, :"width_us"].to_csv(folder / "pulses.csv", index=False, na_rep="nan")
    window = review(folder)
    assert "pulses.csv has other figures" in window.status.text()
    assert window.buttons["update"].isEnabled()
    assert_same_as_analysis(window, file, start_s=1, unit=unit)


def test_a_live_run_is_updated_and_keeps_what_only_it_knew(review, signals, tmp_path, monkeypatch):
    blocks = np.split(np.column_stack([signals[label] for label in LABELS]), 348)
    out = tmp_path / "run"

    def with_a_pause():
        """The recorder may otherwise write everything as one chunk, which has no beginning to glimpse."""
        yield from blocks[:60]
        wait_until(lambda: sum(file.stat().st_size for file in out.glob("*.xdf")) > 50 * blocks[0].nbytes)
        yield from blocks[60:]

    rtemg.Session(rtemg.ArraySource(RATE_HZ, LABELS, with_a_pause(), unit="mV"), out).run()
    first = {name: (out / name).read_bytes() for name in ("recording.xdf", "pulses.csv", "summary.json")}
    monkeypatch.setattr(rerun, "GLIMPSE_BYTES", len(first["recording.xdf"]) // 3)
    assert 0 < len(rerun.glimpse(out, None, tmp_path).recording.emg_mv) / RATE_HZ < 1.2
    for name in ("mine.svg", "channel-9.svg"):
        (out / "figures" / name).write_text("<svg/>")
    window = review(out)
    assert_lined_up(window)
    assert "up to date" in window.status.text()
    press(window, "End", "R", "Return", "U")
    assert "have these edits" in settled(window).status.text()
    assert pd.read_csv(out / "pulses.csv")["flags"].iloc[-2] == "rejected"
    summary, live = json.loads((out / "summary.json").read_text()), json.loads(first["summary.json"])
    assert (summary["ended"], summary["link"]) == (live["ended"], live["link"])
    assert live["ended"] in (out / "report.html").read_text("utf-8")
    assert (out / "before-review/pulses.csv").read_bytes() == first["pulses.csv"]
    assert [(out / "figures" / name).exists() for name in ("mine.svg", "channel-9.svg")] == [True, False]
    assert (out / "recording.xdf").read_bytes() == first["recording.xdf"]
    assert "have these edits" in review(out).status.text()


def test_the_command_finishes_an_update_after_its_window_has_closed(file, tmp_path, capsys):
    folder = analysed(file, exports=["csv"], unit="mV")
    moved, old = Path(shutil.move(file, tmp_path / "scratch")), (folder / "clean.csv").stat().st_ino

    def user():
        (window,) = (w for w in APPLICATION.topLevelWidgets() if w.isVisible())
        try:
            drag(settled(shown(window)).plots.waves._clean, 10, 12)
            press(window, "U")
        finally:
            window.close()

    QTimer.singleShot(0, user)
    assert command("review", folder, "--recording", moved) == 0
    assert "Finishing" in capsys.readouterr().err
    wanted = rtemg.analyze(moved, unit="mV", edits=folder / "edits.toml").table
    pulses = pd.read_csv(folder / "pulses.csv")
    np.testing.assert_allclose(pulses["area_mv_ms"], wanted["area_mv_ms"], rtol=1e-6)
    assert pulses["edit"][0].startswith("M window")
    assert (folder / "clean.csv").stat().st_ino != old
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "summary.json").unlink(), "holds no results"),
        (lambda folder: (folder.parent / "emg.npz").unlink(), "no longer at"),
        (lambda folder: save(folder / "edits.toml", Edits((), (Reject(1, "gm"),))), "edits.toml: .* 'gm'"),
        (lambda folder: save(folder / "edits.toml", Edits((WindowEdit("ta", (9, 4)),))), "edits.toml: on ta"),
    ],
)
def test_what_cannot_be_reviewed_is_named(review, folder, spoil, message):
    spoil(folder)
    with pytest.raises(rtemg.InputError, match=message):
        review(folder)


def test_the_lack_of_qt_or_of_a_display_is_explained(tmp_path, monkeypatch, capsys):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    assert command("review", tmp_path) == 2
    assert "needs a display" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "pyqtgraph", None)
    assert command("review", tmp_path) == 2
    assert 'pip install "rtemg[gui]"' in capsys.readouterr().err
