"""How old the newest EMG is."""

import math

from rtemg.core.config import CLOCK_TOLERANCE

# Two quartz clocks differ by less than this. A greater lag may be a slow clock, or a growing backlog.
QUARTZ_TOLERANCE = 2e-4


class Freshness:
    """Dates samples by their arrival and their count.

    Attributes:
        fresh_s: When the newest usable sample was taken; infinite before the first.
        drift_s: How far the count has fallen behind the clock while `fresh_s` put that down to a slow
            sample clock. If the sender has a backlog instead, the EMG is older by this much.
    """

    def __init__(self) -> None:
        self.fresh_s, self.drift_s = math.inf, 0.0
        self._taken_s = self._arrived_s = -math.inf

    def arrive(self, now_s: float, taken_s: float, duration_s: float | None) -> None:
        """Samples came that claim to be from `taken_s`. With a duration, they follow on from the last."""
        taken_s = taken_s if taken_s < now_s else now_s
        if duration_s is not None:
            # Samples that sat in a buffer arrive new but are old. The sample count shows their true age.
            taken_s = min(taken_s, self._taken_s + duration_s * (1 + CLOCK_TOLERANCE))
            lag_s = taken_s - self._taken_s - duration_s * (1 + QUARTZ_TOLERANCE)
            self.drift_s = max(0.0, self.drift_s + lag_s)
        self._arrived_s, self._taken_s = now_s, taken_s

    def use(self) -> None:
        """The samples that came last are not all gap."""
        self.fresh_s = self._taken_s

    def why_stale(self, silent_before_s: float) -> str:
        if self._arrived_s <= silent_before_s:
            return "the source is silent or the engine has stalled"
        if self._taken_s > self.fresh_s:
            return "the watched channel has only gaps"
        return "samples come late, or more slowly than the sample rate says (see --sample-rate)"
