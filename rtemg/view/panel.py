"""One plot of the monitor."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QSizePolicy, QVBoxLayout, QWidget

from rtemg.core.results import Floats

# More points than pixels only cost time.
MAX_POINTS = 3_000
# An axis leaves this share of its data's range free on each side, and holds still until the data
# leave it or shrink below `MIN_FILL` of it.
MARGIN, MIN_FILL = 0.15, 0.5
AXIS_DIGITS = 6


class Panel(QWidget):
    """A plot whose axes the mouse cannot move and noise does not shake.

    The units stand in the title and on the time axis's ticks, since axis labels leave a small window no room.
    """

    def __init__(self, title: str, x_unit: str) -> None:
        super().__init__()
        self.title, view = QLabel(), pg.PlotWidget(enableMenu=False)
        self.title.setTextFormat(Qt.TextFormat.PlainText)
        self.title.setIndent(8)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 2, 0, 0)
        column.setSpacing(0)
        column.addWidget(self.title)
        column.addWidget(view, stretch=1)
        view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setSizePolicy(view.sizePolicy())
        self.item = view.getPlotItem()
        self.item.setMouseEnabled(False, False)
        self.item.disableAutoRange()
        self.item.hideButtons()
        self.item.layout.setContentsMargins(0, 4, 10, 2)
        self.item.getAxis("left").setWidth(self.fontMetrics().horizontalAdvance("0" * AXIS_DIGITS) + 6)
        for side in ("left", "bottom"):
            self.item.getAxis(side).enableAutoSIPrefix(False)
            self.item.getAxis(side).setStyle(maxTickLevel=1, maxTextLevel=0, hideOverlappingLabels=True)
        self.item.getAxis("bottom").tickStrings = lambda ticks, *_: [
            f"{round(x, 6):g} {x_unit}" for x in ticks
        ]
        self._template, self._y_range = title, (0.0, 0.0)

    def curve(self, colour: Any, **pen: Any) -> Any:
        curve = pg.PlotCurveItem(pen=pg.mkPen(colour, **pen), connect="finite")
        self.item.addItem(curve)
        return curve

    def dots(self, colour: str) -> Any:
        dots = pg.ScatterPlotItem(pen=None, brush=colour, size=4)
        self.item.addItem(dots)
        return dots

    def frame(self, x_range: tuple[float, float], values: Floats, unit: str) -> tuple[float, float]:
        """Make room for `values`, and return the range of the y axis."""
        self.title.setText(self._template.replace("{unit}", unit))
        self.item.setXRange(*x_range, padding=0)
        if len(values := values[np.isfinite(values)]):
            low, high = float(values.min()), float(values.max())
            margin = MARGIN * (high - low or abs(high) or 1)
            bottom, top = self._y_range
            if low <= bottom or high >= top or high - low < MIN_FILL * (top - bottom):
                self._y_range = (low - margin, high + margin)
                self.item.setYRange(*self._y_range, padding=0)
        return self._y_range


def thin(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """At most about `MAX_POINTS` points that keep every peak."""
    if len(values) <= MAX_POINTS:
        return time_s, values
    firsts = np.arange(0, len(values), -(-2 * len(values) // MAX_POINTS))
    extremes = np.column_stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    return np.repeat(time_s[firsts], 2), extremes.ravel()
