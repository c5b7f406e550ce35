"""Artifact removal by empirical mode decomposition, and the bursts that remain (Pilkar et al.)."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.methods import _input
from rtemg.methods._artifacts import artifact_spans
from rtemg.methods._input import samples

# The paper's stopping rule for the sifting of one mode.
SIFT_SD = 0.1
# Each mode halves the frequency, so this many reach from 25 kHz down to below the band of EMG.
MAX_MODES = 12
# Where the artifact has spread into every mode, the least error is to drop them all and leave no EMG.
MAX_CHOSEN = 3
# For the same reason, the fewest modes win that come within this factor of the least error.
GOOD_ENOUGH = 1.1
# The amplifier's filter spreads an artifact about this far beyond its sharp edges.
EDGE_MS = 1.0
# Without a rest period, this quietest share of the record stands in for one.
QUIET_SHARE = 0.2


class ModeRemoval(NamedTuple):
    """What `remove_by_emd` did.

    Attributes:
        clean: The input less the dropped modes.
        dropped: Their numbers, from 1 for the fastest; a tuple of these per channel for (n, channels).
    """

    clean: Floats
    dropped: Any


def remove_by_emd(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    drop: int | Iterable[int] | None = None,
    band_hz: tuple[float, float] | None = None,
) -> ModeRemoval:
    """Drop the intrinsic modes that hold the artifact, and with them the EMG in their band.

    Args:
        x: (n,) or (n, channels); each channel is decomposed on its own.
        drop: How many of the fastest modes (the paper drops 2 or 3), or their numbers from 1. By default,
            as many as take out the most artifact for the least EMG; none where no artifact shows.
        band_hz: Band-pass the record first, as the paper does with (20, 400).
    """
    record, rate_hz = _input.signal(x, min_samples=16), checks.positive("sample_rate_hz", sample_rate_hz)
    if drop is None:
        chosen = None
    elif isinstance(drop, Integral) or not isinstance(drop, Iterable):
        chosen = set(range(1, checks.whole("drop", drop, 0, MAX_MODES) + 1))
    else:
        chosen = {checks.whole("a mode in drop", number, 1, MAX_MODES) for number in drop}
    values, dropped = record.values, []
    if band_hz is not None:
        values = _band_pass(values, rate_hz, _input.band(band_hz, rate_hz))
    for channel in values.T:
        modes = _artifact_modes(channel, rate_hz) if chosen is None else _numbered_modes(channel, chosen)
        channel -= sum(modes.values())
        dropped.append(tuple(modes))
    return ModeRemoval(record.restored(values), dropped[0] if record.flat else tuple(dropped))


def teager_kaiser(x: ArrayLike, sample_rate_hz: float | None = None) -> Floats:
    """The energy operator x[n]² - x[n+1] x[n-1] (equation 3), in the shape of `x`, (n,) or (n, channels).

    It is A² sin²(w) for a sine of amplitude A and w radians per sample. The two ends repeat their
    neighbours. It does not depend on `sample_rate_hz`, which it takes so as to be called like the rest.
    """
    record = _input.signal(x, min_samples=3)
    if sample_rate_hz is not None:
        checks.positive("sample_rate_hz", sample_rate_hz)
    return np.asarray(record.shaped(_energy(np.where(record.gaps, np.nan, record.values), 1)))


def burst_onsets(
    x: ArrayLike,
    sample_rate_hz: float,
    *,
    rest_s: tuple[float, float] | None = None,
    threshold_sd: float = 8.0,
    smoothing_ms: float = 30.0,
    min_duration_ms: float = 100.0,
) -> Any:
    """When bursts of voluntary EMG start and end, from its Teager-Kaiser energy.

    Args:
        x: (n,) or (n, channels), with any artifacts removed.
        rest_s: (from, to) without activity. By default the quietest fifth of the record.
        threshold_sd: A burst's smoothed energy lies this many standard deviations above that at rest.
        smoothing_ms: Width of the moving average. One stimulus period levels what is left of artifacts.
        min_duration_ms: Shorter pauses are joined, and shorter bursts then dropped.

    Returns:
        (bursts, 2) seconds, onset and end; a list of these per channel for (n, channels).
    """
    from scipy.ndimage import uniform_filter1d

    rate_hz = checks.positive("sample_rate_hz", sample_rate_hz)
    width = samples(checks.positive("smoothing_ms", smoothing_ms), rate_hz)
    shortest = samples(checks.positive("min_duration_ms", min_duration_ms), rate_hz)
    checks.positive("threshold_sd", threshold_sd)
    record = _input.signal(x, min_samples=max(16, shortest, 4 * width))
    rest = None if rest_s is None else _input.rest_slice(rest_s, rate_hz, len(record.values))
    # The operator is made for about 1 kHz: between closer samples it sees the noise and not the EMG.
    step = samples(1.0, rate_hz)
    centred = uniform_filter1d(record.values - np.median(record.values, axis=0), step, axis=0)
    envelopes = uniform_filter1d(np.abs(_energy(centred, step)), width, axis=0)
    bursts = []
    for envelope, gaps in zip(envelopes.T, record.gaps.T, strict=True):
        known = np.where(gaps, np.nan, envelope)
        quiet = _quietest(known, 4 * width) if rest is None else known[rest]
        quiet = quiet[~np.isnan(quiet)]
        limit = quiet.mean() + threshold_sd * quiet.std() if len(quiet) else np.inf
        # Rounding in the moving average must not count as activity in a record that is exactly flat at rest.
        active = envelope > max(limit, 1e-9 * envelope.max())
        edges = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2)
        apart = edges[1:, 0] - edges[:-1, 1] >= shortest
        edges = np.column_stack(
            [[*edges[:1, 0], *edges[1:, 0][apart]], [*edges[:-1, 1][apart], *edges[-1:, 1]]]
        )
        bursts.append(edges[edges[:, 1] - edges[:, 0] >= shortest] / rate_hz)
    return bursts[0] if record.flat else bursts


def _energy(values: Floats, step: int) -> Floats:
    inner = values[step:-step] ** 2 - values[2 * step :] * values[: -2 * step]
    return np.pad(inner, ((step, step), (0, 0)), mode="edge")


def _quietest(envelope: Floats, length: int) -> Floats:
    """The quietest whole stretches of `length`: single quiet samples would understate the spread."""
    stretches = envelope[: len(envelope) // length * length].reshape(-1, length)
    stretches = stretches[~np.isnan(stretches).any(axis=1)]
    return stretches[np.argsort(stretches.mean(axis=1))[: int(len(stretches) * QUIET_SHARE) + 1]].ravel()


def _numbered_modes(channel: Floats, numbers: set[int]) -> dict[int, Floats]:
    wanted = zip(range(1, max(numbers, default=0) + 1), _sift(channel), strict=False)
    return {number: mode for number, mode in wanted if number in numbers}


def _artifact_modes(channel: Floats, rate_hz: float) -> dict[int, Floats]:
    """The fastest modes whose sum comes closest to what a bridge across each artifact would take away."""
    near, edge = np.zeros(len(channel), bool), samples(EDGE_MS, rate_hz)
    for first, last in artifact_spans(channel, rate_hz):
        near[max(0, first - edge) : last + edge + 1] = True
    if not near.any():
        return {}
    bridged = channel.copy()
    _input.bridge(bridged[:, None], near[:, None])
    left, modes = channel - bridged, _numbered_modes(channel, set(range(1, MAX_CHOSEN + 1)))
    errors = [left.std()]
    for mode in modes.values():
        left -= mode
        errors.append(left.std())
    count = np.argmax(np.array(errors) <= GOOD_ENOUGH * min(errors))
    return {number: mode for number, mode in modes.items() if number <= count}


def _band_pass(values: Floats, rate_hz: float, band_hz: tuple[float, float]) -> Floats:
    """A linear-phase FIR filter without delay; past half the rate it is a high-pass."""
    from scipy.signal import fftconvolve, firwin

    half = round(2 * rate_hz / band_hz[0])
    taps = firwin(2 * half + 1, [f for f in band_hz if f < rate_hz / 2], pass_zero=False, fs=rate_hz)
    padded = np.pad(values - values.mean(axis=0), ((half, half), (0, 0)), mode="reflect")
    return np.asarray(fftconvolve(padded, taps[:, None], mode="valid", axes=0))


def _sift(channel: Floats) -> Iterable[Floats]:
    """The modes, fastest first, each sifted only when it is asked for."""
    emd, rest = library("emd", "empirical mode decomposition", "methods"), channel.copy()
    while True:
        try:
            mode, more = emd.sift.get_next_imf(rest[:, None], sd_thresh=SIFT_SD)
        except emd.support.EMDSiftCovergeError as error:
            raise InputError(f"the decomposition does not settle ({error}); band-pass the record") from None
        if not more:  # What is left has too few extrema: it is the trend, not a mode.
            return
        rest -= mode[:, 0]
        yield mode[:, 0]
