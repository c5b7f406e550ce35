"""How each channel's muscle is doing, as the terminal and the monitor show it."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from rtemg.control import OutputStatus, State
from rtemg.core.results import Bools, Flag, Pulse
from rtemg.view import style

# Validity is judged over this many of a muscle's own pulses: a few seconds of a usual train.
RECENT_PULSES = 100
# A figure is shown as old after this long. It is more than the pause between the bursts of a gait or a crank.
OLD_S = 2.0
# Fatigue that fills a bar: a wave twice as wide as the reference.
BAR_FULL = 0.5


class Reading(NamedTuple):
    """One channel, as of its muscle's last pulse. NaN is unknown.

    Attributes:
        age_s, fatigue_age_s: Time since that pulse, and since the valid one behind `fatigue`.
        amplitude_mv, mdf_hz: NaN unless that pulse's wave was measured.
        current_ma: As the source told it with that pulse.
        amplitude_loss: It is as old as `fatigue`.
        recent: The flags of the muscle's last pulses, oldest first.
    """

    age_s: float
    fatigue_age_s: float
    fatigue: float
    amplitude_mv: float
    mdf_hz: float
    current_ma: float
    amplitude_loss: float
    recent: tuple[int, ...]

    @property
    def old(self) -> bool:
        return not self.age_s <= OLD_S

    @property
    def fatigue_old(self) -> bool:
        return not self.fatigue_age_s <= OLD_S

    @property
    def bar(self) -> float:
        """How much of a bar the fatigue fills, from 0 to 1."""
        return min(self.fatigue / BAR_FULL, 1) if self.fatigue > 0 else 0

    @property
    def valid(self) -> int:
        return self.recent.count(0)

    @property
    def flagged(self) -> list[tuple[Flag, int]]:
        """How many of the recent pulses carry each flag, the commonest first."""
        return Counter(flag for bits in self.recent for flag in Flag(bits)).most_common()

    @property
    def state(self) -> str:
        """The last pulse in a few words."""
        if not self.recent:
            return "no stimulus yet"
        if self.old:
            return "no recent pulse"
        return ", ".join(map(style.flag_text, Flag(self.recent[-1]))) or "valid"


class Muscles:
    """Keeps each channel's last pulses, passing over those that were meant for another muscle."""

    def __init__(self, channels: int) -> None:
        self._figures = np.full((channels, len(Reading._fields) - 1), math.nan)
        self._flags = np.zeros((channels, RECENT_PULSES), np.int64)
        self._counts = np.zeros(channels, np.int64)

    def add(self, pulse: Pulse) -> None:
        mine = np.flatnonzero(own(pulse))
        measured = np.where(pulse.measured, [pulse.amplitude_mv, pulse.mdf_hz], math.nan)
        valid_s = pulse.time_s - pulse.fatigue_age_s
        figures = np.broadcast_arrays(
            pulse.time_s, valid_s, pulse.fatigue, *measured, pulse.current_ma, pulse.amplitude_loss
        )
        self._figures[mine] = np.column_stack(figures)[mine]
        self._flags[mine, self._counts[mine] % RECENT_PULSES] = pulse.flags[mine]
        self._counts[mine] += 1

    def reading(self, channel: int, now_s: float) -> Reading:
        pulse_s, valid_s, fatigue, amplitude_mv, mdf_hz, current_ma, loss = self._figures[channel].tolist()
        count = int(self._counts[channel])
        recent = self._flags[
            channel, np.arange(max(0, count - RECENT_PULSES), count) % RECENT_PULSES
        ].tolist()
        return Reading(
            now_s - pulse_s, now_s - valid_s, fatigue, amplitude_mv, mdf_hz, current_ma, loss, tuple(recent)
        )


def own(pulse: Pulse) -> Bools:
    """The channels on which this pulse counts, since it was not meant for another muscle."""
    mine: Bools = pulse.flags & int(Flag.OTHER_MUSCLE) == 0
    return mine


def output_text(status: OutputStatus) -> str:
    """An output's state in a word or two."""
    if status.paused and status.state not in (State.STOPPED, State.FAULT):
        return "paused"
    return f"burst {status.bursts}" if status.bursts and status.state is State.RUNNING else str(status.state)


def dose_text(status: OutputStatus) -> str:
    """The current now, and the set current."""
    return f"{status.dose.current_ma:g} / {status.set_dose.current_ma:g} mA"


def age_text(age_s: float) -> str:
    """Empty if it is unknown."""
    if not math.isfinite(age_s):
        return ""
    if age_s < 1:
        return "now"
    return f"{age_s:.0f} s ago" if age_s < 99.5 else f"{age_s / 60:.0f} min ago"
