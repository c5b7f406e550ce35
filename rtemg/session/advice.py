"""Tells a run's operator what the engine warns of."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from rtemg.control.safety.alerts import Alerts
from rtemg.core.stream import Note
from rtemg.core.windows import unsure_advice

if TYPE_CHECKING:
    from rtemg.engine import Engine

# In signal time.
ASK_EVERY_S = 1.0


class Advice:
    """Makes a note of each warning of the engine when its cause appears."""

    def __init__(self, engine: "Engine", labels: Sequence[str], on_note: Callable[[Note], None]) -> None:
        self._engine, self._labels, self._asked_s = engine, labels, 0.0
        self._alerts = Alerts(lambda: self._asked_s, on_note)

    def check(self, time_s: float) -> None:
        if time_s >= self._asked_s + ASK_EVERY_S:
            self._asked_s = time_s
            warnings = self._engine.warnings
            # The engine knows no labels. Once every layout is sure again, there is nothing to do.
            if warnings.pop("unsure", None):
                layouts = enumerate(self._engine.layouts)
                if guesses := {channel: layout.m_window_ms for channel, layout in layouts if not layout.sure}:
                    warnings["unsure"] = unsure_advice(self._labels, guesses)
            for cause, text in warnings.items():
                self._alerts.warn(cause, text)
