"""Cuts a response into phases, and says which of them are the M wave.

A phase is an excursion to one side. The M wave is the run of phases that begins soon after the stimulus and
dies away. What rises anew after that is a reflex, and what is largest right at the mask is the artifact's.
"""

from typing import NamedTuple

from rtemg.engine.numeric.jit import part
from rtemg.engine.numeric.linear import bounds
from rtemg.results import Floats

# Shares of the wave's peak: where it begins and ends, and what its first and its main phases reach.
EDGE_SHARE, FIRST_SHARE, MAIN_SHARE = 0.05, 0.15, 0.33
# Phases further apart than this, plus a quarter of the earlier one's length, are not one wave.
PAUSE_MS = 2.0


class Phases(NamedTuple):
    """Where the M wave lies.

    Attributes:
        begin, end: Its span; they are equal if there is none.
        lead: The peak of its first phase.
        main: How many main phases, to one side and the other in turn, are past their peak.
        remnant: The size of a phase that was already falling where the search began.
        edge: What is smaller than this counts as quiet.
    """

    begin: int
    lead: int
    end: int
    main: int
    remnant: float
    edge: float


@part
def next_phase(signal: Floats, begin: int, edge: float) -> tuple[int, int, int]:
    """Where the next phase begins, peaks and ends. It ends below `edge`, or in a deep valley."""
    while begin < len(signal) and abs(signal[begin]) <= edge:
        begin += 1
    if begin >= len(signal):
        return begin, begin, begin
    sign, peak, valley = 1.0 if signal[begin] > 0.0 else -1.0, begin, begin
    top = bottom = abs(signal[begin])
    for i in range(begin + 1, len(signal)):
        value = sign * signal[i]
        if value <= edge / 2:
            return begin, peak, i
        if bottom < MAIN_SHARE * top and value > bottom + edge:
            return begin, peak, valley
        if value > top:
            top, peak, bottom = value, i, value
        elif value < bottom:
            bottom, valley = value, i
    return begin, peak, len(signal)


@part
def m_wave(signal: Floats, first: int, latest: int, noise: float, per_ms: float) -> Phases:
    """The phases of the wave that begins between the places `first` and `latest`."""
    least, most = bounds(signal[first : max(latest + round(PAUSE_MS * per_ms), first + 1)])
    largest = max(most, -least)
    edge = max(EDGE_SHARE * largest, min(4 * noise, largest / 4))
    begin = lead = end = place = first
    main, side, peak, last, remnant, pause = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    while True:
        start, top, place = next_phase(signal, place, edge)
        if start >= len(signal):
            break
        size, joined = abs(signal[top]), peak > 0.0 and start - end <= pause
        if start == first and top < first + max(2.0, 0.3 * per_ms):
            remnant = size
            continue
        # A late phase is the wave's while that is incomplete or still growing, and once as it dies away.
        limit = (
            peak / MAIN_SHARE
            if main < 2 or (last == peak and start < latest + 2 * PAUSE_MS * per_ms)
            else last * (last >= MAIN_SHARE * peak)
        )
        if start >= latest and not (joined and size < limit):
            break
        if not joined and MAIN_SHARE * size > peak / 2:  # What came before was noise, or the artifact's.
            begin, lead, main, peak = start, top, 0, 0.0
        elif not joined and main >= 2:
            break
        lead = top if FIRST_SHARE * size > peak else lead
        main = 0 if MAIN_SHARE * size > peak else main
        peak, last, end = max(peak, size), size, place
        is_over = end < len(signal) or abs(signal[end - 1]) < 0.8 * size
        if size >= MAIN_SHARE * peak and is_over and (main == 0 or signal[top] * side < 0.0):
            main, side = main + 1, signal[top]
        pause = PAUSE_MS * per_ms + (end - start) / 4
    while end > lead + 1 and abs(signal[end - 1]) < max(edge, EDGE_SHARE * peak):
        end -= 1
    return Phases(begin, lead, end, main, remnant, edge)


@part
def foot(signal: Floats, first: int, phases: Phases, before: float, noise: float) -> float:
    """Where the first phase leaves the level before it.

    If the mask ends on its rise, this is where the rise's tangent meets `before`, the level before the mask.
    """
    sign, lead = 1.0 if signal[phases.lead] > 0.0 else -1.0, phases.lead
    low, place = sign * signal[lead], lead
    for i in range(lead - 1, first - 1, -1):
        if sign * signal[i] < low:
            low, place = sign * signal[i], i
        if low < -phases.edge or sign * signal[i] > low + 2 * phases.edge:
            break
    base = max(low + 2 * noise, 0.0) if low > -phases.edge else 0.0
    if place < first + 2 and low - sign * before > phases.edge and lead > place:
        rise = (place + lead + 1) // 2
        slope = (sign * signal[rise] - low) / (rise - place)
        if slope > 0.0:
            return float(place - (low - sign * before - phases.edge) / slope)
    level = base + max(EDGE_SHARE * (sign * signal[lead] - base), phases.edge - 2 * noise * (base > 0.0))
    while lead > first and sign * signal[lead - 1] > level:
        lead -= 1
    return float(lead)
