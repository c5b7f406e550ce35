"""What all writers share: refusing to replace files, naming a failed write, and safe CSV."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from rtemg.core.errors import InputError, RunError
from rtemg.store.lock import refuse_locked


def text_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows instead of running it as a formula."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text


def refuse_existing(out_dir: str | os.PathLike[str], names: Iterable[str], overwrite: bool = False) -> None:
    """Raise `InputError` if writing `names` would replace a live run's files, or any not given up."""
    folder = Path(out_dir)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the results")
    refuse_locked(folder)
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
