"""Pairs triggers, sync events and markers with the stimuli that the EMG shows, and adds those it does not."""

import bisect
import itertools
import math
from collections import deque

from rtemg.core.stream import Stimulus
from rtemg.engine.detect.proof import CLEAR
from rtemg.engine.detect.spikes import Spike
from rtemg.engine.detect.stimuli import HOLD_MS, NEAR_MS, Stimuli
from rtemg.engine.detect.train import COAST_PERIODS, NEVER, Onset
from rtemg.engine.numeric.grid import Grid

# A trigger this near its artifact is exact, unless such distances scatter by more than JITTER_MS.
EXACT_MS, JITTER_MS = 1.0, 0.3
# While an earlier pulse waits to be reported, the search for a late artifact ends after this long.
URGENT_MS = 4.0
# A blunt artifact is over after this long.
BLUNT_MS = 8.0
# Share of each new distance that goes into the measured offset.
OFFSET_GAIN = 0.1


class Sync:
    """Attributes:
    pulses: Those given so far; whoever gives one counts it.
    bounced, unseen: Triggers that were ignored, and those that had no artifact.
    m_window: The samples after a stimulus within which the user has given M windows; zeros for none.
    """

    def __init__(self, grid: Grid, stimuli: Stimuli) -> None:
        self._grid, self._stimuli, self.m_window = grid, stimuli, (0, 0)
        self._hold, self._near, self._urgent = map(grid.samples, (HOLD_MS, NEAR_MS, URGENT_MS))
        self._waiting: list[Stimulus] = []
        self._spare: deque[Stimulus] = deque(maxlen=8)
        self._last_told = -NEVER
        self._offset = self._scatter = 0.0
        self._known_offset: float | None = None
        self._paired = self._streak = self._claimed = self.pulses = self.bounced = self.unseen = 0

    @property
    def missing(self) -> int:
        """Pulses without a trigger, in a stream that has triggers."""
        claimed = self._claimed - sum(onset.told is not None for onset in self._stimuli.open)
        return max(self.pulses - claimed, 0) if self._last_told > -NEVER else 0

    @property
    def offset_ms(self) -> float:
        return self._offset / self._grid.per_ms if self._paired else math.nan

    def tell(self, stimulus: Stimulus) -> int:
        """Note a trigger or event. Returns when `update` is next due for it."""
        bisect.insort(self._waiting, stimulus, key=_order)
        return stimulus.sample + self._near

    def end(self, samples: int) -> None:
        """Drop triggers and events that lie beyond the end of the stream."""
        self._waiting = [told for told in self._waiting if told.sample < samples]

    def is_near_told(self, sample: int) -> bool:
        """Whether a spike there may be the artifact of a waiting trigger."""
        return any(-self._near <= sample - told.sample <= self._urgent for told in self._waiting)

    def undecided(self, now: int) -> int:
        """The start of the earliest stimulus that a trigger may still add."""
        if not self._waiting or self._waiting[0].sample >= now:
            return NEVER
        return (
            max(self._waiting[0].sample + min(round(self._offset), 0), now - self._hold) - self._stimuli.guard
        )

    def update(self, now: int) -> int:
        """Settle the triggers that can be settled by now. Returns when to be called again."""
        while self._waiting:
            told = self._waiting[0]
            if told.sample >= now:
                return told.sample + self._near
            if abs(told.sample - self._last_told) < self._stimuli.same:
                self._note_repeat(told)
            elif (wake := self._settle(told, now)) > now:
                return wake
            del self._waiting[0]
        return NEVER

    def complete(self, onset: Onset) -> None:
        """Give a stimulus that came on the heels of another train's the trigger that was put aside then."""
        for told in self._spare if onset.told is None else ():
            if abs(told.sample + self._offset - onset.sample) <= self._near and onset.train:
                onset.told, self._claimed = told, self._claimed + 1
                self.bounced -= not has_settings(told)
                self._spare.remove(told)
                return

    def _note_repeat(self, told: Stimulus) -> None:
        """A second report of one stimulus is a bounce, unless it or the first brings settings."""
        onset = next((onset for onset in reversed(self._stimuli.recent) if onset.told), None)
        if onset and onset.told and has_settings(told) != has_settings(onset.told):
            onset.told = told if has_settings(told) else onset.told
        else:
            self.bounced += not has_settings(told)
            self._spare.append(told)

    def _settle(self, told: Stimulus, now: int) -> int:
        """Pair a trigger with its artifact, or give up. Returns `now` when done, else when to retry."""
        stimuli, expected = self._stimuli, told.sample + round(self._offset)
        near = self._near + round(3 * self._scatter)
        reach = max(near, min(self._hold, (told.sample - self._last_told) // 2))
        untold: list[Onset | Spike] = [
            onset for onset in stimuli.recent if onset.told is None and abs(onset.sample - expected) <= reach
        ]
        untold += [
            spike for spike in stimuli.held if self._may_belong(spike, abs(spike.sample - expected) <= near)
        ]
        untold.sort(key=lambda found: abs(found.sample - expected))
        nearest = next((found for found in untold if _may_be_marked(found, told)), None)
        distance = abs(nearest.sample - expected) if nearest else NEVER
        if distance > near:
            # Wait for a nearer artifact, but not past the deadline of this pulse or of the one before.
            in_doubt = abs(self._streak) < COAST_PERIODS or distance <= reach
            patience = min(near, self._urgent) if stimuli.open else min(reach, distance) if in_doubt else near
            if (
                give_up := self._before_next(told, expected + min(patience, self._hold - self._near), now)
            ) > now:
                return give_up
        if isinstance(nearest, Spike) and distance <= reach:
            nearest = stimuli.add(nearest.sample, stimuli.trains.identify(nearest.sample, True), nearest)
        if isinstance(nearest, Onset):
            self._pair(nearest, told)
        else:
            self._add_unseen(told, now)
        return now

    def _before_next(self, told: Stimulus, give_up: int, now: int) -> int:
        """The earlier of `give_up` and the time at which the next trigger must be settled."""
        for following in itertools.islice(self._waiting, 1, None):
            if following.sample >= now:
                return min(give_up, following.sample + self._near) if following.sample < give_up else give_up
            if following.sample - told.sample >= self._stimuli.same:
                return min(give_up, following.sample + self._near)
        return give_up

    def _may_belong(self, spike: Spike, is_near: bool) -> bool:
        """Whether a trigger is proof enough for a doubtful spike."""
        stimuli = self._stimuli
        if (
            spike.sample < stimuli.closed_until
            or not stimuli.proof.is_fast(spike)
            or not stimuli.is_free(spike.sample, None, spike.look.channel)
        ):
            return False
        if any(
            train.channels[spike.look.channel] and train.at_mains_rate and stimuli.trains.is_background(train)
            for train in stimuli.trains.all
        ):
            return False
        if is_near:
            return self._streak > 0 or spike.strength >= CLEAR
        # Once the offset is known, only a change that lasts is sought further away.
        return stimuli.proof.is_sharp(spike) and (
            self._known_offset is None or self._streak <= 1 - COAST_PERIODS
        )

    def _pair(self, onset: Onset, told: Stimulus) -> None:
        stimuli, distance, per_ms = self._stimuli, onset.sample - told.sample, self._grid.per_ms
        self._paired += 1
        self._streak = max(self._streak, 0) + 1
        if self._may_be_wave(onset, distance):
            distance, exact = 0, True
        else:
            gain = max(OFFSET_GAIN, 1 / self._streak)
            if self._streak > 1:
                self._scatter += gain * (abs(distance - self._offset) - self._scatter)
            self._offset += gain * (distance - self._offset)
            self._known_offset = self._offset if self._streak >= COAST_PERIODS else self._known_offset
            # Whole samples scatter a little by themselves.
            exact = self._scatter <= max(JITTER_MS * per_ms, 0.75)
            # A band-limited artifact is found a little after it began.
            is_sharp = onset.train and any(map(stimuli.proof.is_sharp, onset.train.spikes))
            exact &= -EXACT_MS * per_ms <= self._offset <= (EXACT_MS * per_ms if is_sharp else self._near)
        if (
            exact
            and abs(distance) <= self._near
            and onset in stimuli.open
            and told.sample >= stimuli.closed_until
        ):
            stimuli.move(onset, told.sample)
        self._claim(onset, told)

    def _may_be_wave(self, onset: Onset, distance: int) -> bool:
        """Whether what was found after a steady trigger is as likely its wave, or a blunt artifact's top."""
        per_ms, (m_from, m_to), proof = self._grid.per_ms, self.m_window, self._stimuli.proof
        if 0 < m_from / 2 <= distance <= m_to + self._near:
            # A wave that comes within 3 ms is a small animal's, and nearly as fast as an artifact.
            return not (onset.spike and proof.is_fast(onset.spike, 10.0 if m_from < 3 * per_ms else 1.5))
        # A single pulse has no rhythm that could bear its spike out against the trigger.
        if onset.train and not onset.train.period and onset.spike and not proof.is_unmistakable(onset.spike):
            is_near = -self._near <= distance <= BLUNT_MS * per_ms
            return is_near or not self._stimuli.finder.stands_out(onset.spike, onset.sample - distance)
        if not (onset.train and proof.is_slow(onset.train)) or abs(distance) > BLUNT_MS * per_ms:
            return False
        if self._known_offset is None and (onset.spike is None or onset.spike.strength < CLEAR):
            return True
        exact = EXACT_MS * per_ms
        return distance > exact and self._scatter <= exact and self._offset > -exact

    def _add_unseen(self, told: Stimulus, now: int) -> None:
        stimuli = self._stimuli
        # A trigger without an artifact, early in a train whose artifacts show, is a bounce.
        if (
            told.sample - self._last_told < 0.75 * stimuli.trains.period
            and self._streak >= COAST_PERIODS
            and not has_settings(told)
        ):
            self.bounced += 1
            return
        self.unseen += 1
        self._streak = min(self._streak, 0) - 1
        self._last_told = told.sample
        self._offset = self._known_offset or 0.0  # A chance pairing or two does not move the later triggers.
        late = round(self._offset) if abs(self._offset) > EXACT_MS * self._grid.per_ms else 0
        sample = min(told.sample + late, now - 1)
        if sample >= stimuli.closed_until and stimuli.is_free(sample):
            train = stimuli.trains.told(sample)
            if onset := stimuli.add(sample, train, None):
                onset.seen = False
                self._claim(onset, told)

    def _claim(self, onset: Onset, told: Stimulus) -> None:
        onset.told, self._last_told, self._claimed = told, told.sample, self._claimed + 1
        if onset.train:
            onset.train.marked = True
        # A line that is high from the start says nothing.
        self._stimuli.trains.has_triggers |= told.sample > 0


def _may_be_marked(found: Onset | Spike, told: Stimulus) -> bool:
    return (
        not isinstance(found, Onset)
        or not found.train
        or found.train.is_marked_by(found.ordinal, found.sample - told.sample)
    )


def has_settings(told: Stimulus) -> bool:
    return not (math.isnan(told.current_ma) and math.isnan(told.width_us))


def _order(told: Stimulus) -> tuple[int, bool]:
    """By time; at one sample, the same way round whichever arrived first."""
    return told.sample, not has_settings(told)
