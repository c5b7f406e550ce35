"""Text as Arduino sketches print it: a line per sample, with numbers or `label:number` pairs.

It has no counter or checksum, so a changed digit or a lost line goes unseen.
"""

import difflib
import math
import re
from typing import NamedTuple

import numpy as np

from firmware_bridge import events as ev

__all__ = ["MAX_LINE_BYTES", "Decoder", "Encoder"]

MAX_LINE_BYTES = 4096  # 128 channels at full precision
# Rows of one width in a row that settle the channel count: at first, and against an earlier count.
LOCK_ROWS, RELOCK_ROWS = 2, 50

_SEPARATORS = bytes.maketrans(b",;\t", b"   ")
_NUMERIC = b"0123456789+-.eE "
_LABEL = re.compile(rb"(?<![^\s,;])([A-Za-z_][\w.-]*) ?[:=]")
# A label of one or more words, its number, and perhaps a unit, which may also follow the label in brackets.
_UNIT = rb"(?:[munk]|\xc2\xb5|\xce\xbc)?(?:V|Nm|N|A|s|g)|deg|\xc2\xb0|%"
_FIELD = re.compile(
    rb"[\s,;|>]*([A-Za-z_\x80-\xff][\w\x80-\xff .#-]{0,63}?) ?(?:[(\[](%b)[)\]])? ?[:=]\s*"
    rb"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?: ?(%b)(?![^\s,;|])(?! ?[:=]))?(?![^\s,;|])"
    % (_UNIT, _UNIT)
)
_BARE_UNIT = re.compile(rb"(?<=[\d.]) ?(%b)(?![^\s,;])" % _UNIT)
# Two letters in a row, or a header such as "x,y". A flipped bit in a row of numbers gives neither.
_WORD = re.compile(rb"[A-Za-z]{2}|^[A-Za-z]\d*[,;\t] ?[A-Za-z]")
_NOT_FINITE = re.compile(rb"\b(nan|inf|ovf)\b", re.IGNORECASE)


class Fields(NamedTuple):
    """What one line says. A label or a unit is empty where it gives none."""

    values: list[float]
    labels: tuple[str, ...]
    units: tuple[str, ...]


def labelled(line: bytes) -> Fields | None:
    """None unless the line has a label before each number, as in "EMG left: 0.1 mV, force: 12 N"."""
    found, at, end = [], 0, len(line.rstrip(b" \t,;|"))
    while at < end:
        if not (field := _FIELD.match(line, at)):
            return None
        found.append(field)
        at = field.end()
    values = [float(field[3]) for field in found]
    if not found or not math.isfinite(sum(values)):
        return None
    return Fields(
        values,
        tuple(field[1].decode(errors="replace").strip() for field in found),
        tuple((field[2] or field[4] or b"").decode() for field in found),
    )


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
    """Turns lines into events, however they are split. The description has no sample rate and no scale.

    A line with words is a `Message`. Any other line that is not a row of the right width is a `Gap`.

    Args:
        channels: Found from the rows by default, and found again if it changes.

    Attributes:
        description, position, bad_frames, dropped_bytes: As in `native.Decoder`.
        units: What the lines write after each number; empty where they write nothing.
    """

    repeated_frames = 0  # they cannot be told from new ones

    def __init__(self, channels: int | None = None) -> None:
        if channels is not None and not 1 <= channels <= ev.MAX_CHANNELS:
            raise ev.ProtocolError(f"channels is {channels}; give 1 to {ev.MAX_CHANNELS}")
        self.description: ev.Description | None = None
        self.position = self.bad_frames = self.dropped_bytes = 0
        self.units: tuple[str, ...] = ()
        self._fixed = channels
        self._names: tuple[str, ...] = ()  # the labels on the lines, where they have any
        self._width = 0
        self._held = b""
        self._joined = False  # the first line end has come
        self._header = b""
        self._odd: list[list[float]] = []  # the latest rows in a row of one other kind
        self._odd_kind: object = None
        self._units: tuple[str, ...] = ()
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
        fields = _parse(line)
        if fields is None:
            if (
                _WORD.search(_LABEL.sub(b"", line))
                and not _NOT_FINITE.search(line)
                and not self._is_ours(line)
            ):
                self._on_message(line)
            else:
                self._on_damage(line, 1)
        elif len(fields.values) == self._width and (fields.labels, fields.units) == (
            self._names,
            self._units,
        ):
            self._odd.clear()
            self._rows.append(fields.values)
            self.position += 1
        else:
            self._on_other_kind(line, fields)

    def _is_ours(self, line: bytes) -> bool:
        """It has a label of the rows, so it was meant to be one."""
        return any(name.encode() + mark in line for name in self._names for mark in (b":", b"="))

    def _on_message(self, line: bytes) -> None:
        self._header = line
        self._emit(ev.Message(line.decode(errors="replace").strip()))

    def _on_other_kind(self, line: bytes, fields: Fields) -> None:
        """A row of another width, or with other labels or units, than those so far."""
        row, kind = fields.values, (len(fields.values), fields.labels, fields.units)
        if kind != self._odd_kind:
            self._odd, self._odd_kind = [], kind
        if len(row) <= ev.MAX_CHANNELS and self._fixed in (None, len(row)):
            self._odd.append(row)
        sure = self._fixed and not fields.labels  # A labelled line may be a setting, such as "Gain: 24".
        if len(self._odd) < (RELOCK_ROWS if self._width else 1 if sure else LOCK_ROWS):
            if (
                self._width
                and fields.labels
                and not self._is_ours(line)
                and not _is_near(fields.labels, self._names)
            ):
                self._on_message(line)
            elif self._width or not self._odd:
                # Rows run together when a line end is lost.
                self._on_damage(line, max(1, (len(row) + self._width // 2) // max(self._width, 1)))
            return
        if self._width:
            self._emit(ev.Reset())
            self._odd = [row]  # the others have gone out as gaps
        self._width, self._names, self._units = kind
        self.units = fields.units or ("",) * self._width
        self.description = ev.Description(self._labels(), sample_format="float32")
        self._emit(self.description)
        self._rows, self._odd = self._odd, []
        self.position += len(self._rows)

    def _labels(self) -> tuple[str, ...]:
        # A single word is as likely to be a greeting as a header.
        header = re.split(rb"[,;\t]", self._header) if self._width > 1 else []
        for labels in (self._names, tuple(name.decode(errors="replace").strip() for name in header)):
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


def _is_near(labels: tuple[str, ...], others: tuple[str, ...]) -> bool:
    """They could be the others with a damaged letter."""
    return difflib.SequenceMatcher(None, " ".join(labels), " ".join(others)).ratio() > 0.6


def _parse(line: bytes) -> Fields | None:
    units: tuple[str, ...] = ()
    if line.translate(_SEPARATORS).translate(None, _NUMERIC):
        if fields := labelled(line):
            return fields
        units = tuple(unit.decode() for unit in _BARE_UNIT.findall(line))
        line = _LABEL.sub(b" ", _BARE_UNIT.sub(b"", line))  # Only some of its numbers have a label.
    if b";" in line.rstrip(b"; \t"):  # between semicolons a comma is a decimal sign
        line = line.replace(b",", b".")
    line = line.translate(_SEPARATORS)
    if line.translate(None, _NUMERIC):
        return None
    try:
        row = list(map(float, line.split()))
    except ValueError:
        return None
    return Fields(row, (), units) if row and math.isfinite(sum(row)) and len(units) in (0, len(row)) else None
