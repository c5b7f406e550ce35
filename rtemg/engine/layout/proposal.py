"""Reads the network's outputs for one response as windows, artifact zones and a fit for the tail."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.engine.layout import design as n
from rtemg.engine.layout import view
from rtemg.engine.layout.network import Singles, forward
from rtemg.results import Bools, Floats

Zones = NDArray[np.uint8]

# A sample is free of artifact, or the CWT decides, or it is artifact.
FREE, POSSIBLE, CERTAIN = range(3)
# The CWT decides wherever the odds of artifact are better than this.
POSSIBLE_ODDS = 0.03
# A window runs on by this share of its length, as the wave may widen before the network looks again.
MARGIN = 0.1

_PLACES = np.arange(view.POINTS)
_CURVES = np.exp(-view.STEP_MS * _PLACES[:, None] / np.array(n.TIME_CONSTANTS_MS))


class Proposal(NamedTuple):
    """Places count samples of the response.

    Attributes:
        m_window, h_window: (from, to), where each would lie if the response has one.
        zones: For each sample, FREE, POSSIBLE or CERTAIN.
        head_end: The end of the zones that begin with the stimulus.
        tail_from: Where the mask before the wave ends, and the tail begins.
        tail_fit: (TERMS, samples). Times a like response, it gives each exponential's size at `tail_from`.
    """

    has_wave: bool
    has_reflex: bool
    is_cut_off: bool
    is_sure: bool
    m_window: tuple[int, int]
    h_window: tuple[int, int]
    zones: Zones
    head_end: int
    tail_from: int
    tail_fit: Floats


def propose(signal: Floats, onset: int, per_ms: float, given: tuple[int, int] = (0, 0)) -> Proposal:
    """The layout of `signal`, in which NaN is unknown. Nothing within the `given` M window is artifact."""
    seen = view.resample(signal, onset, per_ms)
    points, verdicts = forward(view.inputs(view.normalised(seen[None])[0])[0])
    known, places = seen == seen, onset + view.TIME_MS * per_ms
    has_wave, has_reflex, is_cut_off = (verdicts[[n.HAS_M, n.HAS_H, n.CUT_OFF]] > 0).tolist()

    landmarks = points[:, : n.ARTIFACT].T.copy()
    chances = np.exp(landmarks - landmarks.max(axis=1, keepdims=True)).cumsum(axis=1)
    shares = np.array([[n.SPARE], [1 - n.SPARE]] * 2)
    m_from, m_to, h_from, h_to = places[(chances < shares * chances[:, -1:]).sum(axis=1)].tolist()
    m_window, h_window = _window(m_from, m_to, onset), _window(h_from, h_to, onset)
    if has_reflex:
        m_window = m_window[0], min(m_window[1], max(h_window[0], math.ceil(m_to)))
        h_window = max(h_window[0], m_window[1] * has_wave), h_window[1]

    odds = np.where(known & (view.LEVEL.start <= _PLACES), points[:, n.ARTIFACT], -n.LOG_LIMIT)
    reach = max(places[n.HEAD], m_window[1] * has_wave, h_window[1] * has_reflex)
    zones, head_end = _zones(np.interp(np.arange(len(signal)), places, odds), places[n.HEAD], reach)

    limit = np.searchsorted(chances[n.M_FROM], chances[n.M_FROM, -1] / 2) if has_wave else n.HEAD
    usable = known & (odds < 0)
    last = max(np.flatnonzero(odds[:limit] >= 0).max(initial=0), view.ONSET - 1)
    origin = int(np.argmax(usable & (last < _PLACES)))
    tail_from = max(math.floor(places[origin] - view.STEP_MS * per_ms), onset)
    tail_from += int(np.argmax(zones[tail_from:] != CERTAIN))
    tail_fit = np.zeros((n.TERMS, len(signal)))
    is_overruled = given[0] < tail_from and given[1] and zones[given[0] : tail_from].max() == CERTAIN
    if origin and not is_overruled:
        if not has_wave:
            usable &= (places < given[0]) | (places >= given[1])
        rows = _regression(points, verdicts, known, usable, origin)
        rows *= np.exp((places[origin] - tail_from) / per_ms / np.array(n.TIME_CONSTANTS_MS))[:, None]
        view.spread(rows, signal, onset, per_ms, tail_fit)
    zones[slice(*given)] = FREE
    is_sure = bool(verdicts[n.RIGHT] >= math.log(n.SURE / (1 - n.SURE)))
    return Proposal(
        has_wave, has_reflex, is_cut_off, is_sure, m_window, h_window, zones, head_end,
        min(tail_from, given[0]) if is_overruled else tail_from, tail_fit,
    )  # fmt: skip


def _window(start: float, stop: float, onset: int) -> tuple[int, int]:
    return max(math.floor(start), onset), math.ceil(stop + MARGIN * (stop - start)) + 1


def _zones(odds: Floats, head: float, reach: float) -> tuple[Zones, int]:
    """From the log odds of artifact at each sample. What begins beyond `reach` is left to the CWT."""
    possible = np.append(odds > math.log(POSSIBLE_ODDS), False)
    # The stimulus's sample jitters by one.
    possible[1:-1] |= possible[:-2] | possible[2:]
    zones, head_end = possible[:-1] + (odds >= 0).astype(np.uint8), 0
    for start, stop in np.flatnonzero(np.diff(possible, prepend=False)).reshape(-1, 2).tolist():
        head_end = stop if start < head else head_end
        if start >= reach:
            zones[start:stop] = POSSIBLE
    return zones, head_end


def _regression(points: Singles, verdicts: Singles, known: Bools, usable: Bools, origin: int) -> Floats:
    """Weighted ridge regression of an offset and the exponentials, as a (TERMS, POINTS) matrix.

    The network gives each point's weight, the ridges, and how firmly what remains is held to a mean of zero.
    """
    logs = np.concatenate((points[:, n.WEIGHT], verdicts[n.BALANCE : n.RIDGES + n.TERMS + 1]), dtype=float)
    weights = np.exp((n.LOG_GAIN * logs).clip(-n.LOG_LIMIT, n.LOG_LIMIT))
    balance, ridges = weights[view.POINTS], weights[view.POINTS + 1 :]
    columns = np.zeros((view.POINTS, 1 + n.TERMS))
    columns[:, 0], columns[origin:, 1:] = 1.0, _CURVES[: view.POINTS - origin]
    after = usable & (origin <= _PLACES)
    mean = after / max(np.count_nonzero(after), 1)
    weighted = columns.T * (weights[: view.POINTS] * usable) + np.outer(balance * (mean @ columns), mean)
    rows: Floats = np.linalg.inv(weighted @ columns + np.diag(ridges))[1:] @ weighted
    # The network saw the response less its level before the stimulus.
    level = known[view.LEVEL]
    rows[:, view.LEVEL] -= np.outer(rows.sum(axis=1), level / max(np.count_nonzero(level), 1))
    return rows
