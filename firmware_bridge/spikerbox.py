"""Backyard Brains' serial protocol: two 7-bit bytes per value, with blocks of text in between.

It has no counter or checksum, so only damage to the framing shows; whole frames can vanish unseen.
"""

import re
from typing import NamedTuple

import numpy as np

from firmware_bridge import events as ev

__all__ = ["ASK_BOARD", "BOARDS", "START", "Board", "Decoder", "Encoder", "set_channels"]

BLOCK_START, BLOCK_END = b"\xff\xff\x01\x01\x80\xff", b"\xff\xff\x01\x01\x81\xff"
ASK_BOARD, START = b"b:;\n", b"start:;\n"
MAX_CHANNELS = 6
MAX_COUNT = 2**14 - 1
# Twice the longest reply, and 6 ms of samples that wait if a terminator is lost.
MAX_BLOCK_BYTES = 128
# Frames of one length in a row that settle the channel count; noise gives that once in 2**32 bytes.
LOCK_FRAMES = 16
# Bytes lost without two good frames in a row, after which the channel count is looked for again.
UNLOCK_BYTES = 256

_FRAME = {n: rb"[\x80-\xff][\x00-\x7f]{%d}" % (2 * n - 1) for n in range(1, MAX_CHANNELS + 1)}
_RUN = {n: re.compile(rb"(?:%b)+" % frame) for n, frame in _FRAME.items()}
_LOCK = re.compile(b"|".join(rb"((?:%b){%d})" % (frame, LOCK_FRAMES) for frame in _FRAME.values()))
_LOCK_BYTES = 2 * MAX_CHANNELS * LOCK_FRAMES
_TEXT = re.compile(rb"[\x20-\x7e]*")


class Board(NamedTuple):
    """A model's resolution, and its sample rate with 1, 2, ... channels."""

    bits: int
    rates_hz: tuple[float, ...]


# By the name that each gives in its HWT message.
BOARDS = {
    "MUSCUSB1": Board(10, (10_000,)),
    "HHIBOX": Board(10, (10_000,)),
    "MSBPCDC": Board(10, (10_000, 10_000, 5_000, 5_000)),
    "NSBPCDC": Board(10, (10_000, 10_000, 5_000, 5_000)),
    "NRNSBPRO": Board(14, (10_000,) * 4),
    "MUSCLESS": Board(10, tuple(2e6 / (199 * n) for n in range(1, 7))),  # its timer runs 0.5 % fast
    "HUMANSB": Board(14, (5_000,) * 4),
    "UNIBOX": Board(14, (42_661.5,) * 4),
}


def set_channels(channels: int) -> bytes:
    """The command that sets a SpikerShield's channel count."""
    return b"c:%d;\n" % _checked(channels)


def _checked(channels: int) -> int:
    if channels not in _FRAME:
        raise ev.ProtocolError(f"a SpikerBox has 1 to {MAX_CHANNELS} channels, not {channels}")
    return channels


class Encoder:
    """The device's end. The description's name is the board type, if it is one of `BOARDS`."""

    def __init__(self, description: ev.Description) -> None:
        self._channels = _checked(description.channels)

    def encode(self, event: ev.Event) -> bytes:
        """The bytes of an event; none if the protocol cannot say it. A `Sync` is timed by where it is put."""
        match event:
            case ev.Samples(counts):
                ev.check_counts(counts, self._channels, (0, MAX_COUNT))
                pairs = np.stack((counts >> 7, counts & 0x7F), axis=2).astype(np.uint8)
                pairs[:, 0, 0] |= 0x80
                return pairs.tobytes()
            case ev.Description(name=name) if name in BOARDS:
                return self.encode(ev.Message(f"HWT:{name}"))
            case ev.Sync(channel=channel):
                return self.encode(ev.Message(f"EVNT:{channel + 1}"))
            case ev.Message(text):
                if len(text) >= MAX_BLOCK_BYTES or not (text.isascii() and text.isprintable()):
                    raise ev.ProtocolError(f"a message must be under {MAX_BLOCK_BYTES} printable characters")
                return BLOCK_START + text.encode() + b";" + BLOCK_END
        return b""


class Decoder:
    """Turns a SpikerBox's bytes into events, however they are split.

    Every item of a block is a `Message`, and `EVNT` is a `Sync` too. Until `HWT` names a known board the
    description has no sample rate; it is then given again.

    Args:
        channels: Found from the frames by default, and found again if it changes.

    Attributes:
        description, position, bad_frames, dropped_bytes: As in `native.Decoder`.
    """

    repeated_frames = 0  # they cannot be told from new ones

    def __init__(self, channels: int | None = None) -> None:
        self.description: ev.Description | None = None
        self.position = self.bad_frames = self.dropped_bytes = 0
        self._fixed = channels is not None
        self._channels = 0 if channels is None else _checked(channels)  # 0 while it is looked for
        self._board = ""
        self._held = b""  # may be the beginning of a block
        self._data = b""  # free of blocks, and not yet a frame
        self._damage = 0  # bytes dropped since the last good frame
        self._cut_frame = False  # a frame began among them
        self._strikes = 0  # bytes dropped since two good frames in a row
        self._events: list[ev.Event] = []

    def feed(self, data: bytes) -> list[ev.Event]:
        """The events that `data` completes."""
        data, at = self._held + data, 0
        while (start := data.find(BLOCK_START, at)) >= 0:
            self._on_data(data[at:start])
            body = start + len(BLOCK_START)
            limit = body + MAX_BLOCK_BYTES + len(BLOCK_END)
            end = data.find(BLOCK_END, body, limit)
            if end >= 0 and data.find(BLOCK_START, body, end) < 0:
                self._on_block(data[body:end])
                at = end + len(BLOCK_END)
            elif end >= 0 or len(data) >= limit:
                text = _TEXT.match(data, body, limit)
                at = text.end() if text else body
                self.bad_frames += 1
                self.dropped_bytes += at - start
            else:
                at = start
                break
        else:
            kept = next(n for n in range(len(BLOCK_START) - 1, -1, -1) if data.endswith(BLOCK_START[:n], at))
            self._on_data(data[at : len(data) - kept])
            at = len(data) - kept
        self._held = data[at:]
        events, self._events = self._events, []
        return events

    def _on_block(self, body: bytes) -> None:
        for item in filter(None, map(str.strip, body.decode("latin-1").split(";"))):
            self._events.append(ev.Message(item))
            name, _, value = item.partition(":")
            if name == "HWT":
                self._board = value
                if self.description and self._channels:
                    self._describe()
            elif name == "EVNT" and len(value) == 1 and "1" <= value <= "9":
                waiting = 0 if self._channels else sum(byte >> 7 for byte in self._data)
                self._events.append(ev.Sync(self.position + waiting, channel=int(value) - 1))

    def _on_data(self, data: bytes) -> None:
        data, at = self._data + data, 0
        while True:
            if not self._channels:
                lock = _LOCK.search(data, at)
                start = lock.start() if lock else max(at, len(data) - _LOCK_BYTES)
                self.dropped_bytes += start - at
                at = start
                if not lock:
                    break
                self._channels = lock.lastindex or 0
                if self.description:
                    self._events.append(ev.Reset())
                    self.description = None
                self._damage = self._strikes = 0
            if len(data) - at < 2 * self._channels:
                break
            if run := _RUN[self._channels].match(data, at):
                self._on_frames(run[0])
                at = run.end()
            else:
                self._on_stray(data[at])
                at += 1
        self._data = data[at:]

    def _on_stray(self, byte: int) -> None:
        self.dropped_bytes += 1
        if self.description:
            self.bad_frames += not self._damage
            self._damage += 1
            self._cut_frame |= byte >= 0x80
            self._strikes += 1
            if self._strikes > UNLOCK_BYTES and not self._fixed:
                self._channels = 0

    def _on_frames(self, data: bytes) -> None:
        size = 2 * self._channels
        if not self.description:
            self._describe()
        if self._damage and (lost := max((self._damage + size // 2) // size, int(self._cut_frame))):
            self._events.append(ev.Gap(lost))
            self.position += lost
        if not self._damage or len(data) > size:
            self._strikes = 0
        self._damage, self._cut_frame = 0, False
        words = np.frombuffer(data, ">u2").reshape(-1, self._channels)
        self._events.append(ev.Samples(((words >> 1 & 0x3F80) | (words & 0x7F)).astype(np.int16)))
        self.position += len(words)

    def _describe(self) -> None:
        channels = self._channels
        bits, rates_hz = BOARDS.get(self._board, Board(10, ()))
        description = ev.Description(
            ev.numbered_labels(channels),
            rates_hz[channels - 1] if channels <= len(rates_hz) else None,
            zero_counts=(2 ** (bits - 1),) * channels,
            name=self._board,
        )
        if description != self.description:
            self.description = description
            self._events.append(description)
