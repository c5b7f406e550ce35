"""Notes and markers: typed into a real terminal or given from Python, and where they end up."""

import os
import re
import select
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

import hil_sim
import rtemg
from hil_sim.stimulators import Emulator
from rtemg.cli import main
from rtemg.cli.keys import steering_by_keys
from rtemg.cli.wiring import run_in_terminal
from rtemg.control import Limits, Stimulation
from rtemg.view.status import Status
from tests.hil.meanwhile import meanwhile
from tests.hil.rig import PATIENCE_S, connected, simulator, wait_until
from tests.hil.rig import events_in as all_events_in

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")


def notes_in(folder):
    return [event for event in all_events_in(folder) if event["kind"] == "note"]


class Terminal:
    """A pseudo-terminal as this process's standard input and standard error."""

    def __init__(self, monkeypatch):
        self._outside, inside = os.openpty()
        self.shown = b""
        self._files = [os.fdopen(os.dup(inside), mode, encoding="utf-8") for mode in "rw"]
        os.close(inside)
        monkeypatch.setattr(sys, "stdin", self._files[0])
        monkeypatch.setattr(sys, "stderr", self._files[1])
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", "80")

    def type(self, text):
        os.write(self._outside, text.encode())

    def shows(self, text):
        while select.select([self._outside], [], [], 0)[0]:
            self.shown += os.read(self._outside, 65536)
        return text.encode() in self.shown

    def close(self):
        for file in self._files:
            file.close()
        os.close(self._outside)


@posix
def test_a_note_changes_no_dose_and_space_stops_in_its_middle_though_the_terminal_is_stalled(monkeypatch):
    muscle, notes = simulator(1, train=None), []
    with (
        closing(Terminal(monkeypatch)) as terminal,
        Emulator("p24", muscle) as p24,
        hil_sim.SerialDevice(muscle) as amplifier,
    ):
        limits, status, begun = Limits(30, max_rise_ma_s=200, stale_s=0.6), Status(), []
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port),
            on_note=lambda note: (notes.append(note), note.kind == "note" and status.note(note)),
            stimulator=rtemg.Stimulator("p24", p24.port, Stimulation(20), limits, arm=True),
        )

        def user():
            on = p24.device.wait_for(lambda change: change.current_ma == 20, PATIENCE_S)
            begun.append(session.samples)
            terminal.type("n")
            wait_until(lambda: terminal.shows("SPACE STOPS ALL"))
            begun.append(session.samples)
            for count in range(1, 5):
                terminal.type("+p-r"[count - 1])
                wait_until(lambda count=count: terminal.shows(f"Note: {'+p-r'[:count]}_"))
            terminal.type("\t5µs\r")
            wait_until(lambda: terminal.shows("s: +p-r 5µs"))
            terminal.type("\x13" + "1mnit")  # Ctrl-S, and keys that have something to say
            try:
                wait_until(lambda: "Note: it_" in session._notebook.prompt)
                assert p24.device.output.current_ma == 20
                terminal.type(" ")
                off = p24.device.wait_for(lambda change: not change.current_ma, after_s=on.time_s)
                assert off.cause == "stop"
            finally:
                terminal.type("\x11")

        with meanwhile(user, session):
            run_in_terminal(session, status, "nowhere")
    assert session.summary["ended"] == "the space bar was pressed"
    assert not [note for note in notes if "hand" in note.values]
    typed = [note for note in notes if note.kind == "note"]
    assert [note.text for note in typed] == ["+p-r 5µs", "Marker 1", "it"]
    assert begun[0] <= typed[0].sample <= begun[1] < typed[1].sample


@posix
def test_without_a_stimulator_a_space_is_a_space_and_a_lost_terminal_ends_nothing(monkeypatch):
    import termios

    notes, terminal = [], Terminal(monkeypatch)
    with connected("rtemg", speed=1) as (_, source):
        session = rtemg.Session(source, on_note=lambda note: note.kind == "note" and notes.append(note.text))
        as_in_a_shell = termios.tcgetattr(sys.stdin)

        def user():
            wait_until(lambda: session.samples)
            terminal.type(" nknee at 90°\r")
            wait_until(lambda: notes)
            termios.tcsetattr(sys.stdin, termios.TCSANOW, as_in_a_shell)  # as after Ctrl-Z and `fg`
            wait_until(lambda: termios.tcgetattr(sys.stdin) != as_in_a_shell)
            terminal.type("m")
            wait_until(lambda: len(notes) == 2)
            terminal.close()
            wait_until(lambda: "rtemg-keys" not in [thread.name for thread in threading.enumerate()])

        with steering_by_keys(session, lambda text: None), meanwhile(user, session):
            session.run()
    assert notes == ["knee at 90°", "Marker 1"]
    assert session.summary["ended"] == "the test is over"


def test_notes_reach_the_log_and_both_reports_at_the_time_that_they_were_begun(tmp_path):
    live, again = tmp_path / "live", tmp_path / "again"
    wishes = {
        500: lambda: session._notebook.draft("typist", "<b>begun first"),
        1500: lambda: session.mark(),
        2000: lambda: session.note("two\nlines \udcff"),
        2500: lambda: session._notebook.finish("typist"),
    }

    class Script:
        def publish(self, step):
            for sample in [sample for sample in wishes if sample <= session.samples]:
                wishes.pop(sample)()

        def close(self):
            pass

    np.save(tmp_path / "emg.npy", hil_sim.simulate(hil_sim.Scenario(2000), 2).emg_mv)
    source = rtemg.ReplaySource(rtemg.read(tmp_path / "emg.npy", sample_rate_hz=2000), speed=10)
    session = rtemg.Session(source, live, outputs=[lambda info: Script()])
    for wrong in ("", " \n", None, 3):
        with pytest.raises(rtemg.InputError, match="give some text"):
            session.note(wrong)
    assert session.note("before the start")
    session.run()
    assert not session.note("too late")
    assert not session.mark()
    logged = notes_in(live)
    assert [event["text"] for event in logged] == [
        "before the start",
        "Marker 1",
        "two lines",
        "<b>begun first",
    ]
    assert logged[3]["time"] <= logged[1]["time"]
    times_s = sorted(event["sample"] / 2000 for event in logged)
    assert times_s == pytest.approx([0, 0.25, 0.75, 1], abs=0.06)

    with pytest.raises(SystemExit, match="0"):
        main(["analyze", str(live / "recording.xdf"), "--out", str(again)])
    for folder in (live, again):
        page = (folder / "report.html").read_text(encoding="utf-8")
        rows = re.findall("<td>(.*?)</td><td>(.*?) s</td><td>(.*?)</td>", page.split("Notes and markers")[1])
        texts = "before the start", "&lt;b&gt;begun first", "Marker 1", "two lines"
        assert rows[:4] == [
            (label, f"{s:.2f}", text) for label, s, text in zip("AB1C", times_s, texts, strict=True)
        ]
        chart = (folder / "figures" / "emg.svg").read_text(encoding="utf-8")
        ticks = {text: float(x) for x, text in re.findall(r'<text [^>]*\bx="([\d.]+)"[^>]*>([^<]*)<', chart)}
        per_s = (ticks["1.6"] - ticks["0.2"]) / 1.4
        assert [0.2 + (ticks[label] - ticks["0.2"]) / per_s for label in "AB1C"] == pytest.approx(
            times_s, abs=1e-3
        )
