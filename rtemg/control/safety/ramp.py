"""How a dose may rise: slowly to a level not yet given, and quickly back to the level before a pause."""

import math

from rtemg.control.settings import BURST_RAMP_S, Capabilities, Dose, Limits, Scale, Stimulation

# A late update makes up for at most this much of a ramp.
MAX_CATCH_UP_S = 0.1
# A train that is switched off within this many periods has given single pulses, which have no time to ramp.
SINGLE_PERIODS = 3
# A muscle that has rested for this long may answer far more strongly than it did before.
LONG_REST_S = 10.0


class _Slew:
    """Lets one setting grow by no more than a rate times the time that it has been waiting to grow."""

    def __init__(self, scale: Scale, rise_per_s: float) -> None:
        self._scale, self._rise_per_s = scale, rise_per_s
        self._most = max(scale.step, rise_per_s * MAX_CATCH_UP_S)
        self._credit, self._is_waiting = 0.0, False

    def wait(self, elapsed_s: float) -> None:
        self._credit = min(self._credit + self._rise_per_s * elapsed_s * self._is_waiting, self._most)

    def grant(self, elapsed_s: float) -> None:
        self._credit += self._rise_per_s * elapsed_s

    def reset(self) -> None:
        self._credit = 0.0

    def most(self, level: float) -> float:
        return self._scale.floor(level + self._credit)

    def follow(self, level: float, given: float, aim: float) -> float:
        """The new level. Time below it does not count, or short bursts would rise in jumps."""
        if given > level or aim <= level:
            self.reset()
        level = min(max(level, given), aim)
        self._is_waiting = level <= given < aim
        return level


class Ramp:
    """A slew-rate limit on current and width, with a short linear ramp at the start of each burst.

    Between single pulses the pause counts as time to rise, and there is no ramp.

    Attributes:
        level: The dose reached under the rise limits. It outlasts a pause, and grows only while it is given.
        is_back: The return to the level is over.
    """

    def __init__(self, stimulation: Stimulation, limits: Limits, device: Capabilities) -> None:
        self._has_bursts = stimulation.on_s is not None
        self._keeps_level = self._has_bursts or stimulation.ramp_s is not None
        self._ramp_s = BURST_RAMP_S * self._has_bursts if stimulation.ramp_s is None else stimulation.ramp_s
        self._scale, self._set_width_us = device.current_ma, device.width_us.floor(stimulation.width_us)
        self._current = _Slew(device.current_ma, limits.max_rise_ma_s)
        self._width = _Slew(device.width_us, limits.max_rise_us_s)
        self.forget(-math.inf)

    def forget(self, now_s: float) -> None:
        """Start from nothing next time."""
        self.level, self.is_back = Dose(0.0, self._set_width_us), False
        self._began_s, self._given_s, self._was_single, self._share = math.inf, now_s, False, 0.0
        self._current.reset()
        self._width.reset()

    def pause(self, period_s: float) -> None:
        if self._began_s == math.inf:
            return
        self._was_single = self._given_s - self._began_s < SINGLE_PERIODS * period_s and not self._has_bursts
        self._began_s, self.is_back = math.inf, False
        if not (self._keeps_level or self._was_single):
            self.forget(self._given_s)

    def advance(self, now_s: float, set_dose: Dose, is_single: bool = False) -> None:
        """Call it before each dose is worked out, and `give` after."""
        elapsed_s = now_s - self._given_s
        if self._began_s < math.inf:
            self._current.wait(elapsed_s)
            self._width.wait(elapsed_s)
        elif is_single or self._was_single:
            self._began_s, self._was_single = now_s, True
            self._current.grant(elapsed_s)
            self._width.grant(elapsed_s)
        else:
            self._began_s = now_s
        if elapsed_s >= LONG_REST_S and not (is_single or self._was_single):
            self.level = Dose(*map(min, self.level, set_dose))
        is_over = self._was_single or now_s - self._began_s >= self._ramp_s
        self._given_s, self._share = now_s, 1.0 if is_over else (now_s - self._began_s) / self._ramp_s

    def returned_ma(self, aim_ma: float) -> float:
        """How far the ramp at the start of a burst has come."""
        return self._scale.floor(aim_ma * self._share)

    def risen(self) -> Dose:
        """The most that the rise limits allow now."""
        current_ma, width_us = self.level
        # Without current, the width has nothing to ramp from.
        return Dose(
            self._current.most(current_ma), self._width.most(width_us) if current_ma else self._set_width_us
        )

    def give(self, dose: Dose, aim: Dose) -> None:
        """`dose` is given, on the way to `aim`."""
        current_ma = self._current.follow(self.level.current_ma, dose.current_ma, aim.current_ma)
        self.level = Dose(current_ma, self._width.follow(self.level.width_us, dose.width_us, aim.width_us))
        self.is_back |= self._share == 1.0 and dose.current_ma >= current_ma
