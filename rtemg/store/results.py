"""The results of a run: its tables, summary.json and reference.json."""

import contextlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg.core.config import Config
from rtemg.core.errors import InputError
from rtemg.core.stream import Step, StreamInfo
from rtemg.findings.bursts import Bursts, burst_columns
from rtemg.findings.few_waves import FewWaves
from rtemg.findings.recruitment import RECRUITMENT_COLUMNS
from rtemg.findings.summary import Tally
from rtemg.findings.twitches import TWITCH_COLUMNS, Twitches
from rtemg.store.lock import FolderLock
from rtemg.store.reference import REFERENCE_FILE, reference_text
from rtemg.store.tables import COLUMN_TYPES, pulse_columns, pulse_rows
from rtemg.store.writing import Table, refuse_existing, text_cell, writing

if TYPE_CHECKING:
    from rtemg.engine import Engine

RESULT_FILES = (
    "pulses.csv", "summary.json", "report.html", "bursts.csv", "recruitment.csv", REFERENCE_FILE,
    "twitches.csv",
)  # fmt: skip
_FORMATS = {int: "%d", bool: "%d", str: "%s", float: "%.7g"}


class ResultWriter:
    """A sink that writes pulses, bursts and twitches as they come, and the rest at the end. It may block.

    No other run can write to the folder until it is closed.
    """

    def __init__(
        self, out_dir: str | os.PathLike[str], info: StreamInfo, config: Config, overwrite: bool = False
    ) -> None:
        self._folder = Path(out_dir)
        self._path = self._folder / "pulses.csv"
        self._labels, columns = [text_cell(label) for label in info.labels], pulse_columns(info)
        self._info, self._tally, self._bursts = info, Tally(info, config), Bursts(info)
        self._burst_table = Table(self._folder / "bursts.csv", burst_columns(info))
        self._twitches, self._few_waves = Twitches(info), FewWaves(len(info.labels))
        self._twitch_table = Table(self._folder / "twitches.csv", TWITCH_COLUMNS)
        formats = (
            "%.6f" if name == "time_s" else _FORMATS[COLUMN_TYPES.get(name, float)] for name in columns
        )
        self._row = ",".join(formats) + "\n"
        try:
            refuse_existing(self._folder, RESULT_FILES, overwrite)
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock = FolderLock(self._folder)
            for name in RESULT_FILES[1:]:  # An earlier summary must never pass for that of the new pulses.
                (self._folder / name).unlink(missing_ok=True)
            self._file = self._path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror or error}") from error
        self._file.write(",".join(map(text_cell, columns)) + "\n")

    def publish(self, step: Step) -> None:
        self._burst_table.write(row.values() for row in self._bursts.add(step))
        self._twitch_table.write(twitch.row.values() for twitch in self._twitches.add(step))
        if not step.output.pulses:
            return
        with writing(self._path):
            for pulse in step.output.pulses:
                self._tally.add(pulse)
                self._few_waves.add(pulse)
                self._file.writelines(
                    [self._row % row for row in pulse_rows(pulse, self._labels, self._info, text_cell)]
                )
            self._file.flush()

    def close(self) -> None:
        try:
            self._close_tables()
        finally:
            self._lock.release()

    def _close_tables(self) -> None:
        closing = contextlib.closing
        with (
            writing(self._path),
            closing(self._file),
            closing(self._burst_table),
            closing(self._twitch_table),
        ):
            self._burst_table.write(row.values() for row in self._bursts.finish())
            self._twitch_table.write(twitch.row.values() for twitch in self._twitches.finish())

    def finish(
        self,
        engine: "Engine",
        extra: Mapping[str, object],
        then: Callable[[dict[str, Any]], None] | None = None,
    ) -> dict[str, Any]:
        """Write the other results, close, and return what summary.json holds.

        `then` is called with that while the folder is still locked, to add files of its own.
        """
        with contextlib.closing(self):
            summary = self._write_results(engine, extra)
            if then:
                then(summary)
        return summary

    def _write_results(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        self._close_tables()
        extra = {**extra, "force": self._twitches.summary()}
        summary, path = self._tally.summary(engine, extra), self._folder / "summary.json"
        with writing(path):
            path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        with contextlib.closing(Table(self._folder / "recruitment.csv", RECRUITMENT_COLUMNS)) as table:
            table.write(self._tally.recruitment.rows(self._info))
        with writing(path := self._folder / REFERENCE_FILE):
            waves_mv = self._few_waves.added_to(engine.reference_mv)
            path.write_text(reference_text(self._info, waves_mv), encoding="utf-8")
        return summary
