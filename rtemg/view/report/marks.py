"""The user's notes and markers, as labelled lines across a chart of the run."""

import math
import re
import string
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rtemg.core.stream import Note
from rtemg.view import style

# In points, as the chart is. A letter is at most this wide.
FONT_PT, LETTER_PT = 9, 7
# matplotlib clips what it plots to the frame of the axes, and so tells where that lies.
_FRAME = re.compile(rb'<clipPath [^>]*>\s*<rect x="([\d.]+)" y="([\d.]+)" width="([\d.]+)" height="([\d.]+)"')


class Mark(NamedTuple):
    time_s: float
    label: str
    text: str


def marks_of(notes: Iterable[Note], sample_rate_hz: float) -> list[Mark]:
    """In order of time. A marker is labelled with its number, and the notes with letters."""
    marks, lettered = [], 0
    for note in sorted(notes, key=lambda note: note.sample or 0):
        marker = re.fullmatch(rf"{style.MARKER} ([0-9]{{1,6}})", note.text)
        label = marker[1] if marker else _letters(lettered := lettered + 1)
        marks.append(Mark((note.sample or 0) / sample_rate_hz, label, note.text))
    return marks


def marked(svg: bytes, marks: Sequence[Mark], start_s: float, stop_s: float, labelled: bool) -> bytes:
    """A chart of one plot, whose time axis has these ends, with a line at each mark."""
    if not (marks and start_s < stop_s and (frame := _FRAME.search(svg))):
        return svg
    left, top, width, height = map(float, frame.groups())
    parts, free = [], -math.inf
    for mark in (mark for mark in marks if start_s <= mark.time_s <= stop_s):
        x, half = left + width * (mark.time_s - start_s) / (stop_s - start_s), LETTER_PT * len(mark.label) / 2
        parts.append(f'<path d="M{x:.2f} {top - 2:g}v{height + 2:g}" stroke="black" stroke-dasharray="3 2"/>')
        if labelled and x - half >= free:  # No label covers another. The list has them all.
            parts.append(f'<text x="{x:.2f}" y="{top - 5:g}">{mark.label}</text>')
            free = x + half
    looks = f'stroke-width="0.7" font-family="sans-serif" font-size="{FONT_PT}" text-anchor="middle"'
    return svg.replace(b"</svg>", f'<g id="marks" {looks}>{"".join(parts)}</g></svg>'.encode())


def _letters(number: int) -> str:
    """A to Z, then AA, as a spreadsheet counts its columns."""
    before, last = divmod(number - 1, 26)
    return (_letters(before) if before else "") + string.ascii_uppercase[last]
