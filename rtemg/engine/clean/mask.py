"""The artifact mask of Yochum and Binczak (2015): a sliding CWT, within the bounds that the layout sets.

The layout says which samples are surely artifact, and which may be. Of those, a sample is masked if it lies
between edges that stand out from the wave's. As in the paper, the threshold lies between the two groups of
wavelet maxima.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.clean.edges import Scales, running_sums, transform
from rtemg.engine.layout.proposal import CERTAIN, FREE, Zones
from rtemg.engine.numeric.cwt import gaussian_overlap
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Counts, Records, finite_part, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, bounds, limited

# An edge is the artifact's from this many times the largest within AROUND_MS on either side of its zone.
THRESHOLD, AROUND_MS = 2.0, 3.0
# From this many times that, no coarser scale is needed.
CLEAR = 20.0
# The mean coefficient in white noise with an RMS of 1.
WHITE_GAIN = 0.63
# A rail is flat to this share of the artifact's size.
RAIL_SHARE = 0.01


class Reach(NamedTuple):
    """How far one stimulus's zones count, in places of its own response. That lies `shift` samples later.

    They end at each channel's `stops`. Where it does not `lead`, a larger artifact and its wave have just
    come, and the zone is that of an `unknown` spike.
    """

    shift: int
    stops: Counts
    leads: Bools
    unknown: Zones


class Edges(NamedTuple):
    """A zone's samples from its first edge to its last, and the coefficients.

    Those are the largest within it (`artifact`) and beside it (`wave`), and their mean before it (`noise`).
    """

    start: int
    stop: int
    artifact: float
    wave: float
    noise: float


def new_masks(channels: int) -> Records:
    """What each channel's latest mask has shown.

    That is its `length` and the peak to peak in it (`size`); whether it is `railed`; the RMS of the `white`
    noise before it; and over the `pulses` so far, the two groups' Gaussians and their `overlap`.
    """
    return records(
        channels, length=np.int64, size=float, railed=np.bool_, white=float, pulses=np.int64,
        mean=(float, 2), variance=(float, 2), overlap=float,
    )  # fmt: skip


@kernel
def cover(response: Response, zones: Zones, reach: Reach, scales: Scales, out: Records) -> None:
    """Mask one stimulus's artifact, and describe the mask in `out`."""
    sums, edges, shift = response.scratch[0], response.scratch[1], reach.shift
    for c in range(len(out)):
        mask, high = out[c], min(reach.stops[c], response.length - shift)
        signal, zone = response.signal[c, : response.length], zones[c] if reach.leads[c] else reach.unknown
        mask.length, mask.size, mask.railed = 0, 0.0, False
        end = _next(zone, max(-shift, 0), high)
        while end < high:
            begin, first, last = end, high, 0
            while end < high and zone[end] != FREE:
                first, last = (min(first, end), end + 1) if zone[end] == CERTAIN else (first, last)
                end += 1
            span = begin + shift, end + shift
            start, finish, contrast = len(signal), 0, 0.0
            # The finest scale that tells the two groups well apart decides.
            for scale in range(len(scales.halves)):
                found = _edged(signal, span, scales, scale, response.per_ms, sums, edges)
                if found.artifact > contrast * found.wave:
                    start, finish, contrast = found.start, found.stop, found.artifact / found.wave
                if scale == 0 and mask.length == 0:
                    _learn(mask, found)
                if contrast > CLEAR:
                    break
            first, last = min(first, start - shift), max(last, finish - shift)
            if shift == 0 and mask.length == 0 and first < last and first < response.onset + response.per_ms:
                first = min(first, response.first)  # The search has seen the artifact's foot there.
            for i in range(first + shift, last + shift):
                response.masked[c, np.uint64(i)] = True
            if first < last and begin < 2 * response.onset:
                _describe(signal[max(first + shift - 1, 0) : last + shift], mask)
                mask.length += last - first
            end = _next(zone, end, high)


@part
def _next(zone: Zones, start: int, stop: int) -> int:
    """The first place from `start` that is not free, or `stop`."""
    found = stop
    for i in range(start, stop):
        found = min(found, stop if zone[np.uint64(i)] == FREE else i)
    return found


@part
def _edged(
    signal: Floats,
    span: tuple[int, int],
    scales: Scales,
    scale: int,
    per_ms: float,
    sums: Floats,
    edges: Floats,
) -> Edges:
    """Those of the zone `span`, at one scale."""
    step, reach = scales.step, scales.reaches[scale]
    around = int(AROUND_MS * per_ms) // step + 1
    # The coefficient at a place is of the `reach` samples on either side of it.
    start = span[0] - reach - (around - 1) * step
    count = (span[1] + reach - start - 1) // step + 1 + around
    running_sums(signal, start - scales.reach, sums[: (count - 1) * step + 2 * scales.reach + 1])
    transform(sums, scales, scale, edges[:count])
    before, inside, after = edges[:around], edges[around : count - around], edges[count - around : count]
    wave, noise = max(_largest(before), _largest(after)), 0.0
    first, last = len(signal), 0
    for p in range(len(inside)):
        if inside[p] > THRESHOLD * wave:
            place = start + (around + p) * step
            first, last = min(first, place + reach - step), place - reach + step
    for p in range(len(before)):
        noise += before[p] / len(before)
    return Edges(max(first, span[0]), min(last, span[1]), _largest(inside), wave, noise)


@finite_part
def _largest(values: Floats) -> float:
    most = 0.0
    for p in range(len(values)):
        most = values[p] if values[p] > most else most
    return most


@part
def _describe(artifact: Floats, mask: Records) -> None:
    least, most = bounds(artifact)
    flat = 0
    for i in range(1, len(artifact)):
        flat += min(artifact[i] - least, most - artifact[i]) < RAIL_SHARE * (most - least)
    if most - least > mask.size:
        mask.size, mask.railed = most - least, flat > 2 + len(artifact) // 8


@part
def _learn(mask: Records, found: Edges) -> None:
    """Update the noise, and each group's Gaussian and their overlap (equations 9 and 10 of the paper)."""
    mask.pulses += 1
    mean, variance, gain = mask.mean, mask.variance, max(LEARNING, 1.0 / mask.pulses)
    mask.white += gain * (limited(found.noise / WHITE_GAIN, mask.white) - mask.white)
    for k in range(2):
        surprise = (found.wave if k else found.artifact) - mean[k]
        mean[k] += gain * surprise
        variance[k] += gain * ((1 - gain) * surprise**2 - variance[k])
    overlap = gaussian_overlap(mean[0], math.sqrt(variance[0]), mean[1], math.sqrt(variance[1]))
    mask.overlap = overlap if mask.pulses > 2 else np.nan
