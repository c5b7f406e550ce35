"""Several outputs, bursts and a hand, in any order, checked against books that the test keeps itself."""

import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from rtemg import Flag
from rtemg.control import Constant, Demand, Dose, Limits, State, Stimulation
from rtemg.control.drivers import unconnected
from rtemg.control.loop import Loop
from rtemg.control.plan import plans_of
from tests.control.parts import INFO, RATE_HZ, pulse, step

SLACK = 1e-6
SET = Dose(10, 210)
LIMITS = st.builds(
    Limits,
    st.floats(10, 60),
    max_width_us=st.floats(210, 900),
    max_charge_uc=st.floats(2.5, 30),
    max_rise_ma_s=st.floats(3, 100),
)
BURSTS = st.just({}) | st.fixed_dictionaries(
    {
        "on_s": st.floats(0.35, 1.5),
        "off_s": st.just(0.1) | st.floats(0.1, 1),
        "ramp_s": st.floats(0, 0.2),
        "phase_s": st.floats(0, 1),
        "bursts": st.none() | st.integers(2, 12),
    }
)
OUTPUT = st.tuples(LIMITS, BURSTS, st.booleans())


class Books:
    """What one output has given, and the rules that its next dose must keep."""

    def __init__(self, stimulation, limits, now_s):
        self.stimulation, self.limits = stimulation, limits
        self.asked, self.set_ma, self.paused = SET, SET.current_ma, False
        self.given = self.ground = Dose(0, SET.width_us)
        self.rose_s, self.stepped_s = [now_s, now_s], -math.inf
        self.bursts, self.blind_s, self.cap_ma = set(), 0, math.inf

    def policy(self, now):
        return Demand(*self.asked)

    def check(self, dose, now_s, start_s):
        train, limits = self.stimulation, self.limits
        if not train.on_s:  # only a burst may return quickly
            self.ground = self.given if self.given.current_ma else Dose(0, SET.width_us)
        self.given = dose
        if not dose.current_ma:
            return
        assert not self.paused
        assert dose.current_ma <= min(limits.max_current_ma, self.cap_ma) + SLACK
        assert dose.width_us <= limits.max_width_us + SLACK
        assert dose.charge_uc <= limits.max_charge_uc + SLACK
        for index, rise in enumerate((limits.max_rise_ma_s, limits.max_rise_us_s)):
            if dose[index] > self.ground[index]:
                assert dose[index] - self.ground[index] <= rise * (now_s - self.rose_s[index]) + SLACK
                self.rose_s[index] = now_s
        self.ground = Dose(*map(max, dose, self.ground))
        if self.blind_s > 1.1:
            assert dose.current_ma <= self.set_ma + SLACK
            assert dose.width_us <= SET.width_us
        if train.on_s:
            number, within_s = divmod(now_s - start_s - train.phase_s, train.on_s + train.off_s)
            self.bursts.add(number)
            assert number >= 0
            assert within_s <= train.on_s + SLACK
            assert len(self.bursts) <= (train.bursts or math.inf)


class AnyProtocol(RuleBasedStateMachine):
    @initialize(
        device=st.sampled_from(["p24", "rehastim2"]), outputs=st.lists(OUTPUT, min_size=1, max_size=2)
    )
    def set_up(self, device, outputs):
        self.now_s, self.start_s, self.ended = 100.0, math.inf, False
        self.driver = unconnected(device)
        self.books, policies = [], []
        for index, (limits, bursts, constant) in enumerate(outputs):
            train = Stimulation(SET[0], width_us=SET[1], channel=index + 1, emg_channel=index, **bursts)
            self.books.append(Books(train, limits, self.now_s))
            policies.append(Constant() if constant else self.books[-1].policy)
        trains, limits = zip(*((book.stimulation, book.limits) for book in self.books), strict=True)
        plans = plans_of(trains, limits, policies, INFO.labels)
        self.loop = Loop(plans, INFO, self.driver, lambda: self.now_s, self.note)
        self.loop.gate.arm()
        self.work(60, 300, (True, True))

    def note(self, note):
        if note.values.get("previous") == "waiting":
            self.start_s = self.now_s

    def tick(self, samples, valid):
        loop, start = self.loop, self.loop.gate.samples
        self.now_s += samples / RATE_HZ
        pulses = []
        for index, book in enumerate(self.books):
            if book.given.current_ma:
                flags = [Flag.OTHER_MUSCLE] * 2
                flags[index] = 0 if valid[index] else Flag.POOR_FIT
                pulses.append(pulse(0, start, flags=flags))
                above = book.given.current_ma > book.set_ma or book.given.width_us > SET.width_us
                book.blind_s = 0 if valid[index] else book.blind_s + above * samples / RATE_HZ
        loop.take(step(start, samples, pulses), self.now_s)
        for output in loop.outputs:
            situation = output.situation(loop.gate.time_s, None)
            output.obey(output.policy(situation))
        loop.update()
        self.ended |= any(status.state is State.FAULT for status in loop.status())
        if self.ended:
            assert loop.gate.state in (State.STOPPED, State.FAULT)
            assert not any(output.supervisor.output.current_ma for output in loop.outputs)
            return
        for book, output in zip(self.books, loop.outputs, strict=True):
            assert loop.gate.time_s >= 1 or not output.sent.current_ma
            book.check(output.supervisor.output, self.now_s, self.start_s)

    @rule(
        ticks=st.integers(1, 60), samples=st.integers(50, 500), valid=st.tuples(st.booleans(), st.booleans())
    )
    def work(self, ticks, samples, valid):
        for _ in range(ticks):
            self.tick(samples, valid)

    @rule(index=st.integers(0, 1))
    def go_high_and_lose_the_wave(self, index):
        self.choose(index, 80, SET.width_us)
        self.work(50, 500, (True, True))
        self.work(80, 400, (False, False))

    @rule(index=st.integers(0, 1), current_ma=st.floats(0, 80) | st.just(0), width_us=st.floats(100, 1000))
    def choose(self, index, current_ma, width_us):
        self.books[index % len(self.books)].asked = Dose(current_ma, width_us)

    @rule(
        index=st.integers(0, 1),
        action=st.sampled_from(["up", "up", "down", "pause", "resume", "resume"]),
        repeats=st.integers(1, 30),
    )
    def hold_a_key(self, index, action, repeats):
        index %= len(self.books)
        book = self.books[index]
        for _ in range(repeats):
            done = self.loop.adjust(action, index + 1)
            assert not (done and self.ended)
            status = self.loop.status()[index]
            change_ma, book.set_ma = status.set_dose.current_ma - book.set_ma, status.set_dose.current_ma
            assert change_ma <= max(1, self.driver.capabilities.current_ma.step) * (action == "up")
            assert book.set_ma <= book.limits.max_current_ma
            if change_ma > 0:
                assert change_ma <= book.limits.max_rise_ma_s * (self.now_s - book.stepped_s) + SLACK
                book.stepped_s, book.cap_ma = self.now_s, math.inf
            elif change_ma < 0 and book.given.current_ma and not book.stimulation.on_s:
                book.cap_ma = max(book.given.current_ma, book.set_ma)
            if done and action in ("pause", "resume"):
                book.paused, book.ground = action == "pause", Dose(0, SET.width_us)
            self.tick(300, (True, True))

    # Only late, or most histories would end before they had tested anything.
    @precondition(lambda self: self.loop.gate.time_s > 10)
    @rule(how=st.sampled_from(["stop", "fault", "nan", "silence"]), index=st.integers(0, 1))
    def end(self, how, index):
        output = self.loop.outputs[index % len(self.books)]
        if how == "silence":
            self.now_s += 0.3
        elif how == "nan" and not output.finished:
            output.obey(math.nan)
        else:
            getattr(self.loop.gate, "stop" if how == "stop" else "fault")("asked for")
        self.ended = True
        self.tick(100, (True, True))


TestAnyProtocol = AnyProtocol.TestCase
TestAnyProtocol.settings = settings(max_examples=25, stateful_step_count=30)
