"""What lies under the EMG (offset, drift, hum, the last tails), and the way out for clean samples.

Offset and drift are followed by a second-order loop. Between responses it steps with each sample, as a
high-pass filter does. During a train a whole period is one step, so that the loop bends no wave.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.clean.mains import Mains, hum_at
from rtemg.engine.layout.design import TIME_CONSTANTS_MS
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, limited

# Offset and drift are followed up to this frequency, which turns a 100 Hz wave by under one degree.
# In a train that drifts steadily, the loop is up to FASTER times faster.
DRIFT_HZ, FASTER = 1.0, 7.0
# It waits this long at most for a period to end.
PAUSE_MS = 70.0
# The usual size of the signal is followed over this long.
SPREAD_MS = 50.0

# Rows of `Baseline.model`: the level; its change per sample; the usual size of the signal; a period's mean,
# as its usual size, its running mean and its last value; the sum over this period so far; scratch space; and
# then what is left of each exponential.
LEVEL, SLOPE, SPREAD, WANDER, BIAS, LAST, TOTAL, HUM, TAILS = range(9)


class Baseline(NamedTuple):
    """Attributes:
    outlet: One record. `released` samples have left, and none from `limit` on may.
    model: (rows, channels); the rows are named above.
    clock, hum: Those of the mains filter.
    residual: A ring of the clean signal outside the M waves; NaN elsewhere.
    """

    outlet: Records
    model: Floats
    clock: Records
    hum: Floats
    residual: Floats

    @classmethod
    def of(cls, grid: Grid, ring: Floats, mains: Mains) -> "Baseline":
        model, whole = np.zeros((TAILS + len(TIME_CONSTANTS_MS), ring.shape[1])), np.int64
        model[LEVEL] = np.nan
        outlet = records(
            1, released=whole, limit=whole, tail_end=whole, stepped=whole, paused_until=whole, per_ms=float
        )
        outlet["per_ms"] = grid.per_ms
        return cls(outlet, model, mains.clock, mains.applied, np.full(ring.shape, np.nan))


@kernel
def release(ring: Floats, baseline: Baseline, until: int, out: Floats) -> int:
    """Release the samples before `until`, which belong to no response, to `out`. Returns how many."""
    at, model, wrap, channels = baseline.outlet[0], baseline.model, len(ring) - 1, ring.shape[1]
    first, count = at.released, max(min(until, at.limit) - at.released, 0)
    hum, turn, follow = model[HUM], _turn(at.per_ms), 1.0 / (SPREAD_MS * at.per_ms)
    for c in range(channels):
        hum[c] = 0.0
    for i in range(count):
        if baseline.clock[0].line >= 0:
            hum_at(first + i, baseline.clock[0], baseline.hum, hum)
        given = ring[(first + i) & wrap]
        for c in range(channels):
            out[i, c] = given[c] - hum[c]
    for k in range(len(TIME_CONSTANTS_MS) if first < at.tail_end and count else 0):
        decay, left = math.exp(-1.0 / (TIME_CONSTANTS_MS[k] * at.per_ms)), model[TAILS + k]
        for i in range(min(count, at.tail_end - first)):
            for c in range(channels):
                out[i, c] -= left[c]
                left[c] *= decay
    paused = min(max(at.paused_until - first, 0), count)
    for i in range(paused):
        kept = baseline.residual[(first + i) & wrap]
        for c in range(channels):
            out[i, c] = kept[c] = value = out[i, c] - model[LEVEL, c]
            model[TOTAL, c] += value if value == value else 0.0
            model[LEVEL, c] += model[SLOPE, c]
    for i in range(paused, count):
        # The loop starts as the mean of all samples so far.
        gain, kept = max(math.sqrt(2.0) * turn, 1.0 / (first + i + 1)), baseline.residual[(first + i) & wrap]
        for c in range(channels):
            level = model[LEVEL, c] if model[LEVEL, c] == model[LEVEL, c] else out[i, c]
            value = out[i, c] - level
            out[i, c] = kept[c] = value
            known, value = value == value, limited(value, model[SPREAD, c])
            model[SPREAD, c] += max(follow, gain) * (abs(value) - model[SPREAD, c]) if known else 0.0
            model[LEVEL, c] = level + model[SLOPE, c] + gain * value if known else level
            model[SLOPE, c] += turn**2 * value if known else 0.0
    at.released += count
    return int(count)


@part
def _turn(per_ms: float) -> float:
    return 2e-3 * math.pi * DRIFT_HZ / per_ms


@kernel
def gather(ring: Floats, baseline: Baseline, response: Response) -> None:
    """Fill `response.signal`, less hum, offset and drift. Sets GAP; a missing sample is masked."""
    wrap, model, start, count = len(ring) - 1, baseline.model, response.start, response.length
    for c in range(ring.shape[1]):
        row, masked, column, lost = response.signal[c], response.masked[c], ring[:, c], 0
        for i in range(count):
            row[i] = column[np.uint64((start + i) & wrap)]
        for i in range(count if math.isnan(model[LEVEL, c]) else 0):
            model[LEVEL, c] = row[i] if math.isnan(model[LEVEL, c]) else model[LEVEL, c]
        slope, matters = model[SLOPE, c], response.first - (start + response.first > 0)
        level = model[LEVEL, c] - slope * response.first
        for i in range(count):
            value = row[i] - level - slope * i
            lost += (value != value) & (i >= matters)
            row[i], masked[i] = value if value == value else 0.0, value != value
        response.flags[c] = f.GAP if lost else 0
    for i in range(count if baseline.clock[0].line >= 0 else 0):
        hum_at(start + i, baseline.clock[0], baseline.hum, model[HUM])
        for c in range(ring.shape[1]):
            response.signal[c, i] -= model[HUM, c]


@kernel
def emit(ring: Floats, baseline: Baseline, response: Response, out: Floats, blanked: Bools) -> None:
    """Release as much of a clean response as `out` holds. The loop pauses until the next `step`."""
    at, model, first, count = baseline.outlet[0], baseline.model, response.first, len(out)
    is_new = at.released >= at.paused_until
    for c in range(ring.shape[1]):
        signal, masked, total = response.signal[c, first:], response.masked[c, first:], 0.0
        for i in range(count):
            out[i, c], blanked[i, c], total = signal[i], masked[i], total + signal[i]
        for i in range(count if response.flags[c] & f.GAP else 0):
            if math.isnan(ring[(at.released + i) & (len(ring) - 1), c]):
                out[i, c], blanked[i, c] = np.nan, False
        model[TOTAL, c] = total + (0.0 if is_new else model[TOTAL, c])
        model[LEVEL, c] += count * model[SLOPE, c]
    if is_new:
        at.stepped, at.paused_until = at.released, at.released + round(PAUSE_MS * at.per_ms)
    at.released += count


@kernel
def step(baseline: Baseline, noise: Floats) -> None:
    """Let the paused loop catch up, by the mean of the period that has just ended."""
    at, model = baseline.outlet[0], baseline.model
    count, at.paused_until = min(at.released, at.paused_until) - at.stepped, 0
    for c in range(len(noise) if count > 0 else 0):
        last, model[LAST, c] = model[LAST, c], model[TOTAL, c] / count
        mean = limited(model[LAST, c], max(model[WANDER, c], model[SPREAD, c]))
        if abs(last - model[LAST, c]) < abs(model[LAST, c] - mean) / 10:  # The offset has jumped, and stays.
            model[LEVEL, c] += model[LAST, c]
            continue
        model[WANDER, c] += LEARNING * (abs(mean) - model[WANDER, c])
        model[BIAS, c] += LEARNING * 2 / 3 * (mean - model[BIAS, c])
        # Means that keep their sign are drift, which a faster loop follows.
        steady = min(model[BIAS, c] ** 2 / (model[WANDER, c] ** 2 + noise[c] ** 2 / 4 + 1e-300), 1.0)
        gain = min(_turn(at.per_ms) * count * (1.0 + FASTER * steady), 0.6)
        model[LEVEL, c] += math.sqrt(2.0) * gain * mean
        model[SLOPE, c] += gain**2 * mean / count
