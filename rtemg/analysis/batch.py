"""Several files with the same settings, on all cores, into a folder each and one table."""

import itertools
import multiprocessing
import os
import re
import signal
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rtemg.analysis.folder import analyze_to_folder
from rtemg.channels.options import ReadOptions
from rtemg.core.config import Config
from rtemg.core.errors import InputError, RunError
from rtemg.files import Recording
from rtemg.files.reading import open_contents, select, what_else
from rtemg.store.rig import Rig
from rtemg.store.writing import Table

SUMMARY_FILE = "summary.csv"
_CHANNEL_KEYS = (
    "unit", "pulses", "measured_pulses", "valid_pulses", "mean_amplitude_mv", "mean_latency_ms",
    "mean_h_amplitude_mv", "fatigue", "threshold", "dose_unit", "m_max_mv", "plateau", "h_max_mv",
    "h_m_ratio",
)  # fmt: skip
_SLOPES = {"amplitude_slope_pct_s": "amplitude_mv", "mdf_slope_pct_s": "mdf_hz"}
_COLUMNS = (
    "file", "channel", "duration_s", *_CHANNEL_KEYS, *_SLOPES, "results", "warnings", "error",
    "amplitude_loss",
)  # fmt: skip
# A BrainVision recording is read from its header.
PARTS = (".eeg", ".vmrk", ".dat", ".seg")
# What no folder's name may hold or be on some system. A name has up to 255 bytes, less room for a number.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f\ud800-\udfff<>:"/\\|?*]')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[\d¹²³]) *(\..*)?", re.IGNORECASE)
_MAX_NAME_BYTES = 200


@dataclass(frozen=True)
class Job:
    """What to do with each file.

    Attributes:
        source, engine: Flags under the names of the rig's sections, which they override.
        reading: The other keywords of `rtemg.read`.
        options: The keywords of `analyze_to_folder`.
    """

    rig: Rig
    source: Mapping[str, Any]
    engine: Mapping[str, Any]
    reading: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def open(self, file: Path) -> tuple[Recording, Config]:
        rig, contents = self.rig, open_contents(file)
        if contents.replay:  # The rig's channels, trigger and unit were applied when this was recorded.
            rig = Rig(engine=rig.engine_settings())
        rig = rig.overridden(source=self.source, engine=self.engine)
        named = {name: rig.source.get(name) for name in ("channels", "trigger", "unit", "other")}
        options = ReadOptions(sample_rate_hz=rig.engine.get("sample_rate_hz"), **named, **self.reading)
        recording = select(file, contents, options)
        return recording, recording.config(**rig.engine_settings())


class Outcome(NamedTuple):
    """`summary` is empty if there is an `error`."""

    file: Path
    folder: Path
    summary: Mapping[str, Any]
    error: str = ""


@dataclass(frozen=True)
class Task:
    """One file, which a process of its own can analyse."""

    job: Job
    file: Path
    folder: Path

    def analyze(self) -> Mapping[str, Any]:
        recording, config = self.job.open(self.file)
        return analyze_to_folder(recording, self.folder, config, **self.job.options)

    def failed(self, error: str) -> Outcome:
        return Outcome(self.file, self.folder, {}, error)


def find_files(paths: Sequence[Path], out: Path) -> list[Path]:
    """The files, and in each folder those that could be recordings and those of the runs one level down."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        inside = [
            file for file in (*path.iterdir(), *path.glob("*/recording.xdf")) if _may_be_a_recording(file)
        ]
        inside = [file for file in inside if file.parent == path or file.parent.resolve() != out.resolve()]
        if not inside:
            raise InputError(f"the folder {path} holds no recordings")
        found += sorted(inside)
    return list(dict.fromkeys(found))


def _may_be_a_recording(file: Path) -> bool:
    hidden = file.name.startswith((".", "~$")) or file.stem.upper() in ("README", "LICENSE")
    if hidden or not file.is_file() or (file.suffix.lower() in PARTS and file.with_suffix(".vhdr").exists()):
        return False
    try:
        return not what_else(file)
    except OSError:  # Its analysis will name the cause.
        return True


def folder_name(text: str) -> str:
    """`text` as the name of one visible folder on any system, so never as a way out of its parent."""
    name = _UNSAFE.sub("_", text).encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip(". ") or "file"
    return f"_{name}" if _DEVICE.fullmatch(name) else name


def _folded(name: str) -> str:
    """Names with the same result are one on Windows or macOS."""
    return unicodedata.normalize("NFC", name).casefold()


def free_name(name: str, taken: set[str]) -> str:
    """`name`, with a number if it is taken in any spelling. It is then added to those."""
    known = set(map(_folded, taken))
    names = (f"{name}-{number}" if number > 1 else name for number in itertools.count(1))
    taken.add(found := next(name for name in names if _folded(name) not in known))
    return found


def result_folders(files: Sequence[Path], out: Path) -> dict[Path, Path]:
    """A folder for each, by the shortest of its names that no other file has, in any letter case."""
    spellings = [
        [folder_name(name) for name in (f.stem, f"{f.parent.name}-{f.stem}", f.name.replace(".", "-"))]
        for f in map(Path.absolute, files)
    ]
    uses = Counter(name for names in spellings for name in set(map(_folded, names)))
    uses[SUMMARY_FILE] += 2
    names = [next((name for name in names if uses[_folded(name)] == 1), "") for names in spellings]
    taken = {SUMMARY_FILE, *names}
    return {
        file: out / (name or free_name(f"{own[0]}-{number}", taken))
        for number, (file, name, own) in enumerate(zip(files, names, spellings, strict=True), 1)
    }


def analyze_all(
    tasks: Sequence[Task], go_on: Callable[[], bool], processes: int | None = None
) -> Iterator[Outcome]:
    """Each file's outcome as it is ready. Once `go_on` says no, the files that have not started fail."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (workers := min(processes or cores, len(tasks), 61)) <= 1:  # Windows can wait for no more than 61.
        for task in tasks:
            yield _analyze(task) if go_on() else task.failed("interrupted")
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        futures = {pool.submit(_analyze, task): task for task in tasks}
        for future in as_completed(list(futures)):
            task = futures.pop(future)
            try:
                yield future.result()
            except BrokenProcessPool:
                yield task.failed("a process of the batch crashed; try this file alone")
            if not go_on():
                break
        for future in [future for future in futures if future.cancel()]:
            yield futures.pop(future).failed("interrupted")
        yield from (future.result() for future in futures)


def _analyze(task: Task) -> Outcome:
    try:
        return Outcome(task.file, task.folder, task.analyze())
    except (InputError, RunError, OSError) as error:
        return task.failed(str(error).removeprefix(str(task.file)).lstrip(": "))
    except Exception as error:  # One file must not cost the others their table.
        return task.failed(f"rtemg failed with {error!r}")


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    """A row for each file and channel, and one for each file that failed."""
    table = Table(path, _COLUMNS)
    for file, folder, summary, error in outcomes:
        rows: list[dict[str, Any]] = [{"error": error}] if error else []
        for label, channel in summary.get("channels", {}).items():
            slopes = {name: channel["trends"][figure]["slope_pct_s"] for name, figure in _SLOPES.items()}
            about = {"channel": label, "duration_s": summary["duration_s"], "results": folder.name}
            rows.append(channel | slopes | about | {"warnings": " ".join(summary["warnings"])})
        table.write([[str(file), *(row.get(name) for name in _COLUMNS[1:])] for row in rows])
    table.close()
