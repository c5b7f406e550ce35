"""What each key does. tests/hil/test_notes.py types into a real terminal."""

import itertools
import math
from types import SimpleNamespace

import pytest

from rtemg.cli import keys as module
from rtemg.cli.keyboard import from_console
from rtemg.cli.keys import Keys
from rtemg.control import State
from rtemg.session.notebook import Notebook

ESCAPE, CTRL_P = "\x1b", "\x10"


@pytest.fixture
def done_by(monkeypatch):
    """Types each piece 0.1 s after the last, waits for each number, and ends the run."""

    def done_by(typed, armed=True, state=State.RUNNING, outputs=(1, 3)):
        calls, now_s = [], 0.0
        monkeypatch.setattr(module, "monotonic", lambda: now_s)
        session = SimpleNamespace(
            output_status=[SimpleNamespace(output=output, state=state) for output in outputs],
            adjust=lambda action, output=None: calls.append((action, output)),
            stop=lambda reason: calls.append("stop"),
            _arming=armed,
            _notebook=Notebook(lambda: 0, lambda note: calls.append(note.text)),
        )
        keys = Keys(session, lambda text: None)
        for piece in typed:
            now_s += 0.1 if isinstance(piece, str) else piece
            keys.press(piece if isinstance(piece, str) else "")
        session._notebook.close()
        return calls

    return done_by


@pytest.mark.parametrize(
    ("typed", "done"),
    [
        (["\x1b[A", "3", "-", "r"], [("up", 1), ("down", 3), ("resume", 3)]),
        ([from_console("\xe0", "H"), from_console("\xe0", "P")], [("up", 1), ("down", 1)]),
        (["\x1b[13~", "\x1bOR", from_console("\x00", "r"), "2", "p"], [("pause", 1)]),  # and no output 2
        (["a+r -"], ["stop", ("down", 1)]),  # pasted
        ([*"arm", 2, "r"], ["Marker 1", ("resume", 1)]),  # text, with no note open
    ],
)
def test_what_is_typed_does_only_what_it_plainly_means(done_by, typed, done):
    assert done_by(typed) == done


@pytest.mark.parametrize(
    ("typed", "done"),
    [
        ([*"mn+3mA\tpr-m\rm"], ["Marker 1", "+3mA pr-m", "Marker 2"]),
        (["n", "\x1b[A", "\x1b[B", *"ax\x7fb\r"], ["ab"]),
        (["nvoilà\tµs\r\n"], ["voilà µs"]),
        (["nfirst\r\nproper\n+\n"], ["first proper +"]),  # pasted lines
        ([*"nab", ESCAPE, *"n\r"], []),
        ([*"nunfinished"], ["unfinished"]),
        ([*"na\rr+", 2, "+"], ["a", ("up", 1)]),  # typing on past Enter
        (["n", ESCAPE, "[A", *"r+"], []),  # an arrow that a slow link has cut in two
        ([*"na\rp"], ["a", ("pause", 1)]),
        (["n", "a", "\rp"], ["a", ("pause", 1)]),
        ([*"na", CTRL_P, *"b\r"], [("pause", 1), "ab"]),
    ],
)
def test_the_letters_of_a_note_change_no_dose(done_by, typed, done):
    assert done_by(typed) == done


def test_no_keys_before_a_space_or_ctrl_p_can_swallow_it(done_by):
    awkward = ("n", "a", "\r", ESCAPE, "[", "O", "1", ";", "\x00", "\xe0", "\x7f")
    for before in itertools.product(awkward, repeat=3):
        for key, done in ((" ", "stop"), (CTRL_P, ("pause", 1))):
            assert done in done_by([*before, key]), before
            assert done in done_by(["".join(before) + key + "x"]), before
    assert all(" " in from_console(prefix, " ") for prefix in "\x00\xe0")


@pytest.mark.parametrize(
    ("run", "stops"),
    [
        ({"armed": False, "outputs": ()}, False),
        ({"armed": False, "state": State.DISARMED}, False),
        ({"state": State.STOPPED}, False),
        ({"state": State.FAULT}, False),
        ({"state": State.RESTING}, True),
        ({"outputs": ()}, True),  # still connecting
    ],
)
def test_a_space_in_a_note_is_only_a_space_once_no_current_can_flow(done_by, run, stops):
    assert done_by([*"na b\r"], **run) == ["stop"] * stops + ["a b"]


def test_a_run_that_is_not_armed_has_only_the_keys_for_notes(done_by):
    assert done_by([*"+-p ", math.inf, *"rm"], armed=False, state=State.DISARMED) == ["Marker 1"]
