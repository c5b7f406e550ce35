"""Finds lost samples from time stamps, without mistaking a late delivery for a loss."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.results import Floats

# Stamps computed from a sample counter step evenly to within rounding; those read from a clock never do.
EVEN_WITHIN_S = 1e-6
# Once stamps have been evenly spaced for this long, a jump of a single sample counts as a loss.
EVEN_FOR_S = 1.0
# A step in the stamps is a possible loss if it exceeds the usual jitter this many times.
JITTER_MARGIN = 4.0
# A sender that was only late has caught up, or is seen doing so, within this time and this many pushes.
SETTLE_S, SETTLE_PUSHES = 0.1, 3
# Samples in doubt are never held back for longer than this.
MAX_HOLD_S = 2.0
# Stamps that advance at less than this share of the signal's time come from a sender that is catching up
# or playing a file at speed.
HURRIED = 0.9
# Such a sender can pause this long without having lost anything.
HURRIED_PAUSE_S = 0.5
# Without a counter only arrival times show a loss, and USB or a busy host can delay those by less than this.
MIN_SILENT_GAP_S = 0.25


class Run(NamedTuple):
    """Samples with nothing missing between them.

    Attributes:
        lost: Samples missing just before these.
        values: (n, columns), n > 0.
        stamp_s: When the last was taken, on the stamps' clock, with the lateness of its delivery removed.
    """

    lost: int
    values: Floats
    stamp_s: float


class GapFinder:
    """Tells a loss from jitter: after a loss the stamps stay ahead of the sample count, after a delay not.

    Even stamps show the loss of a single sample, at once. Uneven ones show losses from `min_gap_s` up,
    and the samples after a suspicious step are held back until it is clear which it was.
    """

    def __init__(self, sample_rate_hz: float, min_gap_s: float, *, may_be_even: bool = True) -> None:
        self._period_s = 1 / sample_rate_hz
        self._min_gap_s, self._may_be_even = min_gap_s, may_be_even
        self._held: tuple[Floats, Floats] | None = None
        self._last_s = self._taken_s = math.nan
        self._even_s = self._signal_s = self._stamped_s = 0.0
        self._jitter_s = 0.0 if may_be_even else EVEN_WITHIN_S
        self._last_step_s = math.nan

    @property
    def even(self) -> bool:
        """The stamps come from a sample counter."""
        return self._may_be_even and self._even_s >= EVEN_FOR_S

    @property
    def period_s(self) -> float:
        """From one stamp to the next. Even stamps tell it better than the nominal rate does."""
        drift_s = self._last_step_s
        return self._period_s + (drift_s if abs(drift_s) <= 2 * CLOCK_TOLERANCE * self._period_s else 0)

    def step_s(self, stamp_s: float) -> float:
        """How much later than expected a next sample with this stamp would be; NaN before the first."""
        last_s = self._last_s if self._held is None else self._held[1].item(-1)
        return float(stamp_s - last_s - self._period_s)

    def feed(self, values: Floats, stamps_s: Floats) -> list[Run]:
        """Take (n, columns) values with their (n,) stamps, n > 0, and return those that are settled."""
        if self._held is None and self.even:
            # The usual case, told from the last stamp alone, as this lies between a sample and its feedback.
            last_s, signal_s = stamps_s.item(-1), len(values) * self.period_s
            if abs(last_s - self._last_s - signal_s) < EVEN_WITHIN_S:
                self._last_s = self._taken_s = last_s
                return [Run(0, values, last_s)]
        if not np.isfinite(stamps_s).all():
            stamps_s = np.nan_to_num(self._last_s) + np.arange(1, len(values) + 1) * self._period_s
        if self._held is not None:
            values = np.concatenate((self._held[0], values))
            stamps_s = np.concatenate((self._held[1], stamps_s))
        elif math.isnan(self._last_s):
            self._last_s = self._taken_s = stamps_s[0] - self._period_s
        return self._split(values, stamps_s, final=False)

    def settle(self) -> list[Run]:
        """Give up waiting, and return what was held back."""
        return [] if self._held is None else self._split(*self._held, final=True)

    def _split(self, values: Floats, stamps_s: Floats, final: bool) -> list[Run]:
        self._held = None
        steps_s = stamps_s - self._period_s
        steps_s[0] -= self._last_s
        steps_s[1:] -= stamps_s[:-1]
        runs: list[Run] = []
        start = lost = 0
        for at in np.flatnonzero(steps_s > self._doubt_s()).tolist():
            if at > start:
                runs.append(self._release(lost, values[start:at], stamps_s[start:at], steps_s[start:at]))
                start, lost = at, 0
            verdict = self._lost(steps_s[at:], final)
            if verdict is None:
                self._held = values[at:], stamps_s[at:]
                return runs
            if lost := verdict:
                steps_s[at] = self._last_step_s
        runs.append(self._release(lost, values[start:], stamps_s[start:], steps_s[start:]))
        return runs

    def _doubt_s(self) -> float:
        return self._period_s / 2 if self.even or not self._jitter_s else self._uneven_doubt_s()

    def _uneven_doubt_s(self) -> float:
        return max(self._min_gap_s, JITTER_MARGIN * self._jitter_s)

    def _lost(self, steps_s: Floats, final: bool) -> int | None:
        """Samples lost at the first of these steps; None while it is too early to say."""
        if self.even:
            return round(float(steps_s[0]) / self._period_s)
        signal_s = len(steps_s) * self._period_s
        later_s = steps_s[1:]
        next_s = later_s[: round(EVEN_FOR_S / self._period_s)]
        pushes = np.count_nonzero(np.abs(np.diff(next_s)) > EVEN_WITHIN_S) // 2
        if not self._jitter_s and next_s.min(initial=0) > -CLOCK_TOLERANCE * self._period_s * 2:
            # Never seen to run backwards, so probably even, but the stream is too young to be sure.
            sure = final or self._signal_s + signal_s >= EVEN_FOR_S
            if pushes < SETTLE_PUSHES:
                return round(float(steps_s[0]) / self._period_s) if sure else None
        ahead_s = np.cumsum(steps_s)
        lasting_s = float(ahead_s.min())
        hurried = self._stamped_s < HURRIED * self._signal_s
        if lasting_s <= (HURRIED_PAUSE_S if hurried else self._uneven_doubt_s()):
            return 0
        stamped_s = signal_s + float(later_s.sum())
        settled = stamped_s >= max(SETTLE_S, HURRIED * signal_s) and pushes >= SETTLE_PUSHES
        return round(lasting_s / self._period_s) if final or settled or stamped_s >= MAX_HOLD_S else None

    def _release(self, lost: int, values: Floats, stamps_s: Floats, steps_s: Floats) -> Run:
        signal_s = len(steps_s) * self._period_s
        low_s, high_s = float(steps_s.min()), float(steps_s.max())
        if high_s - low_s > EVEN_WITHIN_S or abs(high_s - self._last_step_s) > EVEN_WITHIN_S:
            self._even_s = 0.0
            # Clipped, so that one long stall does not blind us to the losses after it.
            size_s = min(max(high_s, -low_s), self._uneven_doubt_s()) if self._signal_s else 0.0
            self._jitter_s += (size_s - self._jitter_s) / 16
        else:
            self._even_s += signal_s
        self._last_step_s = float(steps_s[-1])
        last_s = float(stamps_s[-1])
        self._signal_s += signal_s
        self._stamped_s += last_s - self._last_s - lost * self._period_s
        self._last_s = last_s
        # A delivery can be late but never early, so the earliest stamps are the true ones.
        expected_s = self._taken_s + lost * self._period_s + signal_s * (1 + CLOCK_TOLERANCE)
        self._taken_s = last_s if lost else min(last_s, max(expected_s, last_s - self._min_gap_s))
        return Run(lost, values, self._taken_s)
