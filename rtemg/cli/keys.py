"""Keys in the terminal that step, pause and stop the stimulation."""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rtemg.control.safety.hand import Action
from rtemg.session import Session

HELP = "Keys: + and - step the dose, p pauses, r resumes, 1 to 8 choose the output, and space stops all."
# How soon the reader notices that the run is over.
POLL_S = 0.05
# The arrows are as a terminal sends them, and as Windows' console does.
_ACTIONS: dict[str, Action] = {
    **dict.fromkeys(("+", "\x1b[A", "\x1bOA", "\xe0H"), "up"),
    **dict.fromkeys(("-", "\x1b[B", "\x1bOB", "\xe0P"), "down"),
    **dict.fromkeys("pP", "pause"),
    **dict.fromkeys("rR", "resume"),
}
# One key. A function key's code holds digits and letters, which must not pass for keys of their own.
_KEY = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]?|\x1bO?.?|[\x00\xe0].|.", re.DOTALL)


class Keys:
    """Turns what is typed into adjustments of the chosen output, which at first is the first."""

    def __init__(self, session: Session, say: Callable[[str], None]) -> None:
        self._session, self._say, self._chosen = session, say, 0

    def press(self, typed: str) -> None:
        keys = _KEY.findall(typed)
        numbers = [status.output for status in self._session.output_status]
        # Different keys that arrive together were probably pasted, so they may only lessen the current.
        pasted = len(set(keys)) > 1
        for key in keys if numbers else ():
            action = _ACTIONS.get(key)
            if key == " ":
                self._session.stop("the space bar was pressed")
            elif action in ("down", "pause") or (action and not pasted):
                self._session.adjust(action, self._chosen or numbers[0])
            elif key in map(str, numbers):
                self._chosen = int(key)
                self._say(f"The keys now act on output {key}.")


@contextmanager
def steering_by_keys(session: Session, say: Callable[[str], None]) -> Iterator[None]:
    """Read single keys meanwhile, if standard input is this program's own terminal."""
    with _keyboard() as read:
        if read is None:
            yield
            return
        keys, over = Keys(session, say), threading.Event()

        def listen() -> None:
            try:
                while not over.is_set():
                    if typed := read():
                        keys.press(typed)
            except Exception as error:  # the operator counts on a pause key that no longer works
                session.stop(f"the keyboard was lost ({error})")

        say(HELP)
        thread = threading.Thread(target=listen, name="rtemg-keys", daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()


@contextmanager
def _keyboard() -> Iterator[Callable[[], str] | None]:
    """A function that waits up to `POLL_S` and returns what was typed; None without a keyboard."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield None
    elif sys.platform == "win32":
        import msvcrt
        import time

        def read_console() -> str:
            time.sleep(POLL_S)
            typed = ""
            while msvcrt.kbhit():
                key = msvcrt.getwch()
                typed += key + msvcrt.getwch() if key in "\x00\xe0" else key
            return typed

        read_console()  # what was typed ahead is dropped
        yield read_console
    else:
        import select
        import termios
        import tty

        terminal = sys.stdin.fileno()

        def read_terminal() -> str:
            if not select.select([terminal], [], [], POLL_S)[0]:
                return ""
            if not (typed := os.read(terminal, 4096)):
                raise EOFError("the terminal has closed")
            return typed.decode("ascii", "replace")

        try:
            in_background = os.tcgetpgrp(terminal) != os.getpgrp()
        except OSError:  # no job control reaches this terminal
            in_background = False
        if in_background:  # touching the terminal would suspend the process
            yield None
            return
        before = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)  # also drops what was typed ahead
        try:
            yield read_terminal
        finally:
            with suppress(termios.error):
                termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
