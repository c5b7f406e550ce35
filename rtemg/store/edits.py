"""edits.toml: the windows that a user has placed in one recording, and the pulses they have rejected."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rtemg.core.config import Window
from rtemg.core.errors import InputError
from rtemg.core.windows import WINDOW_NAMES
from rtemg.store.rig import check_window
from rtemg.store.rig_keys import LABEL_OR_INDEX, WINDOW_KEYS
from rtemg.store.toml import NUMBER, TEXT, WHOLE, Kind, check_value, checked_tables, hint, parse
from rtemg.store.writing import writing

EDITS_FILE = "edits.toml"
FORMAT_VERSION = 1
# Room for some 200,000 rejected pulses.
_MAX_BYTES = 16_000_000
_KEYS: Mapping[str, Mapping[str, Kind]] = {
    "window": WINDOW_KEYS,
    "reject": {"time_s": NUMBER, "channel": LABEL_OR_INDEX, "reason": TEXT},
}


class WindowEdit(NamedTuple):
    """One channel's windows, by its label or its index from 0. None leaves a window as it would be."""

    channel: str | int
    m_window_ms: Window = None
    h_window_ms: Window = None


class Reject(NamedTuple):
    """The pulse nearest to a time as in pulses.csv, on one channel, or with None on all."""

    time_s: float
    channel: str | int | None = None
    reason: str = ""


@dataclass(frozen=True)
class Edits:
    """Of two windows for one channel, the later wins."""

    windows: tuple[WindowEdit, ...] = ()
    rejects: tuple[Reject, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.windows or self.rejects)


def load(path: str | os.PathLike[str]) -> Edits:
    """Raises `InputError`."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return _checked(parse(file.read(_MAX_BYTES + 1), _MAX_BYTES))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; `rtemg review` writes edits") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save(path: str | os.PathLike[str], edits: Edits) -> None:
    """Replace the file in one step, so that a crash leaves the old edits or the new."""
    lines = ["# Written by `rtemg review`, for `rtemg analyze --edits`.", f"version = {FORMAT_VERSION}"]
    for kind, tables in (("window", edits.windows), ("reject", edits.rejects)):
        for table in tables:
            given = {name: value for name, value in table._asdict().items() if value not in (None, "")}
            if given.keys() != {"channel"}:
                lines += ["", f"[[{kind}]]", *(f"{name} = {_text(value)}" for name, value in given.items())]
    file = Path(path)
    with writing(file):
        draft = file.with_name(f".{file.name}.new")
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")
        draft.replace(file)


def _text(value: object) -> str:
    # JSON spells these values as TOML does, but for one control character.
    return json.dumps(value, ensure_ascii=False, default=float).replace("\x7f", "\\u007f")


def _checked(document: dict[str, Any]) -> Edits:
    version = document.pop("version", FORMAT_VERSION)
    check_value("version", version, WHOLE)
    if version != FORMAT_VERSION:
        raise InputError(f"its version is {version}, and this rtemg reads version {FORMAT_VERSION}")
    for kind, tables in document.items():
        if kind not in _KEYS:
            raise InputError(f"there is no kind of edit {kind!r}{hint(kind, list(_KEYS))}")
        for where, table in checked_tables(kind, tables, _KEYS[kind], "each edit"):
            if kind == "window":
                check_window(where, table)
            elif not 0 <= table.get("time_s", math.nan) < math.inf:
                raise InputError(f"{where} needs time_s, the seconds from the recording's start to the pulse")
    windows = (
        WindowEdit(table["channel"], *(tuple(table.get(name, ())) or None for name in WINDOW_NAMES))
        for table in document.get("window", ())
    )
    return Edits(tuple(windows), tuple(Reject(**table) for table in document.get("reject", ())))
