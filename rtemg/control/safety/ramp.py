"""How a dose may rise: slowly to a level not yet given, and quickly back to the level before a pause."""

import math

from rtemg.control.settings import BURST_RAMP_S, Capabilities, Dose, Limits, Scale, Stimulation, lesser

# A late update makes up for at most this much of a ramp.
MAX_CATCH_UP_S = 0.1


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

    def pause(self, length_s: float) -> None:
        """Time without current does not count, or short bursts would either never rise or rise in jumps."""
        self._since_s += length_s


class Ramp:
    """A slew-rate limit on current and width, with a short linear ramp at the start of each burst.

    Attributes:
        level: The dose reached under the rise limits. It outlasts a pause, and grows only while it is given.
        quick: The set train has a ramp of its own, so the level is also kept through a policy's rest.
        full: The return to the level is over.
    """

    def __init__(self, stimulation: Stimulation, limits: Limits, device: Capabilities) -> None:
        self.quick = stimulation.ramp_s is not None or stimulation.on_s is not None
        default_s = BURST_RAMP_S if self.quick else 0.0
        self._ramp_s = default_s if stimulation.ramp_s is None else stimulation.ramp_s
        self._scale, self._set_width_us = device.current_ma, device.width_us.floor(stimulation.width_us)
        self._current = _Slew(device.current_ma, limits.max_rise_ma_s)
        self._width = _Slew(device.width_us, limits.max_rise_us_s)
        self._stepped_s = -math.inf
        self.forget()

    def forget(self) -> None:
        """Start from nothing next time."""
        self.level = Dose(0.0, self._set_width_us)
        self._current.reset()
        self._width.reset()
        self.pause()

    def pause(self) -> None:
        self._began_s, self.full, self._at_level = math.inf, False, False

    def step(self, wanted: Dose, now_s: float) -> Dose:
        """The dose to give now, on the way to `wanted`."""
        self._began_s = min(self._began_s, now_s)
        self.full = now_s - self._began_s >= self._ramp_s
        if not self.full:
            share = (now_s - self._began_s) / self._ramp_s
            rising_ma = self._scale.floor(wanted.current_ma * share)
            if rising_ma < self.level.current_ma:
                self.level, self._at_level = lesser(self.level, wanted), False
                return Dose(rising_ma, self.level.width_us)
            wanted = Dose(rising_ma, wanted.width_us)
        if not self._at_level and self._stepped_s > -math.inf:
            self._current.pause(now_s - self._stepped_s)
            self._width.pause(now_s - self._stepped_s)
        current_ma, width_us = self.level
        if not current_ma:  # the width has nothing to ramp from
            width_us = min(wanted.width_us, self._set_width_us)
        self.level = Dose(
            self._current.step(current_ma, wanted.current_ma, now_s),
            self._width.step(width_us, wanted.width_us, now_s),
        )
        self._stepped_s, self._at_level = now_s, True
        return self.level
