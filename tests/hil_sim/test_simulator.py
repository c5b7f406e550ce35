import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import hil_sim
from hil_sim import (
    Amplifier,
    Artifact,
    Background,
    Change,
    Electrodes,
    Muscle,
    Scenario,
    Simulator,
    Train,
    simulate,
)

STEADY = Muscle(tire_s=math.inf, potentiation=0, variability=0)
EVERYTHING = Scenario(
    2000,
    channels=3,
    train=Train(start_s=0.02, ramp_s=0.1, burst_s=(0.2, 0.05), changes=(Change(0.1, rate_hz=50),)),
    muscle=Muscle(h_reflex=0.5, fresh_s=0),
    artifact=Artifact(tail_mv=1, neighbours=((2, 0.5),)),
    amplifier=Amplifier(highpass_hz=10, lowpass_hz=450),
    background=Background(mains_mv=0.1, drift_mv=1, voluntary_mv=0.1, ecg_mv=1, glitch_times_s=(0.3,)),
)


def column(block, name):
    return np.array([getattr(pulse, name) for pulse in block.pulses])


def one_artifact(train=None, **parts):
    """At 50 kHz, from its onset on, for a size of 1 mV unless told."""
    parts = {"artifact": Artifact(1, variability=0), "amplifier": Amplifier(lowpass_hz=20_000)} | parts
    block = simulate(Scenario(50_000, train=replace(train or Train(), start_s=0, rate_hz=1), **parts), 0.1)
    return block.artifact_mv[:, 0]


def quiet(duration_s=4, channels=1, **background):
    rig = Scenario(2000, channels, train=None, background=Background(**{"noise_mv": 0} | background))
    return simulate(rig, duration_s)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 300), min_size=1, max_size=30))
def test_any_steps_give_the_same_run(steps):
    simulator = Simulator(EVERYTHING)
    blocks, whole = [simulator.step(n) for n in steps], Simulator(EVERYTHING).step(sum(steps))
    for name in ("emg_mv", "trigger", "m_wave_mv", "voluntary_mv", "artifact_mv", "ecg_mv"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(b, name) for b in blocks]), getattr(whole, name)
        )
    assert [p[:6] for block in blocks for p in block.pulses] == [p[:6] for p in whole.pulses]


def test_the_seed_changes_the_wave():
    first, second = (simulate(Scenario(seed=seed), 0.6).m_wave_mv for seed in (1, 2))
    assert np.abs(first - second).max() > 0.2


def test_the_parts_add_up_to_the_signal_but_for_noise():
    block = simulate(replace(EVERYTHING, background=Background(0.02, voluntary_mv=0.1, ecg_mv=1)), 2)
    rest = block.emg_mv - block.wanted_mv - block.artifact_mv - block.ecg_mv
    assert rest.std() == pytest.approx(0.02, rel=0.05)


def test_the_train_follows_its_script_and_the_trigger_marks_it():
    changes = Change(2.2, width_us=100), Change(2.0, 50, rate_hz=20)
    train = Train(20, rate_hz=10, start_s=1, stop_s=2.3, ramp_s=0.2, burst_s=(0.4, 0.6), changes=changes)
    block = simulate(Scenario(train=train), 3)
    np.testing.assert_allclose(column(block, "time_s"), [1, 1.1, 1.2, 1.3, 2, 2.05, 2.1, 2.15, 2.2, 2.25])
    np.testing.assert_allclose(column(block, "current_ma"), [10, 20, 20, 20, 12.5, 25, 37.5, 50, 50, 50])
    assert column(block, "width_us").tolist() == [300] * 8 + [100] * 2
    edges = np.flatnonzero(np.diff(block.trigger.astype(int)) > 0) + 1
    np.testing.assert_array_equal(edges, column(block, "sample"))


def test_commands_start_change_and_stop_the_train():
    simulator, found = Simulator(Scenario(train=None)), []
    for command in (None, (10, 300, 20), (20, 200, 40), (0, 0, 0)):
        if command:
            simulator.command(*command)
        found += [(pulse.sample, pulse.current_ma) for pulse in simulator.step(900).pulses]
    assert found == [(900, 10), (1400, 10), (1800, 20), (2050, 20), (2300, 20), (2550, 20)]
    with pytest.raises(ValueError, match="finite"):
        simulator.command(math.nan, 300, 30)


def test_the_default_muscle_potentiates_tires_and_recovers():
    block = simulate(Scenario(2000, train=Train(start_s=0, burst_s=(12, 40))), 53)
    stretch, amplitude_mv = column(block, "stretch"), column(block, "amplitude_mv")[:, 0]
    assert (stretch[:60] == 1).all()
    assert (np.diff(stretch[61:360]) > 0).all()
    assert amplitude_mv[90:130].mean() > 1.03 * amplitude_mv[:60].mean()
    assert amplitude_mv[300] < 0.8 * amplitude_mv[:60].mean()
    assert (stretch[359] > 1.35, stretch[360] < 1.02) == (True, True)


@pytest.mark.parametrize("seed", range(4))
def test_the_true_stretch_and_amplitude_are_those_of_the_wave(seed):
    block = simulate(Scenario(seed=seed, train=Train(rate_hz=20), muscle=Muscle(tire_s=1)), 5)
    spreads = []
    for pulse in block.pulses[:-1]:
        wave = block.m_wave_mv[pulse.sample : pulse.sample + 490, 0]
        assert np.ptp(wave) == pytest.approx(pulse.amplitude_mv[0])
        assert abs(wave.sum()) < 0.002 * np.abs(wave).sum()
        spreads.append(np.sqrt(np.cov(np.arange(490), aweights=wave**2, ddof=0)))
    np.testing.assert_allclose(np.divide(spreads, spreads[0]), column(block, "stretch")[:-1], rtol=1e-3)
    assert block.pulses[-1].stretch > 1.35


def test_recruitment_rises_smoothly_with_current_and_width():
    block = simulate(Scenario(train=Train(100, start_s=0, ramp_s=3.3), muscle=STEADY), 3.3)
    amplitude_mv = column(block, "amplitude_mv")[:, 0]
    assert -0.01 < np.diff(amplitude_mv).min() < np.diff(amplitude_mv).max() < 0.3
    assert amplitude_mv[[4, 29, -1]] == pytest.approx([0, 4, 8], abs=0.25)
    narrow, wide = (simulate(Scenario(train=Train(width_us=us)), 0.6).pulses[0] for us in (100, 900))
    assert narrow.recruited < 0.2 < 0.7 < wide.recruited


def test_the_delay_along_the_fibres_gives_the_true_velocity():
    rig = Scenario(50_000, 2, muscle=Muscle(fresh_s=0, tire_s=0.3), electrodes=Electrodes(spacing_mm=10))
    block = simulate(rig, 1)
    for pulse in block.pulses[0], block.pulses[-2]:
        first, second = block.m_wave_mv[pulse.sample : pulse.sample + 1600].T
        delay_ms = (signal.correlate(second, first).argmax() - 1599) / 50
        assert 10 / delay_ms == pytest.approx(pulse.velocity_m_s, rel=0.01)
    assert pulse.velocity_m_s < 3


def test_an_h_reflex_comes_late_and_a_silent_channel_has_only_the_artifact():
    rig = Scenario(channels=2, train=Train(start_s=0, rate_hz=5), electrodes=Electrodes(silent=(1,)))
    block = simulate(replace(rig, muscle=Muscle(h_reflex=2)), 0.1)
    assert np.ptp(block.m_wave_mv[280:, 0]) == pytest.approx(block.pulses[0].h_amplitude_mv[0])
    assert block.pulses[0].h_amplitude_mv[0] > block.pulses[0].amplitude_mv[0]
    assert (np.ptp(block.m_wave_mv[:, 1]), np.ptp(block.artifact_mv[:, 1]) > 5) == (0, True)


@pytest.mark.parametrize(
    ("shape", "rises", "net_ms"),
    [
        ("monophasic", 1, 1),
        ("biphasic", 1, 0),
        ("dual-biphasic", 2, 0),
        ("absorbed-biphasic", 1, 0),
        ("n-let", 3, 3),
    ],
)
def test_each_pulse_shape_has_its_phases_and_charge(shape, rises, net_ms):
    artifact = one_artifact(Train(width_us=1000, shape=shape))
    assert (np.diff((artifact > 0.5).astype(int)) > 0).sum() == rises
    assert artifact.sum() / 50 == pytest.approx(net_ms, abs=0.02)


def test_the_artifact_matches_a_numerical_simulation_of_the_filters():
    amplifier = Amplifier(highpass_hz=20, lowpass_hz=450, lowpass_order=4)
    time_s = np.arange(5000) / 50_000
    expected = (time_s < 0.00099).astype(float)
    low, high = (
        signal.butter(n, 2 * np.pi * hz, kind, analog=True)
        for n, hz, kind in ((4, 450, "low"), (1, 20, "high"))
    )
    system = np.polymul(low[0], high[0]), np.polymul(low[1], high[1])
    expected = signal.lsim(system, expected, time_s, interp=False)[1]
    found = one_artifact(Train(width_us=1000, shape="monophasic"), amplifier=amplifier)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_electrode_discharges_and_neighbours_fire_later():
    tail = one_artifact(artifact=Artifact(0, tail_mv=2, tail_ms=4, variability=0))
    np.testing.assert_allclose(tail[[235, 435]], 2 * np.exp([-1, -2]), rtol=0.01)
    both = one_artifact(artifact=Artifact(1, neighbours=((3, -0.5),), variability=0))
    np.testing.assert_allclose(both[150:250], -0.5 * both[:100], atol=1e-3)


def test_artifacts_vary_with_the_sampling_phase_unless_locked():
    def spread(locked):
        block = simulate(Scenario(1000, train=Train(rate_hz=29, locked=locked)), 2)
        return np.ptp([np.ptp(block.artifact_mv[p.sample : p.sample + 5]) for p in block.pulses])

    assert spread(False) > 4 * spread(True)


@pytest.mark.parametrize("seed", range(10))
def test_a_saturated_amplifier_stays_at_its_rail_for_milliseconds(seed):
    rig = hil_sim.scenario("saturated", seed, sample_rate_hz=20_000)
    block = simulate(rig, 0.6)
    railed = np.flatnonzero(np.abs(block.counts[block.pulses[0].sample :][:500]) >= 32_767)
    assert 3.9 < railed[-1] / 20 < 6.2


def test_hum_has_its_frequency_and_harmonics_and_a_glitch_is_one_sample():
    block = quiet(mains_mv=1, mains_hz=59.75, harmonics=(0, 0.5), offset_mv=2)
    spectrum = np.abs(np.fft.rfft(block.emg_mv[:, 0])) / 4000
    assert spectrum[[0, 239, 478, 717]] == pytest.approx([4, 1, 0, 0.5], abs=1e-3)
    assert np.flatnonzero(quiet(glitch_times_s=(1.5,)).emg_mv).tolist() == [3000]


def test_voluntary_emg_has_its_size_spectrum_and_rest():
    emg_mv = quiet(11, 8, voluntary_mv=0.2, voluntary_start_s=1).voluntary_mv
    assert not emg_mv[:2000].any()
    assert emg_mv[2000:].std(axis=0) == pytest.approx(np.full(8, 0.2), rel=0.05)
    hz, power = signal.welch(emg_mv[2000:, 0], 2000)
    assert 90 < hz[np.searchsorted(power.cumsum(), power.sum() / 2)] < 130


def test_the_heart_beats_at_its_rate():
    beats, _ = signal.find_peaks(quiet(20, ecg_mv=1, heart_bpm=90).ecg_mv[:, 0], 0.7)
    assert 60 * 2000 / np.diff(beats).mean() == pytest.approx(90, rel=0.03)


@pytest.mark.parametrize("name", hil_sim.SCENARIOS)
def test_scenarios_vary_with_the_seed_and_clip_the_wave_only_on_purpose(name):
    assert len({hil_sim.scenario(name, seed).muscle for seed in range(30)}) == 30
    for seed in range(2):
        rig = hil_sim.scenario(name, seed)
        block = simulate(rig, 1.5)
        assert bool(block.pulses) == (name not in ("no-stimulation", "grid"))
        assert (np.abs(block.wanted_mv).max() > rig.amplifier.range_mv) == (name == "clipped-wave")


def test_a_long_run_holds_no_more_memory():
    simulator, held = Simulator(EVERYTHING), []
    tracemalloc.start()
    try:
        for _ in range(12):
            simulator.step(2000)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < 1.5 * held[1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Scenario(500), "sample_rate_hz is 500; give a number from 1000 to 50000"),
        (lambda: Scenario(channels=1.5), "give a whole number"),
        (lambda: Scenario(electrodes=Electrodes(silent=(1,))), "channels are 0 to 0"),
        (lambda: Train(current_ma=math.nan), "current_ma is nan"),
        (lambda: Train(shape="sine"), "choose from monophasic"),
        (lambda: hil_sim.scenario("hum"), "choose from clinical"),
    ],
)
def test_bad_settings_name_the_choices(build, message):
    with pytest.raises(ValueError, match=message):
        build()
