"""Keeps what is neither artifact nor wave, from which the mains filter learns the hum."""

import math

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.fatigue.reference import GOOD_FIT, Reference, reach_of
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import FINE_MS
from rtemg.engine.numeric.jit import Counts, Records, kernel, part

# A wave fills a period that is shorter than this, if it takes this share of it.
FULL_MS, FULL_SHARE = 25.0, 0.75
# The background is measured over this long.
BACKGROUND_MS = 50.0


@kernel
def keep(response: Response, waves: Records, reference: Reference, busy_until: Counts, out: Floats) -> None:
    """Write the response to the ring `out`, with NaN in masks and waves. This spoils `response.signal`.

    Hum in step with the train gets into the reference too, so it is learnt where the wave is not. Only if the
    wave fills the period does what the reference leaves of it have to serve.
    """
    wrap, start, length = len(out) - 1, response.start, response.length
    is_fast = response.interval < FULL_MS * response.per_ms
    for c in range(len(waves)):
        signal, known = response.signal[c], reference.channels[c]
        hidden = reach_of(waves[c], known)
        if is_fast and known.correlation >= GOOD_FIT and hidden > FULL_SHARE * response.interval:
            _subtract(signal[response.onset : length], reference.shapes[c], known)
            hidden = 0
        busy_until[c] = max(busy_until[c], start + min(hidden, length))
        hidden = length if response.flags[c] & (f.GAP | f.CLIPPED) else busy_until[c] - start
        column, masked = out[:, c], response.masked[c]
        for i in range(response.first, length):
            column[np.uint64((start + i) & wrap)] = np.nan if i < hidden or masked[i] else signal[i]


@part
def _subtract(signal: Floats, shape: Floats, known: Records) -> None:
    """Take the fitted reference from `signal`. The nearest sample will do: the mains filter takes means."""
    begin = max(0, math.ceil(known.shift + (known.begin - known.peak) * known.scale))
    span = signal[begin : max(begin, int(known.shift + (known.end - 1 - known.peak) * known.scale))]
    origin, pace = known.peak + (begin - known.shift) / known.scale + 0.5, 1.0 / known.scale
    for i in range(len(span)):
        span[i] -= known.gain * shape[np.uint32(origin + i * pace)]


@kernel
def measure_background(response: Response, residual: Floats, since: int) -> None:
    """Set the background: the RMS of the `residual` before the response and from the sample `since` on."""
    sums, stop = response.scratch, response.start + response.first
    for c in range(residual.shape[1]):
        sums[0, c] = sums[1, c] = sums[2, c] = 0.0
    stride = max(int(2 * FINE_MS * response.per_ms), 1)  # Nearer samples of EMG say the same.
    for i in range(max(stop - round(BACKGROUND_MS * response.per_ms), since), stop, stride):
        row = residual[np.uint64(i & (len(residual) - 1))]
        for c in range(len(row)):
            value = row[c] if row[c] == row[c] else 0.0
            sums[0, c] += 1.0 if row[c] == row[c] else 0.0
            sums[1, c] += value
            sums[2, c] += value * value
    for c in range(residual.shape[1]):
        if sums[0, c] > 2.0:
            power = (sums[2, c] - sums[1, c] ** 2 / sums[0, c]) / (sums[0, c] - 1.0)
            response.figures[f.BACKGROUND, c] = math.sqrt(max(power, 0.0))
