import math

import numpy as np
import pytest

import hil_sim

FRESH = hil_sim.Muscle(tire_s=math.inf, potentiation=0)


def scenario(muscle=FRESH, **train):
    return hil_sim.Scenario(2000, train=hil_sim.Train(130, **train), muscle=muscle, joint=hil_sim.Joint(2))


def test_twitches_sum_along_a_force_frequency_curve_and_fuse():
    last = [hil_sim.simulate(scenario(rate_hz=hz), 3).torque_nm[-2000:] for hz in (1, 5, 10, 15, 30, 60)]
    means_nm, ripples = np.mean(last, axis=1), np.ptp(last, axis=1) / np.max(last, axis=1)
    assert np.all(np.diff(means_nm[:-1]) > 1)
    assert means_nm[-2:] == pytest.approx([60, 60], rel=0.02)
    assert 0.08 < last[0].max() / 60 < 0.25
    assert ripples[0] > 0.99 > 0.05 > ripples[-2]
    assert np.argmax(last[0]) / 2 - 500 == pytest.approx(12 + 60, abs=1)


def test_the_angle_follows_the_torque_and_the_sensors_follow_the_emg():
    simulator = hil_sim.Simulator(scenario())
    values, _ = simulator.read(6000)
    assert simulator.description.labels == ("emg1", "torque (Nm)", "angle (deg)")
    assert values[-100:, 1:].mean(axis=0) == pytest.approx([60, 120], rel=0.03)
    assert values[1400, 2] / 120 < 0.7 * values[1400, 1] / 60


def test_force_falls_faster_than_the_wave_and_returns_later():
    block = hil_sim.simulate(scenario(hil_sim.Muscle(), burst_s=(8, 20)), 30)
    force, wave = np.transpose([(block.torque_nm[p.sample], p.amplitude_mv[0]) for p in block.pulses])
    fresh, tired, rested = 30, 239, -1
    assert force[tired] / force[fresh] < 0.75 * wave[tired] / wave[fresh]
    assert force[rested] / force[fresh] < 0.7 < 0.95 < wave[rested] / wave[fresh]


def test_a_twitch_is_larger_after_a_tetanus():
    muscle = hil_sim.Muscle(tire_s=math.inf, fresh_s=0)
    changes = hil_sim.Change(1.4, rate_hz=30), hil_sim.Change(4, rate_hz=0.5)
    torque_nm = hil_sim.simulate(scenario(muscle, rate_hz=1, changes=changes), 7).torque_nm
    assert torque_nm[-2200:].max() > 1.1 * torque_nm[:2000].max()


def test_any_steps_give_the_same_sensors_and_the_same_emg_as_without_a_joint():
    whole, simulator = hil_sim.simulate(scenario(), 1), hil_sim.Simulator(scenario())
    parts = [simulator.step(samples)._replace(start=0) for samples in (0, 1, 1100, 7, 892)]
    np.testing.assert_array_equal(np.concatenate([part.sensors for part in parts]), whole.sensors)
    plain = hil_sim.simulate(hil_sim.Scenario(**vars(scenario()) | {"joint": None}), 1)
    np.testing.assert_array_equal(plain.emg_mv, whole.emg_mv)
    assert plain.torque_nm is None
