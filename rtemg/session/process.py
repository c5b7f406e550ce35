"""What a live run changes in its process: the handlers of signals, the GIL and the garbage collector."""

import ctypes
import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Windows' events that end the process: the console is closed, the user logs off, the system shuts down.
CONSOLE_ENDINGS = (2, 5, 6)
# Windows grants 5 s for the first of them.
CONSOLE_GRACE_S = 4.5
# Python's own 5 ms is how long a busy thread could keep the engine's thread waiting, each time it wakes.
SWITCH_INTERVAL_S = 0.0001
# So few new objects between collections that each is over in about 0.1 ms.
COLLECT_OBJECTS = 700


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
        with _stopping_with_the_console(stop):
            yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def _stopping_with_the_console(stop: Callable[[str], None]) -> Iterator[None]:
    """Windows ends the process once its handler returns, before Python's own could run. So ours waits."""
    if sys.platform == "win32":
        over = threading.Event()

        def handle(event: int) -> bool:
            if event in CONSOLE_ENDINGS:
                stop("the console was closed")
                over.wait(CONSOLE_GRACE_S)
            return False

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            over.set()  # first, since a handler that is running cannot be removed
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield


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


@contextmanager
def responsive() -> Iterator[None]:
    """Hand the GIL over quickly, and spare the garbage collector a walk through all of numba's objects."""
    interval_s, frozen = sys.getswitchinterval(), gc.get_freeze_count()
    sys.setswitchinterval(min(interval_s, SWITCH_INTERVAL_S))
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(min(thresholds[0], COLLECT_OBJECTS))
    try:
        yield
    finally:
        if interval_s > 2 * SWITCH_INTERVAL_S:  # else another run has set it, and will restore it
            sys.setswitchinterval(interval_s)
        gc.set_threshold(*thresholds)
        if not frozen:  # else this would also thaw what the program froze itself
            gc.unfreeze()
