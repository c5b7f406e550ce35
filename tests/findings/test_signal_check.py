import numpy as np
import pytest

import hil_sim
from rtemg.core.stream import StreamInfo
from rtemg.findings.background import background
from rtemg.findings.signal_check import check_channels, check_rate, measured_rate_hz

RATE_HZ = 2000
TIME_S = np.arange(3 * RATE_HZ) / RATE_HZ
NONE = np.empty(0, np.int64)


def noise(rms, seed=0):
    return np.random.default_rng(seed).normal(0, rms, len(TIME_S))


def sine(rms, hz):
    return rms * 2**0.5 * np.sin(2 * np.pi * hz * TIME_S + 1)


def checked(values, unit="mV"):
    return check_channels(values[:, None], StreamInfo("test", RATE_HZ, ("a",), (unit,)), [])[0]


def faults(values, unit="mV"):
    return [finding.name for finding in checked(values, unit).findings if finding.fault]


@pytest.mark.parametrize(("true_hz", "nominal_hz"), [(50, 50), (49.6, 50), (60.5, 60)])
def test_noise_hum_and_offset_are_told_apart_under_drift(true_hz, nominal_hz):
    hum = sine(0.8, true_hz) + sine(0.6, 3 * true_hz)
    found = background(noise(0.01) + hum + 5 + sine(0.5, 1), RATE_HZ, NONE)
    assert found.noise == pytest.approx(0.01, rel=0.15)  # under a hum a hundred times as large
    assert found[1:4] == pytest.approx((1.0, 5, nominal_hz), rel=0.01)


def test_noise_alone_is_no_hum():
    for seed in range(10):
        found = background(noise(1.0, seed), RATE_HZ, NONE)
        assert np.isnan(found.mains_hz)
        assert found.hum < 0.1


def test_twitches_whose_stimuli_were_not_found_are_no_noise():
    twitches = sine(3, 100) * (TIME_S % 0.9 < 0.02)
    assert background(noise(0.01) + twitches, RATE_HZ, NONE).noise == pytest.approx(0.01, rel=0.05)


def stimulated(stimuli_hz, **more):
    rig = hil_sim.Scenario(
        RATE_HZ, train=hil_sim.Train(rate_hz=stimuli_hz, start_s=0), background=hil_sim.Background(**more)
    )
    block = hil_sim.Simulator(rig).step(len(TIME_S))
    return background(block.emg_mv[:, 0], RATE_HZ, np.array([pulse.sample for pulse in block.pulses]))


@pytest.mark.parametrize("stimuli_hz", [2, 10, 20, 25, 30, 37])
def test_responses_are_neither_noise_nor_hum(stimuli_hz):
    found = stimulated(stimuli_hz, noise_mv=0.02)
    assert found.noise == pytest.approx(0.02, rel=0.15)
    assert np.isnan(found.mains_hz)


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize("stimuli_hz", [2, 10, 20, 25, 30, 37])
def test_hum_is_found_between_stimuli_even_in_step_with_them(stimuli_hz, mains_hz):
    found = stimulated(stimuli_hz, mains_mv=0.3 * 2**0.5, mains_hz=mains_hz, harmonics=())
    assert (found.hum, found.mains_hz) == (pytest.approx(0.3, rel=0.1), mains_hz)


def test_hum_that_cannot_be_told_from_the_responses_gets_no_figure():
    found = stimulated(50, mains_mv=0.3)
    assert np.isnan(found.hum)
    assert found.hidden_hz == 50


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (noise(0.01), []),
        (noise(0.01) + 300, []),
        (np.round(noise(0.002) / 0.005) * 0.005, []),
        (noise(0.1), ["noise"]),
        (noise(1e-5), ["too quiet"]),
        (noise(0.01) + sine(0.2, 60), ["hum"]),
        (np.maximum(noise(0.02), 0), ["clipping"]),
        (np.full(len(TIME_S), 2.5), ["no signal"]),
        (np.full(len(TIME_S), np.nan), ["no signal"]),
        (np.where(TIME_S < 2.9, noise(0.01), np.nan), ["gaps"]),
        (np.where(TIME_S < 2.5, noise(0.01), 0), ["stuck"]),
        (noise(0.01)[:100], ["not measured"]),
    ],
)
def test_each_fault_is_named_and_no_other(values, expected):
    assert faults(values) == expected


def test_the_clipped_share_is_exact_at_a_hard_rail_and_seen_at_a_noisy_one():
    slow = sine(2**-0.5, 1)
    assert checked((slow + noise(0.001)).clip(-0.5, 0.5)).clipped == pytest.approx(2 / 3, abs=0.01)
    assert checked(slow.clip(-0.5, 0.5) + noise(0.001)).clipped == pytest.approx(2 / 3, abs=0.03)
    assert checked(np.round((slow + noise(0.001)) * 200)).clipped == 0


@pytest.mark.parametrize("gain", [1e-6, 1, 1e4])
def test_without_a_unit_the_verdict_does_not_depend_on_the_gain(gain):
    assert faults(gain * noise(0.01), "unknown") == []
    assert faults(gain * (noise(0.01) + sine(0.2, 50)), "unknown") == ["hum"]


@pytest.mark.parametrize("true_hz", [1000, 2000, 2010])
def test_the_rate_is_measured_through_late_deliveries(true_hz):
    samples = np.arange(1, 300) * 20.0
    taken_s = samples / true_hz
    received_s = np.maximum.accumulate(taken_s + np.random.default_rng(0).exponential(0.005, len(samples)))
    measured_hz = measured_rate_hz(np.maximum(received_s, 0.4), samples)  # a backlog at the start
    assert measured_hz == pytest.approx(true_hz, rel=1e-3)
    expected = {1000: [True], 2000: [], 2010: [False]}[true_hz]
    assert [finding.fault for finding in check_rate(2000, measured_hz)] == expected
