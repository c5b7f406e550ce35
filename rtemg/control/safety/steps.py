"""The least current that an output's latest pulse can have had."""

import math
from collections import deque
from dataclasses import dataclass

# One command may take this much longer than another to reach the device.
JITTER_S = 0.01
# A pulse that is reported this long after a pause began is not from before it.
SETTLED_S = 1.0


@dataclass
class _Commanded:
    current_ma: float
    period_s: float
    until_s: float = math.inf


class Steps:
    """A device does not say when it fires, so each current counts until a period after the next has come."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._currents = deque([_Commanded(0.0, 0.0)])
        self._carried: _Commanded | None = None
        self._paused_s = self._carried_s = -math.inf
        self._flows = False

    @property
    def latest_ma(self) -> float:
        return min(commanded.current_ma for commanded in self._currents)

    def give(self, current_ma: float, now_s: float, period_s: float) -> None:
        """This current is commanded from now on; 0 for none."""
        currents = self._currents
        if not current_ma:
            self._paused_s, self._flows = now_s if self._flows else self._paused_s, False
            return
        if not self._flows:  # A train as brief as this one may yet be may give no pulse.
            self._carried, self._carried_s = _Commanded(self.latest_ma, period_s, now_s), self._paused_s
            self._currents = currents = deque([self._carried, _Commanded(current_ma, period_s)])
            self._flows = True
        elif (current_ma, period_s) != (currents[-1].current_ma, currents[-1].period_s):
            currents[-1].until_s = now_s
            currents.append(_Commanded(current_ma, period_s))
        for commanded in currents:
            commanded.period_s = max(commanded.period_s, period_s)
        while currents[0].until_s + currents[0].period_s + JITTER_S <= now_s:
            currents.popleft()

    def fired(self, now_s: float) -> None:
        """A pulse has shown in the EMG, so the latest train has given one."""
        if self._currents[0] is self._carried and now_s - self._carried_s > SETTLED_S:
            self._currents.popleft()

    def single(self, current_ma: float) -> None:
        """The device is told to give just this pulse."""
        self._currents, self._flows = deque([_Commanded(current_ma, 0.0)]), False
