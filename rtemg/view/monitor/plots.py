"""The window's plots."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QBoxLayout, QHBoxLayout, QVBoxLayout, QWidget

from rtemg.core.results import Floats
from rtemg.findings.torque import force_channel
from rtemg.view import style
from rtemg.view.monitor.history import TRENDS, History
from rtemg.view.monitor.recruitment import RecruitmentPanel
from rtemg.view.panel import Panel, thin

_TREND_TITLES = ("Fatigue", "Amplitude, {unit}", "Median frequency, Hz")


class Plots(QWidget):
    """One channel: traces and waves above, the trends of the whole run below. An empty plot is hidden.

    Attributes:
        other: The index of the force, angle or other channel that is drawn under the EMG.
    """

    def __init__(self, history: History, waves: QWidget) -> None:
        super().__init__()
        pg.setConfigOptions(background="w", foreground="#1c2128", antialias=True)
        self._history = history
        self._raw = Panel("Raw EMG, {unit} (▼ stimulus)", "s")
        self._clean = Panel("Clean EMG, {unit} (shaded: cut out)", "s")
        self._recruitment = RecruitmentPanel(history)
        self._trends = [Panel(title, "s") for title in _TREND_TITLES]
        self._current = Panel("Commanded, mA", "s")
        self.other = 0
        self._beside, self._beside_run = Panel("{unit}", "s"), Panel("Whole run: {unit}", "s")
        self._raw.item.hideAxis("bottom")  # the clean trace below it has the same
        traces = _box(QVBoxLayout(), (self._raw, 4), (self._clean, 4 if history.info.other_labels else 5))
        self._course = _box(QHBoxLayout(), *((panel, 1) for panel in (*self._trends, self._current)))
        self._beside_traces, self._beside_row = ((waves, 5), (self._recruitment, 3)), QHBoxLayout()
        above = _box(QHBoxLayout(), (traces, 4), *self._beside_traces)
        beside = _box(self._beside_row, (self._beside, 4), (self._beside_run, 5))
        _box(QVBoxLayout(), (above, 6), (beside, 3), (self._course, 3), parent=self)
        if history.info.other_labels:
            self._clean.item.hideAxis("bottom")
        else:
            beside.hide()

        self._shades = []
        for panel in (self._raw, self._clean):
            shade = pg.BarGraphItem(
                x0=[], x1=[], y0=0, y1=1, pen=style.BLANKED + "60", brush=style.BLANKED + "60"
            )
            panel.item.addItem(shade)
            self._shades.append(shade)
        self._traces = [self._raw.curve(style.RAW), self._clean.curve(style.CLEAN)]
        self._stimuli = self._raw.dots(style.FATIGUE)
        self._note_lines = {}
        for panel in (*self._trends, self._current, self._beside_run):
            self._note_lines[panel] = pg.BarGraphItem(x0=[], x1=[], y0=0, y1=1, pen=style.FLAGGED)
            panel.item.addItem(self._note_lines[panel])
        self._current_curve = self._current.curve(style.CLEAN, width=2)
        self._beside_curves = [panel.curve(style.RAW) for panel in (self._beside, self._beside_run)]
        self._torque_dots = self._beside_run.dots(style.CLEAN)
        colours = (style.FATIGUE, style.AMPLITUDE, style.FREQUENCY)
        self._trend_dots = [panel.dots(colour) for panel, colour in zip(self._trends, colours, strict=True)]

    def draw_signal(self, channel: int, span_s: float) -> None:
        unit = style.unit_text(self._history.info.units[channel])
        trace = self._history.trace(channel, span_s, self.other)
        edges = np.flatnonzero(np.diff(trace.blanked, prepend=False, append=False))
        edges_s = trace.time_s[0] + (edges - 0.5) / self._history.info.sample_rate_hz
        # Room for the last wave, or the axes would zoom in on the noise between any two bursts.
        kept, old = self._history.responses.kept[channel], self._history.reading(channel).old
        last_mv = kept[-1].pulse.wave_mv[:, channel] if kept and not old else np.empty(0)
        for panel, curve, shade, values in zip(
            (self._raw, self._clean), self._traces, self._shades, (trace.raw_mv, trace.clean_mv), strict=True
        ):
            bottom, top = panel.frame((-span_s, 0), np.append(values, last_mv), unit)
            curve.setData(*thin(trace.time_s, values))
            shade.setOpts(x0=edges_s[::2], x1=edges_s[1::2], y0=bottom, y1=top)
            if panel is self._raw:
                heights = np.full(len(trace.stimuli_s), top - 0.04 * (top - bottom))
                self._stimuli.setData(trace.stimuli_s, heights, symbol="t", size=8)
        if self._history.info.other_labels:
            self._beside.frame((-span_s, 0), trace.other, self._other_title())
            self._beside_curves[0].setData(*thin(trace.time_s, trace.other))

    def _other_title(self) -> str:
        label, unit = self._history.info.other_labels[self.other], self._history.info.other_units[self.other]
        return f"{label}, {unit}" if unit and f"({unit})" not in label else label

    def draw_trends(self, channel: int) -> None:
        history, rate_hz = self._history, self._history.info.sample_rate_hz
        self._recruitment.refresh(channel)
        unit = style.unit_text(history.info.units[channel])
        for index, name in enumerate(TRENDS):
            samples, means, counts = history.trends.read(index, channel)
            self._trend_dots[index].setData(samples[counts > 0] / rate_hz, means[counts > 0])
            in_view = [0, style.MIN_FATIGUE_TOP] if name == "fatigue" else []
            self._frame_run(self._trends[index], np.append(means, in_view), unit)
            self._trends[index].setVisible(bool(counts.any()))
        if history.info.other_labels:
            extremes = np.column_stack(
                [bins.values[:, self.other] for bins in (history.other.low, history.other.high)]
            )
            self._beside_curves[1].setData(
                np.repeat(history.other.low.centres / rate_hz, 2), extremes.ravel()
            )
            samples, torque, counts = history.torque.read(0)
            shown = (counts > 0) & (self.other == force_channel(history.info))
            self._torque_dots.setData(samples[shown] / rate_hz, torque[shown], size=3)
            title = self._other_title() + " (● estimate)" * bool(shown.any())
            self._frame_run(self._beside_run, extremes.ravel(), title)
            # The force stays under the EMG, on the same time axis.
            widths = [0 if part.isHidden() else share for part, share in self._beside_traces]
            self._beside_row.setStretch(1, sum(widths) or 5)
        known = np.isfinite(history.current_ma.values[:, channel])
        samples, current_ma = history.current_ma.centres[known], history.current_ma.values[known, channel]
        # As steps: a slanting line would show currents that were never commanded.
        self._current_curve.setData(np.repeat(samples / rate_hz, 2)[1:], np.repeat(current_ma, 2)[:-1])
        self._frame_run(self._current, np.append(current_ma, [0, 1]), "mA")
        self._current.setVisible(len(samples) > 0)
        self._course.setVisible(not all(panel.isHidden() for panel in (*self._trends, self._current)))

    def _frame_run(self, panel: Panel, values: Floats, unit: str) -> None:
        """With the whole run as its time axis, and a line at each note."""
        history, rate_hz = self._history, self._history.info.sample_rate_hz
        bottom, top = panel.frame((0, max(5, 1.02 * history.samples / rate_hz)), values, unit)
        notes_s = np.array([note.sample or 0 for note in history.notes]) / rate_hz
        self._note_lines[panel].setOpts(x0=notes_s, x1=notes_s, y0=bottom, y1=top)


def _box(layout: QBoxLayout, *parts: tuple[QWidget, int], parent: QWidget | None = None) -> QWidget:
    """Widgets side by side, each with its share of the room."""
    widget = parent or QWidget()
    widget.setLayout(layout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(0)
    for part, share in parts:
        layout.addWidget(part, stretch=share)
    return widget
