import numpy as np
import pytest

from rtemg.engine.numeric.wavelets import ONSET_WAVELETS
from rtemg.methods import wave_onsets


def waves(rate_hz, snr_db, *, interval_s=0.05, signs=(1,)):
    """Damped 100 Hz swings that start abruptly, between samples, and differ in size; and their starts."""
    rng, t = np.random.default_rng(0), np.arange(2 * rate_hz) / rate_hz
    starts = np.arange(0.1, 1.9, interval_s)
    starts += rng.uniform(-0.005, 0.005, len(starts))
    since = np.maximum(t[:, None] - starts, 0)
    sizes = rng.uniform(0.6, 1.0, len(starts)) * rng.choice(signs, len(starts))
    clean = (since * np.exp(-since / 0.0025) * np.sin(2 * np.pi * 100 * since)) @ sizes
    return clean + rng.normal(0, clean.std() * 10 ** (-snr_db / 20), len(t)), starts


@pytest.mark.parametrize("wavelet", [*ONSET_WAVELETS, "learnt"])
def test_every_wavelet_finds_each_onset_within_1_ms_at_20_db(wavelet):
    emg, starts = waves(10_000, 20)
    assert wave_onsets(emg, 10_000, wavelet=wavelet) == pytest.approx(starts, abs=1e-3)


@pytest.mark.parametrize(
    ("rate_hz", "snr_db", "jitter_ms"),
    [(10_000, 20, 0.02), (10_000, 0, 0.15), (1_000, 20, 0.15), (30_000, -5, 0.2)],
)
def test_the_learnt_wavelet_times_waves_of_either_sign(rate_hz, snr_db, jitter_ms):
    emg, starts = waves(rate_hz, snr_db, signs=(1, -1))
    errors_ms = 1e3 * (wave_onsets(emg + 40, rate_hz) - starts)
    assert errors_ms.std() < jitter_ms
    assert abs(errors_ms.mean()) < 1


def test_waves_that_fill_the_record_are_all_found():
    emg, starts = waves(10_000, 20, interval_s=0.025)
    assert wave_onsets(emg, 10_000, min_interval_ms=12) == pytest.approx(starts, abs=1e-3)


def test_noise_and_silence_hold_no_waves():
    emg = np.column_stack([np.random.default_rng(0).normal(size=20_000), np.full(20_000, 0.3)])
    assert [len(found) for found in wave_onsets(emg, 10_000)] == [0, 0]
