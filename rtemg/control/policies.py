"""Policies, which say what stimulation is wanted. The supervisor decides how much of it is given.

None of them holds force: an M wave can recover, or even grow, while the muscle stays weak.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rtemg.control.settings import Dose, require_positive
from rtemg.errors import InputError
from rtemg.results import Pulse

# A muscle that fails its test rests twice as long each time, up to this many times the minimum.
MAX_REST_FACTOR = 8
# Valid waves at the set dose whose own width must show the recovery too. `fatigue` still remembers the ramp,
# whose small waves are narrow, and so look fresh.
RECOVERED_PULSES = 3
# Valid waves whose median becomes the amplitude to hold.
TARGET_PULSES = 7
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
        set_dose: The set current and width, as the device gives them.
        ceiling: The most current allowed at the set width, and the most width at the set current.
        step: The device's resolution. A demand is rounded down to it.
        output: What the device is giving.
        running: The ramp is over.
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


def _same_run(now: Situation, asked_s: float) -> float:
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
        blind_s: Stimulation also pauses after this long without a valid pulse.
    """

    pause_at: float = 0.2
    resume_at: float = 0.1
    rest_s: float = 10.0
    test_s: float = 1.5
    blind_s: float = 5.0
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    _until_s: float = field(default=-math.inf, init=False, repr=False)
    _deadline_s: float = field(default=math.inf, init=False, repr=False)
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
        self._asked_s = _same_run(now, self._asked_s)
        if now.time_s >= self._until_s:
            self._judge(now)
        if now.time_s < self._until_s:
            return Demand(0.0, reason=self._reason)
        reason = "testing whether the muscle has recovered" if self._rests else self._reason
        return Demand(now.set_dose.current_ma, reason=reason)

    def _judge(self, now: Situation) -> None:
        if not now.running:
            self._deadline_s = now.time_s + (self.test_s if self._rests else self.blind_s)
            self._stretches.clear()
            return
        fatigue = now.figure("fatigue")
        if self._rests and fatigue is not None and self._recovered(fatigue, now.figure("stretch")):
            self._rests, self._reason = 0, f"fatigue has fallen to {fatigue:.2f}"
        if not self._rests and fatigue is not None:
            self._deadline_s = now.time_s + self.blind_s
            if fatigue >= self.pause_at:
                self._pause(now, f"fatigue has reached {fatigue:.2f}")
        elif now.time_s >= self._deadline_s:
            unrecovered = f"fatigue was not seen to fall to {self.resume_at:g}"
            self._pause(now, unrecovered if self._rests else f"no valid pulse for {self.blind_s:g} s")

    def _recovered(self, fatigue: float, stretch: float | None) -> bool:
        self._stretches.append(stretch or math.inf)
        if len(self._stretches) < RECOVERED_PULSES:
            return False
        return max(fatigue, 1 - 1 / statistics.median(self._stretches[-RECOVERED_PULSES:])) <= self.resume_at

    def _pause(self, now: Situation, why: str) -> None:
        rest_s = self.rest_s * min(2**self._rests, MAX_REST_FACTOR)
        self._rests += 1
        self._until_s, self._reason = now.time_s + rest_s, f"{why}; resting for {rest_s:g} s"


@dataclass
class Hold:
    """Keeps the M wave's amplitude by a bounded, rate-limited change of current or of pulse width.

    Use a new instance for each run.

    Attributes:
        target_mv: Peak to peak. By default it is filled in from the first valid waves at the set dose.
        adjust: What to change. Choose "width" where the current has coarse steps, as on a RehaStim2.
        max_factor: The drive stays between the set value divided by this and multiplied by it.
        max_change_pct_s: How fast the drive may change, in % of itself per second.
    """

    target_mv: float | None = None
    adjust: Literal["current", "width"] = "current"
    max_factor: float = 2.0
    max_change_pct_s: float = 20.0
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    _factor: float = field(default=1.0, init=False, repr=False)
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
        self._asked_s = _same_run(now, self._asked_s)
        amplitude_mv = now.figure("amplitude_mv")
        if now.running and now.pulse and amplitude_mv:
            if self.target_mv is None:
                self._first_mv.append(amplitude_mv)
                if len(self._first_mv) == TARGET_PULSES:
                    self.target_mv = statistics.median(self._first_mv)
            else:
                self._integrate(now, 1 - amplitude_mv / self.target_mv, now.pulse.time_s - self._last_s)
            self._last_s = now.pulse.time_s
        # To the nearest step: left to round down, the least error would cost a whole one.
        setting = _SETTINGS[self.adjust]
        step = getattr(now.step, setting)
        drive = round(getattr(now.set_dose, setting) * self._factor / step) * step
        dose = now.set_dose._replace(**{setting: min(drive, getattr(now.ceiling, setting))})
        return Demand(dose.current_ma, dose.width_us, self._reason)

    def _integrate(self, now: Situation, error: float, elapsed_s: float) -> None:
        most = self.max_change_pct_s / 100 * min(elapsed_s, 1.0)
        change = max(-most, min(most, HOLD_GAIN_PER_S[self.adjust] * error * min(elapsed_s, HOLD_MAX_STEP_S)))
        setting = _SETTINGS[self.adjust]
        # Stopping at the supervisor's limit keeps the sum from winding up behind it.
        highest = min(self.max_factor, getattr(now.ceiling, setting) / getattr(now.set_dose, setting))
        wanted = self._factor * (1 + change)
        self._factor = max(1 / self.max_factor, min(highest, wanted))
        self._reason = f"holding {self.target_mv:.3g} mV"
        if self._factor != wanted:
            self._reason = f"at its limit, no longer {self._reason}"


POLICIES: dict[str, Callable[..., Policy]] = {"constant": Constant, "rest": Rest, "hold": Hold}
"""By the names that `--policy` takes. Each is a dataclass whose fields are its settings."""
