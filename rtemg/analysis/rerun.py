"""Finds the recording and the settings behind a folder of results, so that it can be analysed again."""

import csv
import itertools
import json
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtemg.analysis.run import Run
from rtemg.core.config import SETTINGS, Config
from rtemg.core.errors import InputError
from rtemg.core.windows import Windows
from rtemg.files import Recording, read
from rtemg.store.edits import Edits
from rtemg.store.reference import Reference

# About 25 s of 8 channels at 10 kHz.
GLIMPSE_BYTES = 2**24
# The largest artifact of this many pulses, within this long of its stimulus, shows a forgotten unit.
_UNIT_PULSES, _UNIT_MS = 100, 3.0


class Origin(NamedTuple):
    """What a folder's results were made from, apart from the edits.

    Attributes:
        summary: Its summary.json; empty if a live run has ended before it could write one.
    """

    recording: Recording
    config: Config
    method: str
    pre: tuple[str, ...]
    windows: Windows | None
    reference: Reference | None
    summary: dict[str, Any]

    def run(self, edits: Edits | None = None) -> Run:
        run = Run(self.recording, self.config, self.method, self.pre, self.windows, edits)
        run.start_from(self.reference)
        return run

    def options(self) -> dict[str, Any]:
        """The keywords of `analyze_to_folder`."""
        return {"method": self.method, "pre": self.pre, "windows": self.windows, "reference": self.reference}


def reopen(folder: str | os.PathLike[str], file: str | os.PathLike[str] | None = None) -> Origin:
    """Open the recording as it was for the results in `folder`. `file` is where it lies, if it has moved.

    Raises:
        InputError: The folder holds no results, or the recording is gone or has changed.
    """
    return _reopened(Path(folder).expanduser(), None if file is None else Path(file), read)


def glimpse(folder: Path, file: Path | None, scratch: Path) -> Origin | None:
    """`reopen` for a copy, in `scratch`, of the beginning of a long live run. None for any other recording.

    All of an XDF file is searched for damage before its first sample is read, which takes seconds.
    """

    def read_head(path: Path, **options: Any) -> Recording:
        if path.suffix != ".xdf" or path.stat().st_size < 2 * GLIMPSE_BYTES:
            raise InputError("it opens fast enough")
        with path.open("rb") as whole:
            (head := scratch / path.name).write_bytes(whole.read(GLIMPSE_BYTES))
        return read(head, **options)

    try:
        origin = _reopened(folder, file, read_head)
    except (InputError, OSError):
        return None
    # Only these give the same for the beginning as for the whole.
    is_causal = origin.recording._contents.replay and origin.method == "engine" and not origin.pre
    return origin if is_causal else None


def _reopened(folder: Path, file: Path | None, read_file: Callable[..., Recording]) -> Origin:
    summary, own = _summary(folder), folder / "recording.xdf"
    if "method" not in summary:  # It is a live run's, whose recording holds the settings.
        recording = read_file(file or own)
        return Origin(recording, recording.config(), "engine", (), None, None, summary)
    try:
        return _analysed(folder, summary, file, read_file)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder / 'summary.json'} is damaged ({error!r}); analyse the file again"
        ) from None


def _summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    if not path.is_file():
        if (folder / "recording.xdf").is_file():
            return {}
        raise InputError(f"{folder} holds no results; give the --out of `rtemg analyze` or `rtemg run`")
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}); analyse the recording again") from None


def _analysed(
    folder: Path, summary: dict[str, Any], file: Path | None, read_file: Callable[..., Recording]
) -> Origin:
    source = summary["source"]
    origin = summary.get("origin") or _implied_origin(summary)
    path = file or _found(folder, Path(origin["path"]), Path(source["name"]))
    if origin["bytes"] not in (None, path.stat().st_size if path.is_file() else origin["bytes"]):
        raise InputError(f"{path} has changed since the results in {folder} were made; analyse it again")
    recording = read_file(path, **origin["reading"])
    if not summary.get("origin") and (unit := _implied_unit(folder, summary, recording)):
        recording = read_file(path, **origin["reading"], unit=unit)
    if list(recording.info.units) != source["units"]:
        raise InputError(f"{folder} does not say in which unit {path} was read; analyse it again")
    settings = {name: value for name, value in summary["settings"].items() if name in SETTINGS}
    windows = {own["channel"]: {k: v for k, v in own.items() if k != "channel"} for own in origin["windows"]}
    reference = Reference(Path(origin["reference"])) if origin["reference"] else None
    config = recording.config(**settings)
    return Origin(recording, config, summary["method"], tuple(summary["pre"]), windows, reference, summary)


def _implied_origin(summary: dict[str, Any]) -> dict[str, Any]:
    """Not every release has noted how it read the file, but the rest of its summary says most of that."""
    source, start_s, reference = summary["source"], summary.get("start_s", 0.0), summary.get("reference")
    reading = {
        "channels": source["channels"],
        "trigger": source["trigger"] or "none",
        "sample_rate_hz": source["sample_rate_hz"],
        "start_s": start_s,
        "stop_s": start_s + summary["duration_s"],
    }
    given = None if reference == "as recorded" else reference
    return {"path": source["name"], "bytes": None, "reading": reading, "windows": (), "reference": given}


def _implied_unit(folder: Path, summary: dict[str, Any], recording: Recording) -> str | None:
    """The --unit of such a release: from its note, or else from the size that it gave to an artifact."""
    if told := re.search(r"; (\S+) was used, as asked\.", " ".join(summary["warnings"])):
        return told[1]
    info, units = recording.info, summary["source"]["units"]
    lacking = [at for at, (now, then) in enumerate(zip(info.units, units, strict=True)) if now != then]
    if not lacking or not (folder / "pulses.csv").is_file():
        return None
    with (folder / "pulses.csv").open(encoding="utf-8", newline="") as file:
        own = itertools.islice(csv.DictReader(file), lacking[0], None, len(units))
        rows = list(itertools.islice((row for row in own if float(row["artifact_mv"]) > 0), _UNIT_PULSES))
    if not rows:
        return None
    row, per_ms = max(rows, key=lambda row: float(row["artifact_mv"])), info.sample_rate_hz / 1e3
    first = int(row["sample"]) - recording.start - round(_UNIT_MS * per_ms)
    stop, at, near = first + round(2 * _UNIT_MS * per_ms), 0, [np.empty(0)]
    for chunk in recording.chunks():
        near.append(chunk.emg_mv[max(first - at, 0) : stop - at, lacking[0]])
        if (at := at + len(chunk.emg_mv)) >= stop:
            break
    values = np.concatenate(near)
    if not len(values := values[np.isfinite(values)]) or not np.ptp(values):
        return None
    # The units lie a thousandfold apart, so a rough size tells them.
    thousands = math.log(float(row["artifact_mv"]) / np.ptp(values), 1000)
    return (
        {1: "V", 0: "mV", -1: "uV"}.get(round(thousands))
        if abs(thousands - round(thousands)) < 1 / 3
        else None
    )


def _found(folder: Path, path: Path, typed: Path) -> Path:
    """Where it was, or where it lies if it has moved together with the results."""
    near = (
        parent / name for parent in (folder, *folder.resolve().parents[:2]) for name in (typed, path.name)
    )
    if found := next((place for place in (path, *near) if place.is_file()), None):
        return found
    raise InputError(f"the recording of {folder} is no longer at {path}; put it back, or into that folder")
