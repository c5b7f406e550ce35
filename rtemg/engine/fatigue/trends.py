"""The course of each fatigue index over the valid pulses."""

import math

import numpy as np

from rtemg.core.results import FIGURES, TRENDED, Floats, Trend
from rtemg.engine.numeric.jit import Records, kernel, records

# An index starts from its mean over this many valid pulses.
START_PULSES = 8
_ROWS = tuple(FIGURES.index(name) for name in TRENDED)


def new_sums(channels: int) -> Records:
    """(channels, index) of the sums behind a straight line through the values."""
    return records(
        channels * len(TRENDED), count=float, start=float, smooth=float, first_s=float, mean_s=float,
        mean=float, spread=float, together=float,
    ).reshape(channels, len(TRENDED))  # fmt: skip


@kernel
def follow(figures: Floats, fatigues: Records, time_s: float, out: Records) -> None:
    """Welford's update, on the channels whose fatigue has just learnt from these figures."""
    for c in range(len(fatigues)):
        if not fatigues[c].pulses or abs(fatigues[c].time_s - time_s) > 1e-6:
            continue
        for k in range(len(_ROWS)):
            sums, value = out[c, k], figures[_ROWS[k], c]
            if fatigues[c].pulses == 1:
                sums.count = sums.mean = sums.mean_s = sums.spread = sums.together = 0.0
            if math.isnan(value):
                continue
            sums.count += 1
            if sums.count == 1:
                sums.first_s, sums.smooth = time_s, value
            later_s = time_s - sums.mean_s
            sums.mean_s += later_s / sums.count
            sums.mean += (value - sums.mean) / sums.count
            sums.spread += later_s * (time_s - sums.mean_s)
            sums.together += later_s * (value - sums.mean)
            sums.smooth += fatigues[c].gain * (value - sums.smooth)
            if sums.count <= START_PULSES:
                sums.start = sums.mean


def read(sums: Records) -> dict[str, Trend]:
    sums = sums.T.copy()
    with np.errstate(all="ignore"):
        start = np.where(sums["count"] > 0, sums["start"], np.nan)
        slope = sums["together"] / sums["spread"]
        first = sums["mean"] - slope * (sums["mean_s"] - sums["first_s"])
        columns = start, sums["smooth"] / start, 100 * slope / first, 1 - sums["mean"] / start
    return {name: Trend(*(column[row] for column in columns)) for row, name in enumerate(TRENDED)}
