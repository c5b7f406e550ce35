"""Fills what is masked: with a straight line, with an arch where the mask lies on a wave, or with zeros."""

from rtemg.core.results import Floats
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Counts, Records, kernel, part
from rtemg.engine.numeric.linear import shared

# What lies between two masks this close is no ground for a bridge.
JOIN_MS = 0.5


@kernel
def fill(response: Response, layouts: Records, busy_until: Counts, bridges: bool) -> None:
    """Fill every masked run. An earlier stimulus's wave lasts until each channel's `busy_until`."""
    gap = int(JOIN_MS * response.per_ms)
    for c in range(len(layouts)):
        signal, masked, layout = response.signal[c, : response.length], response.masked[c], layouts[c]
        stop = end = 0
        for i in range(len(signal)):
            stop = max(stop, i + 1 if masked[i] else 0)
        while end < stop:
            while not masked[end]:
                end += 1
            begin = place = end
            while place < stop and place - end <= gap:
                end, place = place + 1 if masked[place] else end, place + 1
            for i in range(begin, end):
                masked[i] = True
            is_on_wave = (
                layout.has_wave and max(layout.m_from, layout.tail_from) < begin and end < layout.m_to
            )
            _bridge(signal, begin, end, is_on_wave or response.start + end < busy_until[c])
            for i in range(begin, begin if bridges else end):
                signal[i] = 0.0


@part
def _bridge(signal: Floats, begin: int, end: int, may_arch: bool) -> None:
    before = signal[begin - 1] if begin else signal[end] if end < len(signal) else 0.0
    after = signal[end] if end < len(signal) else before
    gap, into, onward = end + 1 - begin, 0.0, 0.0
    side = max(gap // 3, 1)
    if may_arch and side < begin and end + side < len(signal):
        # Only where the slopes on both sides agree does the bridge arch, as over a wave's peak.
        slope = (after - before) / gap
        into = (before - signal[begin - 1 - side]) / side - slope
        onward = slope - (signal[end + side] - after) / side
        into, onward = shared(into, 3 * onward), shared(onward, 3 * into)
    for i in range(begin, end):
        share = (i + 1 - begin) / gap
        arch = ((1.0 - share) * into + share * onward) * gap**2 / (gap + side / 2)
        signal[i] = before + share * (after - before + (1.0 - share) * arch)
