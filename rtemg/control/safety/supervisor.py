"""Keeps one output's books, and applies the rules to them."""

import math
from collections.abc import Callable

from rtemg.control.safety import rules
from rtemg.control.safety.alerts import Alerts
from rtemg.control.safety.evidence import Evidence
from rtemg.control.safety.freshness import Freshness
from rtemg.control.safety.hand import Action, Hand
from rtemg.control.safety.ramp import Ramp
from rtemg.control.safety.rules import Cut, Effect
from rtemg.control.safety.states import IN_LOOP, LATCHED, STIMULATING, TRANSITIONS, Event, State, Transition
from rtemg.control.safety.steps import Steps
from rtemg.control.safety.timetable import Timetable
from rtemg.control.settings import (
    DOUBLET_MS,
    Capabilities,
    Dose,
    Drive,
    Limits,
    Single,
    Stimulation,
    fit,
    lesser,
)
from rtemg.core.stream import Note

# Below this share of the set current, an artifact may be too small to show, and there may be no wave.
VISIBLE_SHARE = 0.5
# The last pulse before a pause is reported within this time.
REPORTED_S = 0.25


class Supervisor:
    """From the EMG's arrival, its pulses and a policy's demands, decides what the device may give.

    Deadlines are checked before any input is taken in, so data that returns after a silence finds the fault
    already latched. The rules read its attributes; only the gate sets `doubt` and `waits`.

    Args:
        clock: Monotonic seconds.
        on_change: Told of every change of state.
        on_note: Told of warnings.
        needs_pulses: Pulses that do not show in the EMG are a fault, not just a warning.

    Attributes:
        state, reason: Where it stands and why. The pause between two bursts changes neither.
        set_drive: The set train after the device's rounding and any steps by hand.
        output, rate_hz, single: The train that `update` last allowed, and any single pulse.
        refused: Why that is less than the policy has asked for; empty if it is not.
        doubt: Why the recording can no longer be trusted. The output then never exceeds the set dose again.
        waits: It is another output's turn.
        now_s, answered_s, first_pulse_s, flowed_s: The time of the latest check, of the policy's latest
            answer, and at which current first and last flowed.
    """

    def __init__(
        self,
        stimulation: Stimulation,
        limits: Limits,
        device: Capabilities,
        *,
        clock: Callable[[], float],
        on_change: Callable[[Transition], None],
        on_note: Callable[[Note], None],
        needs_pulses: bool = True,
    ) -> None:
        dose, period_ms = fit(stimulation, limits, device)
        self.set_drive = self._wanted = Drive(*dose, 1000 / period_ms)
        self.limits, self.device, self.needs_pulses = limits, device, needs_pulses
        self.state, self.reason = State.DISARMED, "not armed"
        self.output, self.rate_hz = Dose(0.0, dose.width_us), self.set_drive.rate_hz
        self.asked_single: Single | None = None
        self.single: Single | None = None
        self.refused = self.doubt = ""
        self.waits = False
        self.alerts, self.bursts, self.age = Alerts(clock, on_note), Timetable(stimulation), Freshness()
        self.ramp, self.steps = Ramp(stimulation, limits, device), Steps()
        self.evidence, self.hand = Evidence(period_ms / 1000), Hand(dose.current_ma, limits, device)
        self.now_s, self.flowed_s = clock(), -math.inf
        self.answered_s = self.first_pulse_s = math.inf
        self._cut_since_s: dict[rules.Cap, float] = {}
        self._clock, self._on_change, self._cut = clock, on_change, Cut(self.set_drive)
        self._stop_reason: str | None = None

    @property
    def set_dose(self) -> Dose:
        return self.set_drive.dose

    @property
    def period_ms(self) -> float:
        return self.device.period_ms.ceil(1000 / self.rate_hz)

    @property
    def steady(self) -> bool:
        """Current flows, and both the first ramp and that of the burst are over."""
        return self.state is State.RUNNING and self.ramp.is_back

    @property
    def most(self) -> Dose:
        """By the limits alone, the most current at the set width, and the most width at the set current."""
        charge_nc = self.limits.max_charge_uc * 1000
        current_ma = min(self.limits.max_current_ma, charge_nc / self.set_drive.width_us)
        width_us = min(self.limits.max_width_us, charge_nc / self.set_drive.current_ma)
        return Dose(self.device.current_ma.floor(current_ma), self.device.width_us.floor(width_us))

    @property
    def ceiling(self) -> Dose:
        """As `most`, but also within the operator's cap, and the set dose while the recording is in doubt."""
        return rules.apply(rules.LASTING, self, Drive(*self.most, self.rate_hz)).drive.dose

    def on_steps(self, drive: Drive) -> Drive:
        """Rounded down to the device's own steps, so that it has nothing left to round."""
        current_ma, width_us, period_ms = self.device.current_ma, self.device.width_us, self.device.period_ms
        rate_hz = 1000 / period_ms.ceil(1000 / drive.rate_hz)
        return Drive(current_ma.floor(drive.current_ma), width_us.floor(drive.width_us), rate_hz)

    def arm(self) -> None:
        self._fire(Event.ARM, "armed")

    def stop(self, reason: str) -> None:
        self._stop_reason = reason
        self._fire(Event.STOP, reason)

    def fault(self, reason: str) -> None:
        self._fire(Event.FAULT, reason)

    def emg(self, duration_s: float, *, usable: bool, received_s: float = math.nan) -> None:
        """The engine has processed this much signal; `usable` unless it was all gap."""
        now_s, age = self.check(), self.age
        age.arrive(now_s, received_s, duration_s if self.state in IN_LOOP else None)
        if not usable:
            return
        before_s = age.fresh_s
        age.use()
        if self.state is State.WAITING and now_s - age.fresh_s < self.limits.stale_s / 2:
            self.answered_s = now_s
            self.bursts.begin(now_s)
            self.ramp.forget(now_s)
            self._fire(Event.EMG, "EMG is arriving")
        elif self.output.current_ma:
            # In the EMG's time, so that EMG which is only late is not taken for missing pulses.
            self._expect(max(age.fresh_s - before_s, 0.0), Drive(*self.output, self.rate_hz), self.steady)

    def pulse(self, *, seen: bool, valid: bool) -> None:
        """The engine has reported a pulse."""
        now_s = self.check()
        if self.output.current_ma or now_s - self.flowed_s <= REPORTED_S + self.limits.stale_s:
            self.evidence.pulse(seen=seen, valid=valid)
            if seen:
                self.steps.fired(now_s)

    def demand(self, asked: Dose, reason: str = "", rate_hz: float | None = None) -> None:
        """The policy wants this train from now on, by default at the set rate."""
        wanted = self._checked(Drive(*asked, self.set_drive.rate_hz if rate_hz is None else rate_hz))
        barred = next(filter(None, (bar.find(self) for bar in rules.RESTS)), "") if wanted else ""
        if wanted and not barred:
            self._wanted, self.asked_single = wanted, None
            self._fire(Event.START, reason or "the policy asks for stimulation")
        else:
            self._rest(barred or reason or "the policy asks for no stimulation")
            self.refused = barred or self.refused

    def demand_single(self, asked: Single, reason: str = "") -> None:
        """The policy wants no train, but this at the next update."""
        wanted = self._checked(Drive(*asked.dose, self.set_drive.rate_hz))
        if asked.doublet_ms is not None and not DOUBLET_MS[0] <= asked.doublet_ms <= DOUBLET_MS[1]:
            least_ms, most_ms = DOUBLET_MS
            self.fault(
                f"the policy's doublet_ms is {asked.doublet_ms:g}, not from {least_ms:g} to {most_ms:g}"
            )
        self._rest(reason or "the policy asks for single pulses")
        if wanted and self.state in IN_LOOP:
            self.asked_single = Single(
                wanted.dose, asked.doublet_ms and self.device.period_ms.ceil(asked.doublet_ms)
            )

    def adjust(self, action: Action) -> bool:
        """The operator's key. Returns whether it changed anything."""
        now_s, hand, set_ma = self.check(), self.hand, self.set_drive.current_ma
        if self.state in LATCHED | {State.DISARMED}:
            return False
        if action in ("pause", "resume"):
            is_change = hand.pause(action == "pause")
            if is_change:  # It starts from nothing afterwards.
                self._rest("paused by hand")
                self.ramp.forget(now_s)
                self.steps.forget()
            return is_change
        if action == "up" and set_ma >= self.most.current_ma:
            self.alerts.warn("hand_limit", f"the limits allow no step up from {set_ma:g} mA")
            return False
        before, rising_ma = hand.cap, self.ramp.level.current_ma * (self.state is State.RAMPING)
        new_ma = (
            hand.up(set_ma, self.most[0], now_s) if action == "up" else hand.down(self.set_drive, rising_ma)
        )
        self.set_drive = self.set_drive._replace(current_ma=new_ma)
        return new_ma != set_ma or hand.cap != before

    def update(self) -> Dose:
        """What the device may give from now on. A single pulse is left in `single`, until the next call."""
        now_s, self.single = self.check(), None
        if not (self.asked_single or self.state in STIMULATING):
            return self.output
        if bar := next((bar for bar in rules.BARS if bar.find(self)), None):
            self._warn_if_cut_short()
            self.refused = bar.find(self)
            if self.asked_single and bar.name == "too_soon":
                self.alerts.warn(bar.name, f"a single pulse was not given: {self.refused}")
            self._fall_silent()
            return self.output
        single, self.asked_single = self.asked_single, None
        self.ramp.advance(now_s, self.set_dose, single is not None)
        wanted = self._wanted if single is None else Drive(*single.dose, self.set_drive.rate_hz)
        aim = rules.apply(rules.BOUNDS, self, wanted)
        paced = rules.apply(rules.PACES, self, aim.drive)
        self._note_given(paced.drive, aim.drive, single)
        self._tell_cut(wanted, aim, paced)
        return self.output

    def check(self) -> float:
        """Act on any deadline that has passed, and return the time."""
        self.now_s = now_s = self._clock()
        # A signal handler's stop can land in the middle of another change of state, and be overwritten by it.
        if self._stop_reason is not None:
            self._fire(Event.STOP, self._stop_reason)
        for check in rules.CHECKS:
            if self.state in IN_LOOP and (found := check.find(self)):
                if check.effect is Effect.WARNING:
                    self.alerts.warn(check.name, found)
                else:
                    (self.fault if check.effect is Effect.FAULT else self.stop)(found)
        return now_s

    def is_done(self) -> bool:
        """The last burst is over, and its last pulse has been reported."""
        return self.bursts.is_over(self._clock() - REPORTED_S)

    def _checked(self, asked: Drive) -> Drive | None:
        """The policy has answered. None if that is no stimulation, or none that the device can give."""
        self.answered_s, device = self.check(), self.device
        if self.state not in IN_LOOP:
            return None
        if not all(0 <= value < math.inf for value in asked):
            current_ma, width_us, rate_hz = asked
            self.fault(f"the policy asked for {current_ma:g} mA at {width_us:g} µs and {rate_hz:.3g} Hz")
            return None
        if asked.current_ma < device.current_ma.low - 1e-9:
            return None
        # A device would widen such a pulse, or give it more often.
        if asked.width_us < device.width_us.low or asked.rate_hz * device.period_ms.high < 1000 - 1e-9:
            self.refused = f"the {device.name} cannot give {asked.width_us:g} µs at {asked.rate_hz:.3g} Hz"
            self.alerts.warn("range", f"{self.refused}, so it gives nothing")
            return None
        # Beyond the device's range it is left for the limits to cut, so that this is told.
        on_steps, highest = self.on_steps(asked), (device.current_ma.high, device.width_us.high, math.inf)
        return Drive(*(a if a > high else b for a, b, high in zip(asked, on_steps, highest, strict=True)))

    def _expect(self, duration_s: float, drive: Drive, is_steady: bool) -> None:
        is_above = lesser(drive, self.set_drive) != drive
        shows = is_above or drive.current_ma >= VISIBLE_SHARE * self.set_drive.current_ma
        self.evidence.expect(
            duration_s, 1 / drive.rate_hz, seen=shows, valid=is_above or (shows and is_steady)
        )

    def _note_given(self, drive: Drive, aim: Drive, single: Single | None) -> None:
        now_s, period_s = self.now_s, 1 / drive.rate_hz
        self.ramp.give(drive.dose, aim.dose)
        if drive.current_ma:
            self.first_pulse_s, self.flowed_s = min(self.first_pulse_s, now_s), now_s
            self.bursts.current_flows(now_s)
            self.hand.follow(drive, min(aim.current_ma, self.set_drive.current_ma), now_s, single is not None)
        if single is None:
            self.output, self.rate_hz = drive.dose, drive.rate_hz
            self.steps.give(drive.current_ma, now_s, period_s)
            if drive.current_ma >= self.set_drive.current_ma:
                self._fire(Event.SETTLE, "the set current is reached")
            elif drive.current_ma >= aim.current_ma > 0:
                self._fire(Event.SETTLE, "the current that the policy asks for is reached")
            return
        self.ramp.pause(period_s)
        if drive.current_ma:
            self.single = single._replace(dose=drive.dose)
            self.flowed_s += (single.doublet_ms or 0) / 1000
            self.steps.single(drive.current_ma)
            self._expect(period_s, drive, True)
            self.evidence.spend()

    def _tell_cut(self, wanted: Drive, aim: Cut, paced: Cut) -> None:
        """Tell the policy at once, and the user unless it is a ramp taking its course."""
        self._cut = cut = paced if paced.cap else aim
        self.refused = cut.why
        told = [aim] + [paced] * (self.steady or self.single is not None or self._is_stepping(paced))
        self._cut_since_s = {cap: self._cut_since_s.get(cap, self.now_s) for _, cap, _ in told if cap}
        for drive, cap, why in told:
            if cap and (self.single or self.now_s - self._cut_since_s[cap] >= cap.patience_s):
                self.alerts.warn(cap.name, f"the policy gets {_words(drive)} for {_words(wanted)}: {why}")
        most, dose = self.most, aim.drive.dose
        if not aim.cap and any(s < value >= m for s, value, m in zip(self.set_dose, dose, most, strict=True)):
            self.alerts.warn("limit", f"the limits allow no more than {dose[0]:g} mA at {dose[1]:g} µs")

    def _is_stepping(self, cut: Cut) -> bool:
        return cut.cap is not None and cut.cap.name == "step" and self.ramp.is_back

    def _warn_if_cut_short(self) -> None:
        goal_ma, cap = min(self._wanted.current_ma, self.set_drive.current_ma), self._cut.cap
        if cap and self.state is State.RAMPING and 0 < self.output.current_ma < goal_ma and self.ramp.is_back:
            what = f"a burst ended at {self.output.current_ma:g} mA, short of {goal_ma:g} mA"
            self.alerts.warn(cap.name, f"{what}, as {self._cut.why}")

    def _rest(self, reason: str) -> None:
        self._warn_if_cut_short()
        self._fire(Event.PAUSE, reason)

    def _fall_silent(self) -> None:
        self.output, self.asked_single, self._cut_since_s = Dose(0.0, self.set_drive.width_us), None, {}
        self.ramp.pause(1 / self.rate_hz)
        self.steps.give(0.0, self.now_s, 1 / self.rate_hz)

    def _fire(self, event: Event, reason: str) -> None:
        if (state := TRANSITIONS[self.state].get(event)) is None:
            return
        previous, self.state, self.reason = self.state, state, reason
        if state not in STIMULATING:
            self._fall_silent()
        self._on_change(Transition(previous, state, reason))


def _words(drive: Drive) -> str:
    return f"{drive.current_ma:.4g} mA, {drive.width_us:.4g} µs and {drive.rate_hz:.3g} Hz"
