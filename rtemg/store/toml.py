"""Settings files as people write them: any encoding, typed values, and a hint for a misspelt name."""

import codecs
import difflib
import tomllib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from rtemg.core.errors import InputError

# Fifty times the template of rig.toml. Anything longer was given by mistake.
MAX_BYTES = 256_000

# For an unknown name and its table, a better message than a hint; empty if there is none.
Misplaced = Callable[[str, str], str]


class Kind(NamedTuple):
    """What a value must be, in words and as a test."""

    words: str
    fits: Callable[[object], bool]


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def list_of(fits: Callable[[object], bool], length: int | None = None) -> Callable[[object], bool]:
    return lambda value: isinstance(value, list) and length in (None, len(value)) and all(map(fits, value))


TEXT = Kind("text in quotes", lambda value: isinstance(value, str))
NUMBER = Kind("a number without quotes", _is_number)
WHOLE = Kind("a whole number without quotes", lambda value: type(value) is int)
SWITCH = Kind("true or false", lambda value: isinstance(value, bool))


def parse(data: bytes, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    if len(data) > max_bytes:
        raise InputError(f"it is over {max_bytes // 1000} kB, so it is no file of settings")
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = text.replace("\xa0", " ")  # as in lines pasted from a web page
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = str(error).partition("at line ")[2].partition(",")[0]
        rows = text.split("\n")
        shown = rows[int(line) - 1] if line.isdigit() else rows[-1]
        raise InputError(
            f"it is not valid TOML: {error}: {shown.strip()[:80]!r}. Text needs straight quotes, a path with "
            "backslashes single ones, and a number a decimal point"
        ) from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # A comment may be in any code page. In a value, `check_value` refuses what could not be decoded.
    return data.decode(encoding, errors="replace")


def check_value(where: str, value: object, kind: Kind) -> None:
    if not kind.fits(value):
        raise InputError(f"{where} is {value!r}; give {kind.words}")
    if "\ufffd" in str(value):
        raise InputError(f"{where} has a character that is not UTF-8; save the file as UTF-8")


def checked_tables(
    kind: str, tables: object, keys: Mapping[str, Kind], above: str, misplaced: Misplaced | None = None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each [[kind]] table with its values checked, after what to call it in a message."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"write [[{kind}]], in double brackets, above {above}")
    for number, table in enumerate(tables, 1):
        where = f"[[{kind}]] number {number}"
        for name, value in table.items():
            if name not in keys:
                known = misplaced and misplaced(name, where)
                raise InputError(known or f"{where} has no setting {name!r}{hint(name, list(keys))}")
            check_value(f"{name} in {where}", value, keys[name])
        yield where, table


def hint(name: str, choices: list[str]) -> str:
    close = closest(name, choices)
    return f"; did you mean {close}?" if close else f"; choose from {', '.join(choices)}"


def closest(name: str, choices: list[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), choices, 1, cutoff)), None)
