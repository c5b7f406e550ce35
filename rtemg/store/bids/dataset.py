"""Where a recording goes in a data set, and the files that it shares with the others there."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtemg.core.errors import InputError
from rtemg.core.version import __version__
from rtemg.store.bids.text import UNKNOWN, Listing, read_json, write_json, write_table

# The first release with EMG is 1.11.
BIDS_VERSION = "1.11.1"
DERIVATIVE = Path("derivatives", "rtemg")
_DESCRIPTION = "dataset_description.json"
_README = """\
EMG recorded during electrical stimulation, exported by rtemg.

Each recording's events.tsv lists its stimuli with their dose, the notes taken during it, and any
samples that were lost. derivatives/rtemg holds the responses that rtemg measured.
"""
_DERIVATIVE_README = """\
The responses to each stimulus, as rtemg measured them in the raw EMG of this data set.

desc-pulses_events.tsv has a row for each stimulus and channel. sourcedata holds each recording's results
as rtemg wrote them, with the report. There, times count from the start of the original file.
"""


@dataclass(frozen=True)
class Entry:
    """One recording's place in the data set at `root`. Labels come without their `sub-` and the like."""

    root: Path
    subject: str
    task: str
    session: str | None = None
    run: str | None = None

    def __post_init__(self) -> None:
        for flag, label in (("subject", self.subject), ("task", self.task), ("session", self.session)):
            if label is not None and not re.fullmatch(r"[0-9A-Za-z]+", label):
                raise InputError(
                    f"--{flag} is {label!r}; a BIDS label has only the letters A to Z and digits"
                )
        if self.run is not None and not re.fullmatch(r"[0-9]+", self.run):
            raise InputError(f"--run is {self.run!r}; give a number, such as 2 or 02")

    @property
    def entities(self) -> dict[str, str]:
        given = {"sub": self.subject, "ses": self.session, "task": self.task, "run": self.run}
        return {key: label for key, label in given.items() if label is not None}

    @property
    def stem(self) -> str:
        return "_".join(f"{key}-{label}" for key, label in self.entities.items())

    @property
    def folder(self) -> Path:
        """Like the paths below, it starts at the root."""
        return Path(f"sub-{self.subject}", "" if self.session is None else f"ses-{self.session}", "emg")

    def file(self, ending: str) -> Path:
        return self.folder / f"{self.stem}_{ending}"

    @property
    def pulses_file(self) -> Path:
        """It lies above `emg`, in which the validator allows events no `desc`."""
        return DERIVATIVE / self.folder.parent / f"{self.stem}_desc-pulses_events.tsv"

    @property
    def results_folder(self) -> Path:
        """For the files that BIDS has no names for."""
        return DERIVATIVE / "sourcedata" / self.stem

    def check(self, overwrite: bool) -> None:
        """Raise `InputError` if adding the recording would lose something, or break the data set."""
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"{self.root} is a file; give the folder of a data set, or a new one")
        described = self.root / _DESCRIPTION
        if described.exists() and read_json(described).get("DatasetType", "raw") != "raw":
            raise InputError(f"{self.root} is not a data set of raw data; give the root of one as --bids")
        self._check_folders()
        self._check_files(overwrite)
        for path, key, _ in self._listings():
            if path.exists():
                Listing(path, key)

    def inherited(self) -> dict[str, Any]:
        """What the data set's sidecars already say of this recording, by BIDS's rule of inheritance."""
        fields: dict[str, Any] = {}
        for level in (*reversed(self.folder.parents), self.folder):
            for path in sorted((self.root / level).glob("*emg.json"), key=lambda path: len(path.name)):
                entities, ending = _parts(path.name)
                if ending == "emg.json" and entities.items() <= self.entities.items():
                    fields |= read_json(path)
        return fields

    def register(self, acq_time: str | None) -> None:
        """Create the shared files that are missing, and add the recording to the tables that list it."""
        tool = {"Name": "rtemg", "Version": __version__}
        name = self.root.resolve().name
        _describe(self.root, {"Name": name, "DatasetType": "raw", "GeneratedBy": [tool]}, _README)
        derived = {
            "Name": f"Responses measured by rtemg in {name}",
            "DatasetType": "derivative",
            "GeneratedBy": [tool],
            "DatasetLinks": {"raw": "../.."},
            "SourceDatasets": [{"URL": "bids:raw:"}],
        }
        _describe(self.root / DERIVATIVE, derived, _DERIVATIVE_README)
        participants, *_, scans = (path for path, _, _ in self._listings())
        if not os.path.lexists(participants):  # It must list all subjects.
            subjects = sorted(path.name for path in self.root.glob("sub-*") if path.is_dir())
            write_table(participants, ["participant_id"], zip(subjects))
        # A new list of scans that named only this one would make readers miss the others.
        others = (path for path in scans.parent.glob("*/sub-*") if not path.name.startswith(f"{self.stem}_"))
        if not os.path.lexists(scans) and not any(others):
            write_table(scans, ["filename", "acq_time"], ())
        for path, key, row in self._listings():
            if path.exists():
                Listing(path, key).add(row, {"acq_time": acq_time or UNKNOWN} if path == scans else {})

    def _listings(self) -> list[tuple[Path, str, str]]:
        """Each table that may list the recording, with its key column and the recording's value there."""
        subject, home = f"sub-{self.subject}", self.folder.parent
        sessions = self.root / subject / f"{subject}_sessions.tsv"
        return [
            (self.root / "participants.tsv", "participant_id", subject),
            *([] if self.session is None else [(sessions, "session_id", home.name)]),
            (self.root / home / f"{'_'.join(home.parts)}_scans.tsv", "filename", f"emg/{self.stem}_emg.bdf"),
        ]

    def _check_folders(self) -> None:
        subject = self.root / f"sub-{self.subject}"
        for path in (subject, self.root / self.folder.parent):
            for near in _children(path.parent):
                if near.name != path.name and near.name.lower() == path.name.lower():
                    raise InputError(f"the data set has {near.name}; spell {path.name} so, or give another")
        folders = [path.name for path in _children(subject) if path.is_dir() and path.name[0] != "."]
        sessions = [name for name in folders if name.startswith("ses-")]
        if self.session is None and sessions:
            raise InputError(f"{subject} has sessions ({', '.join(sessions)}); give --session")
        if self.session is not None and folders and not sessions:
            raise InputError(f"{subject} has data outside any session; leave out --session, or give --run")

    def _check_files(self, overwrite: bool) -> None:
        runs, ours, found = [1], _identity(self.entities), []
        for path in (*_children(self.root / self.folder), *_children(self.root / self.pulses_file.parent)):
            entities, ending = _parts(path.name)
            task = entities.get("task", "")
            if task != self.task and task.lower() == self.task.lower():
                raise InputError(f"the data set has task-{task}; spell task-{self.task} so, or give another")
            if task == self.task and entities.get("run", "").isdecimal():
                runs.append(int(entities["run"]))
            if _identity(entities) == ours and not ending.startswith(("electrodes.", "coordsystem.")):
                found.append(path)
        remedy = f"give --run {max(runs) + 1} to add this recording as another run"
        for path in found:  # Replacing must not leave two recordings under one name.
            if path.name.endswith("_emg.edf") or not path.name.startswith(f"{self.stem}_"):
                raise InputError(f"the data set already holds {path}; {remedy}")
        found += _children(self.root / self.results_folder)
        if found and not overwrite:
            raise InputError(f"the data set already holds {found[0]}; {remedy}, or --overwrite to replace it")


def _children(folder: Path) -> list[Path]:
    return sorted(folder.iterdir()) if folder.is_dir() else []


def _parts(name: str) -> tuple[dict[str, str], str]:
    """A file's entities, and its suffix with the extension."""
    *pairs, ending = name.split("_")
    return dict(pair.partition("-")[::2] for pair in pairs), ending


def _identity(entities: dict[str, str]) -> dict[str, str]:
    """What tells recordings apart: run-01 is run-1, and a derivative's `desc` does not count."""
    return {k: label.lstrip("0") if k == "run" else label for k, label in entities.items() if k != "desc"}


def _describe(root: Path, description: dict[str, Any], readme: str) -> None:
    if not os.path.lexists(root / _DESCRIPTION):
        write_json(root / _DESCRIPTION, {**description, "BIDSVersion": BIDS_VERSION})
    if not any(root.glob("README*")):
        (root / "README").write_text(readme, encoding="utf-8")
