"""What a channel shows that no stimulus evoked: its noise, mains hum and offset.

The hum is a least-squares fit of harmonics, and the noise is what that leaves. Where the muscle never rests,
both come from the later half of each stimulus period, less what repeats from one period to the next.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Floats

Indices = NDArray[np.int64]

# Each piece is fitted alone and the median taken, so that one movement does not count.
PIECE_S, MAX_PIECES = 1.0, 12
# A response, its reflex and the artifact's tail are over by then.
RESPONSE_S, BEFORE_S = 0.1, 0.001
MIN_REST_S, MIN_PERIODS, MIN_LAGS = 0.2, 5, 4
# Whatever is slower is drift, which the engine removes.
DRIFT_HZ = 8.0
# The fit needs no more samples than this, however fast the amplifier is.
FIT_RATE_HZ, HARMONICS = 2000.0, 9
# The mains and the sample clock together may be off by this share.
MAINS_TOLERANCE = 0.012
# A sine that keeps under this share of its power from one period to the next is in step with the stimuli.
HIDDEN_SHARE = 0.1
# Such hum shows in the mean response, where the M wave has given way to a tail with one of these decays.
WAVE_S, TAILS_S, MIN_CYCLES = 0.02, (0.001, 0.002, 0.004, 0.008, 0.016, 0.1), 0.55
# A block that swings this many times as far as most holds a twitch whose stimulus was not found.
BLOCK_S, RESTLESS = 0.05, 4.0


class Background(NamedTuple):
    """In the signal's own unit; NaN where it could not be measured.

    Attributes:
        noise, hum: RMS.
        mains_hz: The nominal frequency of the hum; NaN if none stands out from the noise.
        hidden_hz: A mains frequency that could not be told from the responses; NaN if there is none.
        at_rest: If not, `noise` includes how the responses differ from each other.
    """

    noise: float = math.nan
    hum: float = math.nan
    offset: float = math.nan
    mains_hz: float = math.nan
    hidden_hz: float = math.nan
    at_rest: bool = True


class _Quiet(NamedTuple):
    """Samples to fit.

    Attributes:
        rid: Takes what is neither noise nor hum out of (samples, columns).
        lag_s, mean: The mean response that it takes out; empty at rest.
    """

    samples: Indices
    rid: Callable[[Floats], Floats]
    freedom: int
    offset: float
    lag_s: Floats = np.empty(0)
    mean: Floats = np.empty(0)


def background(
    values: Floats, rate_hz: float, stimuli: Indices, mains_hz: Sequence[float] = (50, 60)
) -> Background:
    """Of one channel, with NaN for lost samples. `stimuli` are sample numbers in rising order."""
    resting = _resting(values, rate_hz, stimuli)
    edges = np.linspace(0, len(values), max(1, round(len(values) / rate_hz / PIECE_S)) + 1).astype(np.int64)
    found = []
    for piece in np.unique(np.linspace(0, len(edges) - 2, MAX_PIECES).round().astype(int)):
        start, stop = edges[piece : piece + 2]
        rest = start + np.flatnonzero(resting[start:stop])
        if len(rest) >= MIN_REST_S * rate_hz:
            found.append(_fitted(values, rate_hz, _at_rest(values, rate_hz, rest), mains_hz))
        elif quiet := _between(values, rate_hz, stimuli[(start <= stimuli) & (stimuli < stop)]):
            found.append(_fitted(values, rate_hz, quiet, mains_hz))
    if not found:
        return Background()
    usual = sorted(found)[(len(found) - 1) // 2]
    calm = [piece for piece in found if piece.noise <= 2 * usual.noise]
    # A pause in the stimulation shows best what is there.
    calm = [piece for piece in calm if piece.at_rest] or calm
    noise, at_rest = float(np.median([piece.noise for piece in calm])), calm[0].at_rest
    hum = sorted(calm, key=lambda piece: np.nan_to_num(piece.hum))[len(calm) // 2]
    return hum._replace(noise=noise, offset=float(np.median([p.offset for p in calm])), at_rest=at_rest)


def _resting(values: Floats, rate_hz: float, stimuli: Indices) -> Bools:
    resting, size = np.isfinite(values), round(BLOCK_S * rate_hz)
    for stimulus in stimuli.tolist():
        resting[max(0, stimulus - round(BEFORE_S * rate_hz)) : stimulus + round(RESPONSE_S * rate_hz)] = False
    at, starts = np.where(resting, values, np.nan), np.arange(0, len(values), size)
    swings = np.fmax.reduceat(at, starts) - np.fmin.reduceat(at, starts)
    if (swings > 0).any():
        for start in starts[swings > RESTLESS * np.median(swings[swings > 0])].tolist():
            resting[start : start + size + round(RESPONSE_S * rate_hz)] = False
    return resting


def _at_rest(values: Floats, rate_hz: float, rest: Indices) -> _Quiet:
    samples = rest[:: max(1, int(rate_hz / FIT_RATE_HZ))]
    span = samples[-1] - samples[0]
    # Legendre polynomials follow about one cycle for every pi of their degree.
    degree = math.ceil(math.pi * DRIFT_HZ * span / rate_hz)
    drift = _basis(np.polynomial.legendre.legvander(2 * (samples - samples[0]) / span - 1, degree))
    freedom = len(samples) - drift.shape[1]
    return _Quiet(samples, lambda x: x - drift @ (drift.T @ x), freedom, float(values[rest].mean()))


def _between(values: Floats, rate_hz: float, stimuli: Indices) -> _Quiet | None:
    """The later half of the like periods. With several trains, those are the longer pauses."""
    periods = np.diff(stimuli)
    if len(periods) < MIN_PERIODS:
        return None
    period = np.quantile(periods, 0.8, method="nearest")
    like = np.abs(periods - period) <= 0.05 * period + 1
    last = int(periods[like].min() - max(1, BEFORE_S * rate_hz))
    lags = np.arange(period // 2, last + 1, max(1, int(rate_hz / FIT_RATE_HZ)))
    samples = stimuli[:-1][like, None] + lags
    samples = samples[np.isfinite(values[samples]).all(axis=1)]
    if len(samples) < MIN_PERIODS or len(lags) < MIN_LAGS:
        return None
    # A response that grows, or falls elsewhere between two samples, differs by these (a Taylor series).
    mean = values[samples].mean(axis=0)
    change = _basis(np.column_stack((np.ones(len(lags)), mean, np.gradient(mean))))

    def rid(x: Floats) -> Floats:
        rows = x.reshape(*samples.shape, -1)
        rows = rows - rows.mean(axis=0)
        return np.reshape(rows - change @ (change.T @ rows), x.shape)

    freedom = (len(samples) - 1) * (len(lags) - change.shape[1])
    offset = float(np.nanmedian(values[stimuli[0] : stimuli[-1]]))
    return _Quiet(samples.ravel(), rid, freedom, offset, lags / rate_hz, mean)


def _basis(columns: Floats) -> Floats:
    """Orthonormal columns that span these."""
    vectors, sizes, _ = np.linalg.svd(columns / (np.abs(columns).max(axis=0) + 1e-300), full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-6 * sizes[0]])


def _fitted(values: Floats, rate_hz: float, quiet: _Quiet, mains_hz: Sequence[float]) -> Background:
    time_s = (quiet.samples - quiet.samples.mean()) / rate_hz
    left = quiet.rid(values[quiet.samples, None])[:, 0]
    power = float(left @ left)
    best = Background(math.sqrt(power / quiet.freedom), math.nan, quiet.offset, at_rest=not len(quiet.mean))
    fits, hidden = [], []
    for nominal_hz in mains_hz:
        if _is_hidden(quiet, _sines(time_s, nominal_hz)):
            hidden.append(nominal_hz)
            continue
        true_hz = _frequency_hz(left, time_s, quiet, nominal_hz)
        orders = range(1, min(HARMONICS, int(0.45 * rate_hz / nominal_hz)) + 1)
        harmonics = [_sines(time_s, order * true_hz) for order in orders]
        harmonics = harmonics[:1] + [sines for sines in harmonics[1:] if not _is_hidden(quiet, sines)]
        # A short piece cannot bear many.
        design = quiet.rid(np.hstack(harmonics[: max(1, quiet.freedom // 16)]))
        sizes = np.linalg.lstsq(design, left, rcond=None)[0]
        unexplained = float(np.sum((left - design @ sizes) ** 2))
        variance = unexplained / (quiet.freedom - len(sizes))
        # Noise alone gives each coefficient this much power.
        chance = variance * float(np.trace(np.linalg.pinv(design.T @ design)))
        hum = math.sqrt(max(0.0, float(sizes @ sizes) - chance) / 2)
        stands_out = power - unexplained > 5 * len(sizes) * variance  # an F test
        fits.append((math.sqrt(variance), hum, nominal_hz if stands_out else math.nan))
    if fits:
        noise, hum, found_hz = min(fits)
        best = best._replace(noise=noise, hum=hum, mains_hz=found_hz)
    if hidden and math.isnan(best.mains_hz):
        _, hum, is_sure, nominal_hz = min((*_in_mean(quiet, hz), hz) for hz in hidden)
        if hum <= 2 * best.noise:
            return best._replace(hum=float(np.fmax(hum, best.hum)))
        if is_sure:
            return best._replace(hum=hum, mains_hz=nominal_hz)
        return best._replace(hum=math.nan, hidden_hz=nominal_hz)
    return best


def _in_mean(quiet: _Quiet, frequency_hz: float) -> tuple[float, float, bool]:
    """Fit a sine to the end of the mean response: its misfit, its RMS, and whether it beats any tail."""
    late = quiet.lag_s >= WAVE_S
    lag_s, mean = quiet.lag_s[late] - WAVE_S, quiet.mean[late]
    if not late.any() or np.ptp(lag_s) * frequency_hz < MIN_CYCLES:
        return math.inf, math.inf, False

    def fit(*shapes: Floats) -> tuple[float, Floats]:
        design = np.column_stack((np.ones(len(mean)), *shapes))
        sizes = np.linalg.lstsq(design, mean, rcond=None)[0]
        return float(np.sum((mean - design @ sizes) ** 2)), sizes[1:]

    misfit, sizes = fit(_sines(lag_s, frequency_hz))
    as_tail = min(fit(np.exp(-lag_s / tail_s))[0] for tail_s in TAILS_S)
    return misfit, math.sqrt(float(sizes @ sizes) / 2), misfit < min(as_tail / 2, fit()[0] / 4)


def _sines(time_s: Floats, frequency_hz: float) -> Floats:
    angle = 2 * np.pi * frequency_hz * time_s
    return np.column_stack((np.cos(angle), np.sin(angle)))


def _is_hidden(quiet: _Quiet, sines: Floats) -> bool:
    return float(np.sum(quiet.rid(sines) ** 2)) < HIDDEN_SHARE * len(sines)


def _frequency_hz(left: Floats, time_s: Floats, quiet: _Quiet, nominal_hz: float) -> float:
    """By Gauss-Newton: a phase that turns with time shows how far off the frequency is."""
    frequency_hz, most_hz = nominal_hz, MAINS_TOLERANCE * nominal_hz
    for _ in range(4):
        sines = _sines(time_s, frequency_hz)
        design = quiet.rid(np.hstack((sines, sines * time_s[:, None])))
        a, b, da, db = np.linalg.lstsq(design, left, rcond=None)[0]
        frequency_hz += (b * da - a * db) / (a * a + b * b + 1e-300) / (2 * np.pi)
        frequency_hz = min(max(frequency_hz, nominal_hz - most_hz), nominal_hz + most_hz)
    return frequency_hz
