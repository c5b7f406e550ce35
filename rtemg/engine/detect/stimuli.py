"""The list of stimuli, as the EMG shows them: by spikes, by repetition, and by each train's matched filter.

Time here is the number of samples that have been searched for spikes.
"""

import bisect
import statistics
from collections import deque
from collections.abc import Callable

from rtemg.engine.detect.looks import Look, match
from rtemg.engine.detect.proof import RESPONSE_MS, STRONG, Proof
from rtemg.engine.detect.repetition import EVERY_MS, PIECES, Repetition, Repetitions
from rtemg.engine.detect.spikes import Spike, SpikeFinder
from rtemg.engine.detect.train import NEVER, SAME_PULSE_MS, Onset, Train
from rtemg.engine.detect.trains import MATCH, Trains
from rtemg.engine.numeric.grid import SLOWEST_PER_MS, Grid
from rtemg.engine.numeric.ring import Ring

# A filtered artifact can begin this long before the point at which it is found.
GUARD_MS = 0.4
# A doubtful spike holds the clean signal back for this long, in case the next one proves it.
HOLD_MS = 52.0
# A spike or trigger this near a stimulus is part of it.
NEAR_MS = 2.5


class Stimuli:
    """Attributes:
    open: Stimuli whose response has not been processed, oldest first.
    recent: The latest stimuli, open or not, in the order in which they were found.
    held: Spikes that may yet prove to be stimuli.
    closed_until, end: No new stimulus can start before the first, or lie at the second or later.
    resume: The first sample at which a spike can be another stimulus.
    repeated_at: When a wave was last seen to repeat itself without any artifact.
    """

    def __init__(
        self, grid: Grid, ring: Ring, finder: SpikeFinder, on_blunt_train: Callable[[int, int], None]
    ) -> None:
        self.finder, self.resume = finder, 0
        self._grid, self._ring, self._on_blunt_train = grid, ring, on_blunt_train
        self.trains = Trains(grid, ring.data, finder.noise)
        self.proof, self._repetitions = Proof(grid, ring, self.trains), Repetitions(grid, ring)
        self.guard, self._hold, self.same, self._near, self._response, self._every = map(
            grid.samples, (GUARD_MS, HOLD_MS, SAME_PULSE_MS, NEAR_MS, RESPONSE_MS[1], EVERY_MS)
        )
        # At the lowest rates an artifact is well under way before it stands out.
        self.guard += grid.per_ms < SLOWEST_PER_MS
        self.open: list[Onset] = []
        self.recent: deque[Onset] = deque(maxlen=48)
        self.held: deque[Spike] = deque()
        self._lone: deque[Spike] = deque()
        self._rivals: set[int] = set()
        self.closed_until, self.end, self.repeated_at = 0, NEVER, -NEVER
        self._last, self._search_at = -NEVER, self._every

    def due(self) -> tuple[int, int]:
        """The samples between which the next stimulus is expected."""
        due, beat = NEVER, 0
        for train in self.trains.all:
            due, beat = min(due, train.due), train.beat
        return due - beat, due + beat

    def undecided_beat(self, other_than: Train | None = None) -> int:
        """The start of the earliest stimulus that a matched filter may still add."""
        first = NEVER
        for train in self.trains.all:
            if train.look and train is not other_than:
                first = min(first, train.due - train.beat - self.guard)
        return first

    def firing_near(self, onset: Onset) -> set[int]:
        """The numbers of the other trains whose waves may lie in this stimulus's response."""
        own = onset.train
        numbers = {
            other.number for other in self.trains.all if other.due < NEVER and own and other.drifts_past(own)
        }
        for other in self.recent if len(self.trains.all) > 1 else ():
            if other.train and other.train is not onset.train:
                after = min(0.75 * (other.train.period or NEVER), 2.5 * self.same)
                if -2 * self.same < onset.sample - other.sample < after:
                    numbers.add(other.train.number)
        return numbers

    def undecided(self) -> int:
        """The first sample that may still turn out to belong to a stimulus."""
        first = min(self.open[0].start if self.open else NEVER, self.undecided_beat())
        return min(first, self.held[0].foot - self.guard) if self.held else first

    def strays(self, start: int, stop: int) -> list[Onset]:
        """The held spikes in this span that are no part of a wave, as stimuli without a train."""
        found: list[Onset] = []
        for spike in self.held:
            is_apart = spike.sample >= (found[-1].sample + self.same if found else start)
            if (
                spike.sample in self._rivals
                and is_apart
                and spike.sample < stop
                and self.is_free(spike.sample, None, spike.look.channel)
            ):
                found.append(Onset(spike.sample, spike.foot - self.guard, None, is_interference=True))
        return found

    def is_free(self, sample: int, train: Train | None = None, channel: int | None = None) -> bool:
        """Whether a stimulus of this train, or a spike on this channel, is no part of a nearby one."""
        for onset in reversed(self.recent):
            other = onset.train
            if other and abs(sample - onset.sample) < self.same:
                if train:  # Trains of different rates pass through each other.
                    is_ignored = self.trains.is_background(other) or self.trains.is_background(train)
                    passes = is_ignored or train.drifts_past(other) or train.is_apart_from(other)
                    passes &= other is not train
                elif channel is None:
                    passes = self.trains.is_background(other)
                else:
                    passes = not other.channels[channel]
                if not passes:
                    return False
            elif onset.sample < sample - 3 * self.same:
                break
        return True

    def see(self, spike: Spike) -> None:
        """Take a spike from the search."""
        for train in list(self.trains.all):
            # A stimulus that was due while the search rested may ring on.
            if train.blunt or train.due - train.beat < self.resume:
                self._seek(train, self._ring.written)
            if self._is_part_of(train, spike):
                return
        if proven := self.proof.judge(spike):
            train = self.trains.source_of(spike) or self.trains.identify(spike.sample)
            for stimulus in proven:
                # Two muscles in turn look like one train of twice the rate.
                is_other = stimulus is not spike and self.trains.are_unlike(stimulus.sample, spike.sample)
                self._add_spike(self.trains.identify(stimulus.sample) if is_other else train, stimulus)
            return
        self.held.append(spike)
        if self.proof.is_sharp(spike):
            self._lone.append(spike)
        if self.open and not spike.weak and self.proof.is_fast(spike, 1.5) and self.proof.is_rival(spike):
            self._rivals.add(spike.sample)

    def _is_part_of(self, train: Train, spike: Spike) -> bool:
        """Whether it belongs to the train's last artifact, or to a blunt one that is about to be found."""
        if spike.sample - train.last < self.same:
            stands_out = all(spike.strength > 2 * old.strength for old in train.spikes)
            is_part = not (stands_out and self.trains.is_background(train))
        else:
            is_followed = (
                train.blunt and spike.sample - self.same < train.due < train.last + 1.5 * train.period
            )
            is_part = is_followed and spike.strength < STRONG
        return is_part and bool(train.channels[spike.look.channel])

    def _add_spike(self, train: Train, spike: Spike) -> None:
        if train.blunt and train.look:
            # The spike is the artifact's top, unless that has changed its form.
            likeness, _, foot = match(self._ring.data, train.look, spike.sample - self._near, 2 * self._near)
            if likeness >= MATCH:
                self.add(foot, train, None)
                return
            train.blunt = False
        self.add(spike.sample, train, spike)

    def add(self, sample: int, train: Train, spike: Spike | None) -> Onset | None:
        """Open a response, unless the stimulus is part of another or comes too late for that."""
        if sample >= self.end or not self.is_free(sample, train):
            return None
        train.accept(sample, spike)
        if sample < self.closed_until:
            return None
        # A doubtful spike just before it is the same stimulus: a test pulse, or a fainter stimulator channel.
        foot = spike.foot if spike else sample
        for held in self.held:
            if 0 < sample - held.sample <= self._near and train.channels[held.look.channel]:
                foot = min(foot, held.foot)
        for other in self.open:
            sample += other.sample == sample
        onset = Onset(sample, max(foot - self.guard, self.closed_until), train, train.count, spike=spike)
        for other in self.open:
            if other.train is train and other.sample < sample:
                other.next_start = min(other.next_start, onset.start)
        bisect.insort(self.open, onset, key=lambda other: other.sample)
        self.recent.append(onset)
        is_background = self.trains.is_background(train)
        self._last = self._last if is_background else max(self._last, sample)
        if train.everywhere:
            self.resume = max(self.resume, sample + (self._near if is_background else self.same))
        else:
            self.resume = max(self.resume, sample + self._near // 2)
            self.finder.mute(train.channels, sample + self.trains.busy(train))
        return onset

    def is_interference(self, onset: Onset) -> bool:
        """Whether its train is, or it lies among triggered stimuli and has neither trigger nor their look."""
        train = onset.train
        if train is None or self.trains.is_interference(train):
            return True
        if onset.told or not train.marked or onset.spike is None:
            return False
        kin = [
            other.spike
            for other in self.recent
            if other.train is train
            and other.told
            and other.spike
            and abs(other.sample - onset.sample) < self._hold
        ]
        return bool(kin) and not any(self.proof.is_like(onset.spike, spike, 0.6, 2.0) for spike in kin)

    def move(self, onset: Onset, sample: int) -> None:
        """Give an open stimulus the time of its trigger."""
        if all(other.sample != sample for other in self.open):
            start = (
                min(onset.start, sample - 1) if onset.sample > sample - self._near else sample - self.guard
            )
            onset.sample, onset.start = sample, max(start, self.closed_until)
            self.open.sort(key=lambda other: other.sample)

    def update(self, now: int) -> int:
        """Settle whatever can be settled by now. Returns when to be called again."""
        while self._lone and now >= self._lone[0].sample + self._response:
            spike = self._lone.popleft()
            if spike.sample >= self._last + self._hold and self.proof.evoked_response(spike):
                self.add(spike.sample, self.trains.identify(spike.sample), spike)
        if now >= self._search_at:
            self._search(now)
        wake = NEVER
        for train in list(self.trains.all):
            wake = min(wake, self._seek(train, now)) if train.due < NEVER else wake
        wake = min(wake, self._search_at)
        while self.held and (
            now >= self.held[0].sample + self._hold
            or self.held[0].sample < self.closed_until
            or not self.is_free(self.held[0].sample, None, self.held[0].look.channel)
        ):
            self._rivals.discard(self.held.popleft().sample)
        if self.held:
            wake = min(wake, self.held[0].sample + self._hold)
        return min(wake, self._lone[0].sample + self._response) if self._lone else wake

    def _seek(self, train: Train, now: int) -> int:
        """Look for the train's stimuli that no spike has shown. Returns when the next can be looked for."""
        while (ready := train.due + train.beat + (train.look.length if train.look else 0)) <= now:
            sample, count = self.trains.seek(train), train.count
            if sample is not None:
                self.add(sample, train, None)
            if train.count == count:
                train.miss()
        is_settled = train.blunt or train.count > 4 * PIECES or train.marked
        if train.due < NEVER and is_settled and not self.trains.is_background(train):
            self._search_at = max(self._search_at, ready + 1)
        return ready

    def _search(self, now: int) -> None:
        """Look for a train that shows only by repeating itself."""
        self._search_at, trains = now + self._every, self.trains
        running = [train for train in trains.all if train.last > now - self._every or train.due < NEVER]
        background = [train for train in running if trains.is_background(train)]
        if trains.has_triggers or not all(
            train in background or self.proof.is_slow(train) for train in running
        ):
            return
        found = self._repetitions.search(now, [train.period for train in trains.all if train.blunt])
        if found is None or any(train.channels[found.channel] for train in background):
            return
        if found.is_artifact:
            since = found.first - self.same
            self._lock(
                found, [old for old in self.recent if old.sample > since and old.train not in background]
            )
        elif not running:
            self.repeated_at = now

    def _lock(self, found: Repetition, known: list[Onset]) -> None:
        """Follow a repetition by matched filter, unless its `known` stimuli are many and on time."""
        half, trains = found.period / 2, self.trains
        lags = [(onset.sample - found.last + half) % found.period - half for onset in known]
        is_complete = len(known) > 0.85 * (found.last - found.first) / found.period
        if (
            known
            and not (0.6 * self._near if is_complete else 0) <= statistics.median(lags) <= 2.5 * self._near
        ):
            return
        earlier = (old for old in trains.all if old.blunt and old.look and old.look.channel == found.channel)
        train = (known[-1].train if known else next(earlier, None)) or trains.new()
        # A second difference over half the artifact's width is close to its matched filter.
        train.look = Look.at(self._ring.data, self._grid, found.last, found.channel, self._grid.samples(2.0))
        train.blunt = True
        if not train.sizes.any():
            train.sizes = trains.sizes(found.last)[0]
        if known and known[-1].sample > found.last - self.same:
            train.set_beat(train.last - round(lags[-1]), found.period)
        else:
            self.add(found.last, train, None)
            train.set_beat(train.last, found.period)
        self._on_blunt_train(found.first, found.last + round(found.period))
