"""One train's layout on every channel: what the network proposes, with the user's windows in its place."""

import numpy as np

from rtemg.core.results import Bools, Floats, Layout
from rtemg.engine.layout import design, mean
from rtemg.engine.layout.design import TERMS, TIME_CONSTANTS_MS
from rtemg.engine.layout.proposal import FREE, LATE_MS, Proposal, Zones, propose, second_look
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Counts, direct, records
from rtemg.engine.numeric.linear import LEARNING

# Two waves are alike if their sizes are within this factor, and two means if they differ by this share.
LIKE, LIKE_CHANGE = 2.0, 0.4
# Once a train has surely had no wave this often in a row, an earlier wave vouches for nothing.
ABSENCES = 10


class Layouts:
    """Places count samples of the response.

    Attributes:
        channels: A record for each.
            `has_wave`, `has_reflex`, `is_cut_off`, `is_overruled`, `tail_from`: as in a `Proposal`.
            `is_sure`: the M window is beyond doubt, or there surely is none.
            `is_empty`: there is surely nothing but the artifact.
            `m_from`, `m_to`, `h_from`, `h_to`: the windows, which may be the user's (`m_given`, `h_given`).
            `found_from`, `earliest`: where the search for the onset begins, and its bound under a mask.
            `low`, `high`, `size`: where the mean wave has its extremes, and its peak to peak.
        zones, tail_fits, head_ends: Those of each channel's `Proposal`.
        waves: (channels, room) the mean behind each layout, less its tail; NaN where masked or unknown.
        was_empty: Whether any channel has ever been empty.
    """

    def __init__(self, given: Counts, sure_mv: Floats, onset: int, room: int, per_ms: float) -> None:
        """All trains share the first two.

        Args:
            given: (channels, 4) the user's windows in samples after the stimulus, or zeros.
            sure_mv: (channels,) the size of the largest recent wave that was sure.
        """
        self._given, self._onset, self._per_ms, count = given, onset, per_ms, len(given)
        whole, truth = np.int64, np.bool_
        self.channels = records(
            count, has_wave=truth, has_reflex=truth, is_cut_off=truth, is_sure=truth, is_empty=truth,
            is_overruled=truth, m_given=truth, h_given=truth, tail_from=whole, found_from=whole,
            earliest=whole, m_from=whole, m_to=whole, h_from=whole, h_to=whole, low=whole, high=whole,
            size=float,
        )  # fmt: skip
        self.zones: Zones = np.zeros((count, room), np.uint8)
        self.tail_fits, self.waves = (
            np.zeros((count, TERMS, room), np.float32),
            np.full((count, room), np.nan),
        )
        self.head_ends, self.was_empty = np.zeros(count, np.int64), False
        self.mean, self._is_train, self._is_blunt = mean.Mean.none(count, room), False, False
        self._sure_mv, self._absences = sure_mv, np.zeros(count, np.int64)
        self._last: list[Proposal | None] = [None] * count
        self._curves = np.exp(-np.arange(room) / per_ms / np.array(TIME_CONSTANTS_MS)[:, None])

    def learn(self, response: Response, shows: Bools, is_whole: bool, is_blunt: bool) -> None:
        """Add a response to the mean, and ask the network wherever that has changed."""
        if direct(mean.learn)(response, self.mean, self.zones, self.channels, shows, is_whole):
            self._is_train, self._is_blunt = response.interval <= mean.SWEEP_MS * self._per_ms, is_blunt
            for c in np.flatnonzero(self.mean.channels["is_due"]).tolist():
                self.renew(c)

    def renew(self, c: int) -> None:
        """Lay out this channel from its mean as that is now."""
        if not self.mean.channels[c]["pulses"]:
            return
        signal, (m_given, h_given) = self.mean.take(c), self._given_windows(c)
        is_like = self._is_train and self.mean.channels[c]["change"] < LIKE_CHANGE
        last = self._last[c] if is_like else None
        self._last[c] = found = propose(
            signal, self._onset, self._per_ms, m_given or (0, 0), last, self._is_blunt
        )
        if found.has_reflex and not m_given:
            found = second_look(found, signal, self._onset, self._per_ms)
        found.zones[slice(*h_given or (0, 0))] = FREE
        (m_from, m_to), (h_from, h_to) = m_given or found.m_window, h_given or found.h_window
        m_to, wave = min(m_to, h_from) if h_given else m_to, self._cleaned(signal, found)
        known = m_from + np.flatnonzero(np.isfinite(wave[m_from:m_to]))
        low, high = known[[wave[known].argmin(), wave[known].argmax()]] if len(known) else (0, 0)
        size_mv = wave[high] - wave[low] if len(known) else 0.0
        is_sure = self._is_sure(c, found, size_mv)
        self.zones[c], self.tail_fits[c], self.head_ends[c] = found.zones, found.tail_fit, found.head_end
        self.waves[c] = wave
        if is_sure:
            self._absences[c] = 0 if found.has_wave else self._absences[c] + 1
        if is_sure and found.has_wave:
            self._sure_mv[c] = max(size_mv, (1 - LEARNING / 2) * self._sure_mv[c])
        is_empty = is_sure and not (found.has_wave or found.has_reflex or found.is_overruled)
        found_from = min(found.m_window[0], m_from) if found.has_wave else m_from
        earliest = found_from - round(LATE_MS / 2 * self._per_ms) if found.has_wave else 0
        self.channels[c] = (
            found.has_wave or bool(m_given),
            bool(h_given) or (found.has_reflex and h_from >= m_to),
            found.is_cut_off and not (m_given and np.isfinite(signal[m_to - 1])),
            is_sure or bool(m_given),
            is_empty, found.is_overruled, bool(m_given), bool(h_given), found.tail_from,
            found_from, max(earliest, self._onset), m_from, m_to, h_from, h_to, low, high, size_mv,
        )  # fmt: skip
        self.was_empty |= is_empty

    def _is_sure(self, c: int, found: Proposal, size_mv: float) -> bool:
        """In a train, half the certainty will do for a wave like recent sure ones, or clear and larger."""
        if not found.has_wave:
            # A lone response that starts on the border of M wave and reflex splits its odds between the two.
            presence = found.presence + (0.0 if self._is_train else found.unclaimed)
            return found.certainty >= design.SURE and presence <= 1 - design.CLEAR
        is_like = size_mv < self._sure_mv[c] * LIKE and self._absences[c] < ABSENCES
        is_known = found.presence >= design.CLEAR or is_like
        is_backed = self._is_train and is_known and size_mv > self._sure_mv[c] / LIKE
        return bool(found.certainty >= design.SURE / (2 if is_backed else 1))

    def _given_windows(self, c: int) -> list[tuple[int, int] | None]:
        return [
            (self._onset + start, self._onset + stop) if stop else None
            for start, stop in self._given[c].reshape(2, 2).tolist()
        ]

    def _cleaned(self, signal: Floats, found: Proposal) -> Floats:
        terms, wave = found.tail_fit @ np.where(signal == signal, signal, 0.0), signal.copy()
        wave[found.tail_from :] -= terms @ self._curves[:, : len(signal) - found.tail_from]
        wave[found.zones != FREE] = np.nan
        return wave

    def layout(self, c: int) -> Layout:
        """One channel's, in milliseconds after the stimulus."""
        at, (m_given, h_given) = self.channels[c], self._given_windows(c)
        m_found = (at["m_from"], at["m_to"]) if at["m_to"] and (at["has_wave"] or not at["is_sure"]) else None
        h_found = (at["h_from"], at["h_to"]) if at["has_reflex"] else None
        m_window_ms, h_window_ms = (
            window and (self._ms(window[0]), self._ms(window[1]))
            for window in (m_given or m_found, h_given or h_found)
        )
        is_sure, is_given = bool(at["is_sure"] or m_given), bool(m_given or h_given)
        return Layout(max(self._ms(at["tail_from"]), 0.0), m_window_ms, h_window_ms, is_sure, is_given)

    def _ms(self, place: int) -> float:
        return int(place - self._onset) / self._per_ms
