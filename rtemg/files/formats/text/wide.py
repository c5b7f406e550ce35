"""Text with a whole sweep or channel on each line, which may be far longer than a table's."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, Signal
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.text import metadata
from rtemg.files.formats.text.cells import Dialect, find_dialect
from rtemg.files.sweeps import axes, rows, times

# Such a file is read whole.
MAX_BYTES = 2**30
_SEPARATOR = re.compile(r"[\t;|, ]+")


def open_wide(path: Path, encoding: str, start: str) -> Contents | None:
    """None if the file, which begins with `start`, is a table that runs down its columns."""
    widths = [len(_SEPARATOR.findall(line)) for line in start.split("\n")]
    if np.median(widths[len(widths) // 2 :][:2] + widths[-2:]) < axes.MIN_SAMPLES / 2 and max(widths) < 256:
        return None
    size = path.stat().st_size
    with path.open(encoding=encoding, errors="replace") as file:
        lines = (file.read(2**19) + file.readline(MAX_BYTES)).splitlines()
        try:
            dialect = find_dialect([line[:2000] for line in lines if len(line) > 2 * axes.MIN_SAMPLES])
        except InputError:
            return None
        first = next((i for i, line in enumerate(lines) if _is_row(_split(line, dialect), dialect)), None)
        if first is None or size > MAX_BYTES:
            return None
        width = len(_split(lines[first], dialect))
        above, labels, first = _header(lines, first, width, dialect)
        short = size / len(lines[min(first, len(lines) - 1)].encode(encoding, "replace")) < 1.5 * width
        if not (short or rows.has_times(labels)):
            return None
        lines = lines[first:] + file.read().splitlines()
    table = [cells for line in lines if _is_row(cells := _split(line, dialect), dialect, least=0.25)]
    if not table:
        return None
    width = max(len(labels), *map(len, table))
    labels += [""] * (width - len(labels))
    values = np.array([np.append(_numbers(c, dialect), [math.nan] * (width - len(c))) for c in table])
    if not rows.runs_along_rows(labels, values):
        return None
    words = {
        column: [cells[column].strip() for cells in table]
        for column in np.flatnonzero(np.isnan(values[min(1, len(values) - 1) :]).all(axis=0)).tolist()
        if all(column < len(cells) for cells in table) and dialect.value(table[-1][column]) is None
    }
    like = Signal("", named=False)
    metadata.add_remarks([like], above, [[cell.strip() for cell in dialect.split(line)] for line in above])
    contents = rows.from_rows("delimited text", labels, values, words, like)
    contents.lists = metadata.dose_lists(above, dialect)
    return contents


def _split(line: str, dialect: Dialect) -> list[str]:
    if '"' not in line:
        return line.split(dialect.delimiter)
    return next(csv.reader([line], delimiter=dialect.delimiter or " ", skipinitialspace=True))


def _is_row(cells: Sequence[str], dialect: Dialect, least: float = 0.5) -> bool:
    some = cells[:: max(1, len(cells) // 64)]
    return len(cells) >= axes.MIN_SAMPLES and sum(map(dialect.is_number, some)) > least * len(some)


def _numbers(cells: Sequence[str], dialect: Dialect) -> Floats:
    """NaN for text."""
    return np.array([dialect.value(cell) for cell in cells], dtype=np.float64)


def _header(lines: list[str], first: int, width: int, dialect: Dialect) -> tuple[list[str], list[str], int]:
    """The remarks, the names of the columns, and where the rows begin."""
    above = [line for line in lines[:first] if line.strip(" \t,;")]
    cells = [cell.strip() for cell in _split(lines[first], dialect)]
    # Below a word stands a number, and the rest counts up: these numbers are names.
    below = _split("".join(lines[first + 1 : first + 2]), dialect)
    worded = any(
        dialect.value(a) is None and dialect.is_number(b) for a, b in zip(cells[:8], below, strict=False)
    )
    named = dialect.value(cells[0]) is None and not naming.is_time(*naming.split_unit(cells[0]))
    if (worded or named) and times.are_even(_numbers(cells[-axes.MIN_SAMPLES :], dialect)):
        return above, cells, first + 1
    # A row of units may lie above or below the names, and has fewer different cells.
    wide = [[cell.strip() for cell in _split(line.lstrip("#% "), dialect)] for line in above[-3:]]
    wide = [cells for cells in wide if len(cells) >= width - 1]
    names = max(wide, key=lambda cells: len(set(cells)), default=[])
    units = [f"Unit: {cells[-2]}" for cells in wide if cells is not names]
    return [line for line in above if len(_split(line, dialect)) < width - 1] + units, names, first
