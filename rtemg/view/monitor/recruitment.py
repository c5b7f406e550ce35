"""The recruitment curve as it grows."""

import math

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from rtemg.view import style
from rtemg.view.monitor.history import History
from rtemg.view.panel import Panel

# Above the highest point, for its name.
ROOM = 1.15
_WAVES = {"M": style.CLEAN, "H": style.FATIGUE}


class RecruitmentPanel(Panel):
    """It shows once the chosen muscle has a curve, by the same rules as in the report."""

    def __init__(self, history: History) -> None:
        super().__init__("Recruitment, {unit}", "")
        self._history = history
        self._waves = [
            (self.curve(colour), self.dots(colour), pg.TextItem(name, colour, anchor=(1, 1)))
            for name, colour in _WAVES.items()
        ]
        for *_, name in self._waves:
            self.item.addItem(name)
        self._threshold = self.curve(style.RAW, style=Qt.PenStyle.DotLine)
        self.hide()

    def refresh(self, channel: int) -> None:
        info = self._history.info
        found = self._history.recruitment.curve(channel, info.dose_unit)
        self.setVisible(found is not None)
        if found is None:
            return
        curve, dose_unit = found
        for (line, dots, name), size_mv in zip(self._waves, (curve.m_mv, curve.h_mv), strict=True):
            known = np.isfinite(size_mv)
            line.setData(curve.dose[known], size_mv[known])
            dots.setData(curve.dose[known], size_mv[known], size=6)
            name.setVisible(bool(known.any()))
            if known.any():
                name.setPos(curve.dose[known][-1], size_mv[known].max())
        margin = 0.05 * np.ptp(curve.dose)
        doses = curve.dose[0] - margin, curve.dose[-1] + margin
        unit = f"{style.unit_text(info.units[channel])} by {style.dose_unit_text(dose_unit) or 'dose'}"
        heights = self.frame(doses, ROOM * np.concatenate([[0], curve.m_mv, curve.h_mv]), unit)
        threshold = curve.figures()["threshold"]
        ends = 2 * math.isfinite(threshold)
        self._threshold.setData(np.full(ends, threshold), np.array(heights[:ends]))
