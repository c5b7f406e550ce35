"""Tells the edges of an artifact from a smooth wave, by how wavelet coefficients grow across scales.

A smooth wave's Haar coefficient grows with the scale to the power 1.5, and an edge's does not. So each
coefficient first loses the part that the one at twice the scale predicts. A local maximum of what is left is
an edge if it kept a large share of the coefficients around it.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.dsp.cwt import haar
from rtemg.dsp.grid import SLOWEST_PER_MS
from rtemg.dsp.jit import part
from rtemg.dsp.linear import larger
from rtemg.results import Floats

SMOOTH_GROWTH = 2**1.5
# An edge keeps more than a wave this fast would, and more than this share in any case.
FASTEST_WAVE_HZ, LEAST_SHARE = 500.0, 0.06
# At coarse scales that asks too much, since a perfect step keeps half. These shares are then enough: at the
# stimulus or in its ringing; later, beside a calm stretch; later, anywhere.
PROMPT_SHARE, LATER_SHARE, STEP_SHARE = 0.15, 0.36, 0.45
# An edge this soon after the start of the response is the stimulus's own.
PROMPT_MS = 1.5
# A later edge is at least this share of the largest.
LATER_SIZE = 0.1
# A filtered artifact rings: its lobes follow each other within this time, down to this share of its size.
LOBE_MS, LOBE_SIZE = 1.6, 0.02
# Maxima this soon after the last edge are not yet the wave's.
RINGING_MS = 0.75
# Share of a long wavelet's energy that is cut from its ends.
TAIL_ENERGY = 1e-3


class Span(NamedTuple):
    """Where the edges are sought, in points of the fine grid.

    Attributes:
        reach: Half the width of the wider of the two wavelets.
        floor: What noise alone does not reach.
    """

    first: int
    last: int
    reach: int
    per_ms: float
    floor: float


class Groups(NamedTuple):
    """The largest maximum of the artifact, of the wave, and at the stimulus itself; 0 where there is none.

    Attributes:
        edge: Where the artifact's last maximum is.
    """

    artifact: float
    wave: float
    prompt: float
    edge: int


def edge_taps(wavelet: str, half: int) -> Floats:
    """What takes the place of the Haar pair for another wavelet: blind to a slope, and as large at a step."""
    from rtemg.dsp.wavelets import peak_frequency, taps  # Loads PyWavelets, which Haar does without.

    scale = 2 * half * peak_frequency(wavelet) / peak_frequency("haar")
    own, wide = (taps(wavelet, times * scale, tail=TAIL_ENERGY) for times in (1, 2))
    slope, wide_slope = (values @ np.arange(len(values)) for values in (own, wide))
    if abs(slope) > half * np.abs(own).sum() / 4:
        own = np.pad(own, (len(wide) - len(own)) // 2) - wide * slope / wide_slope
    return own * (math.sqrt(half / 8) / float(np.abs(np.cumsum(own)).max()))


@part
def coefficients(
    sums: Floats, origin: int, step: int, half: int, taps: Floats, slopes: Floats, edges: Floats
) -> None:
    """Every `step` from `origin`: the Haar coefficient, and the size of what a smooth wave cannot explain."""
    for p in range(len(edges)):
        place = origin + p * step
        slopes[p] = haar(sums, place, 2 * half)
        edges[p] = abs(slopes[p] - haar(sums, place, 4 * half) / SMOOTH_GROWTH)
    for p in range(len(edges) if len(taps) else 0):
        total, start = 0.0, origin + p * step - len(taps) // 2
        for i in range(len(taps)):
            total += taps[i] * (sums[start + i + 1] - sums[start + i])
        edges[p] = abs(total)


@part
def group(edges: Floats, slopes: Floats, span: Span, usual: float) -> Groups:
    """Sort the local maxima into the artifact's and the wave's. `usual` is the artifact of recent pulses."""
    angle = math.pi * FASTEST_WAVE_HZ * 1e-3 * span.reach / 2 / span.per_ms
    fastest = max(LEAST_SHARE, math.sin(min(angle, math.pi / 2)) ** 2)
    lobe, lobe_size = round(LOBE_MS * span.per_ms), LOBE_SIZE if fastest > LATER_SHARE else LATER_SIZE
    artifact = wave = prompt = 0.0
    edge = span.first
    for p in range(span.first, span.last + 1):
        if edges[p] <= span.floor or edges[p] < max(edges[p - 1], edges[p + 1]):
            continue
        around = 0.0
        for q in range(max(p - span.reach, 0), min(p + span.reach + 1, len(edges))):
            around = larger(around, abs(slopes[q]))
        share, size = edges[p] / around, edges[p] / max(artifact, span.floor)
        if p - span.first <= PROMPT_MS * span.per_ms + span.reach // 2:
            is_edge = share >= min(PROMPT_SHARE, fastest) and size >= LATER_SIZE
            prompt = max(prompt, edges[p] * is_edge)
        elif span.per_ms < SLOWEST_PER_MS:
            is_edge = share >= STEP_SHARE and edges[p] > max(artifact, usual) / 2
        elif artifact > 0.0 and p - edge <= lobe:
            is_edge = (
                share >= min(PROMPT_SHARE if size >= LATER_SIZE else LATER_SHARE, fastest)
                and size >= lobe_size
            )
        else:
            size = edges[p] / max(artifact, usual, 2 * span.floor / LATER_SIZE)
            # An edge has calm on one side, a small one on both. A kink in a steep wave has not.
            left, right = abs(slopes[max(p - lobe, 0)]), abs(slopes[min(p + lobe, len(edges) - 1)])
            calm = (min(left, right) if size > 0.5 else max(left, right)) < edges[p] / 2
            is_edge = size >= LATER_SIZE and share >= (min(fastest, LATER_SHARE) if calm else STEP_SHARE)
        if is_edge:
            artifact, edge = max(artifact, edges[p]), p
    for p in range(edge + span.reach + round(RINGING_MS * span.per_ms), span.last + 1):
        if edges[p] >= max(edges[p - 1], edges[p + 1]):
            wave = max(wave, edges[p])
    return Groups(artifact, wave, prompt, edge)
