"""ECG removal from many channels by independent component analysis (Mak, Hu and Luk 2010)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.methods import _input
from rtemg.methods._input import Indices, samples

# The published tests: beats cross this share of the envelope's maximum, at a heart's rate and spacing.
PEAK_SHARE = 0.6
BEATS_PER_MINUTE, RR_S, RR_PASSING, RR_JUMP_S = (40, 200), (0.3, 1.5), 0.9, 0.75
ENVELOPE_MS = 50.0
# The heart takes up at most this share of the components.
MAX_SHARE = 0.3
# Three beats at the slowest rate, for two intervals to compare.
MIN_DURATION_S = 3.0
# Pedalling and slow stimulation keep a heart's rhythm too. But bursts of EMG do not repeat their shape
# (this share of the power in a beat's window is in the mean beat), and M waves lie above the QRS band.
BEAT_MS, REPEATED_SHARE, QRS_BELOW_HZ = 200.0, 0.6, 40.0
# The band of a diagnostic ECG. Above it a component holds only noise, which would reach every channel.
ECG_BELOW_HZ = 150.0
# The unmixing is fitted to about this many samples and components: more cost time and gain little.
FIT_SAMPLES, MAX_COMPONENTS = 20_000, 64
# A source as spiky as the ECG settles in a few steps. Gaussian EMG never does, and need not.
MAX_STEPS = 30


def remove_ecg(x: ArrayLike, sample_rate_hz: float) -> Floats:
    """Subtract the independent components that beat like a heart; without any, `x` comes back unchanged.

    Args:
        x: (n, channels): at least 4 channels and 3 s.
    """
    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    centred = record.values - record.values.mean(axis=0)
    white = _input.whitened(centred)[:, :MAX_COMPONENTS]
    if len(white) < MIN_DURATION_S * rate_hz:
        raise InputError(
            f"the signal lasts {len(white) / rate_hz:.3g} s; finding heartbeats needs {MIN_DURATION_S:g} s"
        )
    ica = library("sklearn.decomposition", "removing the ECG", "methods").FastICA(
        algorithm="deflation", fun="cube", whiten=False, max_iter=MAX_STEPS, random_state=0
    )
    sources = ica.fit(white[:: math.ceil(len(white) / FIT_SAMPLES)]).transform(white)
    # The sources are uncorrelated and of unit variance, so this is how much of each every channel holds.
    mixing = sources.T @ centred / len(centred)
    strongest = np.argsort(-np.linalg.norm(mixing, axis=1))
    heart = [index for index in strongest if _is_ecg(sources[:, index], rate_hz)]
    heart = heart[: max(1, int(MAX_SHARE * centred.shape[1]))]
    return record.restored(record.values - _ecg_band(sources[:, heart], rate_hz) @ mixing[heart])


def _ecg_band(sources: Floats, rate_hz: float) -> Floats:
    from scipy.signal import butter, sosfiltfilt

    if not sources.size or rate_hz <= 2 * ECG_BELOW_HZ:
        return sources
    return np.asarray(sosfiltfilt(butter(4, ECG_BELOW_HZ, fs=rate_hz, output="sos"), sources, axis=0))


def _is_ecg(source: Floats, rate_hz: float) -> bool:
    beats = _beats(source, rate_hz)
    rr_s, per_minute = np.diff(beats) / rate_hz, 60 * len(beats) * rate_hz / len(source)
    return bool(
        BEATS_PER_MINUTE[0] <= per_minute <= BEATS_PER_MINUTE[1]
        and ((rr_s >= RR_S[0]) & (rr_s <= RR_S[1])).sum() >= max(1, int(RR_PASSING * len(rr_s)))
        and (np.diff(rr_s) <= RR_JUMP_S).all()
        and _repeats_a_qrs(source, beats, rate_hz)
    )


def _beats(source: Floats, rate_hz: float) -> Indices:
    """Where the smoothed envelope rises through its threshold."""
    from scipy.ndimage import median_filter, uniform_filter1d
    from scipy.signal import hilbert

    width = samples(ENVELOPE_MS, rate_hz)
    envelope = uniform_filter1d(median_filter(np.abs(hilbert(source)), width), width)
    above = envelope > PEAK_SHARE * envelope.max()
    return np.flatnonzero(above[1:] & ~above[:-1])


def _repeats_a_qrs(source: Floats, beats: Indices, rate_hz: float) -> bool:
    from scipy.signal import correlate

    half = samples(BEAT_MS / 2, rate_hz)
    shots = np.take(source, beats[:, None] + np.arange(-2 * half, 2 * half), mode="clip")
    # A threshold crossing comes later in a smaller beat, so each is first aligned with the middle one.
    model = shots[len(shots) // 2, half:-half]
    shifts = [correlate(shot, model - model.mean(), mode="valid").argmax() for shot in shots]
    shots = np.array([shot[shift : shift + 2 * half] for shot, shift in zip(shots, shifts, strict=True)])
    shots -= shots.mean(axis=1, keepdims=True)
    beat = shots.mean(axis=0)
    power = np.abs(np.fft.rfft(beat)) ** 2
    slow = power[np.fft.rfftfreq(len(beat), 1 / rate_hz) < QRS_BELOW_HZ].sum()
    return bool(np.mean(beat**2) > REPEATED_SHARE * np.mean(shots**2) and slow > power.sum() / 2)
