"""The buttons that change the chosen muscle's dose."""

import time
from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QLabel, QPushButton, QSizePolicy, QWidget

from rtemg.control import OutputStatus, State
from rtemg.control.safety.hand import Action
from rtemg.view.monitor import messages

# Clicks on a frozen window arrive when it thaws, long after the operator meant them. So after this long
# without a refresh, those that would add current are dropped, until it has run again for as long.
FROZEN_S = 1.0
_LABELS: dict[Action, str] = {"down": "− Down", "up": "+ Up", "pause": "Pause", "resume": "Resume"}
_ADDING = ("up", "resume")


class HandButtons(QWidget):
    """Pause and Resume are two buttons, so that a double click cannot undo a pause."""

    def __init__(self, answer: Callable[..., object]) -> None:
        super().__init__()
        self._answer = answer
        self._output = 0
        self._refreshed_s = self._thawed_s = 0.0
        self.title = QLabel()
        self.title.setTextFormat(Qt.TextFormat.PlainText)
        self.title.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.buttons = {action: QPushButton(label) for action, label in _LABELS.items()}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 6, 0, 0)
        grid.setSpacing(4)
        grid.addWidget(self.title, 0, 0, 1, 2)
        for place, (action, button) in enumerate(self.buttons.items()):
            # As with STOP, what lessens the current acts on the way down.
            (button.clicked if action in _ADDING else button.pressed).connect(partial(self._ask, action))
            grid.addWidget(button, 1 + place // 2, place % 2)
        self.hide()

    def refresh(self, status: OutputStatus | None) -> None:
        """`status` is None for a muscle that no output drives."""
        now_s = time.monotonic()
        if self._refreshed_s and now_s - self._refreshed_s > FROZEN_S:
            self._thawed_s = now_s
        self._refreshed_s, self._output = now_s, status.output if status else 0
        self.title.setText(
            f"Output {status.output}: {status.muscle}" if status else "No output drives this muscle"
        )
        armed = status is not None and status.state not in (State.DISARMED, State.STOPPED, State.FAULT)
        paused = status is not None and status.paused
        # Pause stays enabled while paused: the status lags a Resume, which must be undoable at once.
        possible = {"down": True, "up": not paused, "pause": True, "resume": paused}
        for action, button in self.buttons.items():
            button.setEnabled(armed and possible[action])

    def _ask(self, action: Action, *_: object) -> None:
        now_s = time.monotonic()
        awake = now_s - self._refreshed_s <= FROZEN_S < now_s - self._thawed_s
        if awake or action not in _ADDING:
            self._answer(messages.ADJUST, action, self._output)
