"""The words and figures beside the waves."""

import html

import numpy as np
from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QGridLayout, QHeaderView, QLabel, QTreeWidget, QTreeWidgetItem, QWidget

from rtemg.core.results import Flag
from rtemg.view import style
from rtemg.view.review import doubts
from rtemg.view.review.cursor import Cursor
from rtemg.view.review.editing import edited_windows, pulses_text
from rtemg.view.review.results import Results

GOOD, DOUBT = "#00704f", "#b34700"
# Name, format and unit. A channel's own unit takes the place of mV.
_FIGURES = {
    "amplitude_mv": ("M wave, peak to peak", ".4g", "mV"),
    "latency_ms": ("Latency", ".1f", "ms"),
    "area_mv_ms": ("Area", ".4g", "mV·ms"),
    "h_amplitude_mv": ("Reflex, peak to peak", ".4g", "mV"),
    "h_latency_ms": ("Reflex latency", ".1f", "ms"),
    "background_rms_mv": ("Background RMS", ".2g", "mV"),
    "fatigue": ("Fatigue", ".3f", ""),
}
_MOST_CHANNEL_ROWS = 8


class Details(QWidget):
    """One pulse on one channel. Figures that an edit has outdated are pale until the engine gets there."""

    def __init__(self) -> None:
        super().__init__()
        self.title, self.subtitle, self.verdict = QLabel(), QLabel(), QLabel()
        self.title.setObjectName("title")
        self.verdict.setWordWrap(True)
        self.verdict.setTextFormat(Qt.TextFormat.RichText)
        self.figures = {name: QLabel() for name in _FIGURES}
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(2)
        for row, label in enumerate((self.title, self.subtitle)):
            label.setTextFormat(Qt.TextFormat.PlainText)
            grid.addWidget(label, row, 0, 1, 2)
        grid.setRowMinimumHeight(2, 4)
        for row, (name, label) in enumerate(self.figures.items(), 3):
            grid.addWidget(QLabel(_FIGURES[name][0]), row, 0)
            grid.addWidget(label, row, 1, Qt.AlignmentFlag.AlignRight)
        grid.setRowMinimumHeight(row + 1, 4)
        grid.addWidget(self.verdict, row + 2, 0, 1, 2, Qt.AlignmentFlag.AlignTop)
        grid.setRowStretch(row + 2, 1)

    def show_pulse(self, results: Results, cursor: Cursor) -> None:
        if (place := cursor.place) is None:
            self.title.setText("Looking for pulses…" if results.is_measuring else "There are no pulses")
            for label in (self.subtitle, self.verdict, *self.figures.values()):
                label.clear()
            return
        row, channel, info = results.rows[place], cursor.channel, results.info
        at = "" if results.sweeps else f" at {row['sample'] / info.sample_rate_hz:.3f} s"
        self.title.setText(f"Pulse {row['index']}{at}")
        places, selected = cursor.places(), len(cursor.selected())
        dose = cursor.dose_names()[results.doses()[1][place]]
        count = f"{np.searchsorted(places, place) + 1:,} of {len(places):,}"
        count = f"{pulses_text(selected)} selected" if selected > 1 else count
        self.subtitle.setText(count if dose == cursor.NO_DOSE else f"{dose}  ·  {count}")
        made, edits = results.made_with(place), results.edits
        is_old = made is None or made.windows != edits.windows
        for name, label in self.figures.items():
            _, spec, unit = _FIGURES[name]
            unit = unit if info.units[channel] == "mV" or "mV" not in unit else ""
            label.setText(style.number_text(float(row[name][channel]), spec, unit))
            label.setEnabled(not (results.is_measuring and (is_old or (name == "fatigue" and made != edits))))
        self.verdict.setText(_verdict(results, channel, place))


def _verdict(results: Results, channel: int, place: int) -> str:
    own, flags = results.channel(channel), int(results.rows["flags"][place, channel]) & ~Flag.REJECTED
    words = [doubts.OUTLIER_WORDS] * bool(own.outlier[place]) + doubts.flag_words(flags)
    if own.rejected[place]:
        reason = own.rejects[place][-1].reason
        head, colour = f"Rejected: {reason}." if reason else "Rejected.", style.RAW
    elif own.doubtful[place]:
        head, colour = "Doubtful.", DOUBT
    elif flags & ~Flag.NO_REFERENCE:
        head, colour = "No M wave." if flags & Flag.NO_WAVE else "Not measured.", style.RAW
    else:
        head, colour = "Measured.", GOOD
    return f'<b style="color: {colour}">{html.escape(head)}</b> {" ".join(words)}'


class Channels(QTreeWidget):
    """How much there is to look at on each channel, and what has been edited."""

    chosen = Signal(int)

    def __init__(self, labels: tuple[str, ...]) -> None:
        super().__init__()
        self.setHeaderLabels(["Channel", "Doubtful", "Rejected"])
        self.setRootIsDecorated(False)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._items = [QTreeWidgetItem(self, [label]) for label in labels]
        for item in (self.headerItem(), *self._items):
            for column in (1, 2):
                item.setTextAlignment(column, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.header().setStretchLastSection(False)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        height = self.header().sizeHint().height() + 2 * self.frameWidth() + 2
        self.setMaximumHeight(height + self.sizeHintForRow(0) * min(len(labels), _MOST_CHANNEL_ROWS))
        self.setMinimumHeight(height + self.sizeHintForRow(0) * min(len(labels), 2))
        self.itemPressed.connect(lambda item: self.chosen.emit(self.indexOfTopLevelItem(item)))

    def point_at(self, channel: int) -> None:
        self.setCurrentItem(self._items[channel])

    def count(self, results: Results, channel: int) -> None:
        item, own, label = self._items[channel], results.channel(channel), results.info.labels[channel]
        is_edited = any(edited_windows(results.edits, results.info, channel))
        item.setText(0, f"{label} *" if is_edited else label)
        item.setToolTip(0, f"{label}: a window has been edited" if is_edited else label)
        for column, marked in enumerate((own.doubtful, own.rejected), 1):
            item.setText(column, f"{marked.sum():,}" if marked.any() else "–")
