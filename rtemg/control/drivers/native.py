"""The driver for stimulators that speak the rtemg protocol, on their own port or the acquisition port."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

from firmware_bridge import events as ev
from firmware_bridge import native
from rtemg.control.drivers.base import CONNECT_TIMEOUT_S, Link, MustStop, SerialDriver, never
from rtemg.control.settings import MAX_STALE_S, Capabilities, Dose, Scale
from rtemg.core.clock import monotonic
from rtemg.core.errors import RunError

# Just above the largest `stale_s`, so that the host stops the device before its watchdog does.
WATCHDOG_MS = round(MAX_STALE_S * 1000) + 150
# Some seconds of reads. They pile up only before the driver is in use; it then takes them at once.
MAX_TAPPED_READS = 4096


class SharedPort(Protocol):
    """An acquisition port that speaks the rtemg protocol, and so can carry commands and feedback too."""

    def write(self, data: bytes, *, expendable: bool = False) -> bool:
        """Send all of it or none, without waiting, from any thread. What is expendable is dropped first."""

    def tap(self, callback: Callable[[bytes], None]) -> None:
        """Pass on every byte that arrives, even while the engine does not read."""

    def counter_at(self, sample: int) -> int:
        """The device's counter at a sample of the stream."""


class TappedLink:
    """A driver's view of a shared port, which stays open when the driver closes."""

    def __init__(self, port: SharedPort) -> None:
        self._port = port
        self._reads: deque[bytes] = deque(maxlen=MAX_TAPPED_READS)
        port.tap(self._reads.append)

    def read(self, timeout_s: float) -> tuple[bytes, float]:
        time.sleep(timeout_s)  # polled, since waking this thread would cost the engine time on every chunk
        return b"".join(self._reads.popleft() for _ in range(len(self._reads))), monotonic()

    def write(self, data: bytes) -> bool:
        return self._port.write(data)

    def close(self) -> None:
        self._reads.clear()


class Native(SerialDriver[ev.Event]):
    # The protocol is finer than this. A device refuses what it cannot do, and may only round down.
    capabilities = Capabilities(
        "rtemg stimulator", 8, Scale(0.1, 1000, 0.1), Scale(1, 4000, 1), Scale(10, 60_000, 0.001),
        frozenset({"rate"}),
    )  # fmt: skip

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._decoder = native.Decoder()
        self._sequences = itertools.cycle(range(1 << 16))
        self._token = 0

    def connect(self) -> None:
        deadline_s = monotonic() + CONNECT_TIMEOUT_S
        while True:
            try:
                return self.stop()
            except RunError:
                if monotonic() > deadline_s:
                    raise
                self._receive()  # raises if the port is lost

    def stimulate(self, channel: int, dose: Dose, period_ms: float, must_stop: MustStop) -> None:
        if not self._running:
            self._ask(ev.Arm(next(self._sequences), self._token, WATCHDOG_MS), must_stop)
            self._running = True
            if must_stop():
                return
        self._ask(ev.Stimulate(next(self._sequences), *dose, 1000 / period_ms, channel), must_stop)

    def keep_alive(self, must_stop: MustStop) -> None:
        if self._running:
            self._ask(ev.KeepAlive(next(self._sequences)), must_stop)

    def _ask_to_stop(self) -> None:
        self._ask(ev.Stop(next(self._sequences)))

    def _ask(self, command: ev.Command, must_stop: MustStop = never) -> None:
        name = type(command).__name__
        self._send(native.encode(command))
        answer = self._await(
            name, lambda event: isinstance(event, ev.Ack) and event.sequence == command.sequence, must_stop
        )
        assert isinstance(answer, ev.Ack)
        if answer.result is not ev.Result.OK:
            raise self._error(f"answered {name} with: {answer.result.name.lower().replace('_', ' ')}")
        self._token = answer.token

    def _decode(self, data: bytes) -> Iterable[ev.Event]:
        try:
            return self._decoder.feed(data)
        except ev.ProtocolError as error:
            raise RunError(str(error)) from None

    def _unasked(self, message: ev.Event) -> None:
        if not self._running:
            return
        if isinstance(message, ev.Reset):
            raise self._error("has started again")
        if isinstance(message, ev.Status) and not message.armed:
            raise self._error(f"has stopped by itself; fault: {message.fault.name.lower().replace('_', ' ')}")
