"""What every stimulator's driver does: send a command and wait for its answer, but never past a Stop."""

import abc
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Generic, Protocol, TypeVar

from rtemg.control.settings import Capabilities, Dose
from rtemg.core.clock import monotonic
from rtemg.core.errors import InputError, RunError
from rtemg.ports.serial import PORT_ERRORS

Message = TypeVar("Message")
MustStop = Callable[[], bool]
# The dose and the period in ms of each output, by its channel index from 0.
Trains = Mapping[int, tuple[Dose, float]]

# The longest wait between two looks at the supervisor, and so what the driver adds to the time to stop.
LISTEN_S = 0.005
# Five times the slowest answer that the RehaStim2's documents allow, and less than any watchdog time.
ANSWER_TIMEOUT_S = 0.5
# An Arduino restarts when its port is opened, and takes up to 3 s.
CONNECT_TIMEOUT_S = 4.0
# Stop is the one command that is safe to repeat.
STOP_ATTEMPTS = 3
# Lets a busy device or a clogged port recover.
STOP_RETRY_S = 0.02


class Link(Protocol):
    """A serial port, as `rtemg.ports.serial.Port`."""

    def read(self, timeout_s: float) -> tuple[bytes, float]: ...

    def write(self, data: bytes) -> bool: ...

    def close(self) -> None: ...


class Interrupted(Exception):
    """The wait for an answer was given up, because Stop must go out."""


def never() -> bool:
    return False


class Driver(abc.ABC):
    """A stimulator. One thread at a time may use it; every failure is a `RunError`.

    A driver has no thread or timer of its own, so nothing but its caller can feed the device's watchdog.
    """

    capabilities: ClassVar[Capabilities]

    @abc.abstractmethod
    def connect(self) -> None:
        """Find the device and leave it stopped."""

    @abc.abstractmethod
    def stimulate(self, channel: int, dose: Dose, period_ms: float, must_stop: MustStop) -> None:
        """Start the train on the channel with this index, or change its dose."""

    def check_outputs(self, trains: Trains) -> None:
        """Raise `InputError` unless the device can give these trains together. Nothing is sent."""
        if len(trains) > 1:
            raise InputError(
                f"the {self.capabilities.name} drives one output at a time, but {len(trains)} are set; "
                "a rehastim2, p24 or rehamove3 can drive several"
            )

    def stimulate_outputs(self, trains: Trains, must_stop: MustStop) -> None:
        """Start or change all trains in one command. Name every output each time, a silent one with 0 mA.

        When all are silent, the device is stopped.
        """
        self.check_outputs(trains)
        if any(dose.current_ma for dose, _ in trains.values()):
            self._update(trains, must_stop)
        else:
            self.keep_alive(must_stop)  # Stop would erase an error that the device has not yet told
            self.stop()

    def _update(self, trains: Trains, must_stop: MustStop) -> None:
        ((channel, (dose, period_ms)),) = trains.items()
        self.stimulate(channel, dose, period_ms, must_stop)

    def give_single(self, channel: int, dose: Dose, doublet_ms: float | None, must_stop: MustStop) -> None:
        """Give one pulse or a doublet while no train runs, if `capabilities` has that feature."""
        raise RunError(f"the {self.capabilities.name} gives only trains")

    @abc.abstractmethod
    def keep_alive(self, must_stop: MustStop) -> None:
        """Feed the watchdog, and check that the device still answers and does as it was told."""

    @abc.abstractmethod
    def listen(self) -> None:
        """Take in, for `LISTEN_S` at most, what the device says unasked."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Returns once the device has confirmed it."""

    @abc.abstractmethod
    def close(self) -> None: ...


class SerialDriver(Driver, Generic[Message]):
    """A driver that keeps one command in flight on a port."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._inbox: deque[Message] = deque()
        self._running = False

    @abc.abstractmethod
    def _decode(self, data: bytes) -> Iterable[Message]: ...

    @abc.abstractmethod
    def _unasked(self, message: Message) -> None:
        """Raise if a message that answers nothing awaited tells of trouble."""

    @abc.abstractmethod
    def _ask_to_stop(self) -> None: ...

    def listen(self) -> None:
        self._receive()
        while self._inbox:
            self._unasked(self._inbox.popleft())

    def stop(self) -> None:
        self._running = False
        for _ in range(STOP_ATTEMPTS - 1):
            try:
                return self._ask_to_stop()
            except RunError:
                time.sleep(STOP_RETRY_S)
        return self._ask_to_stop()

    def close(self) -> None:
        self._link.close()

    def _error(self, what: str) -> RunError:
        return RunError(f"the {self.capabilities.name} {what}")

    def _send(self, frame: bytes) -> None:
        if not self._link.write(frame):
            raise self._error("has lost its port")

    def _receive(self) -> None:
        try:
            data, _ = self._link.read(LISTEN_S)
        except PORT_ERRORS as error:
            raise self._error(f"has lost its port: {error}") from None
        self._inbox.extend(self._decode(data))

    def _await(
        self,
        what: str,
        wanted: Callable[[Message], bool],
        must_stop: MustStop = never,
        timeout_s: float = ANSWER_TIMEOUT_S,
    ) -> Message:
        deadline_s = monotonic() + timeout_s
        while True:
            late = monotonic() > deadline_s  # before reading, in case it is we who were held up
            if not self._inbox:
                self._receive()
            while self._inbox:
                message = self._inbox.popleft()
                if wanted(message):
                    return message
                self._unasked(message)
            if must_stop():
                raise Interrupted
            if late:
                raise self._error(f"did not answer {what} within {timeout_s:g} s")
