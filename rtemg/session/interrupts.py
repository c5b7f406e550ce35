"""Turns the ways in which a person or the system ends a program into an orderly stop."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stopping_on_signals(stop: Callable[[str], None], armed: bool) -> Iterator[None]:
    """Call `stop` on Ctrl-C, SIGTERM or a closed terminal. Only a third Ctrl-C cuts the clean-up short.

    If `armed`, also on Ctrl-Z and Ctrl-backslash, which would leave the current on until the watchdog acts.
    """
    interrupts = 0

    def handle(number: int, frame: object) -> None:
        nonlocal interrupts
        stop("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        interrupts += number == signal.SIGINT
        if interrupts > 2:
            raise KeyboardInterrupt

    before = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK", *("SIGTSTP", "SIGQUIT") * armed):
            number = getattr(signal, name, None)
            if number and not (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):  # nohup
                before[number] = signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise, on the way out, a Ctrl-C that Python dropped because it came in a compiler's callback."""
    hook, dropped = sys.unraisablehook, []

    def note(error: "sys.UnraisableHookArgs") -> None:
        dropped.append(isinstance(error.exc_value, KeyboardInterrupt))
        hook(error)

    sys.unraisablehook = note
    try:
        yield
    finally:
        sys.unraisablehook = hook
    if any(dropped):
        raise KeyboardInterrupt
