"""What Hasomed's ScienceMode protocols share: byte stuffing, channel masks and finding frames."""

import abc
import re
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

START, END, ESCAPE = b"\xf0", b"\x0f", b"\x81"
_KEY = 0x55
_RESERVED = re.compile(b"[\xf0\x0f\x81]")
_ESCAPED = re.compile(b"\x81(.)", re.DOTALL)
_WELL_STUFFED = re.compile(b"(?:[^\xf0\x0f\x81]|\x81[^\xf0\x0f])*")


class Packet(NamedTuple):
    """One intact frame. An acknowledgement repeats the `number` of its command."""

    number: int
    command: int
    data: bytes = b""


class Damaged(NamedTuple):
    """A frame whose checksum is wrong. `number` and `command` are as read, so they may be wrong too."""

    number: int
    command: int


def escape(data: bytes) -> bytes:
    """Every byte as an escaped pair, as in a frame's header."""
    return b"".join(ESCAPE + bytes([byte ^ _KEY]) for byte in data)


def stuff(body: bytes) -> bytes:
    """Escape the bytes that would look like delimiters."""
    return _RESERVED.sub(lambda match: escape(match[0]), body)


def unstuff(stuffed: bytes) -> bytes:
    """Undo `stuff` or `escape`."""
    return _ESCAPED.sub(lambda match: bytes([match[1][0] ^ _KEY]), stuffed)


def to_mask(channels: Iterable[int]) -> int:
    """A bit for each channel index from 0 to 7."""
    return sum(1 << field("a channel index", channel, 0, 7) for channel in set(channels))


def from_mask(mask: int) -> tuple[int, ...]:
    """The channel indices in a mask, ascending."""
    return tuple(channel for channel in range(8) if mask >> channel & 1)


def field(name: str, value: float, low: float, high: float, step: float = 1) -> int:
    """`value` in whole steps. It is refused, never wrapped or rounded, if the field cannot hold it."""
    if not low <= value <= high or value % step:
        raise ValueError(f"{name} is {value:g}; it must be from {low:g} to {high:g} in steps of {step:g}")
    return int(value // step)


class Framer(abc.ABC):
    """Cuts a byte stream into packets, however it arrives. It never holds more than one frame's bytes.

    A header's escaped bytes can look like delimiters, so headers are read by position.

    Attributes:
        skipped_bytes: Bytes that were not part of an intact frame.
    """

    HEADER_BYTES: ClassVar[int]
    MAX_BODY_BYTES: ClassVar[int]

    def __init__(self) -> None:
        self._held = b""
        self.skipped_bytes = 0

    @abc.abstractmethod
    def _header(self, fields: bytes) -> tuple[int, int]:
        """The length and checksum of the stuffed body."""

    @abc.abstractmethod
    def _checksum(self, stuffed: bytes) -> int: ...

    @abc.abstractmethod
    def _packet(self, body: bytes) -> Packet: ...

    def feed(self, data: bytes) -> list[Packet | Damaged]:
        """The frames that `data` completes."""
        held, at = self._held + data, 0
        events: list[Packet | Damaged] = []
        while (start := held.find(START, at)) >= 0:
            self.skipped_bytes += start - at
            event, size = self._frame_at(held, start)
            at = start + size
            if size == 0:
                break
            if event is not None:
                events.append(event)
            if not isinstance(event, Packet):
                self.skipped_bytes += size
        else:
            self.skipped_bytes += len(held) - at
            at = len(held)
        self._held = held[at:]
        return events

    def _frame_at(self, held: bytes, start: int) -> tuple[Packet | Damaged | None, int]:
        """What begins at `start` and how many bytes to move on; 0 if more are needed to tell."""
        body_at = start + self.HEADER_BYTES
        header = held[start + 1 : body_at]
        if header[::2].strip(ESCAPE):
            return None, 1
        if len(held) < body_at:
            return None, 0
        length, checksum = self._header(unstuff(header))
        if not 2 <= length <= self.MAX_BODY_BYTES:
            return None, 1
        stuffed, end = held[body_at : body_at + length], held[body_at + length : body_at + length + 1]
        # A delimiter shows up a wrong length at once, so the frames behind it are not kept waiting.
        if START in stuffed or END in stuffed:
            return None, 1
        if not end:
            return None, 0
        body = unstuff(stuffed)
        if end != END or len(body) < 2 or not _WELL_STUFFED.fullmatch(stuffed):
            return None, 1
        packet = self._packet(body)
        intact = self._checksum(stuffed) == checksum
        return packet if intact else Damaged(packet.number, packet.command), self.HEADER_BYTES + length + 1
