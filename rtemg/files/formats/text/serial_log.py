"""Logs of a serial monitor, whose lines have a time stamp before them or a label before each number."""

import re
import statistics
from collections.abc import Callable, Sequence

from firmware_bridge.lines import labelled

_STAMP = r"(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:\.\d+)?"
_PREFIX = re.compile(rf"^(?:\[({_STAMP})\]|({_STAMP}) ?->)[ \t]*")
_QUOTED_LINE = re.compile(r'"[^"]*"')
_SAMPLE_LINES = 50

Tidier = Callable[[list[str]], list[str]]


def find_tidier(lines: Sequence[str]) -> tuple[Tidier, list[str]] | None:
    """What makes rows of a table of such lines, and the names of its columns if the lines give them."""
    filled = [line for line in lines if line.strip()]
    sample = filled[len(filled) // 2 :][:_SAMPLE_LINES]
    if not sample or not all(line.startswith('"') for line in sample):
        return _tidier(sample)
    # A spreadsheet that has saved the log puts each cell in quotes, or each line as one cell.
    whole = all(_QUOTED_LINE.fullmatch(line.strip()) for line in sample)
    tidy, names = _tidier(_unquoted(sample)) or (list if whole else None, [])
    return tidy and ((lambda block: tidy(_unquoted(block))), names)


def _unquoted(lines: list[str]) -> list[str]:
    return [line.replace('"', "") for line in lines]


def _tidier(sample: list[str]) -> tuple[Tidier, list[str]] | None:
    stamped = sum(bool(_PREFIX.match(line)) for line in sample) > len(sample) / 2
    sample = [_PREFIX.sub("", line) for line in sample]
    found = [labelled(line.encode()) for line in sample]
    usual = statistics.mode([fields and (fields.labels, fields.units) for fields in found] or [None])
    if usual and sum(bool(fields and fields.labels == usual[0]) for fields in found) > 0.8 * len(sample):
        names = [f"{label} ({unit})" if unit else label for label, unit in zip(*usual, strict=True)]

        def cells(rest: str) -> str | None:
            fields = labelled(rest.encode())
            if fields and fields[1:] == usual:
                return "\t".join(map(repr, fields.values))
            # A damaged row still stands for a sample.
            return "\t".join(["nan"] * len(names)) if any(f"{name}:" in rest for name in usual[0]) else None

        return lambda block: [_row(line, "\t", cells) for line in block], ["time"] * stamped + names
    if not stamped:
        return None
    delimiter = next((mark for mark in "\t;, " if mark in sample[0].strip()), "\t")
    return lambda block: [
        _row(line, delimiter, lambda rest: None if rest[:1].isalpha() else rest) for line in block
    ], []


def _row(line: str, delimiter: str, cells: Callable[[str], str | None]) -> str:
    """A line that is no row stays text, and under a stamp it may be the header."""
    stamp = _PREFIX.match(line)
    rest = line[stamp.end() :] if stamp else line
    row = cells(rest)
    if not stamp:
        return line if row is None else row
    return f"time{delimiter}{rest}" if row is None else f"{stamp[1] or stamp[2]}{delimiter}{row}"
