"""The waves of the pulse on show, above all the pulses of its channel."""

import math

import numpy as np
from PySide6.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from rtemg.core.config import Window
from rtemg.core.results import Flag
from rtemg.view import style
from rtemg.view.review import responses
from rtemg.view.review.cursor import Cursor
from rtemg.view.review.editing import edited_windows
from rtemg.view.review.overview import Dots, Overview
from rtemg.view.review.results import Places, Results
from rtemg.view.waves import H, M, Wave, WaveView

# A zoom begins this long before the stimulus, and ends here if there is no M window.
ZOOM_BEFORE_MS, ZOOM_MS = 2.0, 20.0


class Plots(QWidget):
    def __init__(self, results: Results, cursor: Cursor) -> None:
        super().__init__()
        self._results, self._cursor, info = results, cursor, results.info
        self.waves = WaveView(info.sample_rate_hz)
        title = f"{'Pulse by pulse' if results.sweeps else 'Over the run'}, {{unit}} (◆ doubtful, × rejected)"
        self.by_time = Overview(title, "" if results.sweeps else "s", is_time=True)
        dose = " in ".join(filter(None, ("dose", style.dose_unit_text(info.dose_unit))))
        self.by_current = Overview(f"By {dose} (pink: reflex)", "", is_time=False)
        self.by_width = Overview("By width in µs", "", is_time=False)
        self.overviews = (self.by_time, self.by_current, self.by_width)
        below, column = QHBoxLayout(), QVBoxLayout(self)
        for overview, share in zip(self.overviews, (2, 1, 1), strict=True):
            below.addWidget(overview, stretch=share)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        column.addWidget(self.waves, stretch=7)
        column.addLayout(below, stretch=3)
        self.by_current.hide()
        self.by_width.hide()
        self._dots_of: object = None
        self._usual_ms, self.is_waiting = 0.0, True
        self._overlaid: tuple[object, list[Wave]] = None, []

    def given_windows(self) -> tuple[Window, Window]:
        """The edited ones, or else those that the run was given."""
        results, channel = self._results, self._cursor.channel
        edited = edited_windows(results.edits, results.info, channel)
        unedited = results.unedited_windows(channel, self._cursor.shown_sample)
        return edited[0] or unedited[0], edited[1] or unedited[1]

    def draw(self, overlay: bool, zoom: bool) -> int:
        """Returns how many waves are overlaid."""
        results, cursor = self._results, self._cursor
        unit = style.unit_text(results.info.units[cursor.channel])
        if (place := cursor.place) is None:
            self.waves.draw(None, unit)
            return 0
        if cursor.view != self._dots_of:
            self._dots_of = cursor.view
            self._set_dots(unit)
        selected = cursor.selected()
        for overview in self.overviews:
            if not overview.isHidden():
                overview.point_at(place, *selected[[0, -1]].tolist())
        (wave,) = responses.waves(results, cursor.channel, [place])
        self.is_waiting = not np.isfinite(wave.clean_mv).any()
        others = self._others(selected if len(selected) > 1 else cursor.places()) if overlay else []
        self.waves.set_given(*self.given_windows())
        self.waves.draw(wave, unit, others=others, span_ms=self._span_ms(wave, zoom))
        return len(others)

    def _span_ms(self, wave: Wave, zoom: bool) -> tuple[float, float]:
        """Mostly that of the channel, or the axis would jump at the end of each burst."""
        ends_ms = [(self.waves.given[which] or wave.window_ms(which) or (0, 0))[1] for which in (M, H)]
        usual_ms = self._usual_ms
        if self._results.sweeps and len(recorded := np.flatnonzero(np.isfinite(wave.raw_mv))):
            usual_ms = (recorded[-1] - wave.before) * 1e3 / self._results.info.sample_rate_hz
        end_ms = (ends_ms[M] or min(usual_ms, ZOOM_MS)) if zoom else max(usual_ms, *ends_ms)
        step_ms = 5 if end_ms > 12 else 2
        before_ms = ZOOM_BEFORE_MS if zoom or end_ms <= 12 else responses.BEFORE_MS
        return -before_ms, step_ms * math.ceil(end_ms / step_ms) + 1

    def _others(self, places: Places) -> list[Wave]:
        results, channel = self._results, self._cursor.channel
        places = responses.spread(places[~results.channel(channel).rejected[places]])
        if (key := (results.revision, channel, places.tobytes())) != self._overlaid[0]:
            self._overlaid = (
                key,
                [w for w in responses.waves(results, channel, places) if np.isfinite(w.raw_mv).any()],
            )
        return self._overlaid[1]

    def _set_dots(self, unit: str) -> None:
        results, channel = self._results, self._cursor.channel
        rows, own, places = results.rows, results.channel(channel), self._cursor.places()
        self._usual_ms = float(np.percentile(responses.lengths_ms(results, channel, places), 75))
        shown = np.zeros(len(rows), np.bool_)
        shown[places] = True
        # A pulse without an amplitude lies on the axis, where it can still be picked.
        m_mv = np.nan_to_num(
            np.where(rows["flags"][:, channel] & Flag.NO_WAVE, 0, rows["amplitude_mv"][:, channel])
        )
        when = rows["index"] * 1.0 if results.sweeps else rows["sample"] / results.info.sample_rate_hz
        doses = np.array(results.doses()[0])[results.doses()[1]]
        for overview, x in zip(self.overviews, (when, *doses.T), strict=True):
            overview.set_dots(
                Dots(x, m_mv, rows["h_amplitude_mv"][:, channel], own.own, shown, own.doubtful, own.rejected),
                unit,
            )
            known = x[np.isfinite(x)]
            overview.setVisible(overview is self.by_time or bool(len(known) and np.ptp(known)))
