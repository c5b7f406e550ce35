"""The operator's control of one output: up, down, pause and resume."""

import math
from collections.abc import Callable
from typing import Literal, get_args

from rtemg.control.safety.supervisor import IN_LOOP, LATCHED, State, Supervisor
from rtemg.control.settings import Capabilities, Limits

Action = Literal["up", "down", "pause", "resume"]
ACTIONS = get_args(Action)
# A step is this share of the first set current, but at most this much and at least the device's own.
STEP_SHARE, MAX_STEP_MA = 0.05, 1.0
# However high the rise limit, a held key makes no more steps up than a person can follow.
MIN_UP_S = 0.2


class ManualControl:
    """Takes each action only if it is safe at that moment.

    Attributes:
        paused: The output gives nothing, whatever its policy asks.
        cap_ma: After a step down, what a policy that ignores the set dose may still give.
    """

    def __init__(
        self, supervisor: Supervisor, limits: Limits, device: Capabilities, clock: Callable[[], float]
    ) -> None:
        self.paused, self.cap_ma = False, math.inf
        self._supervisor, self._scale, self._clock = supervisor, device.current_ma, clock
        small_ma = min(STEP_SHARE * supervisor.set_dose.current_ma, MAX_STEP_MA)
        self._step_ma = max(self._scale.floor(small_ma), self._scale.step)
        self._between_ups_s = max(MIN_UP_S, self._step_ma / limits.max_rise_ma_s)
        self._next_up_s, self._given = -math.inf, False

    def follow(self) -> None:
        """Call it after each update. Another step up is allowed only once the last has been delivered."""
        supervisor = self._supervisor
        reached_ma = min(supervisor.wanted.current_ma, supervisor.set_dose.current_ma)
        self._given |= 0 < reached_ma <= supervisor.output.current_ma and self._clock() >= self._next_up_s

    def act(self, action: Action) -> str:
        """Why nothing was done; empty if it was."""
        if self._supervisor.state in LATCHED | {State.DISARMED}:
            return f"stimulation is {'not armed' if self._supervisor.state is State.DISARMED else 'over'}"
        return {"up": self._up, "down": self._down, "pause": self._pause, "resume": self._resume}[action]()

    def _up(self) -> str:
        supervisor = self._supervisor
        set_ma = supervisor.set_dose.current_ma
        raised_ma = min(self._scale.floor(set_ma + self._step_ma), supervisor.most.current_ma)
        if raised_ma <= set_ma:
            supervisor.alerts.warn("hand_limit", f"the limits allow no step up from {set_ma:g} mA")
            return "the limits allow no more"
        if self.paused or supervisor.state not in IN_LOOP or not self._given:
            return "the present dose has not been given yet"
        self._next_up_s, self._given = self._clock() + self._between_ups_s, False
        self.cap_ma += raised_ma - set_ma
        supervisor.set_current(raised_ma)
        return ""

    def _down(self) -> str:
        supervisor = self._supervisor
        set_ma, level_ma = supervisor.set_dose.current_ma, supervisor.level.current_ma
        # On the way up, a step down from the goal would let the current go on rising.
        from_ma = min(set_ma, level_ma) if supervisor.state is State.RAMPING and level_ma else set_ma
        lowered_ma = max(self._scale.floor(from_ma - self._step_ma), self._scale.low)
        if lowered_ma >= set_ma:
            return "the device gives no less"
        self.cap_ma = max(min(self.cap_ma, level_ma or set_ma) - self._step_ma, self._scale.low)
        self._given = False
        supervisor.set_current(lowered_ma)
        return ""

    def _pause(self) -> str:
        if self.paused:
            return "it is paused already"
        self.paused, self._given = True, False
        self._supervisor.pause("paused by hand")
        return ""

    def _resume(self) -> str:
        if not self.paused:
            return "it is not paused"
        self.paused = False
        return ""
