"""All that a user's policy can read and ask for, and the examples that show it."""

import math
import pickle

import numpy as np
import pytest

import hil_sim
from examples import h_reflex, hold_torque, proportional_fes
from rtemg import InputError
from rtemg.control import Demand, Limits, Note, State, Stimulation
from rtemg.testing import run_loop
from tests.control.rigs import causes, given, rig

SET, LIMITS = Stimulation(20), Limits(40)


def asking(*features):
    def declare(policy):
        policy.asks_for = features
        return policy

    return declare


def test_a_policy_sees_the_clean_emg_the_voluntary_level_every_muscle_and_the_sensors():
    shown, effort = [], hil_sim.Background(voluntary_mv=0.1)

    def policy(now):
        shown.append(now)
        return 30 * (now.time_s > 2)

    outputs = [Stimulation(30, rate_hz=20), Stimulation(30, rate_hz=13, channel=2, emg_channel=1)]
    run = run_loop(
        rig(2, background=effort, joint=hil_sim.Joint()), outputs, LIMITS, [policy, None], duration_s=5
    )
    resting, working = ([now for now in shown if a < now.time_s < b] for a, b in ((1, 1.2), (4, 5)))
    for situations in (resting, working):
        assert np.median([now.voluntary_mv for now in situations]) == pytest.approx(0.1, rel=0.25)
    now = working[-1]
    assert now.clean_mv.shape == (2500, 2)
    assert np.ptp(now.clean_mv[:, 0]) == pytest.approx(now.latest["emg1"].amplitude_mv[0], rel=0.2)
    assert [(pulse.output, pulse.time_s > 4.8) for pulse in now.latest.values()] == [(1, True), (2, True)]
    assert now.other["torque (Nm)"] == pytest.approx(run.torque_nm[round(now.time_s * 5000) - 1], abs=0.3)
    assert now.other["angle (deg)"] > 10
    assert len(now) == 8
    assert now._replace(time_s=0).other == now.other


def test_a_demand_unpacks_as_released_and_keeps_the_rest():
    demand = Demand(5, rate_hz=20)._replace(current_ma=6)
    assert (demand, demand.rate_hz) == ((6, None, ""), 20)
    assert pickle.loads(pickle.dumps(demand)).rate_hz == 20


@pytest.mark.parametrize("device", ["p24", "rtemg"])
def test_a_policy_sets_the_rate_within_the_limit(device):
    policy = asking("rate")(
        lambda now: Demand(20, rate_hz=20 if now.time_s < 4 else 25 if now.time_s < 6 else 80)
    )
    run = run_loop(
        rig(), Stimulation(20, rate_hz=20), Limits(40, max_rate_hz=40), policy, device=device, duration_s=8
    )
    rates_hz = [1 / np.diff([p.time_s for p in given(run, 1, at_s, at_s + 1)]) for at_s in (3, 5, 7)]
    for found_hz, rate_hz in zip(rates_hz, (20, 25, 40), strict=True):
        np.testing.assert_allclose(found_hz, rate_hz)
    assert causes(run) == {"limit"}


def test_a_rate_above_the_set_one_needs_valid_waves():
    policy = asking("rate")(lambda now: Demand(20, rate_hz=50))
    run = run_loop(
        rig(1, hil_sim.Muscle(amplitude_mv=0)), Stimulation(20, rate_hz=20), LIMITS, policy, duration_s=4
    )
    np.testing.assert_allclose(np.diff([pulse.time_s for pulse in run.truth]), 0.05)


@pytest.mark.parametrize("device", ["p24", "rehastim2"])
def test_singles_and_doublets_climb_by_steps_and_come_no_faster_than_the_set_rate(device):
    refusals = set()

    @asking("single", "doublet")
    def policy(now):
        refusals.add(now.refused)
        return Demand(50, single=True) if now.time_s < 8 else Demand(50, doublet_ms=12)

    run = run_loop(
        rig(), Stimulation(50, rate_hz=1), Limits(60), policy, device=device, duration_s=10.5, trigger=True
    )
    currents_ma, intervals_s = [p.current_ma for p in run.truth], np.diff([p.time_s for p in run.truth])
    assert np.diff([0, *currents_ma]).max() <= 20
    assert currents_ma[-6:] == [50] * 6
    assert intervals_s[intervals_s < 0.999] == pytest.approx(
        [0.012] * sum(p.time_s > 8 for p in run.truth[::-2])
    )
    assert [pulse.current_ma for pulse in run.pulses if 5 < pulse.time_s < 8] == [50] * 3
    assert "pulses may follow each other at 1 Hz at most" in refusals
    assert "too_soon" in causes(run)


@pytest.mark.parametrize(
    ("feature", "changes", "words"),
    [
        ("rate", {"device": "rehastim2"}, "must change the rate, which the RehaStim2 cannot"),
        ("single", {"device": "rtemg"}, "must give single pulses, which the rtemg stimulator cannot"),
        (
            "doublet",
            {"stimulation": [SET, Stimulation(9, channel=2, emg_channel=1)]},
            "only if it drives one output",
        ),
        ("triplet", {}, "choose from 'rate', 'single', 'doublet'"),
        (
            "rate",
            {
                "limits": Limits(20, max_width_us=4000, max_charge_uc=80),
                "stimulation": [SET, Stimulation(9, channel=2, emg_channel=1)],
            },
            "more than a period",
        ),
    ],
)
def test_what_the_stimulator_cannot_give_is_refused_at_the_start(feature, changes, words):
    arguments = {"stimulation": SET, "limits": LIMITS, "policy": asking(feature)(lambda now: 0)} | changes
    with pytest.raises(InputError, match=words):
        run_loop(rig(2), **arguments)


def test_a_demand_that_was_not_declared_is_a_fault():
    run = run_loop(rig(), SET, LIMITS, lambda now: Demand(10, single=True))
    assert (run.state, run.reason) == (State.FAULT, "the policy must list 'single' in its asks_for")
    assert not run.truth


def test_a_policy_can_warn_and_end_its_output():
    def policy(now):
        return Demand(10, reason="enough", note=Note("warning", "mind the leads", {}), done=now.time_s > 2)

    run = run_loop(rig(), SET, LIMITS, policy)
    assert (run.state, run.reason, run.warnings) == (State.STOPPED, "enough", ["mind the leads"])


@pytest.mark.parametrize("seed", range(2))
def test_the_example_of_proportional_fes_follows_the_effort_and_lets_go(seed):
    run = proportional_fes.simulate(seed)
    times_s, currents_ma = np.transpose([(pulse.time_s, pulse.current_ma) for pulse in run.truth])
    assert np.corrcoef(np.sin(np.pi * (times_s - 2.2) / 8) ** 2, currents_ma)[0, 1] > 0.9
    assert currents_ma.max() > 24
    assert not given(run, 1, 9.6, 10.6)
    assert run.reason == "the duration is reached"


def test_the_example_of_h_reflexes_waits_for_the_background_and_holds_the_m_wave():
    run, policy = h_reflex.simulate()
    times_s = np.array([pulse.time_s for pulse in run.truth])
    assert len(times_s) == len(policy.reflexes_mv) >= 10
    assert np.diff(times_s).min() >= 5
    assert np.all(0.04 * np.sin(np.pi * times_s / 7) ** 2 > 0.012)
    assert [pulse.amplitude_mv[0] for pulse in run.truth[4:]] == pytest.approx(
        [1.5] * (len(times_s) - 4), rel=0.15
    )
    assert policy.reflexes_mv == pytest.approx([pulse.h_amplitude_mv[0] for pulse in run.truth], rel=0.15)


def test_the_example_of_a_held_torque_goes_on_without_its_sensor_for_a_while():
    run = hold_torque.simulate()
    np.testing.assert_allclose(run.torque_nm[4 * 4000 : 15 * 4000], 20, rtol=0.07)
    np.testing.assert_allclose(run.torque_nm[15 * 4000 : math.floor(19.9 * 4000)], 20, rtol=0.1)
    assert run.reason == "the torque is no longer known"
    assert run.truth[-1].current_ma > 27
