"""What happened in a run, as far as a page can hold it: its date, bursts, events, notes and recruitment."""

from collections import deque
from collections.abc import Iterable
from datetime import datetime
from typing import Generic, TypeVar

from rtemg.core.stream import Note, Step, StreamInfo
from rtemg.findings.bursts import Bursts, Row
from rtemg.findings.recruitment import Recruitment

# A table keeps this many rows from its start, and as many from its end.
KEPT_ROWS = 200

Item = TypeVar("Item")


class Ends(Generic[Item]):
    """The first and the last of any number of items."""

    def __init__(self) -> None:
        self._first: list[Item] = []
        self._last: deque[Item] = deque(maxlen=KEPT_ROWS)
        self.count = 0

    def extend(self, items: Iterable[Item]) -> None:
        for item in items:
            (self._first if self.count < KEPT_ROWS else self._last).append(item)
            self.count += 1

    @property
    def items(self) -> list[Item]:
        return [*self._first, *self._last]


class Timeline:
    """Call `finish` before reading it.

    Attributes:
        now: When this run or analysis began, in ISO 8601.
        recorded: For a file, when it was recorded, or empty if unknown. None in a live run.
        notes: The user's own, apart from the events so that these cannot crowd them out.
    """

    def __init__(self, info: StreamInfo) -> None:
        self.now = datetime.now().astimezone().isoformat(timespec="seconds")
        self.recorded: str | None = None
        self.recruitment, self._finder = Recruitment(), Bursts(info)
        self.bursts, self.events, self.notes = Ends[Row](), Ends[Note](), Ends[Note]()

    def add(self, step: Step) -> None:
        self.bursts.extend(self._finder.add(step))
        for pulse in step.output.pulses:
            self.recruitment.add(pulse)

    def note(self, note: Note) -> None:
        if note.kind == "note":
            self.notes.extend([note])
        elif note.kind != "command":  # Every step of a ramp is a command. The chart of the dose shows those.
            self.events.extend([note])

    def finish(self) -> None:
        self.bursts.extend(self._finder.finish())
