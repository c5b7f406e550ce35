"""The figures beside the plots: the chosen muscle's, and the link's."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QLabel, QSizePolicy, QWidget

from rtemg.view import style
from rtemg.view.monitor.history import STALE_S, History
from rtemg.view.style import number_text

_ROWS = (
    "Median freq.", "Valid pulses", "Flagged", None,
    "Stimulator", "Link", "Rate", "Gaps", "Bad frames", "Latency", "Backlog",
)  # fmt: skip
MAX_FLAGS = 2


class Readings(QWidget):
    """A figure that is old turns grey, and one that tells of trouble turns red."""

    def __init__(self, history: History) -> None:
        super().__init__()
        self._history = history
        self.labels = {name: QLabel() for name in _ROWS if name}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 8, 0, 0)
        grid.setVerticalSpacing(2)
        grid.setColumnStretch(1, 1)
        grid.setRowStretch(len(_ROWS), 1)
        for row, name in enumerate(_ROWS):
            if name is None:
                grid.setRowMinimumHeight(row, 6)
                continue
            self.labels[name].setTextFormat(Qt.TextFormat.PlainText)
            self.labels[name].setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
            grid.addWidget(QLabel(name), row, 0, Qt.AlignmentFlag.AlignTop)
            grid.addWidget(self.labels[name], row, 1)

    def refresh(self, channel: int) -> None:
        self._show_muscle(channel)
        self._show_health()

    def _show_muscle(self, channel: int) -> None:
        reading = self._history.reading(channel)
        tone = "old" * reading.old
        self._show("Median freq.", number_text(reading.mdf_hz, ".0f", "Hz"), tone)
        self._show("Valid pulses", f"{reading.valid} of {len(reading.recent)}", tone)
        reasons = (f"{count} {style.flag_text(flag)}" for flag, count in reading.flagged[:MAX_FLAGS])
        self._show("Flagged", "\n".join(reasons) or "none", tone)

    def _show_health(self) -> None:
        health, silent_s = self._history.health, self._history.silent_s
        tone = "old" * (silent_s > STALE_S)
        self._show("Stimulator", health.state or "none", "alarm" * (health.state == "fault"))
        if not health.connected:
            self._show("Link", "lost", "alarm")
        elif silent_s > STALE_S:
            self._show("Link", f"no data, {silent_s:.0f} s", "alarm")
        else:
            self._show("Link", "connected")
        self._show("Rate", number_text(health.rate_hz, ",.0f", "Hz"), tone)
        lost_s = health.lost_samples / self._history.info.sample_rate_hz
        gaps = f"{health.gaps} ({lost_s:.3g} s)" if health.gaps else "0"
        self._show("Gaps", gaps, "alarm" * (health.gaps > 0))
        self._show("Bad frames", str(health.bad_frames), "alarm" * (health.bad_frames > 0))
        self._show("Latency", number_text(health.latency_ms, ".1f", "ms"), tone)
        self._show("Backlog", number_text(health.backlog_ms, ".0f", "ms"), tone)

    def _show(self, name: str, text: str, tone: str = "") -> None:
        show(self.labels[name], text, tone)


def show(label: QLabel, text: str, tone: str = "") -> None:
    """The tone is "old", "alarm" or none."""
    label.setText(text)
    if label.property("tone") != tone:
        label.setProperty("tone", tone)
        label.style().polish(label)
