"""The colours and words that the terminal, the monitor and the report share."""

import math

from rtemg.core.results import Flag, Layout
from rtemg.core.stream import Note

# From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
RAW, CLEAN, BLANKED, FATIGUE, AMPLITUDE, FREQUENCY = (
    "#666666", "#0072b2", "#e69f00", "#d55e00", "#009e73", "#cc79a7",
)  # fmt: skip
FLAGGED = "#b5b5b5"
# A fresh muscle's noise should look flat, so the fatigue axis reaches at least this high.
MIN_FATIGUE_TOP = 0.1
# A marker is a note whose text is this word and its number.
MARKER = "Marker"


def unit_text(unit: str) -> str:
    """What to write on an axis for a unit of `StreamInfo`."""
    return "mV" if unit == "mV" else "unknown unit"


def dose_unit_text(unit: str) -> str:
    """What to write after a dose."""
    return {"unknown": "", "us": "µs"}.get(unit, unit)


def number_text(value: float, spec: str, unit: str = "") -> str:
    """A dash for what is unknown."""
    return f"{value:{spec}} {unit}".rstrip() if math.isfinite(value) else "–"


def note_text(note: Note) -> str:
    if note.state:
        return f"Stimulation {note.state}: {note.text}"
    return f"Warning: {note.text}" if note.kind == "warning" else note.text


def own_note_text(note: Note, sample_rate_hz: float) -> str:
    """A user's note or marker with its time, as a receipt for it."""
    at = f"at {(note.sample or 0) / sample_rate_hz:.1f} s"
    return f"{note.text} {at}." if "marker" in note.values else f"Note {at}: {note.text}"


def train_text(train: int | None) -> str:
    """People count trains from 1, as they do outputs. The T keeps that apart from the stored index."""
    return "–" if train is None else f"T{train + 1}"


def layout_text(layout: Layout) -> str:
    """Where a layout comes from, in a word."""
    return "unsure" if not layout.sure else "given" if layout.given else "found"


def flag_text(flag: Flag) -> str:
    """One flag in plain words."""
    return str(flag).replace("_", " ")
