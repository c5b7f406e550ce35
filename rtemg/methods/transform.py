"""The continuous wavelet transform: equation 1 of Yochum and Binczak (2015)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.engine.numeric import wavelets
from rtemg.methods._input import real_array, signal

# 100 s at 10 kHz. A larger scale is a mistake of units, and its taps alone would fill the memory.
MAX_SCALE = 1e6
# The fewest new samples in a frame, so that the overlap is a small part of the work.
FRAME = 2048


def cwt(x: ArrayLike, scales: ArrayLike, wavelet: str | ArrayLike = "haar") -> NDArray[Any]:
    """The continuous wavelet transform, laid out and aligned like that of PyWavelets.

    The record is taken to stay at its mean beyond its ends, so an offset changes nothing.

    Args:
        x: (n,) or (n, channels). Coefficients are NaN where it is.
        scales: In samples, at least 1. The Haar wavelet at scale a is a samples wide.
        wavelet: haar, db2 to db8, sym2, sym3, gaus1 to gaus3, coif2, coif3, morl, meyr, dmey, shan1-1 or
            spline; or the samples of your own, such as from `learn_wavelet`, which are its shape at the
            scale that equals their number.

    Returns:
        (scales, n) or (scales, n, channels); single precision for float32 input, complex for shan1-1.
    """
    record, mother = signal(x, min_samples=1), mother_wavelet(wavelet)
    steps = np.atleast_1d(real_array("scales", scales)).astype(np.float64)
    if steps.ndim != 1 or not steps.size or not ((steps >= 1) & (steps <= MAX_SCALE)).all():
        raise InputError(f"scales must be one or more numbers of samples from 1 to {MAX_SCALE:.0f}")
    dtype = np.dtype(np.float32 if np.asarray(x).dtype == np.float32 else np.float64)
    if np.iscomplexobj(mother.integral):
        dtype = np.result_type(dtype, np.complex64)
    out = np.empty((record.values.shape[1], len(steps), len(record.values)), dtype)
    for channel, plane in zip(record.values.T, out, strict=True):
        if _is_haar(mother, steps):
            from rtemg.methods._haar import haar_rows

            haar_rows(channel - channel.mean(), steps.astype(np.int64), plane)
        else:
            for row, coefficients in zip(plane, rows(channel, steps, mother), strict=True):
                row[:] = coefficients
    out = out.transpose(1, 2, 0)
    if record.gaps.any():
        out[:, record.gaps] = np.nan
    return np.asarray(record.shaped(out))


def mother_wavelet(wavelet: str | ArrayLike) -> wavelets.Shape:
    """The wavelet with this name or these samples."""
    if isinstance(wavelet, str):
        return wavelets.shape(wavelet)
    values = real_array("wavelet", wavelet).astype(np.float64)
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or not np.ptp(values):
        raise InputError("wavelet must be a name, or one row of finite samples that are not all the same")
    return wavelets.Shape.of((values - values.mean()) / values.std(), 0.5)


def rows(channel: Floats, scales: Floats, mother: wavelets.Shape) -> Iterator[NDArray[Any]]:
    """The coefficients of one channel, a scale at a time, for callers that need not hold them all."""
    n, centred = len(channel), channel - channel.mean()
    if _is_haar(mother, scales):
        from rtemg.methods._haar import haar_rows

        for scale in scales.astype(np.int64):
            out = np.empty((1, n))
            haar_rows(centred, np.array([scale]), out)
            yield out[0]
        return

    from scipy import fft

    forward, back = (fft.fft, fft.ifft) if np.iscomplexobj(mother.integral) else (fft.rfft, fft.irfft)
    # Overlapping frames, transformed once: each scale then costs only short transforms that fit the cache.
    reach = math.ceil(mother.reach * scales.max())
    size = fft.next_fast_len(2 * reach + min(n, max(FRAME, 6 * reach)), real=True)
    hop = size - 2 * reach
    spectra = forward(sliding_window_view(np.pad(centred, (reach, reach + -n % hop)), size)[::hop])
    for scale in scales:
        taps = mother.sampled(scale)
        first = reach + len(taps) // 2 - 1
        yield back(spectra * forward(taps[::-1], size), size)[:, first : first + hop].ravel()[:n]


def _is_haar(mother: wavelets.Shape, scales: Floats) -> bool:
    """Running sums serve the Haar wavelet at whole scales."""
    return mother is wavelets.shape("haar") and not (scales % 1).any()
