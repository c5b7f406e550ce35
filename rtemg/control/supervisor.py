"""The safety supervisor, which alone decides what the stimulator is told. It has no I/O and no threads."""

import enum
import math
from collections.abc import Callable

from rtemg.control.settings import Capabilities, Dose, Limits, Scale, Stimulation, fit
from rtemg.stream import Note


class State(enum.StrEnum):
    DISARMED = "disarmed"
    WAITING = "waiting"  # armed, but no EMG has come yet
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
# Pulses count as missing after this long or this many periods, which leaves time to lock on to a train.
UNSEEN_S, UNSEEN_PERIODS = 0.5, 4
# A pulse that shows vouches for this many periods, so a heartbeat or a stray spike cannot pass for the train.
SEEN_PERIODS = 2
# A policy that steers by the waves has stood still for long enough to tell the user.
NO_VALID_S = 5.0
# Below this share of the set current, a ramp's artifacts may be too small to show.
VISIBLE_SHARE = 0.5
# A valid pulse permits a rise until the next one is this overdue.
VALID_GRACE_S = 0.15
# A late update makes up for at most this much of a ramp.
MAX_CATCH_UP_S = 0.1
# A sample clock may run this much slow before the EMG counts as falling behind.
SLOW_CLOCK_SHARE = 0.05


class _Slew:
    """Lets one setting grow by no more than a rate times the time that it has been waiting to grow."""

    def __init__(self, scale: Scale, rise_per_s: float) -> None:
        self._scale, self._rise_per_s = scale, rise_per_s
        self.reset()

    def reset(self) -> None:
        self._since_s = math.inf

    def step(self, value: float, wanted: float, now_s: float) -> float:
        if wanted <= value:
            self.reset()
            return wanted
        self._since_s = min(self._since_s, now_s)
        most = max(self._scale.step, self._rise_per_s * MAX_CATCH_UP_S)
        risen = self._scale.floor(min(wanted, value + min(most, self._rise_per_s * (now_s - self._since_s))))
        if risen > value:
            self._since_s = now_s
        return risen


class Supervisor:
    """Takes news of the EMG and a policy's demands, and says what the device may give.

    Deadlines are checked before any news is taken in, so data that returns after a silence finds the fault
    already latched.

    Args:
        clock: Monotonic seconds.
        on_note: Told of every change of state, and of warnings.
        needs_pulses: Pulses that do not show in the EMG are a fault, not just a warning.

    Attributes:
        state, reason: Where it stands and why.
        set_dose, period_ms: The set train after the device's rounding.
        output: What `update` last allowed.
    """

    def __init__(
        self,
        stimulation: Stimulation,
        limits: Limits,
        device: Capabilities,
        *,
        clock: Callable[[], float],
        on_note: Callable[[Note], None],
        needs_pulses: bool = True,
    ) -> None:
        self.set_dose, self.period_ms = fit(stimulation, limits, device)
        self.state, self.reason = State.DISARMED, "not armed"
        self.output = self._wanted = Dose(0.0, self.set_dose.width_us)
        self._limits, self._device, self._needs_pulses = limits, device, needs_pulses
        self._clock, self._on_note = clock, on_note
        self._current = _Slew(device.current_ma, limits.max_rise_ma_s)
        self._width = _Slew(device.width_us, limits.max_rise_us_s)
        self._unseen_s = max(UNSEEN_S, UNSEEN_PERIODS * self.period_ms / 1000)
        self._warned: set[str] = set()
        self._stop_reason: str | None = None
        # Times of the last of each kind of news; infinite while it is not awaited.
        self._fresh_s = self._demand_s = self._seen_s = self._valid_s = self._first_pulse_s = math.inf
        self._owed_s = 0.0  # of unseen pulses when the last rest began
        self._taken_s = self._arrived_s = self._valid_until_s = -math.inf

    @property
    def ceiling(self) -> Dose:
        """The most current at the set width, and the most width at the set current."""
        charge_nc = self._limits.max_charge_uc * 1000
        current_ma = min(self._limits.max_current_ma, charge_nc / self.set_dose.width_us)
        width_us = min(self._limits.max_width_us, charge_nc / self.set_dose.current_ma)
        return Dose(self._device.current_ma.floor(current_ma), self._device.width_us.floor(width_us))

    def arm(self) -> None:
        self._fire(Event.ARM, "armed")

    def stop(self, reason: str) -> None:
        self._stop_reason = reason
        self._fire(Event.STOP, reason)

    def fault(self, reason: str) -> None:
        self._fire(Event.FAULT, reason)

    def emg(self, duration_s: float, *, usable: bool, received_s: float = math.nan) -> None:
        """The engine has processed this much signal; `usable` unless it was all gap."""
        now_s = self._arrived_s = self.check()
        taken_s = received_s if received_s < now_s else now_s
        if self.state in IN_LOOP:
            # Samples that sat in a buffer arrive new but are old. Their count gives them away.
            taken_s = min(taken_s, self._taken_s + duration_s * (1 + SLOW_CLOCK_SHARE))
        self._taken_s = taken_s
        if not usable:
            return
        self._fresh_s = taken_s
        if self.state is State.WAITING and now_s - taken_s < self._limits.stale_s / 2:
            self._demand_s = now_s
            self._fire(Event.EMG, "EMG is arriving")

    def pulse(self, *, seen: bool, valid: bool) -> None:
        """The engine has reported a pulse."""
        now_s = self.check()
        self._valid_until_s = now_s + self.period_ms / 1000 + VALID_GRACE_S if seen and valid else -math.inf
        if seen and valid and self.state is State.RUNNING:
            self._valid_s = now_s
            self._warned.discard("invalid")
        if seen and self._seen_s < math.inf:
            vouched_s = max(self._seen_s, now_s - self._unseen_s) + SEEN_PERIODS * self.period_ms / 1000
            self._seen_s = min(now_s, vouched_s)
            if vouched_s >= now_s:
                self._warned.discard("unseen")

    def demand(self, asked: Dose, reason: str = "") -> None:
        """The policy has decided."""
        self._demand_s = self.check()
        if self.state not in IN_LOOP:
            return
        if not all(0 <= value < math.inf for value in asked):
            self.fault(f"the policy asked for {asked.current_ma:g} mA at {asked.width_us:g} µs")
            return
        self._wanted = self._bounded(asked)
        if self._wanted.current_ma > 0:
            self._fire(Event.START, reason or "the policy asks for stimulation")
        else:
            self._fire(Event.PAUSE, reason or "the policy asks for no stimulation")

    def update(self) -> Dose:
        """What the device may give from now on."""
        now_s = self.check()
        if self.state not in STIMULATING:
            return self.output
        before, wanted = self.output, self._wanted
        if now_s > self._valid_until_s:
            free = self.set_dose if self.state is State.RAMPING else before
            wanted = Dose(
                *(min(want, max(was, up_to)) for want, was, up_to in zip(wanted, before, free, strict=True))
            )
        current_ma = self._current.step(before.current_ma, wanted.current_ma, now_s)
        # With no current flowing yet, the width has nothing to ramp from.
        width_from_us = before.width_us if before.current_ma else min(wanted.width_us, self.set_dose.width_us)
        self.output = Dose(current_ma, self._width.step(width_from_us, wanted.width_us, now_s))

        if current_ma > 0:
            self._first_pulse_s = min(self._first_pulse_s, now_s)
        if current_ma >= min(VISIBLE_SHARE * self.set_dose.current_ma, self._wanted.current_ma):
            self._seen_s = min(self._seen_s, now_s - self._owed_s)
            self._owed_s = 0.0
        if current_ma >= self.set_dose.current_ma:
            self._fire(Event.SETTLE, "the set current is reached")
        elif before.current_ma and (current_ma < before.current_ma or self.output.width_us < before.width_us):
            self._fire(Event.SETTLE, "the policy has ended the ramp")
        return self.output

    def check(self) -> float:
        """Act on any deadline that has passed, and return the time."""
        now_s = self._clock()
        # A signal handler's stop can land in the middle of another change of state, and be overwritten by it.
        if self._stop_reason is not None:
            self._fire(Event.STOP, self._stop_reason)
        if self.state not in IN_LOOP:
            return now_s
        if now_s - self._fresh_s >= self._limits.stale_s:
            self.fault(f"no fresh EMG for {self._limits.stale_s * 1000:g} ms: {self._why_stale(now_s)}")
        elif now_s - self._demand_s >= POLICY_TIMEOUT_S:
            self.fault(f"the policy has not answered for {POLICY_TIMEOUT_S:g} s")
        elif now_s - self._first_pulse_s >= self._limits.max_run_s:
            self.stop(f"the run time limit of {self._limits.max_run_s:g} s is reached")
        elif self._fresh_s - self._seen_s >= self._unseen_s:  # EMG that is only late is the first case
            text = "the commanded pulses do not show in the EMG; check the leads and the channels"
            if self._needs_pulses:
                self.fault(text)
            else:
                self._warn("unseen", text)
        elif self._needs_pulses and now_s - self._valid_s >= NO_VALID_S:
            self._warn("invalid", f"no valid M wave for {NO_VALID_S:g} s; the policy has nothing to steer by")
        return now_s

    def _bounded(self, asked: Dose) -> Dose:
        """Within the limits, and on the device's own steps so that it has nothing left to round."""
        limits, device = self._limits, self._device
        width_us = min(asked.width_us, limits.max_width_us, device.width_us.high)
        if width_us < device.width_us.low:  # a device would widen such a pulse
            return Dose(0.0, self.set_dose.width_us)
        most_ma = min(limits.max_current_ma, device.current_ma.high, limits.max_charge_uc * 1000 / width_us)
        if asked.current_ma > most_ma + 1e-9 or asked.width_us > width_us:
            self._warn(
                "limit", f"the policy's {asked.current_ma:g} mA at {asked.width_us:g} µs is cut to the limits"
            )
        return Dose(device.current_ma.floor(min(asked.current_ma, most_ma)), device.width_us.floor(width_us))

    def _why_stale(self, now_s: float) -> str:
        if now_s - self._arrived_s >= self._limits.stale_s / 2:
            return "the source is silent or the engine has stalled"
        if self._taken_s > self._fresh_s:
            return "the watched channel has only gaps"
        return "samples come late, or more slowly than the sample rate says"

    def _warn(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._on_note(Note("warning", text, {}))

    def _fire(self, event: Event, reason: str) -> None:
        if (state := TRANSITIONS[self.state].get(event)) is None:
            return
        previous, self.state, self.reason = self.state, state, reason
        self._valid_s = self._clock() if state is State.RUNNING else math.inf
        if state not in STIMULATING:
            self._owed_s = max(self._owed_s, self._fresh_s - self._seen_s)
            self.output = self._wanted = Dose(0.0, self.set_dose.width_us)
            self._seen_s, self._valid_until_s = math.inf, -math.inf
            self._current.reset()
            self._width.reset()
        self._on_note(Note("state", reason, {"state": state.value, "previous": previous.value}))
