"""When each wave starts, from the modulus maxima of the wavelet transform (Bentaleb et al. 2010)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.results import Floats
from rtemg.engine.numeric import wavelets
from rtemg.engine.numeric.denoise import MEDIAN_PER_SD
from rtemg.methods import _input
from rtemg.methods._input import Indices
from rtemg.methods.masking import LEARNT
from rtemg.methods.transform import rows

# Scales are tried whose wavelets respond most from the slowest M wave up to a motor unit's potential.
BAND_HZ, SCALES_PER_OCTAVE = (20.0, 500.0), 6
# A wave's side lobes lie within this many cycles of its largest maximum, and are lower than this beyond.
LOBE_CYCLES, LOBE_SHARE = 1.5, 0.2
# White noise passes this many standard deviations less than once in a million samples.
NOISE_SDS = 5.0
# A quarter of the absolute values of Gaussian noise lie below this many standard deviations.
QUARTILE_PER_SD = 0.3186
# The mean wave starts where it has reached this share of its peak.
ONSET_SHARE = 0.1
# So little smoothing of the mean wave quiets fast noise and hardly widens it.
SMOOTHING_CYCLES = 1 / 40
# The first pass aligns the waves roughly, the second well; a third changes nothing.
LEARNING_PASSES = 2


def wave_onsets(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    wavelet: str = LEARNT,
    scale: float | None = None,
    min_interval_ms: float | None = None,
) -> Any:
    """The start of each wave in a record of waves of one shape, of any size and sign, in noise.

    The maxima of the transform's modulus time the waves against each other. They are then all moved back
    to where the mean wave reaches a tenth of its peak.

    Args:
        x: (n,) or (n, channels), with any artifacts removed.
        wavelet: db2 to db8, spline, another name that `cwt` takes, or "learnt": the record's mean wave.
        scale: In samples; of the spline wavelet that makes the first pass if `wavelet` is "learnt". By
            default the one that the waves fit best.
        min_interval_ms: Closer maxima belong to one wave. By default one and a half cycles at `scale`.

    Returns:
        (waves,) seconds, finer than a sample; a list of these per channel for (n, channels).
    """
    record, rate_hz = _input.signal(x, min_samples=16), checks.positive("sample_rate_hz", sample_rate_hz)
    _input.choice("wavelet", wavelet, (*wavelets.NAMES, LEARNT))
    name = "spline" if wavelet == LEARNT else wavelet
    if scale is not None:
        checks.positive("scale", scale, below=len(record.values))
    if min_interval_ms is not None:
        checks.positive("min_interval_ms", min_interval_ms)
    onsets = []
    for channel in record.values.T:
        chosen = scale or _best_scale(channel, rate_hz, name)
        reach = math.ceil(LOBE_CYCLES * chosen / wavelets.peak_frequency(name))
        apart = reach if min_interval_ms is None else _input.samples(min_interval_ms, rate_hz)
        at, fine, signs = _maxima(channel, wavelets.taps(name, chosen), apart)
        for _ in range(LEARNING_PASSES if wavelet == LEARNT else 0):
            if len(at):
                at, fine, signs = _maxima(channel, _as_wavelet(_mean_wave(channel, at, signs, reach)), apart)
        lead = _lead(_mean_wave(channel, at, signs, reach)) if len(at) else 0.0
        onsets.append(np.maximum(at + fine - lead, 0.0) / rate_hz)
    return onsets[0] if record.flat else onsets


def _best_scale(channel: Floats, rate_hz: float, name: str) -> float:
    high = min(BAND_HZ[1], rate_hz / 4)
    low = min(BAND_HZ[0], high / 2)
    frequencies = np.geomspace(high, low, round(SCALES_PER_OCTAVE * math.log2(high / low)) + 1)
    scales = wavelets.peak_frequency(name) * rate_hz / frequencies
    mother = wavelets.shape(name)
    pad = math.ceil(mother.reach * scales[-1])
    # A high power picks the tallest maxima, like the largest coefficient, but hears all the waves.
    heights = [
        np.mean(np.abs(row[pad:-pad]) ** 8) for row in rows(np.pad(channel, pad, "reflect"), scales, mother)
    ]
    return float(scales[np.argmax(heights)])


def _maxima(channel: Floats, taps: Floats, apart: int) -> tuple[Indices, Floats, Floats]:
    """The modulus maxima that stand out: their samples, the fractions to add to those, and their signs."""
    from scipy.signal import correlate, find_peaks

    padded = np.pad(channel - channel[0], len(taps) // 2, mode="reflect")
    coefficients = correlate(padded, taps, mode="valid")[:-1]
    size = np.abs(coefficients)
    # Dense waves inflate the first estimate of the noise, and noise at high frequencies the second.
    noise = min(
        np.percentile(size, 25) / QUARTILE_PER_SD,
        np.median(np.abs(np.diff(channel))) / MEDIAN_PER_SD * np.sqrt(taps @ taps / 2),
    )
    at = find_peaks(size, height=max(NOISE_SDS * noise, LOBE_SHARE * size.max()), distance=apart)[0]
    before, top, after = size[at - 1], size[at], size[at + 1]
    bend = 2 * top - before - after
    fine = np.divide(after - before, 2 * bend, out=np.zeros(len(at)), where=bend > 0)
    return at, fine, np.sign(coefficients[at])


def _mean_wave(channel: Floats, at: Indices, signs: Floats, reach: int) -> Floats:
    """The mean of the waves about `at`. Only the commoner sign counts: the other may be a different lobe."""
    from scipy.ndimage import gaussian_filter1d

    chosen = at[signs == (1 if signs.sum() >= 0 else -1)]
    wave = np.take(channel, chosen[:, None] + np.arange(-reach, reach), mode="clip").mean(axis=0)
    return np.asarray(gaussian_filter1d(wave - wave.mean(), SMOOTHING_CYCLES * reach / LOBE_CYCLES))


def _as_wavelet(wave: Floats) -> Floats:
    """`wave` with its ends faded out, where only noise and its neighbours are, and still of zero mean."""
    from scipy.signal.windows import tukey

    window = tukey(len(wave) + 2, 0.5)[1:-1]
    return np.asarray((wave - wave @ window / window.sum()) * window)


def _lead(wave: Floats) -> float:
    """Samples from the start of the mean wave to its middle, where the maxima were."""
    size, cycle = np.abs(wave), len(wave) / 2 / LOBE_CYCLES
    level = ONSET_SHARE * size.max()
    # Back from the peak, across the short dips between phases, until the wave stays low.
    above = np.flatnonzero(size[: size.argmax() + 1] >= level)
    first = above[np.flatnonzero(np.diff(above, prepend=-len(wave)) > cycle / 5)[-1]]
    crossing = first - (size[first] - level) / (size[first] - size[first - 1]) if first else 0.0
    return float(len(wave) / 2 - crossing)
