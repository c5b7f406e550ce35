import math

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from rtemg import InputError
from rtemg.control import Dose, Limits, State, Stimulation
from rtemg.control.drivers.hasomed import P24, RehaStim2
from rtemg.control.drivers.native import Native
from rtemg.control.safety.states import LATCHED, TRANSITIONS
from rtemg.control.safety.supervisor import Supervisor
from rtemg.control.settings import fit

TICK_S = 0.01


class Bench:
    """A supervisor on a clock that the test moves."""

    def __init__(self, stimulation=None, limits=None, device=P24, *, arm=True, needs_pulses=True):
        self.now_s, self.notes, self.changes = 100.0, [], []
        self.supervisor = Supervisor(
            stimulation or Stimulation(20),
            limits or Limits(40),
            device.capabilities,
            clock=lambda: self.now_s,
            on_change=self.changes.append,
            on_note=self.notes.append,
            needs_pulses=needs_pulses,
        )
        if arm:
            self.supervisor.arm()

    def run(self, seconds, dose=(20, 300), *, signal_s=TICK_S, usable=True, seen=True, valid=True):
        """None for `dose`, `signal_s` or `seen` leaves out the policy, the EMG or the pulses."""
        for _ in range(round(seconds / TICK_S)):
            self.now_s += TICK_S
            if signal_s is not None:
                self.supervisor.emg(signal_s, usable=usable)
            if seen is not None:
                self.supervisor.pulse(seen=seen, valid=valid)
            if dose is not None:
                self.supervisor.demand(Dose(*dose))
            self.supervisor.update()
        return self.supervisor.output

    @property
    def warnings(self):
        return [note.text for note in self.notes if note.kind == "warning"]


def test_nothing_is_given_unarmed_or_before_any_emg():
    assert Bench(arm=False).run(2).current_ma == 0
    assert Bench().run(2, signal_s=None).current_ma == 0
    assert Bench().run(2, usable=False).current_ma == 0


def test_the_ramp_needs_no_figures_but_ends_at_the_set_dose():
    bench = Bench()
    assert 7 <= bench.run(0.5, (40, 500), valid=False).current_ma <= 10
    assert bench.run(3, (40, 500), valid=False) == (20, 300)
    states = [change.state for change in bench.changes]
    assert states == ["waiting", "resting", "ramping", "running"]
    assert bench.run(3, (40, 500)) == (40, 500)


def test_invalid_figures_can_lower_the_output_but_raise_it_only_to_the_set_dose():
    bench = Bench()
    bench.run(3, (30, 400))
    assert bench.run(TICK_S, (25, 350), valid=False) == (25, 350)
    assert bench.run(0.5, (30, 400), valid=False) == (25, 350)
    assert bench.supervisor.refused == "a rise above the set dose needs a valid M wave"
    assert bench.warnings[-1].startswith("the policy gets 25 mA, 350 µs and 29.9 Hz for 30 mA, 400 µs")
    assert bench.run(TICK_S, (10, 200), valid=False) == (10, 200)
    assert bench.run(2, (30, 400), valid=False) == (20, 300)


def test_a_valid_pulse_permits_a_rise_only_briefly():
    bench = Bench(needs_pulses=False)
    bench.run(2)
    assert 20 < bench.run(0.9, (40, 300), seen=None).current_ma <= 24


@pytest.mark.parametrize(("valid_in_ten", "kept_s", "fallen_s"), [(0, 0.95, 1.05), (2, 1.4, 1.8)])
def test_without_enough_valid_waves_the_output_returns_to_the_set_dose(valid_in_ten, kept_s, fallen_s):
    bench = Bench(Stimulation(20, rate_hz=100))
    assert bench.run(4, (30, 400)) == (30, 400)

    def run(seconds):
        for tick in range(round(seconds / TICK_S)):
            bench.run(TICK_S, (30, 400), valid=tick % 10 < valid_in_ten)
        return bench.supervisor.output

    assert run(kept_s) == (30, 400)
    assert run(fallen_s - kept_s) == (20, 300)
    assert "keeps to the set dose, as too few M waves are valid" in bench.warnings[-1]
    assert bench.run(4, (30, 400)) == (30, 400)


def test_a_rest_is_followed_by_a_new_ramp_from_zero():
    bench = Bench()
    bench.run(2)
    assert bench.run(5, (0, 300), seen=None).current_ma == 0
    assert bench.supervisor.state is State.RESTING
    assert 0 < bench.run(0.1).current_ma <= 2


@pytest.mark.parametrize(
    ("trouble", "survived_s", "ended_s", "words"),
    [
        ({"signal_s": None}, 0.24, 0.26, "engine has stalled"),
        ({"usable": False}, 0.24, 0.26, "only gaps"),
        ({"signal_s": TICK_S / 2}, 0.49, 0.52, "come late"),
        ({"dose": None}, 0.99, 1.01, "policy has not answered"),
        ({"seen": False}, 0.49, 0.51, "do not show"),
        ({"seen": None}, 0.49, 0.51, "do not show"),
        ({"dose": (math.nan, 300)}, 0, TICK_S, "nan mA"),
        ({"dose": (20, math.inf)}, 0, TICK_S, "inf µs"),
        ({"dose": (-1, 300)}, 0, TICK_S, "-1 mA"),
    ],
)
def test_trouble_is_a_fault_on_time_and_for_good(trouble, survived_s, ended_s, words):
    bench = Bench()
    bench.run(2)
    assert bench.run(survived_s, **trouble).current_ma == 20
    assert bench.run(ended_s - survived_s, **trouble).current_ma == 0
    bench.supervisor.arm()
    bench.supervisor.stop("too late")
    assert bench.run(2).current_ma == 0
    assert bench.supervisor.state is State.FAULT
    assert words in bench.supervisor.reason


def test_emg_that_returns_before_anyone_noticed_the_silence_is_still_a_fault():
    bench = Bench()
    bench.run(2)
    bench.now_s += 3
    bench.supervisor.emg(3, usable=True)
    assert bench.supervisor.state is State.FAULT


def test_emg_that_waited_in_a_queue_is_not_fresh():
    bench = Bench()
    bench.supervisor.emg(TICK_S, usable=True, received_s=bench.now_s - 1)
    assert bench.supervisor.state is State.WAITING


def test_a_slow_sample_clock_is_not_a_backlog():
    assert Bench().run(60, signal_s=0.99 * TICK_S).current_ma == 20


def test_a_sender_that_falls_behind_by_4_percent_is_stale_in_seconds():
    bench = Bench()
    assert bench.run(7.9, signal_s=0.96 * TICK_S).current_ma == 20
    assert bench.run(0.5, signal_s=0.96 * TICK_S).current_ma == 0
    assert "more slowly than the sample rate says" in bench.supervisor.reason


@pytest.mark.parametrize(("share", "current_ma"), [(0.995, 20), (0.9999, 30), (1.01, 30)])
def test_a_lag_that_may_be_a_slow_clock_or_a_backlog_is_not_steered_by(share, current_ma):
    bench = Bench()
    assert bench.run(40, (30, 300), signal_s=share * TICK_S).current_ma == 30
    assert bench.run(20, (30, 300), signal_s=share * TICK_S).current_ma == current_ma
    assert any("may be old" in text for text in bench.warnings) == (current_ma == 20)


def test_unseen_pulses_give_one_warning_where_the_policy_does_not_need_them():
    bench = Bench(needs_pulses=False)
    assert bench.run(5, seen=None).current_ma == 20
    assert len(bench.warnings) == 1


def test_late_emg_is_not_mistaken_for_pulses_that_do_not_show():
    bench = Bench(limits=Limits(40, stale_s=0.6))
    bench.run(2)
    assert bench.run(0.55, signal_s=None, seen=None).current_ma == 20


def test_a_stray_spike_now_and_then_does_not_pass_for_the_train():
    bench = Bench()
    bench.run(2)
    for _ in range(4):
        bench.run(0.3, seen=None)
        bench.run(TICK_S)
    assert "do not show" in bench.supervisor.reason


def test_a_train_of_which_two_pulses_in_three_show_goes_on():
    bench = Bench(Stimulation(20, rate_hz=25))
    for _ in range(200):
        bench.run(0.05, seen=None)
        bench.run(TICK_S)
    assert bench.supervisor.state is State.RUNNING


@pytest.mark.parametrize(("seen", "state"), [(None, State.FAULT), (True, State.RESTING)])
def test_unseen_pulses_add_up_over_short_bursts(seen, state):
    bench = Bench(limits=Limits(40, max_rise_ma_s=400))
    for _ in range(5):
        bench.run(0.3, seen=seen)
        bench.run(1, (0, 300), seen=None)
    assert bench.supervisor.state is state


def test_figures_that_stay_invalid_give_a_warning():
    bench = Bench()
    bench.run(2.9, valid=False)
    assert not bench.warnings
    bench.run(9, valid=False)
    assert ["no valid M wave yet" in text for text in bench.warnings] == [True]
    bench.run(TICK_S)
    assert "the reference wave came late, after 11." in bench.warnings[1]


def test_one_valid_pulse_now_and_then_is_still_blindness():
    bench = Bench()
    for _ in range(4):
        bench.run(TICK_S)
        bench.run(1, valid=False)
    assert "too few M waves are valid, so the policy is blind" in bench.warnings[0]


def test_a_demand_that_reaches_a_limit_is_told():
    bench = Bench(limits=Limits(24))
    bench.run(3, (24, 300))
    assert bench.warnings == ["the limits allow no more than 24 mA at 300 µs"]


def test_the_run_time_limit_counts_rests_and_is_no_fault():
    bench = Bench(limits=Limits(40, max_run_s=3))
    bench.run(1)
    bench.run(1, (0, 300))
    assert bench.run(0.9).current_ma > 0
    assert bench.run(0.2).current_ma == 0
    assert bench.supervisor.state is State.STOPPED


def test_limits_hold_after_the_devices_rounding():
    bench = Bench(Stimulation(21, rate_hz=30), Limits(25, max_rate_hz=30, max_charge_uc=9), RehaStim2)
    assert (bench.supervisor.set_dose, bench.supervisor.period_ms) == ((20, 300), 33.5)
    assert bench.run(3, (99, 300)) == (24, 300)
    assert bench.run(3, (99, 999)) == (18, 500)
    assert ["cut to the limits" in text for text in bench.warnings] == [True, False]
    assert "max_rise_us_s is 200" in bench.warnings[1]
    assert bench.run(TICK_S, (20, 5)).current_ma == 0  # the device would make it 20 µs


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: (Stimulation(50), Limits(40)), "above max_current_ma = 40"),
        (lambda: (Stimulation(20, rate_hz=120), Limits(40)), "above max_rate_hz"),
        (lambda: (Stimulation(120, width_us=500), Limits(120)), "charge per phase"),
        (lambda: (Stimulation(1), Limits(40)), "gives only 2 to 126"),
        (lambda: (Stimulation(20, channel=9), Limits(40)), "gives only 1 to 8"),
        (lambda: (Stimulation(20, channel=0), Limits(40)), "from 1 on"),
        (lambda: (Stimulation(20), Limits(None)), "max_current_ma is None"),
        (lambda: (Stimulation(20), Limits(math.inf)), "max_current_ma is inf"),
        (lambda: (Stimulation(math.nan), Limits(40)), "current_ma is nan"),
        (lambda: (Stimulation(20), Limits(40, stale_s=5)), "at most 0.6"),
        (lambda: (Stimulation(20, on_s=1), Limits(40)), "need both on_s and off_s"),
        (lambda: (Stimulation(20, bursts=3), Limits(40)), "need both on_s and off_s"),
        (lambda: (Stimulation(20, on_s=1, off_s=0), Limits(40)), "off_s is 0"),
        (lambda: (Stimulation(20, on_s=1, off_s=1, bursts=2.5), Limits(40)), "bursts is 2.5"),
        (lambda: (Stimulation(20, on_s=0.15, off_s=1), Limits(40)), "take 0.2 s; give a longer on_s"),
        (lambda: (Stimulation(20, phase_s=-1), Limits(40)), "phase_s is -1"),
    ],
)
def test_a_set_train_that_cannot_be_given_is_refused(build, words):
    with pytest.raises(InputError, match=words):
        fit(*build(), RehaStim2.capabilities)


def test_the_table_has_no_way_out_of_an_ending_and_a_way_in_from_everywhere():
    assert set(TRANSITIONS) == set(State)
    for state, moves in TRANSITIONS.items():
        assert set(moves.values()) <= LATCHED if state in LATCHED else set(moves.values()) >= LATCHED


class AnyHistory(RuleBasedStateMachine):
    """Checks each output against the limits with books of its own."""

    @initialize(
        device=st.sampled_from([P24, RehaStim2, Native]),
        most_ma=st.floats(9, 140),
        most_us=st.floats(210, 900),
        most_uc=st.floats(2, 40),
        rise_ma_s=st.floats(10, 200),
        run_s=st.floats(2, 40),
        rate_hz=st.floats(2, 100),
        needs_pulses=st.booleans(),
        arm=st.sampled_from([True] * 4 + [False]),
    )
    def set_up(self, device, most_ma, most_us, most_uc, rise_ma_s, run_s, rate_hz, needs_pulses, arm):
        self.device = device.capabilities
        self.limits = Limits(
            most_ma,
            max_width_us=most_us,
            max_rate_hz=rate_hz,
            max_charge_uc=most_uc,
            max_rise_ma_s=rise_ma_s,
            max_run_s=run_s,
        )
        stimulation = Stimulation(9, width_us=210, rate_hz=rate_hz)
        self.bench = Bench(stimulation, self.limits, device, arm=arm, needs_pulses=needs_pulses)
        self.supervisor = self.bench.supervisor
        self.armed = arm
        self.ended = self.faulted = self.valid = False
        self.ramping, self.dose = True, Dose(9, 210)
        self.given, self.changed_s = Dose(0, 210), [self.bench.now_s] * 2
        self.emg_s, self.first_s = -math.inf, math.inf

    @rule()
    def arm(self):
        self.armed = True
        self.supervisor.arm()

    @rule(current_ma=st.floats(0, 200) | st.just(0), width_us=st.floats(0, 5000))
    def choose(self, current_ma, width_us):
        self.dose = Dose(current_ma, width_us)

    @rule(
        ticks=st.integers(1, 40),
        tick_s=st.floats(0.001, 0.1),
        seen=st.sampled_from([True] * 9 + [False]),
        valid=st.booleans(),
    )
    def work(self, ticks, tick_s, seen, valid):
        for _ in range(ticks):
            self.wait(tick_s)
            self.supervisor.emg(0.4, usable=True)
            self.supervisor.pulse(seen=seen, valid=valid)
            self.emg_s, self.valid = self.bench.now_s, seen and valid
            self.supervisor.demand(self.dose)
            self.check_output()

    @rule(seconds=st.floats(0, 0.1))
    def wait(self, seconds):
        self.bench.now_s += seconds
        self.ended |= self.first_s < math.inf and self.bench.now_s - self.emg_s >= 0.25

    # Only once current has flowed, or most histories would end before they had tested anything.
    @precondition(lambda self: self.bench.now_s - self.first_s > 2)
    @rule(how=st.sampled_from(["stop", "fault", "nan", "silence"]))
    def end(self, how):
        if how == "silence":
            self.wait(0.3)
        elif how == "nan":
            self.supervisor.demand(Dose(math.nan, 210))
        else:
            getattr(self.supervisor, how)("asked for")
        self.ended = True

    @invariant()
    def check_output(self):
        dose, now_s, limits, slack = self.supervisor.update(), self.bench.now_s, self.limits, 1e-6
        assert self.supervisor.state is State.FAULT or not self.faulted
        self.faulted = self.supervisor.state is State.FAULT
        if dose.current_ma:
            self.first_s = min(self.first_s, now_s)
            assert self.armed
            assert not self.ended
            assert now_s - self.emg_s < 0.25
            assert now_s - self.first_s <= limits.max_run_s
            assert 1000 / self.supervisor.period_ms <= limits.max_rate_hz + slack
            assert dose.current_ma <= limits.max_current_ma + slack
            assert dose.width_us <= limits.max_width_us + slack
            assert dose.current_ma * dose.width_us / 1000 <= limits.max_charge_uc + slack
            for value, (low, high, size) in zip(
                dose, (self.device.current_ma, self.device.width_us), strict=True
            ):
                assert low <= value <= high
                assert value / size == pytest.approx(round(value / size))
            before = self.given if self.given.current_ma else Dose(0, 210)
            for value, was, since_s, rise, set_value in zip(
                dose,
                before,
                self.changed_s,
                (limits.max_rise_ma_s, limits.max_rise_us_s),
                (9, 210),
                strict=True,
            ):
                assert value - was <= rise * (now_s - since_s) + slack
                assert self.valid or value <= max(was, set_value if self.ramping else 0)
        pairs = zip(dose, self.given, self.changed_s, strict=True)
        self.changed_s = [now_s if value != was else since_s for value, was, since_s in pairs]
        self.ramping = self.supervisor.state is not State.RUNNING
        self.given = dose
        self.ended |= self.supervisor.state in LATCHED


TestAnyHistory = AnyHistory.TestCase
TestAnyHistory.settings = settings(max_examples=150, stateful_step_count=40)
