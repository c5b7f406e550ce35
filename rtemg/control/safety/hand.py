"""What the operator has done to one output: steps up and down, and a pause."""

import math
from collections import deque
from functools import reduce
from typing import Literal, get_args

from rtemg.control.settings import Capabilities, Drive, Limits, greater, lesser

Action = Literal["up", "down", "pause", "resume"]
ACTIONS = get_args(Action)
# A step is this share of the first set current, but at most this much and at least the device's own.
STEP_SHARE, MAX_STEP_MA = 0.05, 1.0
# However high the rise limit, a held key makes no more steps up than a person can follow.
MIN_UP_S = 0.2
# A step down answers the strongest pulse of this much stimulation, however long ago that was.
FELT_S = 1.0
# Longer between two updates is a pause.
FLOWING_S = 0.1


class Hand:
    """Attributes:
    paused: The output gives nothing, whatever its policy asks.
    cap: What any policy may still give. It is infinite until the first step down.
    """

    def __init__(self, set_ma: float, limits: Limits, device: Capabilities) -> None:
        self.paused, self.cap, self._scale = False, Drive(math.inf, math.inf, math.inf), device.current_ma
        self._step_ma = max(self._scale.floor(min(STEP_SHARE * set_ma, MAX_STEP_MA)), self._scale.step)
        self._between_ups_s = max(MIN_UP_S, self._step_ma / limits.max_rise_ma_s)
        self._next_up_s = self._followed_s = -math.inf
        self._may_go_up, self._worked_s = False, 0.0
        self._felt: deque[tuple[Drive, float]] = deque()

    def follow(self, drive: Drive, goal_ma: float, now_s: float, is_single: bool) -> None:
        """`drive` is being given. Another step up is allowed only once the last has got to its goal."""
        self._may_go_up |= drive.current_ma >= goal_ma and now_s >= self._next_up_s
        self._worked_s += FELT_S if is_single else min(now_s - self._followed_s, FLOWING_S)
        self._followed_s, felt = now_s, self._felt
        while felt and lesser(felt[-1][0], drive) == felt[-1][0]:
            felt.pop()
        felt.append((drive, self._worked_s))
        while felt[0][1] <= self._worked_s - FELT_S:
            felt.popleft()

    def up(self, set_ma: float, most_ma: float, now_s: float) -> float:
        """The new set current."""
        if self.paused or not self._may_go_up:
            return set_ma
        raised_ma = min(self._scale.floor(set_ma + self._step_ma), most_ma)
        self._next_up_s, self._may_go_up = now_s + self._between_ups_s, False
        self.cap = self.cap._replace(current_ma=self.cap.current_ma + raised_ma - set_ma)
        return raised_ma

    def down(self, set_drive: Drive, rising_ma: float) -> float:
        """The new set current. On the way up at `rising_ma`, the step starts from there and ends the rise."""
        felt = reduce(greater, (drive for drive, _ in self._felt)) if self._felt else set_drive
        cap_ma = self._lowered(min(self.cap.current_ma, rising_ma or felt.current_ma))
        # A policy must not make up for the current by width or rate.
        self.cap = lesser(self.cap, greater(felt, set_drive)._replace(current_ma=cap_ma))
        self._may_go_up = False
        return min(self._lowered(set_drive.current_ma), cap_ma)

    def pause(self, paused: bool) -> bool:
        """Whether that is a change."""
        is_change, self.paused = paused != self.paused, paused
        self._may_go_up &= not is_change
        return is_change

    def _lowered(self, current_ma: float) -> float:
        return max(self._scale.floor(current_ma - self._step_ma), self._scale.low)
