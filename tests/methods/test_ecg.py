import numpy as np
import pytest
from scipy.signal import welch

from rtemg import InputError
from rtemg.methods import remove_ecg
from tests.methods.signals import error, grid, heartbeats, m_wave

T = np.arange(10_000) / 1_000


def muscle(rng, channels=8):
    return grid(rng, len(T), 1_000, channels) + rng.normal(0, 0.05, (len(T), channels))


@pytest.mark.parametrize(
    ("channels", "per_minute", "size"), [(8, 70, 10), (6, 48, 20), (16, 150, 5), (32, 90, 3)]
)
def test_nine_tenths_of_the_ecg_go(channels, per_minute, size):
    rng = np.random.default_rng(channels)
    wanted = muscle(rng, channels)
    emg = wanted + size * np.outer(heartbeats(rng, T, per_minute), rng.uniform(0.5, 1.5, channels))
    assert (remove_ecg(emg, 1_000) - wanted).std(axis=0).mean() < 0.1 * (emg - wanted).std(axis=0).mean()


def test_the_band_above_the_ecg_is_left_alone():
    rng = np.random.default_rng(0)
    emg = muscle(rng) + 10 * np.outer(heartbeats(rng, T, 70), rng.uniform(0.5, 1.5, 8))
    hz, removed = welch(emg - remove_ecg(emg, 1_000), 1_000, axis=0)
    assert removed[hz > 300].max() < 1e-3 * welch(emg, 1_000, axis=0)[1][hz > 300].min()


def test_flat_and_repeated_channels_do_no_harm():
    rng = np.random.default_rng(0)
    wanted = muscle(rng)
    emg = wanted + 10 * np.outer(heartbeats(rng, T, 70), rng.uniform(0.5, 1.5, 8))
    clean = remove_ecg(np.column_stack([emg, emg[:, 0], np.full(len(T), 2.0)]), 1_000)
    assert error(clean[:, 8], wanted[:, 0]) < 0.15
    assert clean[:, 9] == pytest.approx(2)


@pytest.mark.parametrize(
    "other",
    [
        lambda rng: 0 * T,
        lambda rng: rng.normal(size=len(T)) * (T % 1 < 0.2),
        lambda rng: m_wave((T % 1 - 0.5) * 1e3),
        lambda rng: heartbeats(rng, T, 25),
        lambda rng: heartbeats(rng, T, 240),
        lambda rng: heartbeats(rng, T, 120) * ((T < 4.05) | (T > 5.55)),
    ],
    ids=["nothing", "pedalling", "stimulation at 1 Hz", "too slow", "too fast", "a sudden pause"],
)
def test_what_is_not_a_heart_comes_back_unchanged(other):
    rng = np.random.default_rng(0)
    emg = muscle(rng) + 10 * np.outer(other(rng), rng.uniform(0.5, 1.5, 8))
    np.testing.assert_array_equal(remove_ecg(emg, 1_000), emg)


def test_too_few_channels_or_seconds_are_refused():
    emg = muscle(np.random.default_rng(0))
    for few in (emg[:, 0], emg[:, :3], emg[:, [0, 0, 1, 1]], 0 * emg):
        with pytest.raises(InputError, match=r"channel.*at least 4"):
            remove_ecg(few, 1_000)
    with pytest.raises(InputError, match="needs 3 s"):
        remove_ecg(emg[:2_000], 1_000)
