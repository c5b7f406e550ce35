"""Tells a run's operator what the engine warns of."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from rtemg.control.alerts import Alerts
from rtemg.stream import Note

if TYPE_CHECKING:
    from rtemg.engine import Engine

# In signal time.
ASK_EVERY_S = 1.0


class Advice:
    """Makes a note of each warning of the engine when its cause appears."""

    def __init__(self, engine: "Engine", on_note: Callable[[Note], None]) -> None:
        self._engine, self._asked_s = engine, 0.0
        self._alerts = Alerts(lambda: self._asked_s, on_note)

    def check(self, time_s: float) -> None:
        if time_s >= self._asked_s + ASK_EVERY_S:
            self._asked_s = time_s
            for cause, text in self._engine.warnings.items():
                self._alerts.warn(cause, text)
