"""Keeps the interpreter out of a live run's way, and measures what delay is left."""

import gc
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Python's own 5 ms is how long a busy thread could keep the engine's thread waiting, each time it wakes.
SWITCH_INTERVAL_S = 0.0001
# So few new objects between collections that each is over in about 0.1 ms.
COLLECT_OBJECTS = 700
# Bins 2 % wide from 1 µs to 20 minutes.
_BINS_PER_OCTAVE, _OCTAVES, _SHORTEST_S = 32, 30, 1e-6


class Durations:
    """A histogram, so that the percentiles of a run of any length take the same memory."""

    def __init__(self) -> None:
        self._counts = [0] * (_BINS_PER_OCTAVE * _OCTAVES + 1)
        self._longest_s = self._recent_s = math.nan

    def add(self, duration_s: float) -> None:
        octaves = math.log2(duration_s / _SHORTEST_S) if duration_s > _SHORTEST_S else 0
        self._counts[int(min(octaves, _OCTAVES) * _BINS_PER_OCTAVE)] += 1
        if not duration_s <= self._longest_s:
            self._longest_s = duration_s
        if not duration_s <= self._recent_s:
            self._recent_s = duration_s

    def recent_ms(self) -> float:
        """The longest since the last call; NaN if there was none."""
        recent_s, self._recent_s = self._recent_s, math.nan
        return recent_s * 1000

    def percentiles_ms(self) -> dict[str, float]:
        shares = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
        return {name: round(self._at(share) * 1000, 4) for name, share in shares.items()} | {
            "max": round(self._longest_s * 1000, 4)
        }

    def _at(self, share: float) -> float:
        left = share * sum(self._counts)
        for index, count in enumerate(self._counts):
            left -= count
            if count and left <= 0:
                return float(min(_SHORTEST_S * 2 ** ((index + 0.5) / _BINS_PER_OCTAVE), self._longest_s))
        return math.nan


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
