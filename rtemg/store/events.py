"""What happened during a signal, for the exports: stimuli with their dose, the user's notes, and gaps."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools
from rtemg.core.stream import Note


class Event(NamedTuple):
    """One row of a table of events.

    Attributes:
        sample: Counted from the start of the recording's file.
        kind: "stimulus", "note", "gap", "sweep", or "rest" for what the analysis puts between sweeps.
        dose: In `StreamInfo.dose_unit`.
        samples: Its length, if it has one.
        channel: Of a gap, unless it is in all.
    """

    sample: int
    kind: str
    dose: float = math.nan
    width_us: float = math.nan
    train: int | None = None
    text: str = ""
    samples: int = 0
    channel: str = ""


def notes_in(log: Iterable[Note], start: int, stop: int) -> list[Event]:
    """The user's notes in these samples of a run's log, each on one line. One at the very end counts."""
    return [
        Event(note.sample, "note", text=one_line(note.text))
        for note in log
        if note.kind == "note" and note.sample is not None and start <= note.sample <= stop
    ]


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def stretches(lost: Bools) -> list[tuple[int, int]]:
    """The first sample and the length of each run of true values."""
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    return [(start, stop - start) for start, stop in edges.tolist()]


def date_at(started: str, after_s: float) -> datetime | None:
    """When a sample was taken, to the second; None if the recording does not say when it began."""
    if not started:
        return None
    return (datetime.fromisoformat(started) + timedelta(seconds=after_s)).replace(microsecond=0)
