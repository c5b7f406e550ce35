"""A line at the foot of the window for notes and markers."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QKeyEvent
from PySide6.QtWidgets import QHBoxLayout, QLabel, QLineEdit, QPushButton, QSizePolicy, QWidget

from rtemg.view import style
from rtemg.view.monitor import messages
from rtemg.view.monitor.history import History
from rtemg.view.monitor.readings import show

# Each edit sends the whole text, and STOP must not have to queue behind it.
MAX_LETTERS = 1000


class NoteBar(QWidget):
    """The run hears of every edit, so it knows when a note was begun, and keeps one that is not finished."""

    def __init__(self, history: History, answer: Callable[..., object]) -> None:
        super().__init__()
        self._history, self._answer = history, answer
        self.field = QLineEdit()
        self.field.setPlaceholderText("Press N to type a note")
        self.field.setMaxLength(MAX_LETTERS)
        self.field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        # An open menu would take the space bar.
        self.field.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.field.textEdited.connect(lambda text: answer(messages.DRAFT, text))
        self.field.installEventFilter(self)
        self.marker_button = QPushButton("Marker (M)")
        self.marker_button.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # a note that is being typed goes on
        self.marker_button.pressed.connect(lambda: answer(messages.MARK))
        self.hint = QLabel()
        self.hint.setTextFormat(Qt.TextFormat.PlainText)
        self.hint.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 2, 8, 4)
        row.setSpacing(8)
        row.addWidget(self.marker_button)
        row.addWidget(self.field, stretch=3)
        row.addWidget(self.hint, stretch=4)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        # Or the next note would have the time of one that was never written.
        if event.type() == QEvent.Type.FocusOut and not self.field.text():
            self._answer(messages.FINISH, False)
        return False

    def press(self, event: QKeyEvent, typing: bool) -> bool:
        """Whether this key, anywhere in the window, was one of the bar's."""
        key = event.key()
        if typing and key in (Qt.Key.Key_Return, Qt.Key.Key_Enter, Qt.Key.Key_Escape):
            self._answer(messages.FINISH, key != Qt.Key.Key_Escape)
            self.field.clear()
            self.window().setFocus()
        elif typing and key == Qt.Key.Key_Tab:
            self.field.insert(" ")
        elif not typing and key == Qt.Key.Key_N:
            self._answer(messages.DRAFT, self.field.text())
            self.field.setFocus()
        elif not typing and key == Qt.Key.Key_M:
            if not event.isAutoRepeat():
                self._answer(messages.MARK)
        else:
            return False
        self.refresh()
        return True

    def refresh(self) -> None:
        history, armed = self._history, self._history.current_can_flow
        # An input method may take the space bar to choose a word.
        self.field.setAttribute(Qt.WidgetAttribute.WA_InputMethodEnabled, not armed)
        if self.window().focusWidget() is self.field:
            care = "SPACE STOPS, so put Tab between words." if armed else "Enter saves, Esc cancels."
            show(self.hint, care, "alarm" * armed)
        elif self.field.text():
            show(self.hint, "Not saved yet: press N, then Enter.")
        else:
            text = (
                style.own_note_text(history.notes[-1], history.info.sample_rate_hz) if history.notes else ""
            )
            show(
                self.hint, self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, self.hint.width())
            )
