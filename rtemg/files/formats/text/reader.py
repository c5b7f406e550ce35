"""Delimited text, read in blocks. NumPy's parser takes the clean ones; the rest go cell by cell."""

import codecs
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import HEAD_SAMPLES, Contents, check_signal_count, note_once
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.text import brainsight, metadata, natus, serial_log, spike2, wide
from rtemg.files.formats.text.cells import Dialect, find_dialect, find_first_row
from rtemg.files.formats.text.clocks import group_by_clock
from rtemg.files.formats.text.comments import Marks
from rtemg.files.formats.text.header import Header, first_table, parse
from rtemg.files.formats.text.pages import open_pages
from rtemg.files.reading import KNOWN
from rtemg.files.sweeps.names import CHANNEL_COLUMN

MAX_LINE_CHARACTERS = 2**18
# Read at a time. The header must end within the first block.
BLOCK_CHARACTERS = 2**19
# Blocks parsed on opening, however wide the table is.
_MAX_HEAD_BLOCKS = 8
# Fewer rows than this are a list of settings.
_MIN_ROWS = 8


def open_file(path: Path) -> Contents:
    encoding = _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        start = file.read(2**16)
        for export in (brainsight, natus, spike2):  # These are no tables.
            if export.SIGN.search(start):
                contents: Contents = export.parse(start + file.read())
                return contents
    return wide.open_wide(path, encoding, start) or _open_table(path, encoding)


def _open_table(path: Path, encoding: str) -> Contents:
    raw = next(_line_blocks(path, encoding), [])
    tidy, names = serial_log.find_tidier(raw) or (list, [])
    lines = first_table(tidy(raw))
    dialect = Dialect("\t") if names else find_dialect(lines)
    first, width = find_first_row(lines, dialect)
    widest = max(line.count(dialect.delimiter) for line in lines[first:]) + 1 if dialect.delimiter else width
    check_signal_count(width)
    header = parse(["\t".join(names)] if names else lines[:first], dialect, width, widest)
    check_signal_count(width := len(header.columns))
    if header.format == "LabChart text" and (pages := open_pages(header, _line_blocks(path, encoding))):
        return pages
    if header.format == "BIOPAC text" and all(
        re.fullmatch(r"\s*(\d{2,})?\s*", cell) for cell in dialect.split(lines[first])
    ):
        first += 1  # Each channel's number of samples.
    sample = [dialect.split(line) for line in lines[first :: max(1, len(lines) // 200)]]
    blank = [
        column
        for column in range(width)
        if header.columns[column].named
        and sum(any(map(str.strip, c[column : column + 1])) for c in sample) < len(sample) / 2
    ]
    blank += [
        column
        for column, cell in enumerate(sample[0][:width])
        if dialect.value(cell) is None
        and CHANNEL_COLUMN.fullmatch(naming.words(header.columns[column].label))
    ]
    table = _Table(lambda: map(tidy, _line_blocks(path, encoding)), first, header, blank)
    described = [*header.columns, *table.marks.signals]
    head, complete = table.head(len(described))
    samples = len(head)
    if not complete:
        line_bytes = len("\n".join(raw[first:]).encode(encoding, "replace")) / len(raw[first:])
        samples = max(samples + 1, round(path.stat().st_size / line_bytes))
    if header.format == "LabVIEW text" and np.isnan(head[:, 0]).all():
        metadata.add_intervals(described, [dialect.split(line) for line in lines[:first]])

    # A column with no name and no numbers comes from a delimiter at the end of each line.
    kept = [c for c, signal in enumerate(described) if np.isfinite(head[:, c]).any() or signal.named]
    kept = [column for column in kept if column not in table.marks.replaced]
    signals = [described[column] for column in kept]
    for signal, column in zip(signals, kept, strict=True):
        signal.head, signal.samples = head[:, column], samples
        if dialect.is_clock(lines[first], column):
            signal.label, signal.unit, signal.named = "time", "s", True
    group_by_clock(signals)
    return Contents(
        header.format,
        signals,
        lambda indices: table.blocks([kept[i] for i in indices]),
        notes=header.notes,
        lists=metadata.dose_lists(lines[:first], dialect),
    )


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2**16)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.45 * len(start) and not start[1 - offset :: 2].count(0):
            return name
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a spreadsheet or an archive; save it as CSV, or unpack it")
    if b"\0" in start[:1024].rstrip(b"\0"):
        raise InputError(f"its format is unknown; rtemg reads {KNOWN}")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # A wrong code page can harm only names and units. The usual ones agree on µ, except that of DOS.
        return "cp850" if b"\xe6V" in start else "cp1252"
    return "utf-8-sig"


def _line_blocks(path: Path, encoding: str) -> Iterator[list[str]]:
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(BLOCK_CHARACTERS):
            lines = (text + file.readline(MAX_LINE_CHARACTERS + 1)).removesuffix("\n").split("\n")
            if max(map(len, lines)) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"a line is longer than {MAX_LINE_CHARACTERS} characters; save one sample to a line"
                )
            yield lines


class _Table:
    """The rows below the header."""

    def __init__(
        self, lines: Callable[[], Iterator[list[str]]], first: int, header: Header, blank: Sequence[int]
    ) -> None:
        self._lines, self._dialect, self._first, self._header = lines, header.dialect, first, header
        below = (block[0 if number else first :] for number, block in enumerate(lines()))
        self.marks = Marks(header, blank, below)

    def head(self, columns: int) -> tuple[Floats, bool]:
        """The first rows, and whether they are all."""
        blocks, complete = [np.empty((0, columns))], True
        for block in self.blocks(range(columns), quiet=True):
            blocks.append(block)
            if sum(map(len, blocks)) >= HEAD_SAMPLES or len(blocks) > _MAX_HEAD_BLOCKS:
                complete = False
                break
        head = np.concatenate(blocks)
        if complete and len(head) < _MIN_ROWS:
            raise InputError(f"it holds {len(head) or 'no'} rows of numbers, so it is no recording")
        return head, complete

    def blocks(self, columns: Sequence[int], quiet: bool = False) -> Iterator[Floats]:
        """(n, columns) values, NaN for an empty cell. Unless `quiet`, oddities go into the notes."""
        done, skip = 0, self._first
        odd: dict[str, list[int]] = {}
        empty = 0  # Rows of NaN are held back, because those at the end of the file are no gap.
        width = len(self._header.columns)
        marked = max(columns) >= width
        for lines in self._lines():
            lines, done, skip = lines[skip:], done + skip, 0
            end = self._header.find_end(lines, [column for column in columns if column < width])
            if width == 1 and "" in lines:  # Alone in its row, an empty cell looks the same.
                count = lines.count("")
                odd.setdefault("A blank line was skipped", [done + lines.index("") + 1, 0])[1] += count
            table = self.marks.appended(lines[:end]) if marked else lines[:end]
            cells = width + marked * len(self.marks.signals)
            rows = self._quickly(table, columns, cells)
            if rows is None:
                rows = self._carefully(table, columns, cells, done, odd)
            filled = np.flatnonzero(~np.isnan(rows).all(axis=1))
            if len(filled):
                for left in range(empty, 0, -HEAD_SAMPLES):
                    yield np.full((min(left, HEAD_SAMPLES), len(columns)), np.nan)
                yield rows[: filled[-1] + 1]
                empty = len(rows) - filled[-1] - 1
            else:
                empty += len(rows)
            if end is not None:
                odd["Another table, or a block with other settings, was not read"] = [done + end + 1, 1]
                break
            done += len(lines)
        for what, (line, count) in () if quiet else odd.items():
            note_once(
                self._header.notes, f"{what}: line {line}" + (f" and {count - 1} more." if count > 1 else ".")
            )

    def _quickly(self, lines: list[str], columns: Sequence[int], width: int) -> Floats | None:
        """None if these lines need more care."""
        delimiter, text = self._dialect.delimiter, "\n".join(lines)
        if self._dialect.decimal == ",":
            if delimiter == "," or "." in text:
                return None
            text = text.replace(",", ".")
            lines = text.split("\n")
        # NumPy would not notice a row with too many cells, in which values may have moved.
        if delimiter and text.count(delimiter) > len(lines) * (width - 1):
            return None
        for _ in range(2):
            try:
                rows: Floats = np.loadtxt(
                    lines, delimiter=delimiter, usecols=columns, ndmin=2, quotechar='"', comments=None
                )
            except ValueError:
                if delimiter is None:
                    break
                # Empty cells, and those left off the end of a row, are spelt out.
                if width > 1 and text.count(delimiter) < len(lines) * (width - 1):
                    text = "\n".join(x and x + delimiter * (width - 1 - x.count(delimiter)) for x in lines)
                filled = f"\n{text}\n".replace(f"\n{delimiter}", f"\nnan{delimiter}")
                for after in (delimiter, delimiter, "\n"):
                    filled = filled.replace(delimiter + after, f"{delimiter}nan{after}")
                lines = filled.split("\n")
            else:
                # A stray quote would swallow the lines after it.
                return rows if '"' not in text or len(rows) == len(lines) - lines.count("") else None
        return None

    def _carefully(
        self, lines: list[str], columns: Sequence[int], width: int, done: int, odd: dict[str, list[int]]
    ) -> Floats:
        dialect, rows = self._dialect, []
        for number, line in enumerate(lines, done + 1):
            if not line.strip(" \0\x1a") or dialect.is_comment(line) or self._header.repeats(line):
                continue
            cells, problem = dialect.split(line), ""
            values = [dialect.value(cells[column]) if column < len(cells) else math.nan for column in columns]
            if any(dialect.is_number(cell) for cell in cells[width:]):
                values, problem = [math.nan] * len(values), "A row with too many cells became a gap"
            elif dialect.is_text(cells[: len(self._header.columns)]) and width > 1:
                values, problem = [], "Text among the rows was skipped"
            elif None in values:
                problem = "A cell that is not a number became a gap"
            if problem:
                odd.setdefault(problem, [number, 0])[1] += 1
            if values:
                rows.append(values)
        return np.array(rows, dtype=np.float64).reshape(-1, len(columns))
