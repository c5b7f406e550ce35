"""The policy that finds a muscle's motor threshold, its largest M wave and the curve between them."""

import dataclasses
import math
import statistics
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtemg.control.policies.base import Demand, Situation, same_run
from rtemg.control.safety.watch import COMMAND_LAG_S
from rtemg.control.settings import Stimulation
from rtemg.core import checks
from rtemg.core.errors import InputError
from rtemg.core.results import Flag
from rtemg.core.stream import Note
from rtemg.findings.recruitment import THRESHOLD_SHARE, Curve, Recruitment

# A stair must hold this many periods, so that at least one pulse is surely its own.
LEAST_PERIODS = 2
# A plateau: over this many stairs and this rise in current, the wave grows by less than this share.
PLATEAU_STAIRS, PLATEAU_RISE, PLATEAU_GROWTH = 3, 1.2, 0.05
# Within this factor of the first stair with a wave, a level stretch is only the gap between two motor units.
ABOVE_THRESHOLD = 1.5
# A wave that barely clears the noise is often unsure, so it takes this many such stairs in a row to end.
UNSURE_STAIRS = 3


@dataclass
class Staircase:
    """Climbs in equal steps to the set current, and ends there or where the M wave stops growing.

    Use a new instance for each run.

    Attributes:
        stairs: How many there are up to the set current, if the device's steps allow.
        stair_s, between_s: How long each is given once it is reached, and the pause after it.
        result: Once it has ended: `threshold_ma`, `m_max_mv` and `plateau_ma`, each None if it was not
            found, `ended` with the reason, and `curve`, with the current and the wave of each stair. The
            first two are those of the run's recruitment curve.
    """

    # One after another, so that each wave has only one cause.
    runs_alone = serves_one_output = True

    stairs: int = 20
    stair_s: float = 0.3
    between_s: float = 0.7
    result: dict[str, Any] | None = field(default=None, init=False, repr=False)
    _asked_s: float = field(default=-math.inf, init=False, repr=False)
    _reached_s: float = field(default=math.inf, init=False, repr=False)
    _stair: int = field(default=1, init=False, repr=False)
    _stair_ma: float = field(default=0.0, init=False, repr=False)
    _given_ma: float = field(
        default=0.0, init=False, repr=False
    )  # of this stair, whatever the hand does later
    _waves_mv: list[float] = field(default_factory=list, init=False, repr=False)  # NaN for one that clips
    _unsure: int = field(default=0, init=False, repr=False)  # pulses of this stair
    _unsure_stairs: int = field(default=0, init=False, repr=False)
    _responses: Recruitment = field(default_factory=Recruitment, init=False, repr=False, compare=False)
    _curve: list[tuple[float, float]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        checks.whole("stairs", self.stairs, 2)
        checks.positive("stair_s", self.stair_s)
        checks.seconds("between_s", self.between_s)

    def check_rate(self, rate_hz: float) -> None:
        if self.stair_s < (least_s := LEAST_PERIODS / rate_hz):
            raise InputError(f"stair_s is {self.stair_s:g}; at {rate_hz:g} Hz give at least {least_s:.2g}")

    def adapt_stimulation(self, stimulation: Stimulation) -> Stimulation:
        """It has a timetable of its own."""
        self.check_rate(stimulation.rate_hz)
        return dataclasses.replace(stimulation, on_s=None, off_s=None, ramp_s=0, phase_s=0, bursts=None)

    def __call__(self, now: Situation) -> Demand:
        self._asked_s = same_run(now, self._asked_s)
        self._measure(now)
        if now.time_s >= self._reached_s + self.stair_s + self.between_s:
            self._climb(now)
        if self.result:
            note = Note(
                "state", f"The staircase found that {in_words(self.result)}.", {"staircase": self.result}
            )
            return Demand(0.0, reason="the staircase has ended", note=note, done=True)
        if now.time_s >= self._reached_s + self.stair_s:
            return Demand(0.0, reason="between two stairs")
        current_ma = self._current_ma(now)
        if now.output.current_ma < current_ma - now.step.current_ma / 2:  # not there yet, or paused by hand
            self._reached_s = math.inf
        else:
            self._reached_s, self._given_ma = min(self._reached_s, now.time_s), current_ma
        return Demand(current_ma, reason=f"a stair of {current_ma:g} mA")

    def _current_ma(self, now: Situation) -> float:
        step_ma, top_ma = now.step.current_ma, now.set_dose.current_ma
        # Fixed at the start, so that a step by hand moves only the top.
        self._stair_ma = self._stair_ma or max(top_ma / self.stairs, step_ma)
        return min(round(round(self._stair * self._stair_ma / step_ma) * step_ma, 9), top_ma)

    def _measure(self, now: Situation) -> None:
        if (pulse := now.pulse) is None:
            return
        self._responses.add(pulse)
        if pulse.time_s < self._reached_s + COMMAND_LAG_S:
            return
        flags = int(pulse.flags[now.channel])
        if pulse.measured[now.channel]:
            self._waves_mv.append(float(pulse.amplitude_mv[now.channel]))
        elif flags & Flag.UNSURE and not flags & Flag.CLIPPED:
            self._unsure += 1
        elif flags & (Flag.CLIPPED | Flag.NO_WAVE):
            self._waves_mv.append(math.nan if flags & Flag.CLIPPED else 0.0)

    def _climb(self, now: Situation) -> None:
        current_ma, waves_mv, unsure = self._given_ma, self._waves_mv, self._unsure
        self._stair, self._reached_s, self._waves_mv, self._unsure = self._stair + 1, math.inf, [], 0
        self._unsure_stairs = self._unsure_stairs + 1 if unsure > len(waves_mv) else 0
        if self._unsure_stairs:
            if self._unsure_stairs == UNSURE_STAIRS or current_ma >= now.set_dose.current_ma:
                self._end(now, f"the wave is unsure at {current_ma:g} mA; look at it, and give the M window")
            return
        if 2 * sum(map(math.isnan, waves_mv)) > len(waves_mv):
            self._end(now, f"the wave clips at {current_ma:g} mA; lower the amplifier's gain")
            return
        sound_mv = [wave_mv for wave_mv in waves_mv if not math.isnan(wave_mv)]
        self._curve.append((current_ma, statistics.median(sound_mv or [0.0])))
        if plateau_ma := self._plateau_ma():
            self._end(now, f"the wave has stopped growing from {plateau_ma:g} mA on", plateau_ma)
        elif current_ma >= now.set_dose.current_ma:
            self._end(now, "the set current is reached, short of a plateau")

    def _first_stair_ma(self) -> float | None:
        """The lowest from which every stair has a wave."""
        least_mv, found_ma = THRESHOLD_SHARE * max((wave for _, wave in self._curve), default=0), None
        for current_ma, wave_mv in self._curve:
            found_ma = (found_ma or current_ma) if wave_mv > least_mv else None
        return found_ma

    def _plateau_ma(self) -> float | None:
        curve, first_ma = self._curve, self._first_stair_ma()
        starts = [
            at
            for at, (current_ma, _) in enumerate(curve[: 1 - PLATEAU_STAIRS])
            if current_ma * PLATEAU_RISE <= curve[-1][0]
        ]
        if not starts or first_ma is None or curve[starts[-1]][0] < ABOVE_THRESHOLD * first_ma:
            return None
        waves_mv = [wave_mv for _, wave_mv in curve[starts[-1] :]]
        return curve[starts[-1]][0] if max(waves_mv) <= (1 + PLATEAU_GROWTH) * min(waves_mv) else None

    def _figures(self, channel: int) -> dict[str, Any]:
        if found := self._responses.curve(channel):
            return found[0].figures()
        # The pulses carry no dose, or too few different ones, so the stairs stand in for them.
        current_ma, m_mv = np.transpose(self._curve)
        unknown = np.full(len(m_mv), np.nan)
        return Curve(current_ma, np.ones(len(m_mv)), m_mv, unknown, unknown, unknown).figures()

    def _end(self, now: Situation, why: str, plateau_ma: float | None = None) -> None:
        found = self._figures(now.channel) if self._first_stair_ma() else {"threshold": math.nan}
        self.result = {
            "threshold_ma": None if math.isnan(found["threshold"]) else found["threshold"],
            "m_max_mv": found["m_max_mv"] if plateau_ma else None,
            "plateau_ma": plateau_ma,
            "ended": why,
            "curve": list(self._curve),
        }


def in_words(result: dict[str, Any]) -> str:
    threshold_ma, m_max_mv = result["threshold_ma"], result["m_max_mv"]
    if threshold_ma:
        found = f"the motor threshold is {threshold_ma:.3g} mA"
    elif result["curve"] and result["curve"][0][1]:
        found = "the motor threshold lies below the first stair"
    else:
        found = "no M wave was found"
    return found + (f" and M-max {m_max_mv:.3g} mV" if m_max_mv else "") + f"; {result['ended']}"
