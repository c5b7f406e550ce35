"""One train's layout on every channel: what the network proposes, with the user's windows in its place."""

import numpy as np

from rtemg.engine.layout import mean
from rtemg.engine.layout.design import TERMS, TIME_CONSTANTS_MS
from rtemg.engine.layout.proposal import CERTAIN, Proposal, Zones, propose
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Counts, records
from rtemg.results import Bools, Floats, Layout


class Layouts:
    """Places count samples of the response.

    Attributes:
        channels: For each, the fields of its `Proposal`, with the windows as `m_from` to `h_to`, and
            whether the user has given them (`m_given`, `h_given`).
        zones, tail_fits, head_end: Those of each channel's `Proposal`, and the latest end.
        waves: (channels, room) the mean behind each layout, less its tail; NaN where masked or unknown.
    """

    def __init__(self, given: Counts, onset: int, room: int, per_ms: float) -> None:
        """`given` is (channels, 4): the user's windows in samples after the stimulus, or zeros."""
        self._given, self._onset, self._per_ms, count = given, onset, per_ms, len(given)
        whole, truth = np.int64, np.bool_
        self.channels = records(
            count, has_wave=truth, has_reflex=truth, is_cut_off=truth, is_sure=truth, m_given=truth,
            h_given=truth, m_from=whole, m_to=whole, h_from=whole, h_to=whole, found_from=whole,
            tail_from=whole, is_empty=truth, is_stale=truth,
        )  # fmt: skip
        self.zones: Zones = np.zeros((count, room), np.uint8)
        self.tail_fits, self.waves = np.zeros((count, TERMS, room)), np.full((count, room), np.nan)
        self._head_ends, self.head_end = [0] * count, 0
        self.mean = mean.Mean.none(count, room)
        self._curves = np.exp(-np.arange(room) / per_ms / np.array(TIME_CONSTANTS_MS)[:, None])

    def learn(self, response: Response, shows: Bools, is_whole: bool) -> None:
        """Add a response to the mean, and ask the network wherever that has changed."""
        if mean.learn(response, self.mean, self.zones, self.channels, shows, is_whole):
            for c in np.flatnonzero(self.mean.channels["is_due"]).tolist():
                self.renew(c)

    def renew(self, c: int) -> None:
        """Lay out this channel from its mean as that is now."""
        if not self.mean.channels[c]["pulses"]:
            return
        onset, (m_from, m_to, h_from, h_to) = self._onset, self._given[c].tolist()
        m_given, h_given = (onset + m_from, onset + m_to), (onset + h_from, onset + h_to)
        signal = np.where(self.mean.known[c], self.mean.values[c], np.nan)
        found = propose(signal, onset, self._per_ms, m_given if m_to else (0, 0))
        m_window, h_window = m_given if m_to else found.m_window, h_given if h_to else found.h_window
        if h_to:
            m_window = m_window[0], min(m_window[1], h_window[0])
        self.channels[c] = (
            found.has_wave or m_to, h_to or (found.has_reflex and (not m_to or h_window[0] >= m_window[1])),
            found.is_cut_off and not (m_to and self.mean.known[c, m_window[1] - 1]), found.is_sure or m_to,
            m_to, h_to, *m_window, *h_window, min(found.m_window[0], m_window[0]) if found.has_wave else m_window[0],
            found.tail_from, found.is_sure and not (found.has_wave or found.has_reflex), False,
        )  # fmt: skip
        self.zones[c], self.tail_fits[c], self._head_ends[c] = found.zones, found.tail_fit, found.head_end
        self.head_end = max(self._head_ends)
        self.mean.basis[c], self.mean.channels[c]["is_due"] = self.mean.values[c], False
        self.waves[c] = self._less_tail(signal, found, found.tail_fit @ self.mean.values[c])

    def _less_tail(self, signal: Floats, found: Proposal, terms: Floats) -> Floats:
        signal[found.tail_from :] -= terms @ self._curves[:, : len(signal) - found.tail_from]
        return np.where(found.zones == CERTAIN, np.nan, signal)

    def layout(self, c: int) -> Layout:
        """One channel's, in milliseconds after the stimulus."""
        at, given, per_ms = self.channels[c], self._given[c].tolist(), self._per_ms
        found = [int(at[name]) - self._onset for name in ("m_from", "m_to", "h_from", "h_to")]

        def window(k: int, exists: bool) -> tuple[float, float] | None:
            start, stop = (given if given[k + 1] else found)[k : k + 2]
            return (start / per_ms, stop / per_ms) if exists or given[k + 1] else None

        is_laid = bool(self.mean.channels[c]["pulses"])
        return Layout(
            max(int(at["tail_from"]) - self._onset, 0) / per_ms,
            window(0, is_laid and (at["has_wave"] or not at["is_sure"])),
            window(2, at["has_reflex"]),
            bool(at["is_sure"] or given[1]),
            bool(given[1] or given[3]),
        )
