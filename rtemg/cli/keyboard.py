"""Reads single keys from the terminal, without waiting for Enter."""

import codecs
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# How soon the reader notices that the run is over.
POLL_S = 0.05
# Windows' console sends a function key as one of two prefixes and a letter. These are a terminal's codes.
_CONSOLE_ARROWS = {"\xe0H": "\x1b[A", "\xe0P": "\x1b[B"}
_CONSOLE_CODES = "GHIKMOPQRS\x85\x86"


def from_console(prefix: str, code: str) -> str:
    """Nothing for a key that has no use here. One prefix is also the letter à, and no space is ever lost."""
    if code == " " or (prefix == "\xe0" and code not in _CONSOLE_CODES):
        return prefix + code
    return _CONSOLE_ARROWS.get(prefix + code, "")


@contextmanager
def keyboard() -> Iterator[Callable[[], str] | None]:
    """A function that waits up to `POLL_S` and returns what was typed; None without a keyboard."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield None
    elif sys.platform == "win32":
        import msvcrt

        def read_console() -> str:
            time.sleep(POLL_S)
            typed = ""
            while msvcrt.kbhit():
                key = msvcrt.getwch()
                typed += from_console(key, msvcrt.getwch()) if key in "\x00\xe0" else key
            return typed

        read_console()  # what was typed ahead is dropped
        yield read_console
    else:
        import select
        import termios
        import tty

        terminal, decoder = sys.stdin.fileno(), codecs.getincrementaldecoder(sys.stdin.encoding)("replace")

        def in_background() -> bool:
            """There, touching the terminal would suspend the process."""
            try:
                return os.tcgetpgrp(terminal) != os.getpgrp()
            except OSError:  # no job control reaches this terminal
                return False

        def read_terminal() -> str:
            ready = select.select([terminal], [], [], POLL_S)[0]
            if in_background():  # after Ctrl-Z and `bg`
                time.sleep(POLL_S)
            elif termios.tcgetattr(terminal)[tty.LFLAG] & termios.ICANON:  # as the shell leaves it at `fg`
                tty.setcbreak(terminal, termios.TCSANOW)
            elif ready:
                if not (typed := os.read(terminal, 4096)):
                    raise EOFError("the terminal has closed")
                return decoder.decode(typed)
            return ""

        if in_background():
            yield None
            return
        before = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)  # also drops what was typed ahead
        try:
            yield read_terminal
        finally:
            if not in_background():
                with suppress(termios.error):
                    termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
