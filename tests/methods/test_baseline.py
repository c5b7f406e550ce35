import numpy as np
import pytest

from rtemg.methods import remove_baseline, sparsest_cutoff
from tests.methods.signals import error, train


def test_it_solves_the_published_system():
    x = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    weight = (1 + np.sqrt(2)) / (4 * np.sin(np.pi * 20 / 1_000) ** 2)
    difference = np.diff(np.eye(200), axis=0)
    expected = x - np.linalg.solve(np.eye(200) + weight * difference.T @ difference, x)
    np.testing.assert_allclose(remove_baseline(x, 1_000, cutoff_hz=20), expected, atol=1e-9)


@pytest.mark.parametrize("rate_hz", [1_000, 50_000])
def test_the_gain_is_3_db_down_at_the_cut_off_with_no_phase_shift(rate_hz):
    tone = np.sin(2 * np.pi * 5 * np.arange(4 * rate_hz) / rate_hz)
    middle = slice(rate_hz, -rate_hz)
    np.testing.assert_allclose(
        remove_baseline(tone + 1e5, rate_hz)[middle], tone[middle] / np.sqrt(2), atol=1e-4
    )


def wandering(size, hz):
    emg, wanted, _, _ = train(2_000, size=0, duration_s=5)
    return emg + 20 + size * np.cos(2 * np.pi * hz * np.arange(len(emg)) / 2_000), wanted


def test_wander_three_times_the_wave_goes_with_an_error_under_5_percent():
    emg, wanted = wandering(3, 0.2)
    assert error(remove_baseline(emg, 2_000), wanted) < 0.05


@pytest.mark.parametrize("measure", ["log", "tanh"])
def test_the_search_rises_with_the_wander_whatever_the_unit(measure):
    slow, fast = wandering(0.3, 0.1)[0], wandering(1, 1)[0]
    found = sparsest_cutoff(np.column_stack([slow, fast, fast * 1e3]), 2_000, measure=measure)
    assert 1.5 * found[0] < found[1] == found[2]


@pytest.mark.parametrize(("size", "hz", "limit"), [(0.3, 0.1, 0.03), (1, 1, 0.07)])
def test_the_search_keeps_the_waves(size, hz, limit):
    emg, wanted = wandering(size, hz)
    assert error(remove_baseline(emg, 2_000, cutoff_hz="search"), wanted) < limit
