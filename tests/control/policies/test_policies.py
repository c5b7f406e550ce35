import pytest

from rtemg import Flag, InputError
from rtemg.control import Constant, Dose, Hold, Rest, Situation
from tests.control.parts import RATE_HZ, pulse

SET = Dose(20, 300)


def play(policy, seconds, figures, *, rate_hz=30, ceiling_ma=60):
    """The policy's demands by time, against a stimulator that ramps in one period."""
    output, demands = Dose(0, 300), {}
    for index in range(round(seconds * rate_hz)):
        time_s = index / rate_hz
        latest = (
            pulse(index, round(time_s * RATE_HZ), **figures(time_s, output)) if output.current_ma else None
        )
        demand = policy(
            Situation(
                time_s, latest, 0, SET, Dose(ceiling_ma, 500), Dose(0.1, 1), output, output.current_ma > 0
            )
        )
        output, demands[time_s] = Dose(demand.current_ma, demand.width_us or 300), demand
    return demands


def switches(demands):
    """When stimulation went off, on, off, ..."""
    times, on = [], True
    for time_s, demand in demands.items():
        if on != (demand.current_ma > 0):
            on = not on
            times.append(time_s)
    return times


def test_constant_ignores_the_figures():
    demands = play(Constant(), 2, lambda time_s, dose: {"fatigue": 0.9, "flags": Flag.CLIPPED})
    assert {demand.current_ma for demand in demands.values()} == {20}


def test_rest_pauses_at_its_level_and_works_on_between_the_levels_once_recovered():
    def figures(time_s, dose):
        return {"fatigue": time_s / 10 if time_s < 3 else 0.05 if time_s < 8 else 0.15}

    assert switches(play(Rest(rest_s=5), 20, figures)) == pytest.approx([2, 7], abs=0.1)


@pytest.mark.parametrize(
    "later", [{"fatigue": 0.15}, {"fatigue": 0, "stretch": 1.15}, {"fatigue": 0, "flags": Flag.POOR_FIT}]
)
def test_rest_doubles_while_recovery_is_not_seen(later):
    demands = play(
        Rest(rest_s=2, test_s=1), 16, lambda time_s, dose: later if time_s > 1 else {"fatigue": 0.3}
    )
    assert switches(demands) == pytest.approx([0, 2, 3, 7, 8], abs=0.2)


def test_rest_does_not_work_blind():
    demands = play(Rest(), 6, lambda time_s, dose: {"flags": Flag.CLIPPED})
    assert switches(demands) == pytest.approx([5], abs=0.1)
    assert "no valid pulse" in demands[5.5].reason


def test_rest_is_not_satisfied_by_a_valid_pulse_now_and_then():
    demands = play(Rest(), 6, lambda time_s, dose: {"flags": Flag.POOR_FIT * bool(round(time_s * 30) % 5)})
    assert switches(demands) == pytest.approx([5], abs=0.1)
    assert "blind, with only 20% valid pulses" in demands[5.5].reason


@pytest.mark.parametrize("adjust", ["current", "width"])
@pytest.mark.parametrize("steepness", [1, 3, 8])
@pytest.mark.parametrize("rate_hz", [10, 30, 100])
def test_hold_makes_up_for_a_fading_wave(adjust, steepness, rate_hz):
    amplitudes = []

    def figures(time_s, dose):
        drive = dose.current_ma / 10 / (1 + 300 / dose.width_us)  # Weiss's law; 1 at the set dose
        amplitudes.append(2 * drive**steepness * (1 - 0.012 * time_s))
        return {"amplitude_mv": amplitudes[-1]}

    policy = Hold(adjust=adjust)
    last = list(play(policy, 15, figures, rate_hz=rate_hz).values())[-1]
    assert amplitudes == pytest.approx([policy.target_mv] * len(amplitudes), rel=0.05)
    assert (last.current_ma > 20, last.width_us > 300) == (adjust == "current", adjust == "width")


def test_hold_does_not_drop_a_whole_step_for_a_tiny_error():
    demands = play(Hold(2), 1, lambda time_s, dose: {"amplitude_mv": 2.001})
    assert {demand.current_ma for demand in demands.values()} == {20}


def test_hold_is_rate_limited_and_bounded_and_does_not_wind_up():
    demands = play(
        Hold(2), 12, lambda time_s, dose: {"amplitude_mv": 1.4 if time_s < 10 else 4}, ceiling_ma=30
    )
    assert max(demand.current_ma for demand in demands.values()) == 30
    assert demands[1].current_ma / demands[0.5].current_ma == pytest.approx(1.105, abs=0.01)
    assert (demands[9].current_ma, demands[9].reason) == (30, "at its limit, no longer holding 2 mV")
    assert demands[10.5].current_ma < 28


@pytest.mark.parametrize("why", [{"flags": Flag.NO_WAVE}, {"seen": False}])
def test_hold_does_not_chase_an_invalid_amplitude(why):
    demands = play(Hold(2), 3, lambda time_s, dose: {"amplitude_mv": 0.1, **why})
    assert {demand.current_ma for demand in demands.values()} == {20}


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Rest(pause_at=0.1, resume_at=0.2), "between resume_at and 1"),
        (lambda: Rest(rest_s=0), "rest_s is 0"),
        (lambda: Hold(adjust="rate"), "choose from"),
        (lambda: Hold(max_factor=0.5), "above 1"),
        (lambda: Hold(target_mv="2"), "target_mv is '2'"),
    ],
)
def test_a_bad_setting_is_named(build, words):
    with pytest.raises(InputError, match=words):
        build()
