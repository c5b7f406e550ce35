"""The tables and sidecars of a data set, as text."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtemg.core.errors import InputError
from rtemg.store.events import one_line

UNKNOWN = "n/a"


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_line(columns))
        file.writelines(map(_line, rows))


def write_json(path: Path, fields: Mapping[str, object]) -> None:
    path.write_bytes(json.dumps(fields, indent=2, ensure_ascii=False).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}); correct it first") from None
    if not isinstance(fields, dict):
        raise InputError(f"{path} must hold a JSON object; correct it first")
    return fields


class Listing:
    """A table that other programs and people also keep, such as participants.tsv.

    All its other bytes stay as they are.
    """

    def __init__(self, path: Path, key: str) -> None:
        self._path, self._key = path, key
        try:
            self._lines = path.read_bytes().decode().split("\n")
        except UnicodeDecodeError:
            raise InputError(f"{path} is not UTF-8, which BIDS requires; save it as that first") from None
        self._columns = _cells(self._lines[0].removeprefix("\ufeff"))
        if key not in self._columns or "\r" in self._lines[0].rstrip("\r"):
            raise InputError(f"{path} must be a table with tabs whose first line has {key}; correct it first")

    def add(self, name: str, values: Mapping[str, str]) -> None:
        """Add a row for `name`, or set these values in its row. Columns that the table lacks are left out."""
        place, end = self._columns.index(self._key), "\r" * self._lines[0].endswith("\r")
        lines, values = list(self._lines), {self._key: name, **values}
        found = [at for at, line in enumerate(lines) if at and _cells(line)[place : place + 1] == [name]]
        if found:
            cells = lines[found[0]].removesuffix("\r").split("\t")
            changed = "\t".join(map(values.get, self._columns, cells)) if len(values) > 1 else ""
            if not changed or len(cells) != len(self._columns):
                return
            lines[found[0]] = changed + "\r" * lines[found[0]].endswith("\r")
        else:
            while not lines[-1].strip():
                lines.pop()
            lines[-1] = lines[-1].removesuffix("\r") + end
            lines += ["\t".join(values.get(column, UNKNOWN) for column in self._columns) + end, ""]
        # A full disk must not leave half of the table.
        draft = self._path.with_name(f".{self._path.name}.new")
        try:
            draft.write_bytes("\n".join(lines).encode())
            draft.chmod(self._path.stat().st_mode)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)


def _cells(line: str) -> list[str]:
    return [cell.strip().strip('"') for cell in line.split("\t")]


def _line(row: Iterable[object]) -> str:
    return "\t".join(map(_cell, row)) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}" if math.isfinite(value) else UNKNOWN
    text = "" if value is None else one_line(str(value))
    # Readers take a leading quote for the start of a quoted cell, and would run on into the next rows.
    return '"' + text.replace('"', '""') + '"' if text.startswith('"') else text or UNKNOWN
