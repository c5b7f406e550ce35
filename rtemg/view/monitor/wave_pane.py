"""The chosen muscle's last waves, in the view whose windows can be dragged."""

import math
import time
from collections.abc import Callable

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from rtemg.core.config import Window
from rtemg.view import style
from rtemg.view.monitor import messages
from rtemg.view.monitor.history import History
from rtemg.view.monitor.responses import Response
from rtemg.view.waves import Wave, WaveView

# A dragged window stays where it was dropped for this long. Then it is where the run says it is, which
# is the old place if the run has refused it.
ANSWER_S = 1.0


class WavePane(QWidget):
    """A policy may answer another window with more current, so they are locked while current can flow."""

    def __init__(self, history: History, answer: Callable[..., object]) -> None:
        super().__init__()
        self._history, self._answer, self._channel, self._asked_s = history, answer, 0, -math.inf
        self.view = WaveView(history.info.sample_rate_hz, raw_plot=False)
        self.view.windows_changed.connect(self._ask)
        self.unlock = QCheckBox("Unlock windows")
        self.unlock.setToolTip(
            "A window changes the figures that a policy steers by, and so perhaps the dose."
        )
        self.unlock.clicked.connect(lambda: self.refresh(self._channel))
        self._hint = QLabel("Drag a window to move it")
        self._hint.setObjectName("quiet")
        self.find_button = QPushButton("Find again")
        self.find_button.setToolTip("Drop the windows that this muscle was given, and let rtemg find them.")
        self.find_button.clicked.connect(lambda: self._ask(None, None))
        policy = self.find_button.sizePolicy()
        policy.setRetainSizeWhenHidden(True)  # or the plot would move under the mouse
        self.find_button.setSizePolicy(policy)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        column, row = QVBoxLayout(self), QHBoxLayout()
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addWidget(self.view, stretch=1)
        column.addLayout(row)
        row.setContentsMargins(8, 0, 10, 0)
        row.addWidget(self.unlock)
        row.addWidget(self._hint)
        row.addStretch()
        row.addWidget(self.find_button)

    def refresh(self, channel: int) -> None:
        history = self._history
        if channel != self._channel or time.monotonic() - self._asked_s > ANSWER_S:
            self._channel, self._asked_s = channel, -math.inf
            if self.view.given != history.given.windows[channel]:
                self.view.set_given(*history.given.windows[channel])
        locked = history.current_can_flow and not self.unlock.isChecked()
        self.view.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents, locked)
        self.unlock.setVisible(history.current_can_flow)
        self._hint.setVisible(not history.current_can_flow)
        self.find_button.setVisible(any(self.view.given))
        self.find_button.setEnabled(not locked)
        waves = [_wave(response, channel) for response in history.responses.kept[channel]]
        self.setVisible(bool(waves))
        if waves:
            self.view.draw(
                waves[-1]._replace(measured=waves[-1].measured and not history.reading(channel).old),
                style.unit_text(history.info.units[channel]),
                others=waves[:-1],
                reference_mv=history.reference_mv[:, channel],
            )

    def _ask(self, m_window_ms: Window, h_window_ms: Window) -> None:
        self._asked_s = time.monotonic()
        self.view.set_given(m_window_ms, h_window_ms)
        self._answer(messages.WINDOWS, self._channel, m_window_ms, h_window_ms)


def _wave(response: Response, channel: int) -> Wave:
    wave, before = Wave.of(response.pulse, channel), response.pulse.sample - response.start
    return wave._replace(
        clean_mv=np.append(np.full(before, np.nan), wave.clean_mv),
        raw_mv=response.raw_mv[:, channel],
        blanked=response.blanked[:, channel],
        before=before,
    )
