"""The window's plots."""

import itertools
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QWidget

from rtemg.results import Floats
from rtemg.view import style
from rtemg.view.monitor.history import TRENDS, History

WAVES_SHOWN = 5
# More points than pixels only cost time.
MAX_POINTS = 3_000
# An axis leaves this share of its data's range free on each side, and holds still until the data
# leave it or shrink below `MIN_FILL` of it.
MARGIN, MIN_FILL = 0.15, 0.5


class _Panel:
    """One plot, whose axes the mouse cannot move and noise does not shake."""

    def __init__(self, layout: Any, row: int, column: int, title: str, x_label: str, width: int = 1) -> None:
        self.item = layout.addPlot(row, column, colspan=width, enableMenu=False)
        self.item.setMouseEnabled(False, False)
        self.item.disableAutoRange()
        self.item.hideButtons()
        self.item.setTitle(title, justify="left", size="10pt")
        self.item.getAxis("left").setWidth(54)
        for side in ("left", "bottom"):
            self.item.getAxis(side).enableAutoSIPrefix(False)
            self.item.getAxis(side).setStyle(maxTickLevel=1, maxTextLevel=0)
        self.item.setLabel("bottom", x_label)
        self._y_range = (0.0, 0.0)
        self._y_label = ""

    def curve(self, colour: Any, **pen: Any) -> Any:
        curve = pg.PlotCurveItem(pen=pg.mkPen(colour, **pen), connect="finite")
        self.item.addItem(curve)
        return curve

    def dots(self, colour: str) -> Any:
        dots = pg.ScatterPlotItem(pen=None, brush=colour, size=4)
        self.item.addItem(dots)
        return dots

    def frame(self, x_range: tuple[float, float], values: Floats, y_label: str) -> tuple[float, float]:
        """Make room for `values`, and return the range of the y axis."""
        if y_label != self._y_label:
            self._y_label = y_label
            self.item.setLabel("left", y_label)
        self.item.setXRange(*x_range, padding=0)
        if len(values := values[np.isfinite(values)]):
            low, high = float(values.min()), float(values.max())
            margin = MARGIN * (high - low or abs(high) or 1)
            bottom, top = self._y_range
            if low <= bottom or high >= top or high - low < MIN_FILL * (top - bottom):
                self._y_range = (low - margin, high + margin)
                self.item.setYRange(*self._y_range, padding=0)
        return self._y_range


class Plots:
    """Traces and waves above, the trends of the whole run below."""

    def __init__(self, history: History) -> None:
        pg.setConfigOptions(background="w", foreground="#1c2128", antialias=True)
        self._history = history
        self.widget: QWidget = (layout := pg.GraphicsLayoutWidget())
        before = "time before now (s)"
        self._raw = _Panel(layout, 0, 0, "Raw EMG (▼ stimulus)", before, width=2)
        self._clean = _Panel(layout, 1, 0, "Clean EMG (shaded: cut out)", before, width=2)
        self._waves = _Panel(layout, 0, 2, "M waves (dashed: reference)", "ms after the stimulus")
        self._current = _Panel(layout, 1, 2, "Commanded current", "time (s)")
        titles = ("Fatigue", "Amplitude", "Median frequency")
        self._trends = [_Panel(layout, 2, column, title, "time (s)") for column, title in enumerate(titles)]
        layout.ci.layout.setHorizontalSpacing(24)
        for column in range(len(titles)):
            # Equal, and wider than any title; they grow with the window.
            layout.ci.layout.setColumnPreferredWidth(column, 300)

        self._shades = []
        for panel in (self._raw, self._clean):
            shade = pg.BarGraphItem(
                x0=[], x1=[], y0=0, y1=1, pen=style.BLANKED + "60", brush=style.BLANKED + "60"
            )
            panel.item.addItem(shade)
            self._shades.append(shade)
        self._traces = [self._raw.curve(style.RAW), self._clean.curve(style.CLEAN)]
        self._stimuli = self._raw.dots(style.FATIGUE)
        self._wave_curves = [self._waves.curve(style.CLEAN) for _ in range(WAVES_SHOWN)]
        self._reference = self._waves.curve("k", style=Qt.PenStyle.DashLine)
        self._current_curve = self._current.curve(style.CLEAN, width=2)
        colours = (style.FATIGUE, style.AMPLITUDE, style.FREQUENCY)
        self._trend_dots = [panel.dots(colour) for panel, colour in zip(self._trends, colours, strict=True)]

    def draw_signal(self, channel: int, span_s: float) -> None:
        unit = style.unit_text(self._history.info.units[channel])
        trace = self._history.trace(channel, span_s)
        edges = np.flatnonzero(np.diff(trace.blanked, prepend=False, append=False))
        edges_s = trace.time_s[0] + (edges - 0.5) / self._history.info.sample_rate_hz
        for panel, curve, shade, values in zip(
            (self._raw, self._clean), self._traces, self._shades, (trace.raw_mv, trace.clean_mv), strict=True
        ):
            bottom, top = panel.frame((-span_s, 0), values, unit)
            curve.setData(*_thin(trace.time_s, values))
            shade.setOpts(x0=edges_s[::2], x1=edges_s[1::2], y0=bottom, y1=top)
            if panel is self._raw:
                heights = np.full(len(trace.stimuli_s), top - 0.04 * (top - bottom))
                self._stimuli.setData(trace.stimuli_s, heights, symbol="t", size=8)
        self._draw_waves(channel, unit)

    def _draw_waves(self, channel: int, unit: str) -> None:
        sample_ms = 1e3 / self._history.info.sample_rate_hz
        reference_mv = self._history.reference_mv[:, channel]
        self._reference.setData(np.arange(len(reference_mv)) * sample_ms, reference_mv)
        shown = [reference_mv[np.isfinite(reference_mv)]]
        newest_first = itertools.islice(reversed(self._history.pulses), WAVES_SHOWN)
        for age, (curve, pulse) in enumerate(zip(reversed(self._wave_curves), newest_first, strict=False)):
            wave_mv = pulse.wave_mv[:, channel]
            colour = pg.mkColor(style.CLEAN if pulse.valid[channel] else style.FLAGGED)
            colour.setAlphaF(0.35 if age else 1.0)
            pen = pg.mkPen(colour, width=1 if age else 2)
            curve.setData(np.arange(len(wave_mv)) * sample_ms, wave_mv, pen=pen)
            shown.append(wave_mv)
        # Rounded up, or a period that varies by a sample would shake the axis.
        end_ms = 5 * np.ceil(max(1, *map(len, shown)) * sample_ms / 5 - 0.1)
        self._waves.frame((0, max(5, end_ms)), np.concatenate(shown), unit)

    def draw_trends(self, channel: int) -> None:
        history, rate_hz = self._history, self._history.info.sample_rate_hz
        run_s = (0, max(5, 1.02 * history.samples / rate_hz))
        labels = ("1 − 1/stretch", style.unit_text(history.info.units[channel]), "Hz")
        for index, name in enumerate(TRENDS):
            samples, means, counts = history.trends.read(index, channel)
            self._trend_dots[index].setData(samples[counts > 0] / rate_hz, means[counts > 0])
            in_view = [0, style.MIN_FATIGUE_TOP] if name == "fatigue" else []
            self._trends[index].frame(run_s, np.append(means, in_view), labels[index])
        samples, current_ma, _ = history.current_ma.read()
        # As steps: a slanting line would show currents that were never commanded.
        self._current_curve.setData(np.repeat(samples / rate_hz, 2)[1:], np.repeat(current_ma, 2)[:-1])
        self._current.frame(run_s, np.append(current_ma, [0, 1]), "mA")


def _thin(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """At most about `MAX_POINTS` points that keep every peak."""
    if len(values) <= MAX_POINTS:
        return time_s, values
    firsts = np.arange(0, len(values), -(-2 * len(values) // MAX_POINTS))
    extremes = np.column_stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    return np.repeat(time_s[firsts], 2), extremes.ravel()
