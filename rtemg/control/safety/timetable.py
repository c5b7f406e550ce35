"""When an output may give current."""

import math

from rtemg.control.settings import Stimulation


class Timetable:
    """The timetable of one output. A train without pauses is one endless burst.

    Attributes:
        count: Bursts in which current has flowed. One that falls in a rest is not counted.
    """

    def __init__(self, stimulation: Stimulation) -> None:
        self.count = 0
        self._on_s = stimulation.on_s or math.inf
        self._cycle_s = self._on_s + (stimulation.off_s or 0)
        self._phase_s, self._most = stimulation.phase_s, stimulation.bursts or math.inf
        self._first_s, self._counted = math.inf, -1

    def begin(self, now_s: float) -> None:
        self._first_s = now_s + self._phase_s

    def is_on(self, now_s: float) -> bool:
        since_s = now_s - self._first_s
        return since_s >= 0 and since_s % self._cycle_s < self._on_s and not self.is_over(now_s)

    def is_over(self, now_s: float) -> bool:
        return (
            self.count >= self._most and now_s >= self._first_s + self._counted * self._cycle_s + self._on_s
        )

    def current_flows(self, now_s: float) -> None:
        number = int((now_s - self._first_s) // self._cycle_s)
        self.count += number != self._counted
        self._counted = number
