"""Recruitment curves: the M wave and the H reflex against the dose."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rtemg.core.results import Bools, Flag, Floats, Pulse
from rtemg.core.stream import StreamInfo

RECRUITMENT_COLUMNS = ("channel", "dose", "dose_unit", "pulses", "m_mv", "m_sd_mv", "h_mv", "h_sd_mv", "unit")
# Fewer doses make no curve. With more, neighbours are merged, so that memory does not grow.
MIN_DOSES, MAX_DOSES = 3, 256
# The threshold is where the M wave has risen by this share of its whole rise.
THRESHOLD_SHARE = 0.05
# The curve has levelled off if the last part of the doses above threshold adds less than this share.
PLATEAU_PART, PLATEAU_SHARE = 0.2, 0.1
# A curve counts as rising unless its waves lie, on average, this share of M-max below those of lower doses.
MAX_SHORTFALL = 0.2

_HARMLESS = int(Flag.NO_WAVE | Flag.NO_REFERENCE | Flag.POOR_FIT)


def responses_mv(pulse: Pulse) -> tuple[Floats, Bools]:
    """(2, channels) M and H, and where they count. Below threshold no wave is a result, and no fault."""
    sizes_mv = np.array([pulse.amplitude_mv, pulse.h_amplitude_mv])
    sizes_mv[0, (pulse.flags & Flag.NO_WAVE != 0) & np.isnan(sizes_mv[0])] = 0
    return sizes_mv, np.isfinite(sizes_mv) & (pulse.flags & ~_HARMLESS == 0)


class Curve(NamedTuple):
    """One channel's means at each dose, in rising order. `h_mv` is NaN where no reflex was measured."""

    dose: Floats
    pulses: Floats
    m_mv: Floats
    m_sd_mv: Floats
    h_mv: Floats
    h_sd_mv: Floats

    @property
    def rises(self) -> bool:
        """Whether the M wave keeps the size that lower doses reached, as a muscle's does until it tires."""
        shortfall_mv = np.average(np.maximum.accumulate(self.m_mv) - self.m_mv, weights=self.pulses)
        return bool(shortfall_mv < MAX_SHORTFALL * self.m_mv.max())

    def figures(self) -> dict[str, Any]:
        """Motor threshold, M-max and H-max, as the summary, the report and the staircase all give them."""
        dose, m_mv = self.dose, self.m_mv
        m_max_mv, rise_mv = float(m_mv.max()), float(np.ptp(m_mv))
        level_mv = m_mv.min() + THRESHOLD_SHARE * rise_mv
        below = np.flatnonzero(m_mv[: m_mv.argmax()] <= level_mv)
        threshold = math.nan
        if len(below) and m_mv.min() < 0.2 * m_max_mv:  # Otherwise even the least dose was above it.
            part = slice(below[-1], below[-1] + 2)
            threshold = float(np.interp(level_mv, m_mv[part], dose[part]))
        late = dose[-1] - PLATEAU_PART * (dose[-1] - np.nan_to_num(threshold, nan=dose[0]))
        gain_mv = m_max_mv - max(m_mv[dose <= late].max(), np.interp(late, dose, m_mv))
        best = int(np.nan_to_num(self.h_mv, nan=-1).argmax())
        return {
            "threshold": threshold,
            "m_max_mv": m_max_mv,
            "plateau": self.rises and bool(gain_mv < PLATEAU_SHARE * m_max_mv),
            "h_max_mv": self.h_mv[best],
            "h_max_dose": dose[best] if np.isfinite(self.h_mv[best]) else math.nan,
            "h_m_ratio": self.h_mv[best] / m_max_mv,
        }


class _Levels:
    """Count, sum and sum of squares of M and H, and the sum of the doses, at each level of one setting."""

    def __init__(self) -> None:
        self._sums: dict[float, Floats] = {}
        self._width = 0.0

    def add(self, dose: float, sums: Floats) -> None:
        key = self._key(dose)
        self._sums[key] = self._sums.get(key, 0) + sums
        if len(self._sums) > MAX_DOSES:
            self._width = max(2 * self._width, 2 * (max(self._sums) - min(self._sums)) / MAX_DOSES)
            before, self._sums = self._sums, {}
            for level, merged in before.items():
                self.add(level, merged)

    def _key(self, dose: float) -> float:
        return round(dose / self._width) * self._width if self._width else dose

    def curve(self, channel: int) -> Curve | None:
        table = np.array([self._sums[key][:, :, channel] for key in sorted(self._sums)]).reshape(-1, 4, 2)
        count, total, squares, doses = table[table[:, 0, 0] > 0].transpose(1, 2, 0)
        if count.shape[1] < MIN_DOSES or not total[0].any():
            return None
        with np.errstate(all="ignore"):
            mean = total / count
            spread = np.where(count > 1, np.sqrt(np.maximum(squares - total * mean, 0) / (count - 1)), np.nan)
        return Curve(doses[0] / count[0], count[0], mean[0], spread[0], mean[1], spread[1])


class _Output:
    """The responses of every channel to one stimulator output."""

    def __init__(self, channels: int) -> None:
        self.by_current, self.by_width = _Levels(), _Levels()
        self.waves_mv = np.zeros(channels)


class Recruitment:
    """Gathers the curves of all channels. The dose is the current, or else the pulse width."""

    def __init__(self) -> None:
        self._outputs: dict[tuple[int, int], _Output] = {}

    def add(self, pulse: Pulse) -> None:
        if math.isnan(pulse.current_ma) and math.isnan(pulse.width_us):
            return
        # Outputs that take turns at one rate may pass for one train.
        if (key := (pulse.train, pulse.output or 1)) not in self._outputs:
            self._outputs[key] = _Output(len(pulse.flags))
        output, (sizes_mv, counted) = self._outputs[key], responses_mv(pulse)
        sizes_mv[~counted] = 0
        output.waves_mv += sizes_mv[0] * pulse.measured
        for dose, levels in ((pulse.current_ma, output.by_current), (pulse.width_us, output.by_width)):
            if math.isfinite(dose):
                levels.add(dose, np.array([counted, sizes_mv, sizes_mv**2, counted * dose]))

    def curve(self, channel: int, current_unit: str = "mA") -> tuple[Curve, str] | None:
        """The channel's curve for the output that evokes its waves, and the unit of its dose."""
        output = max(self._outputs.values(), key=lambda output: output.waves_mv[channel], default=None)
        if output and output.waves_mv[channel]:
            for levels, unit in ((output.by_current, current_unit), (output.by_width, "us")):
                if curve := levels.curve(channel):
                    return curve, unit
        return None

    def curves(self, info: StreamInfo) -> list[tuple[int, Curve, str]]:
        """Each channel that has a curve, with it and its dose unit."""
        return [(at, *found) for at in range(len(info.labels)) if (found := self.curve(at, info.dose_unit))]

    def rows(self, info: StreamInfo) -> Iterator[tuple[Any, ...]]:
        """In the order of `RECRUITMENT_COLUMNS`."""
        for channel, curve, dose_unit in self.curves(info):
            for dose, pulses, *sizes_mv in np.transpose(curve).tolist():
                yield info.labels[channel], dose, dose_unit, int(pulses), *sizes_mv, info.units[channel]
