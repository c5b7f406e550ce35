"""Where the artifacts of a whole record lie, going by their sharp edges alone."""

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.denoise import MEDIAN_PER_SD
from rtemg.methods._input import Indices, samples

# Over so short a step an M wave is nearly straight, while the edge of an artifact is a corner.
STEP_MS = 0.2
# Below this rate, one sample is far longer than that step.
SLOW_HZ = 3_000
# The longest artifact that still leaves room for a wave in a 100 Hz train.
LONGEST_MS = 8.0
# A corner counts from this share of the sharpest ones, and from this many standard deviations of noise.
CORNER_SHARE, CORNER_SDS = 0.2, 7.0
# The sharpest corners are a median of this many, so that a glitch or two do not set the bar.
SHARPEST = 5
# Noise is measured over stretches this long, so that a burst of voluntary EMG raises the bar for itself.
NOISE_MS = 50.0


def artifact_spans(channel: Floats, sample_rate_hz: float) -> Indices:
    """The first and last sharp corner of each artifact: (artifacts, 2) samples."""
    from scipy.signal import find_peaks

    step, longest = samples(STEP_MS, sample_rate_hz), samples(LONGEST_MS, sample_rate_hz)
    bend = _bend(channel, step)
    # Between slower samples a wave bends too; the bend of its bend is still small.
    size = np.abs(bend if sample_rate_hz >= SLOW_HZ else _bend(bend, step))
    size[size <= CORNER_SDS * _noise(size, samples(NOISE_MS, sample_rate_hz))] = 0.0
    tops = size[find_peaks(size, distance=longest)[0]]
    spans = []
    if len(tops):
        sharpest = np.median(np.sort(tops)[-min(SHARPEST, (len(tops) + 1) // 2) :])
        corners = np.flatnonzero(size > CORNER_SHARE * sharpest)
        first = 0
        while first < len(corners):
            following = int(np.searchsorted(corners, corners[first] + longest))
            spans.append((corners[first], corners[following - 1]))
            first = following
    return np.array(spans, np.int64).reshape(-1, 2)


def _bend(values: Floats, step: int) -> Floats:
    padded = np.pad(values, step, mode="reflect", reflect_type="odd")
    return padded[2 * step :] - 2 * values + padded[: -2 * step]


def _noise(size: Floats, length: int) -> Floats:
    """The standard deviation at each sample: the largest among its stretch and the two beside it."""
    from scipy.ndimage import maximum_filter1d

    stretches = np.pad(size, (0, -len(size) % length), mode="reflect").reshape(-1, length)
    medians = maximum_filter1d(np.median(stretches, axis=1), 3)
    return np.asarray(np.repeat(medians, length)[: len(size)] / MEDIAN_PER_SD)
