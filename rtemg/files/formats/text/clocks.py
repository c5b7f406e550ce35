"""Tables in which each signal has a time column of its own."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import Signal
from rtemg.core.results import Floats


def group_by_clock(signals: Sequence[Signal]) -> None:
    """Signals with the same times belong together, and without any time those with the same rate."""
    clocks = [
        index
        for index, s in enumerate(signals)
        if s.named and naming.is_time(s.label, s.unit) and s.head is not None and np.isfinite(s.head).any()
    ]
    if not clocks:
        for signal in signals:
            signal.group = str(signal.rate_hz)
        return
    seen: list[Floats] = []
    found: dict[int, tuple[int, float]] = {}
    owners = _by_place(signals, clocks) | _by_name(signals, clocks)
    for clock in sorted(set(owners.values())):
        time = signals[clock]
        assert time.head is not None
        group = next((i for i, times in enumerate(seen) if _mostly_equal(times, time.head[:64])), len(seen))
        seen.append(time.head[:64])
        found[clock] = group, timebase.rate_of(time.head, naming.time_unit(time.label, time.unit) or math.nan)
    for index, signal in enumerate(signals) if owners else ():
        signal.group, rate_hz = found.get(owners.get(index, -1), (-1, math.nan))
        signal.rate_hz = signal.rate_hz if signal.rate_hz > 0 else rate_hz


def _by_place(signals: Sequence[Signal], clocks: Sequence[int]) -> dict[int, int]:
    """The clock of each column: the last before it, or the next if each follows its signal."""
    places = range(sum(signal.kind != "comment" for signal in signals))
    if len(clocks) > 1 and list(clocks) == list(places[1::2]):
        return {index: index | 1 for index in places if index | 1 in clocks}
    # Stamps in the last columns are a second clock of the same rows.
    clocks = [clock for clock in clocks if any(i not in clocks for i in range(clock, len(signals)))]
    if len(clocks) < 2 or clocks[1] < 2:
        return {}
    return {i: max(clock for clock in clocks if clock <= i) for i in range(clocks[0], len(signals))}


def _by_name(signals: Sequence[Signal], clocks: Sequence[int]) -> dict[int, int]:
    """As Trigno Discover has "EMG 1 Time Series" for "EMG 1". Like names pair up in their order."""
    named, owners = defaultdict(list), dict[int, int]()
    for clock in clocks if len(clocks) > 1 else ():
        named[re.sub(r"\b(time series|time)\b", "", naming.words(signals[clock].label)).strip()].append(clock)
    for name, own in named.items():
        bare = (naming.words(s.label.rpartition(": ")[2]) for s in signals)
        matching = [index for index, label in enumerate(bare) if label == name and index not in clocks]
        if len(matching) == len(own):
            owners |= dict(zip([*matching, *own], own * 2, strict=True))
    return owners if set(clocks) <= set(owners) else {}


def _mostly_equal(first: Floats, second: Floats) -> bool:
    return bool(np.isclose(first, second, rtol=0, atol=0, equal_nan=True).mean() > 0.8)
