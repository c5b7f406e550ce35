"""LabChart's text export of Scope View, in which each sweep is a page with a header of its own."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtemg.channels.contents import Contents
from rtemg.files.formats.text.comments import COMMENT
from rtemg.files.formats.text.header import Header, parse
from rtemg.files.sweeps import axes, stack


def open_pages(header: Header, blocks: Iterable[list[str]]) -> Contents | None:
    """None if these lines are one recording, or blocks of one."""
    longest = axes.MAX_TRIGGERED_SWEEP_S * header.columns[0].rate_hz
    texts = list(_cut(header, blocks, longest))
    if len(texts) < 2 or len(texts[-1][1]) > longest:
        return None
    pages = [_page(header, above, rows) for above, rows in texts]
    return stack.from_pages(header.format, pages) if all(page.signals for page in pages) else None


def _cut(
    header: Header, blocks: Iterable[list[str]], longest: float
) -> Iterator[tuple[list[str], list[str]]]:
    """The header and the rows of each page. It ends with the first that is too long for a sweep."""
    above, rows = list[str](), list[str]()
    for line in (line for lines in blocks for line in lines if line.strip()):
        if not header.repeats(line):
            rows.append(line)
        elif line.startswith("Interval="):
            if above and rows:
                yield above, rows
            above, rows = [line], []
        else:
            above.append(line)
        if len(rows) > longest:
            break
    if above and rows:
        yield above, rows


def _page(header: Header, above: list[str], lines: list[str]) -> stack.Page:
    dialect = header.dialect
    lines = [line for line in lines if not dialect.is_text(dialect.split(line))]
    rows = [dialect.split(COMMENT.sub("", line).rstrip()) for line in lines]
    width = max(map(len, rows), default=0)
    columns = parse(above, dialect, width, width).columns if rows else []
    values = np.array([[*map(dialect.value, row), *[math.nan] * (width - len(row))] for row in rows], float)
    timed = bool(columns) and (columns[0].label, columns[0].unit) == ("time", "s")
    kept = [index for index, column in enumerate(columns) if column.named and index >= timed]
    marks = [(row, text.strip()) for row, line in enumerate(lines) for text in COMMENT.findall(line)]
    return stack.Page([columns[i] for i in kept], values[..., kept], values[0, 0] if timed else 0.0, marks)
