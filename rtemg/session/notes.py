"""Passes a run's notes to its files and to the program."""

import threading
from collections.abc import Callable
from datetime import datetime

from rtemg.control.relay import Relay
from rtemg.core.stream import Note

# Enough for a report's head. The files have them all.
MAX_WARNINGS = 20
MAX_WAITING_NOTES = 1000


def time_text(unix_s: float) -> str:
    """As events.jsonl has it."""
    return datetime.fromtimestamp(unix_s).astimezone().isoformat(timespec="milliseconds")


class Log:
    """Any thread may add to it.

    Attributes:
        warnings: The first few.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._early: list[Note] = []
        self._store: Callable[[Note], None] = self._early.append
        self._relay: Relay[Note] | None = None
        self._lock = threading.RLock()

    def tell(self, on_note: Callable[[Note], object], on_error: Callable[[str], None]) -> None:
        """Pass later notes to the program, on a thread of their own."""
        self._relay = Relay(
            "rtemg-notes", on_note, MAX_WAITING_NOTES, lambda error: on_error(f"on_note raised {error!r}")
        )

    def store_in(self, store: Callable[[Note], None]) -> None:
        """Pass all notes to the files, also those from before they were open."""
        with self._lock:
            self._store = store
            for note in self._early:
                store(note)

    def add(self, note: Note) -> None:
        with self._lock:
            if note.kind == "warning" and len(self.warnings) < MAX_WARNINGS:
                self.warnings.append(note.text)
            self._store(note)
        if self._relay is not None:
            self._relay.put(note)

    def close(self) -> None:
        if self._relay is not None:
            self._relay.close()
