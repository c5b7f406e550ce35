"""Text as Arduino sketches print it: a line per sample, with numbers or `label:number` pairs.

It has no counter or checksum, so a changed digit or a lost line goes unseen.
"""

import math
import re

import numpy as np

from firmware_bridge import events as ev

__all__ = ["MAX_LINE_BYTES", "Decoder", "Encoder"]

MAX_LINE_BYTES = 4096  # 128 channels at full precision
# Rows of one width in a row that settle the channel count: at first, and against an earlier count.
LOCK_ROWS, RELOCK_ROWS = 2, 50

_SEPARATORS = bytes.maketrans(b",;\t", b"   ")
_NUMERIC = b"0123456789+-.eE "
_LABEL = re.compile(rb"(?<![^\s,;])([A-Za-z_][\w.-]*) ?[:=]")
# Two letters in a row, or a header such as "x,y". A flipped bit in a row of numbers gives neither.
_WORD = re.compile(rb"[A-Za-z]{2}|^[A-Za-z]\d*[,;\t] ?[A-Za-z]")
_NOT_FINITE = re.compile(rb"\b(nan|inf|ovf)\b", re.IGNORECASE)


class Encoder:
    """The device's end."""

    def __init__(self, description: ev.Description) -> None:
        self._channels = description.channels

    def encode(self, event: ev.Event) -> bytes:
        """The bytes of an event; none if the protocol cannot say it. Send the `Description` once, first."""
        match event:
            case ev.Samples(counts):
                ev.check_counts(counts, self._channels)
                return "".join(",".join(map(repr, row)) + "\r\n" for row in counts.tolist()).encode()
            case ev.Description(labels):
                header = ",".join(" ".join(label.split()) for label in labels).encode()
                # A reader drops the first line, and would take labels such as "1,2" for a sample.
                return b"\r\n" if _parse(header) else b"\r\n%b\r\n" % header
            case ev.Message(text):
                return f"{text}\r\n".encode()
        return b""


class Decoder:
    """Turns lines into events, however they are split. The description has no sample rate and no unit.

    A line with words is a `Message`. Any other line that is not a row of the right width is a `Gap`.

    Args:
        channels: Found from the rows by default, and found again if it changes.

    Attributes:
        description, position, bad_frames, dropped_bytes: As in `native.Decoder`.
    """

    repeated_frames = 0  # they cannot be told from new ones

    def __init__(self, channels: int | None = None) -> None:
        if channels is not None and not 1 <= channels <= ev.MAX_CHANNELS:
            raise ev.ProtocolError(f"channels is {channels}; give 1 to {ev.MAX_CHANNELS}")
        self.description: ev.Description | None = None
        self.position = self.bad_frames = self.dropped_bytes = 0
        self._fixed = channels
        self._width = 0
        self._held = b""
        self._joined = False  # the first line end has come
        self._header = b""
        self._odd: list[list[float]] = []  # the latest rows in a row of one other width
        self._rows: list[list[float]] = []
        self._events: list[ev.Event] = []

    def feed(self, data: bytes) -> list[ev.Event]:
        """The events that `data` completes."""
        *lines, rest = (self._held + data).replace(b"\r", b"\n").split(b"\n")
        self._held = rest[: MAX_LINE_BYTES + 1]  # enough to know later that it was too long
        self.dropped_bytes += len(rest) - len(self._held)
        for line in lines:
            if not self._joined:
                self._joined = True
                self.dropped_bytes += len(line)
            elif len(line) > MAX_LINE_BYTES:
                self._on_damage(line, 1)
            elif line.strip():
                self._on_line(line)
        self._emit_rows()
        events, self._events = self._events, []
        return events

    def _on_line(self, line: bytes) -> None:
        row = _parse(line)
        if row is None:
            if _WORD.search(_LABEL.sub(b"", line)) and not _NOT_FINITE.search(line):
                self._header = line
                self._emit(ev.Message(line.decode(errors="replace").strip()))
            else:
                self._on_damage(line, 1)
        elif len(row) == self._width:
            self._odd.clear()
            self._rows.append(row)
            self.position += 1
        else:
            self._on_other_width(line, row)

    def _on_other_width(self, line: bytes, row: list[float]) -> None:
        if self._odd and len(row) != len(self._odd[0]):
            self._odd.clear()
        if len(row) <= ev.MAX_CHANNELS and self._fixed in (None, len(row)):
            self._odd.append(row)
        if len(self._odd) < (RELOCK_ROWS if self._width else 1 if self._fixed else LOCK_ROWS):
            if self._width or not self._odd:
                # Rows run together when a line end is lost.
                self._on_damage(line, max(1, (len(row) + self._width // 2) // max(self._width, 1)))
            return
        if self._width:
            self._emit(ev.Reset())
            self._odd = [row]  # the others have gone out as gaps
        self._width = len(row)
        self.description = ev.Description(self._labels(line), sample_format="float32")
        self._emit(self.description)
        self._rows, self._odd = self._odd, []
        self.position += len(self._rows)

    def _labels(self, line: bytes) -> tuple[str, ...]:
        # A single word is as likely to be a greeting as a header.
        header = re.split(rb"[,;\t]", self._header) if self._width > 1 else []
        for names in (_LABEL.findall(line), header):
            labels = tuple(name.decode(errors="replace").strip() for name in names)
            if len(labels) == len(set(labels)) == self._width and all(labels):
                return labels
        return ev.numbered_labels(self._width)

    def _on_damage(self, line: bytes, lost: int) -> None:
        self.dropped_bytes += len(line)
        self.bad_frames += 1
        if self._width:
            self._emit(ev.Gap(lost))
            self.position += lost

    def _emit(self, event: ev.Event) -> None:
        self._emit_rows()
        self._events.append(event)

    def _emit_rows(self) -> None:
        if self._rows:
            self._events.append(ev.Samples(np.array(self._rows)))
            self._rows = []


def _parse(line: bytes) -> list[float] | None:
    if b":" in line or b"=" in line:
        line = _LABEL.sub(b" ", line)
    if b";" in line.rstrip(b"; \t"):  # between semicolons a comma is a decimal sign
        line = line.replace(b",", b".")
    line = line.translate(_SEPARATORS)
    if line.translate(None, _NUMERIC):
        return None
    try:
        row = list(map(float, line.split()))
    except ValueError:
        return None
    return row if row and math.isfinite(sum(row)) else None
