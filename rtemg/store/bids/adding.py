"""Adds a recording and its results to a data set."""

import tempfile
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.files import Recording
from rtemg.store.bids import derivative, raw
from rtemg.store.bids.dataset import Entry
from rtemg.store.bids.signal import RawSignal
from rtemg.store.bids.text import read_json, write_json
from rtemg.store.events import date_at, notes_in
from rtemg.store.writing import writing

# What BIDS requires and no recording holds.
FACTS = ("EMGPlacementScheme", "EMGPlacementSchemeDescription", "EMGReference", "PowerLineFrequency")


class Addition:
    """Whatever can be refused is refused on creation, before anything is asked or written.

    Args:
        folder, summary: The results of `recording`, and their summary.json.

    Attributes:
        known: Those of `FACTS` that the data set states, or that the results show.
    """

    def __init__(
        self, entry: Entry, recording: Recording, folder: Path, summary: Mapping[str, Any], overwrite: bool
    ) -> None:
        library("edfio", "writing BIDS")
        again = f"run `rtemg analyze {recording.path} --out OTHER`, and export that"
        if not (summary.get("complete", True) and "pulses" in summary and "samples" in summary):
            raise InputError(f"the results in {folder} are not complete, and would lack stimuli; {again}")
        entry.check(overwrite)
        self._entry, self._recording, self._folder, self._overwrite = entry, recording, folder, overwrite
        self._inherited = entry.inherited()
        self.stimuli = derivative.stimuli_in(folder, summary["pulses"])
        self._signal = RawSignal(recording)
        if self._signal.analysed != summary["samples"]:
            raise InputError(
                f"{recording.path} has {self._signal.analysed} samples, but the results in {folder} are of "
                f"{summary['samples']}; {again}"
            )
        self.known = _power_line(summary) | {k: self._inherited[k] for k in FACTS if k in self._inherited}

    def write(self, facts: Mapping[str, object], started: str | None = None) -> datetime | None:
        """Return the date of the first sample, if known. `started` overrides that of the recording's file."""
        entry, recording, signal = self._entry, self._recording, self._signal
        skipped_s = 0 if recording.sweeps else recording.start / signal.rate_hz
        date = date_at(started or recording._contents.started, skipped_s)
        notes = notes_in(recording._contents.log(), recording.start, recording.start + signal.analysed)
        with writing(entry.root):
            entry.root.mkdir(parents=True, exist_ok=True)
            # The files are moved into place only when all are whole.
            with tempfile.TemporaryDirectory(prefix=".rtemg-", dir=entry.root) as name:
                draft = Path(name)
                for folder in (entry.folder, entry.pulses_file.parent, entry.results_folder):
                    (draft / folder).mkdir(parents=True)
                signal.write(draft / entry.file("emg.bdf"), date)
                write_json(draft / entry.file("emg.json"), self._sidecar(facts))
                raw.write_channels(draft / entry.file("channels.tsv"), signal)
                events = draft / entry.file("events.tsv")
                raw.write_events(events, signal, self.stimuli + notes, recording.info.dose_unit)
                derivative.write_results(draft, entry, self._folder, signal)
                entry.check(self._overwrite)
                self._move_in(draft)
            entry.register(date.isoformat() if date else None)
        return date

    def _sidecar(self, facts: Mapping[str, object]) -> dict[str, Any]:
        """What the user has added to a sidecar that is replaced stays in it."""
        path, signal = self._entry.root / self._entry.file("emg.json"), self._signal
        return {
            **(read_json(path) if path.exists() else {}),
            "TaskName": self._inherited.get("TaskName", self._entry.task),
            **facts,
            "SoftwareFilters": raw.software_filters(signal, self._inherited.get("SoftwareFilters")),
            **raw.signal_fields(signal),
        }

    def _move_in(self, draft: Path) -> None:
        root = self._entry.root
        for path in derivative.result_files(root / self._entry.results_folder):
            path.unlink()  # Earlier results must not pass for these.
        for path in [path for path in draft.rglob("*") if path.is_file()]:
            target = root / path.relative_to(draft)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)


def _power_line(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The mains that the user has named, or whose hum the engine has found."""
    for hum_hz in (summary.get("settings", {}).get("mains_hz"), summary.get("mains_hz")):
        for line_hz in (50, 60):
            if isinstance(hum_hz, int | float) and abs(hum_hz - line_hz) < 1:
                return {"PowerLineFrequency": line_hz}
    return {}
