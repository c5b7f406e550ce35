"""A response as the network sees it: on one time grid at any sample rate, and free of gain and polarity."""

import math

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import allocating_kernel, kernel

# The view runs from BEFORE_MS before the stimulus, in steps of STEP_MS.
BEFORE_MS, STEP_MS, POINTS = 8.0, 0.25, 240
ONSET = round(BEFORE_MS / STEP_MS)
TIME_MS = STEP_MS * np.arange(POINTS) - BEFORE_MS
# The points that give the level before the stimulus.
LEVEL = slice(ONSET // 2, ONSET - ONSET // 8)
# The network's inputs: the signal on three scales, its slope and bend, where it is known, and the time.
INPUTS = 7


@allocating_kernel
def resample(signal: Floats, onset: int, per_ms: float) -> Floats:
    """Triangular-window resampling of `signal`, whose stimulus is at `onset`. NaN marks what is unknown."""
    width, out = max(STEP_MS * per_ms, 1.0), np.empty(POINTS)
    for j in range(POINTS):
        middle, total, known, whole = onset + (j - ONSET) * STEP_MS * per_ms, 0.0, 0.0, 0.0
        for i in range(math.floor(middle - width) + 1, math.ceil(middle + width)):
            weight = 1.0 - abs(i - middle) / width
            whole += weight
            if 0 <= i < len(signal) and signal[i] == signal[i]:
                total, known = total + weight * signal[i], known + weight
        out[j] = total / known if 2 * known > whole else np.nan
    return out


@kernel
def spread(rows: Floats, signal: Floats, onset: int, per_ms: float, out: Floats) -> None:
    """The transpose of `resample`: `out @ signal` becomes what `rows @ resample(signal)` is."""
    width = max(STEP_MS * per_ms, 1.0)
    for j in range(POINTS):
        middle, known = onset + (j - ONSET) * STEP_MS * per_ms, 0.0
        first, stop = max(math.floor(middle - width) + 1, 0), min(math.ceil(middle + width), len(signal))
        for i in range(first, stop):
            known += (1.0 - abs(i - middle) / width) * (signal[i] == signal[i])
        for i in range(first, stop):
            weight = (1.0 - abs(i - middle) / width) / known if signal[i] == signal[i] else 0.0
            for k in range(len(rows)):
                out[k, i] += weight * rows[k, j]


def normalised(views: Floats) -> tuple[Floats, Floats]:
    """(n, POINTS) views less their level before the stimulus and over their scale, and that signed scale.

    The scale is the largest value from 4 to 24 ms, where most M waves peak, and few artifacts or reflexes do.
    """
    known = views == views
    values = np.where(known, views, 0.0)
    level = values[:, LEVEL].sum(axis=1) / np.maximum(known[:, LEVEL].sum(axis=1), 1)
    values = (values - level[:, None]) * known
    late = values[:, ONSET + ONSET // 2 : 4 * ONSET]
    scale = late[np.arange(len(late)), np.abs(late).argmax(axis=1)]
    scale = np.copysign(np.maximum(np.abs(scale), 1e-3 * np.abs(values).max(axis=1) + 1e-100), scale)
    return np.where(known, values / scale[:, None], np.nan), scale


def inputs(views: np.typing.NDArray[np.floating]) -> np.typing.NDArray[np.float32]:
    """(n, POINTS, INPUTS) for `normalised` views. The inverse sinh keeps faint and huge things in range."""
    values = views.astype(np.float32)
    known, rows = values == values, np.zeros((*views.shape, INPUTS), np.float32)
    rows[..., 0], rows[..., 1], rows[..., 2] = 2 * values, 10 * values, 100 * values
    rows[:, 1:, 3] = 30 * (values[:, 1:] - values[:, :-1])
    rows[:, 1:-1, 4] = 2 * (rows[:, 2:, 3] - rows[:, 1:-1, 3])
    rows[rows != rows] = 0.0
    rows = np.arcsinh(rows) * np.array([1, 0.5, 0.3, 0.6, 0.6, 0, 0], np.float32)
    rows[..., 5], rows[..., 6] = known, np.arcsinh(TIME_MS / 3) / 2
    return rows
