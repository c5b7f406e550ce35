"""A strip under the plots for warnings, and for the reason why stimulation has ended."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QLabel, QPushButton

from rtemg.core.stream import Note
from rtemg.view import style
from rtemg.view.monitor.history import History

# The terminal and the log have the rest of a longer text, which would crowd out the plots.
MAX_CHARACTERS = 300


class Banner(QFrame):
    """Shows one alert at a time until it is dismissed: the end of stimulation first, then the newest."""

    def __init__(self, history: History) -> None:
        super().__init__()
        self._history = history
        self._shown: Note | None = None
        self.text, self.button = QLabel(), QPushButton()
        self.text.setTextFormat(Qt.TextFormat.PlainText)
        self.text.setWordWrap(True)
        self.button.clicked.connect(self._dismiss)
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 3, 8, 3)
        row.setSpacing(8)
        row.addWidget(self.text, stretch=1)
        row.addWidget(self.button)
        self.hide()

    def refresh(self) -> None:
        alerts = self._history.alerts
        self.setVisible(bool(alerts))
        self.button.setText(f"Next ({len(alerts) - 1} more)" if len(alerts) > 1 else "Dismiss")
        note = max(reversed(alerts), key=lambda note: bool(note.state), default=None)
        if note is not None and note is not self._shown:
            self._shown, text = note, style.note_text(note)
            if note.sample is not None:
                text = f"At {note.sample / self._history.info.sample_rate_hz:.0f} s. {text}"
            self.text.setText(text if len(text) <= MAX_CHARACTERS else text[:MAX_CHARACTERS] + "…")
            colour = "#ffd7d5" if note.state == "fault" else "#fff3cd"
            self.setStyleSheet(f"Banner {{ background: {colour}; }}")

    def _dismiss(self) -> None:
        if self._shown is not None and self._shown in self._history.alerts:
            self._history.alerts.remove(self._shown)
        self.refresh()
