"""Takes every artifact out of a response: that of its own stimulus, and those of the other trains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.config import Config
from rtemg.engine.clean import mask, tail
from rtemg.engine.clean.baseline import TAILS, TIME_CONSTANTS_MS, Baseline
from rtemg.engine.clean.closing import Zone
from rtemg.engine.clean.edges import Scales
from rtemg.engine.clean.evidence import ZONE_MS, Evidence
from rtemg.engine.clean.exponentials import Ladder
from rtemg.engine.detect.train import Onset, Train
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, Records, part, stage
from rtemg.engine.numeric.linear import shared
from rtemg.engine.numeric.ring import Ring
from rtemg.results import Bools, Floats

# An artifact may begin this long before the stimulus is taken to have come.
LEAD_MS = 5.0


@dataclass
class Learnt:
    """One train's artifact on every channel, and the `latest` stimulus whose tail is in `tail`."""

    evidence: Evidence
    tail: tail.Tail
    latest: int = 0
    has_tail: bool = False


class Artifacts:
    def __init__(self, config: Config, grid: Grid, ring: Ring, room: int) -> None:
        self._grid, self._ring, self._room, self._bridge = grid, ring, room, config.fill == "bridge"
        self._scales, self._ladder = Scales.of(config.wavelet, grid), Ladder.of(grid, room)
        self._zone, self._faded = grid.samples(ZONE_MS), grid.samples(7 * TIME_CONSTANTS_MS[-1])
        if config.m_window_ms:
            self._zone = min(self._zone, round(config.m_window_ms[0] * grid.per_ms))
        self._learnt: dict[Train, Learnt] = {}
        self._masks: dict[Onset, mask.Mask] = {}

    def forget(self, train: Train) -> None:
        self._learnt.pop(train, None)

    def remove(
        self, response: Response, onset: Onset, later: Sequence[Onset], busy_until: Counts
    ) -> tuple[Records, Records]:
        """Clean the response to `onset`, in which the `later` stimuli fall.

        Returns the records of the stimulus's own mask and tail, for each channel.
        """
        own, learnt = self._mask(onset, later, True), self._of(onset.train)
        if later or len(self._learnt) > 1:
            masks = [(event, self._mask(event, later[k + 1 :], False)) for k, event in enumerate(later)]
            self._remove_others(response, onset, masks)
        self._masks = {e: m for e, m in self._masks.items() if e.sample + self._zone > onset.start}
        learnt.has_tail = tail.remove(response, own.channels, learnt.tail, self._ladder, busy_until)
        learnt.latest = onset.sample
        _cover(response, own.samples, response.first, self._bridge, bool(later))
        return own.channels, learnt.tail.channels

    def carry(self, baseline: Baseline) -> None:
        """Hand the tails on to the baseline, which goes on subtracting them after the response."""
        baseline.model[TAILS:] = 0.0
        for learnt in self._learnt.values():
            if learnt.has_tail:
                tail.carry(baseline, learnt.tail)

    def _of(self, train: Train | None) -> Learnt:
        if train in self._learnt:
            return self._learnt[train]
        channels = self._ring.data.shape[1]
        evidence = Evidence.none(self._grid, self._scales, channels)
        learnt = Learnt(evidence, tail.Tail.none(channels, self._room))
        if train:
            self._learnt[train] = learnt
        return learnt

    def _mask(self, event: Onset, following: Sequence[Onset], is_final: bool) -> mask.Mask:
        """A stimulus is learnt from once. Until all of its artifact has come, its mask is provisional."""
        stop, known = event.sample + self._zone, min(self._ring.written, event.next_start)
        earlier = self._masks.get(event)
        if earlier and earlier.samples.shape[1] == stop - event.start:
            return earlier
        is_final = (
            event.train is not None and not earlier and (is_final or stop + 2 * self._scales.reach <= known)
        )
        for other in following:
            is_apart = other.is_interference or (other.train and other.train.is_apart_from(event.train))
            known = known if is_apart else min(known, other.start)
        evidence = self._of(event.train).evidence
        found = mask.Mask.empty(self._ring.data.shape[1], max(stop - event.start, 1))
        zone = Zone(event.start, event.sample, stop, max(known, event.sample + 1), self._grid.per_ms)
        mask.find(self._ring.data, zone, self._scales, evidence if is_final else evidence.copy(), found)
        if event.train and not event.train.everywhere:
            self._confine(found, event.train, event.is_interference)
        if is_final:
            self._masks[event] = found
        return found

    def _confine(self, found: mask.Mask, train: Train, is_interference: bool) -> None:
        """Where a train does not show, what coincides with it is another train's, or signal."""
        foreign = ~train.channels
        if not is_interference:
            others = [
                other for other in self._learnt if other.is_apart_from(train) and not other.at_mains_rate
            ]
            foreign &= np.any([other.channels for other in others], axis=0)
        found.samples[foreign], found.channels[foreign] = False, 0
        found.channels["foreign"] = foreign

    def _remove_others(self, response: Response, onset: Onset, later: list[tuple[Onset, mask.Mask]]) -> None:
        ends = {event.train: event.start - response.start for event, _ in reversed(later)}
        for train, learnt in self._learnt.items():
            if train is not onset.train and learnt.has_tail and learnt.latest + self._faded > onset.sample:
                tail.subtract(response, learnt.tail, self._ladder, ends.get(train, response.length))
        for k, (event, found) in enumerate(later):
            if event.train and self._of(event.train).has_tail:
                known = self._of(event.train).tail
                state = known.channels.copy()
                state["origin"] = np.where(
                    found.channels["end"],
                    event.start + found.channels["end"],
                    response.start + response.length,
                )
                again = [
                    other.start - response.start for other, _ in later[k + 1 :] if other.train is event.train
                ]
                tail.subtract(
                    response, known._replace(channels=state), self._ladder, min([response.length, *again])
                )
        earlier = [(event, found) for event, found in self._masks.items() if event.sample < onset.sample]
        for event, found in earlier + later:
            _cover(response, found.samples, event.start - response.start, self._bridge, False)


@stage
def _cover(response: Response, samples: Bools, place: int, bridge: bool, is_shared: bool) -> None:
    """Add a mask that begins at `place`, and fill all that is masked with a bridge, or with zeros.

    If the response `is_shared` with later stimuli, their masks are filled again too.
    """
    for c in range(len(samples)):
        signal, masked = response.signal[c, : response.length], response.masked[c]
        for i in range(max(-place, 0), min(samples.shape[1], len(signal) - place)):
            masked[place + i] |= samples[c, i]
        end, last = 0, min(len(signal), place + samples.shape[1])
        while end < (len(signal) if is_shared else last):
            begin = end
            while end < len(signal) and masked[end]:
                end += 1
            if end > begin:
                _fill(signal, begin, end, bridge)
            end += 1


@part
def _fill(signal: Floats, begin: int, end: int, bridge: bool) -> None:
    before = signal[begin - 1] if begin else signal[end] if end < len(signal) else 0.0
    after = signal[end] if end < len(signal) else before
    gap, into, onward = end + 1 - begin, 0.0, 0.0
    side = max(gap // 3, 1)
    if side < begin and end + side < len(signal):
        # Only where the slopes on both sides agree does the bridge arch, as over a wave's peak.
        slope = (after - before) / gap
        into, onward = (
            (before - signal[begin - 1 - side]) / side - slope,
            slope - (signal[end + side] - after) / side,
        )
        into, onward = shared(into, 3 * onward), shared(onward, 3 * into)
    for i in range(begin, end):
        share = (i + 1 - begin) / gap
        arch = ((1.0 - share) * into + share * onward) * gap**2 / (gap + side / 2)
        signal[i] = before + share * (after - before + (1.0 - share) * arch) if bridge else 0.0
