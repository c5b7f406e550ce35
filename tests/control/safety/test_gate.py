"""What a lab's policies, keys and rigs could do to a dose within the limits."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest

import hil_sim
from rtemg.control import Constant, Demand, Hold, Limits, Rest, Staircase, State, Stimulation
from rtemg.control.safety import rules
from rtemg.testing import run_loop
from tests.control.rigs import FRESH, Disturbed, causes, currents_ma, given, rig, scenario

SET, LIMITS = Stimulation(30), Limits(60)


def test_the_manual_has_every_rule_in_order():
    page = (Path(__file__).parents[3] / "docs/safety.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| `(\w+)` \| (.*?) \|(?: (\w+) \|)?$", page.partition("## The rules")[2], re.MULTILINE
    )
    wanted = [(check.name, check.rule, check.effect.title()) for check in rules.CHECKS]
    wanted += [(rule.name, rule.rule, "") for rule in (*rules.BARS, *rules.BOUNDS, *rules.PACES)]
    assert rows[: len(wanted)] == wanted


@pytest.mark.parametrize("base", [Constant, Rest, Hold, Staircase, object])
def test_the_hand_caps_every_policy_and_it_is_told(base):
    class Stubborn(base):
        refusals = ()

        def __call__(self, now):
            self.refusals += (now.refused,)
            return Demand(30, 300 if now.time_s < 5 else 400)

    policy, hand = Stubborn(), [(4 + step / 20, "down", 1) for step in range(10)]
    run = run_loop(rig(), SET, LIMITS, policy, by_hand=hand, duration_s=7)
    assert {(pulse.current_ma, pulse.width_us) for pulse in given(run, 1, 4.5)} == {(20, 300)}
    assert policy.refusals[-1] == "the operator has set at most 20 mA"
    assert "hand" in causes(run)


def test_hold_does_not_make_up_for_fatigue_past_a_step_down():
    run = run_loop(
        rig(1, hil_sim.Muscle(tire_s=3)), SET, LIMITS, Hold(), by_hand=[(6, "down", 1)], duration_s=10
    )
    before_ma = currents_ma(run, 1, 0, 6)[-1]
    assert before_ma > 31
    assert before_ma - 1.5 <= currents_ma(run)[-1] == max(currents_ma(run, 1, 6.02)) < before_ma
    assert "hold_limit" in causes(run)


@pytest.mark.parametrize("pressed_s", [6.6, 6.9, 7.2, 7.5])
def test_a_step_down_in_a_staircase_caps_every_later_stair(pressed_s):
    run = run_loop(rig(), Stimulation(60), LIMITS, Staircase(), by_hand=[(pressed_s, "down", 1)])
    cap_ma = currents_ma(run, 1, 0, pressed_s + 0.02)[-1] - 1
    assert (
        max([0, *currents_ma(run, 1, pressed_s + 0.02)]) <= cap_ma == run.output_status[0].set_dose.current_ma
    )
    assert run.reason == "the staircase has ended"


class Peeling(hil_sim.Simulator):
    def __init__(self, artifact, hum_mv):
        super().__init__(scenario(artifact=hil_sim.Artifact(size_mv=4)))
        self._growth, self._hum_mv = artifact, hum_mv

    def step(self, samples):
        block = super().step(samples)
        time_s = (block.start + np.arange(samples)[:, None]) / 5000
        loose = np.clip((time_s - 5) / 60, 0, 1)
        change = self._growth * block.artifact_mv + self._hum_mv * np.sin(100 * np.pi * time_s)
        return block._replace(emg_mv=block.emg_mv + loose * (change - 0.7 * block.m_wave_mv))


@pytest.mark.parametrize(
    ("artifact", "hum_mv", "sign"),
    [(1, 1, "has grown"), (1, 0, "artifact has grown"), (0, 1, "hum has grown")],
)
def test_hold_stops_rising_as_the_recording_electrode_peels_off(artifact, hum_mv, sign):
    run = run_loop(Peeling(artifact, hum_mv), Stimulation(24), LIMITS, Hold(), duration_s=25)
    assert max(currents_ma(run)) <= 27
    assert currents_ma(run)[-1] == 24
    assert any(sign in text for text in run.warnings)


@pytest.mark.parametrize("crosstalk", [0.25, 0.6])
@pytest.mark.parametrize("rate_hz", [30, 23])
def test_hold_does_not_rise_on_the_wave_of_another_outputs_muscle(crosstalk, rate_hz):
    dead = hil_sim.Output((1,), None, hil_sim.Muscle(amplitude_mv=0))
    electrodes = hil_sim.Electrodes(crosstalk=crosstalk)
    simulator = rig(2, hil_sim.Muscle(tire_s=3), others=(dead,), electrodes=electrodes)
    outputs = [SET, Stimulation(25, channel=2, emg_channel=1, rate_hz=rate_hz)]
    run = run_loop(simulator, outputs, LIMITS, [Constant(), Hold()], duration_s=12)
    assert max(currents_ma(run, 2)) == 25
    assert causes(run) & {"wrong_channel", "blind"}


def test_hold_does_not_rise_on_a_wave_that_was_there_before_its_output_began():
    unrecorded = hil_sim.Output((), hil_sim.Train(rate_hz=23, start_s=0.1), hil_sim.Muscle(tire_s=4))
    simulator = hil_sim.Simulator(
        scenario(
            1,
            hil_sim.Muscle(amplitude_mv=0),
            others=(unrecorded,),
            electrodes=hil_sim.Electrodes(crosstalk=0.5),
        )
    )
    run = run_loop(simulator, Stimulation(25), LIMITS, Hold(), duration_s=12)
    assert max(currents_ma(run)) == 25


def test_two_muscles_of_their_own_are_both_held():
    small = hil_sim.Output((1,), None, hil_sim.Muscle(amplitude_mv=3, tire_s=8))
    simulator = rig(
        2, hil_sim.Muscle(tire_s=8), others=(small,), electrodes=hil_sim.Electrodes(crosstalk=0.1)
    )
    outputs = [SET, Stimulation(30, channel=2, emg_channel=1)]
    run = run_loop(simulator, outputs, LIMITS, [Hold(), Hold()], duration_s=11)
    assert min(currents_ma(run, 1)[-1], currents_ma(run, 2)[-1]) > 32
    assert "wrong_channel" not in causes(run)


@pytest.mark.parametrize(
    ("stimulation", "hand"),
    [(Stimulation(24), [(10, "pause", 1), (30, "resume", 1)]), (Stimulation(24, on_s=9, off_s=20), [])],
    ids=["by hand", "between bursts"],
)
def test_after_a_long_rest_hold_meets_its_target_from_below(stimulation, hand):
    policy, muscle = Hold(), hil_sim.Muscle(tire_s=4, recover_s=4, potentiation=0)
    run = run_loop(rig(1, muscle), stimulation, LIMITS, policy, by_hand=hand, duration_s=34)
    assert currents_ma(run, 1, 0, 10)[-1] > 32
    after_mv = np.array([pulse.amplitude_mv[0] for pulse in given(run, 1, 29)]) / policy.target_mv
    assert after_mv.max() < 1.05
    assert after_mv[-1] > 0.95


def test_after_a_long_rest_no_policy_returns_at_once_to_more_than_the_set_dose():
    run = run_loop(rig(), Stimulation(24, on_s=4, off_s=11), LIMITS, lambda now: 44, duration_s=18)
    assert currents_ma(run, 1, 0, 6)[-1] == currents_ma(run)[-1] == 44
    assert max(currents_ma(run, 1, 15, 16.25)) <= 24 + 20 * 0.25


def test_a_staircase_on_a_tiring_muscle_warns_of_its_reference_and_the_next_run_allows_for_it():
    stairs = run_loop(rig(1, hil_sim.Muscle()), Stimulation(80), Limits(80), Staircase())
    assert "late_reference" in causes(stairs)
    run = run_loop(
        rig(1, hil_sim.Muscle()), SET, LIMITS, Rest(), reference_mv=stairs.reference_mv, duration_s=12
    )
    assert run.truth[-1].fatigue == pytest.approx(0.2, abs=0.04)
    assert causes(run) == {"stored_reference"}


def test_rest_pauses_when_the_wave_shrinks_without_widening():
    failing = hil_sim.Muscle(max_stretch=1, amplitude_loss=8 / 9, tire_s=4, potentiation=0, recover_s=60)
    run = run_loop(rig(1, failing), SET, LIMITS, Rest(), duration_s=16)
    sizes_mv = [pulse.amplitude_mv[0] for pulse in run.truth]
    assert sizes_mv[-1] / max(sizes_mv) == pytest.approx(0.5, abs=0.08)
    assert any("has lost 5" in text and "rest pauses" in text for text in run.warnings)


@pytest.mark.parametrize(("rate_hz", "ramp_s"), [(1, None), (1, 0), (30, None), (30, 0.1)])
def test_a_train_that_is_switched_on_for_single_pulses_climbs_from_pulse_to_pulse(rate_hz, ramp_s):
    times_s = np.cumsum(np.random.default_rng(0).uniform(5, 8, 6))

    def policy(now):
        return 50 * ((times_s <= now.time_s) & (now.time_s < times_s + 0.05)).any()

    stimulation = Stimulation(50, rate_hz=rate_hz, ramp_s=ramp_s)
    run = run_loop(rig(sample_rate_hz=4000), stimulation, LIMITS, policy, duration_s=times_s[-1] + 1)
    assert currents_ma(run, 1, times_s[-2])[0] == 50
    assert np.diff([0, *currents_ma(run)]).max() <= 20


@pytest.mark.parametrize("step_ma", [None, 8])
@pytest.mark.parametrize(
    "stimulation", [Stimulation(60, rate_hz=0.25), Stimulation(60, rate_hz=20, on_s=0.8, off_s=0.3)]
)
def test_no_pulse_has_much_more_current_than_the_one_before(stimulation, step_ma):
    limits = LIMITS if step_ma is None else dataclasses.replace(LIMITS, max_step_ma=step_ma)
    slow = stimulation.rate_hz < 1
    run = run_loop(rig(sample_rate_hz=4000), stimulation, limits, duration_s=45 if slow else 9)
    assert np.diff([0, *currents_ma(run)]).max() <= (step_ma or 20)
    assert max(currents_ma(run)) == 60


@pytest.mark.parametrize("seed", range(3))
def test_a_proportional_controller_may_start_below_the_motor_threshold(seed):
    def policy(now):
        return 2 + 2 * math.sin(9 * now.time_s) ** 2 + 26 * min(max(now.time_s - 5, 0) / 3, 1)

    run = run_loop(Disturbed(scenario(1, FRESH, seed=seed)), Stimulation(32), LIMITS, policy, duration_s=9)
    assert run.state is State.STOPPED
    assert max(currents_ma(run, 1, 0, 5)) <= 4
    assert min(currents_ma(run, 1, 8.2)) >= 28
