"""Which part of a response is the M wave, and what the dose and an earlier reference do to fatigue."""

import numpy as np
import pytest

from rtemg import Config, Engine
from rtemg.core.stream import Stimulus
from tests.engine.runs import stream, train, wave


@pytest.mark.parametrize("size_mv", [0, 0.2, 2])
def test_a_reflex_from_20_ms_on_is_not_the_m_wave(size_mv):
    signal = train(8, period_ms=500, shape=lambda ms, _: size_mv / 2 * wave(ms, 1, 9) + 2 * wave(ms, 1, 25))
    run = stream(signal.emg_mv, trigger=signal.trigger())
    np.testing.assert_allclose(run["amplitude_mv"], size_mv or np.nan, rtol=0.1)
    np.testing.assert_allclose(run["h_amplitude_mv"], 4, rtol=0.02)


def test_a_long_second_phase_is_part_of_the_wave():
    def belly_tendon(ms, _):
        return -np.exp(-(((ms - 8) / 2) ** 2)) + 0.3 * np.exp(-(((ms - 19) / 6.5) ** 2))

    run = stream(train(12, period_ms=100, amplitude_mv=1, shape=belly_tendon).emg_mv)
    np.testing.assert_allclose(run["amplitude_mv"], np.ptp(belly_tendon(np.arange(400) / 10, 1)), rtol=0.02)
    assert (run["duration_ms"] > 20).all()
    assert np.isnan(run["h_amplitude_mv"]).all()


def test_a_fast_wave_is_measured_within_a_window_and_not_without():
    signal = train(8, period_ms=500, artifact_mv=0, shape=lambda ms, _: wave(ms, 0.25, 2))
    given, found = (
        stream(signal.emg_mv, trigger=signal.trigger(), m_window_ms=ms) for ms in ((0.7, 4), None)
    )
    np.testing.assert_array_equal(given["sample"], signal.onsets)
    np.testing.assert_allclose(given["amplitude_mv"], 2, rtol=0.02)
    assert given["measured"].all()
    assert not found["measured"].any()


def test_latency_is_the_waves_own_even_where_the_mask_covers_its_foot():
    signal = train(20, shape=lambda ms, _: wave(ms, 1, 8.5))
    for onset in signal.onsets:
        signal.emg_mv[onset : onset + 50] = 12
    run = stream(signal.emg_mv, trigger=signal.trigger())
    assert (run["blanked_ms"][5:] >= 5).all()
    np.testing.assert_allclose(run["latency_ms"][5:], 8.5 - 3.035 * 1.5, atol=0.9)


@pytest.mark.parametrize("told", [False, True])
def test_a_dose_that_swings_is_told_apart_from_fatigue(told):
    pulses = np.arange(400)
    level, tiring = 1 + 0.2 * np.sin(pulses / 6), np.interp(pulses, [100, 400], [1, 1.25])
    signal = train(400, amplitude_mv=2 * level, artifact_mv=5 * level, stretch=tiring * level**0.25)
    events = [(0, Stimulus(at, 30 * ma)) for at, ma in zip(signal.onsets, level, strict=True) if told]
    run = stream(signal.emg_mv, stimuli=events)
    assert run["valid"][60:].all()
    np.testing.assert_allclose(run["stretch"][60:, 0], tiring[60:], rtol=0.025)


def test_the_age_of_fatigue_grows_while_no_wave_is_valid():
    run = stream(train(amplitude_mv=2.0 * (np.arange(60) < 40)).emg_mv)
    assert np.isnan(run["fatigue_age_s"][0, 0])
    np.testing.assert_allclose(
        run["fatigue_age_s"][30:, 0], 0.0373 * np.maximum(np.arange(-9, 21), 0), atol=1e-3
    )


def test_an_earlier_runs_reference_shows_fatigue_that_was_there_from_the_start():
    engine = Engine(Config())
    engine.use_reference(stream(train().emg_mv).engine.reference_mv)
    pulses = engine.process(train(stretch=4 / 3, amplitude_mv=2.6).emg_mv).pulses
    assert all(pulse.valid[0] for pulse in pulses)
    np.testing.assert_allclose([pulse.fatigue[0] for pulse in pulses], 0.25, atol=0.01)


def test_like_pulses_get_like_masks_at_any_sampling_phase():
    fine = train(100, 20_000, 31.27).emg_mv
    coarse = np.convolve(fine, np.hanning(40) / np.hanning(40).sum(), "same")[::20]
    trigger = np.isin(np.arange(len(coarse)), np.round(300 + 31.27 * np.arange(100)))
    run = stream(coarse, 1000, trigger)
    assert run["valid"][20:].all()
    assert np.ptp(run["blanked_ms"][20:]) <= 3


def test_a_late_main_phase_after_a_small_early_one_is_part_of_the_wave():
    def soleus(ms, _):
        return sum(
            size * np.exp(-(((ms - at) / 1.5) ** 2)) for size, at in ((0.4, 10), (0.8, 15), (-1.4, 19))
        )

    run = stream(train(8, period_ms=500, amplitude_mv=1, shape=soleus).emg_mv)
    np.testing.assert_allclose(run["amplitude_mv"], 2.2, rtol=0.02)
