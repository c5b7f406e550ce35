"""What the window keeps of each pulse, as a record array: from the engine, or ahead of it from pulses.csv."""

import csv
import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import FIGURES, Flag, Pulse

Rows = NDArray[Any]

KEPT = (
    "amplitude_mv", "first_phase_mv", "second_phase_mv", "latency_ms", "duration_ms", "area_mv_ms", "mdf_hz",
    "h_amplitude_mv", "h_latency_ms", "background_rms_mv", "fatigue", "m_from_ms", "m_to_ms", "h_from_ms",
    "h_to_ms",
)  # fmt: skip
# The `made` of rows that no pass of the engine has given.
FROM_TABLE = -1
# As many as are read in some 20 ms.
_LINES_AT_ONCE = 3_000
_KEPT_PLACES = [FIGURES.index(name) for name in KEPT]


def new_rows(count: int, channels: int) -> Rows:
    """`made` is the number of the pass. `flags` and each figure have a value for each channel."""
    whole = [("index", "i8"), ("sample", "i8"), ("made", "i4"), ("current_ma", "f4"), ("width_us", "f4")]
    each = [("flags", "i4", (channels,)), *((name, "f4", (channels,)) for name in KEPT)]
    return np.zeros(count, [*whole, *each])


def from_pulses(pulses: Sequence[Pulse], channels: int, made: int) -> Rows:
    rows = new_rows(len(pulses), channels)
    if pulses:
        rows["made"] = made
        for name in ("index", "sample", "current_ma", "width_us", "flags"):
            rows[name] = [getattr(pulse, name) for pulse in pulses]
        figures = np.array([pulse._figures for pulse in pulses])
        for name, place in zip(KEPT, _KEPT_PLACES, strict=True):
            rows[name] = figures[:, place]
    return rows


def from_table(path: Path, channels: int) -> Iterator[Rows]:
    """A piece at a time. Figures that its release did not have are NaN.

    It ends quietly where the table is missing or damaged, since the engine gives every pulse again.
    """
    try:
        with path.open(encoding="utf-8", newline="") as file:
            lines = csv.reader(file)
            header = next(lines, [])
            names = [name for name in ("pulse", "sample", "current_ma", "width_us", *KEPT) if name in header]
            numbers, flags_at = operator.itemgetter(*map(header.index, names)), header.index("flags")
            while piece := list(itertools.islice(lines, max(_LINES_AT_ONCE // channels, 1) * channels)):
                values = np.array(list(map(numbers, piece)), float).reshape(-1, channels, len(names))
                columns, rows = dict(zip(names, values.T, strict=True)), new_rows(len(values), channels)
                if np.ptp(columns["pulse"], axis=0).any():  # It has other channels than the recording.
                    return
                rows["made"], rows["index"] = FROM_TABLE, columns["pulse"][0]
                rows["flags"] = np.reshape([_bits(line[flags_at]) for line in piece], (-1, channels))
                for name in ("sample", "current_ma", "width_us"):
                    rows[name] = columns[name][0]
                for name in KEPT:
                    rows[name] = columns[name].T if name in columns else np.nan
                yield rows
    except (OSError, ValueError, LookupError, TypeError, csv.Error):
        return


@functools.cache
def _bits(reasons: str) -> int:
    return sum(Flag[name.upper()] for name in reasons.split("|") if name)
