"""Mean and median frequency and Dimitrov's index of each M wave."""

import math

import numpy as np
from numpy.typing import NDArray

from rtemg.dsp import figures as f
from rtemg.dsp.grid import Grid, bin_means
from rtemg.dsp.jit import Counts, Records, kernel
from rtemg.results import Floats

STEP_HZ, HIGHEST_HZ = 8.0, 1000.0
DIMITROV_HZ = 500.0
# Beyond its ends the wave is faded out over this share of its length: a cut would add high frequencies.
FADE_SHARE = 0.3


class Spectrum:
    def __init__(self, grid: Grid, longest: int) -> None:
        self._width = grid.bin
        bin_s = grid.bin / grid.per_ms * 1e-3
        self._hz = np.arange(STEP_HZ, min(HIGHEST_HZ, 0.5 / bin_s), STEP_HZ)
        angles = 2 * np.pi * np.outer(np.arange(longest // grid.bin + 1) * bin_s, self._hz)
        # Undo the slight low-pass of taking means.
        droop = np.sinc(self._hz * bin_s) / np.sinc(self._hz * bin_s / grid.bin)
        self._table = np.hstack([np.cos(angles) / droop, np.sin(angles) / droop], dtype=np.float32)

    def measure(self, clean: Floats, count: int, waves: Records, flags: Counts, figures: Floats) -> None:
        _measure(clean, count, self._width, self._hz, self._table, waves, flags, figures)


@kernel
def _measure(
    clean: Floats,
    count: int,
    width: int,
    hz: Floats,
    table: NDArray[np.float32],
    waves: Records,
    flags: Counts,
    figures: Floats,
) -> None:
    parts, powers, means = np.zeros(table.shape[1], np.float32), np.zeros(len(hz)), np.zeros(len(table))
    for c in range(len(clean)):
        begin, end = waves[c].begin, waves[c].end
        if end <= begin or flags[c] & (f.CUT_OFF | f.CLIPPED):
            continue
        fade = round(FADE_SHARE * (end - begin))
        first, last = max(begin - fade, 0), min(end + fade, count)
        for k in range(len(parts)):
            parts[k] = 0.0
        for j in range(bin_means(clean[c, first:last], width, means)):
            middle = first + (j + 0.5) * width
            inside = min(1.0, (middle - first) / max(begin - first, 1), (last - middle) / max(last - end, 1))
            value = np.float32(means[j] * inside * inside * (3.0 - 2.0 * inside))
            for k in range(len(parts)):
                parts[k] += value * table[j, k]
        total = moment = slow = fast = 0.0
        sines = parts[len(hz) :]
        for k in range(len(hz)):
            powers[k] = power = parts[k] * parts[k] + sines[k] * sines[k]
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
