"""A folder of results, read back and put into a data set as a derivative."""

import csv
import math
import shutil
from collections.abc import Iterator
from pathlib import Path

from rtemg.core.errors import InputError
from rtemg.store.bids.dataset import Entry
from rtemg.store.bids.signal import RawSignal
from rtemg.store.bids.text import write_json, write_table
from rtemg.store.edits import EDITS_FILE
from rtemg.store.events import Event
from rtemg.store.results import RESULT_FILES
from rtemg.store.writing import text_cell

_NEEDED = ("pulse", "time_s", "channel", "sample", "current_ma", "width_us")
_DESCRIBED = {
    "pulse": "The number of the stimulus, from 0.",
    "channel": "The EMG channel, as channels.tsv names it.",
    "valid": "1 if the fatigue figures can be trusted.",
    "flags": "Why the pulse is not valid.",
    "measured": "1 if the wave's own figures, such as amplitude and latency, can be trusted.",
    "unit": "mV, or unknown if the figures named _mv are in the source's own unit.",
    "sample": "The onset in samples of the raw signal, counted from 0.",
}


def stimuli_in(folder: Path, pulses: int) -> list[Event]:
    """The stimuli of pulses.csv, of which summary.json has counted `pulses`."""
    path, found = folder / "pulses.csv", {}
    try:
        for row in _rows(path):
            train = int(row["train"]) if "train" in row else None
            dose = (float(row[name] or math.nan) for name in ("current_ma", "width_us"))
            found[int(row["pulse"])] = Event(int(row["sample"]), "stimulus", next(dose), next(dose), train)
        if len(found) != pulses:
            raise ValueError(f"it has {len(found)} pulses, and summary.json counts {pulses}")
    except (ValueError, csv.Error, FileNotFoundError) as error:
        raise InputError(f"{path} is not as rtemg wrote it ({error}); analyse the recording again") from None
    return list(found.values())


def result_files(folder: Path) -> list[Path]:
    """Without the signals: the raw one is in the data set, and the clean one can be made again."""
    return [
        path
        for name in (*RESULT_FILES, EDITS_FILE, "figures/*")
        for path in folder.glob(name)
        if path.is_file()
    ]


def write_results(root: Path, entry: Entry, folder: Path, signal: RawSignal) -> None:
    """The pulses as events of the raw signal, and copies of all results, under `root`."""
    for path in result_files(folder):
        copy = root / entry.results_folder / path.relative_to(folder)
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(path, copy)
    names = {
        next(csv.reader([text_cell(label)]), [""])[0]: name
        for label, name, kind in zip(signal.labels, signal.names, signal.types, strict=True)
        if kind == "EMG"
    }
    columns = [name for name in next(_rows(folder / "pulses.csv"), _NEEDED) if name != "time_s"]

    def rows() -> Iterator[list[object]]:
        for row in _rows(folder / "pulses.csv"):
            sample = signal.place(int(row["sample"]))
            cells = {name: "" if text == "nan" else text for name, text in row.items()}
            cells |= {"sample": str(sample), "channel": names.get(row["channel"], row["channel"])}
            yield [sample / signal.rate_hz, 0, *(cells[name] for name in columns)]

    path = root / entry.pulses_file
    write_table(path, ["onset", "duration", *columns], rows())
    about = {
        "Description": "A row for each stimulus and EMG channel, with the response that rtemg measured.",
        "Sources": [f"bids:raw:{entry.file('emg.bdf').as_posix()}"],
    }
    usual = "The column of this name in rtemg's pulses.csv."
    write_json(
        path.with_suffix(".json"),
        about | {name: {"Description": _DESCRIBED.get(name, usual)} for name in columns},
    )


def _rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        lines = (line for line in csv.reader(file) if any(line))
        columns = next(lines, [])
        if missing := [name for name in _NEEDED if name not in columns]:
            raise ValueError(f"it lacks the column {missing[0]}")
        for number, line in enumerate(lines, 2):
            if len(line) != len(columns):
                raise ValueError(f"row {number} has {len(line)} cells for {len(columns)} columns")
            yield dict(zip(columns, line, strict=True))
