"""The policy that keeps the M wave's amplitude."""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from rtemg.control.policies.base import Demand, Situation, same_run
from rtemg.core import checks
from rtemg.core.errors import InputError, RunError

# Valid waves whose median becomes the amplitude to hold.
TARGET_PULSES = 7
# A target this many times the wave at the set dose, or less by as much, is a mistake.
FAR_FACTOR = 1.5
# A median error above this gives a warning. It is under the promised 5 %, as the median itself scatters.
TOLD_ERROR = 0.03
# If the device's step is above this share of the drive, one step moves the wave by more than that error.
COARSE_SHARE = 0.025
# Relative change of the drive per second for a relative error of 1. Stable up to a recruitment curve on
# which 1 % more current gives 8 % more amplitude. Near a motor nerve's chronaxie, width does half as much.
HOLD_GAIN_PER_S = {"current": 3.0, "width": 6.0}
# At low rates one pulse counts for no more time than this, or the loop would overshoot.
HOLD_MAX_STEP_S = 0.05
_SETTINGS = {"current": "current_ma", "width": "width_us"}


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
            checks.positive("target_mv", self.target_mv)
        checks.positive("max_factor", self.max_factor)
        checks.positive("max_change_pct_s", self.max_change_pct_s)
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
        # Anti-windup: the integrator stops at the supervisor's limit.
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
            steps = f"the device's steps in {self.adjust} are too coarse"
            why = steps if coarse else "it scatters or changes too fast"
            text = f"hold may not keep the wave within 5 % of {self.target_mv:.3g} mV, as {why}"
            self.trouble = "hold_error", text
