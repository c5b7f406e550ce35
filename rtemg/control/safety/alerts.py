"""Warnings that are told when their cause appears, not each time that it is noticed."""

import math
from collections.abc import Callable

from rtemg.core.stream import Note

# A cause that comes and goes is told again only after it has been away this long.
NEW_AFTER_S = 30.0


class Alerts:
    def __init__(self, clock: Callable[[], float], on_note: Callable[[Note], None]) -> None:
        self._clock, self._on_note = clock, on_note
        self._last_s: dict[str, float] = {}

    def warn(self, cause: str, text: str) -> None:
        """Call it for as long as the cause lasts."""
        now_s = self._clock()
        if now_s - self._last_s.get(cause, -math.inf) > NEW_AFTER_S:
            self._on_note(Note("warning", text, {"cause": cause}))
        self._last_s[cause] = now_s
