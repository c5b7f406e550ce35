import numpy as np
import pytest

from rtemg.methods import burst_onsets, remove_by_emd, teager_kaiser
from tests.methods.signals import bursts, error

T = np.arange(4_000) / 2_000
SPANS_S = [(1.0, 2.0), (2.8, 3.4)]


def stimulated(rate_hz=10_000):
    """Bursts under a 35 Hz train of short pulses, ten times their RMS; and the bursts alone."""
    rng = np.random.default_rng(0)
    wanted = bursts(rng, rate_hz, SPANS_S, 4)
    since_ms = (np.arange(len(wanted)) / rate_hz % (1 / 35) - 0.5 / 35) * 1e3
    artifact = 10 * np.exp(-0.5 * (since_ms / 0.6) ** 2) * np.cos(2 * np.pi * since_ms)
    return wanted + artifact + rng.normal(0, 0.02, len(wanted)), wanted


@pytest.mark.parametrize(("drop", "kept_hz"), [(0, (400, 60, 8)), (1, (60, 8)), (2, (8,)), ([2], (400, 8))])
def test_modes_are_dropped_by_count_or_by_number_within_10_percent(drop, kept_hz):
    tones = {hz: np.sin(2 * np.pi * hz * T) for hz in (400, 60, 8)}
    clean, dropped = remove_by_emd(sum(tones.values()), 2_000, drop=drop)
    assert len(dropped) == 3 - len(kept_hz)
    assert error(clean[200:-200], sum(tones[hz] for hz in kept_hz)[200:-200]) < 0.1


def test_the_automatic_choice_is_the_best_count_and_cuts_the_error_threefold():
    emg, wanted = stimulated()
    errors = [error(remove_by_emd(emg, 10_000, drop=count).clean, wanted) for count in range(5)]
    clean, dropped = remove_by_emd(emg, 10_000)
    assert dropped == tuple(range(1, np.argmin(errors) + 1))
    assert error(clean, wanted) < errors[0] / 3


def test_no_mode_is_dropped_without_an_artifact():
    emg = np.random.default_rng(0).normal(size=(2_000, 2))
    clean, dropped = remove_by_emd(emg, 2_000)
    assert dropped == ((), ())
    np.testing.assert_array_equal(clean, emg)


def test_the_papers_band_pass_keeps_its_band_in_place():
    inside = np.sin(2 * np.pi * 100 * T)
    emg = inside + 3 + np.sin(2 * np.pi * 3 * T) + np.sin(2 * np.pi * 700 * T)
    clean = remove_by_emd(emg, 2_000, drop=0, band_hz=(20, 400)).clean
    assert clean[300:-300] == pytest.approx(inside[300:-300], abs=0.01)


def test_the_energy_of_a_sine_is_constant_and_known():
    assert teager_kaiser(3 * np.sin(0.4 * np.arange(100) + 1)) == pytest.approx(9 * np.sin(0.4) ** 2)


@pytest.mark.parametrize("rate_hz", [1_000, 10_000])
@pytest.mark.parametrize("rest_s", [None, (0, 0.8)])
@pytest.mark.parametrize("seed", range(3))
def test_bursts_are_timed_within_20_ms_at_14_db(rate_hz, rest_s, seed):
    rng = np.random.default_rng(seed)
    emg = bursts(rng, rate_hz, SPANS_S, 4) + rng.normal(7, 0.2, 4 * rate_hz)
    np.testing.assert_allclose(burst_onsets(emg, rate_hz, rest_s=rest_s), SPANS_S, atol=0.02)


def test_bursts_under_stimulation_are_timed_within_40_ms_after_emd():
    clean = remove_by_emd(stimulated()[0], 10_000).clean
    np.testing.assert_allclose(burst_onsets(clean, 10_000), SPANS_S, atol=0.04)


def test_noise_and_silence_hold_no_bursts():
    emg = np.column_stack([np.random.default_rng(0).normal(size=60_000), np.zeros(60_000)])
    assert [found.shape for found in burst_onsets(emg, 1_000)] == [(0, 2), (0, 2)]
