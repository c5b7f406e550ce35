"""What all emulated stimulators share: an output stage that drives the muscle, and its history."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

# Hours of a policy's changes; older ones are forgotten so that memory stays flat.
MAX_HISTORY = 100_000


class Load(Protocol):
    """What the current flows through, such as a `hil_sim.Simulator`."""

    def command(self, current_ma: float, width_us: float, rate_hz: float) -> None: ...

    def stop(self) -> None: ...


@runtime_checkable
class Muscles(Protocol):
    """A load with a muscle for each of its `outputs`."""

    outputs: int

    def command(self, current_ma: float, width_us: float, rate_hz: float, output: int = 0) -> None: ...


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


class Single(NamedTuple):
    """One pulse outside a train, or two that are `doublet_ms` apart."""

    time_s: float
    channel: int
    current_ma: float
    width_us: float
    doublet_ms: float | None = None


class Stimulator:
    """A device's state, which any thread may watch or disturb.

    Channels are indices from 0. On a load with several outputs, channel `c` drives output `c`. Any other load
    is driven by the first channel that gives current. `history` and `output` follow that channel too, so they
    show no current only when all channels are off.

    Attributes:
        errors: The names that `fail` takes.
        fed_s: When the watchdog was last fed.
        singles: The single pulses and doublets that it has given. They are no part of `history`.
        deaf, mute: Set to ignore what the host sends, or to obey it without answering.
    """

    errors: tuple[str, ...] = ()

    def __init__(self, load: Load | None = None) -> None:
        self.fed_s = -float("inf")
        self.deaf = self.mute = False
        self.singles: deque[Single] = deque(maxlen=MAX_HISTORY)
        self._load = load
        self._error: str | None = None
        self._failing: int | None = None
        self._channels: defaultdict[int, deque[Change]] = defaultdict(lambda: deque(maxlen=MAX_HISTORY))
        self._history = deque([Change(time.monotonic(), "power on")], MAX_HISTORY)
        self._lock = threading.Condition()

    @property
    def history(self) -> list[Change]:
        with self._lock:
            return list(self._history)

    @property
    def output(self) -> Change:
        return self._history[-1]

    def history_of(self, channel: int) -> list[Change]:
        """One channel's changes, from its first current on."""
        with self._lock:
            return list(self._channels.get(channel, ()))

    def wait_for(
        self,
        wanted: Callable[[Change], object],
        timeout_s: float = 30,
        after_s: float = 0,
        *,
        channel: int | None = None,
    ) -> Change:
        """The first change since `after_s`, past or to come, that is wanted. Raises `TimeoutError`."""

        def changes() -> list[Change]:
            return self.history if channel is None else self.history_of(channel)

        def first() -> Change | None:
            return next((change for change in changes() if change.time_s >= after_s and wanted(change)), None)

        with self._lock:
            if (found := self._lock.wait_for(first, timeout_s)) is None:
                raise TimeoutError(f"the stimulator never did that; lately it did {changes()[-3:]}")
            return found

    def fail(self, error: str | None = "electrode", channel: int | None = None) -> None:
        """Have this error whenever current should flow, on `channel` or on any, until None clears it."""
        if error is not None and error not in self.errors:
            raise ValueError(f"the error is {error!r}; choose from {', '.join(self.errors)}")
        self._failing, self._error = channel, error

    def give(self, change: Change) -> None:
        """Set the first channel's output, and turn the others off."""
        self._give({0: change}, change)

    def _errors_on(self, channels: Iterable[int]) -> dict[int, str]:
        """The error of each of these channels that has one."""
        error = self._error
        return {channel: error for channel in channels if error and self._failing in (None, channel)}

    def _give(self, changes: Mapping[int, Change], cause: Change) -> None:
        """Set these channels. The others go off, with the time and the reason of `cause`."""
        off = Change(*cause[:2])
        flowing = {channel: change for channel, change in sorted(changes.items()) if all(change[2:])}
        first = next(iter(flowing.values()), changes[min(changes)] if changes else off)
        with self._lock:
            for channel in sorted({*flowing, *self._channels}):
                change, past = flowing.get(channel, off), self._channels[channel]
                if not past or change[2:] != past[-1][2:]:
                    past.append(change)
            several = isinstance(self._load, Muscles) and self._load.outputs > 1
            if several and flowing:
                self._drive_each(flowing, off)
            if first[1:] != self.output[1:] or first.cause == "stop":
                if self._load is not None and not flowing:
                    self._load.stop()
                elif self._load is not None and not several:
                    self._load.command(*first[2:])
                self._history.append(first)
            self._lock.notify_all()

    def _give_single(self, single: Single) -> None:
        several = isinstance(self._load, Muscles) and self._load.outputs > 1
        if (pulse := getattr(self._load, "pulse", None)) and single.current_ma:
            pulse(single.current_ma, single.width_us, single.doublet_ms, single.channel * several)
        self.singles.append(single)

    def _drive_each(self, flowing: Mapping[int, Change], off: Change) -> None:
        assert isinstance(self._load, Muscles)
        for output in range(self._load.outputs):
            self._load.command(*flowing.get(output, off)[2:], output)
