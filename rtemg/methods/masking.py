"""Artifact removal by wavelet masking (Yochum and Binczak 2015), and the fixed window that it replaces."""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.config import WAVELETS
from rtemg.core.errors import InputError
from rtemg.core.results import Bools, Floats
from rtemg.engine.numeric import wavelets
from rtemg.methods import _input
from rtemg.methods._artifacts import artifact_spans
from rtemg.methods._input import Indices, samples
from rtemg.methods.transform import mother_wavelet, rows

# The name under which the wavelet is learnt from the record's own artifacts.
LEARNT = "learnt"
# The paper searches 100 scales, up to 100 samples at 10 kHz.
SCALES, LARGEST_SCALE_MS = 100, 10.0
# A maximum this near an artifact's edge is the artifact's: the amplifier's filter rounds and delays edges.
EDGE_MS = 1.0
# The response is looked for this long after its artifact; the next 50 ms of a slow train hold only noise.
RESPONSE_MS = 50.0
# A wavelet's width is that which holds all but this share of its energy.
OUTER_ENERGY = 0.02
# A fixed window that covers a clinical pulse and the amplifier's recovery, and ends before most M waves.
WINDOW_MS = (-0.5, 3.0)
# Fewer artifacts than this give no spread to measure and no median to learn.
MIN_ARTIFACTS = 3


class Masking(NamedTuple):
    """What `wavelet_mask` did. `scale` and `threshold` are numbers, or one per channel.

    Attributes:
        clean: The input times `mask` (equation 4).
        mask: In the input's shape: true where it is kept, false where it is cut out.
        scale: a0, in samples.
        threshold: h (equation 2); infinite where no artifact shows, so that nothing is cut.
    """

    clean: Floats
    mask: Bools
    scale: Any
    threshold: Any


class WaveletScore(NamedTuple):
    """How well one wavelet tells artifacts from M waves.

    Attributes:
        scale: a0, in samples.
        distance: From the centroid of the waves' maxima up to that of the artifacts' (equation 7). Negative
            where the waves' are the larger, so that the mask would cut them out instead.
        relative_distance: Over the largest `distance` among the wavelets ranked (equation 8).
        overlap: The area that the two groups' Gaussians share (equation 10): 0 well apart, 1 the same.
    """

    wavelet: str
    scale: float
    distance: float
    relative_distance: float
    overlap: float


class _Maxima(NamedTuple):
    """The size of the coefficients at the best scale, and its maximum in each artifact and each wave."""

    scale: float
    size: Floats
    artifacts: Floats
    waves: Floats
    half_width: int


def wavelet_mask(
    x: ArrayLike, sample_rate_hz: float, *, wavelet: str = "haar", erosion_ms: float | None = None
) -> Masking:
    """Zero the artifacts by equations 1 to 4, each channel on its own.

    As published, this takes the scale with the largest coefficient. With pulses under about 1 ms that may be
    the M wave's, which is then cut out instead: check `rank_wavelets`, or use `wavelet="learnt"`.

    Args:
        x: (n,) or (n, channels), without an offset.
        wavelet: A name that `cwt` takes, or "learnt" for the result of `learn_wavelet`.
        erosion_ms: How far each cut is widened on either side. By default just enough to clear the
            artifacts, up to half the wavelet's width and 1 ms.
    """
    from scipy.ndimage import distance_transform_cdt

    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    _input.choice("wavelet", wavelet, (*wavelets.NAMES, LEARNT))
    if erosion_ms is not None and erosion_ms != 0:
        checks.positive("erosion_ms", erosion_ms)
    channels = record.values.shape[1]
    mask, scales = np.ones(record.values.shape, bool), np.full(channels, np.nan)
    thresholds = np.full(channels, np.inf)
    for index, channel in enumerate(record.values.T):
        spans = artifact_spans(channel, rate_hz)
        if not len(spans):
            continue
        found = _maxima(channel, rate_hz, spans, wavelet)
        # The centroid of a histogram with fine bins is the mean of its values.
        scales[index], thresholds[index] = found.scale, np.mean([found.artifacts, found.waves])
        to_cut = distance_transform_cdt(found.size < thresholds[index])
        if erosion_ms is None:
            needed = np.array([to_cut[first : last + 1].max() for first, last in spans])
            within = needed[needed <= found.half_width + samples(EDGE_MS, rate_hz)]
            erosion = within.max() if len(within) else found.half_width
        else:
            erosion = round(erosion_ms * rate_hz / 1e3)
        mask[:, index] = (to_cut > erosion) | (to_cut < 0)
    return Masking(record.restored(record.values * mask), *map(record.shaped, (mask, scales, thresholds)))


def rank_wavelets(
    x: ArrayLike, sample_rate_hz: float, *, wavelets: Iterable[str] = WAVELETS
) -> list[WaveletScore]:
    """Score wavelets by equations 5 to 10, the largest distance first.

    Args:
        x: (n,) or (n, channels). Each figure is the median over the channels that show artifacts.
        wavelets: Names that `wavelet_mask` takes; the paper's fourteen by default.
    """
    from rtemg.engine.numeric.cwt import gaussian_overlap

    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    names = _names(wavelets)
    tables = []
    for channel in record.values.T:
        spans = artifact_spans(channel, rate_hz)
        if len(spans) < MIN_ARTIFACTS:
            continue
        table = np.empty((len(names), 4))
        for row, name in zip(table, names, strict=True):
            scale, _, high, low, _ = _maxima(channel, rate_hz, spans, name)
            distance = high.mean() - low.mean()
            row[:] = (
                scale,
                distance,
                distance,
                gaussian_overlap(low.mean(), low.std(), high.mean(), high.std()),
            )
        best = table[:, 1].max()
        table[:, 2] /= best if best > 0 else -table[:, 1].min()
        tables.append(table)
    if not tables:
        raise InputError(
            f"no channel shows {MIN_ARTIFACTS} stimulus artifacts, so there is nothing to rank by"
        )
    medians = np.median(tables, axis=0).tolist()
    scores = [WaveletScore(name, *row) for name, row in zip(names, medians, strict=True)]
    return sorted(scores, key=lambda score: -score.relative_distance)


def learn_wavelet(x: ArrayLike, sample_rate_hz: float) -> Floats:
    """A wavelet in the shape of the record's median artifact, at zero mean and unit energy.

    Pass it to `cwt`, where it fits the artifact at the scale that equals its length.

    Args:
        x: (n,). Artifacts differ between channels, so learn from one at a time.
    """
    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    if record.values.shape[1] > 1:
        raise InputError(f"x has {record.values.shape[1]} channels; give one, since their artifacts differ")
    spans = artifact_spans(record.values[:, 0], rate_hz)
    if len(spans) < MIN_ARTIFACTS:
        raise InputError(
            f"the signal shows {len(spans)} stimulus artifacts; learning needs at least {MIN_ARTIFACTS}"
        )
    return _learn(record.values[:, 0], spans)


def fixed_window(
    x: ArrayLike,
    sample_rate_hz: float,
    onsets: ArrayLike,
    *,
    window_ms: tuple[float, float] = WINDOW_MS,
    fill: Literal["bridge", "zero"] = "bridge",
) -> Floats:
    """Cut the same window out of every stimulus period, as blanking hardware does.

    Args:
        x: (n,) or (n, channels).
        onsets: The sample of each stimulus, or a trigger of n bools whose rising edges they are.
        window_ms: (from, to) about each onset.
        fill: A straight line across the window, or zeros.
    """
    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    _input.choice("fill", fill, ("bridge", "zero"))
    cut = window_cut(record.values.shape, rate_hz, onsets, window_ms)
    if fill == "zero":
        record.values[cut] = 0.0
    else:
        _input.bridge(record.values, cut)
    return record.restored(record.values)


def window_cut(
    shape: tuple[int, ...], rate_hz: float, onsets: ArrayLike, window_ms: tuple[float, float] = WINDOW_MS
) -> Bools:
    """Where `fixed_window` cuts a record of `shape`, (n, channels)."""
    n, starts = shape[0], np.asarray(onsets)
    if starts.dtype == bool and starts.shape == (n,):
        starts = np.flatnonzero(np.diff(starts.astype(np.int8), prepend=0) > 0)
    starts = np.atleast_1d(_input.real_array("onsets", starts))
    if starts.ndim != 1 or not ((starts >= 0) & (starts < n) & (starts == np.round(starts))).all():
        raise InputError(f"onsets must be whole sample numbers from 0 to {n - 1}, or a trigger of {n} bools")
    first, last = (round(edge * rate_hz / 1e3) for edge in _input.interval("window_ms", window_ms))
    cut = np.zeros(shape, bool)
    for start in starts.astype(np.int64).tolist():
        cut[max(0, start + first) : max(0, start + max(last, first + 1))] = True
    return cut


def _names(names: Iterable[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    if not listed:
        raise InputError(f"wavelets is empty; choose from {', '.join((*wavelets.NAMES, LEARNT))}")
    for name in listed:
        _input.choice("wavelet", name, (*wavelets.NAMES, LEARNT))
    return listed


def _learn(channel: Floats, spans: Indices) -> Floats:
    length = 2 * (int(np.median(spans[:, 1] - spans[:, 0])) // 2 + 1)
    shots = np.take(channel, spans[:, :1] + np.arange(-1, length), mode="clip")
    artifact = np.median(shots[:, 1:] - shots[:, :1], axis=0)
    # A pulse of one sign gets its zero mean from flanks. They lean on the M wave, so others get none.
    flank = round(length / 2 * abs(artifact.sum()) / np.abs(artifact).sum()) if artifact.any() else 0
    wavelet = np.pad(artifact, flank)
    wavelet -= wavelet.mean()
    if not wavelet.any():
        raise InputError("the artifacts share no shape to learn a wavelet from; choose a wavelet by name")
    return np.asarray(wavelet / np.linalg.norm(wavelet))


def _maxima(channel: Floats, rate_hz: float, spans: Indices, wavelet: str) -> _Maxima:
    from scipy.signal import find_peaks

    if wavelet == LEARNT:
        learnt = _learn(channel, spans)
        mother, scales = mother_wavelet(learnt), np.array([float(len(learnt))])
    else:
        largest = samples(LARGEST_SCALE_MS, rate_hz)
        mother, scales = (
            mother_wavelet(wavelet),
            np.unique(np.ceil(np.arange(1, SCALES + 1) * largest / SCALES)),
        )
    # Holding the end values keeps a drifting baseline from making a step there, which would win the search.
    pad = math.ceil(mother.reach * scales[-1])
    sizes = (np.abs(row[pad:-pad]) for row in rows(np.pad(channel, pad, mode="edge"), scales, mother))
    scale, size = max(zip(scales.tolist(), sizes, strict=True), key=lambda pair: pair[1].max())

    peaks = np.zeros(len(size))
    at = find_peaks(size)[0]
    peaks[at] = size[at]
    edge = samples(EDGE_MS, rate_hz)
    starts, stops = np.maximum(spans[:, 0] - edge, 0), spans[:, 1] + edge + 1
    ends = np.minimum(np.append(starts[1:], len(size)), stops + samples(RESPONSE_MS, rate_hz))
    artifacts = np.array([size[start:stop].max() for start, stop in zip(starts, stops, strict=True)])
    waves = np.array([peaks[stop:end].max(initial=0.0) for stop, end in zip(stops, ends, strict=True)])

    energy = np.abs(mother.sampled(scale)) ** 2
    outer = np.cumsum(energy + energy[::-1])[: len(energy) // 2]
    return _Maxima(scale, size, artifacts, waves, int((outer > OUTER_ENERGY * energy.sum()).sum()))
