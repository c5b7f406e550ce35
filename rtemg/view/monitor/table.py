"""Every muscle at a glance, a row each."""

import html

from PySide6.QtCore import QModelIndex, QPersistentModelIndex, Qt
from PySide6.QtGui import QColor, QPainter
from PySide6.QtWidgets import (
    QHeaderView,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableWidget,
    QTableWidgetItem,
)

from rtemg.control import OutputStatus, State
from rtemg.view import style
from rtemg.view.monitor.history import History
from rtemg.view.muscles import Reading, age_text, dose_text, output_text

# Each column's width in digits. Those of width 0 share what is left.
COLUMNS = {
    "Muscle": 0,
    "Output": 12,
    "Dose": 15,
    "Last pulse": 0,
    "Fatigue": 12,
    "Ampl. loss": 10,
    "As of": 10,
    "Valid": 7,
}
_OUTPUT = list(COLUMNS).index("Output")
# More rows than fit in this share of the window are scrolled to.
MAX_HEIGHT = 0.35
_FRESH, _OLD, _ALARM = "#1c2128", "#8c959f", "#c62828"
_STYLE = """
QTableWidget { border: none; background: white; outline: none; }
QTableWidget::item:selected { background: transparent; }
QHeaderView::section { border: none; background: #f2f5f8; color: #57606a; padding: 2px 3px; }
"""


class _Cell(QStyledItemDelegate):
    """Keeps a cell's own colour in the chosen row, and draws a bar behind a cell that has one."""

    def paint(
        self, painter: QPainter, option: QStyleOptionViewItem, index: QModelIndex | QPersistentModelIndex
    ) -> None:
        table, colour = self.parent(), index.data(Qt.ItemDataRole.ForegroundRole)
        assert isinstance(table, QTableWidget)
        rect = table.visualRect(index).adjusted(3, 2, -6, -2)
        if index.row() == table.currentRow():
            painter.fillRect(table.visualRect(index), QColor("#dcebf7"))
        if share := index.data(Qt.ItemDataRole.UserRole):
            bar = QColor(style.FLAGGED if colour.color() == QColor(_OLD) else style.FATIGUE)
            left = table.fontMetrics().horizontalAdvance("0.00 ")
            width = round(share * (rect.width() - left))
            painter.fillRect(rect.left() + left, rect.top() + 2, width, rect.height() - 4, bar)
        painter.setPen(colour.color() if colour else QColor(_FRESH))
        text = table.fontMetrics().elidedText(index.data() or "", Qt.TextElideMode.ElideRight, rect.width())
        painter.drawText(rect, Qt.AlignmentFlag.AlignVCenter, text)


class MuscleTable(QTableWidget):
    """The chosen row is the muscle that the rest of the window shows in detail."""

    def __init__(self, history: History) -> None:
        super().__init__(len(history.info.labels), len(COLUMNS))
        self._history = history
        self.setStyleSheet(_STYLE)
        self.setItemDelegate(_Cell(self))
        self.setShowGrid(False)
        self.setTabKeyNavigation(False)
        self.setEditTriggers(self.EditTrigger.NoEditTriggers)
        self.setSelectionMode(self.SelectionMode.SingleSelection)
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setHorizontalHeaderLabels(list(COLUMNS))
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(1)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 5)
        header = self.horizontalHeader()
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setHighlightSections(False)
        for column, digits in enumerate(COLUMNS.values()):
            mode = QHeaderView.ResizeMode
            header.setSectionResizeMode(column, mode.Fixed if digits else mode.Stretch)
            header.resizeSection(column, digits * self.fontMetrics().horizontalAdvance("0"))
            for row in range(self.rowCount()):
                self.setItem(row, column, QTableWidgetItem())
        self.hideColumn(_OUTPUT)
        self.selectRow(0)

    @property
    def channel(self) -> int:
        return max(0, self.currentRow())

    def refresh(self) -> None:
        if self._history.outputs and self.isColumnHidden(_OUTPUT):
            self._lead_with_outputs()
        header_px, row_px = self.horizontalHeader().sizeHint().height(), self.rowHeight(0)
        room = int(MAX_HEIGHT * self.window().height() - header_px) // row_px
        self.setFixedHeight(header_px + min(self.rowCount(), room) * row_px)
        for channel, label in enumerate(self._history.info.labels):
            reading = self._history.reading(channel)
            status = self._history.outputs.get(channel)
            cells = {"Muscle": (label, _FRESH), **_cells(reading), **_output_cells(status)}
            for column, name in enumerate(COLUMNS):
                item = self.item(channel, column)
                assert item is not None
                item.setText(cells[name][0])
                item.setToolTip(f"<p>{html.escape(cells[name][0])}</p>" if cells[name][0] else "")
                item.setForeground(QColor(cells[name][1]))
                item.setData(Qt.ItemDataRole.UserRole, reading.bar * (name == "Fatigue"))

    def _lead_with_outputs(self) -> None:
        """Among many channels, the stimulated muscles must not be the ones that are scrolled away."""
        self.showColumn(_OUTPUT)
        rows = self.verticalHeader()
        for place, channel in enumerate(self._history.outputs):
            rows.moveSection(rows.visualIndex(channel), place)
        self.selectRow(rows.logicalIndex(0))


def _output_cells(status: OutputStatus | None) -> dict[str, tuple[str, str]]:
    if status is None:
        return {"Output": ("", _FRESH)}
    colour = _ALARM if status.state is State.FAULT else _FRESH
    return {
        "Output": (f"{status.output}: {output_text(status)}", colour),
        "Dose": (dose_text(status), colour),
    }


def _cells(reading: Reading) -> dict[str, tuple[str, str]]:
    """The text and the colour of the columns that come from the EMG."""
    pulse, fatigue = (_OLD if old else _FRESH for old in (reading.old, reading.fatigue_old))
    share = reading.valid / len(reading.recent) if reading.recent else float("nan")
    valid = _ALARM if share < 0.5 and not reading.old else pulse
    return {
        "Last pulse": (reading.state, pulse),
        "Dose": (style.number_text(reading.current_ma, ".1f", "mA"), pulse),
        "Fatigue": (style.number_text(reading.fatigue, ".2f"), fatigue),
        "Ampl. loss": (style.number_text(reading.amplitude_loss, "z.2f"), fatigue),
        "As of": (age_text(reading.fatigue_age_s), fatigue),
        "Valid": (style.number_text(100 * share, ".0f", "%"), valid),
    }
