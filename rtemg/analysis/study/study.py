"""Brings each file's results up to date, baselines first, and gathers the rows of the study's table."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rtemg.analysis.batch import Job, Task, analyze_all
from rtemg.analysis.folder import analyze_to_folder
from rtemg.analysis.study import figures as f
from rtemg.analysis.study.baselines import Baselines
from rtemg.analysis.study.folders import Folders, digest, recording_digest
from rtemg.analysis.study.table import COLUMNS
from rtemg.core.errors import InputError, RunError
from rtemg.core.version import __version__
from rtemg.store import edits as stored_edits
from rtemg.store.edits import EDITS_FILE, Edits
from rtemg.store.reference import REFERENCE_FILE, Reference
from rtemg.store.study_table import Entry

# Is told each file and what became of it, and says whether to go on.
Progress = Callable[[str, str], bool]


@dataclasses.dataclass(frozen=True)
class _Task(Task):
    """A baseline's waves that do not suit the file cost it only its fatigue."""

    reference: Path | None = None

    def analyze(self) -> Mapping[str, Any]:
        (recording, config), reference, unreferenced = self.job.open(self.file), None, ""
        try:
            if self.reference:
                reference = Reference(self.reference)
                reference.waves_mv(recording.info)
        except InputError as error:
            reference, unreferenced = None, str(error)
        summary = analyze_to_folder(recording, self.folder, config, reference=reference, **self.job.options)
        return f.read_figures(self.folder, summary | {"unreferenced": unreferenced})


class Study:
    """Call `update`, and then `rows`.

    Attributes:
        names: Each readable file as the table first writes it, by its full path.
    """

    def __init__(self, entries: Sequence[Entry], table: Path, out: Path, job: Job, baseline: str | None):
        self.entries, self.baselines, self._job = entries, Baselines(entries, baseline), job
        self.names: dict[Path, str] = {}
        self._files: dict[int, Path] = {}
        self._contents: dict[Path, str] = {}
        self._errors = {entry.line: entry.error or self._take(entry) for entry in entries}
        self._failures: dict[Path, str] = {}
        self._figures: dict[Path, Mapping[str, Any]] = {}
        self.folders = Folders(out, self._contents, table.parent)

    def _take(self, entry: Entry) -> str:
        """Find the row's file, or say why it cannot be used."""
        # A link keeps its own name, by which its format and its companions are found.
        file = Path(os.path.realpath(entry.path.parent), entry.path.name)
        try:
            file = file / "recording.xdf" if (file / "recording.xdf").is_file() else file
            if not file.is_file():
                cause = "is no file" if file.exists() else "does not exist"
                return f"{entry.path} {cause}; paths count from the table's folder"
            if file in self._contents:
                first = next(other for other in self.entries if self._files.get(other.line) == file)
                shared = self.baselines.includes(first) and self.baselines.includes(entry)
                if not shared or first.subject != entry.subject or first.condition == entry.condition:
                    return (
                        f"line {first.line} lists this file already; only a subject's baseline may be shared"
                    )
            else:
                self._contents[file], self.names[file] = recording_digest(file), entry.name
        except OSError as error:
            return f"cannot read {entry.path}: {error.strerror}"
        self._files[entry.line] = file
        return ""

    def update(self, progress: Progress, again: bool, processes: int | None) -> None:
        """Analyse what is out of date, or with `again` everything."""
        going = True
        firsts = {self._files[e.line]: e for e in reversed(self.entries) if e.line in self._files}
        for are_baselines in (True, False):
            due: dict[Path, tuple[_Task, str]] = {}
            for file in self.names:
                if self.baselines.includes(firsts[file]) != are_baselines:
                    continue
                try:
                    task, key = self._task(file, None if are_baselines else self._reference(firsts[file]))
                    if not again and (found := self.folders.stored(file, key)):
                        self._figures[file] = found
                        going &= progress(self.names[file], "up to date")
                    elif going:
                        self.folders.stamp(file)
                        due[file] = task, key
                    else:
                        raise RunError("interrupted")
                except (InputError, RunError, OSError) as error:
                    self._failures[file] = str(error)
                    going &= progress(self.names[file], f"failed: {error}")
            tasks = [task for task, _ in due.values()]
            for outcome in analyze_all(tasks, lambda: going, processes):  # noqa: B023
                file = outcome.file
                if outcome.error:
                    self._failures[file] = outcome.error
                    self.folders.release(file)
                else:
                    self._figures[file] = outcome.summary
                    self.folders.stamp(file, due[file][1], outcome.summary)
                fate = f"failed: {outcome.error}" if outcome.error else "analysed"
                going &= progress(self.names[file], fate)

    def _task(self, file: Path, reference: Path | None) -> tuple[_Task, str]:
        """With a digest of all that its results depend on."""
        edits, waves = self._edits(file), reference and self.folders.of[reference]
        job = dataclasses.replace(self._job, options={**self._job.options, "edits": edits, "overwrite": True})
        place = waves and (str(waves.resolve()), digest([waves / REFERENCE_FILE]))
        made_from = (__version__, COLUMNS, str(file), self._contents[file], job, place)
        key = hashlib.sha256(ascii(made_from).encode()).hexdigest()
        return _Task(job, file, self.folders.of[file], waves), key

    def _edits(self, file: Path) -> Edits:
        """Those of a live run's own folder, those that the table names, and last those made in the study."""
        named = [e.edits for e in self.entries if e.edits and self._files.get(e.line) == file]
        paths = [path / EDITS_FILE if path.is_dir() else path for path in named]
        if file.name == "recording.xdf" and file.with_name(EDITS_FILE).exists():
            paths.insert(0, file.with_name(EDITS_FILE))
        if (own := self.folders.of[file] / EDITS_FILE).exists():
            paths.append(own)
        found = list(map(stored_edits.load, paths))
        windows = tuple(window for edits in found for window in edits.windows)
        return Edits(windows, tuple(dict.fromkeys(reject for edits in found for reject in edits.rejects)))

    def _baseline_files(self, entry: Entry) -> list[Path]:
        """Raises `InputError` unless all of them were analysed, since a part would give another mean."""
        files = []
        for baseline in self.baselines.of(entry):
            if (file := self._files.get(baseline.line)) is None or file not in self._figures:
                raise InputError(f"its baseline in line {baseline.line} ({baseline.name}) was not analysed")
            files.append(file)
        return files

    def _reference(self, entry: Entry) -> Path | None:
        """Of its baseline files, the first that has fresh waves on the most channels."""
        try:
            waves = {file: len(self._with_waves(file)) for file in self._baseline_files(entry)}
        except InputError:
            return None
        return best if waves[best := max(waves, key=waves.__getitem__)] else None

    def _with_waves(self, file: Path) -> list[str]:
        return [label for label, row in self._figures[file]["channels"].items() if row["has_wave"]]

    def rows(self) -> list[f.Row]:
        """One for each entry and channel, and one for each entry that failed."""
        rows = []
        for entry in self.entries:
            about = entry._asdict() | {"file": entry.name, "baseline": self.baselines.includes(entry)}
            if (file := self._files.get(entry.line)) is None or file not in self._figures:
                rows.append(about | {"error": self._failures[file] if file else self._errors[entry.line]})
                continue
            about |= {"edited": self._figures[file]["edited"], "results": self.folders.of[file].name}
            rows += [about | row for row in self._compared(entry, file)]
        return rows

    def _compared(self, entry: Entry, file: Path) -> Iterator[f.Row]:
        own, is_baseline = self._figures[file], self.baselines.includes(entry)
        warnings, reference = list(own["warnings"]), self._reference(entry)
        try:
            baselines, errors = [self._figures[path]["channels"] for path in self._baseline_files(entry)], []
            condition = self.baselines.of(entry)[0].condition
            if self.baselines.column == "time" and condition != entry.condition:
                warnings.append(f"Its baseline is that of condition {condition}.")
        except InputError as error:
            baselines, errors = [], [str(error)]
        for label, row in own["channels"].items():
            same = [channels[label] for channels in baselines if label in channels]
            emg, problems = f.percentages(row, same, f.EMG_FIGURES)
            force, more = f.percentages(row, [next(iter(c.values())) for c in baselines], f.FORCE_FIGURES)
            problems += more + [f"its baseline has no channel {label}"] * bool(baselines and not same)
            has_waves = reference is not None and label in self._with_waves(reference)
            notes = f.doubts(row, same)
            if file == reference and has_waves and not row["valid_pulses"]:  # Its waves are the fresh ones.
                row = row | dict.fromkeys(f.FATIGUE_FIGURES, 0.0)
            elif not is_baseline and (own["unreferenced"] or not has_waves):
                # Fatigue since this file's own start would pass for fatigue since the baseline.
                row = row | dict.fromkeys(f.FATIGUE_FIGURES)
                cause = own["unreferenced"] or "the baseline has fewer than three like M waves"
                notes += [f"There is no fatigue figure: {cause}."] * bool(same and row["measured_pulses"])
            texts = {
                "warnings": " ".join(warnings + notes),
                "error": "; ".join(dict.fromkeys(errors + problems)),
            }
            yield row | emg | force | texts | {"channel": label}
