"""Keys in the terminal that step, pause and stop the stimulation, and that add notes and markers."""

import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from rtemg.cli.keyboard import keyboard
from rtemg.control.relay import Relay
from rtemg.control.safety.hand import Action
from rtemg.control.safety.states import LATCHED
from rtemg.core.clock import monotonic
from rtemg.session import Session

HELP = "Keys: + and - step the dose, p pauses, r resumes, 1 to 8 choose the output, and space stops all."
NOTE_HELP = "Press m for a numbered marker, or n to type a note."
# Someone who types text may not have noticed that no note is open. So no key adds current until the text has
# ceased for this long.
QUIET_S = 1.5
# The end of a long note, on one line of a narrow terminal.
SHOWN_LETTERS = 70
MAX_WAITING_MESSAGES = 20

_AUTHOR, _ESCAPE, _CTRL_P = "terminal", "\x1b", "\x10"
_ACTIONS: dict[str, Action] = {
    **dict.fromkeys(("+", "\x1b[A", "\x1bOA"), "up"),
    **dict.fromkeys(("-", "\x1b[B", "\x1bOB"), "down"),
    **dict.fromkeys(("p", "P", _CTRL_P), "pause"),
    **dict.fromkeys("rR", "resume"),
}
# One key. A function key's code holds digits and letters, which must not pass for keys of their own. A space
# or Ctrl-P is never part of one.
_KEY = re.compile(r"\x1b\[[0-?]*[!-/]*[@-~]?|\x1bO?[!-~]?|.", re.DOTALL)


class Keys:
    """Turns what is typed into notes, and into adjustments of the chosen output, which at first is the first.

    While current can flow, the space bar stops it, also in the middle of a note. Tab then parts the words.
    """

    def __init__(self, session: Session, say: Callable[[str], None]) -> None:
        self._session, self._notebook, self._say, self._chosen = session, session._notebook, say, 0
        self._note: str | None = None
        self._text_s = -math.inf

    def press(self, typed: str) -> None:
        keys = _KEY.findall(typed)
        # Different keys that arrive together were probably pasted, so they may only lessen the current.
        pasted, space_stops, rest = len(set(keys)) > 1, self._current_can_flow(), typed
        for key in keys:
            rest = rest[len(key) :]
            if key == " " and (space_stops or (self._session._arming and self._note is None)):
                self._session.stop("the space bar was pressed")
            if self._note is None or key == _CTRL_P:
                self._command(key, pasted)
            else:
                self._type(self._note, key, rest.strip())
        self._notebook.prompt = "" if self._note is None else _prompt(self._note, space_stops)

    def _current_can_flow(self) -> bool:
        outputs = self._session.output_status  # none until the stimulator is connected
        return self._session._arming and not (outputs and all(status.state in LATCHED for status in outputs))

    def _command(self, key: str, pasted: bool) -> None:
        numbers = [status.output for status in self._session.output_status] if self._session._arming else []
        action = _ACTIONS.get(key)
        if key in ("n", "N"):
            self._edit("")
        elif key in ("m", "M"):
            self._notebook.mark()
        elif action and numbers:
            if action in ("down", "pause") or not (pasted or monotonic() - self._text_s < QUIET_S):
                self._session.adjust(action, self._chosen or numbers[0])
            else:
                self._say("That key came amid text, so it adds no current. Press it again in two seconds.")
        elif key in map(str, numbers):
            self._chosen = int(key)
            self._say(f"The keys now act on output {key}.")
        elif key.isalpha():
            self._text_s = monotonic()

    def _type(self, note: str, key: str, rest: str) -> None:
        self._text_s = monotonic()
        # The lines of a pasted text are one note, or the second would be taken for commands.
        if key in ("\r", "\n", _ESCAPE) and (not rest or _ACTIONS.get(rest) == "pause"):
            self._note = None
            self._notebook.finish(_AUTHOR, keep=key != _ESCAPE)
        elif key in ("\x7f", "\b"):
            self._edit(note[:-1])
        elif key.isspace() or key.isprintable():
            self._edit(note + (" " if key.isspace() else key))

    def _edit(self, note: str) -> None:
        self._note = note
        self._notebook.draft(_AUTHOR, note)


def _prompt(note: str, space_stops: bool) -> str:
    care = "SPACE STOPS ALL, so put Tab between words. " * space_stops
    return f"{care}Enter saves, Esc cancels.\nNote: {note[-SHOWN_LETTERS:]}_"


@contextmanager
def steering_by_keys(session: Session, say: Callable[[str], None]) -> Iterator[None]:
    """Read single keys meanwhile, if standard input is this program's own terminal."""
    with keyboard() as read:
        if read is None:
            yield
            return
        # A terminal that takes no output, as after Ctrl-S, must not keep the next key waiting.
        messages = Relay("rtemg-keys-say", say, MAX_WAITING_MESSAGES, lambda error: None)
        keys, over = Keys(session, messages.put), threading.Event()

        def listen() -> None:
            try:
                while not over.is_set():
                    if typed := read():
                        keys.press(typed)
            except Exception as error:
                if session._arming:  # the operator counts on a pause key that no longer works
                    session.stop(f"the keyboard was lost ({error})")

        say(f"{HELP}\n{NOTE_HELP}" if session._arming else NOTE_HELP)
        thread = threading.Thread(target=listen, name="rtemg-keys", daemon=True)
        with closing(messages):
            thread.start()
            try:
                yield
            finally:
                over.set()
                thread.join()
