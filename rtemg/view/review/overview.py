"""A dot for each pulse of a channel, to see the whole run and to pick from it."""

from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt, Signal

from rtemg.core.results import Bools, Floats
from rtemg.view import style
from rtemg.view.panel import Panel

# Of the dots that fall into one of this many cells across and down, only one is drawn.
CELLS = (250, 40)
# A turn of the wheel narrows the axis by this factor.
WHEEL_FACTOR = 1.6
_LOOKS = {
    "hidden": ("#d8dde3", "o", 4), "reflex": (style.FREQUENCY, "o", 4), "plain": (style.CLEAN, "o", 5),
    "doubtful": (style.FATIGUE, "d", 9), "rejected": (style.RAW, "x", 8),
}  # fmt: skip


class Dots(NamedTuple):
    """Each array has a value for each row. What is `shown` can be picked; the rest of `own` is pale."""

    x: Floats
    m_mv: Floats
    h_mv: Floats
    own: Bools
    shown: Bools
    doubtful: Bools
    rejected: Bools


class Overview(Panel):
    """A click picks a pulse. Where x is time, a drag selects several, and the wheel zooms.

    Attributes:
        picked: Emitted with the row's place, and whether the selection is to reach there.
    """

    picked = Signal(int, bool)

    def __init__(self, title: str, x_unit: str, is_time: bool) -> None:
        super().__init__(title, x_unit)
        self._dots: Dots | None = None
        self._unit, self._zoom, self._x_range = "", 1.0, (0.0, 0.0)
        self._selection = pg.LinearRegionItem(movable=False, brush=style.CLEAN + "28", pen=pg.mkPen(None))
        self._scatter = {name: self.dots(colour) for name, (colour, _, _) in _LOOKS.items()}
        self._ring = pg.ScatterPlotItem(pen=pg.mkPen("k", width=2), brush=None, size=13)
        for item in (self._selection, self._ring):
            self.item.addItem(item)
        self._selection.hide()
        self._box, self._is_time, self._here = self.item.getViewBox(), is_time, 0
        self._box.mouseClickEvent = self._clicked
        for scatter in (*self._scatter.values(), self._ring):
            scatter.mouseClickEvent = self._clicked
        if is_time:
            self._box.mouseDragEvent, self._box.wheelEvent = self._dragged, self._wheeled

    def set_dots(self, dots: Dots, unit: str) -> None:
        self._dots, self._unit, self._x_range = dots, unit, (0.0, 0.0)

    def point_at(self, here: int, first: int, last: int) -> None:
        """Ring one row, and shade the selection from `first` to `last`."""
        if (dots := self._dots) is None:
            return
        self._here, x = here, dots.x[here]
        if not self._x_range[0] < self._x_range[1] or x < self._x_range[0] or x > self._x_range[1]:
            self._draw(dots)
        self._ring.setData(*(([x], [dots.m_mv[here]]) if np.isfinite(x) else ([], [])))
        self._selection.setVisible(self._is_time and first < last)
        if self._is_time:
            self._selection.setRegion((dots.x[first], dots.x[last]))

    def _draw(self, dots: Dots) -> None:
        known = (dots.own | dots.shown) & np.isfinite(dots.x)
        low, high = (dots.x[known].min(), dots.x[known].max()) if known.any() else (0.0, 0.0)
        margin = 0.03 * (high - low) or 1
        width = (high - low + 2 * margin) / self._zoom
        start = np.clip(np.nan_to_num(dots.x[self._here]) - width / 2, low - margin, high + margin - width)
        self._x_range = start, stop = float(start), float(start + width)
        known &= (dots.x >= start) & (dots.x <= stop)
        bottom, top = self.frame((start, stop), np.r_[0, dots.m_mv[known], dots.h_mv[known]], self._unit)
        kept = dots.shown & ~dots.rejected
        kinds = {
            "hidden": ~dots.shown, "reflex": kept & np.isfinite(dots.h_mv), "plain": kept & ~dots.doubtful,
            "doubtful": kept & dots.doubtful, "rejected": dots.shown & dots.rejected,
        }  # fmt: skip
        for name, (_, symbol, size) in _LOOKS.items():
            x, y = (
                values[known & kinds[name]]
                for values in (dots.x, dots.h_mv if name == "reflex" else dots.m_mv)
            )
            across, down = (
                np.floor((x - start) / width * CELLS[0]),
                np.floor(y / (top - bottom or 1) * CELLS[1]),
            )
            drawn = np.unique(across + down * (CELLS[0] + 1), return_index=True)[1]
            self._scatter[name].setData(x[drawn], y[drawn], symbol=symbol, size=size)

    def _pick(self, at: Any, extend: bool, by_height: bool = True) -> None:
        if (dots := self._dots) is None or not len(
            places := np.flatnonzero(dots.shown & np.isfinite(dots.x))
        ):
            return
        point, (across, down) = self._box.mapSceneToView(at), self._box.viewPixelSize()
        above = np.fmin(*(abs(mv[places] - point.y()) for mv in (dots.m_mv, dots.h_mv))) / down * by_height
        self.picked.emit(int(places[np.hypot((dots.x[places] - point.x()) / across, above).argmin()]), extend)

    def _clicked(self, event: Any) -> None:
        event.accept()
        self._pick(
            event.scenePos(), self._is_time and bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
        )

    def _dragged(self, event: Any, axis: object = None) -> None:
        event.accept()
        if event.isStart():
            self._pick(event.buttonDownScenePos(), False, by_height=False)
        self._pick(event.scenePos(), True, by_height=False)

    def _wheeled(self, event: Any, axis: object = None) -> None:
        event.accept()
        if self._dots is not None:
            zoom = self._zoom * WHEEL_FACTOR ** (event.delta() / 120)
            self._zoom = max(min(zoom, self._dots.own.sum() / 5), 1.0)
            self._draw(self._dots)
