"""One channel's responses, raw and clean, with windows that the mouse can drag. It needs the extra `gui`.

view = WaveView(rate_hz)
view.windows_changed.connect(lambda m_window_ms, h_window_ms: ...)
view.set_given(m_window_ms, h_window_ms)  # whenever the channel changes
view.draw(Wave.of(pulse, channel), "mV", others=earlier_waves)
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QVBoxLayout, QWidget

from rtemg.core.config import MAX_RESPONSE_MS, Window
from rtemg.core.results import FIGURES, Bools, Floats, Pulse
from rtemg.view import style
from rtemg.view.panel import Panel

M, H = 0, 1
WINDOW_COLOURS = (style.AMPLITUDE, style.FREQUENCY)
_WINDOW_NAMES = ("M wave", "Reflex")
_INK = "#1c2128"
_NOTHING = np.empty(0)


class Wave(NamedTuple):
    """One response on one channel.

    Attributes:
        clean_mv, raw_mv, blanked: Each begins `before` samples before the stimulus. They may differ in
            length, or be empty.
        figures: By the names of `FIGURES`. Windows, onsets and peaks are drawn from those that are there.
        measured: The clean wave is grey unless its figures can be trusted.
    """

    clean_mv: Floats
    raw_mv: Floats = _NOTHING
    blanked: Bools = np.empty(0, np.bool_)
    before: int = 0
    figures: Mapping[str, float] = {}
    measured: bool = True

    @classmethod
    def of(cls, pulse: Pulse, channel: int) -> Self:
        """What a pulse holds: the clean wave from the stimulus on. Add the rest with `_replace`."""
        figures = dict(zip(FIGURES, pulse._figures[:, channel].tolist(), strict=True))
        return cls(pulse.wave_mv[:, channel].copy(), figures=figures, measured=bool(pulse.measured[channel]))

    def figure(self, name: str) -> float:
        return self.figures.get(name, math.nan)

    def window_ms(self, which: int) -> Window:
        """Where the M wave (`M`) or the reflex (`H`) was measured."""
        start, stop = (self.figure(f"{'mh'[which]}_{edge}_ms") for edge in ("from", "to"))
        return (start, stop) if start < stop else None


class WaveView(QWidget):
    """The raw wave above the clean one, with the mask, the windows, onsets (▲) and peaks (●).

    A drag moves a window or one of its edges. On empty ground it draws the M window anew, or the reflex's if
    it lies after the M window.

    Args:
        raw_plot: False leaves out the upper plot. The raw wave is always drawn faintly behind the clean one.

    Attributes:
        windows_changed: Emitted with (m_window_ms, h_window_ms) when a drag ends, as `Engine.set_windows`
            takes them: a window that the user has never touched is None, so that it is still found.
        given: Those two. They are shown in place of the wave's own, with solid edges.
    """

    windows_changed = Signal(object, object)

    def __init__(self, sample_rate_hz: float, raw_plot: bool = True) -> None:
        super().__init__()
        pg.setConfigOptions(background="w", foreground=_INK, antialias=True)
        self.given: tuple[Window, Window] = (None, None)
        self._sample_ms = 1e3 / sample_rate_hz
        self._narrowest_ms = math.ceil(max(1.0, 4 * self._sample_ms))
        self._wave, self._drawing = Wave(_NOTHING), False
        self._raw = Panel("Raw, {unit} (shaded: cut out)", "ms")
        self._clean = Panel("Clean, {unit} (▲ onset, ● peaks, grey: raw)", "ms")
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addWidget(self._raw, stretch=2)
        column.addWidget(self._clean, stretch=5)
        self._raw.item.hideAxis("bottom")
        if raw_plot:  # There is room for more times then.
            self._clean.item.getAxis("bottom").setStyle(maxTextLevel=1)
        else:
            self._raw.hide()

        self._masks = [self._mask(panel) for panel in (self._raw, self._clean)]
        self._regions = [self._region(which) for which in (M, H)]
        self._other_raw = self._raw.curve("#cfd4d9")
        self._other_clean = self._clean.curve("#a9cfe5")
        self._raw_curve = self._raw.curve(_INK)
        self._raw_behind = self._clean.curve(style.RAW + "70")
        self._reference = self._clean.curve("k", style=Qt.PenStyle.DashLine)
        self._clean_curve = self._clean.curve(style.CLEAN, width=2)
        self._marks = self._clean.dots(style.FATIGUE)
        self._clean.item.getViewBox().mouseDragEvent = self._draw_window

    def draw(
        self,
        wave: Wave | None,
        unit: str = "mV",
        *,
        others: Sequence[Wave] = (),
        reference_mv: Floats = _NOTHING,
        span_ms: tuple[float, float] | None = None,
    ) -> None:
        """Show this wave, or none. It may be called at any rate, also during a drag.

        Args:
            others: Drawn faintly behind it.
            reference_mv: Drawn dashed, from the stimulus on.
            span_ms: The time axis. By default it holds all waves and windows. The other axis fits
                what comes before its end.
        """
        self._wave = wave = wave or Wave(_NOTHING)
        # The amplifier's offset would put the raw wave out of the clean one's sight.
        behind_mv = wave.raw_mv - _offset(wave)
        self._raw_curve.setData(*self._line([(wave.raw_mv, wave.before)]))
        self._raw_behind.setData(*self._line([(behind_mv, wave.before)]))
        self._reference.setData(*self._line([(reference_mv, 0)]))
        pen = pg.mkPen(style.CLEAN if wave.measured else style.RAW, width=2)
        self._clean_curve.setData(*self._line([(wave.clean_mv, wave.before)]), pen=pen)
        # Smoothing the edges of many lines would take longer than all the rest.
        smooth = len(others) < 10
        self._other_raw.setData(*self._line([(w.raw_mv, w.before) for w in others]), antialias=smooth)
        self._other_clean.setData(*self._line([(w.clean_mv, w.before) for w in others]), antialias=smooth)
        self._marks.setData(self.marks())
        self._place_windows()

        waves = [wave, *others]
        span_ms = span_ms or self._span_ms(waves, len(reference_mv))
        end = math.ceil(span_ms[1] / self._sample_ms) + 1
        raws = [w.raw_mv[: w.before + end] for w in waves]
        cleans = [reference_mv[:end], *(w.clean_mv[: w.before + end] for w in waves)]
        edges = np.flatnonzero(np.diff(wave.blanked, prepend=False, append=False))
        edges_ms = (edges - wave.before - 0.5) * self._sample_ms
        for panel, mask, shown in zip((self._raw, self._clean), self._masks, (raws, cleans), strict=True):
            bottom, top = panel.frame(span_ms, np.concatenate(shown), unit)
            mask.setOpts(x0=edges_ms[::2], x1=edges_ms[1::2], y0=bottom, y1=top)

    def set_given(self, m_window_ms: Window, h_window_ms: Window) -> None:
        """Say which windows the user has given to the channel on show. It emits nothing."""
        self.given = (m_window_ms, h_window_ms)
        self._place_windows()

    def window_ms(self, which: int) -> Window:
        """The M window (`M`) or the reflex's (`H`) as it is shown."""
        return self.given[which] or self._wave.window_ms(which)

    def give(self, which: int, start_ms: float, stop_ms: float) -> None:
        """Do what the end of a drag does. The other window gives way where they would overlap."""
        least, other = self._narrowest_ms, self.given[H] if which == M else self.window_ms(M)
        first = other[0] + least if other and which == H else 0.0
        last = other[1] - least if other and which == M else MAX_RESPONSE_MS
        first, last = min(first, MAX_RESPONSE_MS - least), max(last, least)
        start = round(min(max(start_ms, first), last - least), 1)
        stop = round(min(max(stop_ms, start + least), last), 1)
        m_window, h_window = self.given
        if which == M:
            m_window = start, stop
            h_window = (stop, h_window[1]) if h_window and h_window[0] < stop else h_window
        else:
            h_window = start, stop
            m_window = (m_window[0], start) if m_window and m_window[1] > start else m_window
        self.set_given(m_window, h_window)
        self.windows_changed.emit(m_window, h_window)

    def marks(self) -> list[dict[str, Any]]:
        """The onsets and peaks on show, as pyqtgraph's spots."""
        wave, spots = self._wave, []
        if not len(wave.clean_mv):
            return []
        time_ms = (np.arange(len(wave.clean_mv)) - wave.before) * self._sample_ms
        for which, onset, size in ((M, "latency_ms", "amplitude_mv"), (H, "h_latency_ms", "h_amplitude_mv")):
            start, stop = wave.window_ms(which) or (0, 0)
            half = self._sample_ms / 2
            inside = np.flatnonzero(
                (time_ms > start - half) & (time_ms < stop - half) & ~np.isnan(wave.clean_mv)
            )
            values, places = wave.clean_mv[inside], []
            if len(inside) and math.isfinite(wave.figure(size)):
                # The engine may look at less than the whole M window, so its own peaks are looked up.
                peaks = [wave.figure("first_phase_mv"), wave.figure("second_phase_mv")]
                peaks = peaks if which == M and np.isfinite(peaks).all() else [values.min(), values.max()]
                nearest = [inside[np.argmin(abs(values - peak))] for peak in peaks]
                places = [("o", time_ms[at], wave.clean_mv[at]) for at in nearest]
            if math.isfinite(level := np.interp(wave.figure(onset), time_ms, wave.clean_mv)):
                places.append(("t1", wave.figure(onset), level))
            spots += [
                {"pos": (float(x), float(y)), "symbol": symbol, "size": 11, "pen": pg.mkPen("w")}
                for symbol, x, y in places
            ]
        return spots

    def _line(self, waves: Sequence[tuple[Floats, int]]) -> tuple[Floats, Floats]:
        """Several waves as one curve, with NaN between them."""
        times = [(np.arange(len(values) + 1) - before) * self._sample_ms for values, before in waves]
        values = [np.append(values, np.nan) for values, _ in waves]
        if not any(np.isfinite(part).any() for part in values):
            return _NOTHING, _NOTHING
        return np.concatenate(times), np.concatenate(values)

    def _span_ms(self, waves: Sequence[Wave], reference: int) -> tuple[float, float]:
        samples = max(reference, *(max(len(w.clean_mv), len(w.raw_mv)) - w.before for w in waves))
        end_ms = max(5, samples * self._sample_ms, *(window[1] + 1 for window in self.given if window))
        # Rounded up, or a period that varies by a sample would shake the axis.
        return -max(w.before for w in waves) * self._sample_ms, 5 * math.ceil(end_ms / 5 - 0.1)

    def _mask(self, panel: Panel) -> Any:
        mask = pg.BarGraphItem(x0=[], x1=[], y0=0, y1=1, pen=style.BLANKED + "60", brush=style.BLANKED + "60")
        panel.item.addItem(mask)
        return mask

    def _region(self, which: int) -> Any:
        colour = WINDOW_COLOURS[which]
        region = pg.LinearRegionItem(
            brush=colour + "1c",
            hoverBrush=colour + "30",
            hoverPen=pg.mkPen(colour, width=4),
            bounds=(0, MAX_RESPONSE_MS),
        )
        region.setCursor(Qt.CursorShape.OpenHandCursor)
        for line in region.lines:
            line.setCursor(Qt.CursorShape.SizeHorCursor)
            # An edge is grabbed within this many pixels.
            line._maxMarkerSize = 5
        region.label = pg.InfLineLabel(region.lines[0], position=1, anchors=[(0, 0), (0, 0)], color=_INK)
        region.sigRegionChangeFinished.connect(partial(self._dragged, which))
        region.hide()
        self._clean.item.addItem(region)
        return region

    def _place_windows(self) -> None:
        for which, region in enumerate(self._regions):
            if self._drawing or region.moving or any(line.moving for line in region.lines):
                continue
            window, is_given = self.window_ms(which), bool(self.given[which])
            region.setVisible(window is not None)
            _move(region, window or (0, 0))
            line_style = Qt.PenStyle.SolidLine if is_given else Qt.PenStyle.DashLine
            for line in region.lines:
                line.setPen(pg.mkPen(WINDOW_COLOURS[which], width=1 + is_given, style=line_style))
            region.label.setFormat(f"{_WINDOW_NAMES[which]}, {'given' if is_given else 'found'}")

    def _dragged(self, which: int, region: Any) -> None:
        self.give(which, *region.getRegion())

    def _draw_window(self, event: Any, axis: object = None) -> None:
        """A drag that began outside both windows."""
        if event.button() != Qt.MouseButton.LeftButton:
            return
        event.accept()
        to_plot: Callable[[Any], Any] = self._clean.item.getViewBox().mapSceneToView
        start, stop = sorted(to_plot(at).x() for at in (event.buttonDownScenePos(), event.scenePos()))
        m_window = self.window_ms(M)
        which = H if m_window and to_plot(event.buttonDownScenePos()).x() >= m_window[1] else M
        self._drawing = not event.isFinish()
        self._place_windows()
        if self._drawing:
            self._regions[which].show()
            _move(self._regions[which], (start, stop))
        elif min(stop, MAX_RESPONSE_MS) - max(start, 0) >= self._narrowest_ms:  # less is a slip of the hand
            self.give(which, start, stop)


def _move(region: Any, window: tuple[float, float]) -> None:
    """Without the signal that says that the user did it."""
    region.blockSignals(True)
    region.setRegion(window)
    region.blockSignals(False)


def _offset(wave: Wave) -> float:
    length = min(len(wave.raw_mv), len(wave.clean_mv))
    apart = wave.raw_mv[:length] - wave.clean_mv[:length]
    apart = apart[np.isfinite(apart)]
    return float(np.median(apart)) if len(apart) else 0.0
