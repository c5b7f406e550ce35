"""Takes every artifact out of a response: that of its own stimulus, and those of the other trains."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.core.config import MAX_TRAINS, Config
from rtemg.core.results import Bools
from rtemg.engine.clean import bridge, mask, tail, template
from rtemg.engine.clean.baseline import Baseline
from rtemg.engine.clean.edges import Scales
from rtemg.engine.detect.looks import SIZES_MS
from rtemg.engine.detect.train import NEVER, Onset, Train
from rtemg.engine.layout.layouts import Layouts
from rtemg.engine.layout.proposal import POSSIBLE, Zones
from rtemg.engine.numeric.frame import BEFORE_MS, Response
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, Records, direct

# Around a spike that has no layout yet, the CWT alone decides within this span.
UNKNOWN_MS = (-1.0, 6.0)
# A stimulus that comes this soon after another may fall on its wave.
WAVE_MS = 25.0


@dataclass
class Artifact:
    """What is known of one train's artifact, up to its `latest` stimulus.

    Its mean `was_alone` on the channels where no rival came near the last pulse that it learnt from.
    """

    layouts: Layouts
    masks: Records
    tail: tail.Tail
    template: template.Template
    was_alone: Bools
    latest: int = -NEVER


class Artifacts:
    def __init__(self, config: Config, grid: Grid, room: int, owners: Counts) -> None:
        """`owners` says at any time which train evokes each channel's wave."""
        self._owners = owners
        self._grid, self._room, self._bridges = grid, room, config.fill == "bridge"
        self._scales, self._faded = Scales.of(config.wavelet, grid), grid.samples(tail.FADED_MS)
        self._before, self._wave, self._sized = map(grid.samples, (BEFORE_MS, WAVE_MS, SIZES_MS + 1))
        self._known: dict[Train, Artifact] = {}
        self._earlier: deque[Onset] = deque(maxlen=MAX_TRAINS)
        self._everywhere, self._unused = np.ones(config.channels, np.bool_), mask.new_masks(config.channels)
        self._unknown: Zones = np.zeros((config.channels, room), np.uint8)
        self._unknown[:, slice(*(grid.samples(BEFORE_MS + ms) for ms in UNKNOWN_MS))] = POSSIBLE
        self._alone = mask.Reach(0, np.full(config.channels, room), self._everywhere, self._unknown[0])

    def add(self, train: Train, layouts: Layouts) -> Artifact:
        channels, room = len(self._everywhere), self._room
        self._known[train] = Artifact(
            layouts, mask.new_masks(channels), tail.Tail.none(channels, room, self._grid.per_ms),
            template.Template.none(channels, room), self._everywhere,
        )  # fmt: skip
        return self._known[train]

    def forget(self, train: Train) -> None:
        del self._known[train]

    def remove(
        self, response: Response, onset: Onset, later: Sequence[Onset], is_whole: bool, busy_until: Counts
    ) -> Bools:
        """Clean the response to `onset`, in which the `later` stimuli fall. Returns where `onset` shows.

        An earlier stimulus's wave lasts on each channel until the sample `busy_until`.
        """
        assert onset.train is not None
        own, shows, reach = self._known[onset.train], self._shows(onset), self._alone
        layouts, learns, fits = own.layouts, shows, shows
        if later or len(self._known) > 1 or shows is not self._everywhere:
            near = [other for other in self._earlier if other.sample > onset.sample - self._wave]
            near += (onset, *later)
            self._remove_others(response, onset, near, busy_until)
            reach, fits = self._reach(onset, onset, near, self._room), shows & (busy_until <= onset.sample)
            reach = reach._replace(leads=reach.leads | fits)  # No wave lies there.
            for _, is_larger in self._rivals(onset, near):
                fits &= ~is_larger
            # Another muscle's wave would spoil what this artifact has shown of itself alone.
            is_kept = own.was_alone & layouts.channels["is_empty"] & (self._owners != onset.train.number)
            learns = shows & (fits | ~is_kept)
        self._earlier.append(onset)
        # The waves of a doublet lie on each other and on the artifacts, so nothing is learnt from them.
        nearest = min(response.interval, onset.next_start - onset.sample)
        if nearest < onset.train.period / 2 and own.latest > 0:
            fits = ~self._everywhere
        else:
            layouts.learn(response, learns, is_whole, onset.train.blunt)
            own.was_alone = fits if fits is learns else fits | ~learns
        direct(mask.cover)(response, layouts.zones, reach, self._scales, own.masks)
        direct(tail.renew)(response, layouts.channels, layouts.tail_fits, layouts.mean, fits, own.tail)
        if layouts.was_empty:
            direct(template.remove)(response, layouts.channels, layouts.zones, fits, own.tail, own.template)
        direct(tail.subtract)(response, own.tail, response.onset, response.length)
        direct(bridge.fill)(response, layouts.channels, busy_until, self._bridges)
        own.latest = onset.sample
        return shows

    def _shows(self, onset: Onset) -> Bools:
        """The channels that this stimulus reaches. Elsewhere, what coincides with it is not its doing."""
        train = onset.train
        if train is None or train.everywhere:
            return self._everywhere
        if onset.is_interference:
            return train.channels
        others = [other for other in self._known if other.is_apart_from(train) and not other.at_mains_rate]
        shows: Bools = train.channels | ~np.any([other.channels for other in others], axis=0)
        return shows

    def _reach(self, stimulus: Onset, onset: Onset, near: Sequence[Onset], stop: Counts | int) -> mask.Reach:
        """On each channel, a stimulus gives way to those `near` it that have a larger artifact there."""
        stops, leads, start = self._shows(stimulus) * stop, self._everywhere, stimulus.sample - self._before
        for other, is_larger in self._rivals(stimulus, near):
            if other.sample < stimulus.sample:
                leads = leads & ~is_larger
            elif other.sample < stimulus.sample + self._before:
                stops = np.where(is_larger, np.minimum(stops, other.start - start), stops)
        return mask.Reach(stimulus.sample - onset.sample, stops, leads, self._unknown[0])

    def _remove_others(
        self, response: Response, onset: Onset, near: Sequence[Onset], busy_until: Counts
    ) -> None:
        """Subtract the other trains' tails, and mask their stimuli."""
        for train, known in self._known.items():
            stimuli = [other.sample for other in near if other.train is train and other.sample > known.latest]
            if train is not onset.train and (stimuli or known.latest + self._faded > onset.sample):
                places = [sample - response.start for sample in (known.latest, *stimuli)]
                for place, stop in zip(places, [*places[1:], response.length], strict=True):
                    direct(tail.subtract)(response, known.tail, place, stop)
        for other in near:
            is_within = other.sample > response.start - self._before
            if other.train and other.train is not onset.train and is_within:
                layouts = found.layouts if (found := self._known.get(other.train)) else None
                reach = self._reach(other, onset, near, layouts.head_ends if layouts else self._room)
                direct(mask.cover)(
                    response, layouts.zones if layouts else self._unknown, reach, self._scales, self._unused
                )
        assert onset.train is not None
        direct(bridge.fill)(response, self._known[onset.train].layouts.channels, busy_until, True)

    def carry(self, baseline: Baseline, now: int) -> None:
        """Hand the tails on to the baseline, which goes on subtracting them after the response."""
        is_first = True
        for known in self._known.values():
            if known.latest + self._faded > now:
                direct(tail.carry)(baseline, known.tail, known.latest, is_first)
                is_first = False

    def _rivals(self, stimulus: Onset, near: Sequence[Onset]) -> Iterator[tuple[Onset, Bools]]:
        """The other trains' stimuli, each with the channels that it owns, or where its artifact is larger."""
        for other in near:
            train, rival = stimulus.train, other.train
            if train and rival and rival is not train and not other.is_interference:
                # The sizes of a stimulus just before this one include this one's.
                is_apart = not 0 < stimulus.sample - other.sample <= self._sized
                is_larger = (rival.sizes > train.sizes) & (self._owners != train.number) & is_apart
                yield other, is_larger | (self._owners == rival.number)
