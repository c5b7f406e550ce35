"""Finds the further stimuli of sweeps that hold more than one, as in paired pulses."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtemg.core.results import Floats

# An artifact is compared over this long, and the next stimulus comes no sooner than that.
ARTIFACT_S, SOONEST_S = 0.002, 0.009
# A copy correlates like this with the first artifact, and is as large within this factor.
CORRELATION, SIZE_FACTOR = 0.8, 2.0
# The artifact must bend this many times as sharply as the signal usually does.
CLEAR = 12.0
# A delay is part of the protocol if this share of the sweeps have it. Spikes of hum come at any delay.
SHARE = 0.2


def later_stimuli(stack: Floats, onset: int, rate_hz: float) -> list[list[int]]:
    """For each of (sweeps, rows, channels), the rows after `onset` where its artifact comes again."""
    bends, none = np.diff(stack, 2, axis=1), [list[int]() for _ in stack]
    first, length = max(onset - 2, 0), math.ceil(ARTIFACT_S * rate_hz) + 2
    if bends.shape[1] < first + length:
        return none
    sharpness = np.abs(bends[:, first : first + length]).max(axis=1)
    channel = int(sharpness.mean(axis=0).argmax())
    fits = np.array([_fits(sweep, first, length) for sweep in bends[:, :, channel]])
    fits[sharpness[:, channel] < CLEAR * np.median(np.abs(bends[:, :, channel]), axis=1)] = 0
    soonest = round(SOONEST_S * rate_hz)
    fits[:, max(first - soonest, 0) : first + soonest] = 0
    near = sliding_window_view(np.pad(fits, ((0, 0), (1, 1))), 3, axis=1).max(axis=2)
    usual = (near > 0).sum(axis=0) >= min(max(SHARE * len(stack), 3), len(stack))
    if usual[:first].any():  # It comes before the stimulus too, so it is hum that the sweeps are locked to.
        return none
    from scipy.signal import find_peaks

    return [(find_peaks(row, distance=soonest)[0] + onset - first).tolist() for row in fits * usual]


def _fits(bends: Floats, first: int, length: int) -> Floats:
    """A matched filter: at each row the correlation with the artifact, or 0 where that is no copy."""
    artifact, windows = bends[first : first + length], sliding_window_view(bends, length)
    with np.errstate(all="ignore"):
        size = np.sqrt(np.einsum("ij,ij->i", windows, windows) / (artifact @ artifact))
        correlation = windows @ artifact / (size * (artifact @ artifact))
        return np.where(
            (correlation > CORRELATION) & (abs(np.log(size)) < math.log(SIZE_FACTOR)), correlation, 0
        )
