"""Baseline removal by quadratic variation reduction (Fasano and Villani 2014)."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core import checks
from rtemg.core.results import Floats
from rtemg.methods import _input

# The search runs from slower than breathing up to the highest cut-off in common use for EMG.
SEARCH_HZ = np.geomspace(0.2, 20.0, 21)
# What a sample costs, from its square in units of the noise: the sparser a signal, the lower the sum.
COSTS: dict[str, Callable[[Floats], Floats]] = {"log": np.log1p, "tanh": np.tanh}


def remove_baseline(
    x: ArrayLike, sample_rate_hz: float, *, cutoff_hz: float | Literal["search"] = 5.0
) -> Floats:
    """Subtract the baseline (I + λ DᵀD)⁻¹ x, in O(n). It acts as a high-pass without phase shift.

    Args:
        x: (n,) or (n, channels).
        cutoff_hz: Where the gain is 3 dB down, which sets λ; or "search" for each channel's
            `sparsest_cutoff`.
    """
    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    if isinstance(cutoff_hz, str):
        _input.choice("cutoff_hz", cutoff_hz, ("search",))
        cleaned = [_high_pass(c, _search(c, rate_hz, "log") / rate_hz) for c in record.values.T]
        return record.restored(np.column_stack(cleaned))
    cycles = checks.positive("cutoff_hz", cutoff_hz, below=rate_hz / 2) / rate_hz
    return record.restored(_high_pass(record.values, cycles))


def sparsest_cutoff(x: ArrayLike, sample_rate_hz: float, *, measure: Literal["log", "tanh"] = "log") -> Any:
    """The cut-off from 0.2 to 20 Hz at which `remove_baseline` leaves the most samples near 0.

    It suits separate waves or bursts on a wandering baseline. Steady EMG is not sparse at any cut-off.

    Returns:
        Hz; one per channel for (n, channels).
    """
    record, rate_hz = _input.signal(x), checks.positive("sample_rate_hz", sample_rate_hz)
    _input.choice("measure", measure, COSTS)
    return record.shaped(np.array([_search(channel, rate_hz, measure) for channel in record.values.T]))


def _search(channel: Floats, rate_hz: float, measure: str) -> float:
    # Wander lifts the quiet samples out of the noise, and so does the undershoot of too high a cut-off.
    steps = np.abs(np.diff(channel))
    noise = float(np.median(steps) or steps.mean() or 1.0)

    def cost(cutoff_hz: float) -> float:
        return float(COSTS[measure]((_high_pass(channel, cutoff_hz / rate_hz) / noise) ** 2).sum())

    return float(min(np.minimum(SEARCH_HZ, rate_hz / 4), key=cost))


def _high_pass(values: Floats, cycles: float) -> Floats:
    """`values` less their baseline, for a cut-off of `cycles` per sample."""
    from scipy.linalg import solveh_banded

    # The gain is g / (1 + g) with g = 4 λ sin²(π f), and 1 / √2 at g = 1 + √2.
    inverse_lambda = 4 * math.sin(math.pi * cycles) ** 2 / (1 + math.sqrt(2))
    # x - (I + λ DᵀD)⁻¹ x = Dᵀ (I / λ + D Dᵀ)⁻¹ D x, which stays well posed however large λ is.
    bands = np.array([[2 + inverse_lambda], [-1.0]]).repeat(len(values) - 1, axis=1)
    solved = solveh_banded(bands, np.diff(values, axis=0), lower=True)
    return np.asarray(-np.diff(solved, axis=0, prepend=0.0, append=0.0))
