"""The policy that keeps the M wave's amplitude."""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from rtemg.control.policies.base import Demand, Situation, same_run, warning
from rtemg.control.safety.ramp import LONG_REST_S
from rtemg.core import checks
from rtemg.core.errors import InputError, RunError

# The first valid waves give the amplitude to hold: at least this many, and up to the second number until
# their mean is this certain.
TARGET_PULSES, MOST_TARGET_PULSES, TARGET_ERROR = 7, 15, 0.005
# A target this many times the wave at the set dose, or less by as much, is a mistake.
FAR_FACTOR = 1.5
# A median error above this gives a warning. It is under the promised 5 %, as the median itself scatters.
TOLD_ERROR = 0.025
# If the device's step is above this share of the drive, one step moves the wave by more than that error.
COARSE_SHARE = 0.025
# Relative change of the drive per second for a relative error of 1. Stable up to a recruitment curve on
# which 1 % more current gives 8 % more amplitude. Near a motor nerve's chronaxie, width does half as much.
HOLD_GAIN_PER_S = {"current": 3.0, "width": 6.0}
# Waves that scatter by more than this share are followed more slowly, as in an alpha-beta filter.
QUIET_SCATTER = 0.015
# The drive keeps its trend, so that a steady loss leaves no error. This is the beta over alpha squared.
TREND_GAIN = 0.3
# At low rates one pulse counts for no more time than this, or the loop would overshoot.
HOLD_MAX_STEP_S = 0.05
# The drive that fatigue has called for falls away in a pause. Its time constant is learnt within these
# bounds, from this many waves after each pause, and starts short so as to meet the target from below.
RECOVERY_S, RECOVERY_PULSES = (5.0, 10.0, 120.0), 3
_SETTINGS = {"current": "current_ma", "width": "width_us"}


class _Recovery:
    """How much of its extra drive a muscle still needs after a pause. Drives are factors on the set one."""

    def __init__(self) -> None:
        self._fresh: float | None = None
        self._least = self._paused = self._resumed = 1.0
        self._time_constant_s, self._error_before = RECOVERY_S[1], 0.0
        self._flowed_s = math.inf
        self._errors: list[float] = []

    def drive(self, now: Situation, factor: float, error: float) -> float:
        """`factor` while current flows, and less and less of it in a pause. `error` is the latest."""
        if now.output.current_ma:
            self._flowed_s, self._paused = now.time_s, factor
            return factor
        if self._flowed_s == math.inf:
            return factor
        idle_s, fresh = now.time_s - self._flowed_s, min(self._fresh or 1.0, self._paused)
        kept = fresh + (self._paused - fresh) * math.exp(-idle_s / self._time_constant_s)
        factor = min(factor, self._least if idle_s >= LONG_REST_S else kept)
        self._resumed, self._error_before = factor / self._paused if idle_s < LONG_REST_S else 1.0, error
        self._errors.clear()
        return factor

    def learn(self, factor: float, error: float) -> None:
        """A wave at this drive fell short of the target by this share."""
        self._least = min(self._least, factor)
        if self._fresh is None and abs(error) < TOLD_ERROR:
            self._fresh = factor
        if len(self._errors) < RECOVERY_PULSES:
            self._errors.append(error)
            if len(self._errors) == RECOVERY_PULSES and (dropped := 1 - self._resumed) > TOLD_ERROR / 3:
                needed = dropped - (statistics.median(self._errors) - self._error_before)
                time_constant_s = self._time_constant_s * dropped / min(max(needed, dropped / 4), 2 * dropped)
                self._time_constant_s = min(max(time_constant_s, RECOVERY_S[0]), RECOVERY_S[2])


@dataclass
class Hold:
    """Keeps the M wave's amplitude by a bounded, rate-limited change of current or of pulse width.

    After a pause it comes back to the target from below. Use a new instance for each run.

    Attributes:
        target_mv: Peak to peak. By default it is filled in from the first valid waves at the set dose. It is
            filled in anew after a step by hand.
        adjust: What to change. Choose "width" where the current has coarse steps, as on a RehaStim2.
        max_factor: The drive stays between the set value divided by this and multiplied by it.
        max_change_pct_s: How fast the drive may change, in % of itself per second.
        trouble: A short name and a sentence for why the wave is not being held; None while it is.
    """

    serves_one_output = True

    target_mv: float | None = None
    adjust: Literal["current", "width"] = "current"
    max_factor: float = 2.0
    max_change_pct_s: float = 20.0
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    trouble: tuple[str, str] | None = field(default=None, init=False, repr=False)
    _factor: float = field(default=1.0, init=False, repr=False)
    _trend_per_s: float = field(default=0.0, init=False, repr=False)
    _scatter: float = field(default=math.nan, init=False, repr=False)
    _set_ma: float = field(default=math.nan, init=False, repr=False)
    _errors: deque[float] = field(default_factory=lambda: deque(maxlen=TARGET_PULSES), init=False, repr=False)
    _last_s: float = field(default=-math.inf, init=False, repr=False)
    _first_mv: list[float] = field(default_factory=list, init=False, repr=False)
    _recovery: _Recovery = field(default_factory=_Recovery, init=False, repr=False, compare=False)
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
        self._follow_the_hand(now)
        self._factor = self._recovery.drive(now, self._factor, statistics.median(self._errors or [0.0]))
        setting, amplitude_mv = _SETTINGS[self.adjust], now.figure("amplitude_mv")
        # An error that comes of the output's lag behind the drive must not add to the drive.
        lags = getattr(now.output, setting) < self._drive(now) - 2 * getattr(now.step, setting)
        if now.running and now.pulse and amplitude_mv and not lags:
            if self.target_mv is None or math.isnan(self._scatter):
                self._learn(amplitude_mv)
            else:
                self._integrate(now, 1 - amplitude_mv / self.target_mv, now.pulse.time_s - self._last_s)
            self._last_s = now.pulse.time_s
        dose = now.set_dose._replace(**{setting: self._drive(now)})
        return Demand(dose.current_ma, dose.width_us, self._reason, note=warning(self.trouble))

    def _drive(self, now: Situation) -> float:
        # To the nearest step: left to round down, the least error would cost a whole one.
        set_value, step, most = (
            getattr(dose, _SETTINGS[self.adjust]) for dose in (now.set_dose, now.step, now.ceiling)
        )
        return float(min(round(set_value * self._factor / step) * step, most))

    def _follow_the_hand(self, now: Situation) -> None:
        """Move by the same step and hold the new wave. Holding the old one would undo the step."""
        before_ma, set_ma = self._set_ma, now.set_dose.current_ma
        self._set_ma = set_ma
        if set_ma != before_ma and not math.isnan(before_ma):
            if self.adjust == "current":
                drive_ma = min(self._factor * before_ma + max(set_ma - before_ma, 0), now.ceiling.current_ma)
                self._factor = max(drive_ma / set_ma, 1 / self.max_factor)
            self._recovery, self._trend_per_s, self._scatter = _Recovery(), 0.0, math.nan
            self.target_mv, self.trouble, self._reason = None, None, "a step by hand"
            self._first_mv.clear()
            self._errors.clear()

    def _learn(self, amplitude_mv: float) -> None:
        self._first_mv.append(amplitude_mv)
        waves_mv = sorted(self._first_mv)[1:-1]  # a trimmed mean
        if len(self._first_mv) < TARGET_PULSES:
            return
        first_mv = statistics.fmean(waves_mv)
        scatter = statistics.stdev(self._first_mv) / first_mv
        if scatter > TARGET_ERROR * len(self._first_mv) ** 0.5 and len(self._first_mv) < MOST_TARGET_PULSES:
            return
        self._scatter = scatter
        self.target_mv = self.target_mv or first_mv
        if not 1 / FAR_FACTOR <= self.target_mv / first_mv <= FAR_FACTOR:
            raise RunError(
                f"target_mv is {self.target_mv:g}, but the wave at the set dose measures {first_mv:.3g}; "
                "check the unit, the gain and emg_channel, or set a current whose wave is nearer the target"
            )

    def _integrate(self, now: Situation, error: float, elapsed_s: float) -> None:
        most = self.max_change_pct_s / 100 * min(elapsed_s, 1.0)
        step_s, gain_per_s = min(elapsed_s, HOLD_MAX_STEP_S), HOLD_GAIN_PER_S[self.adjust]
        if self._errors:  # For normal noise, the mean step between two waves is 2/√π of its RMS.
            step = abs(error - self._errors[-1]) * math.sqrt(math.pi) / 2
            self._scatter += (step - self._scatter) / MOST_TARGET_PULSES
        calm = math.sqrt(QUIET_SCATTER / max(self._scatter, QUIET_SCATTER))
        asked = (calm * gain_per_s * error + self._trend_per_s) * step_s
        change = max(-most, min(most, asked))
        setting = _SETTINGS[self.adjust]
        # Anti-windup: the integrator stops at the supervisor's limit.
        highest = min(self.max_factor, getattr(now.ceiling, setting) / getattr(now.set_dose, setting))
        self._recovery.learn(self._factor, error)
        wanted = self._factor * (1 + change)
        self._factor = max(1 / self.max_factor, min(highest, wanted))
        is_free = change == asked and self._factor == wanted and abs(error) < 2 * (TOLD_ERROR + self._scatter)
        rate_per_s = TREND_GAIN * calm**2 * HOLD_GAIN_PER_S["current"] * gain_per_s
        self._trend_per_s = (self._trend_per_s + rate_per_s * error * step_s) * is_free
        self._errors.append(error)
        self._reason, self.trouble = f"holding {self.target_mv:.3g} mV", None
        if self._factor != wanted:
            self._reason = f"at its limit, no longer {self._reason}"
            self.trouble = "hold_limit", f"hold is {self._reason}"
        elif self._is_off():
            coarse = getattr(now.step, setting) > COARSE_SHARE * self._drive(now)
            steps = f"the device's steps in {self.adjust} are too coarse"
            why = steps if coarse else "it scatters or changes too fast"
            text = f"hold may not keep the wave within 5 % of {self.target_mv:.3g} mV, as {why}"
            self.trouble = "hold_error", text

    def _is_off(self) -> bool:
        is_full = len(self._errors) == TARGET_PULSES
        return is_full and max(abs(statistics.median(self._errors)), self._scatter) > TOLD_ERROR
