"""Reads the network's outputs for one response as windows, artifact zones and a fit for the tail."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Floats
from rtemg.engine.layout import design as n
from rtemg.engine.layout import view
from rtemg.engine.layout.network import Singles, forward

Zones = NDArray[np.uint8]

# A sample is free of artifact, or the CWT decides, or it is artifact.
FREE, POSSIBLE, CERTAIN = range(3)
# The CWT decides wherever the odds of artifact are better than the first, or on the wave than the second. It
# also decides this long before that and half as long after, as a stimulus may be found late or early.
POSSIBLE_ODDS, POSSIBLE_ON_WAVE, LATE_MS = 0.03, 0.15, 1.0
# The tail is fitted this far from the artifact.
JITTER_MS = 0.1
# A window runs on by this share of its length, as the wave may widen before the network looks again.
MARGIN = 0.1
# The share of a like earlier proposal in a new one, but for the windows.
KEPT = 0.6
# A train that was found as a blunt artifact has these log odds that its first lobes are no wave.
BLUNT_ODDS = 3.0
# A reflex this many times the M wave is no late phase of it.
DWARFS = 4.0

_PLACES, _QUANTILES = np.arange(view.POINTS), np.array([n.SPARE, 0.5, 1 - n.SPARE])[:, None, None]
_TIME_CONSTANTS_MS, _JUDGED = np.array(n.TIME_CONSTANTS_MS), view.LEVEL.start <= _PLACES
_CURVES = np.exp(-view.STEP_MS * _PLACES[:, None] / _TIME_CONSTANTS_MS)


class Proposal(NamedTuple):
    """Places count samples of the response.

    Attributes:
        is_overruled: The user's M window holds what the network takes for artifact.
        presence, certainty: The probabilities that there is an M wave, and that the figures will be right.
        m_window, h_window: (from, to), where each would lie if the response has one.
        zones: For each sample, FREE, POSSIBLE or CERTAIN.
        head_end: The end of the zones that lie before the wave.
        tail_from: Where the mask before the wave ends, and the tail begins.
        tail_fit: (TERMS, samples). Times a like response, it gives each exponential's size at `tail_from`.
        points, verdicts: The network's outputs behind it.
    """

    has_wave: bool
    has_reflex: bool
    is_cut_off: bool
    is_overruled: bool
    presence: float
    certainty: float
    m_window: tuple[int, int]
    h_window: tuple[int, int]
    zones: Zones
    head_end: int
    tail_from: int
    tail_fit: Floats
    points: Singles
    verdicts: Singles

    @property
    def unclaimed(self) -> float:
        """The probability of a reflex that it does not report."""
        return 0.0 if self.has_reflex else _probability(self.verdicts[n.HAS_H])


def propose(
    signal: Floats,
    onset: int,
    per_ms: float,
    given: tuple[int, int] = (0, 0),
    last: Proposal | None = None,
    is_blunt: bool = False,
) -> Proposal:
    """The layout of `signal`, in which NaN is unknown. Nothing within the `given` M window is artifact.

    Unless there is a clear wave, the outputs are averaged with those of the `last` proposal for a like
    signal. A mask that may as well end before a phase as after it then does not jump from pulse to pulse.
    """
    seen, places = view.resample(signal, onset, per_ms), onset + view.TIME_MS * per_ms
    points, verdicts = forward(view.inputs(view.normalised(seen[None])[0])[0])
    if last and _probability(min(verdicts[n.HAS_M], verdicts[n.RIGHT])) < n.CLEAR:
        points[:, n.ARTIFACT :] += KEPT * (last.points - points)[:, n.ARTIFACT :]
        verdicts += KEPT * (last.verdicts - verdicts)
    outputs = points, verdicts
    if is_blunt:
        points, verdicts = points.copy(), verdicts.copy()
        points[view.ONSET : n.HEAD, n.ARTIFACT] += BLUNT_ODDS
        verdicts[n.HAS_M] -= BLUNT_ODDS
    has_wave, has_reflex, is_cut_off, *_ = (verdicts > 0).tolist()
    m_window, h_window, rise = _windows(points, places, has_wave, has_reflex, len(signal))
    rise = rise if has_wave else n.HEAD

    odds = np.where((seen == seen) & _JUDGED, points[:, n.ARTIFACT], -n.LOG_LIMIT)
    least = np.full(len(signal), math.log(POSSIBLE_ODDS))
    least[math.ceil(places[rise]) : m_window[1] * has_wave] = math.log(POSSIBLE_ON_WAVE)
    # The stimulus itself may be artifact, even if another's has hidden it so far.
    least[onset - 1 : onset + math.ceil(LATE_MS * per_ms)] = -np.inf
    reach = max(places[n.HEAD], m_window[1] * has_wave, h_window[1] * has_reflex)
    zones = _zones(np.interp(np.arange(len(signal)), places, odds), least, per_ms, reach)

    # The tail begins where the last mask before the wave ends.
    usable = (seen == seen) & (odds < 0)
    masked = max([view.ONSET - 1, *np.flatnonzero(odds[:rise] >= 0).tolist()])
    origin = masked + 1 + int(usable[masked + 1 :].argmax())
    tail_from = max(math.floor(places[origin - 1]), onset)
    tail_from += int((zones[tail_from:] != CERTAIN).argmax())
    head_end = tail_from + int(zones[tail_from:].argmin())

    tail_fit = np.zeros((n.TERMS, len(signal)))
    is_overruled = CERTAIN in zones[given[0] : min(given[1], tail_from)]
    if usable[origin] and not is_overruled:
        if given[1] and not has_wave:
            usable &= (places < given[0]) | (places >= given[1])
        signal = _without_artifacts(signal, zones, per_ms)
        known = np.isfinite(view.resample(signal, onset, per_ms))
        rows = _regression(points, verdicts, known, usable & known, origin)
        rows *= np.exp((places[origin] - tail_from) / per_ms / _TIME_CONSTANTS_MS)[:, None]
        view.spread(rows, signal, onset, per_ms, tail_fit)
    zones[slice(*given)] = FREE
    presence, certainty = _probability(verdicts[n.HAS_M]), _probability(verdicts[n.RIGHT])
    return Proposal(
        has_wave, has_reflex, is_cut_off, is_overruled, presence, certainty, m_window, h_window, zones,
        head_end,
        given[0] if is_overruled else tail_from, tail_fit, *outputs,
    )  # fmt: skip


def second_look(first: Proposal, signal: Floats, onset: int, per_ms: float) -> Proposal:
    """Look again without the reflex, if that dwarfs a doubtful M wave. The network scales what it sees."""
    border = first.h_window[0] - math.ceil(LATE_MS * per_ms)  # Even its foot would outweigh the M wave.
    early, late = signal[first.m_window[0] : border], signal[slice(*first.h_window)]
    if first.certainty >= n.SURE or not first.has_wave or not _span(late) > DWARFS * _span(early):
        return first
    closer = propose(np.where(np.arange(len(signal)) < border, signal, np.nan), onset, per_ms)
    if closer.certainty < n.SURE or closer.presence < n.CLEAR or closer.has_reflex:
        return first
    m_window = closer.m_window[0], min(closer.m_window[1], border)
    return closer._replace(has_reflex=True, m_window=m_window, h_window=first.h_window)


def _span(values: Floats) -> float:
    return float(np.fmax.reduce(values, initial=np.nan) - np.fmin.reduce(values, initial=np.nan))


def _probability(log_odds: float) -> float:
    return 0.5 + 0.5 * math.tanh(log_odds / 2)


def _windows(
    points: Singles, places: Floats, has_wave: bool, has_reflex: bool, room: int
) -> tuple[tuple[int, int], tuple[int, int], int]:
    """The M and H windows from the landmarks' distributions, and the point of the wave's likeliest onset."""
    landmarks = points[:, : n.ARTIFACT].T.copy()
    chances = np.exp(landmarks - landmarks.max(axis=1, keepdims=True)).cumsum(axis=1)
    early, middle, late = (chances < _QUANTILES * chances[:, -1:]).sum(axis=2).tolist()

    def window(first: int, last: int) -> tuple[int, int]:
        start, stop = places[max(first, view.ONSET)], places[last]
        return math.floor(start), min(math.ceil(stop + MARGIN * (stop - start)) + 1, room)

    # The reflex takes what may be either's, but nothing that is more likely the M wave's.
    border = max(early[n.H_FROM], min(middle[n.M_TO], middle[n.H_FROM] - 1) * has_wave)
    (m_from, m_to), h_window = window(early[n.M_FROM], late[n.M_TO]), window(border, late[n.H_TO])
    return (m_from, min(m_to, h_window[0]) if has_reflex else m_to), h_window, middle[n.M_FROM]


def _zones(odds: Floats, least: Floats, per_ms: float, reach: float) -> Zones:
    """From the log odds of artifact at each sample. What begins beyond `reach` is left to the CWT."""
    zones, possible = (odds >= 0) * np.uint8(CERTAIN), np.zeros(len(odds) + 2, np.bool_)
    possible[1:-1] = odds > least
    for start, stop in np.flatnonzero(possible[1:] != possible[:-1]).reshape(-1, 2).tolist():
        run = zones[max(start - math.ceil(LATE_MS * per_ms), 0) : stop + math.ceil(LATE_MS / 2 * per_ms)]
        run[(run == FREE) | (start >= reach)] = POSSIBLE
    return zones


def _without_artifacts(signal: Floats, zones: Zones, per_ms: float) -> Floats:
    """With NaN in and beside every artifact, since its edges jitter. Its start does so most."""
    after, before = round(JITTER_MS * per_ms), math.ceil(LATE_MS / 2 * per_ms)
    near = np.convolve((zones == CERTAIN) | (signal != signal), np.ones(before + 1 + after))
    return np.where(near[before : before + len(signal)], np.nan, signal)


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
    mean = after / max(int(after.sum()), 1)
    weighted = columns.T * (weights[: view.POINTS] * usable) + np.outer(balance * (mean @ columns), mean)
    rows: Floats = np.linalg.inv(weighted @ columns + np.diag(ridges))[1:] @ weighted
    # The network saw the response less its level before the stimulus.
    level = known[view.LEVEL]
    rows[:, view.LEVEL] -= np.outer(rows.sum(axis=1), level / max(int(level.sum()), 1))
    return rows
