"""Stimuli from triggers, from events and from the EMG alone."""

import numpy as np
import pytest
from scipy import signal as filters

from rtemg import TriggerDetector
from rtemg.core.stream import Stimulus
from tests.engine.runs import error, stream, train, wave


def assert_found(run, signal, within=3):
    assert len(run.pulses) == len(signal.onsets)
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=within)
    assert run["valid"][15:].all()
    assert error(run.clean_mv, signal.wanted_mv) < 0.05


def test_an_exact_trigger_gives_the_times():
    signal = train()
    run = stream(signal.emg_mv, trigger=signal.trigger())
    assert_found(run, signal, within=0)
    np.testing.assert_array_equal(run["time_s"], signal.onsets / 10_000)
    np.testing.assert_array_equal(run["index"], np.arange(60))
    stats = run.engine.stats
    assert run["seen"].all()
    assert (stats.pulses, stats.bounced_triggers, stats.missing_triggers, stats.unseen_triggers) == (
        60,
        0,
        0,
        0,
    )


@pytest.mark.parametrize("width", [1, 100, 300])
def test_only_the_rising_edge_counts(width):
    signal = train()
    assert_found(stream(signal.emg_mv, trigger=signal.trigger(width=width), chunk=64), signal, within=0)


@pytest.mark.parametrize("level", [None, False, True])
def test_a_trigger_that_is_absent_or_stuck_does_not_hide_pulses(level):
    signal = train()
    run = stream(signal.emg_mv, trigger=None if level is None else np.full(len(signal.emg_mv), level))
    run.pulses = [pulse for pulse in run.pulses if pulse.sample]  # High from the start is an edge.
    assert_found(run, signal)


@pytest.mark.parametrize(
    ("rest", "height", "noise"), [(0, 5, 0), (3.3, -3.3, 0), (0.7, 0.2, 0.004), (-2, -1, 0.02)]
)
def test_a_trigger_voltage_goes_through_the_detector(rest, height, noise):
    signal = train()
    volts = (
        rest
        + height * signal.trigger(width=10)
        + np.random.default_rng(0).normal(0, noise, len(signal.emg_mv))
    )
    run = stream(signal.emg_mv, trigger=TriggerDetector(10_000).process(volts))
    assert_found(run, signal, within=0)
    assert run.engine.stats.missing_triggers == 0


@pytest.mark.parametrize("offset_ms", [-15, -8, -2, 2, 8, 15])
@pytest.mark.parametrize("period_ms", [37.3, 100])
def test_a_constant_offset_is_measured(period_ms, offset_ms):
    signal = train(40, period_ms=period_ms)
    run = stream(signal.emg_mv, trigger=signal.trigger(signal.onsets - 10 * offset_ms))
    assert_found(run, signal)
    assert run.engine.stats.trigger_offset_ms == pytest.approx(offset_ms, abs=0.3)


@pytest.mark.parametrize(("late_ms", "jitter_ms"), [(0, 0.5), (0, 2), (5, 1), (10, 3)])
@pytest.mark.parametrize("arrives_ms", [-500, 0, 5, 25, 150])
def test_late_and_jittered_markers_snap_to_the_artifact(arrives_ms, late_ms, jitter_ms):
    signal = train()
    stamps = signal.onsets + np.round(10 * np.random.default_rng(0).normal(late_ms, jitter_ms, 60)).astype(
        int
    )
    run = stream(signal.emg_mv, stimuli=[(stamp + 10 * arrives_ms, Stimulus(stamp)) for stamp in stamps])
    assert_found(run, signal, within=10)
    assert np.median(np.abs(run["sample"] - signal.onsets)) <= 2
    assert run.engine.stats.trigger_offset_ms == pytest.approx(-late_ms, abs=0.3 + jitter_ms)


def test_events_bring_their_settings_in_whatever_order_they_come():
    signal = train()
    events = [(0, Stimulus(onset, 20 + k, 300 + k)) for k, onset in enumerate(signal.onsets)]
    run = stream(signal.emg_mv, stimuli=events[::-1])
    np.testing.assert_array_equal(run["current_ma"], 20 + np.arange(60))
    np.testing.assert_array_equal(run["width_us"], 300 + np.arange(60))


def test_a_trigger_and_an_event_for_one_stimulus_are_one_pulse_with_its_settings():
    signal = train()
    events = [(onset, Stimulus(onset, 20, 300)) for onset in signal.onsets]
    run = stream(signal.emg_mv, trigger=signal.trigger(), stimuli=events)
    assert_found(run, signal, within=0)
    np.testing.assert_array_equal(run["current_ma"], 20)


def test_events_outside_the_stream_are_no_pulses():
    signal = train()
    assert_found(
        stream(signal.emg_mv, stimuli=[(0, Stimulus(at)) for at in (-(10**12), -5, 10**7, 10**30)]), signal
    )


@pytest.mark.parametrize("lost", [[0], [20], [20, 21, 22, 40], range(30, 60), range(1, 60, 2)], ids=str)
def test_missing_triggers_are_made_up_for_and_counted(lost):
    signal = train()
    run = stream(signal.emg_mv, trigger=signal.trigger(np.delete(signal.onsets, lost)))
    assert_found(run, signal)
    assert run.engine.stats.missing_triggers == len(lost)


@pytest.mark.parametrize("after_ms", [0.5, 2, 5])
def test_bounces_are_ignored_and_counted(after_ms):
    signal = train()
    run = stream(
        signal.emg_mv, trigger=signal.trigger() | signal.trigger(signal.onsets + round(10 * after_ms))
    )
    assert_found(run, signal, within=0)
    assert run.engine.stats.bounced_triggers == 60


def test_a_stray_trigger_in_a_train_does_not_cut_a_wave():
    signal = train()
    run = stream(signal.emg_mv, trigger=signal.trigger([*signal.onsets, signal.onsets[30] + 120]))
    assert_found(run, signal, within=0)
    assert run.engine.stats.bounced_triggers == 1


@pytest.mark.parametrize("rate_hz", [1000, 2000, 4000, 10_000, 50_000])
@pytest.mark.parametrize("period_ms", [25, 37.3, 400])
def test_triggers_without_an_artifact_are_the_pulses(period_ms, rate_hz):
    signal = train(20, rate_hz, period_ms, artifact_mv=0)
    run = stream(signal.emg_mv, rate_hz, signal.trigger())
    np.testing.assert_array_equal(run["sample"], signal.onsets)
    assert run.engine.stats.unseen_triggers == 20
    assert not run["seen"].any()
    assert run["valid"][-5:].all()
    assert error(run.clean_mv, signal.wanted_mv) < 0.05


@pytest.mark.parametrize("triggered", [False, True])
@pytest.mark.parametrize("rate_hz", [2000, 10_000])
def test_single_pulses_seconds_apart_are_measured(rate_hz, triggered):
    signal = train(rate_hz=rate_hz, times_ms=np.cumsum([500, 2000, 3100, 1000, 4700, 1500, 2000, 2500]))
    run = stream(signal.emg_mv, rate_hz, signal.trigger() if triggered else None)
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=rate_hz / 2000)
    np.testing.assert_allclose(run["amplitude_mv"], 2, rtol=0.02)
    assert run["valid"][-2:].all()


@pytest.mark.parametrize("after_ms", [1, 3, 5])
def test_spikes_a_few_ms_apart_are_one_pulse(after_ms):
    signal = train(shape=lambda time_ms, _: wave(time_ms, centre_ms=14))
    signal.emg_mv += np.roll(train(amplitude_mv=0, artifact_mv=-7, noise_mv=0).emg_mv, 10 * after_ms)
    assert_found(stream(signal.emg_mv), signal)


def test_an_irregular_train_is_followed_and_ends_with_its_last_pulse():
    signal = train(times_ms=300 + np.cumsum(np.random.default_rng(0).uniform(22, 120, 60)))
    assert_found(stream(signal.emg_mv), signal)


def test_a_skipped_pulse_is_not_invented():
    signal = train(times_ms=np.delete(300 + 37.3 * np.arange(60), [25, 40, 41]))
    assert_found(stream(signal.emg_mv), signal)


def test_an_artifact_on_one_channel_times_them_all():
    signal, quiet = train(), train(artifact_mv=0, seed=1)
    run = stream(np.column_stack([quiet.emg_mv, signal.emg_mv]))
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=3)
    assert run["valid"][15:].all()


@pytest.mark.parametrize("channels", [1, 8, 64])
@pytest.mark.parametrize("kind", ["white", "shared", "coarse", "hum", "step", "bursts"])
def test_noise_is_no_stimulus(kind, channels):
    rng, time_s = np.random.default_rng(0), np.arange(8000)[:, None] / 2000
    noise = rng.normal(size=(8000, channels))
    band = filters.butter(2, (20, 450), "bandpass", fs=2000)
    emg_mv = {
        "white": noise,
        "shared": rng.normal(size=(8000, 1)) + 0.3 * noise,
        "coarse": np.round(0.2 * noise),
        "hum": noise + sum(100 / k * np.sin(2 * np.pi * 50 * k * time_s) for k in (1, 3, 5, 7)),
        "step": noise + 500 * (time_s > 2),
        "bursts": noise
        + 100 * filters.lfilter(*band, rng.normal(size=noise.shape) * (time_s % 1 > 0.6), axis=0),
    }[kind]
    run = stream(0.01 * emg_mv, 2000)
    assert len(run.pulses) == 0
    assert not run.blanked.any()


def single_pulses(rate_hz, shape):
    return train(6, rate_hz, 700, artifact_mv=0, shape=shape)


@pytest.mark.parametrize("rate_hz", [2000, 5000])
def test_a_steep_late_phase_does_not_take_a_single_pulse_from_its_trigger(rate_hz):
    signal = single_pulses(rate_hz, lambda ms, _: wave(ms, 0.45, 6) + wave(ms, 0.4, 15))
    run = stream(signal.emg_mv, rate_hz, signal.trigger())
    np.testing.assert_array_equal(run["sample"], signal.onsets)


def test_a_faint_edge_just_after_the_trigger_does_not_shorten_the_latency():
    signal = single_pulses(4000, wave)
    exact = stream(signal.emg_mv, 4000, signal.trigger())
    signal.emg_mv[signal.onsets + 9] += 0.12
    signal.emg_mv[signal.onsets + 10] -= 0.08
    run = stream(signal.emg_mv, 4000, signal.trigger())
    np.testing.assert_array_equal(run["sample"], signal.onsets)
    np.testing.assert_allclose(run["latency_ms"], exact["latency_ms"], atol=0.3)


@pytest.mark.parametrize("offset_ms", [-20, -2, 2, 20, 45])
def test_a_plain_artifact_times_a_single_pulse_whose_trigger_is_off(offset_ms):
    signal = train(6, period_ms=700)
    run = stream(signal.emg_mv, trigger=signal.trigger(signal.onsets - 10 * offset_ms))
    np.testing.assert_allclose(run["sample"], signal.onsets, atol=3)
