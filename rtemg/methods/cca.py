"""Denoising of many channels by canonical correlation analysis (Al Harrach et al. 2017)."""

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.methods import _input

# The threshold of the intensity ratio rises from 1 in these steps.
RATIO_STEP = 0.1
# With activity throughout, chance alone leaves every source's ratio below this.
MIN_CONTRAST = 1.3
# What is slower than this is drift, which is low in some half second or other and so fakes a rest.
DRIFT_MS = 50.0


def cca_denoise(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    rest_s: tuple[float, float] = (0.0, 0.5),
    min_correlation: float = 0.8,
    max_ratio: float = 1.4,
) -> Floats:
    """Drop the sources that are as strong at rest as overall: mains, movement and white noise.

    A channel is replaced only if that raises its level against its level at rest. Remove ECG first.
    Stimulus artifacts are absent at rest, so they stay.

    Args:
        x: (n, channels), at least 4 channels.
        rest_s: (from, to) in which the muscle is at rest.
        min_correlation: No more is dropped than keeps the result this well correlated with `x`. Lower it
            if the noise is over a third of the power, or nothing will be removed.
        max_ratio: The highest intensity ratio of a dropped source. Above √2 a source holds more EMG than
            noise; the published method goes on to 4.
    """
    from scipy.ndimage import uniform_filter1d

    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    checks.positive("min_correlation", min_correlation, below=1)
    if checks.positive("max_ratio", max_ratio, below=100) < 1:
        raise InputError(f"max_ratio is {max_ratio!r}; give at least 1, the ratio of pure noise")
    means = record.values.mean(axis=0)
    raw = record.values - means
    white = _input.whitened(raw)
    rest = _input.rest_slice(rest_s, rate_hz, len(raw))
    # Between whitened signals, the canonical directions are the singular vectors of the cross-covariance.
    sources = white @ np.linalg.svd(white.T @ np.roll(white, 1, axis=0))[0]
    fast = sources - uniform_filter1d(sources, _input.samples(DRIFT_MS, rate_hz), axis=0)
    if record.gaps[rest].all() or _over_rest(fast, rest).max() < MIN_CONTRAST:
        raise InputError(
            f"the signal is no quieter from {rest_s[0]:g} to {rest_s[1]:g} s than elsewhere; "
            "CCA needs a stretch at rest (rest_s) in a record that also holds activity"
        )
    mixing = sources.T @ raw / len(raw)
    ratios, power = _over_rest(sources, rest), (mixing**2).sum(axis=1)
    kept = np.ones(len(ratios), bool)
    for limit in np.arange(1.0, max_ratio + RATIO_STEP / 2, RATIO_STEP):
        # The sources are uncorrelated, so the pooled correlation is the root of the share of power kept.
        if power[ratios > limit].sum() < min_correlation**2 * power.sum():
            break
        kept = ratios > limit
    cleaned = raw - sources[:, ~kept] @ mixing[~kept]
    better = _over_rest(cleaned, rest) > _over_rest(raw, rest)
    return record.restored(np.where(better, cleaned + means, record.values))


def _over_rest(values: Floats, rest: slice) -> Floats:
    """Each column's mean size over its mean size at rest: the intensity ratio, or the PNR before its log."""
    size = np.abs(values)
    overall = size.mean(axis=0)
    return np.asarray(overall / np.maximum(size[rest].mean(axis=0), 1e-12 * overall + np.finfo(float).tiny))
