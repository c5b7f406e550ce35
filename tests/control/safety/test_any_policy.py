"""Any policy, any keys and any faults, judged by the pulses that a device delivers on its own clock."""

import math

from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from rtemg import Flag
from rtemg.control import Constant, Demand, Hold, Limits, Rest, Staircase, Stimulation
from rtemg.control.drivers import unconnected
from rtemg.control.loop import Loop
from rtemg.control.plan import plans_of
from rtemg.control.safety.states import LATCHED
from tests.control.parts import INFO, RATE_HZ, pulse, step

SLACK, TICK_S, SET_MA, SET_US = 1e-6, 0.01, 24, 250
LIMITS = st.builds(
    Limits,
    st.floats(SET_MA, 90),
    max_width_us=st.floats(SET_US, 500),
    max_rate_hz=st.floats(30, 100),
    max_charge_uc=st.floats(6.1, 30),
    max_rise_ma_s=st.floats(20, 2000),
    max_step_ma=st.floats(2, 20),
)
TIMETABLES = st.sampled_from([{}, {}, {"ramp_s": 0}, {"on_s": 3.2, "off_s": 0.4}])
CURRENTS, WIDTHS = st.floats(0, 150) | st.sampled_from([0, SET_MA, 150]), st.none() | st.floats(0, 900)
DEMANDS = st.one_of(
    st.builds(Demand, CURRENTS, WIDTHS),
    st.builds(Demand, CURRENTS, WIDTHS, rate_hz=st.floats(0, 200) | st.sampled_from([1, 100])),
    st.builds(Demand, CURRENTS, WIDTHS, single=st.just(True)),
    st.builds(Demand, CURRENTS, WIDTHS, doublet_ms=st.floats(10, 40)),
)
REPORTS = st.sampled_from([0, 0, 0, Flag.POOR_FIT, Flag.NO_WAVE, Flag.CLIPPED, None])


class AnyPolicy(RuleBasedStateMachine):
    @initialize(
        device=st.sampled_from(["p24", "rehastim2", "rtemg"]),
        base=st.sampled_from([object, Constant, Rest, Hold, Staircase]),
        limits=LIMITS,
        timetable=TIMETABLES,
        rate_hz=st.sampled_from([1, 7, 29]),
        waits_for_slot=st.booleans(),
    )
    def set_up(self, device, base, limits, timetable, rate_hz, waits_for_slot):
        self.driver, self.limits, self.waits_for_slot = unconnected(device), limits, waits_for_slot
        self.now_s, self.demand, self.notes = 100.0, Demand(0), []
        machine, features = self, self.driver.capabilities.features

        class Policy(base):
            asks_for, adapt_stimulation = features, None

            def __call__(self, now):
                return machine.demand

        train = Stimulation(SET_MA, width_us=SET_US, rate_hz=rate_hz, **timetable)
        plans = plans_of(train, limits, Policy(), INFO.labels)
        self.loop = Loop(plans, INFO, self.driver, lambda: self.now_s, self.notes.append)
        self.loop.gate.arm()
        self.train, self.due_s, self.unreported = None, math.inf, 0
        self.last_s, self.last_ma, self.most_ma = -math.inf, 0.0, 0.0
        self.cap_ma, self.set_ma, self.paused, self.ended, self.any_valid = (
            math.inf,
            SET_MA,
            False,
            False,
            False,
        )
        self.work(110, 0)

    def deliver(self, time_s, dose, is_second=False):
        limits, scales = self.limits, self.driver.capabilities
        assert not self.ended
        assert not self.paused
        assert dose.current_ma <= min(limits.max_current_ma, self.cap_ma) + SLACK
        assert dose.current_ma <= self.last_ma + limits.max_step_ma + SLACK
        assert (
            dose.current_ma
            <= self.most_ma + limits.max_rise_ma_s * (time_s - max(self.last_s, 100) + 0.1) + 2
        )
        assert scales.width_us.low <= dose.width_us <= limits.max_width_us + SLACK
        assert dose.charge_uc <= limits.max_charge_uc + SLACK
        assert time_s - self.last_s >= 1 / limits.max_rate_hz - SLACK
        assert self.any_valid or (dose.current_ma <= self.set_ma and dose.width_us <= SET_US)
        self.last_s, self.last_ma, self.most_ma = time_s, dose.current_ma, max(self.most_ma, dose.current_ma)
        self.unreported += not is_second

    def tick(self, report):
        gate, (output,) = self.loop.gate, self.loop.outputs
        while self.due_s < self.now_s + TICK_S:
            self.deliver(self.due_s, self.train[0])
            self.due_s += self.train[1] / 1000
        self.now_s += TICK_S
        pulses = [] if report is None else [pulse(0, gate.samples, flags=[report, 64])] * self.unreported
        self.any_valid, self.unreported = self.any_valid or (report == 0 and bool(pulses)), 0
        self.loop.take(step(gate.samples, round(TICK_S * RATE_HZ), pulses), self.now_s)
        output.obey(output.policy(output.situation(gate.time_s, None)))
        self.command()

    def command(self):
        trains, singles = self.loop.update()
        self.ended |= self.loop.gate.state in LATCHED
        if self.ended or (trains and not trains[0][0].current_ma):
            self.train, self.due_s = None, math.inf
        elif trains:
            period_s = trains[0][1] / 1000
            first_s = self.now_s + 0.99 * period_s * self.waits_for_slot
            due_s = self.due_s + period_s - self.train[1] / 1000 if self.train else first_s
            self.train, self.due_s = (
                trains[0],
                max(due_s, self.now_s, (self.last_s + period_s) * bool(self.train)),
            )
        for _, (dose, doublet_ms) in singles:
            assert self.train is None
            self.deliver(self.now_s, dose)
            if doublet_ms:
                self.deliver(self.now_s + doublet_ms / 1000, dose, is_second=True)

    @rule(ticks=st.integers(1, 8) | st.integers(1, 250), report=REPORTS)
    def work(self, ticks, report):
        for _ in range(ticks):
            self.tick(report)

    @rule(demand=DEMANDS, ticks=st.integers(1, 8) | st.integers(1, 150))
    def ask(self, demand, ticks):
        if demand.features <= self.driver.capabilities.features:
            self.demand = demand
        self.work(ticks, 0)

    @rule(
        current_ma=CURRENTS,
        on=st.integers(1, 12),
        off=st.integers(1, 130),
        times=st.integers(2, 5),
        report=REPORTS,
    )
    def flicker(self, current_ma, on, off, times, report):
        for self.demand, ticks in [(Demand(current_ma), on), (Demand(0), off)] * times:
            self.work(ticks, report)

    @rule(
        action=st.sampled_from(["up", "up", "down", "pause", "resume", "resume"]), repeats=st.integers(1, 12)
    )
    def press(self, action, repeats):
        for _ in range(repeats):
            before_ma, flowing_ma = self.set_ma, self.train[0].current_ma if self.train else 0
            if self.loop.adjust(action, 1):
                assert not self.ended
                self.set_ma = self.loop.status()[0].set_dose.current_ma
                self.paused = {"pause": True, "resume": False}.get(action, self.paused)
                self.cap_ma += (self.set_ma - before_ma) * (action == "up")
                if action == "down":
                    self.cap_ma = min(self.cap_ma, self.loop.outputs[0].supervisor.hand.cap.current_ma)
                    assert self.cap_ma < max(self.most_ma, flowing_ma, before_ma) + self.limits.max_step_ma
            self.command()
            self.work(3, 0)

    # Only late, or most histories would end before they had tested anything.
    @precondition(lambda self: self.now_s > 112)
    @rule(how=st.sampled_from(["stop", "fault", "nan", "rate", "undeclared", "silence"]))
    def fail(self, how):
        (output,) = self.loop.outputs
        if how == "silence":
            self.now_s += 0.3
        elif how in ("stop", "fault"):
            getattr(self.loop.gate, how)("asked for")
        else:
            answers = {"nan": math.nan, "rate": Demand(9, rate_hz=-1), "undeclared": Demand(9, doublet_ms=3)}
            output.obey(answers[how])
        assert self.loop.update() == (None, ())
        assert self.loop.gate.state in LATCHED
        self.command()


TestAnyPolicy = seed(1)(AnyPolicy).TestCase
TestAnyPolicy.settings = settings(max_examples=40, stateful_step_count=25)
