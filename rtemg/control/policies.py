"""Policies, which say what stimulation is wanted. The supervisor decides how much of it is given.

None of them holds force: an M wave can recover, or even grow, while the muscle stays weak.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rtemg.control.settings import Dose, require_positive
from rtemg.errors import InputError, RunError
from rtemg.results import Pulse

# A muscle that fails its test rests twice as long each time, up to this many times the minimum.
MAX_REST_FACTOR = 8
# Valid waves at the set dose whose own width must show the recovery too. `fatigue` still remembers the ramp,
# whose small waves are narrow, and so look fresh.
RECOVERED_PULSES = 3
# With a smaller share of valid pulses, `fatigue` trails the muscle too far.
SIGHTED_SHARE = 0.5
# Valid waves whose median becomes the amplitude to hold.
TARGET_PULSES = 7
# A target this many times the wave at the set dose, or less by as much, is a mistake.
FAR_FACTOR = 1.5
# A median error above this is told, so that a true one of 5 % does not pass unsaid.
TOLD_ERROR = 0.03
# A step of the drive above this share of it moves the wave by more than that.
COARSE_SHARE = 0.025
# Relative change of the drive per second for a relative error of 1. Stable up to a recruitment curve on
# which 1 % more current gives 8 % more amplitude. Near a motor nerve's chronaxie, width does half as much.
HOLD_GAIN_PER_S = {"current": 3.0, "width": 6.0}
# At low rates one pulse counts for no more time than this, or the loop would overshoot.
HOLD_MAX_STEP_S = 0.05
_SETTINGS = {"current": "current_ma", "width": "width_us"}


class Situation(NamedTuple):
    """What a policy is shown: once for each pulse, and about every 20 ms without one.

    Attributes:
        time_s: Signal time, from the start of the stream.
        pulse: The pulse just reported, or None.
        channel: Index of the watched channel in the pulse's arrays.
        set_dose: The set current and width, as the device gives them. A step by hand changes it.
        ceiling: The most current now allowed at the set width, and the most width at the set current.
        step: The device's resolution. A demand is rounded down to it.
        output: What the device is giving.
        running: Current flows and its ramp is over. With a pulse, that was so when the pulse was given.
    """

    time_s: float
    pulse: Pulse | None
    channel: int
    set_dose: Dose
    ceiling: Dose
    step: Dose
    output: Dose
    running: bool

    def figure(self, name: str) -> float | None:
        """A figure of the watched channel, such as "fatigue"; None unless this is a valid pulse."""
        if self.pulse is None or not self.pulse.seen or self.pulse.flags[self.channel]:
            return None
        value = float(getattr(self.pulse, name)[self.channel])
        return value if math.isfinite(value) else None


class Demand(NamedTuple):
    """A policy's answer. No current is a rest; no width is the set width. The reason goes in the log."""

    current_ma: float
    width_us: float | None = None
    reason: str = ""


Policy = Callable[[Situation], Demand | float]
"""Any callable that answers with a `Demand` or a current in mA. If it has an attribute `needs_pulses` that is
false, pulses that do not show in the EMG give a warning instead of a stop."""


def same_run(now: Situation, asked_s: float) -> float:
    """The time. A policy's memory of another muscle or electrode must not set this one's dose."""
    if now.time_s < asked_s:
        raise InputError("it remembers an earlier run; give each run a new instance")
    return now.time_s


@dataclass
class Constant:
    """Ramps to the set current and stays there."""

    needs_pulses = False

    def __call__(self, now: Situation) -> Demand:
        return Demand(now.set_dose.current_ma, reason="constant stimulation")


@dataclass
class Rest:
    """Pauses at a fatigue level, and goes on only once fatigue has fallen to a lower one.

    Fatigue cannot be seen without pulses. So after each rest a short test train shows whether the muscle has
    recovered; if not, the next rest is twice as long. Use a new instance for each run.

    Attributes:
        pause_at, resume_at: Levels of `Pulse.fatigue`.
        rest_s: The shortest rest.
        test_s: The longest test, after the ramp. It must be a few times `Config.smoothing_s`.
        blind_s: It also pauses if under half of the pulses were valid in this much stimulation.
        trouble: A short name and a sentence while it rests for that reason; None otherwise.
    """

    pause_at: float = 0.2
    resume_at: float = 0.1
    rest_s: float = 10.0
    test_s: float = 1.5
    blind_s: float = 5.0
    trouble: tuple[str, str] | None = field(default=None, init=False, repr=False)
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    _until_s: float = field(default=-math.inf, init=False, repr=False)
    _worked_s: float = field(default=0.0, init=False, repr=False)  # at the full dose, since the last rest
    _valid: deque[tuple[float, bool]] = field(default_factory=deque, init=False, repr=False)  # by `_worked_s`
    _rests: int = field(default=0, init=False, repr=False)  # since the muscle was last seen to be fit
    _stretches: list[float] = field(default_factory=list, init=False, repr=False)  # of this test
    _reason: str = field(default="working until the muscle tires", init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("pause_at", "resume_at", "rest_s", "test_s", "blind_s"):
            require_positive(name, getattr(self, name))
        if not self.resume_at < self.pause_at < 1:
            raise InputError(
                f"pause_at is {self.pause_at:g} and resume_at is {self.resume_at:g}; "
                "pause_at must lie between resume_at and 1"
            )

    def __call__(self, now: Situation) -> Demand:
        before_s, self._asked_s = self._asked_s, same_run(now, self._asked_s)
        if now.running and now.time_s >= self._until_s:
            self.trouble = None
            self._worked_s += now.time_s - before_s if before_s > -math.inf else 0
            self._judge(now)
        if now.time_s < self._until_s:
            return Demand(0.0, reason=self._reason)
        reason = "testing whether the muscle has recovered" if self._rests else self._reason
        return Demand(now.set_dose.current_ma, reason=reason)

    def _judge(self, now: Situation) -> None:
        fatigue = now.figure("fatigue")
        if self._rests and fatigue is not None and self._recovered(fatigue, now.figure("stretch")):
            self._rests, self._reason = 0, f"fatigue has fallen to {fatigue:.2f}"
        share = self._valid_share(None if now.pulse is None else fatigue is not None)
        if self._rests:
            if self._worked_s >= self.test_s:
                self._pause(now, f"fatigue was not seen to fall to {self.resume_at:g}")
        elif fatigue is not None and fatigue >= self.pause_at:
            self._pause(now, f"fatigue has reached {fatigue:.2f}")
        elif self._worked_s >= self.blind_s and share < SIGHTED_SHARE:
            few = f"only {share:.0%} valid pulses" if share else "no valid pulse"
            self._pause(now, f"blind, with {few} for {self.blind_s:g} s")
            self.trouble = "rest_blind", f"rest cannot see fatigue, and pauses: {self._reason}"

    def _valid_share(self, valid: bool | None) -> float:
        """Over the last `blind_s` of work. `valid` is None if no pulse has just come."""
        if valid is not None:
            self._valid.append((self._worked_s, valid))
        while self._valid and self._valid[0][0] < self._worked_s - self.blind_s:
            self._valid.popleft()
        return sum(valid for _, valid in self._valid) / max(len(self._valid), 1)

    def _recovered(self, fatigue: float, stretch: float | None) -> bool:
        self._stretches.append(stretch or math.inf)
        if len(self._stretches) < RECOVERED_PULSES:
            return False
        return max(fatigue, 1 - 1 / statistics.median(self._stretches[-RECOVERED_PULSES:])) <= self.resume_at

    def _pause(self, now: Situation, why: str) -> None:
        rest_s = self.rest_s * min(2**self._rests, MAX_REST_FACTOR)
        self._rests, self._worked_s = self._rests + 1, 0.0
        self._stretches.clear()
        self._valid.clear()
        self._until_s, self._reason = now.time_s + rest_s, f"{why}; resting for {rest_s:g} s"


@dataclass
class Hold:
    """Keeps the M wave's amplitude by a bounded, rate-limited change of current or of pulse width.

    Use a new instance for each run.

    Attributes:
        target_mv: Peak to peak. By default it is filled in from the first valid waves at the set dose. It is
            filled in anew after a step by hand.
        adjust: What to change. Choose "width" where the current has coarse steps, as on a RehaStim2.
        max_factor: The drive stays between the set value divided by this and multiplied by it.
        max_change_pct_s: How fast the drive may change, in % of itself per second.
        trouble: A short name and a sentence for why the wave is not being held; None while it is.
    """

    target_mv: float | None = None
    adjust: Literal["current", "width"] = "current"
    max_factor: float = 2.0
    max_change_pct_s: float = 20.0
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    trouble: tuple[str, str] | None = field(default=None, init=False, repr=False)
    _factor: float = field(default=1.0, init=False, repr=False)
    _set_ma: float = field(default=math.nan, init=False, repr=False)
    _errors: deque[float] = field(default_factory=lambda: deque(maxlen=TARGET_PULSES), init=False, repr=False)
    _last_s: float = field(default=-math.inf, init=False, repr=False)
    _first_mv: list[float] = field(default_factory=list, init=False, repr=False)
    _reason: str = field(default="going to the set dose", init=False, repr=False)

    def __post_init__(self) -> None:
        if self.target_mv is not None:
            require_positive("target_mv", self.target_mv)
        require_positive("max_factor", self.max_factor)
        require_positive("max_change_pct_s", self.max_change_pct_s)
        if self.max_factor <= 1:
            raise InputError(f"max_factor is {self.max_factor:g}; give a number above 1")
        if self.adjust not in ("current", "width"):
            raise InputError(f"adjust is {self.adjust!r}; choose from 'current', 'width'")

    def __call__(self, now: Situation) -> Demand:
        self._asked_s = same_run(now, self._asked_s)
        self._follow_the_hand(now.set_dose.current_ma)
        setting, amplitude_mv = _SETTINGS[self.adjust], now.figure("amplitude_mv")
        # An error that comes of the output's lag behind the drive must not add to the drive.
        lags = getattr(now.output, setting) < self._drive(now) - 2 * getattr(now.step, setting)
        if now.running and now.pulse and amplitude_mv and not lags:
            if self.target_mv is None or len(self._first_mv) < TARGET_PULSES:
                self._learn(amplitude_mv)
            else:
                self._integrate(now, 1 - amplitude_mv / self.target_mv, now.pulse.time_s - self._last_s)
            self._last_s = now.pulse.time_s
        dose = now.set_dose._replace(**{setting: self._drive(now)})
        return Demand(dose.current_ma, dose.width_us, self._reason)

    def _drive(self, now: Situation) -> float:
        # To the nearest step: left to round down, the least error would cost a whole one.
        set_value, step, most = (
            getattr(dose, _SETTINGS[self.adjust]) for dose in (now.set_dose, now.step, now.ceiling)
        )
        return float(min(round(set_value * self._factor / step) * step, most))

    def _follow_the_hand(self, set_ma: float) -> None:
        """Move by the same step and hold the new wave. Holding the old one would undo the step."""
        before_ma, self._set_ma = self._set_ma, set_ma
        if set_ma != before_ma and not math.isnan(before_ma):
            if self.adjust == "current":
                self._factor = max(1 + (self._factor - 1) * before_ma / set_ma, 1 / self.max_factor)
            self.target_mv, self.trouble, self._reason = None, None, "a step by hand"
            self._first_mv.clear()
            self._errors.clear()

    def _learn(self, amplitude_mv: float) -> None:
        self._first_mv.append(amplitude_mv)
        if len(self._first_mv) < TARGET_PULSES:
            return
        first_mv = statistics.median(self._first_mv)
        self.target_mv = self.target_mv or first_mv
        if not 1 / FAR_FACTOR <= self.target_mv / first_mv <= FAR_FACTOR:
            raise RunError(
                f"target_mv is {self.target_mv:g}, but the wave at the set dose measures {first_mv:.3g}; "
                "check the unit, the gain and emg_channel, or set a current whose wave is nearer the target"
            )

    def _integrate(self, now: Situation, error: float, elapsed_s: float) -> None:
        most = self.max_change_pct_s / 100 * min(elapsed_s, 1.0)
        change = max(-most, min(most, HOLD_GAIN_PER_S[self.adjust] * error * min(elapsed_s, HOLD_MAX_STEP_S)))
        setting = _SETTINGS[self.adjust]
        # Stopping at the supervisor's limit keeps the sum from winding up behind it.
        highest = min(self.max_factor, getattr(now.ceiling, setting) / getattr(now.set_dose, setting))
        wanted = self._factor * (1 + change)
        self._factor = max(1 / self.max_factor, min(highest, wanted))
        self._errors.append(error)
        self._reason, self.trouble = f"holding {self.target_mv:.3g} mV", None
        if self._factor != wanted:
            self._reason = f"at its limit, no longer {self._reason}"
            self.trouble = "hold_limit", f"hold is {self._reason}"
        elif len(self._errors) == TARGET_PULSES and abs(statistics.median(self._errors)) > TOLD_ERROR:
            coarse = getattr(now.step, setting) > COARSE_SHARE * self._drive(now)
            why = (
                f"the device's steps in {self.adjust} are too coarse"
                if coarse
                else "it scatters or changes too fast"
            )
            self.trouble = (
                "hold_error",
                f"hold may not keep the wave within 5 % of {self.target_mv:.3g} mV, as {why}",
            )
