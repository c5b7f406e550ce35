"""Each file's folder of results in a study, and the stamp that says what they were made from."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any

from rtemg.analysis.batch import PARTS, folder_name, free_name
from rtemg.core.text import plain
from rtemg.store.edits import EDITS_FILE
from rtemg.store.reference import REFERENCE_FILE
from rtemg.store.results import RESULT_FILES
from rtemg.store.writing import writing

STAMP_FILE = "made-from.json"
# A folder is named after this many parts of its file's path.
_NAMED_PARTS = 4
_NAMED_IN_HEADER = re.compile(r"^(?:Data|Marker)File=(.+?)\s*$", re.MULTILINE)


def digest(files: Iterable[Path]) -> str:
    """Of their contents, since a copy may keep or change a file's date."""
    whole = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


def recording_digest(file: Path) -> str:
    """A BrainVision recording is three files."""
    header = file.with_suffix(".vhdr")
    if file.suffix.lower() not in (".vhdr", *PARTS) or not header.is_file():
        return digest([file])
    named = _NAMED_IN_HEADER.findall(header.read_text(encoding="utf-8", errors="replace"))
    parts = {header, *map(header.with_suffix, PARTS), *(header.parent / name for name in named)}
    return digest(sorted(filter(os.path.isfile, parts)))


class Folders:
    """A file keeps its folder, and so its edits, when rows are added or sorted or the file is moved.

    Args:
        contents: The digest of each file, by its resolved path.
        home: The table's folder, from which a file's path gives a new folder its name.
    """

    def __init__(self, out: Path, contents: Mapping[Path, str], home: Path) -> None:
        self._out, self._contents = out, contents
        inside = sorted(out.iterdir()) if out.is_dir() else []
        self._stamps = {folder: stamp for folder in inside if (stamp := _stamp(folder))}
        self.of: dict[Path, Path] = {}
        own = {file: {"file": self._place(file), "contents": found} for file, found in contents.items()}
        # The same file; one that has moved; one that has changed.
        for keys in (("file", "contents"), ("contents",), ("file",)):
            mark, used = itemgetter(*keys), set(self.of.values())
            free = {mark(stamp): folder for folder, stamp in self._stamps.items() if folder not in used}
            for file in contents:
                if file not in self.of and (folder := free.pop(mark(own[file]), None)):
                    self.of[file] = folder
        # Whatever else is there is not ours to write to.
        taken = {"study.csv", "figures", *RESULT_FILES, *(path.name for path in inside)}
        for file in contents:
            if file not in self.of:
                self.of[file] = out / free_name(_name(file, home.resolve()), taken)

    def _place(self, file: Path) -> str:
        """Relative, so that a study can be moved as a whole."""
        try:
            return Path(os.path.relpath(file, self._out.resolve())).as_posix()
        except ValueError:  # It is on another drive.
            return file.as_posix()

    def stored(self, file: Path, key: str) -> dict[str, Any] | None:
        """The file's figures, if its results were made with `key` and have not been touched since."""
        folder = self.of[file]
        stamp = self._stamps.get(folder, {})
        if stamp.get("key") == key and stamp.get("results") == _results_digest(folder):
            return stamp.get("figures")
        return None

    def stamp(self, file: Path, key: str = "", figures: Mapping[str, Any] | None = None) -> None:
        """Without figures, this only claims the folder."""
        folder = self.of[file]
        stamp = {"file": self._place(file), "contents": self._contents[file], "key": key}
        stamp |= {"results": _results_digest(folder) if figures else "", "figures": plain(figures)}
        with writing(folder / STAMP_FILE):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / STAMP_FILE).write_text(json.dumps(stamp) + "\n", encoding="utf-8")

    def release(self, file: Path) -> None:
        """Remove the folder of a file that gave nothing."""
        folder = self.of[file]
        if [path.name for path in folder.iterdir()] == [STAMP_FILE]:
            (folder / STAMP_FILE).unlink()
            folder.rmdir()

    def unused_edits(self) -> list[Path]:
        unused = (folder / EDITS_FILE for folder in self._stamps if folder not in self.of.values())
        return [path for path in unused if path.is_file()]


def _stamp(folder: Path) -> dict[str, Any]:
    """Empty if the folder is not ours. A stamp that is damaged matches no file."""
    if folder.is_symlink() or not os.path.isfile(folder / STAMP_FILE):  # noqa: PTH113
        return {}
    try:
        stamp = dict(json.loads((folder / STAMP_FILE).read_bytes()))
        return stamp | {name: str(stamp[name]) for name in ("file", "contents")}
    except (OSError, ValueError, TypeError, KeyError):
        return {"file": "", "contents": ""}


def _results_digest(folder: Path) -> str:
    present = [name for name in RESULT_FILES if (folder / name).is_file()]
    return " ".join([*present, digest(folder / n for n in ("summary.json", REFERENCE_FILE) if n in present)])


def _name(file: Path, home: Path) -> str:
    path = file.parent if file.name == "recording.xdf" else file.with_suffix("")
    parts = path.relative_to(home).parts if path.is_relative_to(home) else path.parts[-2:]
    return folder_name("-".join(parts[-_NAMED_PARTS:]))
