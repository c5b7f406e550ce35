"""Finite fibres, several outputs, and what else the whole rigs are made of."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import hil_sim
from hil_sim import (
    Amplifier,
    Artifact,
    Background,
    Change,
    Electrodes,
    Fibres,
    Muscle,
    Output,
    Scenario,
    Simulator,
    Train,
    simulate,
)
from hil_sim.amplifier import EmgFilter, emg_response
from tests.hil_sim.test_simulator import column, one_artifact, quiet

FRESH = Muscle(duration_ms=20, tire_s=math.inf, potentiation=0, variability=0, fibres=Fibres())
TIRING = replace(FRESH, fresh_s=0, tire_s=0.1)
SLOW = Train(start_s=0, rate_hz=10)
THREE = Scenario(
    2000,
    channels=3,
    train=Train(start_s=0.01, doublet_ms=8, burst_s=(0.1, 0.2), swing=0.3),
    muscle=replace(TIRING, fibres=Fibres(slide_mm=4)),
    electrodes=Electrodes(crosstalk=0.1),
    amplifier=Amplifier(highpass_hz=20, highpass_order=2, lowpass_hz=450, resonance=2),
    background=Background(hum_spike_mv=0.3),
    others=(
        Output((2,), Train(start_s=0.0101, rate_hz=41), FRESH, Artifact(blunt_ms=4, ringing=0.2)),
        Output((), Train(start_s=0.0099, rate_hz=17)),
    ),
)


def waves(muscle, train=SLOW, duration_s=1, **parts):
    """The block, and the first 100 ms after each pulse on the first channel."""
    block = simulate(Scenario(train=train, muscle=muscle, **parts), duration_s)
    return block, np.array([block.m_wave_mv[p.sample : p.sample + 1000, 0] for p in block.pulses])


def unlikeness(first, second, scale=1):
    """One minus the correlation of `second` with `first` at this time scale, at the best shift."""
    scaled = np.interp(np.arange(len(first)) / scale, np.arange(len(first)), first)
    return 1 - signal.correlate(second, scaled).max() / np.linalg.norm(scaled) / np.linalg.norm(second)


def test_released_scenarios_give_the_samples_they_always_gave():
    names = "both-tails", "neighbour", "h-reflex", "mains", "slow-artifact"
    blocks = [simulate(hil_sim.scenario(name, 1), 3) for name in names]
    assert [int(np.abs(block.counts).sum()) for block in blocks] == pytest.approx(
        [10090279, 10164309, 2667482, 37481645, 4791220], abs=3
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_fibre_wave_has_its_length_size_and_no_offset(seed):
    _, (wave, *_) = waves(FRESH, replace(SLOW, current_ma=130), 0.1, seed=seed)
    first, last = np.flatnonzero(np.abs(wave) > 0.02 * np.abs(wave).max())[[0, -1]] / 10
    assert first > FRESH.latency_ms
    assert 15 < last - first < 25
    assert np.ptp(wave) == pytest.approx(FRESH.amplitude_mv, rel=0.02)
    assert abs(wave.sum()) < 0.002 * np.abs(wave).sum()


def test_a_belly_tendon_wave_has_a_long_second_phase():
    _, (wave, *_) = waves(replace(FRESH, fibres=Fibres("belly-tendon")), duration_s=0.1)
    assert wave.argmax() < wave.argmin()
    assert (wave < 0.1 * wave.min()).sum() > 1.4 * (wave > 0.1 * wave.max()).sum()


@pytest.mark.parametrize("unevenness", [0, 0.9])
def test_the_true_span_holds_each_definition_of_stretch(unevenness):
    muscle, amplifier = replace(TIRING, fibres=Fibres(unevenness=unevenness)), Amplifier(highpass_hz=20)
    block, (fresh, *_, tired) = waves(muscle, amplifier=amplifier)
    pulse, scales = block.pulses[-1], np.arange(1.2, 2.2, 0.005)
    misfits = [unlikeness(fresh, tired, scale) for scale in scales]
    power = np.abs(np.fft.rfft([fresh, tired])) ** 2
    mean_hz = power @ np.arange(501) / power.sum(axis=1)
    three = scales[np.argmin(misfits)], mean_hz[0] / mean_hz[1], muscle.velocity_m_s / pulse.velocity_m_s
    assert pulse.stretch == pytest.approx(three[0], rel=0.01)
    assert pulse.stretch_span == pytest.approx((min(three), max(three)), rel=0.01)
    assert (min(misfits) > 0.005, max(three) > 1.1 * min(three)) == (bool(unevenness),) * 2


def test_current_and_sliding_change_the_shape_but_are_not_fatigue():
    block, (weak, strong) = waves(FRESH, replace(SLOW, current_ma=16, changes=(Change(0.1, 90),)), 0.2)
    assert unlikeness(weak, strong) > 0.001
    moving = replace(FRESH, fibres=Fibres(slide_mm=8))
    moved, (rested, *_, contracted, rested_again) = waves(moving, replace(SLOW, burst_s=(0.5, 1.5)), 2.1)
    assert np.abs(contracted - rested).max() > 0.1 * np.ptp(rested)
    np.testing.assert_allclose(rested_again, rested, atol=1e-3)
    assert {pulse.stretch_span for pulse in block.pulses + moved.pulses} == {(1, 1)}


def test_a_fibre_wave_reaches_the_next_electrodes_later():
    block, _ = waves(FRESH, duration_s=0.1, channels=2)
    first, second = block.m_wave_mv.T
    assert 0.5 < (signal.correlate(second, first).argmax() - 999) / 10 < 2.5


@pytest.mark.parametrize("order", [2, 3, 4])
def test_artifact_and_emg_pass_the_same_ringing_band_pass(order):
    amplifier = Amplifier(highpass_hz=20, highpass_order=2, lowpass_hz=450, lowpass_order=order, resonance=3)
    artifact = one_artifact(Train(width_us=1000, shape="monophasic"), amplifier=amplifier)
    pulse = np.interp(np.arange(5000), [0, 1, 49, 50, 51], [0.5, 1, 1, 0.5, 0])
    filtered = EmgFilter(Scenario(50_000, amplifier=amplifier), 1).alone(pulse)
    np.testing.assert_allclose(artifact, filtered, atol=0.003)
    gain = np.abs(emg_response(amplifier, np.array([2, 20, 450])))
    assert gain == pytest.approx(np.array([0.01, 1, 3]) / [1, 2**0.5, 2**0.5], rel=0.01)


def test_a_blunt_artifact_is_wide_and_smooth_and_rings():
    artifact = one_artifact(artifact=Artifact(1, blunt_ms=5, ringing=0.2, ringing_hz=200, variability=0))
    assert artifact.max() == pytest.approx(1, abs=0.02)
    assert (artifact > 0.5).sum() / 50 == pytest.approx(2.5, abs=0.1)
    assert np.abs(np.diff(artifact)).max() * 50 < 0.9
    troughs, _ = signal.find_peaks(-artifact, 0.01)
    assert np.diff(troughs[1:]) / 50 == pytest.approx([5] * 3, abs=0.05)


def test_doublets_open_each_burst_and_the_current_drifts_and_swings():
    block = simulate(Scenario(1000, train=replace(SLOW, burst_s=(0.2, 0.3), doublet_ms=8)), 0.7)
    np.testing.assert_allclose(column(block, "time_s"), [0, 0.008, 0.1, 0.5, 0.508, 0.6])
    block = simulate(Scenario(1000, train=replace(SLOW, swing=0.5, swing_s=0.4, drift_ma_s=100)), 1)
    np.testing.assert_allclose(column(block, "current_ma"), [30, 60, 50, 30, 70, 120, 90, 50, 110, 130])


@pytest.mark.parametrize("spikes", [1, 2])
def test_hum_spikes_keep_the_mains_rate_on_their_channels(spikes):
    emg_mv = quiet(1, 2, hum_spike_mv=1, hum_spikes=spikes, hum_spike_channels=(1,)).emg_mv
    assert not emg_mv[:, 0].any()
    assert len(signal.find_peaks(emg_mv[:, 1], 0.6)[0]) == 50
    assert len(signal.find_peaks(-emg_mv[:, 1], 0.6)[0]) == 50 * (spikes - 1)


@pytest.mark.parametrize("crosstalk", [0, 0.1])
def test_an_output_drives_its_own_muscle_and_its_artifact_reaches_all(crosstalk):
    others = (Output((1,), None, artifact=Artifact(reach=0.2)),)
    rig = Scenario(channels=2, train=None, electrodes=Electrodes(crosstalk=crosstalk), others=others)
    simulator = Simulator(rig)
    simulator.command(30, 300, 20, output=1)
    block = simulator.step(1000)
    assert column(block, "output").tolist() == [1, 1]
    (far_wave, wave), (far_artifact, artifact) = np.ptp([block.m_wave_mv, block.artifact_mv], axis=1)
    assert wave > 3
    assert 0.6 * crosstalk <= far_wave / wave <= crosstalk
    assert 0.1 < far_artifact / artifact <= 0.2
    simulator.command(30, 300, 50)
    assert np.bincount(column(simulator.step(1000), "output")).tolist() == [5, 2]
    simulator.stop()
    assert not simulator.step(1000).pulses


def test_several_outputs_give_the_same_run_in_any_steps():
    simulator, whole = Simulator(THREE), Simulator(THREE).step(700)
    blocks = [simulator.step(7) for _ in range(100)]
    np.testing.assert_array_equal(np.concatenate([block.emg_mv for block in blocks]), whole.emg_mv)
    assert [p.output for block in blocks for p in block.pulses] == column(whole, "output").tolist()
    assert set(column(whole, "output")) == {0, 1, 2}
    assert (np.diff(column(whole, "time_s")) >= 0).all()


def test_a_true_pulse_unpacks_as_nine_fields_and_pickles_with_the_rest():
    pulse = pickle.loads(pickle.dumps(simulate(THREE, 0.011).pulses[0]))
    assert (len(pulse), pulse.output) == (9, 2)
    assert hil_sim.TruePulse(*pulse).stretch_span == (pulse.stretch, pulse.stretch)


@pytest.mark.parametrize("name", hil_sim.RIGS)
def test_rigs_vary_with_the_seed_and_every_output_fires_without_clipping_a_wave(name):
    assert len({hil_sim.scenario(name, seed).muscle for seed in range(30)}) == 30
    rig = hil_sim.scenario(name, 1, sample_rate_hz=2000)
    block = simulate(rig, 1.6)
    assert set(column(block, "output")) == set(range(len(rig.others) + 1))
    assert block.m_wave_mv.any() == (not name.startswith("blunt") or name == "blunt-with-wave")
    assert np.abs(block.wanted_mv).max() < rig.amplifier.range_mv


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Scenario(others=(Output((1,)),)), "channels are 0 to 0"),
        (lambda: Scenario(others=(Output((0,)),) * 2), "each channel once"),
        (lambda: Scenario(others=(Output(()),) * 8), "at most 7"),
        (lambda: Scenario(background=Background(hum_spike_channels=(1,))), "hum_spike_channels is"),
        (lambda: Simulator().command(30, 300, 30, output=1), "outputs are 0 to 0"),
        (lambda: Train(rate_hz=100, doublet_ms=10), "less than the period"),
        (lambda: Fibres("monopolar"), "choose from bipolar"),
        (lambda: Artifact(ringing=0.1), "needs blunt_ms"),
        (lambda: Amplifier(lowpass_order=1, resonance=2), "cannot ring"),
    ],
)
def test_bad_settings_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
