"""The sliding CWT around one stimulus: how much of the signal is edge.

A smooth wave's Haar coefficient grows with the scale to the power 1.5, and an edge's does not. So each
coefficient loses the part that the one at twice the scale predicts.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.engine.numeric.cwt import haar
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, part

SMOOTH_GROWTH = 2**1.5
# A wavelet may look this far ahead: the response to a 100 Hz pulse is hardly longer than twice that.
LONGEST_DELAY_MS = 4.0
# Share of a long wavelet's energy that is cut from its ends.
TAIL_ENERGY = 1e-3


class Scales(NamedTuple):
    """Attributes:
    halves: Half the width of each Haar wavelet, in samples.
    taps: A row for each, centred, if another wavelet takes their place; else no columns.
    reaches, reach: How many samples each looks ahead, and the widest.
    step: Samples from one coefficient to the next.
    """

    halves: Counts
    taps: Floats
    reaches: Counts
    reach: int
    step: int

    @classmethod
    def of(cls, wavelet: str, grid: Grid) -> "Scales":
        halves = sorted({grid.fine, min(3 * grid.fine, grid.bin)})
        if wavelet == "haar":
            return cls(
                np.array(halves), np.zeros((len(halves), 0)), 2 * np.array(halves), 2 * halves[-1], grid.fine
            )
        rows = [_edge_taps(wavelet, half) for half in halves]
        usable = [row for row in rows if len(row) / 2 <= LONGEST_DELAY_MS * grid.per_ms]
        if not usable:
            raise InputError(
                f"wavelet {wavelet!r} looks {len(rows[0]) / 2 / grid.per_ms:.1f} ms ahead at "
                f"{grid.per_ms * 1e3:g} Hz, and the mask can wait {LONGEST_DELAY_MS:g} ms; "
                "choose a shorter one, such as 'haar', or use rtemg.methods.wavelet_mask"
            )
        reach = max(2 * halves[len(usable) - 1], *(len(row) // 2 for row in usable))
        taps = np.array([np.pad(row, reach - len(row) // 2) for row in usable])
        reaches = np.array([len(row) // 2 for row in usable])
        return cls(np.array(halves[: len(usable)]), taps, reaches, reach, grid.fine)


def _edge_taps(wavelet: str, half: int) -> Floats:
    """What takes the place of the Haar pair for another wavelet: blind to a slope, and as large at a step."""
    from rtemg.engine.numeric.wavelets import (  # Loads PyWavelets, which Haar does without.
        peak_frequency,
        taps,
    )

    scale = 2 * half * peak_frequency(wavelet) / peak_frequency("haar")
    own, wide = (taps(wavelet, times * scale, tail=TAIL_ENERGY) for times in (1, 2))
    slope, wide_slope = (values @ np.arange(len(values)) for values in (own, wide))
    if abs(slope) > half * np.abs(own).sum() / 4:
        own = np.pad(own, (len(wide) - len(own)) // 2) - wide * slope / wide_slope
    return own * (math.sqrt(half / 8) / float(np.abs(np.cumsum(own)).max()))


@part
def running_sums(signal: Floats, start: int, out: Floats) -> None:
    """Sums of `signal` from `start`. Beyond its ends, it keeps its level."""
    out[0] = total = 0.0
    for i in range(len(out) - 1):
        total += signal[np.uint64(min(max(start + i, 0), len(signal) - 1))]
        out[i + 1] = total


@part
def transform(sums: Floats, scales: Scales, scale: int, out: Floats) -> None:
    """Write the sizes of the coefficients at one scale to `out`, from `scales.reach` on."""
    half, taps = scales.halves[scale], scales.taps[scale]
    for p in range(0 if len(taps) else len(out)):
        place = scales.reach + p * scales.step
        out[p] = abs(haar(sums, place, 2 * half) - haar(sums, place, 4 * half) / SMOOTH_GROWTH)
    for p in range(len(out) if len(taps) else 0):
        total, start = 0.0, scales.reach + p * scales.step - len(taps) // 2
        for i in range(len(taps)):
            total += taps[i] * (sums[start + i + 1] - sums[start + i])
        out[p] = abs(total)
