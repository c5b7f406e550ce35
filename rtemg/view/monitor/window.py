"""The monitor's window: plots on the left; STOP, readings and controls on the right."""

import math
from collections.abc import Callable

from PySide6.QtCore import QEvent, QObject, Qt
from PySide6.QtGui import QKeyEvent, QMouseEvent
from PySide6.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from rtemg.view import style
from rtemg.view.monitor import messages
from rtemg.view.monitor.history import SPANS_S, History
from rtemg.view.monitor.plots import Plots

# After this long without samples, the plots must not pass for live.
STALE_S = 1.0
# Trends change slowly, and numbers that change faster than this cannot be read.
SLOW_EVERY_FRAMES = 5

_READINGS = (
    "Stimulator", "Current", None,
    "Fatigue", "Amplitude", "Median freq.", "Valid pulses", "Flagged", None,
    "Link", "Rate", "Gaps", "Bad frames", "Latency", "Backlog",
)  # fmt: skip
_STYLE = """
Window { background: #f2f5f8; }
QLabel { color: #1c2128; }
QLabel[alarm="true"] { color: #c62828; font-weight: bold; }
#stop { background: #c62828; color: white; font-size: 30pt; font-weight: bold; border: none;
    border-radius: 10px; min-height: 110px; }
#stop:pressed { background: #7f1515; }
"""


class Window(QWidget):
    """Shows `history`, and passes the user's wishes to `answer` as words of `messages`."""

    def __init__(self, history: History, answer: Callable[[bytes], object]) -> None:
        super().__init__()
        self.history = history
        self._frames = 0
        self._plots = Plots(history)
        self.setWindowTitle(f"rtemg: {history.info.name}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(_STYLE)
        self.resize(1280, 720)

        self.stop_button = QPushButton("STOP")
        self.stop_button.setObjectName("stop")
        # On the way down: a press that slides off the button must still stop.
        self.stop_button.pressed.connect(lambda: answer(messages.STOP))
        self.reference_button = QPushButton("Take a new reference")
        self.reference_button.clicked.connect(lambda: answer(messages.NEW_REFERENCE))
        self.channel_box, self.span_box = QComboBox(), QComboBox()
        self.channel_box.addItems([f"{n}. {label}" for n, label in enumerate(history.info.labels, 1)])
        self.span_box.addItems([f"{span_s:g} s" for span_s in SPANS_S])
        self.span_box.setCurrentIndex(1)
        self.readings = {name: QLabel() for name in _READINGS if name}
        self._lay_out()

        # Whatever has the keyboard, an open list included, the space bar means STOP and nothing else.
        self._lists = [box.view().window() for box in (self.channel_box, self.span_box)]
        for widget in (self, *self.findChildren(QWidget)):
            widget.installEventFilter(self)

    def _lay_out(self) -> None:
        form = QFormLayout()
        form.addRow("Channel", self.channel_box)
        form.addRow("Span", self.span_box)
        self.channel_box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        for name in (None, *_READINGS):
            if name is None:
                form.addRow(QLabel())
            else:
                self.readings[name].setTextFormat(Qt.TextFormat.PlainText)
                self.readings[name].setWordWrap(True)
                form.addRow(name, self.readings[name])
        side = QWidget()
        side.setFixedWidth(36 * self.fontMetrics().horizontalAdvance("0"))
        column = QVBoxLayout(side)
        column.addWidget(self.stop_button)
        column.addWidget(QLabel("or press the space bar"), alignment=Qt.AlignmentFlag.AlignHCenter)
        column.addSpacing(12)
        column.addLayout(form)
        column.addStretch()
        column.addWidget(self.reference_button)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self._plots.widget, stretch=1)
        row.addWidget(side)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if watched in self._lists and isinstance(event, QMouseEvent):
            # An open list takes every click, and one outside it would only close it.
            at = self.stop_button.mapFromGlobal(event.globalPosition().toPoint())
            if event.type() == QEvent.Type.MouseButtonPress and self.stop_button.rect().contains(at):
                self.stop_button.pressed.emit()
        if not isinstance(event, QKeyEvent) or event.key() != Qt.Key.Key_Space:
            return False
        pressed = event.type() == QEvent.Type.KeyPress
        self.stop_button.setDown(pressed)
        if pressed and not event.isAutoRepeat():
            self.stop_button.pressed.emit()
        return True

    def refresh(self) -> None:
        channel = self.channel_box.currentIndex()
        self._plots.draw_signal(channel, SPANS_S[self.span_box.currentIndex()])
        if self._frames % SLOW_EVERY_FRAMES == 0:
            self._plots.draw_trends(channel)
            self._show_pulses(channel)
            self._show_health()
        self._frames += 1

    def _show_pulses(self, channel: int) -> None:
        pulses = self.history.pulses
        last = pulses[-1] if pulses and pulses[-1].valid[channel] else None
        unit = style.unit_text(self.history.info.units[channel])
        self._show("Fatigue", _number(last.fatigue[channel] if last else math.nan, ".3f"))
        self._show("Amplitude", _number(last.amplitude_mv[channel] if last else math.nan, ".4g", unit))
        self._show("Median freq.", _number(last.mdf_hz[channel] if last else math.nan, ".0f", "Hz"))
        valid, flags = self.history.validity(channel)
        share = f"{valid} of the last {len(pulses)}" if pulses else "no stimuli yet"
        self._show("Valid pulses", share, alarm=2 * valid < len(pulses))
        reasons = (f"{count} {style.flag_text(flag)}" for flag, count in flags.most_common())
        self._show("Flagged", "\n".join(reasons) or "none")

    def _show_health(self) -> None:
        health, silent_s = self.history.health, self.history.silent_s
        self._show("Stimulator", health.state or "none", alarm="fault" in health.state.lower())
        self._show("Current", _number(health.current_ma, ".1f", "mA"))
        if not health.connected:
            self._show("Link", "lost", alarm=True)
        elif silent_s > STALE_S:
            self._show("Link", f"no data for {silent_s:.0f} s", alarm=True)
        else:
            self._show("Link", "connected")
        self._show("Rate", _number(health.rate_hz, ",.0f", "Hz"))
        gaps = f"{health.gaps} ({health.lost_samples:,} samples)" if health.gaps else "0"
        self._show("Gaps", gaps, alarm=health.gaps > 0)
        self._show("Bad frames", str(health.bad_frames), alarm=health.bad_frames > 0)
        self._show("Latency", _number(health.latency_ms, ".1f", "ms"))
        self._show("Backlog", _number(health.backlog_ms, ".0f", "ms"))

    def _show(self, name: str, text: str, alarm: bool = False) -> None:
        label = self.readings[name]
        label.setText(text)
        if label.property("alarm") != alarm:
            label.setProperty("alarm", alarm)
            label.style().polish(label)


def _number(value: float, spec: str, unit: str = "") -> str:
    return f"{value:{spec}} {unit}".rstrip() if math.isfinite(value) else "–"
