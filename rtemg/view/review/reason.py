"""Asks why pulses are rejected."""

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QLineEdit, QPushButton, QWidget


class ReasonBar(QWidget):
    """It offers the last reason again, so that R and Enter reject one more for the same.

    Attributes:
        given: Emitted with the reason, and whether it holds for all channels.
    """

    given = Signal(str, bool)

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.setObjectName("reason")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.question, self.reason, self.everywhere = QLabel(), QLineEdit(), QCheckBox("On all channels")
        self.question.setTextFormat(Qt.TextFormat.PlainText)
        self.reason.setPlaceholderText("such as: the subject moved")
        self.confirm, cancel = QPushButton("Reject (Enter)"), QPushButton("Cancel (Esc)")
        row = QHBoxLayout(self)
        for widget in (self.question, self.reason, self.everywhere, self.confirm, cancel):
            row.addWidget(widget)
            widget.setFocusPolicy(
                Qt.FocusPolicy.StrongFocus if widget is self.reason else Qt.FocusPolicy.NoFocus
            )
        if channels == 1:
            self.everywhere.hide()
        self.reason.returnPressed.connect(self._confirm)
        self.confirm.clicked.connect(self._confirm)
        cancel.clicked.connect(self.hide)
        self.hide()

    def ask(self, everywhere: bool) -> None:
        self.everywhere.setChecked(everywhere)
        self.show()
        self.reason.selectAll()
        self.reason.setFocus()

    def _confirm(self) -> None:
        self.hide()
        self.given.emit(self.reason.text(), self.everywhere.isChecked())
