"""What really happened at a stimulus, and how the stretch of a wave that changes shape is defined."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hil_sim.tape import Floats

SCALES = np.geomspace(0.85, 1.18, 7)
FINE = 8  # shifts are tried in steps of one sample over this


class _Fields(NamedTuple):
    sample: int
    time_s: float
    current_ma: float
    width_us: float
    stretch: float
    recruited: float
    velocity_m_s: float
    amplitude_mv: Floats
    h_amplitude_mv: Floats


class TruePulse(_Fields):
    """What really happened at one stimulus.

    As in `os.stat_result`, some attributes are had by name only and are not unpacked: the last two.

    Attributes:
        sample: The first at or after the onset, which is at `time_s`.
        stretch: The wave's time scale against the fresh muscle's, at the same dose and posture.
        recruited: Share of the motor units that fired.
        velocity_m_s: Of conduction along the fibres.
        amplitude_mv, h_amplitude_mv: Per channel, peak to peak of each wave alone, before clipping.
        output: The stimulator's output that gave it.
        stretch_span: The least and the greatest of the stretch by best time scale, by mean frequency and
            by conduction velocity. They differ only for a muscle with `Fibres`.
    """

    output: int = 0

    @cached_property
    def stretch_span(self) -> tuple[float, float]:
        return self.stretch, self.stretch

    @property
    def fatigue(self) -> float:
        return 1 - 1 / self.stretch


def frequency_ratio(fresh: Floats, tired: Floats) -> float:
    """The mean frequency of the power spectrum, fresh over tired."""
    power = np.abs(np.fft.rfft([fresh, tired])) ** 2
    fresh_mean, tired_mean = power @ np.arange(power.shape[1]) / power.sum(axis=1)
    return float(fresh_mean / tired_mean)


def best_time_scale(fresh: Floats, tired: Floats, guess: float) -> float:
    """The scale at which `fresh`, freely shifted, correlates best with `tired`. Both end in silence."""
    place, spectrum = np.arange(len(fresh)), np.fft.rfft(tired)
    for scales in (SCALES**2, SCALES**0.4):  # a coarse grid, then a fine one
        scaled = np.interp(place / (guess * scales[:, None]), place, fresh, right=0)
        fits = np.fft.irfft(spectrum * np.fft.rfft(scaled).conj(), FINE * len(fresh)).max(axis=1)
        fits /= np.linalg.norm(scaled, axis=1)
        best = int(np.clip(fits.argmax(), 1, len(scales) - 2))
        before, at, after = fits[best - 1 : best + 2]
        vertex = np.clip((before - after) / (2 * min(before - 2 * at + after, -1e-300)), -1, 1)
        guess *= float(scales[best] * (scales[1] / scales[0]) ** vertex)
    return guess
