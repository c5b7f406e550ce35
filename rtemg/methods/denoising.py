"""Wavelet denoising, and the mean and median frequency over time (Hussain et al. 2007)."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.config import DENOISE_WAVELETS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.engine.numeric.denoise import denoise
from rtemg.methods import _input

# The paper's Hann window of 256 points at 1 kHz.
SEGMENT_MS = 256.0
# Beyond this even a record at 50 kHz has nothing but drift left to split.
MAX_LEVELS = 16


class FrequencyTrend(NamedTuple):
    """The spectrum's centre over time. The frequencies are (windows,) or (windows, channels).

    Attributes:
        time_s: The middle of each window.
        mnf_hz, mdf_hz: Mean and median frequency; NaN where the window is flat or has a gap.
    """

    time_s: Floats
    mnf_hz: Floats
    mdf_hz: Floats


def wavelet_denoise(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    wavelet: str = "db2",
    threshold: Literal["soft", "hard"] = "soft",
    levels: int | None = None,
    rest_s: tuple[float, float] | None = None,
) -> Floats:
    """Take white noise out by thresholding the discrete wavelet transform, each level on its own.

    Args:
        x: (n,) or (n, channels).
        wavelet: db2, db6, db8 or dmey.
        threshold: "hard" zeroes the small coefficients; "soft" also shrinks the others.
        levels: By default as many as leave the band below about 31 Hz alone: 4 at 1 kHz, 7 at 10 kHz.
        rest_s: (from, to) that holds only noise. Without it the noise is read from the upper half of the
            spectrum, which at 1 kHz holds EMG too.
    """
    record, rate_hz = _input.signal(x, min_samples=16), checks.positive("sample_rate_hz", sample_rate_hz)
    _input.choice("wavelet", wavelet, DENOISE_WAVELETS)
    _input.choice("threshold", threshold, ("soft", "hard"))
    if levels is not None:
        levels = checks.whole("levels", levels, 1, min(MAX_LEVELS, len(record.values).bit_length() - 2))
    noise = None
    if rest_s is not None:
        rest = record.values[_input.rest_slice(rest_s, rate_hz, len(record.values))]
        noise = np.diff(rest, axis=0).std(axis=0) / np.sqrt(2)  # Differences leave out drift and hum.
    return record.restored(
        denoise(record.values, rate_hz, wavelet, threshold=threshold, levels=levels, noise_mv=noise)
    )


def frequency_trend(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    window_s: float = 1.0,
    step_s: float | None = None,
    band_hz: tuple[float, float] = (10.0, 500.0),
) -> FrequencyTrend:
    """Mean (equation 2) and median frequency in a moving window. Both fall as a muscle tires.

    Args:
        x: (n,) or (n, channels) of voluntary EMG. For M waves the engine gives both per pulse.
        step_s: From one window to the next; `window_s` by default.
        band_hz: The part of the spectrum that counts.
    """
    from scipy.signal import welch

    rate_hz = checks.positive("sample_rate_hz", sample_rate_hz)
    length = _input.samples(1e3 * checks.positive("window_s", window_s), rate_hz)
    step = length if step_s is None else _input.samples(1e3 * checks.positive("step_s", step_s), rate_hz)
    record, (low, high) = _input.signal(x, min_samples=length), _input.band(band_hz, rate_hz)
    segment = min(length, _input.samples(SEGMENT_MS, rate_hz))
    bins_hz = np.fft.rfftfreq(segment, 1 / rate_hz)
    inside = (bins_hz >= low) & (bins_hz <= high)
    if inside.sum() < 2:
        raise InputError(f"a window of {window_s:g} s cannot resolve band_hz {band_hz!r}; widen either")
    bins_hz, width_hz = bins_hz[inside], rate_hz / segment
    starts = np.arange(0, len(record.values) - length + 1, step)
    mnf, mdf = np.full((2, len(starts), record.values.shape[1]), np.nan)
    for row, start in enumerate(starts):
        window = record.values[start : start + length]
        power = welch(window, nperseg=segment, axis=0)[1][inside]
        usable = (
            (np.ptp(window, axis=0) > 0)
            & power.any(axis=0)
            & ~record.gaps[start : start + length].any(axis=0)
        )
        for channel in np.flatnonzero(usable):
            share = power[:, channel] / power[:, channel].sum()
            mnf[row, channel] = share @ bins_hz
            edges_hz = np.append(bins_hz - width_hz / 2, bins_hz[-1] + width_hz / 2)
            mdf[row, channel] = np.interp(0.5, np.append(0.0, np.cumsum(share)), edges_hz)
    return FrequencyTrend((starts + length / 2) / rate_hz, record.shaped(mnf), record.shaped(mdf))
