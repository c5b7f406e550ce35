"""Tells a run's operator what the engine warns of."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from rtemg.stream import Note

if TYPE_CHECKING:
    from rtemg.engine import Engine

# Both in signal time. A cause that comes and goes is told again only after it has been away this long.
ASK_EVERY_S, NEW_AFTER_S = 1.0, 30.0


class Advice:
    """Makes a note of each warning of the engine when its cause appears."""

    def __init__(self, engine: "Engine", on_note: Callable[[Note], None]) -> None:
        self._engine, self._on_note = engine, on_note
        self._due_s = ASK_EVERY_S
        self._last_s: dict[str, float] = {}

    def check(self, time_s: float) -> None:
        if time_s < self._due_s:
            return
        self._due_s = time_s + ASK_EVERY_S
        for cause, text in self._engine.warnings.items():
            if time_s - self._last_s.get(cause, -math.inf) > NEW_AFTER_S:
                self._on_note(Note("warning", text, {"cause": cause}))
            self._last_s[cause] = time_s
