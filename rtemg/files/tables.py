"""The results of a run: its tables, summary.json and reference.json."""

import contextlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from rtemg.config import Config
from rtemg.errors import InputError, RunError
from rtemg.files.bursts import Bursts, burst_columns
from rtemg.files.others import other_names
from rtemg.files.recruitment import RECRUITMENT_COLUMNS
from rtemg.files.reference import REFERENCE_FILE, reference_text
from rtemg.files.summary import Tally
from rtemg.results import FIGURES, LATE_FIGURES, Flag, Pulse
from rtemg.stream import Step, StreamInfo

if TYPE_CHECKING:
    from rtemg.engine import Engine

RESULT_FILES = ("pulses.csv", "summary.json", "report.html", "bursts.csv", "recruitment.csv", REFERENCE_FILE)
# Stored columns never move, so the figures that were added after these stand further back.
FIRST_FIGURES = FIGURES.index("overlap") + 1
_COLUMNS = (
    "pulse", "time_s", "channel", "valid", "flags", *FIGURES[:FIRST_FIGURES],
    "unit", "sample", "seen", "current_ma", "width_us", "measured", "train",
    *FIGURES[FIRST_FIGURES:LATE_FIGURES],
)  # fmt: skip
# The columns that are not listed hold floats.
COLUMN_TYPES = {
    "pulse": int, "channel": str, "valid": bool, "flags": str, "unit": str, "sample": int, "seen": bool,
    "measured": bool, "train": int,
}  # fmt: skip

_FORMATS = {int: "%d", bool: "%d", str: "%s", float: "%.7g"}
_REASONS = tuple(str(Flag(bits)) for bits in range(2 ** len(Flag)))


def pulse_columns(info: StreamInfo) -> list[str]:
    """The prefix keeps the name of another channel apart from ours."""
    return [*_COLUMNS, *(f"other:{name}" for name in other_names(info)), *FIGURES[LATE_FIGURES:]]


def pulse_rows(pulse: Pulse, labels: Sequence[str], info: StreamInfo) -> list[tuple[Any, ...]]:
    """One row for each channel, in the order of `pulse_columns`."""
    other = pulse.other or (math.nan,) * len(info.other_labels)
    stimulus = (pulse.sample, pulse.seen, pulse.current_ma, pulse.width_us)
    return [
        (
            pulse.index, pulse.time_s, label, not bits, _REASONS[bits], *figures[:FIRST_FIGURES],
            unit, *stimulus, measured, pulse.train, *figures[FIRST_FIGURES:LATE_FIGURES],
            *other, *figures[LATE_FIGURES:],
        )
        for label, unit, bits, measured, figures in zip(
            labels, info.units, pulse.flags.tolist(), pulse.measured.tolist(), pulse._figures.T.tolist(),
            strict=True,
        )
    ]  # fmt: skip


def text_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows instead of running it as a formula."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text


def refuse_existing(out_dir: str | os.PathLike[str], names: Iterable[str], overwrite: bool = False) -> None:
    """Raise `InputError` if writing `names` would replace files that the user has not given up."""
    folder = Path(out_dir)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the results")
    if not overwrite and (found := [name for name in names if os.path.lexists(folder / name)]):
        raise InputError(f"{folder} already holds {', '.join(found)}; give another --out, or --overwrite")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into a `RunError`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error


class Table:
    """A CSV file that is created with its first rows. None is an empty cell."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._columns = path, columns
        self._file: TextIO | None = None

    def write(self, rows: Iterable[Iterable[object]]) -> None:
        if lines := [",".join(map(_cell, row)) + "\n" for row in rows]:
            with writing(self._path):
                if self._file is None:
                    self._file = self._path.open("w", encoding="utf-8", newline="")
                    self._file.write(",".join(map(text_cell, self._columns)) + "\n")
                self._file.writelines(lines)
                self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            with writing(self._path):
                self._file.close()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.9g}"
    return "" if value is None else str(int(value)) if isinstance(value, int) else text_cell(str(value))


class ResultWriter:
    """A sink that writes pulses and bursts as they come, and the other results at the end. It may block."""

    def __init__(
        self, out_dir: str | os.PathLike[str], info: StreamInfo, config: Config, overwrite: bool = False
    ) -> None:
        self._folder = Path(out_dir)
        self._path = self._folder / "pulses.csv"
        self._labels, columns = [text_cell(label) for label in info.labels], pulse_columns(info)
        self._info, self._tally, self._bursts = info, Tally(info, config), Bursts(info)
        self._burst_table = Table(self._folder / "bursts.csv", burst_columns(info))
        formats = (
            "%.6f" if name == "time_s" else _FORMATS[COLUMN_TYPES.get(name, float)] for name in columns
        )
        self._row = ",".join(formats) + "\n"
        try:
            refuse_existing(self._folder, RESULT_FILES, overwrite)
            self._folder.mkdir(parents=True, exist_ok=True)
            for name in RESULT_FILES[1:]:  # An earlier summary must never pass for that of the new pulses.
                (self._folder / name).unlink(missing_ok=True)
            self._file = self._path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror or error}") from error
        self._file.write(",".join(map(text_cell, columns)) + "\n")

    def publish(self, step: Step) -> None:
        self._burst_table.write(row.values() for row in self._bursts.add(step))
        if not step.output.pulses:
            return
        with writing(self._path):
            for pulse in step.output.pulses:
                self._tally.add(pulse)
                self._file.writelines(
                    [self._row % row for row in pulse_rows(pulse, self._labels, self._info)]
                )
            self._file.flush()

    def close(self) -> None:
        with writing(self._path), contextlib.closing(self._file), contextlib.closing(self._burst_table):
            self._burst_table.write(row.values() for row in self._bursts.finish())

    def finish(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """Close the tables, write the other results, and return what summary.json holds."""
        self.close()
        summary, path = self._tally.summary(engine, extra), self._folder / "summary.json"
        with writing(path):
            path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        with contextlib.closing(Table(self._folder / "recruitment.csv", RECRUITMENT_COLUMNS)) as table:
            table.write(self._tally.recruitment.rows())
        with writing(path := self._folder / REFERENCE_FILE):
            path.write_text(reference_text(self._info, engine.reference_mv), encoding="utf-8")
        return summary
