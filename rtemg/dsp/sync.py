"""Joins what the EMG shows with what triggers, sync events and markers say, into one list of stimuli.

Time here is the number of samples that have been searched for spikes.
"""

import bisect
import itertools
import math
from collections import deque
from dataclasses import dataclass

from rtemg.dsp.grid import SLOWEST_PER_MS, Grid
from rtemg.dsp.spikes import Spike
from rtemg.dsp.train import CLEAR, RESPONSE_MS, SAME_PULSE_MS, Train
from rtemg.stream import Stimulus

NEVER = 2**62
# A filtered artifact can begin this long before the point at which it is found.
GUARD_MS = 0.4
# A doubtful spike holds the clean signal back for this long, in case the next one proves it.
HOLD_MS = 52.0
# A trigger this near its artifact is exact, unless such distances scatter by more than JITTER_MS.
EXACT_MS, JITTER_MS = 1.0, 0.3
# How far from its expected place a trigger's artifact is sought: always, and at the most.
NEAR_MS, FAR_MS = 2.5, 50.0
# While an earlier pulse waits to be reported, the search for a late artifact ends after this long.
URGENT_MS = 4.0
# After this many triggers in a row with (or without) an artifact, the next is expected to be the same.
SETTLED = 3
# A trigger without an artifact, sooner than this share of the period after one with, is a bounce.
BOUNCE_SHARE = 0.75
# Share of each new distance that goes into the measured offset.
OFFSET_GAIN = 0.1


@dataclass(slots=True)
class Onset:
    """One stimulus.

    Attributes:
        sample: When it came.
        start: The first sample that its artifact can have touched.
        seen: It was found in the EMG.
        told: The trigger or event that belongs to it.
    """

    sample: int
    start: int
    seen: bool
    told: Stimulus | None = None


class Sync:
    """Attributes:
    open: Stimuli whose response has not been processed, oldest first.
    closed_until: No new stimulus can start before this sample; whoever uses up samples moves it on.
    """

    def __init__(self, grid: Grid, train: Train) -> None:
        self._grid, self._train = grid, train
        self._guard, self._hold, self._same, self._near, self._far, self._response = map(
            grid.samples, (GUARD_MS, HOLD_MS, SAME_PULSE_MS, NEAR_MS, FAR_MS, RESPONSE_MS[1])
        )
        # At the lowest rates an artifact is well under way before it stands out.
        self._guard += grid.per_ms < SLOWEST_PER_MS
        self._urgent = grid.samples(URGENT_MS)
        self._waiting: list[Stimulus] = []
        self._held: deque[Spike] = deque()
        self._lone: deque[Spike] = deque()
        self._recent: deque[Onset] = deque(maxlen=32)
        self._last_told, self._end = -NEVER, NEVER
        self._offset = self._scatter = 0.0
        self._known_offset: float | None = None
        self._paired = self._streak = self._untold = 0
        self.open: deque[Onset] = deque()
        self.closed_until = 0
        self.last = -NEVER
        self.bounced = self.unseen = 0

    @property
    def missing(self) -> int:
        """Stimuli found without a trigger, in a stream that has triggers."""
        return self._untold if self._last_told > -NEVER else 0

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
        self._end = samples

    def see(self, spike: Spike) -> None:
        proven = self._train.judge(spike)
        for stimulus in proven:
            self._add(stimulus.sample, stimulus)
        if not proven:
            self._held.append(spike)
            if self._train.is_sharp(spike):
                self._lone.append(spike)

    def update(self, now: int) -> int:
        """Settle whatever can be settled by now. Returns when to be called again."""
        while self._lone and now >= self._lone[0].sample + self._response:
            spike = self._lone.popleft()
            if spike.sample >= self.last + self._far and self._train.evoked_response(spike):
                self._add(spike.sample, spike)
        wake = self._settle_triggers(now)
        while self._held and (
            now >= self._held[0].sample + self._hold or not self._is_free(self._held[0].sample)
        ):
            self._held.popleft()
        if self._held:
            wake = min(wake, self._held[0].sample + self._hold)
        if self._lone:
            wake = min(wake, self._lone[0].sample + self._response)
        return wake

    def undecided_trigger(self, now: int) -> int:
        """The start of the earliest stimulus that a trigger may still add."""
        if not self._waiting or self._waiting[0].sample >= now:
            return NEVER
        return max(self._waiting[0].sample + round(self._offset), now - self._hold) - self._guard

    def undecided(self, now: int) -> int:
        """The first sample that may still turn out to belong to a stimulus."""
        first = self.open[0].start if self.open else NEVER
        if self._held:
            first = min(first, self._held[0].foot - self._guard)
        return min(first, self.undecided_trigger(now))

    def resume(self) -> int:
        """The first sample at which another stimulus can begin."""
        return self.last + self._same

    def _is_free(self, sample: int) -> bool:
        return sample >= self.resume() and sample >= self.closed_until

    def _add(self, sample: int, spike: Spike | None) -> Onset | None:
        if not self.resume() <= sample < self._end:
            return None
        self._train.accept(sample, spike)
        if sample < self.closed_until:
            return None
        # A doubtful spike just before it is the same stimulus: a test pulse, or a fainter stimulator channel.
        feet = [held.foot for held in self._held if 0 < sample - held.sample <= self._near]
        foot = min([spike.foot if spike else sample, *feet])
        onset = Onset(sample, max(foot - self._guard, self.closed_until), spike is not None)
        self.open.append(onset)
        self._recent.append(onset)
        self.last = sample
        self._untold += 1
        return onset

    def _settle_triggers(self, now: int) -> int:
        while self._waiting:
            told = self._waiting[0]
            if told.sample >= now:
                return told.sample + self._near
            if abs(told.sample - self._last_told) < self._same:
                self._note_repeat(told)
            elif (wake := self._settle(told, now)) > now:
                return wake
            del self._waiting[0]
        return NEVER

    def _note_repeat(self, told: Stimulus) -> None:
        """A second report of one stimulus is a bounce, unless just one of the two brings the settings."""
        onset = self._recent[-1] if self._recent else None
        if onset and onset.told and _has_settings(told) != _has_settings(onset.told):
            onset.told = told if _has_settings(told) else onset.told
        else:
            self.bounced += 1

    def _settle(self, told: Stimulus, now: int) -> int:
        """Pair a trigger with its artifact, or give up. Returns `now` when done, else when to retry."""
        expected = told.sample + round(self._offset)
        near = self._near + round(3 * self._scatter)
        reach = max(near, min(self._far, (told.sample - self._last_told) // 2))
        untold: list[Onset | Spike] = [onset for onset in self._recent if onset.told is None]
        untold += [
            spike for spike in self._held if self._may_belong(spike, abs(spike.sample - expected) <= near)
        ]
        nearest = min(untold, key=lambda found: abs(found.sample - expected), default=None)
        distance = abs(nearest.sample - expected) if nearest else NEVER
        if distance > near:
            # Wait for a nearer artifact, but not past the deadline of this pulse or of the one before.
            in_doubt = abs(self._streak) < SETTLED or distance <= reach
            give_up = expected + (
                min(reach, distance)
                if in_doubt and not self.open
                else min(near, self._urgent)
                if self.open
                else near
            )
            for following in itertools.islice(self._waiting, 1, None):
                if following.sample >= now:
                    if following.sample < give_up and now < give_up:
                        return min(give_up, following.sample + self._near)
                    break
                if following.sample - told.sample >= self._same:
                    give_up = min(give_up, following.sample + self._near)
                    break
            if now < give_up:
                return give_up
        if nearest and distance <= reach:
            onset = nearest if isinstance(nearest, Onset) else self._add(nearest.sample, nearest)
            if onset:
                self._pair(onset, told)
        else:
            self._add_unseen(told, now)
        return now

    def _may_belong(self, spike: Spike, is_near: bool) -> bool:
        """Whether a trigger is proof enough for a doubtful spike."""
        if not self._is_free(spike.sample) or not self._train.is_fast(spike):
            return False
        if is_near:
            return self._streak > 0 or spike.strength >= CLEAR
        # Once the offset is known, only a change that lasts is sought further away.
        return self._train.is_sharp(spike) and (self._known_offset is None or self._streak <= 1 - SETTLED)

    def _pair(self, onset: Onset, told: Stimulus) -> None:
        distance = onset.sample - told.sample
        self._paired += 1
        self._streak = max(self._streak, 0) + 1
        gain = max(OFFSET_GAIN, 1 / self._streak)
        if self._streak > 1:
            self._scatter += gain * (abs(distance - self._offset) - self._scatter)
        self._offset += gain * (distance - self._offset)
        self._known_offset = self._offset if self._streak >= SETTLED else self._known_offset
        per_ms = self._grid.per_ms
        # Whole samples scatter a little by themselves.
        exact = abs(self._offset) <= EXACT_MS * per_ms and self._scatter <= max(JITTER_MS * per_ms, 0.75)
        if exact and abs(distance) <= self._near and onset in self.open and told.sample >= self.closed_until:
            onset.sample = told.sample
            onset.start = max(min(onset.start, told.sample - 1), self.closed_until)
        self._claim(onset, told)

    def _add_unseen(self, told: Stimulus, now: int) -> None:
        early = told.sample - self._last_told < BOUNCE_SHARE * self._train.period
        if early and self._streak >= SETTLED:
            self.bounced += 1
            return
        self.unseen += 1
        self._streak = min(self._streak, 0) - 1
        self._last_told = told.sample
        self._offset = self._known_offset or 0.0  # A chance pairing or two does not move the later triggers.
        late = round(self._offset) if abs(self._offset) > EXACT_MS * self._grid.per_ms else 0
        if onset := self._add(min(told.sample + late, now - 1), None):
            self._claim(onset, told)

    def _claim(self, onset: Onset, told: Stimulus) -> None:
        onset.told = told
        self._untold -= 1
        self._last_told = told.sample


def _has_settings(told: Stimulus) -> bool:
    return not (math.isnan(told.current_ma) and math.isnan(told.width_us))


def _order(told: Stimulus) -> tuple[int, bool]:
    """By time; at one sample, the same way round whichever arrived first."""
    return told.sample, not _has_settings(told)
