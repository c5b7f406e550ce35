"""The chosen muscle's latest figures, in a row above the plots."""

import math

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QLabel, QWidget

from rtemg.findings.torque import force_channel
from rtemg.view.monitor.headroom import Headroom
from rtemg.view.monitor.history import STALE_S, History
from rtemg.view.monitor.readings import show
from rtemg.view.muscles import OLD_S
from rtemg.view.style import number_text

# A wave that is this near to the rail may clip when the muscle warms up or the dose rises a step.
MIN_HEADROOM = 1.2
_FORCE = "Force estimate"
# Each figure's least width in digits, so that the row stands still, and what it means.
_FIGURES = {
    "Amplitude": (9, "The last M wave, peak to peak."),
    "Wave latency": (8, "From the stimulus to the start of the last M wave."),
    "Ampl. loss": (6, "The share of the fresh wave's amplitude, at the same dose, that has gone."),
    "Noise": (8, "RMS of the clean signal without the waves. It includes any voluntary activity."),
    "Headroom": (
        21,
        "How many times larger the M wave could be before it clips. A rail is known once the signal has "
        "run into it. Until then this is a lower bound, from the largest values that came through.",
    ),
    _FORCE: (17, "The force channel as the M waves predict it, and the RMS of its recent errors."),
}


class Figures(QWidget):
    """A figure that is old turns grey, and one that tells of trouble turns red."""

    def __init__(self, history: History) -> None:
        super().__init__()
        self._history, self._force = history, force_channel(history.info)
        self.labels: dict[str, QLabel] = {}
        self._titles: dict[str, QLabel] = {}
        grid = QGridLayout(self)
        grid.setContentsMargins(8, 4, 8, 4)
        grid.setHorizontalSpacing(8)
        grid.setVerticalSpacing(0)
        for column, (name, (digits, meaning)) in enumerate(_FIGURES.items()):
            if name == _FORCE and self._force is None:
                continue
            self._titles[name], self.labels[name] = QLabel(name), QLabel()
            for row, (label, kind) in enumerate(
                ((self._titles[name], "quiet"), (self.labels[name], "figure"))
            ):
                label.setObjectName(kind)
                label.setTextFormat(Qt.TextFormat.PlainText)
                label.setToolTip(f"<p>{meaning}</p>")
                grid.addWidget(label, row, column)
            self.labels[name].setMinimumWidth(digits * self.fontMetrics().horizontalAdvance("0"))
            grid.setColumnStretch(column, 1)

    def refresh(self, channel: int) -> None:
        history, labels = self._history, self.labels
        reading, kept = history.reading(channel), history.responses.kept[channel]
        tone, unit = "old" * reading.old, "mV" * (history.info.units[channel] == "mV")
        pulse = kept[-1].pulse if kept else None
        latency_ms = pulse.latency_ms[channel] if pulse and pulse.measured[channel] else math.nan
        show(labels["Amplitude"], number_text(reading.amplitude_mv, ".4g", unit), tone)
        show(labels["Wave latency"], number_text(latency_ms, ".1f", "ms"), tone)
        show(labels["Ampl. loss"], number_text(reading.amplitude_loss, "z.2f"), "old" * reading.fatigue_old)
        noise_mv = history.noise_mv(channel)
        noise = number_text(1e3 * noise_mv, ",.1f", "µV") if unit else number_text(noise_mv, ".3g")
        show(labels["Noise"], noise, "old" * (history.silent_s > STALE_S))
        headroom = history.rails.headroom(kept[-1], channel) if kept else Headroom()
        is_tight = headroom.known and headroom.factor < MIN_HEADROOM
        show(labels["Headroom"], _headroom_text(headroom), tone or "alarm" * is_tight)
        if self._force is not None:
            self._show_torque(history.info.other_units[self._force])

    def _show_torque(self, unit: str) -> None:
        history, pulse = self._history, self._history.responses.newest
        if pulse is None or not math.isfinite(pulse.torque):
            show(self.labels[_FORCE], "–")
            return
        age_s = history.samples / history.info.sample_rate_hz + history.silent_s - pulse.time_s
        text = f"{pulse.torque:.3g} ± {pulse.torque_error:.2g} {unit}".rstrip()
        show(self.labels[_FORCE], text, "old" * (age_s > OLD_S))
        # Without its sensor, the error is no longer measured.
        unaided = pulse.torque_age_s >= 1
        self._titles[_FORCE].setText("Force, no sensor" if unaided else _FORCE)


def _headroom_text(headroom: Headroom) -> str:
    if not math.isfinite(headroom.factor):
        return "–"
    if headroom.known:
        return f"{headroom.factor:.1f}× to the rail" if headroom.factor > 1 else "none: clipped"
    least = math.floor(10 * headroom.factor) / 10
    return "rail unknown" + f", ≥ {least:g}×" * (least > 1)
