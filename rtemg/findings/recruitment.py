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
# A dose is being tested if it is held this long, or ends at a pause this long. Otherwise it is on a ramp.
HELD_S, PAUSE_S = 0.5, 0.2
# In trains, a dose that changes while the wave stays above this share of its largest is being controlled.
CONTROLLED_SHARE = 0.5
# A window without a measurable wave counts as 0 only if it holds less than this share of the largest wave.
FLAT_SHARE = 0.1
# The threshold is where the M wave has risen by this share of its whole rise.
THRESHOLD_SHARE = 0.05
# The curve has levelled off if the last part of the doses above threshold adds less than this share.
PLATEAU_PART, PLATEAU_SHARE = 0.2, 0.1
# A curve counts as rising unless its waves lie, on average, this share of M-max below those of lower doses.
MAX_SHORTFALL = 0.2
# A lone reflex is borne out by one of this share of its size at the next dose.
BORNE_SHARE = 1 / 3

_HARMLESS = int(Flag.NO_WAVE | Flag.NO_REFERENCE | Flag.POOR_FIT)


def responses_mv(pulse: Pulse) -> tuple[Floats, Bools]:
    """(2, channels) M and H, and where they count. Below threshold no wave is a result, and no fault."""
    sizes_mv = np.array([pulse.amplitude_mv, pulse.h_amplitude_mv])
    sizes_mv[0, (pulse.flags & Flag.NO_WAVE != 0) & np.isnan(sizes_mv[0])] = 0
    return sizes_mv, np.isfinite(sizes_mv) & (pulse.flags & ~_HARMLESS == 0)


class Curve(NamedTuple):
    """One channel's means at each dose, in rising order. A column is NaN if there is no such wave."""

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
        return not shortfall_mv >= MAX_SHORTFALL * self.m_mv.max()

    def figures(self) -> dict[str, Any]:
        """Motor threshold, M-max and H-max, as the summary, the report and the staircase all give them."""
        dose, m_mv, threshold = self.dose, self.m_mv, self._threshold()
        m_max_mv, best = float(m_mv.max()), self._best_reflex()
        late = dose[-1] - PLATEAU_PART * (dose[-1] - np.nan_to_num(threshold, nan=dose[0]))
        gain_mv = m_max_mv - max(m_mv[dose <= late].max(), np.interp(late, dose, m_mv))
        h_max_mv, h_max_dose = (math.nan, math.nan) if best is None else (self.h_mv[best], dose[best])
        return {
            "threshold": threshold,
            "m_max_mv": m_max_mv,
            "plateau": self.rises and bool(gain_mv < PLATEAU_SHARE * m_max_mv),
            "h_max_mv": h_max_mv,
            "h_max_dose": h_max_dose,
            "h_m_ratio": h_max_mv / m_max_mv,
        }

    def _threshold(self) -> float:
        # A running median leaves a rising curve as it is, and takes out a lone misfire.
        padded = np.pad(self.m_mv, 1, "edge")
        m_mv = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
        level_mv = m_mv.min() + THRESHOLD_SHARE * (self.m_mv.max() - m_mv.min())
        below = np.flatnonzero(m_mv[: m_mv.argmax()] <= level_mv)
        if not (len(below) and m_mv.min() < 0.2 * self.m_mv.max()):  # Even the least dose was above it.
            return math.nan
        part = slice(below[-1], below[-1] + 2)
        return float(np.interp(level_mv, m_mv[part], self.dose[part]))

    def _best_reflex(self) -> int | None:
        """The dose with the largest mean reflex that does not rest on one pulse."""
        steady_mv = np.where(self.h_sd_mv >= self.h_mv, 0, np.nan_to_num(self.h_mv))
        beside_mv = np.maximum(np.append(steady_mv[1:], 0), np.append(0, steady_mv[:-1]))
        borne_mv = steady_mv * (np.isfinite(self.h_sd_mv) | (beside_mv >= BORNE_SHARE * steady_mv))
        return int(borne_mv.argmax()) if borne_mv.any() else None


# Rows of the sums over pulses, each for (M and H, channels). The first three are over the measured waves. The
# next two count the pulses without one, and add up what their windows held.
_COUNT, _TOTAL, _SQUARES, _SILENT, _HELD = range(5)


def _sums(pulse: Pulse, per_ms: float) -> Floats:
    sizes_mv = np.array([pulse.amplitude_mv, pulse.h_amplitude_mv])
    sound = pulse.flags & ~_HARMLESS == 0
    counted, silent = sound & np.isfinite(sizes_mv), sound & np.isnan(sizes_mv)
    sizes_mv[~counted], held_mv = 0, np.zeros(sizes_mv.shape)
    edges_ms = np.array([(pulse.m_from_ms, pulse.m_to_ms), (pulse.h_from_ms, pulse.h_to_ms)])
    for wave, channel in np.argwhere(silent & np.isfinite(edges_ms[:, 0])).tolist():
        start, stop = np.rint(edges_ms[wave, :, channel] * per_ms).astype(int)
        held_mv[wave, channel] = (
            np.ptp(values) if len(values := pulse.wave_mv[start:stop, channel]) else np.inf
        )
    return np.array([counted, sizes_mv, sizes_mv**2, silent, held_mv])


class _Levels:
    """The sums at each level of one setting, with the count of its pulses and the sum of their doses."""

    def __init__(self) -> None:
        self._sums: dict[float, tuple[Floats, Floats]] = {}
        self._width = 0.0

    def add(self, doses: Floats, sums: Floats) -> None:
        key = float(doses[1] / doses[0])
        key = round(key / self._width) * self._width if self._width else float(f"{key:.12g}")
        before = self._sums.get(key, (0.0, 0.0))
        self._sums[key] = before[0] + doses, before[1] + sums
        if len(self._sums) > MAX_DOSES:
            self._width = max(2 * self._width, 2 * (max(self._sums) - min(self._sums)) / MAX_DOSES)
            levels, self._sums = self._sums, {}
            for level in levels.values():
                self.add(*level)

    def copy(self) -> "_Levels":
        twin = _Levels()
        twin._sums, twin._width = dict(self._sums), self._width
        return twin

    def curve(self, channel: int) -> Curve | None:
        if len(self._sums) < MIN_DOSES:
            return None
        levels = [self._sums[key] for key in sorted(self._sums)]
        dose = np.array([doses[1] / doses[0] for doses, _ in levels])
        sums = np.array([sums[:, :, channel] for _, sums in levels]).transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            largest_mv = np.fmax.reduce(sums[_TOTAL] / sums[_COUNT], axis=1, keepdims=True)
            is_flat = sums[_HELD] <= FLAT_SHARE * largest_mv * sums[_SILENT]
            count = sums[_COUNT] + sums[_SILENT] * is_flat
            mean = sums[_TOTAL] / count
            spread = np.sqrt(np.maximum(sums[_SQUARES] - sums[_TOTAL] * mean, 0) / (count - 1))
        spread[count < 2] = np.nan
        pulses = count[0 if count[0].any() else 1]  # A late response may come without any M wave.
        curve = Curve(*np.array([dose, pulses, mean[0], spread[0], mean[1], spread[1]])[:, pulses > 0])
        if len(curve.dose) < MIN_DOSES:
            return None
        if curve._best_reflex() is not None:
            return curve
        none = np.full(len(curve.dose), np.nan)
        return curve._replace(h_mv=none, h_sd_mv=none) if count[0].any() else None


class _Output:
    """The responses of every channel to one stimulator output.

    Attributes:
        waves_mv: For each channel, the sum of all that was measured.
        has_trains: Three pulses have followed each other at one dose without a pause.
    """

    def __init__(self, channels: int) -> None:
        self.waves_mv, self.has_trains = np.zeros(channels), False
        self._levels = _Levels(), _Levels()
        # The latest pulses at one dose, which wait until it shows whether they are part of a ramp.
        self._sums: Floats = np.zeros(0)
        self._dose, self._pulses = np.full(2, np.nan), 0
        self._first_s, self._last_s, self._fell = -math.inf, -math.inf, False

    def add(self, pulse: Pulse, sums: Floats) -> None:
        dose, paused = np.array([pulse.current_ma, pulse.width_us]), pulse.time_s - self._last_s >= PAUSE_S
        if paused or not np.array_equal(dose, self._dose, equal_nan=True):
            self._settle(self._levels, paused)
            self._fell = not paused and bool((dose < self._dose).any())
            self._dose, self._sums, self._pulses, self._first_s = dose, np.zeros(sums.shape), 0, pulse.time_s
        self._sums += sums
        self._pulses, self._last_s = self._pulses + 1, pulse.time_s
        self.waves_mv += sums[_TOTAL].sum(axis=0)
        self.has_trains |= self._pulses > 2

    def curves(self, channel: int) -> Iterator[Curve | None]:
        """Against the current, and against the pulse width."""
        levels = self._levels[0].copy(), self._levels[1].copy()
        self._settle(levels, paused=True)
        return (setting.curve(channel) for setting in levels)

    def _settle(self, levels: tuple[_Levels, _Levels], paused: bool) -> None:
        if self._last_s - self._first_s >= HELD_S or (paused and not self._fell):
            for dose, setting in zip(self._dose.tolist(), levels, strict=True):
                if math.isfinite(dose):
                    setting.add(self._pulses * np.array([1.0, dose]), self._sums)


class Recruitment:
    """Gathers the curves of all channels. The dose is the current, or else the pulse width."""

    def __init__(self) -> None:
        self._outputs: dict[tuple[int, int], _Output] = {}
        self._per_ms = 0.0

    def add(self, pulse: Pulse) -> None:
        if math.isnan(pulse.current_ma) and math.isnan(pulse.width_us):
            return
        # Outputs that take turns at one rate may pass for one train.
        if (key := (pulse.train, pulse.output or 1)) not in self._outputs:
            self._outputs[key] = _Output(len(pulse.flags))
        self._per_ms = pulse.sample / pulse.time_s / 1e3 if pulse.time_s else self._per_ms
        self._outputs[key].add(pulse, _sums(pulse, self._per_ms))

    def curve(self, channel: int, current_unit: str = "mA") -> tuple[Curve, str] | None:
        """The channel's curve for the output that evokes its waves, and the unit of its dose."""
        output = max(self._outputs.values(), key=lambda output: output.waves_mv[channel], default=None)
        if output and output.waves_mv[channel]:
            for curve, unit in zip(output.curves(channel), (current_unit, "us"), strict=True):
                if curve and not (
                    output.has_trains and curve.m_mv.min() > CONTROLLED_SHARE * curve.m_mv.max()
                ):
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
