"""What lies under the EMG (offset, drift, hum, the last tail), and the way out for clean samples."""

import math

import numpy as np

from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Counts, Records, kernel, records
from rtemg.dsp.linear import limited
from rtemg.dsp.mains import Mains, hum_at
from rtemg.dsp.tail import TIME_CONSTANTS_MS
from rtemg.results import Bools, Floats

# Offset and drift are followed up to this frequency, which turns a 100 Hz wave by under one degree.
DRIFT_HZ = 1.0
# The drift's slope follows the offsets found under the responses over about this long.
SLOPE_MS = 250.0
# By then the slowest tail has fallen a thousandfold.
TAIL_MS = 7 * max(TIME_CONSTANTS_MS)

# What is usual for the signal is followed over this long; for the offset, with this share of each response.
SPREAD_MS, WANDER_GAIN = 50.0, 0.2

# Rows of `Baseline.model`: the level; its change per sample; the usual size of the signal, and of the offset
# under a response; scratch space; and then what is left of each exponential.
LEVEL, SLOPE, SPREAD, WANDER, HUM, TAILS = range(6)


class Baseline:
    """Attributes:
    model: (rows, channels); the rows are named above.
    outlet: One record. `released` samples have left, and none from `limit` on may.
    residual: A ring of the clean signal outside the M waves; NaN elsewhere.
    """

    def __init__(self, grid: Grid, ring: Floats, mains: Mains) -> None:
        self._ring, self._mains = ring, mains
        self.model: Floats = np.zeros((TAILS + len(TIME_CONSTANTS_MS), ring.shape[1]))
        self.model[LEVEL] = np.nan
        self.decay: Floats = np.exp(-1 / (np.array(TIME_CONSTANTS_MS) * grid.per_ms))
        self.residual: Floats = np.full(ring.shape, np.nan)
        whole = np.int64
        self.outlet = records(
            1, released=whole, limit=whole, tail_end=whole, tail=whole, turn=float, follow=float, slope=float
        )
        self.outlet["turn"] = 2e-3 * math.pi * DRIFT_HZ / grid.per_ms
        self.outlet["follow"] = 1 / (SPREAD_MS * grid.per_ms)
        self.outlet["tail"], self.outlet["slope"] = grid.samples(TAIL_MS), SLOPE_MS * grid.per_ms

    def gather(self, start: int, stop: int, signal: Floats, missing: Bools) -> None:
        """Copy the next samples to `signal` (channels, n), less hum, offset and drift; gaps become 0."""
        _gather(
            self._ring,
            start,
            stop - start,
            self._mains.clock,
            self._mains.applied,
            self.model,
            signal,
            missing,
        )

    def emit(
        self,
        count: int,
        clean: Floats,
        residual: Floats,
        blanks: Counts,
        missing: Bools,
        tails: Floats,
        out: Floats,
        blanked: Bools,
        row: int,
    ) -> None:
        """Release a processed response from `row` of `out` on, and carry on from its offset and tail."""
        _emit(
            self._ring,
            count,
            clean,
            residual,
            blanks,
            missing,
            tails,
            self.model,
            self.outlet,
            self.residual,
            out,
            blanked,
            row,
        )


@kernel
def release(
    until: int, ring: Floats, outlet: Records, model: Floats, decay: Floats, clock: Records, applied: Floats,
    residual: Floats, out: Floats, row: int,
) -> int:  # fmt: skip
    """Release samples that belong to no response, from `row` of `out` on. Returns the next free row."""
    at, wrap, channels = outlet[0], len(ring) - 1, ring.shape[1]
    hum, steady = model[HUM], math.sqrt(2.0) * at.turn
    for c in range(channels):
        hum[c] = 0.0
    for i in range(at.released, min(until, at.limit)):
        if clock[0].line >= 0:
            hum_at(i, clock[0], applied, hum)
        for c in range(channels):
            out[row, c] = ring[i & wrap, c] - hum[c]
        if i <= at.tail_end:
            for k in range(len(decay)):
                for c in range(channels):
                    out[row, c] -= model[TAILS + k, c]
                    model[TAILS + k, c] *= decay[k] if i < at.tail_end else 0.0
        # A second-order loop, which starts as the mean of all samples so far.
        gain = steady if steady * (i + 1) > 1.0 else 1.0 / (i + 1)
        for c in range(channels):
            level = model[LEVEL, c] if model[LEVEL, c] == model[LEVEL, c] else out[row, c]
            value = out[row, c] - level
            out[row, c] = residual[i & wrap, c] = value
            known, value = value == value, limited(value, model[SPREAD, c])
            model[SPREAD, c] += max(at.follow, gain) * (abs(value) - model[SPREAD, c]) if known else 0.0
            model[LEVEL, c] = level + model[SLOPE, c] + gain * value if known else level
            model[SLOPE, c] += at.turn**2 * value if known else 0.0
        row += 1
        at.released += 1
    return row


@kernel
def _gather(
    ring: Floats,
    start: int,
    count: int,
    clock: Records,
    applied: Floats,
    model: Floats,
    signal: Floats,
    missing: Bools,
) -> None:
    wrap, channels = len(ring) - 1, ring.shape[1]
    hum = np.zeros(channels)
    for c in range(channels):
        for i in range(count):
            if math.isnan(model[LEVEL, c]):
                model[LEVEL, c] = ring[(start + i) & wrap, c]
            else:
                break
        level, slope, row, lost = model[LEVEL, c], model[SLOPE, c], signal[c], 0
        for i in range(count):
            row[i] = ring[(start + i) & wrap, c]
        for i in range(count):
            value = row[i] - level - slope * i
            lost += value != value
            row[i] = value if value == value else 0.0
        missing[c] = lost > 0 or (start > 0 and math.isnan(ring[(start - 1) & wrap, c]))
    if clock[0].line >= 0:
        for i in range(count):
            hum_at(start + i, clock[0], applied, hum)
            for c in range(channels):
                signal[c, i] -= hum[c]


@kernel
def _emit(
    ring: Floats, count: int, clean: Floats, left: Floats, blanks: Counts, missing: Bools, tails: Floats,
    model: Floats, outlet: Records, residual: Floats, out: Floats, blanked: Bools, row: int,
) -> None:  # fmt: skip
    at, wrap, channels = outlet[0], len(ring) - 1, ring.shape[1]
    for i in range(count):
        place = (at.released + i) & wrap
        for c in range(channels):
            gap = 0.0 * ring[place, c]  # NaN in a gap
            out[row + i, c] = clean[c, i] + gap
            residual[place, c] = left[c, i] + gap
    for c in range(channels):
        for i in range(blanks[c]):
            blanked[row + i, c] = out[row + i, c] == out[row + i, c]
        # What was fitted across a gap says nothing about what follows.
        if not missing[c]:
            offset = limited(tails[0, c], max(model[WANDER, c], model[SPREAD, c]))
            model[WANDER, c] += WANDER_GAIN * (abs(offset) - model[WANDER, c])
            model[LEVEL, c] += model[SLOPE, c] * count + offset
            model[SLOPE, c] += offset / at.slope
        for k in range(1, len(tails)):
            model[TAILS + k - 1, c] = 0.0 if missing[c] else tails[k, c]
    at.released += count
    at.tail_end = at.released + at.tail
