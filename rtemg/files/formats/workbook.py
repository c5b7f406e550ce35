"""Workbooks of Excel (xlsx, xlsm, xlsb, xls) and OpenDocument (ods), through calamine. They are read whole.

Each visible sheet is written out as text and read as that would be, with its title rows, units and sweeps.
Remarks beside the table or on a sheet of their own may give the rate and the unit. `rtemg.files.sheets` says
what several sheets make together. A formula gives the value that was saved with it.
"""

import dataclasses
import datetime
import re
import zipfile
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, from_memory
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.files.formats.text import metadata, reader
from rtemg.files.isolation import unpacked
from rtemg.files.sheets import Workbook
from rtemg.files.sweeps import times

_PURPOSE = "reading workbooks"
# Up to this many rows, beside a table ten times as long or on a sheet of their own, may be remarks.
_MAX_REMARKS = 60
_WITH_COMMA, _GROUPED = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?"), re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

Rows = list[list[str]]


def open_file(path: Path) -> Contents:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if not any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
                raise InputError("this is an archive or a document, not a workbook; unpack it")
    library("python_calamine", _PURPOSE)
    sheets, problems = {}, {}
    with unpacked(__name__, path) as (folder, found):
        for number, name in enumerate(found["names"]):
            try:
                sheets[name] = _in_memory(reader.open_file(folder / str(number)))
            except InputError as error:
                problems[name] = str(error)
    # A sheet of remarks is no table. A long one that cannot be read must not be passed over in silence.
    rows = dict(zip(found["names"], found["rows"], strict=True))
    problems = {name: why for name, why in problems.items() if rows[name] > _MAX_REMARKS or not sheets}
    longest = max(rows, key=rows.__getitem__, default="")
    if longest in problems or not sheets:
        raise InputError(
            f"sheet {longest!r}: {problems[longest]}" if problems else "all its sheets are empty"
        )
    for name, sheet in sheets.items():
        others = [row for other in rows if other not in sheets for row in found["remarks"][other]]
        _add_remarks(sheet, found["remarks"][name] + others if rows[name] > _MAX_REMARKS else others)
    notes = [f"Sheet {name!r} was not read: {why}." for name, why in problems.items()]
    first = sheets[longest] if longest in sheets else next(iter(sheets.values()))
    return Workbook("workbook", first.signals, first.load, notes=notes, sheets=sheets)


def unpack(path: Path, folder: Path) -> dict[str, Any]:
    """Write each sheet into `folder` as text. Returns their names, lengths and remarks."""
    calamine = library("python_calamine", _PURPOSE)
    found: dict[str, Any] = {"names": [], "rows": [], "remarks": {}}
    try:
        with path.open("rb") as file:  # Its contents say which kind it is, whatever its name.
            book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError as error:
        raise InputError(
            f"it is damaged, has a password or is no workbook ({error}); save it again without a password"
        ) from None
    for sheet in book.sheets_metadata:
        if (
            sheet.typ != calamine.SheetTypeEnum.WorkSheet
            or sheet.visible != calamine.SheetVisibleEnum.Visible
        ):
            continue
        rows = [list(map(_text, row)) for row in book.get_sheet_by_name(sheet.name).to_python()]
        if not any(map(any, rows)):
            continue
        table, remarks = (rows, rows) if len(rows) <= _MAX_REMARKS else _table_and_remarks(rows)
        lines = ("\t".join(row) + "\n" for row in _with_points(table))
        (folder / str(len(found["names"]))).write_text("".join(lines), encoding="utf-8-sig")
        found["names"].append(sheet.name)
        found["rows"].append(len(rows))
        found["remarks"][sheet.name] = remarks
    return found


def _text(cell: object) -> str:
    if isinstance(cell, float | int):
        return f"{cell:.15g}"  # All that a spreadsheet keeps.
    if isinstance(cell, datetime.timedelta):
        return str(cell.total_seconds())
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    return " ".join(str(cell).split())


def _table_and_remarks(rows: Rows) -> tuple[Rows, Rows]:
    """An empty column parts the table from what was typed beside it."""
    heights = np.array([[bool(cell) for cell in row] for row in rows]).sum(axis=0)
    table, remarks = list[int](), list[list[str]]()
    for filled, run in groupby(range(len(heights)), lambda column: heights[column] > 0):
        columns = list(run)
        if filled and heights[columns].max() > min(_MAX_REMARKS, heights.max() / 10):
            table += columns
        elif filled:
            remarks += filter(any, ([row[column] for column in columns] for row in rows))
    return [[row[column] for column in table] for row in rows], remarks


def _with_points(rows: Rows) -> Rows:
    """Numbers that were pasted with a decimal comma stay text, among others that have become numbers."""
    pasted = {cell for row in rows for cell in row if "," in cell and _WITH_COMMA.fullmatch(cell)}
    if len(rows[0]) == 1 or all(map(_GROUPED.fullmatch, pasted)):
        return rows
    return [[cell.replace(",", ".") if cell in pasted else cell for cell in row] for row in rows]


def _in_memory(contents: Contents) -> Contents:
    """The text is about to be deleted."""
    columns: dict[int, Floats] = {}
    for group in {signal.group for signal in contents.signals}:
        indices = [index for index, signal in enumerate(contents.signals) if signal.group == group]
        table = np.concatenate([np.empty((0, len(indices))), *contents.load(indices)])
        for index, column in zip(indices, table.T, strict=True):
            columns[index], contents.signals[index].samples = column, len(column)
    load = from_memory([columns[index] for index in sorted(columns)])
    return dataclasses.replace(contents, format="workbook", load=load)


def _add_remarks(sheet: Contents, rows: Sequence[Sequence[str]]) -> None:
    """They give what the table lacks. A "frequency" may be the stimulator's, so a time column prevails."""
    rows = [row[next(place for place, cell in enumerate(row) if cell) :] for row in rows if any(row)]
    told = [dataclasses.replace(signal) for signal in sheet.signals]
    metadata.add_remarks(told, ["\t".join(row) for row in rows], rows)
    timed = bool(times.time_columns(sheet.signals))
    for signal, more in zip(sheet.signals, told, strict=True):
        if naming.millivolts_per(more.unit) and not naming.is_other(signal.label):
            signal.unit = more.unit
        if not timed:
            signal.rate_hz, signal.rate_text = more.rate_hz, more.rate_text
