"""What all emulated stimulators share: an output stage that drives the muscle, and its history."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

# Hours of a policy's changes; older ones are forgotten so that memory stays flat.
MAX_HISTORY = 100_000


class Load(Protocol):
    """What the current flows through, such as a `hil_sim.Simulator`."""

    def command(self, current_ma: float, width_us: float, rate_hz: float) -> None: ...

    def stop(self) -> None: ...


class Change(NamedTuple):
    """The output from `time_s` on, by `time.monotonic()`. It is off where `current_ma` is 0.

    Attributes:
        cause: "command", "stop", "watchdog", or the name of an error. Every Stop is listed, even when off.
    """

    time_s: float
    cause: str
    current_ma: float = 0.0
    width_us: float = 0.0
    rate_hz: float = 0.0


class Stimulator:
    """A device's state, which any thread may watch or disturb. Of several active channels, the first counts.

    Attributes:
        errors: The names that `fail` takes.
        fed_s: When the watchdog was last fed.
        deaf, mute: Set to ignore what the host sends, or to obey it without answering.
    """

    errors: tuple[str, ...] = ()

    def __init__(self, load: Load | None = None) -> None:
        self.fed_s = -float("inf")
        self.deaf = self.mute = False
        self._load = load
        self._error: str | None = None
        self._history = deque([Change(time.monotonic(), "power on")], MAX_HISTORY)
        self._lock = threading.Condition()

    @property
    def history(self) -> list[Change]:
        with self._lock:
            return list(self._history)

    @property
    def output(self) -> Change:
        return self._history[-1]

    def wait_for(
        self, wanted: Callable[[Change], object], timeout_s: float = 30, after_s: float = 0
    ) -> Change:
        """The first change since `after_s`, past or to come, that is wanted. Raises `TimeoutError`."""

        def first() -> Change | None:
            return next(
                (change for change in self._history if change.time_s >= after_s and wanted(change)), None
            )

        with self._lock:
            if (found := self._lock.wait_for(first, timeout_s)) is None:
                raise TimeoutError(f"the stimulator never did that; lately it did {list(self._history)[-3:]}")
            return found

    def fail(self, error: str | None = "electrode") -> None:
        """Have this error whenever current should flow, until it is cleared with None."""
        if error is not None and error not in self.errors:
            raise ValueError(f"the error is {error!r}; choose from {', '.join(self.errors)}")
        self._error = error

    def give(self, change: Change) -> None:
        """Set the output."""
        with self._lock:
            if change[1:] == self.output[1:] and change.cause != "stop":
                return
            if self._load is not None:
                if change.current_ma and change.width_us and change.rate_hz:
                    self._load.command(change.current_ma, change.width_us, change.rate_hz)
                else:
                    self._load.stop()
            self._history.append(change)
            self._lock.notify_all()
