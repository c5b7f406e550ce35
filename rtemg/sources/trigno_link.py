"""One connection to a Trigno server: what it says of its sensors, and its samples. It changes no setting."""

import math
import re
import select
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from firmware_bridge import ProtocolError, trigno
from rtemg.channels import naming
from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError
from rtemg.core.text import printable

CONNECT_S = 2.0
# The server can take seconds to start or stop its base station.
REPLY_S, STOP_S, QUIT_S = 8.0, 4.0, 0.5
READ_BYTES, MAX_GREETING_LINES = 65_536, 16
_REFUSALS = ("INVALID COMMAND", "CANNOT COMPLETE")


class Address(NamedTuple):
    """`emg_port` is None where it follows from the server."""

    host: str
    port: int
    emg_port: int | None


class Channel(NamedTuple):
    label: str
    unit: str
    column: int


class Setup(NamedTuple):
    """What the rows mean. `idle` are the slots whose sensor is paired, but switched off."""

    rate_hz: float
    channels: tuple[Channel, ...]
    idle: tuple[int, ...]


def address_in(text: str) -> Address:
    parts = re.fullmatch(
        r"([A-Za-z0-9][\w-]{0,62}(?:\.[\w-]{1,63})*)(?::(\d{1,5})(?::(\d{1,5}))?)?", text, re.ASCII
    )
    if parts:
        port, emg_port = int(parts[2] or trigno.COMMAND_PORT), int(parts[3]) if parts[3] else None
        if all(
            0 < one < 2**16 for one in (port, port + trigno.TO_EMG_PORT if emg_port is None else emg_port)
        ):
            return Address(parts[1], port, emg_port)
    raise InputError(
        f"the Trigno's address is {text!r}; give the name or IPv4 address of the computer that runs the "
        "Trigno Control Utility, or HOST:COMMAND_PORT:EMG_PORT"
    )


class TrignoLink:
    """Its methods raise `OSError` if the server cannot be reached, and `ProtocolError` if it makes no sense.

    Args:
        cancelled: Asked while a reply is awaited. If it is true, that ends as a time-out does.

    Attributes:
        rows: The decoder for what `receive` gives.
        started: The server took our START, so it is ours to stop.
        stopped: It has told that its stop trigger ended the acquisition.
    """

    def __init__(self, address: Address, cancelled: Callable[[], bool]) -> None:
        self._address, self._cancelled = address, cancelled
        self._commands: socket.socket | None = None
        self._emg: socket.socket | None = None
        self._lines, self._replies = trigno.Lines(), deque[str]()
        self.rows, self.started, self.stopped = trigno.Rows(), False, False

    def connect(self) -> Setup:
        host, port, _ = self._address
        self._commands = socket.create_connection((host, port), CONNECT_S)
        self._commands.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._reply("a new connection")
        # The greeting may have more lines, which end where the first reply comes.
        order = self._ask("ENDIANNESS?").upper()
        for _ in range(MAX_GREETING_LINES):
            if order.endswith(("LITTLE", "BIG", *_REFUSALS)):
                break
            order = self._reply("ENDIANNESS?").upper()
        else:
            raise ProtocolError("it does not answer as a Trigno server does")
        self.rows = trigno.Rows(big_endian=order.endswith("BIG"))
        fixed = self._switch("BACKWARDS COMPATIBILITY?")
        rate_hz = self._number("MAX SAMPLES EMG?") / (self._number("FRAME INTERVAL?") or math.nan)
        is_old = fixed is None and math.isnan(rate_hz)
        legacy = self._connect_emg(is_old)
        if fixed or is_old:
            upsampling = self._switch("UPSAMPLING?")
            rate_hz = (
                math.nan if upsampling is None else trigno.fixed_rate_hz(upsampling=upsampling, legacy=legacy)
            )
        paired = [slot for slot in range(1, trigno.COLUMNS + 1) if self._switch(f"SENSOR {slot} PAIRED?")]
        idle = tuple(slot for slot in paired if self._switch(f"SENSOR {slot} ACTIVE?") is False)
        return Setup(rate_hz, self._channels([slot for slot in paired if slot not in idle], legacy), idle)

    def start(self) -> None:
        self.started, self.stopped = True, False  # even if the reply never comes
        self.started = self._ask("START").upper() not in _REFUSALS

    def receive(self) -> bytes:
        """What comes from the EMG port within `POLL_S`."""
        assert self._emg is not None
        assert self._commands is not None
        ready = select.select([self._emg, self._commands], [], [], POLL_S)[0]
        if self._emg in ready and (data := self._emg.recv(READ_BYTES)):
            return data
        if self._commands in ready:
            self._hear()
            self._replies.clear()
        if self._emg in ready:
            raise ConnectionError("the server has closed its EMG port")
        return b""

    def close(self, *, patient: bool = True) -> None:
        """A server that has failed is told to stop too, but is not waited for."""
        self._cancelled = lambda: not patient
        if self._commands is not None and self.started:
            self._replies.clear()
            for command, timeout_s in (("STOP", STOP_S), ("QUIT", QUIT_S)):
                with suppress(OSError, ProtocolError):
                    self._ask(command, timeout_s)
        for port in (self._commands, self._emg):
            if port is not None:
                port.close()
        self._commands = self._emg = None

    def _connect_emg(self, is_old: bool) -> bool:
        """Whether it is the legacy port."""
        host, port, emg_port = self._address
        if emg_port is None and not is_old:
            with suppress(ConnectionRefusedError):
                self._emg = socket.create_connection((host, port + trigno.TO_EMG_PORT), CONNECT_S)
                return False
        emg_port = emg_port or port + trigno.TO_LEGACY_PORT
        try:
            self._emg = socket.create_connection((host, emg_port), CONNECT_S)
        except OSError as error:
            raise ConnectionError(
                f"it takes commands, but no EMG port answers ({error.strerror or error})"
            ) from None
        return is_old or emg_port == port + trigno.TO_LEGACY_PORT

    def _channels(self, slots: list[int], legacy: bool) -> tuple[Channel, ...]:
        starts = {slot: math.nan if legacy else self._number(f"SENSOR {slot} STARTINDEX?") for slot in slots}
        # The maker's guide shows the index counted from 0 and from 1. Version 3.6 counts from 1.
        first = 0 if 0 in starts.values() or all(start == slot - 1 for slot, start in starts.items()) else 1
        channels: list[Channel] = []
        for slot, start in starts.items():
            count = math.nan if legacy else self._number(f"SENSOR {slot} EMGCHANNELCOUNT?")
            count, at = (
                1 if math.isnan(count) else int(count),
                slot - 1 if math.isnan(start) else int(start) - first,
            )
            for index in range(count):
                if not 0 <= at + index < trigno.COLUMNS or any(
                    at + index == other.column for other in channels
                ):
                    raise ProtocolError(f"it gives sensor {slot} no place of its own among the 16 channels")
                unit = printable(self._ask(f"SENSOR {slot} CHANNEL {index + 1} UNITS?"))
                unit = "V" if unit.upper() in _REFUSALS else unit
                label = f"{'sensor' if naming.is_other_quantity(unit) else 'emg'}{slot}"
                channels.append(Channel(label + "abcdefghijklmnop"[index] * (count > 1), unit, at + index))
        return tuple(channels)

    def _switch(self, question: str) -> bool | None:
        """None if the server does not know the question."""
        word = self._last_word(question)
        if word not in ("YES", "ON", "NO", "OFF", None):
            raise ProtocolError(f"it answers {question} with {printable(word or '')!r}")
        return None if word is None else word in ("YES", "ON")

    def _number(self, question: str) -> float:
        """NaN if the server does not know the question. It may write a decimal comma, as its Windows does."""
        if (word := self._last_word(question)) is None:
            return math.nan
        if not re.fullmatch(r"\d{1,9}([.,]\d+)?", word, re.ASCII):
            raise ProtocolError(f"it answers {question} with {printable(word)!r}")
        return float(word.replace(",", "."))

    def _last_word(self, question: str) -> str | None:
        reply = self._ask(question).upper()
        return None if reply in _REFUSALS else reply.rpartition(" ")[2]

    def _ask(self, command: str, timeout_s: float = REPLY_S) -> str:
        assert self._commands is not None
        self._commands.sendall(trigno.packet(command))
        return self._reply(command, timeout_s)

    def _reply(self, command: str, timeout_s: float = REPLY_S) -> str:
        assert self._commands is not None
        deadline_s = monotonic() + timeout_s
        while not self._replies:
            if self._cancelled() or monotonic() > deadline_s:
                raise TimeoutError(f"it does not answer {command}")
            if select.select([self._commands], [], [], POLL_S)[0]:
                self._hear()
        return self._replies.popleft()

    def _hear(self) -> None:
        assert self._commands is not None
        if not (data := self._commands.recv(READ_BYTES)):
            raise ConnectionError("the server has closed the connection")
        for line in self._lines.feed(data):  # Two kinds of line come unasked.
            if line.startswith("STOPPED"):
                self.stopped = True
            elif not line.endswith("PAIR COMPLETE"):
                self._replies.append(line)
