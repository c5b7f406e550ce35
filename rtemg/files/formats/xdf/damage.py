"""Finds the sound chunks of an XDF file in which bytes were lost, added or zeroed."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from rtemg.files.formats.xdf import codec
from rtemg.files.formats.xdf.codec import Piece, Span, Tag

# How a chunk starts: its length, then one of the tags from STREAM_HEADER to STREAM_FOOTER.
_CHUNK_START = re.compile(rb"(?=(?:\x01.|\x04.{4}|\x08.{4}\0{4})[\x02-\x06]\0)", re.DOTALL)
_LONGEST_START, _SEARCH_BYTES = 11, 2**20
# A file that ends in this many zeros was given its length, but not its contents.
_ZEROED_BYTES = 64


def sound_spans(path: Path, take: Callable[[Piece], bool]) -> list[Span]:
    """The stretches of whole chunks. `take` gets each chunk in turn, and says whether it makes sense."""
    size, spans, at = path.stat().st_size, list[Span](), len(codec.MAGIC)
    with path.open("rb") as file:
        while at < size:
            piece = codec.piece_at(file, at, size)
            if piece and _is_whole(file, at, piece, size) and take(piece):
                spans.append(Span(spans.pop().start if spans and spans[-1].stop == at else at, piece.end))
                at = piece.end
            else:
                at = _next_start(file, at + 1, size)
    return spans


def _is_whole(file: BinaryIO, at: int, piece: Piece, size: int) -> bool:
    """The next chunk starts where this one ends, or else the damage lies after it."""
    if piece.tag != Tag.SAMPLES:
        return True
    if piece.end == size:
        return not piece.content.endswith(bytes(_ZEROED_BYTES))
    if _starts_here(file, piece.end, size):
        return True
    file.seek(piece.end)
    zeroed = piece.content.endswith(b"\0") and file.read(1) == b"\0"
    return not zeroed and _next_start(file, at + 1, size) >= piece.end


def _starts_here(file: BinaryIO, at: int, size: int) -> bool:
    """Also true of the first bytes of a chunk at which the file was cut."""
    file.seek(at)
    start = file.read(_LONGEST_START)
    return (
        at == size
        or bool(_CHUNK_START.match(start))
        or (len(start) < _LONGEST_START and start[0] in (1, 4, 8))
    )


def _next_start(file: BinaryIO, at: int, size: int) -> int:
    """Where two chunks next start in a row, which samples hardly ever imitate; `size` if nowhere."""
    for first in range(at, size, _SEARCH_BYTES):
        file.seek(first)
        data = file.read(_SEARCH_BYTES + _LONGEST_START)
        for found in _CHUNK_START.finditer(data):
            start = found.start()
            after = start + 1 + data[start]
            end = first + after + int.from_bytes(data[start + 1 : after], "little")
            if first + after + 6 < end <= size and _starts_here(file, end, size):
                return first + start
    return size
