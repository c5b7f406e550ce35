"""The results of a run: pulses.csv and summary.json."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg.config import Config
from rtemg.errors import InputError, RunError
from rtemg.files.summary import Tally
from rtemg.results import FIGURES, Flag, Pulse
from rtemg.stream import Step, StreamInfo

if TYPE_CHECKING:
    from rtemg.engine import Engine

RESULT_FILES = ("pulses.csv", "summary.json", "report.html")
# Stored columns never move, so the figures that were added after these go at the very end.
FIRST_FIGURES = FIGURES.index("overlap") + 1
COLUMNS = (
    "pulse", "time_s", "channel", "valid", "flags", *FIGURES[:FIRST_FIGURES],
    "unit", "sample", "seen", "current_ma", "width_us", "measured", "train", *FIGURES[FIRST_FIGURES:],
)  # fmt: skip
# The columns that are not listed hold floats.
COLUMN_TYPES = {
    "pulse": int, "channel": str, "valid": bool, "flags": str, "unit": str, "sample": int, "seen": bool,
    "measured": bool, "train": int,
}  # fmt: skip

_FORMATS = {int: "%d", bool: "%d", str: "%s", float: "%.7g"}
_ROW = ",".join("%.6f" if n == "time_s" else _FORMATS[COLUMN_TYPES.get(n, float)] for n in COLUMNS) + "\n"
_REASONS = tuple(str(Flag(bits)) for bits in range(2 ** len(Flag)))


def pulse_rows(pulse: Pulse, labels: Sequence[str], units: Sequence[str]) -> list[tuple[Any, ...]]:
    """One row for each channel, in the order of `COLUMNS`."""
    stimulus = (pulse.sample, pulse.seen, pulse.current_ma, pulse.width_us)
    return [
        (
            pulse.index, pulse.time_s, label, not bits, _REASONS[bits], *figures[:FIRST_FIGURES],
            unit, *stimulus, measured, pulse.train, *figures[FIRST_FIGURES:],
        )
        for label, unit, bits, measured, figures in zip(
            labels, units, pulse.flags.tolist(), pulse.measured.tolist(), pulse._figures.T.tolist(),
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


class ResultWriter:
    """A sink that writes pulses.csv as the pulses come, and summary.json at the end. It may block."""

    def __init__(
        self, out_dir: str | os.PathLike[str], info: StreamInfo, config: Config, overwrite: bool = False
    ) -> None:
        self._folder = Path(out_dir)
        self._path = self._folder / "pulses.csv"
        self._labels, self._units = [text_cell(label) for label in info.labels], info.units
        self._tally = Tally(info, config)
        try:
            refuse_existing(self._folder, RESULT_FILES, overwrite)
            self._folder.mkdir(parents=True, exist_ok=True)
            for name in RESULT_FILES[1:]:  # An earlier summary must never pass for that of the new pulses.
                (self._folder / name).unlink(missing_ok=True)
            self._file = self._path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror or error}") from error
        self._file.write(",".join(COLUMNS) + "\n")

    def publish(self, step: Step) -> None:
        if not step.output.pulses:
            return
        with writing(self._path):
            for pulse in step.output.pulses:
                self._tally.add(pulse)
                self._file.writelines([_ROW % row for row in pulse_rows(pulse, self._labels, self._units)])
            self._file.flush()

    def close(self) -> None:
        with writing(self._path):
            self._file.close()

    def finish(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """Close pulses.csv, write summary.json, and return what it holds."""
        self.close()
        summary, path = self._tally.summary(engine, extra), self._folder / "summary.json"
        with writing(path):
            path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        return summary
