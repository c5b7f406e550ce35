"""Decides which spikes are stimuli, from the EMG alone.

One spike proves nothing: it may be a glitch or a motor unit. A stimulus keeps the beat of a running train,
looks like an earlier stimulus, repeats itself as only a machine does, or evokes a response.
"""

import math
from collections import deque

import numpy as np

from rtemg.engine.detect.looks import match
from rtemg.engine.detect.spikes import UNMISTAKABLE, Spike
from rtemg.engine.detect.train import (
    COAST_PERIODS,
    NEVER,
    REMEMBERED,
    SAME_PULSE_MS,
    SLOT_MS,
    SLOWEST_TRAIN_MS,
    Train,
    beat_tolerance,
)
from rtemg.engine.detect.trains import Trains
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.ring import Ring

# Motor units seldom fire faster than this, so slower spikes must keep the beat once more.
MOTOR_UNIT_MS = 55.0
# Evidence that voluntary EMG seldom reaches, and that it hardly ever does.
CLEAR, STRONG = 25.0, 60.0
# No M wave is this sharp, and no amplifier for EMG makes a spike slower than that.
SHARP_HZ, SLOWEST_HZ = 600.0, 230.0
# The least correlation of two spikes and the largest factor between their sizes: on the beat, where the
# current may have changed; in a pair; and out of the blue.
ON_BEAT, PAIRED, SAME = (0.6, 8.0), (0.9, 2.5), (0.97, 1.6)
# An evoked response swings both ways within this span, by this many times what came before.
RESPONSE_MS, RESPONSE_FACTOR = (3.0, 30.0), 5.0


class Proof:
    def __init__(self, grid: Grid, ring: Ring, trains: Trains) -> None:
        self._grid, self._ring, self._trains = grid, ring, trains
        self._beat = beat_tolerance(grid)
        self._same, self._slot, self._motor_unit, self._longest = map(
            grid.samples, (SAME_PULSE_MS, SLOT_MS, MOTOR_UNIT_MS, SLOWEST_TRAIN_MS)
        )
        # At 1 kHz even a step is hardly sharper than an M wave.
        self._slowest_hz, self._sharp_hz = (
            min(SLOWEST_HZ, 160 * grid.per_ms),
            min(SHARP_HZ, 310 * grid.per_ms),
        )
        self._doubtful: deque[Spike] = deque(maxlen=8 * REMEMBERED)

    def is_fast(self, spike: Spike, times: float = 1.0) -> bool:
        """Whether it is too fast for an M wave, by this factor."""
        return spike.frequency_hz >= times * self._slowest_hz

    def is_sharp(self, spike: Spike) -> bool:
        """Whether it is surely no muscle's. Noise makes a faint spike seem sharp."""
        return spike.frequency_hz >= self._sharp_hz and spike.strength >= CLEAR and not spike.weak

    def is_unmistakable(self, spike: Spike) -> bool:
        """Whether not even a small animal's wave, or the start of a stored sweep, looks like it."""
        return (
            spike.frequency_hz >= min(2 * SHARP_HZ, 310 * self._grid.per_ms)
            and spike.strength >= UNMISTAKABLE
        )

    def is_slow(self, train: Train) -> bool:
        """Whether most of its spikes might as well be a muscle's, or the top of a blunt artifact."""
        crisp = sum(
            self.is_sharp(spike) or (self.is_fast(spike, 1.5) and spike.strength >= STRONG)
            for spike in train.spikes
        )
        return 2 * crisp <= len(train.spikes)

    def is_rival(self, spike: Spike) -> bool:
        """Whether it is too much like an artifact to be part of the response to a recent stimulus."""
        for train in self._trains.all:
            if not 0 < spike.sample - train.last < self._motor_unit or self._trains.is_background(train):
                continue
            known = list(train.spikes)[:3]
            if not known:
                return self.is_sharp(spike) and not train.blunt
            as_fast = spike.frequency_hz >= min(0.7 * min(old.frequency_hz for old in known), 2 * SHARP_HZ)
            as_strong = spike.strength >= max(CLEAR, min(old.strength for old in known) / 30)
            is_elsewhere = 2 * train.sizes[spike.look.channel] < train.sizes.max()
            if not (as_fast and as_strong and (is_elsewhere or self._has_form_of(train, spike))):
                return False
        return True

    def _has_form_of(self, train: Train, spike: Spike) -> bool:
        """Through one amplifier, all artifacts have one form. A clipped wave's corner lies at a rail."""
        around = self._ring.read(spike.sample - self._slot // 2, spike.sample + 1)[:, spike.look.channel]
        since = self._ring.read(train.last, spike.sample + 1)[:, spike.look.channel]
        if max(np.count_nonzero(around == rail) for rail in (since.min(), since.max())) >= 3:
            return False
        looks = spike.look, spike.look._replace(form=-spike.look.form)
        likeness = max(match(self._ring.data, look, train.last, self._slot // 2)[0] for look in looks)
        return likeness >= (PAIRED[0] + ON_BEAT[0]) / 2

    def judge(self, spike: Spike) -> list[Spike]:
        """The spikes that this one proves to be stimuli, oldest first: none, itself, or earlier ones too."""
        for train in self._trains.all:
            if self._keeps_beat(train, spike):
                return [spike]
        if spike.weak or not self.is_fast(spike):
            return []
        is_rival = self.is_rival(spike)
        run = self._run_ending_at(spike) if is_rival else []
        if not run and any(self._is_known(train, spike) for train in self._trains.all):
            run = [spike]
        if not run and is_rival:
            self._doubtful.append(spike)
        for proven in run[:-1]:
            self._doubtful.remove(proven)
        return run

    def evoked_response(self, spike: Spike) -> bool:
        """Whether a wave follows this spike out of a quiet signal. RESPONSE_MS must have passed."""
        start, stop = map(self._grid.samples, RESPONSE_MS)
        signal = self._ring.read(spike.sample - stop, spike.sample + stop)[:, spike.look.channel]
        before, after = signal[: stop - start], signal[stop + start :]
        level = before.mean()
        swing = min(after.max() - level, level - after.min())
        smooth = np.abs(np.diff(after, 2)).max() < swing
        return bool(smooth and swing > RESPONSE_FACTOR * np.ptp(before))

    def _likeness(self, spike: Spike, other: Spike) -> tuple[float, float]:
        return match(self._ring.data, other.look, spike.sample, 2 * self._grid.bin)[:2]

    def is_like(self, spike: Spike, other: Spike, least: float, factor: float) -> bool:
        likeness, size = self._likeness(spike, other)
        return likeness >= least and 1 / factor <= size <= factor

    def _keeps_beat(self, train: Train, spike: Spike) -> bool:
        fast = not spike.weak and not spike.lone and self.is_fast(spike)
        clear = fast and spike.strength >= CLEAR
        if not train.channels[spike.look.channel]:
            fast = clear = False
        exact = train.beats(spike.sample, train.beat)
        # A spike that changes with the sampling phase can make every second stimulus look like a train.
        halves = (
            abs(2 * (spike.sample - train.last) - train.period) <= train.beat
            and train.period > 4 * self._same
        )
        if halves and clear and self.is_sharp(spike) and train.spikes:
            return 2 * spike.strength > train.spikes[0].strength
        if not exact and not (clear and train.beats(spike.sample, min(self._slot, train.period // 8))):
            return False
        if exact and fast and spike.strength >= STRONG:
            return True
        for known in train.spikes:
            likeness, size = self._likeness(spike, known)
            if size >= 1 / ON_BEAT[1] and (clear or likeness >= ON_BEAT[0]):
                return True
        return False

    def _is_known(self, train: Train, spike: Spike) -> bool:
        """Whether it is so like an earlier stimulus that it is one, though off the beat."""
        if not train.steady and any(
            other.steady >= COAST_PERIODS and other.due < NEVER
            for other in self._trains.all
            if not self._trains.is_background(other)
        ):
            return False
        rate_change = train.period / 2 <= spike.sample - train.last <= COAST_PERIODS * train.period
        least = PAIRED[0] if rate_change else SAME[0]
        return spike.strength >= CLEAR and any(
            self.is_like(spike, known, least, SAME[1]) for known in train.spikes
        )

    def _run_ending_at(self, spike: Spike) -> list[Spike]:
        """Earlier doubtful spikes that make a train with this one, and itself; else nothing."""
        for other in reversed(self._doubtful):
            if other.look.channel != spike.look.channel and self._are_apart(spike, other):
                continue
            # Beside a far larger spike in the same period, this one is part of the response to that.
            if other.band == spike.band and spike.strength < other.strength / 5:
                break
            interval = spike.sample - other.sample
            known = [
                train
                for train in self._trains.all
                if train.spikes and abs(interval - train.period) <= self._beat
            ]
            beats = self._beats_needed(spike, other, bool(known)) if interval >= self._same else 0
            run = [spike]
            for earlier in reversed(self._doubtful) if beats else ():
                if len(run) < beats and abs(run[0].sample - earlier.sample - interval) <= self._beat:
                    run.insert(0, earlier)
            if len(run) == beats and self._is_run(run, bool(known)):
                return run
        return []

    def _are_apart(self, spike: Spike, other: Spike) -> bool:
        """Whether `spike` leaves no trace on the channel of `other`."""
        return self._likeness(spike, other)[1] < 0.02

    def _beats_needed(self, spike: Spike, other: Spike, is_known_rate: bool) -> int:
        """How many spikes at the interval of these two make a train; 0 if no number would."""
        interval, lone = spike.sample - other.sample, spike.lone and other.lone
        strong = math.sqrt(spike.strength * other.strength) >= STRONG and not lone
        sharp = strong and self.is_sharp(spike) and self.is_sharp(other)
        if interval > self._longest:
            return 3 if sharp else 0
        if lone and not any(train.spikes and train.has_lone_spikes for train in self._trains.all):
            return 5
        if is_known_rate:  # The next burst of a train.
            return 2 if min(spike.strength, other.strength) >= CLEAR else 3
        is_alone = all(
            train.due == NEVER or train.channels[spike.look.channel] or self._trains.is_background(train)
            for train in self._trains.all
        )
        return 2 if sharp and is_alone else (3 if strong else 5) + (interval > self._motor_unit)

    def _is_run(self, run: list[Spike], is_known_rate: bool) -> bool:
        spike = run[-1]
        if any(
            3 * run[k].strength < min(run[k - 1].strength, run[k + 1].strength)
            for k in range(1, len(run) - 1)
        ):
            return False  # Every other one is a wave.
        weakest = min(other.strength for other in run)
        if len(run) == 2 and not is_known_rate:  # A sharp spike changes with the sampling phase.
            least = PAIRED[0] if weakest < UNMISTAKABLE else (PAIRED[0] + ON_BEAT[0]) / 2
            return self.is_like(spike, run[0], least, PAIRED[1])
        if is_known_rate and weakest >= STRONG:
            return True
        if is_known_rate or weakest >= CLEAR or self._responses_repeat(run[:-1]):
            return all(self.is_like(spike, other, *ON_BEAT) for other in run[:-1])
        # Faint spikes that evoke nothing may be a charger's or a radio's. Those differ, or are a sample wide.
        is_glitch = min(other.frequency_hz for other in run) > 1e3 * self._grid.per_ms / 3
        return not is_glitch and all(self.is_like(spike, other, PAIRED[0], SAME[1]) for other in run[:-1])

    def _responses_repeat(self, run: list[Spike]) -> bool:
        """Whether the same signal follows all these spikes, as far as they are still in the ring."""
        ring, last = self._ring, run[-1]
        length = min(2 * self._same, ring.written - last.sample)
        *earlier, latest = (
            ring.read(other.sample, other.sample + length)[:, last.look.channel]
            for other in run
            if last.sample - other.sample < len(ring.data) // 2
        )
        unlike = [np.var(other - latest) / (np.var(other) + np.var(latest)) for other in earlier]
        return bool(unlike) and all(share < 1 - PAIRED[0] for share in unlike)
