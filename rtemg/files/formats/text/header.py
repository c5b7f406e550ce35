"""Names, units and rates from the lines above a table, also as lab software writes them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from rtemg.channels import naming
from rtemg.channels.contents import Signal
from rtemg.files.formats.text.cells import Dialect, is_dose_row
from rtemg.files.formats.text.metadata import NUMBER, RATE, add_remarks, set_rate, tell_apart, to_float

_DELSYS = re.compile(rf"Label: (.*) Sampling frequency: {NUMBER} .*? Unit: (.*?) Domain Unit")
_VICON_NAMES = re.compile(r"\W*Frame\W+Sub Frame", re.IGNORECASE)
# The first cell of a row that describes the columns, and does not name them.
_KEYED = re.compile(r"units?|type|gain|range|offset|scale|resolution|delta x|x 0|x dimension|y unit label")
_LABCHART_KEY = re.compile(r"[A-Za-z]+=")


@dataclass
class Header:
    """What the lines above a table say about it.

    Attributes:
        lines: The header's own lines, which appended files and blocks repeat.
        notes: What could not be made out.
    """

    format: str
    columns: list[Signal]
    dialect: Dialect
    lines: frozenset[str] = frozenset()
    notes: list[str] = field(default_factory=list)

    def repeats(self, line: str) -> bool:
        if self.format == "LabVIEW text" and (line[:1].isalpha() or line.startswith("*")):
            return True
        return line in self.lines or (self.format == "LabChart text" and bool(_LABCHART_KEY.match(line)))

    def find_end(self, lines: Sequence[str], columns: Sequence[int]) -> int | None:
        """The index of the line at which this header stops describing `columns`."""
        if self.format == "Vicon text":  # Trajectories or model outputs may follow the devices.
            return next((index for index, line in enumerate(lines) if line[:1].isalpha()), None)
        if self.format == "LabChart text":
            for index in (index for index, line in enumerate(lines) if line.startswith("Interval=")):
                later = _labchart(lines[index : index + 12], self.dialect, len(self.columns))
                pairs = [(later[c], self.columns[c]) for c in columns if later and later[c].named]
                if any((new.unit, new.rate_hz) != (old.unit, old.rate_hz) for new, old in pairs):
                    return index
        return None


def first_table(lines: list[str]) -> list[str]:
    """The lines up to where another table follows the devices of a Vicon export."""
    start = next((index for index, line in enumerate(lines[:500]) if _VICON_NAMES.match(line)), len(lines))
    return lines[: next((i for i in range(start + 2, len(lines)) if lines[i][:1].isalpha()), None)]


def parse(lines: Sequence[str], dialect: Dialect, width: int, widest: int) -> Header:
    """Describe the columns from the `lines` above. Most rows have `width` cells, and none over `widest`."""
    filled = [line for line in lines if any(cell.strip(" \t-=*?") for cell in dialect.split(line))]
    whole, filled = frozenset(filled), [x for x in filled if not is_dose_row(dialect.split(x), dialect)]
    if columns := _labchart(filled, dialect, width):
        return Header("LabChart text", columns, dialect)
    if columns := _biopac(filled, dialect, width):
        return Header("BIOPAC text", columns, dialect)
    columns, kind = (
        _from_rows(filled, dialect, _named_width(filled, dialect, width, widest)),
        "delimited text",
    )
    rows = [[cell.strip() for cell in dialect.split(line)] for line in filled]
    stated = {found[1].lower(): found for line in filled if (found := _DELSYS.match(line[:500].lstrip('"')))}
    if stated:
        kind = "Delsys text"
        for column in columns:
            if found := stated.get(column.label.lower()):
                column.rate_hz, column.unit = to_float(found[2]), found[3]
    elif len(rows) >= 4 and _VICON_NAMES.match(filled[-2]):
        kind = "Vicon text"
        rate = next((row[0] for row in reversed(rows[:-3]) if row[0][:1].isdigit()), "")
        _add_vicon_devices(columns, rate=rate, devices=rows[-3])
    else:
        kind = "LabVIEW text" if filled and filled[0].startswith("LabVIEW Measurement") else kind
        add_remarks(columns, filled, rows)
        tell_apart(columns, rows[-8:])
        if filled and filled[0].startswith("ATF"):
            kind = "Axon text"
            _add_axon_signals(columns, rows)
    for column in (column for column in columns if column.rate_text and dialect.decimal == ","):
        column.rate_hz = float(column.rate_text.replace(".", ""))
    header = Header(kind, columns, dialect, whole)
    if filled and len(rows[-1]) > 1 and not any(column.named for column in columns) and _are_names(rows[-1]):
        header.notes.append(
            f"Its header has {len(rows[-1])} names for {width} columns, so they were not used."
        )
    return header


def _are_names(cells: Sequence[str]) -> bool:
    """Whether these cells are column names and not a title."""
    if any(cell.endswith((":", "=")) for cell in cells):
        return False
    split = [naming.split_unit(cell) for cell in cells]
    return naming.is_time(*split[0]) or naming.is_counter(cells[0]) or any(unit for _, unit in split)


def _named_width(lines: Sequence[str], dialect: Dialect, width: int, widest: int) -> int:
    """Rows may leave off their last cells where those are empty, as for a trigger or a comment."""
    for line in lines[-2:] if dialect.delimiter else ():
        cells = [cell.strip() for cell in dialect.split(line)]
        surplus = [cell for cell in cells[width:] if cell]
        rare = all(naming.is_bookkeeping(cell) or naming.is_trigger(cell) for cell in surplus)
        if surplus and all(cells[: width + len(surplus)]) and (rare or len(cells) <= widest):
            return width + len(surplus)
    return width


def _nameless(width: int) -> list[Signal]:
    return [Signal(f"ch{column + 1}", named=False) for column in range(width)]


def _cells(line: str, dialect: Dialect, width: int) -> list[str] | None:
    """The line as a row of the table, if it has a cell for each column."""
    bare = re.sub(r"^\s*(#|%|//)+ *(?=[\w\"])", "", line)
    if dialect.delimiter is None and width == 1:
        return [bare.strip(' \t"')]
    if dialect.delimiter is None and len(bare.split()) != width:
        bare = re.sub(r" (?=[(\[])", "", bare)
    # A name may hold the delimiter, as in "EMG, left" or "EMG left (mV)".
    splits = [dialect.split(bare), re.split(r",(?! )", bare) if dialect.delimiter == "," else []]
    splits += [] if dialect.delimiter else [re.split(r"(?<=[)\]])\s+", line.strip())]
    delimited = dialect.delimiter is not None and dialect.delimiter in line
    if not delimited:  # Names typed by hand are not always divided as the numbers are.
        splits += [re.split(r"\t|\s{2,}", bare.strip()), bare.split(","), *[bare.split()] * (bare != line)]
    for cells in filter(None, splits):
        cells = [cell.strip().strip("'\ufeff") for cell in cells]
        if len(cells) >= width and not any(cells[width:]):
            return cells[:width]
        if len(cells) == width - 1 and (delimited or (len(cells) > 1 and line.startswith('"'))):
            return cells  # Row names have no heading, or a closing delimiter is on the rows only.
    cells = [cell.strip() for cell in dialect.split(bare)]
    return cells if delimited and len(cells) < width and _are_names(cells) else None


def _from_rows(lines: Sequence[str], dialect: Dialect, width: int) -> list[Signal]:
    """Going up from the numbers: rows of units or rates, if any, and then the row of names."""
    columns = _nameless(width)
    named = False
    for line in reversed(lines[-12:]):
        if _add_rates(columns, [cell.strip() for cell in dialect.split(line)]):
            continue
        cells = _cells(line, dialect, width)
        filled = [cell for cell in cells or () if cell]
        title = width > 2 and len(filled) == 1 and not naming.is_unit(filled[0])
        if cells is None or not filled or title or RATE.search(line):
            continue
        if len(cells) == width - 1 and line.lstrip().startswith('"') and not _are_names(cells[:1]):
            cells = ["index", *cells]  # As R writes a table.
        if _are_units(filled) and (named or not any(column.unit for column in columns)):
            for column, cell in zip(columns, cells, strict=False):
                column.unit = column.unit or cell.strip("()[]").strip("-*?")
        elif not named and not _KEYED.fullmatch(naming.words(cells[0])):
            named = True
            for column, cell in zip(columns, cells, strict=False):
                if cell and cells != [str(number) for number in range(width)]:
                    column.label, unit = naming.split_unit(cell)
                    column.unit, column.named = column.unit or unit, True
    return columns


def _add_rates(columns: Sequence[Signal], cells: Sequence[str]) -> bool:
    """Take a row of rates or intervals. A table of events may start beside it."""
    quantities = [re.fullmatch(rf"{NUMBER}\s?(k?hz|s)", cell, re.IGNORECASE) for cell in cells]
    last = max((place for place, found in enumerate(quantities) if found), default=-1)
    words = [cell for cell, found in zip(cells[:last], quantities, strict=False) if cell and not found]
    if last < 0 or (words and (len(words) >= sum(map(bool, quantities)) or _are_names(words))):
        return False
    for column, found in zip(columns, quantities, strict=False):
        if found and found[2].lower() != "s":
            set_rate(column, found[1], kilo=found[2].lower() == "khz")
    return True


def _are_units(cells: Sequence[str]) -> bool:
    if all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells):
        return True
    if any(naming.is_time(cell, "") and not naming.seconds_per(cell) for cell in cells):
        return False
    measures = any(naming.millivolts_per(cell) or naming.seconds_per(cell) for cell in cells)
    known = sum(map(naming.is_unit, cells))
    volts = any(naming.millivolts_per(cell) for cell in cells)
    return measures and (known == len(cells) or (volts and known >= len(cells) / 2))


def _add_vicon_devices(columns: Sequence[Signal], rate: str, devices: Sequence[str]) -> None:
    """A device's name stands above its first column only. It is needed where names repeat."""
    uses, device = Counter(column.label for column in columns), ""
    for column, above in zip(columns, [*devices, *[""] * len(columns)], strict=False):
        device = above or device
        set_rate(column, rate)
        if uses[column.label] > 1:
            column.label = f"{device.rpartition(' - ')[2]}.{column.label}"


def _add_axon_signals(columns: Sequence[Signal], rows: Sequence[Sequence[str]]) -> None:
    """Columns are called "Trace #1" and so on, and a row above has the signal of each."""
    signals = next((row[1:] for row in rows if row[0] == "Signals="), [])
    traces = [column.label.rpartition(": ")[2] for column in columns[1:]]
    for column, signal, trace in zip(columns[1:], signals, traces, strict=False):
        column.label = signal if len(set(traces)) == 1 else f"{signal} {trace}"


def _labchart(lines: Sequence[str], dialect: Dialect, width: int) -> list[Signal]:
    rows = [[cell.strip() for cell in dialect.split(line)] for line in lines if _LABCHART_KEY.match(line)]
    fields = {row[0]: row[1:] for row in rows}
    if not fields.get("Interval="):
        return []
    value, _, unit = fields["Interval="][0].partition(" ")
    interval_s = float(value.replace(",", ".")) * (naming.seconds_per(unit) or 1.0)
    titles = fields.get("ChannelTitle=", [])
    columns = _nameless(width)
    if 0 < len(titles) < width:
        columns[0] = Signal("time", "s")
    first = 1 if columns[0].named else 0
    if first and width > len(titles) + 1 and any(fields.get("DateFormat=", [])):
        first = 2
    for index, title in enumerate(titles[: width - first]):
        named, span = ("".join(fields.get(key, [])[index : index + 1]) for key in ("UnitName=", "Range="))
        # Without a conversion, marked "*", the values are in the unit of the range.
        unit = span.partition(" ")[2] if named == "*" or "UnitName=" not in fields else named
        columns[first + index] = Signal(title, unit)
    for column in columns:
        column.rate_hz = float(f"{1 / interval_s:.10g}")
    return columns


def _biopac(lines: Sequence[str], dialect: Dialect, width: int) -> list[Signal]:
    """The interval, the number of channels, and then a line for each one's name and for its unit."""
    for index, line in enumerate(lines[:3]):
        interval = re.match(rf"{NUMBER} (\w+)/sample", line)
        count = re.match(r"(\d{1,4}) channels?", "".join(lines[index + 1 : index + 2]))
        if interval and count and len(lines) >= index + 2 + 2 * int(count[1]):
            texts = [line.strip(" \t,;") for line in lines[index + 2 : index + 2 + 2 * int(count[1])]]
            columns = [Signal(name, unit) for name, unit in zip(texts[::2], texts[1::2], strict=True)]
            above = [dialect.split(line)[0].strip() for line in lines[index + 2 + len(texts) :]]
            if above and naming.seconds_per(above[0].replace("milliSec", "ms")):
                columns.insert(0, Signal("time", above[0]))
            interval_s = float(interval[1].replace(",", ".")) * (naming.seconds_per(interval[2]) or math.nan)
            for column in columns:
                column.rate_hz = float(f"{1 / interval_s:.10g}")
            return (columns + _nameless(width)[len(columns) :])[:width]
    return []
