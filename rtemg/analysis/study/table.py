"""The study's own study.csv."""

import re
from collections.abc import Sequence
from pathlib import Path

from rtemg.analysis.study import figures as f
from rtemg.store.writing import Table, writing

_FIRST_COLUMNS = ("subject", "condition", "time", "channel", "file", "baseline")
_RELATIVE = (*f.EMG_FIGURES, *f.FORCE_FIGURES)
COLUMNS = (
    *_FIRST_COLUMNS, "unit", *f.COUNTS, *f.STIMULATION, "dose_unit", "force_channel", "force_unit",
    *f.FATIGUE_FIGURES, *(column for name in _RELATIVE for column in (name, f"{name}_pct")),
    "edited", "results", "warnings", "error",
)  # fmt: skip
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def is_ours(path: Path) -> bool:
    """Whether `write_table` wrote it."""
    start = ",".join(_FIRST_COLUMNS).encode()
    with path.open("rb") as file:
        return file.read(len(start)) == start


def write_table(path: Path, rows: Sequence[f.Row]) -> None:
    """Replace it in one step. The input's other columns come last."""
    others = list(rows[0]["others"])
    draft = path.with_name(f".{path.name}.new")
    table = Table(draft, [*COLUMNS, *(f"table:{name}" if name in COLUMNS else name for name in others)])
    table.write([_cell(value) for value in (*map(row.get, COLUMNS), *row["others"].values())] for row in rows)
    table.close()
    with writing(path):
        draft.replace(path)


def _cell(value: object) -> object:
    """A time such as -5 is a number, and must not get the mark that keeps text from running as a formula."""
    return float(value) if isinstance(value, str) and _SIGNED_NUMBER.fullmatch(value) else value
