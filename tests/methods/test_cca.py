import numpy as np
import pytest

from rtemg import InputError
from rtemg.methods import cca_denoise
from tests.methods.signals import error, grid

T = np.arange(8_000) / 2_000


def noisy_grid(active=T >= 0.5, hum=0.4, movement=0.3, white=0.03):
    rng = np.random.default_rng(0)
    wanted = grid(rng, len(T), 2_000, 16) * active[:, None]
    slow = np.column_stack([hum * np.sin(2 * np.pi * 50 * T), movement * np.sin(2 * np.pi * 3 * T)])
    return wanted + slow @ rng.normal(size=(2, 16)) + rng.normal(0, white, wanted.shape), wanted


@pytest.mark.parametrize(
    ("noise", "left"),
    [({}, 0.33), ({"hum": 0, "movement": 0, "white": 0.15}, 0.6), ({"white": 0.15}, 0.8)],
    ids=str,
)
def test_mains_movement_and_white_noise_fall(noise, left):
    emg, wanted = noisy_grid(**noise)
    assert error(cca_denoise(emg + 3, 2_000), wanted) < left * error(emg, wanted)


def test_the_published_range_of_ratios_drops_weak_sources_of_emg_too():
    emg, wanted = noisy_grid(white=0.15)
    assert error(cca_denoise(emg, 2_000, max_ratio=4), wanted) > 1.25 * error(cca_denoise(emg, 2_000), wanted)


def test_the_rest_may_lie_anywhere():
    emg, wanted = noisy_grid(T < 3)
    assert error(cca_denoise(emg, 2_000, rest_s=(3.2, 4)), wanted) < error(emg, wanted) / 3


def test_a_channel_that_would_not_gain_is_kept_as_it_was():
    emg, wanted = noisy_grid()
    emg[:, 0], emg[:, 1] = wanted[:, 0], 0.0
    clean = cca_denoise(emg, 2_000)
    np.testing.assert_array_equal(clean[:, :2], emg[:, :2])
    assert (clean[:, 2:] != emg[:, 2:]).any(axis=0).all()


def test_noise_that_dominates_stays_until_the_correlation_limit_is_lowered():
    emg, wanted = noisy_grid(hum=3)
    assert error(cca_denoise(emg, 2_000), wanted) > 1
    assert error(cca_denoise(emg, 2_000, min_correlation=0.2), wanted) < 0.2


@pytest.mark.parametrize("active", [T >= 0, T < 0, T < 2], ids=["always", "never", "at first"])
def test_a_record_without_rest_at_its_start_is_refused(active):
    with pytest.raises(InputError, match="needs a stretch at rest"):
        cca_denoise(noisy_grid(active)[0], 2_000)


def test_too_few_channels_or_samples_are_refused():
    emg = noisy_grid()[0]
    with pytest.raises(InputError, match=r"channel.*at least 4"):
        cca_denoise(emg[:, :2], 2_000)
    with pytest.raises(InputError, match="rest_s"):
        cca_denoise(emg[:500], 2_000)
