"""Delimited text, read in blocks. NumPy's parser takes the clean ones; the rest go cell by cell."""

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rtemg.config import MAX_CHANNELS
from rtemg.errors import InputError
from rtemg.files import naming, timebase
from rtemg.files.contents import HEAD_SAMPLES, Contents, Signal, check_signal_count, note_once
from rtemg.files.formats import text_header
from rtemg.files.formats.text_cells import Dialect, find_dialect, find_first_row
from rtemg.files.reading import KNOWN
from rtemg.results import Floats

MAX_LINE_CHARACTERS = 2**18
# Read at a time. The header must end within the first block.
BLOCK_CHARACTERS = 2**19
# Blocks parsed on opening, however wide the table is.
_MAX_HEAD_BLOCKS = 8
# A nameless table of many columns that is shorter than this is a set of sweeps.
_MAX_SWEEP_S, _MIN_SWEEPS = 0.25, 10
_CHANNEL_COLUMN = re.compile(r"(channel|muscle|sensor|electrode)( (index|id|name|no|number))?")


def open_file(path: Path) -> Contents:
    encoding = _encoding(path)
    lines = text_header.first_table(next(_line_blocks(path, encoding), []))
    dialect = find_dialect(lines)
    first, width = find_first_row(lines, dialect)
    check_signal_count(width)
    header = text_header.parse(lines[:first], dialect, width)
    if header.format == "BIOPAC text" and all(
        re.fullmatch(r"\s*(\d{2,})?\s*", cell) for cell in dialect.split(lines[first])
    ):
        first += 1  # Each channel's number of samples.
    table = _Table(path, encoding, dialect, first, header)

    blocks, complete = [], True
    for block in table.blocks(range(width), quiet=True):
        blocks.append(block)
        if sum(map(len, blocks)) >= HEAD_SAMPLES or len(blocks) == _MAX_HEAD_BLOCKS:
            complete = False
            break
    if not blocks:
        raise InputError("it holds no rows of numbers")
    head = np.concatenate(blocks)
    samples = len(head)
    if not complete:
        line_bytes = len("\n".join(lines[first:]).encode(encoding, "replace")) / len(lines[first:])
        samples = round(path.stat().st_size / line_bytes)

    # A column with neither name nor number is the nothing after a closing delimiter.
    kept = [c for c in range(width) if np.isfinite(head[:, c]).any() or header.columns[c].named]
    signals = [header.columns[column] for column in kept]
    for signal, column in zip(signals, kept, strict=True):
        signal.head, signal.samples = head[:, column], samples
        if dialect.is_clock(lines[first], column):
            signal.label, signal.unit, signal.named = "time", "s", True
    _group_by_clock(signals)
    _refuse_stacked_channels(signals)
    if complete:
        _refuse_sweep_columns(signals)
    return Contents(
        header.format, signals, lambda indices: table.blocks([kept[i] for i in indices]), notes=table.notes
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


def _group_by_clock(signals: Sequence[Signal]) -> None:
    """Where each signal has a time column of its own, those with the same times belong together."""
    clocks = [s for s in signals if s.named and naming.is_time(s.label, s.unit)]
    alternating = len(clocks) > 1 and all(signal is not clocks[1] for signal in signals[:2])
    if not clocks:
        for signal in signals:
            signal.group = str(signal.rate_hz)
    elif alternating:
        seen: list[Floats] = []
        group, rate_hz = -1, math.nan
        for signal in signals:
            if signal.head is not None and any(signal is clock for clock in clocks):
                start = signal.head[:64]
                group = next((i for i, times in enumerate(seen) if _mostly_equal(times, start)), len(seen))
                seen.append(start)
                unit_s = naming.time_unit(signal.label, signal.unit)
                rate_hz = timebase.rate_of(signal.head, unit_s or math.nan)
            signal.group, signal.rate_hz = group, signal.rate_hz if signal.rate_hz > 0 else rate_hz


def _mostly_equal(first: Floats, second: Floats) -> bool:
    return bool(np.isclose(first, second, rtol=0, atol=0, equal_nan=True).mean() > 0.8)


def _refuse_stacked_channels(signals: Sequence[Signal]) -> None:
    """A table in long form, read row by row, would be one channel at a multiple of the rate."""
    for signal in signals:
        if signal.head is not None and _CHANNEL_COLUMN.fullmatch(naming.words(signal.label)):
            names = np.unique(signal.head)
            clocks = (s.head for s in signals if s.head is not None and naming.is_time(s.label, s.unit))
            repeats = any(len(np.unique(times)) <= 0.55 * len(times) for times in clocks)
            if repeats and (np.isnan(names).all() or 1 < len(names) <= MAX_CHANNELS):
                raise InputError(
                    f"its column {signal.label!r} stacks several channels; save a column for each"
                )


def _refuse_sweep_columns(signals: Sequence[Signal]) -> None:
    names = [
        not s.named or re.search(r"sweep|trial|trace|epoch", s.label, re.IGNORECASE) for s in signals[1:]
    ]
    if len(names) >= _MIN_SWEEPS and all(names) and (times := signals[0].head) is not None:
        step = timebase.step_of(times) if timebase.looks_like_time(times) else math.nan
        if (length_s := step * len(times) * (timebase.guess_unit(step) or math.nan)) < _MAX_SWEEP_S:
            raise InputError(timebase.SWEEPS.format(f"{len(names)} columns of {length_s * 1e3:.0f} ms"))


class _Table:
    """The rows below the header."""

    def __init__(self, path: Path, encoding: str, dialect: Dialect, first: int, header: text_header.Header):
        self.notes: list[str] = []
        self._path, self._encoding, self._dialect, self._first = path, encoding, dialect, first
        self._header = header

    def blocks(self, columns: Sequence[int], quiet: bool = False) -> Iterator[Floats]:
        """(n, columns) values, NaN for an empty cell. Unless `quiet`, oddities go into the notes."""
        done, skip = 0, self._first
        odd: dict[str, list[int]] = {}
        empty = 0  # Rows of NaN are held back, because those at the end of the file are no gap.
        for lines in _line_blocks(self._path, self._encoding):
            lines, done, skip = lines[skip:], done + skip, 0
            end = self._header.find_end(lines, columns)
            if (
                len(self._header.columns) == 1 and "" in lines
            ):  # Alone in its row, an empty cell looks the same.
                odd.setdefault("A blank line was skipped", [done + lines.index("") + 1, 0])[1] += lines.count(
                    ""
                )
            rows = self._quickly(lines[:end], columns)
            if rows is None:
                rows = self._carefully(lines[:end], columns, done, odd)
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
            note_once(self.notes, f"{what}: line {line}" + (f" and {count - 1} more." if count > 1 else "."))

    def _quickly(self, lines: list[str], columns: Sequence[int]) -> Floats | None:
        """None if these lines need more care."""
        delimiter, text = self._dialect.delimiter, "\n".join(lines)
        if self._dialect.decimal == ",":
            if delimiter == "," or "." in text:
                return None
            text = text.replace(",", ".")
            lines = text.split("\n")
        # NumPy would not notice a row with too many cells, in which values may have moved.
        if delimiter and text.count(delimiter) > len(lines) * self._header.delimiters:
            return None
        for _ in range(2):
            try:
                rows: Floats = np.loadtxt(
                    lines, delimiter=delimiter, usecols=columns, ndmin=2, quotechar='"', comments=None
                )
            except ValueError:
                if delimiter is None:
                    break
                filled = f"\n{text}\n".replace(f"\n{delimiter}", f"\nnan{delimiter}")
                for after in (delimiter, delimiter, "\n"):
                    filled = filled.replace(delimiter + after, f"{delimiter}nan{after}")
                lines = filled.split("\n")
            else:
                # A stray quote would swallow the lines after it.
                return rows if '"' not in text or len(rows) == len(lines) - lines.count("") else None
        return None

    def _carefully(
        self, lines: list[str], columns: Sequence[int], done: int, odd: dict[str, list[int]]
    ) -> Floats:
        dialect, width, rows = self._dialect, len(self._header.columns), []
        for number, line in enumerate(lines, done + 1):
            if not line.strip(" \0\x1a") or dialect.is_comment(line) or self._header.repeats(line):
                continue
            cells, problem = dialect.split(line), ""
            values = [dialect.value(cells[column]) if column < len(cells) else math.nan for column in columns]
            if any(dialect.is_number(cell) for cell in cells[width:]):
                values, problem = [math.nan] * len(values), "A row with too many cells became a gap"
            elif dialect.is_text(cells) and width > 1:
                values, problem = [], "Text among the rows was skipped"
            elif None in values:
                problem = "A cell that is not a number became a gap"
            if problem:
                odd.setdefault(problem, [number, 0])[1] += 1
            if values:
                rows.append(values)
        return np.array(rows, dtype=np.float64).reshape(-1, len(columns))
