"""The table that lists a study's files, as people type it and spreadsheets save it."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from rtemg.core.errors import InputError
from rtemg.core.text import listed, printable

# Each column, with the other names that it may have. Only the first four are needed.
_NAMES = {
    "file": ("file name", "filename", "path", "recording"),
    "subject": ("participant", "subject id", "participant id"),
    "condition": (),
    "time": ("time point", "timepoint"),
    "edits": (),
}
NEEDED = tuple(_NAMES)[:4]
_MAX_BYTES, _MAX_TITLE_ROWS = 16_000_000, 50
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Entry(NamedTuple):
    """One row. With an `error`, it cannot be analysed.

    Attributes:
        name, path: The file as it is written, and where that is.
        edits: The edits.toml that the row names, if any.
        others: The table's other columns, such as group or age.
    """

    line: int
    subject: str
    condition: str
    time: str
    name: str
    path: Path
    edits: Path | None
    others: Mapping[str, str]
    error: str


def load(path: Path) -> list[Entry]:
    """Raises `InputError` if the table as a whole cannot be used."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        return _entries(_decoded(data), path.parent)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _decoded(data: bytes) -> str:
    if data.startswith(_WORKBOOKS):
        raise InputError("this is a workbook or an archive; save the table as CSV")
    if len(data) > _MAX_BYTES:
        raise InputError("it is too large for a table of files")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV is in Windows' code page.
        return data.decode("cp1252", errors="replace")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are neither empty nor a comment, with their line."""
    reader = csv.reader(io.StringIO(text.rstrip("\x1a"), None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            yield reader.line_num, cells


def _column(heading: str) -> str:
    """Our name for it, or else the heading itself."""
    words = " ".join(re.split(r"[\W_]+", heading.casefold())).strip()
    return next((name for name, others in _NAMES.items() if words in (name, *others)), heading)


def _header(text: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The columns' names, and the rows below them."""
    best: list[str] = []
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter)
        for _, cells in itertools.islice(rows, _MAX_TITLE_ROWS):
            if set(NEEDED) <= set(columns := list(map(_column, cells))):
                return columns, rows
            best = max(best, columns, key=lambda names: len(set(names) & set(NEEDED)))
    if not best:
        raise InputError(f"it needs a first row with the columns {', '.join(NEEDED)}")
    missing = " or ".join(name for name in NEEDED if name not in best)
    raise InputError(
        f"it has no column {missing}; it has {printable(listed(best))}, and needs {', '.join(NEEDED)}"
    )


def _entries(text: str, folder: Path) -> list[Entry]:
    columns, rows = _header(text)
    if twice := [name for name in columns if name and columns.count(name) > 1]:
        raise InputError(f"it has two columns for {printable(twice[0])}; rename one")
    entries = [
        _entry(line, cells, columns, folder) for line, cells in rows if list(map(_column, cells)) != columns
    ]
    if not entries:
        raise InputError("it lists no files")
    return entries


def _entry(line: int, cells: Sequence[str], columns: Sequence[str], folder: Path) -> Entry:
    row = dict.fromkeys(columns, "") | dict(zip(columns, cells, strict=False))
    name, error = row["file"], ""
    if any(cells[len(columns) :]):
        error = (
            f"line {line} has more cells than the heading; put quotes around a cell that holds a separator"
        )
    elif any("\n" in row[column] or "\0" in row[column] for column in NEEDED):
        error = f"a cell that ends in line {line} holds a line break or a damaged character; check its quotes"
    elif empty := [column for column in ("file", "subject", "time") if not row[column]]:
        error = f"line {line} has no {' and no '.join(empty)}; fill in every row"
    path = folder if error else _located(folder, name)
    edits = _located(folder, row["edits"]) if row.get("edits") and not error else None
    others = {column: cell for column, cell in row.items() if column and column not in _NAMES}
    # Names that look the same must be the same, whatever their spaces and however an accent is encoded.
    subject, condition, time = (" ".join(unicodedata.normalize("NFC", row[c]).split()) for c in NEEDED[1:])
    return Entry(line, subject, condition, time, name, path, edits, others, error)


def _located(folder: Path, name: str) -> Path:
    """From the table's folder. A table that was written on Windows works elsewhere too."""
    paths = (folder / os.path.expanduser(text) for text in (name, name.replace("\\", "/")))  # noqa: PTH111
    return next(filter(os.path.exists, paths), folder / name)
