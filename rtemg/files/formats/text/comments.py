"""Words that mark rows of a table: LabChart's comments, and cells in a column that is otherwise empty."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rtemg.channels.contents import Signal
from rtemg.files.formats.text.header import Header

# With more different texts than this, they are data and no kinds of event.
_MAX_KINDS = 32
_WORDY = re.compile(r"[^\W\deE]|#")
COMMENT = re.compile(r"#(?:\*|\d+) +([^#]*)")


class Marks:
    """Offers each kind of mark as one more column, which is 1 on its rows and empty on the others.

    Args:
        blank: The named columns that are mostly empty, or that name the channel of each row.
        blocks: All the lines below the header. They are read only if there can be marks.
    """

    def __init__(self, header: Header, blank: Sequence[int], blocks: Iterable[list[str]]) -> None:
        self._header, self._blank, self._width = header, blank, len(header.columns)
        self._commented = header.format == "LabChart text"
        texts: dict[int, dict[str, None]] = {}
        for lines in blocks if header.dialect.delimiter and (blank or self._commented) else ():
            for line in filter(_WORDY.search, lines):
                for column, text in self._said(line):
                    if len(seen := texts.setdefault(column, {})) <= _MAX_KINDS:
                        seen[text] = None
        self.replaced = [column for column in texts if column < self._width]
        self._kinds: list[tuple[int, str | None]] = []
        self.signals: list[Signal] = []
        for column, seen in texts.items():
            name = header.columns[column].label if column < self._width else ""
            if name or len(seen) > 1:
                self._add(column, None, Signal(name or "comments", kind="" if name else "comment"))
            for text in seen if len(seen) <= _MAX_KINDS and (len(seen) > 1 or not name) else ():
                self._add(column, text, Signal(f"{name}:{text}" if name else text, kind="comment"))

    def _add(self, column: int, text: str | None, signal: Signal) -> None:
        signal.rate_hz = self._header.columns[0].rate_hz
        self._kinds.append((column, text))
        self.signals.append(signal)

    def appended(self, lines: Sequence[str]) -> list[str]:
        """The lines with a cell for each of `signals` after those of the table."""
        dialect, rows = self._header.dialect, []
        delimiter = dialect.delimiter or ""
        for line in lines:
            if _WORDY.search(line) and (said := list(self._said(line))):
                cells = (dialect.split(line) + [""] * self._width)[: self._width]
                cells = ["" if dialect.value(cell) is None else f'"{cell}"' for cell in cells]
                kinds = {*said, *((column, None) for column, _ in said)}
                line = delimiter.join(cells + ["1" if kind in kinds else "" for kind in self._kinds])
            rows.append(line)
        return rows

    def _said(self, line: str) -> Iterator[tuple[int, str]]:
        """Columns and their texts. Comments count as a column after the last."""
        dialect = self._header.dialect
        if self._header.repeats(line) or dialect.is_comment(line):
            return
        cells = dialect.split(line)
        if dialect.is_text(
            [cell for column, cell in enumerate(cells[: self._width]) if column not in self._blank]
        ):
            return
        for column in self._blank:
            if column < len(cells) and dialect.value(cells[column]) is None:
                yield column, cells[column].strip()
        for text in COMMENT.findall(line) if self._commented else ():
            yield self._width, text.strip()
