"""Decides which spikes are stimuli, from the EMG alone.

One spike proves nothing: it may be a glitch or a motor unit. A stimulus keeps the beat of the running train,
looks like an earlier stimulus, repeats itself as only a machine does, or evokes a response.
"""

import math
from collections import deque

import numpy as np

from rtemg.dsp.grid import Grid
from rtemg.dsp.spikes import Spike, SpikeFinder
from rtemg.ring import Ring

# Spikes closer than this are one stimulus: just under the period at 100 Hz.
SAME_PULSE_MS = 8.8
# The longest period that is a train: 10 Hz, with a margin.
SLOWEST_TRAIN_MS = 125.0
# Motor units seldom fire faster than this, so slower spikes must keep the beat once more.
MOTOR_UNIT_MS = 55.0
# How far off the beat a stimulus may be: its own jitter and that of finding its onset.
BEAT_MS = 0.9
# A clear one may be this far off, as when another stimulator channel has become the first.
SLOT_MS = 4.0
# The beat is kept over this many periods, so a lost pulse does not lose the train.
COAST_PERIODS = 3
# Evidence that voluntary EMG seldom reaches, and that it hardly ever does.
CLEAR, STRONG = 25.0, 60.0
# Spikes in a row that make a train: strong and sharp ones, strong ones, any.
BEATS_SHARP, BEATS_STRONG, BEATS_WEAK = 2, 3, 5
# No M wave is this sharp, and no amplifier for EMG makes an artifact slower than that.
SHARP_HZ, SLOWEST_HZ = 600.0, 230.0
# Correlation at which two spikes are alike. A sharp one changes with the sampling phase.
ALIKE, ALIKE_SHARP, ALIKE_ON_BEAT = 0.9, 0.75, 0.6
# Out of the blue, a spike must be all but the same as an earlier stimulus.
SAME, SAME_SIZE_FACTOR = 0.97, 1.6
# Alike spikes differ in size by less than this factor; on the beat, the current may have changed.
SIZE_FACTOR, SIZE_FACTOR_ON_BEAT = 2.5, 8.0
# A spike below this share of another in the same period is part of the response to that one.
DOMINANT_SHARE = 0.2
# An evoked response swings both ways within this span, by this many times what came before.
RESPONSE_MS, RESPONSE_FACTOR = (3.0, 30.0), 5.0
REMEMBERED = 8


class Train:
    """What is known of the running train.

    Attributes:
        period: Samples between stimuli in the latest train; 0 before the first.
    """

    def __init__(self, grid: Grid, finder: SpikeFinder, ring: Ring) -> None:
        self._grid, self._finder, self._ring = grid, finder, ring
        self._beat = grid.samples(BEAT_MS) + grid.bin // 2 + 1
        self._same, self._slot, self._motor_unit, self._longest = map(
            grid.samples, (SAME_PULSE_MS, SLOT_MS, MOTOR_UNIT_MS, SLOWEST_TRAIN_MS)
        )
        # At 1 kHz even a step is hardly sharper than an M wave.
        self._slowest_hz, self._sharp_hz = (
            min(SLOWEST_HZ, 160 * grid.per_ms),
            min(SHARP_HZ, 310 * grid.per_ms),
        )
        self._stimuli: deque[Spike] = deque(maxlen=REMEMBERED)
        self._doubtful: deque[Spike] = deque(maxlen=8 * REMEMBERED)
        self._last, self._interval = -(2**62), 0
        self.period = 0

    def due(self) -> tuple[int, int]:
        """The samples between which the next stimulus is expected."""
        beat = self._last + self.period
        return beat - self._beat, beat + self._beat

    def accept(self, sample: int, spike: Spike | None) -> None:
        """Learn from a stimulus, however it was found."""
        interval = sample - self._last
        steady = self._beats(sample, self._beat) == 1
        # One odd interval is a lost pulse or the start of a burst; two that agree are a new rate.
        if interval <= self._longest and (
            steady or not self.period or abs(interval - self._interval) <= self._beat
        ):
            self.period = interval
        self._last, self._interval = sample, interval
        # A glitch on top of a stimulus is not what the others look like.
        if spike is not None and not spike.weak and (not spike.lone or self._may_be_lone()):
            self._stimuli.appendleft(spike)

    def is_fast(self, spike: Spike) -> bool:
        """Whether it is too fast for an M wave."""
        return spike.frequency_hz >= self._slowest_hz

    def is_sharp(self, spike: Spike) -> bool:
        """Whether it is surely no muscle's. Noise makes a faint spike seem sharp."""
        return spike.frequency_hz >= self._sharp_hz and spike.strength >= CLEAR and not spike.weak

    def judge(self, spike: Spike) -> list[Spike]:
        """The spikes that this one proves to be stimuli, oldest first: none, itself, or earlier ones too."""
        if self._keeps_beat(spike):
            return [spike]
        if spike.weak or not self.is_fast(spike):
            return []
        run = self._run_ending_at(spike)
        if not run and self._is_known(spike):
            run = [spike]
        if not run:
            self._doubtful.append(spike)
        return run

    def evoked_response(self, spike: Spike) -> bool:
        """Whether a wave follows this spike out of a quiet signal. RESPONSE_MS must have passed."""
        start, stop = map(self._grid.samples, RESPONSE_MS)
        signal = self._ring.read(spike.sample - stop, spike.sample + stop)[:, spike.channel]
        before, after = signal[: stop - start], signal[stop + start :]
        level = before.mean()
        swing = min(after.max() - level, level - after.min())
        smooth = np.abs(np.diff(after, 2)).max() < swing
        return bool(smooth and swing > RESPONSE_FACTOR * np.ptp(before))

    def _may_be_lone(self) -> bool:
        return 2 * sum(known.lone for known in self._stimuli) >= len(self._stimuli)

    def _beats(self, sample: int, tolerance: int) -> int:
        """How many periods after the last stimulus `sample` lies; 0 if it is off the beat."""
        if not self.period:
            return 0
        beats = round((sample - self._last) / self.period)
        on_beat = beats <= COAST_PERIODS and abs(sample - self._last - beats * self.period) <= tolerance
        return beats if on_beat else 0

    def _keeps_beat(self, spike: Spike) -> bool:
        fast = not spike.weak and not spike.lone and self.is_fast(spike)
        clear = fast and spike.strength >= CLEAR
        exact = self._beats(spike.sample, self._beat)
        if not exact and not (clear and self._beats(spike.sample, min(self._slot, self.period // 8))):
            return False
        if exact and fast and spike.strength >= STRONG:
            return True
        for known in self._stimuli:
            likeness, size = self._finder.likeness(spike.sample, known)
            if size >= 1 / SIZE_FACTOR_ON_BEAT and (clear or likeness >= ALIKE_ON_BEAT):
                return True
        return False

    def _is_known(self, spike: Spike) -> bool:
        """Whether it is so like an earlier stimulus that it is one, though off the beat."""
        rate_change = self.period / 2 <= spike.sample - self._last <= COAST_PERIODS * self.period
        for known in self._stimuli if spike.strength >= CLEAR else ():
            likeness, size = self._finder.likeness(spike.sample, known)
            if (
                likeness >= (ALIKE if rate_change else SAME)
                and 1 / SAME_SIZE_FACTOR <= size <= SAME_SIZE_FACTOR
            ):
                return True
        return False

    def _alike(self, spike: Spike, other: Spike) -> bool:
        likeness, size = self._finder.likeness(spike.sample, other)
        needed = ALIKE_SHARP if self.is_sharp(spike) and self.is_sharp(other) else ALIKE
        return likeness >= needed and 1 / SIZE_FACTOR <= size <= SIZE_FACTOR

    def _run_ending_at(self, spike: Spike) -> list[Spike]:
        """Earlier doubtful spikes that make a train with this one, and itself; else nothing."""
        for other in reversed(self._doubtful):
            # What repeats between the stimuli of a train belongs to their responses.
            if other.sample <= self._last and not self._outdoes_train(spike):
                break
            if other.band == spike.band and spike.strength < DOMINANT_SHARE * other.strength:
                break
            interval = spike.sample - other.sample
            beats = self._beats_needed(spike, other) if interval >= self._same else 0
            if not beats:
                continue
            run = [spike]
            for earlier in reversed(self._doubtful):
                if len(run) < beats and abs(run[0].sample - earlier.sample - interval) <= self._beat:
                    run.insert(0, earlier)
            if len(run) == beats and self._is_run(run):
                return run
        return []

    def _outdoes_train(self, spike: Spike) -> bool:
        """Whether it is a sharper artifact than any muscle or filter makes, and as large as the train's."""
        return spike.frequency_hz > 2 * SHARP_HZ and all(
            spike.strength > known.strength / 2 for known in self._stimuli
        )

    def _beats_needed(self, spike: Spike, other: Spike) -> int:
        """How many spikes at the interval of these two make a train; 0 if no number would."""
        interval = spike.sample - other.sample
        strong = math.sqrt(spike.strength * other.strength) >= STRONG and not (spike.lone and other.lone)
        sharp = strong and self.is_sharp(spike) and self.is_sharp(other)
        if interval > self._longest:
            return BEATS_STRONG if sharp else 0
        if spike.lone and other.lone and not (self._stimuli and self._may_be_lone()):
            return BEATS_WEAK
        if self._stimuli and abs(interval - self.period) <= self._beat:  # The next burst of a known train.
            return BEATS_SHARP if min(spike.strength, other.strength) >= CLEAR else BEATS_STRONG
        return (
            BEATS_SHARP if sharp else (BEATS_STRONG if strong else BEATS_WEAK) + (interval > self._motor_unit)
        )

    def _is_run(self, run: list[Spike]) -> bool:
        spike, known_rate = run[-1], abs(run[-1].sample - run[-2].sample - self.period) <= self._beat
        if len(run) == BEATS_SHARP and not known_rate:
            return self._alike(spike, run[0])
        if known_rate and min(other.strength for other in run) >= STRONG:
            return True
        for other in run[:-1]:
            likeness, size = self._finder.likeness(spike.sample, other)
            if likeness < ALIKE_ON_BEAT or not 1 / SIZE_FACTOR_ON_BEAT <= size <= SIZE_FACTOR_ON_BEAT:
                return False
        return True
