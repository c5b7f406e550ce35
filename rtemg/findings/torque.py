"""Torque from the evoked EMG: a Hammerstein model, fitted online by recursive least squares.

After Li et al. (2016). The static part is a polynomial of each M wave's amplitude and fatigue, and the
dynamic part a sum of twitches. The measured torque is no input, so it runs the same without its sensor.
"""

import math
import re
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Flag, Floats, Pulse
from rtemg.core.stream import StreamInfo

# The times to peak of the twitches.
TWITCHES_S = np.array([0.03, 0.07, 0.16])
# Amplitude, its square, and amplitude times fatigue.
TERMS = 3
# The first channels that show a wave drive the model, up to this many.
MAX_MUSCLES = 8
# Pulses fade from the fit over this much stimulation, and leave the error after less. A pause counts as one
# slow period.
MEMORY_S, ERROR_MEMORY_S, SLOWEST_S = 5.0, 3.0, 0.1
# The error is that of the model as it was this much stimulation ago, so it does not flatter a prediction.
UNAIDED_S = 1.0
# Each term's ridge, as a share of the power of the amplitude or its square. This settles the terms that the
# stimulation cannot tell apart.
RIDGES = np.array([1e-4, 1e-2, 1e-5])
# A sensor that gives the very same value for this many pulses is gone.
STUCK_PULSES = 30

_NAME = re.compile(r"torque|moment|force|kraft|load|dynamo", re.IGNORECASE)
_UNITS = {"n", "nm", "n.m", "n·m", "kg"}


class Estimate(NamedTuple):
    """As `Pulse.torque`, `torque_error` and `torque_age_s`."""

    torque: float = math.nan
    torque_error: float = math.nan
    torque_age_s: float = math.nan


def force_channel(info: StreamInfo) -> int | None:
    """The index of the first other channel whose name or unit is that of a force or a torque."""
    pairs = enumerate(zip(info.other_labels, info.other_units, strict=True))
    return next((at for at, (label, unit) in pairs if _NAME.search(label) or unit.lower() in _UNITS), None)


class TorqueModel:
    """The normal equations are kept, not their inverse, so a steady train cannot wind the fit up."""

    def __init__(self, channels: int) -> None:
        muscles = min(channels, MAX_MUSCLES)
        size = 1 + muscles * TERMS * len(TWITCHES_S)
        self._channels: list[int] = []
        self._amplitudes_mv = np.zeros(muscles)
        # The two stages of a critically damped filter, for each muscle, term and twitch.
        self._rising, self._twitches = np.zeros((2, muscles, TERMS, len(TWITCHES_S)))
        self._normal, self._right = np.zeros((size, size)), np.zeros(size)
        self._fits: deque[tuple[float, NDArray[np.floating]]] = deque()
        self._errors: deque[tuple[float, float]] = deque()
        self._time_s = self._worked_s = 0.0
        self._fitted_s = self._last = self._error = math.nan
        self._stuck = 0

    def add(self, pulse: Pulse, measured: float) -> Estimate:
        """The torque at this stimulus, from the earlier waves alone. Then it learns the `measured` one."""
        elapsed_s, self._time_s = max(pulse.time_s - self._time_s, 0.0), pulse.time_s
        kept = np.exp(-elapsed_s / TWITCHES_S)
        self._twitches = (self._twitches + self._rising * elapsed_s / TWITCHES_S) * kept
        self._rising = self._rising * kept + self._inputs(pulse)[..., None]
        row = np.append(1.0, self._twitches)
        torque = float(row @ self._fits[-1][1]) if self._fits else math.nan
        self._stuck, self._last = (self._stuck + 1) * (measured == self._last), measured
        if math.isfinite(measured) and self._stuck < STUCK_PULSES and self._channels:
            self._learn(row, measured, min(elapsed_s, SLOWEST_S))
        if not self._errors:  # No estimate goes out without its error.
            return Estimate()
        return Estimate(torque, self._error, self._time_s - self._fitted_s)

    def _inputs(self, pulse: Pulse) -> Floats:
        """(muscles, TERMS). A wave that could not be measured is taken to be like the last."""
        inputs, channels = np.zeros((len(self._amplitudes_mv), TERMS)), self._channels
        if len(channels) < len(inputs):
            channels += [c for c in np.flatnonzero(pulse.measured).tolist() if c not in channels]
            del channels[len(inputs) :]
        for muscle, c in enumerate(channels):
            if pulse.measured[c]:
                self._amplitudes_mv[muscle] = pulse.amplitude_mv[c]
            if not int(pulse.flags[c]) & (Flag.NO_WAVE | Flag.OTHER_MUSCLE):
                size_mv, fatigue = self._amplitudes_mv[muscle], float(pulse.fatigue[c])
                inputs[muscle] = size_mv, size_mv**2, size_mv * (fatigue if fatigue > 0 else 0.0)
        return inputs

    def _learn(self, row: Floats, measured: float, step_s: float) -> None:
        fits, self._worked_s, self._fitted_s = self._fits, self._worked_s + step_s, self._time_s
        while len(fits) > 1 and fits[1][0] <= self._worked_s - UNAIDED_S:
            fits.popleft()
        if fits and fits[0][0] <= self._worked_s - UNAIDED_S:
            self._errors.append((self._worked_s, measured - float(row @ fits[0][1])))
            while self._errors[0][0] < self._worked_s - ERROR_MEMORY_S:
                self._errors.popleft()
            self._error = math.hypot(*(error for _, error in self._errors)) / math.sqrt(len(self._errors))
        kept = math.exp(-step_s / MEMORY_S)
        self._normal = kept * self._normal + np.outer(row, row)
        self._right = kept * self._right + row * measured
        powers = self._normal.diagonal()[1:].reshape(self._twitches.shape)[:, (0, 1, 0)]
        # The sensor's offset may be any size.
        ridge = np.append(0.0, RIDGES[:, None] * powers + np.finfo(float).tiny ** 0.5)
        fits.append((self._worked_s, np.linalg.solve(self._normal + np.diag(ridge), self._right)))
