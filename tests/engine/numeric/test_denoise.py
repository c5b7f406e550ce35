import numpy as np
import pytest

from rtemg.core.config import DENOISE_WAVELETS
from rtemg.engine.numeric.denoise import denoise, levels_for
from tests.methods.signals import m_wave


def waves(rate_hz, channels=40):
    return np.tile(m_wave(np.arange(rate_hz // 30) / rate_hz * 1e3 - 10)[:, None], channels)


@pytest.mark.parametrize("wavelet", DENOISE_WAVELETS)
@pytest.mark.parametrize(("rate_hz", "noise_left"), [(1_000, 1.0), (10_000, 0.55), (50_000, 0.3)])
def test_one_m_wave_loses_noise_and_keeps_its_size(wavelet, rate_hz, noise_left):
    wanted = waves(rate_hz)
    found = denoise(wanted + np.random.default_rng(0).normal(0, 0.05, wanted.shape), rate_hz, wavelet)
    assert (found - wanted).std() < noise_left * 0.05
    assert np.ptp(found, axis=0).mean() == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("wavelet", DENOISE_WAVELETS)
def test_a_wave_without_noise_is_left_alone(wavelet):
    assert denoise(waves(10_000, 1), 10_000, wavelet) == pytest.approx(waves(10_000, 1), abs=2e-3)


def test_a_gap_stays_and_spoils_no_other_channel():
    noisy = waves(10_000, 2) + np.random.default_rng(0).normal(0, 0.05, (333, 2))
    noisy[50, 0] = np.nan
    found = denoise(noisy, 10_000, "db2")
    np.testing.assert_array_equal(found[:, 0], noisy[:, 0])
    np.testing.assert_allclose(found[:, 1:], denoise(noisy[:, 1:], 10_000, "db2"))


@pytest.mark.parametrize("n", range(10))
def test_any_length_is_taken(n):
    np.testing.assert_array_equal(denoise(np.ones((n, 2)), 10_000, "dmey"), np.ones((n, 2)))


def test_levels_follow_the_rate_from_the_papers_four():
    assert [levels_for(rate_hz) for rate_hz in (1_000, 2_000, 10_000)] == [4, 5, 7]
