"""What a policy is shown and what it answers, and the simplest one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rtemg.control.settings import Dose
from rtemg.core.errors import InputError
from rtemg.core.results import Pulse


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
    """`now.time_s`, unless time has gone back: state from an earlier run must not set this run's dose."""
    if now.time_s < asked_s:
        raise InputError("it remembers an earlier run; give each run a new instance")
    return now.time_s


@dataclass
class Constant:
    """Ramps to the set current and stays there."""

    needs_pulses = False

    def __call__(self, now: Situation) -> Demand:
        return Demand(now.set_dose.current_ma, reason="constant stimulation")
