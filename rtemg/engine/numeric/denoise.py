"""Wavelet denoising after Hussain et al. (2007), for one M wave or a whole record."""

import math
from typing import Literal

import numpy as np

from rtemg.core.results import Floats

# The paper's four levels at 1 kHz leave everything below this untouched; other rates keep the same band.
KEPT_BELOW_HZ = 31.25
# Median of the absolute value of Gaussian noise, in standard deviations.
MEDIAN_PER_SD = 0.6745
# A hard threshold does not shrink what it keeps, and does best at about twice the best soft one.
HARD_PER_SOFT = 2.0


def levels_for(sample_rate_hz: float) -> int:
    """Levels of decomposition at this rate: 4 at 1 kHz, 7 at 10 kHz."""
    return max(1, round(math.log2(sample_rate_hz / 2 / KEPT_BELOW_HZ)))


def denoise(
    wave_mv: Floats,
    sample_rate_hz: float,
    wavelet: str,
    *,
    threshold: Literal["hard", "soft"] = "hard",
    levels: int | None = None,
    noise_mv: Floats | None = None,
) -> Floats:
    """A denoised copy of `wave_mv`, (n, channels). A channel that holds NaN comes back as it is.

    Args:
        noise_mv: Standard deviation of the white noise, per channel. By default it is read from the
            finest level.
    """
    import pywt

    if len(wave_mv) < 4:
        return wave_mv.copy()
    whole = np.isfinite(wave_mv).all(axis=0)
    coarse, removed = np.where(whole, wave_mv - wave_mv[0], 0.0).T, []
    # Levels wider than the wave itself would hold nothing but its padding.
    for _ in range(min(levels or levels_for(sample_rate_hz), len(wave_mv).bit_length() - 2)):
        coarse, detail = pywt.dwt(coarse, wavelet)
        size = np.abs(detail)
        if noise_mv is None:
            noise_mv = np.median(size, axis=1) / MEDIAN_PER_SD
        limit = _limit(size, noise_mv[:, None], threshold)
        removed.append(np.clip(detail, -limit, limit) if threshold == "soft" else detail * (size <= limit))
    # Rebuilding the noise instead of the signal keeps the error of "dmey", which is not exact, off the wave.
    noise = pywt.waverec([np.zeros_like(coarse), *reversed(removed)], wavelet)
    return np.asarray(wave_mv - noise[:, : len(wave_mv)].T)


def _limit(size: Floats, noise: Floats, threshold: str) -> Floats:
    """One level's threshold, (channels, 1), from the sizes of its coefficients, (channels, n).

    It minimises Stein's unbiased estimate of the error, so a level full of EMG is left nearly alone.
    """
    n = size.shape[1]
    squares, variance = np.sort(size, axis=1) ** 2, noise**2
    below = np.arange(1, n + 1)
    risk = np.cumsum(squares, axis=1) + (n - below) * squares - 2 * below * variance
    best = np.sqrt(np.take_along_axis(squares, risk.argmin(axis=1)[:, None], axis=1))
    best[risk.min(axis=1) > 0] = 0.0  # No threshold at all has a risk of 0.
    # Pure noise stays below this, so a higher threshold could only cost signal.
    universal = noise * math.sqrt(2 * math.log(n))
    return np.asarray(np.minimum(best * (HARD_PER_SOFT if threshold == "hard" else 1.0), universal))
