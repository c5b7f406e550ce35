"""The trains of a stream: which one a stimulus belongs to, and which are interference.

Each stimulator output has its own electrodes, so its artifact has its own pattern of sizes over the channels.
"""

import math

import numpy as np

from rtemg.core.config import MAX_TRAINS
from rtemg.core.results import Floats
from rtemg.engine.detect import looks
from rtemg.engine.detect.spikes import Spike
from rtemg.engine.detect.train import COAST_PERIODS, NEVER, REMEMBERED, SAME_PULSE_MS, Train
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import direct
from rtemg.engine.numeric.linear import LEARNING

# Patterns that differ by more than this share belong to different trains.
UNLIKE = 0.3
# An artifact and an amplifier's recovery may take this long.
BUSY_MS = 14.0
# A matched filter finds a due stimulus that correlates like this, and whose size is within this factor.
MATCH, SIZE_FACTOR = 0.7, 2.2


class Trains:
    """Attributes:
    all: The trains, the one with the latest stimulus first.
    expects_triggers, has_triggers: The stream has a trigger channel; a trigger or event has come.
    """

    def __init__(self, grid: Grid, ring: Floats, noise: Floats) -> None:
        self._grid, self._ring, self._noise = grid, ring, noise
        self.all: list[Train] = []
        self.expects_triggers = self.has_triggers = False

    @property
    def period(self) -> int:
        """That of the latest train which gives pulses; 0 if unknown."""
        for train in self.all:
            if not self.is_interference(train):
                return round(train.period)
        return 0

    def is_interference(self, train: Train) -> bool:
        """Whether the triggers pass it by, or it is spiky hum: at mains rate, and on few of the channels."""
        if train.marked or self.has_triggers:
            return not train.marked
        return train.at_mains_rate and (self.expects_triggers or 2 * train.channels.sum() <= len(train.sizes))

    def is_background(self, train: Train) -> bool:
        """Whether it is interference that has gone on for a while."""
        return not train.marked and train.count > COAST_PERIODS and self.is_interference(train)

    def busy(self, train: Train) -> int:
        """Samples after one of its stimuli for which its channels may still ring."""
        return round(
            max(min(0.6 * train.period, BUSY_MS * self._grid.per_ms), SAME_PULSE_MS * self._grid.per_ms)
        )

    def sizes(self, sample: int) -> Floats:
        """The `looks.sizes` of a stimulus, without the channels that still ring from another train's."""
        found = looks.sizes(self._ring, self._noise, self._grid, sample)
        for train in self.all:
            if not train.everywhere and 0 < sample - train.last < self.busy(train):
                elsewhere = found[0, ~train.channels]
                if 2 * np.count_nonzero(elsewhere) > len(elsewhere):
                    found[:, train.channels] = [[0.0], [np.inf]]
        return found

    def identify(self, sample: int, is_told: bool = False) -> Train:
        """The train of a stimulus, which may be a new one. A trigger's is never one of the background."""
        found, rivals = self.sizes(sample), []
        for train in self.all:
            if not self.is_background(train) or not (is_told or train.at_mains_rate):
                rivals.append(train)
            elif (
                not is_told
                and train.beats(sample, train.beat)
                and direct(looks.unlikeness)(found, train.sizes)[0] < UNLIKE
            ):
                return self._adopt(train, found)
            elif train.at_mains_rate and (is_told or not train.everywhere):
                found[0, train.channels] = 0.0
                if not (is_told or found[0].any()):
                    return train
        costs = [self._cost(train, sample, found) for train in rivals]
        best = rivals[costs.index(min(costs))] if costs and min(costs) < UNLIKE else None
        if best and best.due < NEVER:
            return self._adopt(best, found)
        # The running trains whose place this stimulus takes.
        shows = found[0] > 0
        due = [train for train in rivals if train.due < NEVER and train.beats(sample, train.slot)]
        due = [train for train in due if 2 * (train.channels & shows).sum() >= shows.sum() > 0]
        if best is None and due:  # One odd pattern on the beat is a glitch, or two trains that coincide.
            train = min(due, key=lambda train: abs(train.due - sample))
            if not train.strangers or any(train.drifts_past(other) for other in rivals if other.due < NEVER):
                train.strangers = 2
                return self._first(train)
        best = self._adopt(best or self.new(), found)
        for train in due:
            best.period = best.period or train.period
            train.end()
        return best

    def are_unlike(self, earlier: int, later: int) -> bool:
        """Whether two stimuli, if both are still in the ring, have the patterns of different trains."""
        is_kept = later - earlier < len(self._ring) // 2
        return (
            is_kept and direct(looks.unlikeness)(self.sizes(earlier), self.sizes(later)[0])[0] > 1.5 * UNLIKE
        )

    def source_of(self, spike: Spike) -> Train | None:
        """The interference that has this spike's channel to itself."""
        there = sorted(
            (t for t in self.all if t.channels[spike.look.channel]), key=lambda train: -train.count
        )
        if not there or there[0].everywhere or not self.is_background(there[0]):
            return None
        return there[0] if all(8 * other.count <= there[0].count for other in there[1:]) else None

    def told(self, sample: int) -> Train:
        """The train of a stimulus that only its trigger shows: the one that is due, or else the latest."""
        trains = [
            train
            for train in self.all
            if not self.is_background(train)
            and (train.marked or train.due == NEVER or train.beats(sample, train.slot))
        ]
        due = [train for train in trains if train.beats(sample, train.beat)]
        return self._first((due or trains)[0] if trains else self.new())

    def new(self) -> Train:
        """A further train. When all numbers are in use, it replaces the one with the fewest stimuli."""
        number = len(self.all)
        if number == MAX_TRAINS:
            unused = min(reversed(self.all[MAX_TRAINS // 2 :]), key=lambda train: train.count)
            self.all.remove(unused)
            number = unused.number
        self.all.append(Train(number, self._grid, self._ring.shape[1]))
        return self.all[-1]

    def seek(self, train: Train) -> int | None:
        """Where the train's matched filter finds the stimulus that is due, if it does."""
        if train.look is None:
            return None
        # A sharp spike changes with the sampling phase, so the last few each have their turn.
        for look in [train.look, *(spike.look for spike in list(train.spikes)[1:4] if not train.blunt)]:
            likeness, size, sample = direct(looks.match)(self._ring, look, train.due, train.beat)
            if likeness >= MATCH and 1 / SIZE_FACTOR <= size <= SIZE_FACTOR:
                break
        else:
            return None
        if train.blunt:
            # Only the size goes on adapting: a form that did would wander off the onset.
            form = train.look.form
            now = looks.Look.at(self._ring, self._grid, sample, train.look.channel, train.look.lag).form
            form += LEARNING * ((now if train.count < 2 * REMEMBERED else size * form) - form)
        self._first(train)
        return sample

    def _cost(self, train: Train, sample: int, found: Floats) -> float:
        for other in () if train.everywhere else self.all:
            # A stimulator on another limb may have fired at the same moment.
            if train.is_apart_from(other) and np.median(found[0, train.channels]):
                found = np.where(train.channels | ~other.channels, found, [[0.0], [np.inf]])
        unlike, size = direct(looks.unlikeness)(found, train.sizes)
        unlike /= 1 + train.scatter / UNLIKE  # A clipped artifact's sizes change from pulse to pulse.
        if beats := train.beats(sample, train.beat):
            return unlike / 2 - (0.1 if beats == 1 and unlike < 1.5 * UNLIKE else 0.01)
        if train.due < NEVER and train.beats(sample, train.slot):
            is_crossed = any(
                other.beats(sample, other.beat) and other.drifts_past(train) for other in self.all
            )
            return math.inf if is_crossed else unlike / 1.5
        # In mid-period, only an artifact of the train's own size is a doublet or a new rate.
        in_period = train.count > 1 and sample - train.last < 0.75 * train.period
        if in_period:
            return math.inf if size < 1 / SIZE_FACTOR or size > SIZE_FACTOR else unlike
        return unlike / 1.4

    def _adopt(self, train: Train, found: Floats) -> Train:
        train.learn_sizes(found)
        return self._first(train)

    def _first(self, train: Train) -> Train:
        if self.all[0] is not train:
            self.all.remove(train)
            self.all.insert(0, train)
        return train
