import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rtemg import TriggerDetector

RATE_HZ = 10_000
ONSETS = np.arange(500, 19_500, 333)


def pulses(width=10, onsets=ONSETS, total=20_000):
    values = np.zeros(total)
    for onset in onsets:
        values[onset : onset + width] = 1
    return values


def noise(rms, total=20_000):
    return np.random.default_rng(0).normal(0, rms, total)


def edges(values):
    return np.flatnonzero(np.diff(TriggerDetector(RATE_HZ).process(values).astype(int), prepend=0) > 0)


@pytest.mark.parametrize("width", [1, 10, 160])
@pytest.mark.parametrize("rms", [0, 0.02])
@pytest.mark.parametrize(("rest", "height"), [(0, 1), (0, 5), (5, -5), (0, -1e-3), (2048, 900), (-3, 0.1)])
def test_pulses_of_any_level_polarity_and_width_are_found(rest, height, rms, width):
    np.testing.assert_array_equal(edges(rest + height * (pulses(width) + noise(rms))), ONSETS)


@pytest.mark.parametrize("height", [5, -5])
@pytest.mark.parametrize("rms", [0, 0.01])
@pytest.mark.parametrize("left", [1, 5, 30, 100])
def test_a_stream_may_start_in_a_pulse(left, rms, height):
    values = pulses(100) + noise(rms)
    values[:left] += 1
    found = edges(height * values)
    # Until the resting level has outlasted it, the end of that pulse looks like the start of one.
    np.testing.assert_array_equal(found[found > left], ONSETS)


@pytest.mark.parametrize("kind", ["flat", "noise", "hum", "drift", "last bit", "missing"])
def test_a_channel_without_pulses_never_fires(kind):
    time_s = np.arange(20_000) / RATE_HZ
    values = {
        "flat": 0 * time_s + 3.3,
        "noise": noise(1),
        "hum": np.sin(2 * np.pi * 50 * time_s) + noise(0.01),
        "drift": time_s + noise(0.01),
        "last bit": np.round(noise(0.4)),
        "missing": time_s * np.nan,
    }[kind]
    assert len(edges(values)) == 0


def test_a_last_bit_that_seldom_flips_is_no_pulse_once_there_have_been_real_ones():
    found = edges(np.round(1000 * pulses() + noise(0.17)))
    np.testing.assert_array_equal(found[found >= ONSETS[0]], ONSETS)


@pytest.mark.parametrize("kind", ["biphasic", "ac-coupled", "slow"])
def test_a_shaped_pulse_fires_once(kind):
    values = {
        "biphasic": pulses(3) - pulses(3, ONSETS + 3),
        "ac-coupled": signal.lfilter(*signal.butter(1, 100, "highpass", fs=RATE_HZ), pulses()),
        "slow": signal.lfilter(*signal.butter(4, 500, fs=RATE_HZ), pulses(20)),
    }[kind]
    np.testing.assert_allclose(edges(values + noise(0.003)), ONSETS, atol=10 if kind == "slow" else 0)


def test_a_current_monitor_is_followed_up_and_down_a_ramp():
    ramp = np.interp(np.arange(20_000), [0, 6000, 14_000, 20_000], [0.1, 1, 1, 0.45])
    np.testing.assert_array_equal(edges(ramp * pulses() + noise(0.002)), ONSETS)


def test_one_large_glitch_does_not_hide_the_pulses_for_good():
    onsets = np.arange(500, 200_000, 333)
    values = pulses(10, onsets, 200_000)
    values[700] = 20
    np.testing.assert_array_equal(edges(values)[-100:], onsets[-100:])


def test_lost_samples_are_no_pulse():
    values = 5 - 5 * pulses()
    values[:100], values[600:700], values[900] = np.nan, np.nan, np.inf
    np.testing.assert_array_equal(edges(values), ONSETS)


@given(st.lists(st.integers(0, 20_000), max_size=20))
def test_any_chunking_gives_the_same_bools(cuts):
    values, detector = 2 - pulses() + noise(0.05), TriggerDetector(RATE_HZ)
    parts = [detector.process(part) for part in np.split(values, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate(parts), TriggerDetector(RATE_HZ).process(values))
