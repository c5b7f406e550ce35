"""A response for one stage to work on."""

import numpy as np

from rtemg.engine.numeric.frame import Response
from rtemg.results import FIGURES


def response_of(signal, grid, *, start=0, first=0, noise_mv=0.0):
    """One channel whose stimulus and mask begin at the place `first`."""
    figures, flags = np.full((len(FIGURES), 1), np.nan), np.zeros(1, np.int64)
    masked = np.zeros((1, len(signal)), bool)
    noise = np.full(1, noise_mv)
    return Response(
        signal[None].copy(),
        masked,
        noise,
        flags,
        figures,
        start,
        first,
        first,
        len(signal),
        10**9,
        grid.per_ms,
    )
