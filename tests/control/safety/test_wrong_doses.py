"""Ways in which a loop could give a wrong dose, or miss fatigue, while it keeps within its limits."""

import dataclasses
import math

import numpy as np
import pytest

import hil_sim
import rtemg
from rtemg.control import Hold, Limits, Rest, State, Stimulation
from rtemg.control.feedback.clock import StampClock, lsl_lead_s
from rtemg.control.safety.baseline import Baseline
from rtemg.core.stream import Chunk, StreamInfo
from rtemg.testing import run_loop
from tests.control.rigs import FRESH, Disturbed, causes, currents_ma, given, rig, scenario

SET, LIMITS = Stimulation(30), Limits(60)


@pytest.mark.parametrize("gain", [0.001, 0.5, 2])
def test_hold_does_not_chase_a_target_that_is_far_from_the_wave(gain):
    run = run_loop(Disturbed(scenario(), lambda time_s: gain), SET, LIMITS, Hold(4), duration_s=8)
    assert run.state is State.FAULT
    assert "check the unit, the gain and emg_channel" in run.reason
    assert max(currents_ma(run)) == 30


def test_hold_goes_to_a_target_near_the_wave():
    run = run_loop(rig(), SET, LIMITS, Hold(5), duration_s=8)
    assert run.truth[-1].amplitude_mv[0] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("policy", [Hold, lambda: lambda now: 30 + 30 * (now.time_s > 5.2)])
@pytest.mark.parametrize("left", [0.3, 0.6])
def test_a_recording_that_drops_at_once_raises_no_dose(policy, left):
    loose = Disturbed(scenario(), lambda time_s: left if time_s > 5 else 1)
    run = run_loop(loose, SET, LIMITS, policy(), duration_s=8)
    assert max(currents_ma(run)) <= 31
    assert "failing_recording" in causes(run)


def test_a_recording_that_fades_is_told_from_fatigue_by_its_artifact():
    fading = Disturbed(scenario(), lambda time_s: np.interp(time_s, [5, 12], [1, 0.3]))
    run = run_loop(fading, SET, LIMITS, Hold(), duration_s=12)
    assert max(currents_ma(run)) <= 36
    assert currents_ma(run)[-1] == 30
    assert any("artifact has shrunk" in text for text in run.warnings)


def test_a_tiring_muscle_is_no_failing_recording_and_its_limit_is_told():
    run = run_loop(rig(muscle=hil_sim.Muscle(tire_s=3)), SET, Limits(45), Hold(), duration_s=12)
    assert currents_ma(run)[-1] == 45
    assert causes(run) >= {"limit", "hold_limit"}
    assert "failing_recording" not in causes(run)


def test_no_policy_stays_above_the_set_dose_once_the_wave_has_gone():
    gone = Disturbed(scenario(), wave=lambda time_s: time_s < 6)
    run = run_loop(gone, SET, LIMITS, lambda now: 30 + 10 * (now.time_s > 4), duration_s=10)
    assert set(currents_ma(run, 1, 5, 6)) == {40}
    assert set(currents_ma(run, 1, 7.2)) == {30}
    assert causes(run) >= {"kept_to_set_dose", "blind"}


def test_hold_on_crosstalk_says_where_the_wave_is_and_raises_nothing():
    tiring = hil_sim.Muscle(tire_s=3)
    crosstalk = rig(2, tiring, electrodes=hil_sim.Electrodes(crosstalk=0.2))
    run = run_loop(crosstalk, Stimulation(30, emg_channel="emg2"), LIMITS, Hold(), duration_s=12)
    assert run.notes[0].text.startswith("Output 1 drives emg2 with 30 mA")
    assert max(currents_ma(run)) <= 30
    assert any("the M wave is on emg1" in text for text in run.warnings)


def test_it_listens_first_so_that_hum_at_twice_the_rate_hides_no_fatigue():
    hum = hil_sim.Background(mains_mv=0.5, mains_hz=60)
    run = run_loop(
        rig(1, hil_sim.Muscle(), background=hum), SET, LIMITS, Rest(), device="rtemg", duration_s=12
    )
    assert run.truth[0].time_s >= 1
    assert run.truth[-1].fatigue == pytest.approx(0.2, abs=0.05)
    assert "mains hum" in run.warnings[0]


@pytest.mark.parametrize(
    ("signal", "unit", "found"),
    [
        (lambda noise, time_s: 0.01 * noise + 5 + time_s, "mV", []),
        (lambda noise, time_s: np.round(noise), "unknown", ["unknown_unit"]),
        (lambda noise, time_s: 0.2 * noise, "mV", ["noise"]),
        (lambda noise, time_s: 0.01 * noise + 0.5 * np.sin(100.6 * np.pi * time_s), "mV", ["hum"]),
        (lambda noise, time_s: np.minimum(0.05 * noise, 0), "mV", ["railed"]),
        (lambda noise, time_s: 0 * noise + 12.5, "mV", ["flat"]),
    ],
)
def test_listening_names_what_is_wrong_with_the_signal(signal, unit, found):
    listening = Baseline(StreamInfo("test", 2000, ("emg",), (unit,)), [0])
    listening.hear(np.full((3000, 1), np.nan))
    assert not listening.done
    listening.hear(signal(np.random.default_rng(0).normal(size=2000), np.arange(2000) / 2000)[:, None])
    assert listening.done
    assert [cause for cause, _ in listening.findings(0)] == found


def test_an_armed_run_that_cannot_start_says_why():
    run = run_loop(Disturbed(scenario(), lambda time_s: math.nan), SET, LIMITS, duration_s=4)
    assert not run.truth
    assert "stimulation has not started, as a watched channel has only gaps" in run.warnings


@pytest.mark.parametrize(("origin_s", "first_age_s"), [(0, 0.5), (1.7e9, 0)])
def test_stamps_date_a_chunk_that_has_only_just_arrived(origin_s, first_age_s):
    """Stamps on another clock than LSL's say nothing of the first age, but show a lag that grows."""
    clock, now_s = StampClock(), rtemg.core.clock.monotonic()
    stamp_s = now_s + lsl_lead_s() + origin_s - 0.5
    first_s = clock.taken_s(Chunk(np.zeros((1, 1)), received_s=now_s, stamp_s=stamp_s))
    assert now_s - first_s == pytest.approx(first_age_s, abs=0.01)
    later = Chunk(np.zeros((1, 1)), received_s=now_s + 100, stamp_s=stamp_s + 50)
    assert clock.taken_s(later) - first_s == pytest.approx(50, abs=0.5)


def test_the_engine_is_told_each_dose_and_takes_no_reference_at_the_foot_of_a_slow_ramp():
    slow = dataclasses.replace(LIMITS, max_rise_ma_s=5)
    run = run_loop(rig(1, FRESH), SET, slow, Rest(), duration_s=10)
    true_ma = np.interp([p.time_s for p in run.pulses], [p.time_s for p in given(run)], currents_ma(run))
    assert [pulse.current_ma for pulse in run.pulses] == pytest.approx(true_ma, abs=0.6)
    assert run.pulses[-1].valid[0]
    assert run.pulses[-1].fatigue[0] < 0.02
