"""The safety supervisor, which alone decides what one output may give. It has no I/O and no threads."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from rtemg.control.safety.alerts import Alerts
from rtemg.control.safety.evidence import Evidence
from rtemg.control.safety.freshness import Freshness
from rtemg.control.safety.ramp import Ramp
from rtemg.control.safety.timetable import Timetable
from rtemg.control.settings import Capabilities, Dose, Limits, Stimulation, fit, lesser
from rtemg.core.stream import Note


class State(enum.StrEnum):
    DISARMED = "disarmed"
    WAITING = "waiting"  # armed, and listening to the EMG
    RESTING = "resting"  # the policy asks for nothing
    RAMPING = "ramping"  # rising from zero to the set dose, for which no figures are needed
    RUNNING = "running"  # only valid figures can raise the output
    STOPPED = "stopped"
    FAULT = "fault"


class Event(enum.Enum):
    ARM = enum.auto()
    EMG = enum.auto()
    START = enum.auto()
    SETTLE = enum.auto()
    PAUSE = enum.auto()
    STOP = enum.auto()
    FAULT = enum.auto()


class Transition(NamedTuple):
    previous: State
    state: State
    reason: str


_ENDINGS = {Event.STOP: State.STOPPED, Event.FAULT: State.FAULT}
# Every change of state there is. An event that a state does not list does nothing in that state.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.DISARMED: {Event.ARM: State.WAITING, **_ENDINGS},
    State.WAITING: {Event.EMG: State.RESTING, **_ENDINGS},
    State.RESTING: {Event.START: State.RAMPING, **_ENDINGS},
    State.RAMPING: {Event.SETTLE: State.RUNNING, Event.PAUSE: State.RESTING, **_ENDINGS},
    State.RUNNING: {Event.PAUSE: State.RESTING, **_ENDINGS},
    State.STOPPED: {Event.FAULT: State.FAULT},
    State.FAULT: {},
}
STIMULATING = frozenset({State.RAMPING, State.RUNNING})
IN_LOOP = STIMULATING | {State.RESTING}
LATCHED = frozenset(_ENDINGS.values())

# A policy is asked 50 times a second, so one that is silent for this long has hung.
POLICY_TIMEOUT_S = 1.0
# Below this share of the set current, a ramp's artifacts may be too small to show.
VISIBLE_SHARE = 0.5
# The last pulse before a pause is reported within this time.
REPORTED_S = 0.25
# A muscle that works for longer before its first valid wave is no longer fresh in the reference.
LATE_REFERENCE_S = 2.5
# After the ramp, a warning is given once the rise limit has held the output back for this long.
SLOWED_S = 0.3
_DRIFTING = "samples come more slowly than the sample rate says, and may be old (see --sample-rate)"


class Supervisor:
    """From the EMG's arrival, its pulses and a policy's demands, decides what the device may give.

    Deadlines are checked before any input is taken in, so data that returns after a silence finds the fault
    already latched.

    Args:
        clock: Monotonic seconds.
        on_change: Told of every change of state.
        on_note: Told of warnings.
        needs_pulses: Pulses that do not show in the EMG are a fault, not just a warning.

    Attributes:
        state, reason: Where it stands and why. The pause between two bursts changes neither.
        set_dose, period_ms: The set train after the device's rounding.
        wanted, output: The last demand within the limits, and what `update` last allowed.
        doubt: Why the recording can no longer be trusted. The output then never exceeds the set dose again.
        faint: The policy asks on purpose for currents that may be too small to show.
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
        self.set_dose, self.period_ms = fit(stimulation, limits, device)
        self.state, self.reason = State.DISARMED, "not armed"
        self.output = self.wanted = Dose(0.0, self.set_dose.width_us)
        self.doubt, self.faint = "", False
        self.alerts, self.bursts = Alerts(clock, on_note), Timetable(stimulation)
        self._limits, self._device, self._needs_pulses = limits, device, needs_pulses
        self._clock, self._on_change = clock, on_change
        self._ramp, self._evidence = Ramp(stimulation, limits, device), Evidence(self.period_ms / 1000)
        self._age = Freshness()
        self._stop_reason: str | None = None
        self._granted_ma = 0.0  # a rise granted by hand, which needs no valid wave
        # When the last demand came, current first flowed, and the output fell behind; infinite until then.
        self._demand_s = self._first_pulse_s = self._behind_s = math.inf
        self._flowed_s = -math.inf

    @property
    def level(self) -> Dose:
        """The dose that has been reached, also between bursts."""
        return self._ramp.level

    @property
    def steady(self) -> bool:
        """Current flows, and both the first ramp and that of the burst are over."""
        return self.state is State.RUNNING and self._ramp.full

    @property
    def most(self) -> Dose:
        """The most current at the set width, and the most width at the set current."""
        charge_nc = self._limits.max_charge_uc * 1000
        current_ma = min(self._limits.max_current_ma, charge_nc / self.set_dose.width_us)
        width_us = min(self._limits.max_width_us, charge_nc / self.set_dose.current_ma)
        return Dose(self._device.current_ma.floor(current_ma), self._device.width_us.floor(width_us))

    @property
    def ceiling(self) -> Dose:
        """As `most`, but the set dose while the EMG is not to be steered by."""
        return self.set_dose if self._why_not_steer() else self.most

    def arm(self) -> None:
        self._fire(Event.ARM, "armed")

    def stop(self, reason: str) -> None:
        self._stop_reason = reason
        self._fire(Event.STOP, reason)

    def fault(self, reason: str) -> None:
        self._fire(Event.FAULT, reason)

    def emg(self, duration_s: float, *, usable: bool, received_s: float = math.nan) -> None:
        """The engine has processed this much signal; `usable` unless it was all gap."""
        now_s, age = self.check(), self._age
        age.arrive(now_s, received_s, duration_s if self.state in IN_LOOP else None)
        if not usable:
            return
        before_s = age.fresh_s
        age.use()
        if self._needs_pulses and age.drift_s >= self._limits.stale_s:
            self.alerts.warn("drift", _DRIFTING)
        if self.state is State.WAITING and now_s - age.fresh_s < self._limits.stale_s / 2:
            self._demand_s = now_s
            self.bursts.begin(now_s)
            self._fire(Event.EMG, "EMG is arriving")
        elif self.output.current_ma:
            # In the EMG's time, so that EMG which is only late is not taken for missing pulses.
            visible_ma = VISIBLE_SHARE * self.set_dose.current_ma
            self._evidence.expect(
                max(age.fresh_s - before_s, 0.0),
                seen=self.output.current_ma >= min(visible_ma, math.inf if self.faint else self.wanted[0]),
                valid=self.steady or self._is_above_set(self.output),
            )

    def pulse(self, *, seen: bool, valid: bool) -> None:
        """The engine has reported a pulse."""
        now_s, evidence = self.check(), self._evidence
        if not self.output.current_ma and now_s - self._flowed_s > REPORTED_S:
            return
        first = not evidence.any_valid
        evidence.pulse(now_s, seen=seen, valid=valid)
        work_s = evidence.work_before_valid_s
        if first and evidence.any_valid and work_s > LATE_REFERENCE_S and not self.faint:
            text = f"the reference wave came late, after {work_s:.1f} s of work, so fatigue may read too low"
            self.alerts.warn("late_reference", text)

    def demand(self, asked: Dose, reason: str = "") -> None:
        """The policy has decided."""
        self._demand_s = self.check()
        if self.state not in IN_LOOP:
            return
        if not all(0 <= value < math.inf for value in asked):
            self.fault(f"the policy asked for {asked.current_ma:g} mA at {asked.width_us:g} µs")
            return
        wanted = self._bounded(asked)
        if wanted.current_ma > 0:
            self.wanted = wanted
            self._fire(Event.START, reason or "the policy asks for stimulation")
        else:
            self._warn_if_cut_short()
            self._fire(Event.PAUSE, reason or "the policy asks for no stimulation")

    def pause(self, reason: str) -> None:
        """Rest now, and start from nothing afterwards."""
        self._fire(Event.PAUSE, reason)
        self._ramp.forget()

    def set_current(self, current_ma: float) -> None:
        """Move the set current, to one of the device's steps within `most`. A fall acts at once."""
        change_ma, (level_ma, width_us) = current_ma - self.set_dose.current_ma, self.level
        self.set_dose = self.set_dose._replace(current_ma=current_ma)
        self._granted_ma = min(current_ma, self._device.current_ma.floor(level_ma + change_ma))
        if change_ma < 0 and level_ma > current_ma:
            self._ramp.level = Dose(
                self._device.current_ma.floor(max(level_ma + change_ma, current_ma)), width_us
            )
            self.wanted = self.wanted._replace(current_ma=min(self.wanted.current_ma, self.level.current_ma))

    def update(self) -> Dose:
        """What the device may give from now on."""
        now_s = self.check()
        if self.state not in STIMULATING:
            return self.output
        if not self.bursts.is_on(now_s):
            self._warn_if_cut_short()
            self._fall_silent()
            return self.output
        before, allowed = self.level, self._allowed(now_s)
        flowing = self.output.current_ma > 0
        self.output = self._ramp.step(allowed, now_s)
        if self.output.current_ma > 0:
            self._first_pulse_s, self._flowed_s = min(self._first_pulse_s, now_s), now_s
            self.bursts.current_flows(now_s)
        if self.output.current_ma >= self.set_dose.current_ma:
            self._fire(Event.SETTLE, "the set current is reached")
        elif flowing and lesser(before, self.level) != before:
            self._fire(Event.SETTLE, "the policy has ended the ramp")
        self._behind_s = min(self._behind_s, now_s) if self.steady and self.output != allowed else math.inf
        if now_s - self._behind_s >= SLOWED_S:
            self._warn_of_rise_limit("the dose rises more slowly than the policy asks", allowed)
        return self.output

    def check(self) -> float:
        """Act on any deadline that has passed, and return the time."""
        now_s, limits = self._clock(), self._limits
        # A signal handler's stop can land in the middle of another change of state, and be overwritten by it.
        if self._stop_reason is not None:
            self._fire(Event.STOP, self._stop_reason)
        if self.state not in IN_LOOP:
            return now_s
        if now_s - self._age.fresh_s >= limits.stale_s:
            why = self._age.why_stale(now_s - limits.stale_s / 2)
            self.fault(f"no fresh EMG for {limits.stale_s * 1000:g} ms: {why}")
        elif now_s - self._demand_s >= POLICY_TIMEOUT_S:
            self.fault(f"the policy has not answered for {POLICY_TIMEOUT_S:g} s")
        elif now_s - self._first_pulse_s >= limits.max_run_s:
            self.stop(f"the run time limit of {limits.max_run_s:g} s is reached")
        elif self._evidence.unseen.share >= 1:
            text = "the commanded pulses do not show in the EMG; check the leads and the channels"
            if self._needs_pulses:
                self.fault(text)
            else:
                self.alerts.warn("unseen", text)
        elif self._needs_pulses and self._evidence.invalid.share >= 2:
            some = "too few M waves are valid" if self._evidence.any_valid else "there is no valid M wave yet"
            self.alerts.warn("blind", f"{some}, so the policy is blind; check the electrodes and the gain")
        return now_s

    def is_done(self) -> bool:
        """The last burst is over, and its last pulse has been reported."""
        return self.bursts.is_over(self._clock() - REPORTED_S)

    def _allowed(self, now_s: float) -> Dose:
        """What is wanted, as far as the figures permit."""
        allowed, level = self.wanted, self.level
        if (why := self._why_not_steer()) and any(map(self._is_above_set, (allowed, level))):
            allowed = lesser(allowed, self.set_dose)
            self.alerts.warn("kept_to_set_dose", f"the output keeps to the set dose, as {why}")
        if now_s > self._evidence.valid_until_s:
            free = self.set_dose if self.state is State.RAMPING else Dose(self._granted_ma, 0.0)
            allowed = lesser(allowed, Dose(max(level[0], free[0]), max(level[1], free[1])))
        if level.current_ma >= self._granted_ma:
            self._granted_ma = 0.0
        return allowed

    def _why_not_steer(self) -> str:
        if self._age.drift_s >= self._limits.stale_s:
            return _DRIFTING
        return self.doubt or ("too few M waves are valid" if self._evidence.blind else "")

    def _is_above_set(self, dose: Dose) -> bool:
        return lesser(dose, self.set_dose) != dose

    def _bounded(self, asked: Dose) -> Dose:
        """Within the limits, and on the device's own steps so that it has nothing left to round."""
        limits, device = self._limits, self._device
        width_us = min(asked.width_us, limits.max_width_us, device.width_us.high)
        if width_us < device.width_us.low:  # a device would widen such a pulse
            return Dose(0.0, self.set_dose.width_us)
        most_ma = min(limits.max_current_ma, device.current_ma.high, limits.max_charge_uc * 1000 / width_us)
        dose = Dose(device.current_ma.floor(min(asked.current_ma, most_ma)), device.width_us.floor(width_us))
        if asked.current_ma > most_ma + 1e-9 or asked.width_us > width_us:
            text = f"the policy's {asked.current_ma:g} mA at {asked.width_us:g} µs is cut to the limits"
            self.alerts.warn("limit", text)
        elif dose.current_ma and any(
            set_value < value >= most
            for set_value, value, most in zip(self.set_dose, dose, self.most, strict=True)
        ):
            self.alerts.warn("limit", f"the limits allow no more than {dose[0]:g} mA at {dose[1]:g} µs")
        return dose

    def _warn_if_cut_short(self) -> None:
        goal_ma = min(self.wanted.current_ma, self.set_dose.current_ma)
        if self.state is State.RAMPING and 0 < self.output.current_ma < goal_ma and self._ramp.full:
            what = f"a burst ended at {self.output.current_ma:g} mA, short of {goal_ma:g} mA"
            self._warn_of_rise_limit(what, self.wanted)

    def _warn_of_rise_limit(self, what: str, goal: Dose) -> None:
        name = "max_rise_ma_s" if self.output.current_ma < goal.current_ma else "max_rise_us_s"
        self.alerts.warn("slowed", f"{what}, as {name} is {getattr(self._limits, name):g}")

    def _fall_silent(self) -> None:
        self.output, self._behind_s = Dose(0.0, self.set_dose.width_us), math.inf
        self._ramp.pause()

    def _fire(self, event: Event, reason: str) -> None:
        if (state := TRANSITIONS[self.state].get(event)) is None:
            return
        previous, self.state, self.reason = self.state, state, reason
        if state not in STIMULATING:
            self._fall_silent()
            self.wanted, self._granted_ma, self._evidence.valid_until_s = self.output, 0.0, -math.inf
            if not self._ramp.quick:
                self._ramp.forget()
        self._on_change(Transition(previous, state, reason))
