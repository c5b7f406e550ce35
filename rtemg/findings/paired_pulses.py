"""Paired pulses: the second response over the first."""

import math
from collections import defaultdict, deque
from typing import Any

import numpy as np

from rtemg.core.results import Floats, Pulse
from rtemg.findings.recruitment import responses_mv

# Two pulses are a pair if their train is silent before and after them for this many times their interval.
APART = 3.0
# If fewer of the pulses than this are in pairs, the pairs are chance and no paired-pulse protocol.
MIN_SHARE = 0.2


class Pairs:
    """Sums each channel's responses over the pairs, by their interval to two digits."""

    def __init__(self) -> None:
        self._latest: dict[int, deque[Pulse]] = defaultdict(lambda: deque(maxlen=3))
        self._sums: dict[float, Floats] = {}
        self._pulses = 0

    def add(self, pulse: Pulse) -> None:
        latest = self._latest[pulse.train]
        _add_pair(self._sums, latest, pulse.time_s)
        latest.append(pulse)
        self._pulses += 1

    def figures(self, channel: int) -> list[dict[str, Any]]:
        """For each interval: the mean second response over the mean first one."""
        sums = dict(self._sums)
        for latest in self._latest.values():
            _add_pair(sums, latest, math.inf)
        found: list[dict[str, Any]] = []
        for interval_ms in sorted(sums):
            count, first_mv, second_mv = sums[interval_ms][:, :, channel]
            m_ratio, h_ratio = second_mv / np.where(first_mv > 0, first_mv, np.nan)
            if first_mv.any():
                ratios = {"m_ratio": m_ratio, "h_ratio": h_ratio}
                found.append({"interval_ms": interval_ms, "pairs": int(count.max()), **ratios})
        return found if 2 * sum(pairs["pairs"] for pairs in found) >= MIN_SHARE * self._pulses else []


def _add_pair(sums: dict[float, Floats], latest: deque[Pulse], next_s: float) -> None:
    if len(latest) < 2:
        return
    first, second = latest[-2], latest[-1]
    interval_s = second.time_s - first.time_s
    before_s = first.time_s - latest[0].time_s if len(latest) > 2 else math.inf
    if interval_s > 0 and min(before_s, next_s - second.time_s) > APART * interval_s:
        (first_mv, early), (second_mv, late) = responses_mv(first), responses_mv(second)
        both, key = early & late, float(f"{1e3 * interval_s:.2g}")
        sums[key] = sums.get(key, 0) + np.where(both, [np.ones_like(first_mv), first_mv, second_mv], 0)
