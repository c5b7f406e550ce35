import numpy as np
import pytest
from scipy.io import wavfile

from rtemg.core.config import DENOISE_WAVELETS
from rtemg.methods import frequency_trend, wavelet_denoise
from tests.methods.signals import band_noise, bursts, error, train


@pytest.mark.parametrize("wavelet", DENOISE_WAVELETS)
@pytest.mark.parametrize("threshold", ["soft", "hard"])
def test_m_waves_lose_half_of_their_noise(wavelet, threshold):
    emg, wanted, _, _ = train(size=0, noise=0.1)
    clean = wavelet_denoise(emg, 10_000, wavelet=wavelet, threshold=threshold)
    assert error(clean, wanted) < 0.5 * error(emg, wanted)


@pytest.mark.parametrize(("rate_hz", "noise_left"), [(1_000, 0.85), (2_000, 0.7), (10_000, 0.4)])
def test_voluntary_emg_comes_closer_to_the_truth(rate_hz, noise_left):
    rng = np.random.default_rng(0)
    wanted = bursts(rng, rate_hz, [(1, 2)], 3)
    emg = wanted + rng.normal(0, 0.3, len(wanted))
    assert error(wavelet_denoise(emg, rate_hz), wanted) < noise_left * error(emg, wanted)


def test_a_rest_period_keeps_wide_band_emg_from_being_taken_for_noise():
    rng = np.random.default_rng(0)
    wanted = band_noise(rng, 5_000, 1_000, (20, 450)) * (np.arange(5_000) >= 500)
    emg = wanted + rng.normal(0, 0.05, 5_000)
    assert error(wavelet_denoise(emg, 1_000, rest_s=(0, 0.5)), wanted) < 0.055


def test_mean_and_median_frequency_of_known_tones_within_1_percent():
    t = np.arange(8_000) / 2_000
    pair = 2 * np.sin(2 * np.pi * 60 * t) + np.sin(2 * np.pi * 260 * t)
    chirp = np.sin(2 * np.pi * (150 - 5 * t) * t)
    time_s, mnf_hz, mdf_hz = frequency_trend(np.column_stack([pair + 9, chirp]), 2_000, step_s=0.5)
    assert time_s == pytest.approx(np.arange(0.5, 3.6, 0.5))
    assert mnf_hz[:, 0] == pytest.approx(100, rel=0.01)
    assert mdf_hz[:, 0] == pytest.approx(61, rel=0.01)
    assert mdf_hz[:, 1] == pytest.approx(150 - 10 * time_s, rel=0.01)


def test_a_window_that_is_flat_or_has_a_gap_gives_nan():
    emg = np.random.default_rng(0).normal(size=3_000)
    emg[:1_000], emg[1_500] = 0.1, np.nan
    assert np.isnan(frequency_trend(emg, 1_000).mdf_hz).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("name", "end_hz"), [("S6_EMG_calf_sustained", 200), ("S8_EMG_bicep_sustained", 110)]
)
def test_the_median_frequency_falls_by_over_12_percent_in_recorded_fatigue(recordings, name, end_hz):
    rate_hz, emg = wavfile.read(recordings / "byb-wav" / f"{name}.wav")
    emg = emg.reshape(len(emg), -1)[:, 0]
    for version in (emg, wavelet_denoise(emg, rate_hz)):
        first, *_, last = map(np.median, np.array_split(frequency_trend(version, rate_hz).mdf_hz, 4))
        assert last == pytest.approx(end_hz, rel=0.1)
        assert last < 0.88 * first
