"""Several outputs, bursts, the hand and the staircase, on the virtual clock."""

import dataclasses
import math

import numpy as np
import pytest

import hil_sim
from rtemg import InputError
from rtemg.control import Hold, Limits, Rest, Staircase, State, Stimulation
from rtemg.findings.recruitment import Recruitment
from rtemg.testing import run_loop
from tests.control.rigs import FRESH, Disturbed, bursts_of, causes, currents_ma, given, rig, scenario

LIMITS, QUICK = Limits(60), Limits(60, max_rise_ma_s=100)
CYCLING = {"on_s": 0.4, "off_s": 0.6}


def pair(**more):
    return [
        Stimulation(30, **CYCLING, **more),
        Stimulation(20, channel=2, emg_channel="emg2", phase_s=0.5, **CYCLING, **more),
    ]


def test_a_run_is_the_same_each_time():
    first, second = (
        run_loop(rig(1, hil_sim.Muscle()), Stimulation(30), LIMITS, Hold(), duration_s=6) for _ in "12"
    )
    assert first.notes == second.notes
    np.testing.assert_array_equal(*([pulse.stretch for pulse in run.pulses] for run in (first, second)))


def test_the_device_sets_the_steps_and_the_delay_holds_the_emg_back():
    run = run_loop(rig(), Stimulation(21), LIMITS, device="rehastim2", delay_s=0.2, duration_s=4)
    assert set(currents_ma(run)) == set(range(2, 21, 2))
    assert run.truth[0].time_s == pytest.approx(1.3, abs=0.03)


def test_an_exception_in_a_policy_reaches_the_test():
    with pytest.raises(ZeroDivisionError):
        run_loop(rig(), Stimulation(20), LIMITS, lambda now: 1 / 0)


@pytest.mark.parametrize("device", ["p24", "rehastim2"])
def test_bursts_alternate_gain_ground_slowly_return_quickly_and_end_at_their_count(device):
    run = run_loop(rig(2), pair(bursts=9), LIMITS, device=device)
    assert (run.state, [status.bursts for status in run.output_status]) == (State.STOPPED, [9, 9])
    for output, set_ma in ((1, 30), (2, 20)):
        bursts = bursts_of(run, output)
        assert [burst[0].time_s for burst in bursts[1:]] == pytest.approx(
            np.arange(1, 9) + 0.5 + output / 2, abs=0.06
        )
        tops_ma = [burst[-1].current_ma for burst in bursts]
        assert np.diff([0, *tops_ma]).max() <= 20 * 0.4
        assert bursts[-1][0].current_ma < set_ma / 3
        assert {pulse.current_ma for pulse in bursts[-1][4:]} == {set_ma}
    assert any("a burst ended at" in text and "max_rise_ma_s" in text for text in run.warnings)


def test_each_pulse_names_its_output_and_muscle_and_each_command_its_burst():
    run = run_loop(rig(2), pair(bursts=4), QUICK)
    true_s = np.array([pulse.time_s for pulse in run.truth])
    named = [pulse for pulse in run.pulses if pulse.output]
    assert len(named) > 0.9 * len(run.truth)
    for pulse in named:
        output = run.truth[np.abs(true_s - pulse.time_s).argmin()].output + 1
        assert (pulse.output, pulse.muscle) == (output, f"emg{output}")
    stops = [note.values for note in run.notes if note.values.get("command") == "stop"]
    assert [(stop["output"], stop["burst"]) for stop in stops[:-1]] == [
        (o, n) for n in (1, 2, 3, 4) for o in (1, 2)
    ]


@pytest.mark.parametrize(("ramp_s", "top_ma"), [(None, 7), (0.1, 30)])
def test_a_policy_that_makes_its_own_bursts_returns_quickly_only_with_a_ramp_and_is_told_otherwise(
    ramp_s, top_ma
):
    run = run_loop(
        rig(), Stimulation(30, ramp_s=ramp_s), LIMITS, lambda now: 30 * (now.time_s % 1 < 0.4), duration_s=9
    )
    assert max(currents_ma(run)) == pytest.approx(top_ma, abs=1)
    assert "slowed" in causes(run)


def test_a_fault_on_one_output_stops_all_and_names_it():
    lead_off = Disturbed(scenario(2), lambda time_s: np.array([1, 1 if time_s < 4 else math.nan]))
    run = run_loop(lead_off, pair(), QUICK, duration_s=8)
    assert [status.state for status in run.output_status] == [State.FAULT] * 2
    assert run.reason.startswith("output 2 (emg2): no fresh EMG")
    assert run.truth[-1].time_s < 4.3


def test_an_output_ends_at_its_own_count_and_the_other_goes_on():
    first, second = pair()
    run = run_loop(rig(2), [dataclasses.replace(first, bursts=2), second], QUICK, duration_s=5)
    assert [status.bursts for status in run.output_status] == [2, 4]
    assert run.notes[-1].text == "Stop: the duration is reached"


def test_rest_pauses_the_tired_muscle_between_bursts_and_leaves_the_other_at_work():
    tiring = hil_sim.Muscle(fresh_s=4, tire_s=3, recover_s=60)
    simulator = hil_sim.Simulator(scenario(2, tiring, others=(hil_sim.Output((1,), None, FRESH),)))
    run = run_loop(simulator, pair(), QUICK, [Rest(pause_at=0.15, rest_s=30), Rest()], duration_s=16)
    assert given(run, 1)[-1].fatigue == pytest.approx(0.15, abs=0.05)
    assert given(run, 1)[-1].time_s < 14 < 15 < given(run, 2)[-1].time_s


def test_hold_carries_its_dose_from_burst_to_burst():
    tiring = hil_sim.Muscle(fresh_s=5, tire_s=5, recover_s=60, potentiation=0)
    policy = Hold()
    run = run_loop(rig(1, tiring), Stimulation(30, **CYCLING), QUICK, policy, duration_s=18)
    last = bursts_of(run)[-1][5:]
    assert min(pulse.current_ma for pulse in last) > 33
    assert [pulse.amplitude_mv[0] for pulse in last] == pytest.approx(
        [policy.target_mv] * len(last), rel=0.05
    )


def test_steps_by_hand_move_one_output_and_are_logged():
    hand = [(4, "up", 1), (6, "up", 1), (4, "down", 2)]
    run = run_loop(rig(2), pair(), QUICK, by_hand=hand, duration_s=8)
    assert [max(currents_ma(run, output, 7)) for output in (1, 2)] == [32, 19]
    logged = [(n.values["output"], n.values["set_current_ma"]) for n in run.notes if "hand" in n.values]
    assert logged == [(1, 31), (2, 19), (1, 32)]


def test_a_held_key_keeps_to_the_rise_limit_leaves_nothing_queued_and_ends_at_the_maximum():
    held = [(time_s, "up", None) for time_s in np.r_[0:9:0.03, 11:16:0.03]]
    no_wave = rig(1, hil_sim.Muscle(amplitude_mv=0))
    run = run_loop(no_wave, Stimulation(10), Limits(17, max_rise_ma_s=2), by_hand=held, duration_s=16)
    assert 11 <= max(currents_ma(run, 1, 0, 9)) <= 10 + 2 * 3
    assert max(currents_ma(run, 1, 9, 11)) <= max(currents_ma(run, 1, 0, 9)) + 0.5
    assert currents_ma(run)[-1] == 17
    assert "hand_limit" in causes(run)


def test_a_pause_by_hand_is_immediate_takes_no_step_up_and_is_followed_by_a_slow_start():
    hand = [(6.2, "pause", None), (7, "up", 1), (9, "resume", 1)]
    run = run_loop(rig(2), pair(), LIMITS, by_hand=hand, duration_s=10)
    assert not given(run, 1, 6.22, 9) + given(run, 2, 6.22)
    assert 0 < max(currents_ma(run, 1, 9)) <= 8
    assert [(status.paused, status.set_dose.current_ma) for status in run.output_status] == [
        (False, 30),
        (True, 20),
    ]


@pytest.mark.parametrize(
    "policy", [None, lambda: Hold(4), lambda: lambda now: 30], ids=["constant", "hold", "own"]
)
def test_no_policy_undoes_steps_down(policy):
    hand = [(5 + step / 10, "down", 1) for step in range(6)]
    run = run_loop(rig(), Stimulation(30), LIMITS, policy and policy(), by_hand=hand, duration_s=9)
    assert currents_ma(run, 1, 5.6) == pytest.approx([currents_ma(run, 1, 0, 5)[-1] - 6] * 101, abs=1)


def test_a_step_down_during_the_ramp_ends_it():
    run = run_loop(rig(), Stimulation(30), LIMITS, by_hand=[(2, "down", 1)], duration_s=4)
    assert currents_ma(run)[-1] < max(currents_ma(run)) < 20


@pytest.mark.parametrize(
    ("rate_hz", "policy"), [(30, Staircase), (2, lambda: Staircase(stairs=15, stair_s=1.2, between_s=0))]
)
def test_a_staircase_finds_threshold_and_m_max_and_ends_at_the_plateau(rate_hz, policy):
    muscle, policy = hil_sim.Muscle(half_ma=15, tire_s=math.inf, potentiation=0), policy()
    run = run_loop(rig(1, muscle), Stimulation(60, rate_hz=rate_hz), LIMITS, policy)
    full = hil_sim.simulate(scenario(1, muscle, train=hil_sim.Train(130)), 1).pulses[-1].amplitude_mv[0]
    assert policy.result["m_max_mv"] == pytest.approx(full, rel=0.05)
    assert policy.result["threshold_ma"] == pytest.approx(6, abs=3)  # 5 % of the units fire at 6.1 mA
    assert max(currents_ma(run)) == policy.result["curve"][-1][0] < 60
    assert run.reason == "the staircase has ended"


@pytest.mark.parametrize(("muscles", "stimulation"), [(1, Stimulation(60)), (2, pair())])
def test_a_staircase_gives_the_threshold_and_m_max_of_the_runs_recruitment_curve(muscles, stimulation):
    policies = [Staircase(stairs=12) for _ in range(muscles)]
    run, recruitment = run_loop(rig(muscles), stimulation, LIMITS, policies), Recruitment()
    for pulse in run.pulses:
        recruitment.add(pulse)
    for channel, policy in enumerate(policies):
        found = recruitment.curve(channel)[0].figures()
        assert policy.result["threshold_ma"] == pytest.approx(found["threshold"], rel=0.01)
        assert policy.result["m_max_mv"] == (found["m_max_mv"] if policy.result["plateau_ma"] else None)


def test_a_staircase_that_starts_above_the_threshold_says_so():
    policy, limits = Staircase(stairs=2), Limits(60, max_rise_ma_s=10_000)
    run = run_loop(rig(1, hil_sim.Muscle(half_ma=15)), Stimulation(60), limits, policy)
    assert policy.result["threshold_ma"] is None
    assert any("threshold lies below the first stair" in note.text for note in run.notes)


def test_staircases_take_turns_and_give_no_m_max_without_a_plateau():
    policies = [Staircase(stairs=4), Staircase(stairs=4)]
    run = run_loop(rig(2), pair(), LIMITS, policies)
    assert given(run, 1)[-1].time_s < given(run, 2)[0].time_s
    assert [[current for current, _ in policy.result["curve"]] for policy in policies] == [
        [7.5, 15, 22.5, 30],
        [5, 10, 15, 20],
    ]
    assert [policy.result["m_max_mv"] for policy in policies] == [None, None]


def test_a_staircase_whose_pulses_do_not_show_ends_at_half_its_height():
    dead = rig(1, hil_sim.Muscle(amplitude_mv=0), artifact=hil_sim.Artifact(size_mv=0))
    run = run_loop(dead, Stimulation(40), LIMITS, Staircase(stairs=10))
    assert "do not show" in run.reason
    assert 20 <= max(currents_ma(run)) <= 24


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"stimulation": []}, "a list with one for each output"),
        ({"stimulation": [Stimulation(9), Stimulation(9, emg_channel=1)]}, "two outputs have channel 1"),
        ({"stimulation": [Stimulation(9), Stimulation(9, channel=2)]}, "both watch emg1"),
        ({"stimulation": Stimulation(9, emg_channel="quad")}, "choose from emg1, emg2"),
        ({"stimulation": Stimulation(9, channel=3)}, "the simulator has 2 muscle"),
        ({"stimulation": Stimulation(9, rate_hz=1), "policy": Staircase()}, "at 1 Hz give at least 2"),
        ({"limits": [LIMITS]}, "limits has 1 items, but stimulation has 2"),
        ({"limits": [LIMITS, Limits(10)]}, "output 2: current_ma is 20"),
        ({"policy": Hold()}, "share one Hold"),
        ({"device": "rtemg"}, "one output at a time"),
        ({"by_hand": [(1, "up", None)]}, "a step up needs its output"),
        ({"by_hand": [(1, "up", 3)]}, "there is no output 3"),
        ({"by_hand": [(1, "more", 1)]}, "choose from 'up'"),
        ({"simulator": scenario()}, "give a hil_sim.Simulator"),
    ],
)
def test_a_protocol_that_cannot_run_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        run_loop(**{"simulator": rig(2), "stimulation": pair(), "limits": LIMITS} | changes)


def test_in_a_staircase_the_neighbours_crosstalk_is_never_measured():
    muscles = hil_sim.scenario("muscles-alternating")
    muscles = dataclasses.replace(
        muscles, train=None, others=tuple(dataclasses.replace(other, train=None) for other in muscles.others)
    )
    outputs = [Stimulation(100, rate_hz=30), Stimulation(100, rate_hz=30, channel=2, emg_channel=1)]
    run = run_loop(
        hil_sim.Simulator(muscles), outputs, Limits(100), [Staircase(stairs=8), Staircase(stairs=8)]
    )
    for own, other in ((0, 1), (1, 0)):
        measured = np.array([pulse.measured for pulse in run.pulses if pulse.output == own + 1])
        assert measured[:, own].mean() > 0.8
        assert not measured[:, other].any()
