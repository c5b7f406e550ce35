"""The user's own notes and markers."""

import threading
import time
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from rtemg.core.stream import Note
from rtemg.session.notes import time_text
from rtemg.view.style import MARKER


class _Draft(NamedTuple):
    sample: int
    unix_s: float
    text: str = ""


class Notebook:
    """Any thread may write in it, and none waits.

    A note that is being typed is a draft. It keeps the time at which it was begun, and is saved as it stands
    if the run ends first. Each `author`, such as the terminal or the monitor, has one draft at a time.

    Args:
        samples: Tells how far the run has come.

    Attributes:
        prompt: What the terminal shows while a note is typed there.
    """

    def __init__(self, samples: Callable[[], int], on_note: Callable[[Note], None]) -> None:
        self.prompt = ""
        self._samples, self._on_note = samples, on_note
        self._drafts: dict[str, _Draft] = {}
        self._markers, self._closed, self._lock = 0, False, threading.RLock()

    def add(self, text: str) -> bool:
        """False once it is closed, or if there is nothing to read in `text`."""
        return self._write(self._now()._replace(text=text))

    def mark(self) -> bool:
        """Add the next numbered marker."""
        with self._lock:
            self._markers += 1
            return self._write(self._now()._replace(text=f"{MARKER} {self._markers}"), marker=self._markers)

    def draft(self, author: str, text: str) -> None:
        """Begin a note, or replace its text."""
        with self._lock:
            self._drafts[author] = self._drafts.get(author, self._now())._replace(text=text)

    def finish(self, author: str, keep: bool = True) -> None:
        with self._lock:
            if (draft := self._drafts.pop(author, None)) and keep:
                self._write(draft)

    def close(self) -> None:
        with self._lock:
            for author in list(self._drafts):
                self.finish(author)
            self._closed = True

    def _now(self) -> _Draft:
        return _Draft(self._samples(), time.time())

    def _write(self, draft: _Draft, **more: object) -> bool:
        with self._lock:
            if self._closed or not (text := one_line(draft.text)):
                return False
            self._on_note(
                Note("note", text, {"sample": draft.sample, "time": time_text(draft.unix_s), **more})
            )
            return True


def one_line(text: str) -> str:
    """Without line breaks and control codes, which tables cannot hold, and surrogates, which UTF-8 cannot."""
    kept = (" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text)
    return " ".join("".join(kept).split())
