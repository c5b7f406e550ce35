"""Carries a mask on from its last edge for as long as the raw signal shows that the artifact is not over."""

from typing import NamedTuple

from rtemg.engine.numeric.jit import Records, part
from rtemg.results import Bools, Floats

# Shares of the artifact's size: a rail is this flat, and the flank that leaves it falls this far in 0.5 ms.
RAIL_SHARE, FLANK_SHARE = 0.01, 0.12
# Beyond this share of the artifact's extreme, the signal has not come back.
FAR_SHARE = 0.8


class Zone(NamedTuple):
    """Where one artifact is sought, in samples of the stream.

    Attributes:
        start, stop: The first sample that may be masked, and the first after those.
        onset: The stimulus.
        known: Samples from here on have not arrived, or belong to the next stimulus.
    """

    start: int
    onset: int
    stop: int
    known: int
    per_ms: float


@part
def _meets_rail(raw: Floats, zone: Zone, place: int, level: float) -> bool:
    """Whether the signal is flatter after `place` than any wave's peak."""
    first, count = zone.start + place + 1, max(4, round(1.5 * zone.per_ms))
    top = raw[first & (len(raw) - 1)]
    for i in range(first, first + count):
        if i >= zone.known or not abs(raw[i & (len(raw) - 1)] - top) <= RAIL_SHARE * abs(top - level):
            return False
    return True


@part
def close(raw: Floats, zone: Zone, masked: Bools, out: Records) -> None:
    """Extend the mask that begins the zone over a rail or a blunt rise, and describe it in `out`."""
    wrap, count = len(raw) - 1, min(zone.stop, zone.known - 1) - zone.start
    level = least = most = raw[(zone.start - 1) & wrap]
    into = abs(level - raw[(zone.start - 3) & wrap]) / 2
    last, end, flat, path, steepest = count - 1, 0, 0, 0.0, 0.0
    while last > 0 and not masked[last]:
        last -= 1
    while end < count and (masked[end] or end > 0):
        before, value = raw[(zone.start + end - 1) & wrap], raw[(zone.start + end) & wrap]
        size, step, height = most - least, abs(value - before), abs(before - level)
        is_flat = step <= RAIL_SHARE * size and min(value - least, most - value) <= 4 * RAIL_SHARE * size
        if not masked[end]:
            # A blunt artifact has come out of a calm signal, only one way so far, and faster than it goes on.
            is_rising = abs(value - level) > height >= 0.9 * path and max(step, 4 * into) < steepest
            is_flank = flat >= max(2.0, zone.per_ms) and step > FLANK_SHARE * size * min(
                1.0, 2.0 / zone.per_ms
            )
            is_far = height >= FAR_SHARE * max(most - level, level - least)
            is_held = is_far and (
                end < last or is_flat or is_rising or flat >= 2 or _meets_rail(raw, zone, end, level)
            )
            if not (is_flank or is_held):
                break
        masked[end] = True
        flat += is_flat and height > size / 4
        path, steepest, end = path + step, max(steepest, step), end + 1
        least, most = value if value < least else least, value if value > most else most
    out.end, out.size, out.railed = end, most - least if end else 0.0, flat >= max(end / 4, 2.0)
    out.left = abs(raw[(zone.start + end) & wrap] - level) if end >= zone.stop - zone.start - 1 else 0.0
