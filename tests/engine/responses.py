"""A response for one stage to work on."""

import numpy as np

from rtemg.core.results import FIGURES
from rtemg.engine.numeric.frame import SCRATCH_ROWS, Response


def response_of(signal, grid, *, start=0, first=0, noise_mv=0.0):
    """One channel whose stimulus and mask begin at the place `first`."""
    return Response(
        signal=signal[None].copy(), masked=np.zeros((1, len(signal)), bool), noise=np.full(1, noise_mv),
        flags=np.zeros(1, np.int64), figures=np.full((len(FIGURES), 1), np.nan),
        scratch=np.zeros((SCRATCH_ROWS, 2 * len(signal) + 128)), start=start, first=first, onset=first,
        length=len(signal), interval=10**9, per_ms=grid.per_ms,
    )  # fmt: skip
