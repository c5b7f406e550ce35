"""What the window keeps of each pulse, as a record array: from the engine, or ahead of it from pulses.csv."""

import csv
import functools
import itertools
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
_OF_STIMULUS = ("sample", "current_ma", "width_us")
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
        for name in ("index", "flags", *_OF_STIMULUS):
            rows[name] = [getattr(pulse, name) for pulse in pulses]
        figures = np.array([pulse._figures for pulse in pulses])
        for name, place in zip(KEPT, _KEPT_PLACES, strict=True):
            rows[name] = figures[:, place]
    return rows


def joined(*parts: Rows) -> Rows:
    """In order of time, since two trains' pulses may be reported out of order."""
    # As bytes, or NumPy would copy them field by field, ten times slower.
    rows: Rows = np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
    if (np.diff(rows["sample"]) < 0).any():
        order = np.argsort(rows["sample"], kind="stable")
        rows = rows.view(np.uint8).reshape(len(rows), -1)[order].ravel().view(rows.dtype)
    return rows


def from_table(path: Path, channels: int) -> Iterator[Rows]:
    """A piece at a time. Figures that its release did not have are NaN.

    It ends quietly where the table is missing or damaged, since the engine gives every pulse again.
    """
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header = next(csv.reader([file.readline()]))
            names = [name for name in ("pulse", "flags", *_OF_STIMULUS, *KEPT) if name in header]
            kinds = [(name, object if name == "flags" else float) for name in names]
            form: dict[str, Any] = {"delimiter": ",", "quotechar": '"', "comments": None, "dtype": kinds}
            while lines := list(itertools.islice(file, max(_LINES_AT_ONCE // channels, 1) * channels)):
                cells = np.loadtxt(lines, usecols=list(map(header.index, names)), **form).reshape(
                    -1, channels
                )
                if np.ptp(cells["pulse"], axis=1).any():  # It has other channels than the recording.
                    return
                rows = new_rows(len(cells), channels)
                rows["made"], rows["index"] = FROM_TABLE, cells["pulse"][:, 0]
                rows["flags"] = np.frompyfunc(_bits, 1, 1)(cells["flags"])
                for name in _OF_STIMULUS:
                    rows[name] = cells[name][:, 0]
                for name in KEPT:
                    rows[name] = cells[name] if name in names else np.nan
                yield rows
    except (OSError, ValueError, LookupError, csv.Error):
        return


@functools.cache
def _bits(reasons: str) -> int:
    return sum(Flag[name.upper()] for name in reasons.split("|") if name)
