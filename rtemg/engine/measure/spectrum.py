"""Mean and median frequency and Dimitrov's index of each M wave."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import Grid, bin_means
from rtemg.engine.numeric.jit import Records, kernel

STEP_HZ, HIGHEST_HZ = 8.0, 1000.0
DIMITROV_HZ = 500.0
# Beyond its ends the wave is faded out over this share of its length: a cut would add high frequencies.
FADE_SHARE = 0.3


class Table(NamedTuple):
    """The Fourier transform at `hz`, of means over `width` samples: (bin, cosine or sine, frequency).

    `sums` is scratch space for one wave's.
    """

    width: int
    hz: Floats
    factors: NDArray[np.float32]
    sums: NDArray[np.float32]

    @classmethod
    def of(cls, grid: Grid, room: int) -> "Table":
        bin_s = grid.bin / grid.per_ms * 1e-3
        hz = np.arange(STEP_HZ, min(HIGHEST_HZ, 0.5 / bin_s), STEP_HZ)
        # Times count from the middle of the wave, so that one row serves a bin on either side of it.
        angles = 2 * np.pi * np.outer((np.arange(room // grid.bin // 2 + 1) + 0.5) * bin_s, hz)
        # Undo the slight low-pass of taking means.
        droop = np.sinc(hz * bin_s) / np.sinc(hz * bin_s / grid.bin)
        factors = np.stack([np.cos(angles) / droop, np.sin(angles) / droop], axis=1, dtype=np.float32)
        return cls(grid.bin, hz, factors, factors[0].copy())


@kernel
def measure(response: Response, waves: Records, transform: Table) -> None:
    """Set the three figures, for the waves that are whole."""
    clean, count, flags, figures = response.signal, response.length, response.flags, response.figures
    width, hz, table, sums = transform
    cosines, sines, powers, means = sums[0], sums[1], response.scratch[0], response.scratch[1]
    for c in range(len(clean)):
        begin, end = waves[c].begin, waves[c].end
        if end <= begin or flags[c] & (f.CUT_OFF | f.CLIPPED):
            continue
        fade = round(FADE_SHARE * (end - begin))
        first, last = max(begin - fade, response.first), min(end + fade, count)
        bins = bin_means(clean[c, first:last], width, means)
        rise, fall = 1.0 / max(begin - first, 1), 1.0 / max(last - end, 1)
        for j in range(bins):
            middle = (j + 0.5) * width
            inside = min(1.0, middle * rise, (last - first - middle) * fall)
            means[j] *= inside * inside * (3.0 - 2.0 * inside)
        means[bins], half = 0.0, (bins + 1) // 2  # With an odd count, the first bin's partner is this zero.
        for k in range(len(hz)):
            cosines[k] = sines[k] = 0.0
        for j in range(half):
            later, earlier = means[half + j], means[half - 1 - j]
            even, odd = np.float32(later + earlier), np.float32(later - earlier)
            for k in range(len(hz)):
                cosines[k] += even * table[j, 0, k]
                sines[k] += odd * table[j, 1, k]
        total = moment = slow = fast = 0.0
        for k in range(len(hz)):
            powers[k] = power = cosines[k] * cosines[k] + sines[k] * sines[k]
            total, moment = total + power, moment + power * hz[k]
            power = power if hz[k] <= DIMITROV_HZ else 0.0
            slow, fast = slow + power / hz[k], fast + power * hz[k] ** 5
        if not 0.0 < total < math.inf:
            continue
        k, below = 0, 0.0
        while below + powers[k] < total / 2:
            k, below = k + 1, below + powers[k]
        figures[f.MNF, c], figures[f.FINSM5, c] = moment / total, slow / fast
        figures[f.MDF, c] = hz[k] + STEP_HZ * ((total / 2 - below) / powers[k] - 0.5)
