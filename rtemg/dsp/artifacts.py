"""Takes every artifact out of a response: that of its own stimulus, and those of the other trains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.config import Config
from rtemg.dsp import figures as f
from rtemg.dsp import mask, tail
from rtemg.dsp.baseline import TAILS, TIME_CONSTANTS_MS, Baseline
from rtemg.dsp.closing import Zone
from rtemg.dsp.edges import Scales
from rtemg.dsp.evidence import ZONE_MS, Evidence
from rtemg.dsp.exponentials import Ladder
from rtemg.dsp.frame import Response
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Records, kernel, part
from rtemg.dsp.linear import shared
from rtemg.dsp.train import Onset, Train
from rtemg.results import Bools, Floats
from rtemg.ring import Ring

# An artifact may begin this long before the stimulus is taken to have come.
LEAD_MS = 5.0


@dataclass
class Learnt:
    """One train's artifact on every channel, and the `latest` stimulus whose tail is in `tail`."""

    evidence: Evidence
    tail: tail.Tail
    latest: int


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
        self, response: Response, onset: Onset, later: Sequence[Onset], busy: Bools
    ) -> tuple[Records, Records]:
        """Clean the response to `onset`, in which the `later` stimuli fall. Sets the artifact's figures.

        Returns the records of the stimulus's own mask and tail, for each channel.
        """
        self._masks = {e: m for e, m in self._masks.items() if e.sample + self._zone > response.start}
        events = [onset, *later]
        masks = [self._mask(event, events[k + 1 :], not k) for k, event in enumerate(events)]
        own, learnt = masks[0], self._of(onset.train)
        if len(self._learnt) > 1 or later:
            self._remove_others(response, onset, list(zip(later, masks[1:], strict=True)))
        tail.remove(response, own.channels, learnt.tail, self._ladder, busy)
        learnt.latest = onset.sample
        _cover(response, own.samples, response.first, self._bridge)
        _report(response, own.channels)
        return own.channels, learnt.tail.channels

    def carry(self, baseline: Baseline) -> None:
        """Hand the tails on to the baseline, which goes on subtracting them after the response."""
        baseline.model[TAILS:] = 0.0
        for learnt in self._learnt.values():
            tail.carry(baseline, learnt.tail)

    def _of(self, train: Train | None) -> Learnt:
        if train in self._learnt:
            return self._learnt[train]
        channels = self._ring.data.shape[1]
        evidence = Evidence.none(self._grid, self._scales, channels)
        learnt = Learnt(evidence, tail.Tail.none(channels, self._room), 0)
        if train:
            self._learnt[train] = learnt
        return learnt

    def _mask(self, event: Onset, following: Sequence[Onset], is_final: bool) -> mask.Mask:
        """A stimulus is learnt from once. Until all of its artifact has come, its mask is provisional."""
        if event in self._masks:
            return self._masks[event]
        stop, known = event.sample + self._zone, min(self._ring.written, event.next_start)
        is_final = event.train is not None and (is_final or stop + 2 * self._scales.reach <= known)
        for other in following:
            is_apart = other.is_interference or (other.train and other.train.is_apart_from(event.train))
            known = known if is_apart else min(known, other.start)
        evidence = self._of(event.train).evidence
        found = mask.Mask.empty(self._ring.data.shape[1], max(stop - event.start, 1))
        zone = Zone(event.start, event.sample, stop, max(known, event.sample + 1), self._grid.per_ms)
        mask.find(self._ring.data, zone, self._scales, evidence if is_final else evidence.copy(), found)
        if event.train and not event.train.everywhere:
            # Where it does not show, whatever coincides with it is signal, or another train's.
            unseen = ~event.train.channels
            if not event.is_interference:
                unseen &= np.any(
                    [
                        train.channels
                        for train in self._learnt
                        if train.is_apart_from(event.train) and not train.at_mains_rate
                    ],
                    axis=0,
                )
            found.samples[unseen], found.channels[unseen] = False, 0
            found.channels["foreign"] = unseen
        if is_final:
            self._masks[event] = found
        return found

    def _remove_others(self, response: Response, onset: Onset, later: list[tuple[Onset, mask.Mask]]) -> None:
        ends = {event.train: event.start - response.start for event, _ in reversed(later)}
        for train, learnt in self._learnt.items():
            if train is not onset.train and learnt.latest + self._faded > onset.sample:
                tail.subtract(response, learnt.tail, self._ladder, ends.get(train, response.length))
        for k, (event, found) in enumerate(later):
            if event.train:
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
            _cover(response, found.samples, event.start - response.start, self._bridge)


@kernel
def _cover(response: Response, samples: Bools, place: int, bridge: bool) -> None:
    """Add a mask that begins at `place`, and fill all that is masked with straight lines, or with zeros."""
    for c in range(len(samples)):
        signal, masked = response.signal[c, : response.length], response.masked[c]
        for i in range(max(-place, 0), min(samples.shape[1], len(signal) - place)):
            masked[place + i] |= samples[c, i]
        end = 0
        while end < len(signal):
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


@kernel
def _report(response: Response, masks: Records) -> None:
    for c in range(len(masks)):
        if not response.flags[c] & f.GAP:
            response.figures[f.ARTIFACT, c], response.figures[f.OVERLAP, c] = masks[c].size, masks[c].overlap
            response.figures[f.BLANKED, c] = masks[c].end / response.per_ms
