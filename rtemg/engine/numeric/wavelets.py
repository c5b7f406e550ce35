"""Mother wavelets, sampled at any scale.

Each is psi(t / scale) / sqrt(scale), integrated over every sample, with the middle of its support between
the two middle taps. The coefficient at sample i is `taps @ x[i - len(taps) // 2 : i + len(taps) // 2]`,
as in `pywt.cwt` and `rtemg.engine.numeric.cwt.haar`.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.config import WAVELETS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

Taps = NDArray[np.inexact[Any]]

# The wavelets that Bentaleb et al. (2010) try for onsets.
ONSET_WAVELETS = ("db2", "db3", "db4", "db5", "db6", "db7", "db8", "spline")
NAMES = tuple(dict.fromkeys(WAVELETS + ONSET_WAVELETS))
# Shapes are tabulated at 2**10 points per unit of scale: ten per sample at scale 100.
TABLE_LEVEL = 10
# Meyer's wavelet never ends; this far from its middle it is below 0.1 % of its peak.
MEYER_REACH = 8


class Shape(NamedTuple):
    """A mother wavelet as its running integral, at even steps from -`reach` to `reach`."""

    reach: float
    integral: Taps

    @classmethod
    def of(cls, values: Taps, reach: float) -> "Shape":
        """From the wavelet's mean values over equal steps that fill its support."""
        return cls(reach, np.concatenate([[0.0], np.cumsum(values)]) * (2 * reach / len(values)))

    def sampled(self, scale: float) -> Taps:
        """Zero-mean taps of even length; conjugated if the wavelet is complex."""
        half = math.ceil(self.reach * scale)
        grid = np.linspace(-self.reach, self.reach, len(self.integral))
        edges = np.arange(-half, half + 1) / scale
        return _zero_mean(math.sqrt(scale) * np.diff(np.interp(edges, grid, self.integral)).conj())


def taps(name: str, scale: float, *, tail: float = 0.0) -> Floats:
    """The wavelet `name` at `scale` samples: real, zero-mean, of even length.

    Of the complex "shan1-1" this is the real part.

    Args:
        tail: Share of the energy that may be cut from the two ends, to shorten the delay.
    """
    if not 0 < scale < math.inf:
        raise InputError(f"scale is {scale!r}; give a number of samples above 0")
    values = shape(name).sampled(scale).real
    energy = values**2
    outer = np.cumsum(energy + energy[::-1])[: len(values) // 2 - 1]
    cut = int(np.searchsorted(outer, tail * energy.sum()))
    return np.asarray(_zero_mean(values[cut : len(values) - cut]), np.float64)


@cache
def peak_frequency(name: str) -> float:
    """Cycles per unit of scale to which `name` responds most: at scale a, that is this / a per sample."""
    scale, points = 64, 2**16
    power = np.abs(np.fft.rfft(taps(name, scale), points)) ** 2
    # The middle of the top, because Shannon's spectrum is flat and rings at its edges.
    return float(np.flatnonzero(power > 0.8 * power.max()).mean() * scale / points)


@cache
def shape(name: str) -> Shape:
    """The mother wavelet called `name`, scaled as in PyWavelets."""
    if name not in NAMES:
        raise InputError(f"wavelet is {name!r}; choose from {', '.join(NAMES)}")
    if name == "haar":
        return Shape.of(np.array([1.0, -1.0]), 0.5)
    if name == "meyr":
        return Shape.of(_meyer(_midpoints(MEYER_REACH)), MEYER_REACH)
    if name == "spline":
        return Shape.of(_spline(_midpoints(2)), 2)

    import pywt

    wavelet = pywt.DiscreteContinuousWavelet(name)
    if isinstance(wavelet, pywt.Wavelet):
        # At any level the cascade runs early by as many points as its low-pass filter delays.
        early = round(np.average(np.arange(wavelet.rec_len), weights=wavelet.rec_lo) - 0.5)
        return Shape.of(np.roll(wavelet.wavefun(level=TABLE_LEVEL)[1][1:], early), (wavelet.rec_len - 1) / 2)
    values = wavelet.wavefun(length=len(_midpoints(wavelet.upper_bound)) + 1)[0]
    return Shape.of((values[1:] + values[:-1]) / 2, wavelet.upper_bound)


def _zero_mean(values: Taps) -> Taps:
    """Take out what a cut-off support leaves of the mean, in proportion, so that the ends stay small."""
    size = np.abs(values)
    return values - size * (values.sum() / size.sum()) if size.any() else values


def _midpoints(reach: float) -> Floats:
    half = round(reach * 2**TABLE_LEVEL)
    return np.asarray((np.arange(-half, half) + 0.5) / 2**TABLE_LEVEL)


def _meyer(t: Floats) -> Floats:
    """Meyer's wavelet about its middle, from its spectrum, which lies between 1/3 and 4/3 cycles."""
    cycles, step = np.linspace(1 / 3, 4 / 3, 193, retstep=True)
    ramp = np.where(cycles < 2 / 3, 3 * cycles - 1, 2 - 1.5 * cycles)
    spectrum = np.sin(np.pi / 2 * ramp**4 * (35 - 84 * ramp + 70 * ramp**2 - 20 * ramp**3))
    return np.asarray(2 * step * np.cos(2 * np.pi * np.outer(t, cycles)) @ spectrum)


def _spline(t: Floats) -> Floats:
    """The quadratic spline wavelet: the slope of the cubic B-spline, at unit energy."""
    u = np.abs(t)
    return np.asarray(math.sqrt(1.5) * np.sign(t) * np.where(u < 1, 1.5 * u**2 - 2 * u, -0.5 * (2 - u) ** 2))
