"""The monitor's window: the muscles and one channel's plots on the left; STOP and readings on the right."""

from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QKeyEvent, QMouseEvent
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from rtemg.view.monitor import messages
from rtemg.view.monitor.banner import Banner
from rtemg.view.monitor.buttons import HandButtons
from rtemg.view.monitor.figures import Figures
from rtemg.view.monitor.history import SPANS_S, History
from rtemg.view.monitor.note_bar import NoteBar
from rtemg.view.monitor.plots import Plots
from rtemg.view.monitor.readings import Readings
from rtemg.view.monitor.table import MuscleTable
from rtemg.view.monitor.wave_pane import WavePane

# Trends change slowly, and numbers that change faster than this cannot be read.
SLOW_EVERY_FRAMES = 5
# The waves stand still, and take as long to draw as the traces.
WAVES_EVERY_FRAMES = 2
# The least size at which all is legible, and the size on a screen that has room for it.
SMALLEST, USUAL = (900, 520), (1280, 760)
SIDE_DIGITS = 28

_STYLE = """
Window { background: white; }
#side { background: #f2f5f8; }
QLabel { color: #1c2128; }
QLabel[tone="alarm"] { color: #c62828; font-weight: bold; }
QLabel[tone="old"] { color: #8c959f; }
QLabel#quiet { color: #57606a; }
QLabel#figure { font-weight: bold; }
#stop { background: #c62828; color: white; font-size: 28pt; font-weight: bold; border: none;
    border-radius: 10px; min-height: 80px; }
#stop:pressed { background: #7f1515; }
"""


class Window(QWidget):
    """Shows `history`, and passes the user's actions to `answer` as words of `messages` and arguments."""

    def __init__(self, history: History, answer: Callable[..., object]) -> None:
        super().__init__()
        self.history = history
        self._frames = 0
        self.waves, self.figures, self.notes = (
            WavePane(history, answer),
            Figures(history),
            NoteBar(history, answer),
        )
        self._plots = Plots(history, self.waves)
        self.setWindowTitle(f"rtemg: {history.info.name}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(_STYLE)
        self.setMinimumSize(*SMALLEST)
        self.resize(*USUAL)
        self.resize(self.size().boundedTo(self.screen().availableSize()))

        self.stop_button = QPushButton("STOP")
        self.stop_button.setObjectName("stop")
        # On the way down: a press that slides off the button must still stop.
        self.stop_button.pressed.connect(lambda: answer(messages.STOP))
        self.reference_button = QPushButton("Take a new reference")
        self.reference_button.clicked.connect(lambda: answer(messages.NEW_REFERENCE))
        self.span_box = QComboBox()
        self.span_box.addItems([f"Show the last {span_s:g} s" for span_s in SPANS_S])
        self.span_box.setCurrentIndex(1)
        self.other_box = QComboBox()
        self.other_box.addItems([f"Under the EMG: {label}" for label in history.info.other_labels])
        self.other_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.other_box.currentIndexChanged.connect(self._choose_other)
        self.table, self.readings, self.banner = MuscleTable(history), Readings(history), Banner(history)
        self.hand = HandButtons(answer)
        self.table.itemSelectionChanged.connect(self._refresh_slow)
        self._lay_out()

        # Whatever has the keyboard, an open list included, the space bar means STOP. The one exception is a
        # note that is typed while no current can flow.
        self._lists = [box.view().window() for box in (self.span_box, self.other_box)]
        for widget in (self, *self.findChildren(QWidget)):
            widget.installEventFilter(self)

    def _lay_out(self) -> None:
        side = QWidget()
        side.setObjectName("side")
        side.setFixedWidth(SIDE_DIGITS * self.fontMetrics().horizontalAdvance("0"))
        column = QVBoxLayout(side)
        column.setSpacing(4)
        column.addWidget(self.stop_button)
        column.addWidget(QLabel("or press the space bar"), alignment=Qt.AlignmentFlag.AlignHCenter)
        column.addWidget(self.hand)
        column.addWidget(self.readings, stretch=1)
        column.addWidget(self.other_box)
        self.other_box.setVisible(self.other_box.count() > 1)
        column.addWidget(self.span_box)
        column.addWidget(self.reference_button)
        main = QVBoxLayout()
        main.addWidget(self.table)
        main.addWidget(self.figures)
        main.addWidget(self._plots, stretch=1)
        main.addWidget(self.banner)
        main.addWidget(self.notes)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        row.addLayout(main, stretch=1)
        row.addWidget(side)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if watched in self._lists and isinstance(event, QMouseEvent):
            # An open list takes every click, and one outside it would only close it.
            at = self.stop_button.mapFromGlobal(event.globalPosition().toPoint())
            if event.type() == QEvent.Type.MouseButtonPress and self.stop_button.rect().contains(at):
                self.stop_button.pressed.emit()
        if not isinstance(event, QKeyEvent):
            return False
        pressed, typing = event.type() == QEvent.Type.KeyPress, self.focusWidget() is self.notes.field
        if event.key() != Qt.Key.Key_Space:
            return pressed and self.notes.press(event, typing)
        stops = self.history.current_can_flow or not typing
        self.stop_button.setDown(pressed and stops)
        if pressed and stops and not event.isAutoRepeat():
            self.stop_button.pressed.emit()
        if pressed and typing:
            self.notes.field.insert(" ")
        return True

    def refresh(self) -> None:
        self._plots.draw_signal(self.table.channel, SPANS_S[self.span_box.currentIndex()])
        if self._frames % WAVES_EVERY_FRAMES == 0:
            self.waves.refresh(self.table.channel)
        if self._frames % SLOW_EVERY_FRAMES == 0:
            self._refresh_slow()
        self._frames += 1

    def _choose_other(self, index: int) -> None:
        self._plots.other = index
        self._refresh_slow()

    def _refresh_slow(self) -> None:
        self.table.refresh()
        self._plots.draw_trends(self.table.channel)
        self.figures.refresh(self.table.channel)
        self.readings.refresh(self.table.channel)
        self.hand.refresh(self.history.outputs.get(self.table.channel))
        self.hand.setVisible(bool(self.history.outputs))
        self.banner.refresh()
        self.notes.refresh()
