"""XDF 1.0 chunks, to bytes and back.

pyxdf cannot write, loads a file whole, and may misread one that was cut short. So both ways are here.
"""

import enum
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats

MAGIC = b"XDF:"
BOUNDARY_MARK = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
# Recorders write a chunk about twice a second: 128 channels at 50 kHz make 26 MB.
MAX_CHUNK_BYTES = 256 * 2**20
DTYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8", "float32": "<f4", "double64": "<f8"}
_STAMPED = 8


class Tag(enum.IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


class Piece(NamedTuple):
    """One whole chunk. `content` follows the stream id, and `end` is the file position after it."""

    tag: int
    stream: int
    content: bytes
    end: int


class Span(NamedTuple):
    """File positions between which there are whole chunks."""

    start: int
    stop: int


def encode(tag: Tag, content: bytes, stream: int | None = None) -> bytes:
    head = struct.pack("<H", tag) if stream is None else struct.pack("<HI", tag, stream)
    return b"".join((_varint(len(head) + len(content)), head, content))


def encode_xml(tag: Tag, fields: Mapping[str, object], stream: int | None = None) -> bytes:
    """A header or footer. A mapping nests, and a list repeats its element."""

    def fill(parent: ElementTree.Element, children: Mapping[str, object]) -> ElementTree.Element:
        for name, values in children.items():
            for value in values if isinstance(values, list) else [values]:
                child = ElementTree.SubElement(parent, name)
                if isinstance(value, Mapping):
                    fill(child, value)
                else:  # XML has no way to hold control characters.
                    child.text = "".join(c if c.isprintable() else " " for c in str(value))
        return parent

    text = ElementTree.tostring(fill(ElementTree.Element("info"), fields), encoding="unicode")
    return encode(tag, b'<?xml version="1.0"?>' + text.encode(), stream)


def encode_regular(stream: int, first_s: float, values: NDArray[Any]) -> bytes:
    """(n, channels) samples, n > 0, of which only the first carries a time stamp."""
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).view(np.uint8)
    rows = np.zeros((len(raw), 1 + raw.shape[1]), np.uint8)
    rows[:, 1:] = raw
    head = _varint(len(rows)) + struct.pack("<Bd", _STAMPED, first_s)
    return encode(Tag.SAMPLES, head + rows.ravel()[1:].tobytes(), stream)


def encode_stamped(stream: int, samples: Sequence[tuple[float, bytes]]) -> bytes:
    """Samples that each have a time stamp, with their values as bytes."""
    body = b"".join(struct.pack("<Bd", _STAMPED, time_s) + values for time_s, values in samples)
    return encode(Tag.SAMPLES, _varint(len(samples)) + body, stream)


def encode_string(text: str) -> bytes:
    data = text.encode()
    return _varint(len(data)) + data


def pieces(path: Path, spans: Sequence[Span]) -> Iterator[Piece]:
    """The chunks in these parts of a file."""
    with path.open("rb") as file:
        for at, stop in spans:
            while piece := piece_at(file, at, stop):
                yield piece
                at = piece.end


def piece_at(file: BinaryIO, at: int, stop: int) -> Piece | None:
    """The chunk that starts at this position; None unless it ends by `stop`."""
    file.seek(at)
    if (width := file.read(1)) not in (b"\x01", b"\x04", b"\x08"):
        return None
    length = int.from_bytes(file.read(width[0]), "little")
    if not 2 <= length <= min(stop - file.tell(), MAX_CHUNK_BYTES):
        return None
    tag = int.from_bytes(file.read(2), "little")
    if tag in (Tag.FILE_HEADER, Tag.BOUNDARY) or length < 6:
        return Piece(tag, -1, file.read(length - 2), file.tell())
    return Piece(tag, int.from_bytes(file.read(4), "little"), file.read(length - 6), file.tell())


def decode_xml(content: bytes) -> ElementTree.Element:
    if b"<!ENTITY" in content:  # Entities can expand without bound, and XDF has no use for them.
        raise ValueError("a header declares XML entities")
    return ElementTree.fromstring(content.decode(errors="replace"))


def sample_count(content: bytes, width: int | None) -> int:
    """The samples in a chunk, checked against its length if each has `width` bytes of values."""
    count, at = _count(content)
    if width is not None:
        stamped, rest = divmod(len(content) - at - count * (1 + width), 8)
        if rest or not 0 <= stamped <= count:
            raise ValueError("a chunk of samples has the wrong length")
    return count


def decode_numbers(content: bytes, dtype: str, channels: int) -> tuple[Floats, NDArray[Any]]:
    """Time stamps (NaN where a sample has none) and (n, channels) values."""
    width, data = np.dtype(dtype).itemsize * channels, np.frombuffer(content, np.uint8)
    count, at = sample_count(content, width), 1 + content[0]
    stamped = (len(content) - at - count * (1 + width)) // 8
    if not count:
        return np.empty(0), np.empty((0, channels), dtype)
    # Writers stamp all samples, or only the first few. Any other pattern needs a walk through the chunk.
    order = np.arange(count)
    starts = at + order * (1 + width) + 8 * np.minimum(order, stamped)
    if not np.array_equal(data[starts] != 0, order < stamped):
        for row in range(count):
            starts[row] = at
            at += 1 + width + (8 if content[at] else 0)
    has_stamp = data[starts] == _STAMPED
    if has_stamp.sum() != stamped or data[starts[~has_stamp]].any():
        raise ValueError("the samples of a chunk are out of step")
    windows = np.lib.stride_tricks.sliding_window_view
    times_s = np.full(count, np.nan)
    if stamped:
        times_s[has_stamp] = windows(data, 8)[starts[has_stamp] + 1].view("<f8")[:, 0]
    return times_s, windows(data, width)[starts + 1 + 8 * has_stamp].view(dtype)


def decode_strings(content: bytes, channels: int) -> Iterator[tuple[float, str]]:
    """Each sample's time stamp (NaN if it has none) and its first channel."""
    count, at = _count(content)
    for _ in range(count):
        time_s = struct.unpack_from("<d", content, at + 1)[0] if content[at] else np.nan
        at += 9 if content[at] else 1
        texts = []
        for _ in range(channels):
            length, at = _read_varint(content, at)
            texts.append(content[at : at + length])
            at += length
        yield time_s, texts[0].decode(errors="replace")


def _varint(value: int) -> bytes:
    return bytes((1, value)) if value < 256 else struct.pack("<BI", 4, value)


def _read_varint(content: bytes, at: int) -> tuple[int, int]:
    end = at + 1 + content[at]
    if content[at] not in (1, 4, 8) or end > len(content):
        raise ValueError("a length is damaged")
    return int.from_bytes(content[at + 1 : end], "little"), end


def _count(content: bytes) -> tuple[int, int]:
    count, at = _read_varint(content, 0)
    if count > len(content):
        raise ValueError("a chunk claims more samples than it has bytes")
    return count, at
