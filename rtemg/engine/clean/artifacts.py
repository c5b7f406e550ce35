"""Takes every artifact out of a response: that of its own stimulus, and those of the other trains."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.config import MAX_TRAINS, Config
from rtemg.engine.clean import bridge, mask, tail, template
from rtemg.engine.clean.baseline import Baseline
from rtemg.engine.clean.edges import Scales
from rtemg.engine.detect.train import NEVER, Onset, Train
from rtemg.engine.layout.layouts import Layouts
from rtemg.engine.layout.proposal import POSSIBLE, Zones
from rtemg.engine.numeric.frame import BEFORE_MS, Response
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, Records
from rtemg.results import Bools

# Around a spike that has no layout yet, the CWT alone decides within this span.
UNKNOWN_MS = (-1.0, 4.0)


@dataclass
class Artifact:
    """What is known of one train's artifact, up to its `latest` stimulus."""

    layouts: Layouts
    masks: Records
    tail: tail.Tail
    template: template.Template
    latest: int = -NEVER
    has_tail: bool = False


class Artifacts:
    def __init__(self, config: Config, grid: Grid, room: int) -> None:
        self._grid, self._room, self._bridges = grid, room, config.fill == "bridge"
        self._scales, self._faded = Scales.of(config.wavelet, grid), grid.samples(tail.FADED_MS)
        self._known: dict[Train, Artifact] = {}
        self._earlier: deque[Onset] = deque(maxlen=MAX_TRAINS)
        self._everywhere, self._unused = np.ones(config.channels, np.bool_), mask.new_masks(config.channels)
        self._unknown: Zones = np.zeros((config.channels, room), np.uint8)
        self._unknown[:, slice(*(grid.samples(BEFORE_MS + ms) for ms in UNKNOWN_MS))] = POSSIBLE

    def add(self, train: Train, layouts: Layouts) -> Artifact:
        channels, room = len(self._everywhere), self._room
        self._known[train] = Artifact(
            layouts, mask.new_masks(channels), tail.Tail.none(channels, room, self._grid.per_ms),
            template.Template.none(channels, room),
        )  # fmt: skip
        return self._known[train]

    def forget(self, train: Train) -> None:
        del self._known[train]

    def shows(self, onset: Onset) -> Bools:
        """The channels that this stimulus reaches. Elsewhere, what coincides with it is not its doing."""
        train = onset.train
        if train is None or train.everywhere:
            return self._everywhere
        if onset.is_interference:
            return train.channels
        others = [other for other in self._known if other.is_apart_from(train) and not other.at_mains_rate]
        shows: Bools = train.channels | ~np.any([other.channels for other in others], axis=0)
        return shows

    def remove_others(
        self, response: Response, onset: Onset, later: Sequence[Onset], busy_until: Counts
    ) -> None:
        """Mask the stimuli just before this one and the `later` ones, and subtract the other trains' tails."""
        if later or len(self._known) > 1:
            earlier = [other for other in self._earlier if other.sample > response.start - response.onset]
            for train, known in self._known.items():
                if train is not onset.train and known.has_tail:
                    places = [other.sample - response.start for other in later if other.train is train]
                    places = [known.latest - response.start, *places]
                    for place, stop in zip(places, [*places[1:], response.length], strict=True):
                        tail.subtract(response, known.tail, place, stop)
            for other in (*(other for other in earlier if other.train is not onset.train), *later):
                self._cover(response, other, other.sample - onset.sample)
            assert onset.train is not None
            bridge.fill(response, self._known[onset.train].layouts.channels, busy_until, True)
        self._earlier.append(onset)

    def _cover(self, response: Response, other: Onset, shift: int) -> None:
        known = self._known.get(other.train) if other.train else None
        zones, stop = (known.layouts.zones, known.layouts.head_end) if known else (self._unknown, self._room)
        mask.cover(response, zones, shift, stop, self.shows(other), self._scales, self._unused)

    def remove_own(
        self, response: Response, own: Artifact, shows: Bools, learns: Bools, busy_until: Counts
    ) -> None:
        """Mask the stimulus, subtract its tail and fill all masks. The tail is fitted where it `learns`."""
        layouts, own.latest = own.layouts, response.start + response.onset
        mask.cover(response, layouts.zones, 0, self._room, shows, self._scales, own.masks)
        own.has_tail = tail.renew(
            response, layouts.channels, layouts.tail_fits, layouts.mean.values, learns, own.tail
        )
        template.remove(response, layouts.channels, layouts.zones, learns, own.tail, own.template)
        tail.subtract(response, own.tail, response.onset, response.length)
        bridge.fill(response, layouts.channels, busy_until, self._bridges)

    def carry(self, baseline: Baseline, now: int) -> None:
        """Hand the tails on to the baseline, which goes on subtracting them after the response."""
        is_first = True
        for known in self._known.values():
            if known.latest + self._faded > now:
                tail.carry(baseline, known.tail, known.latest, is_first)
                is_first = False
