"""Milliseconds as samples, and two coarser grids that keep the work per pulse the same at any rate."""

from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import part

# Edges are sought at this resolution: nothing that a stimulator does is sharper.
FINE_MS = 0.1
# Smooth things (tails, spectra, hum) are computed on means over this long: EMG ends below 1 kHz.
BIN_MS = 0.5
# Below this many samples a millisecond, an M wave is nearly as sharp as an artifact.
SLOWEST_PER_MS = 1.5


class Grid(NamedTuple):
    """Attributes:
    per_ms: Samples in a millisecond.
    fine, bin: Samples in a step of each grid; `bin` is a multiple of `fine`.
    """

    per_ms: float
    fine: int
    bin: int

    @classmethod
    def at(cls, sample_rate_hz: float) -> "Grid":
        per_ms = sample_rate_hz / 1e3
        fine = max(1, round(FINE_MS * per_ms))
        return cls(per_ms, fine, fine * max(1, round(BIN_MS * per_ms / fine)))

    def samples(self, ms: float) -> int:
        """The nearest whole number of samples, at least one."""
        return max(1, round(ms * self.per_ms))


@part
def bin_means(signal: Floats, width: int, means: Floats) -> int:
    """Write the means of `signal` over each whole `width` to `means`. Returns how many there are."""
    bins = len(signal) // width
    for j in range(bins):
        means[j] = 0.0
    for offset in range(width):
        for j in range(bins):
            means[j] += signal[np.uint64(offset + j * width)] / width
    return bins
