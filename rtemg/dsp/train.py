"""Decides which spikes are stimuli, from the EMG alone.

One spike proves nothing: it may be a glitch or a motor unit. A stimulus keeps the beat of the running train,
looks like an earlier stimulus, repeats itself as only a machine does, or evokes a response.
"""

from collections import deque

import numpy as np

from rtemg.dsp.grid import Grid
from rtemg.dsp.spikes import Spike, SpikeFinder
from rtemg.ring import Ring

# Spikes closer than this are one stimulus: just under the period at 100 Hz.
SAME_PULSE_MS = 8.5
# The longest period that is a train: 10 Hz, with a margin.
SLOWEST_TRAIN_MS = 125.0
# Motor units seldom fire faster than this, so slower spikes must keep the beat for longer.
MOTOR_UNIT_MS = 55.0
BEATS_FAST, BEATS_SLOW = 3, 5
# How far off the beat a stimulus may be: its own jitter and that of finding its onset.
BEAT_MS = 0.9
# The beat is kept over this many periods, so a lost pulse does not lose the train.
COAST_PERIODS = 3
# Nothing that a muscle makes is this sharp, and no amplifier for EMG slows an artifact more than that.
SHARP_HZ, SLOWEST_HZ = 600.0, 230.0
# Correlation at which two spikes are alike. A sharp one changes with the sampling phase.
ALIKE, ALIKE_SHARP, ALIKE_ON_BEAT = 0.9, 0.75, 0.6
# Alike spikes differ in size by less than this factor; on the beat, the current may have dropped.
SIZE_FACTOR, SIZE_FACTOR_ON_BEAT = 2.5, 8.0
# A spike below this share of another in the same period is part of the response to that one.
DOMINANT_SHARE = 0.2
# An evoked response swings both ways within this span, by this many times what came before.
RESPONSE_MS, RESPONSE_FACTOR = (3.0, 30.0), 5.0
REMEMBERED = 8


class Train:
    """What is known of the running train.

    Attributes:
        period: Samples between the latest stimuli; 0 if they are not a train.
        steady: The latest stimulus kept the beat.
    """

    def __init__(self, grid: Grid, finder: SpikeFinder, ring: Ring) -> None:
        self._grid, self._finder, self._ring = grid, finder, ring
        self._beat = grid.samples(BEAT_MS) + grid.bin // 2 + 1
        self._longest = grid.samples(SLOWEST_TRAIN_MS)
        self._stimuli: deque[Spike] = deque(maxlen=REMEMBERED)
        self._doubtful: deque[Spike] = deque(maxlen=8 * REMEMBERED)
        self._last = -(2**62)
        self.period = 0
        self.steady = False

    def due(self) -> tuple[int, int]:
        """The samples between which the next stimulus is expected."""
        beat = self._last + self.period
        return beat - self._beat, beat + self._beat

    def accept(self, sample: int, spike: Spike | None) -> None:
        """Learn from a stimulus, however it was found."""
        interval, beats = sample - self._last, self._beats(sample)
        self.steady = beats == 1
        if beats <= 1 or self._skipped:
            self.period = interval if interval <= self._longest else 0
        self._skipped = beats > 1
        self._last = sample
        if spike is not None and not spike.weak:
            self._stimuli.appendleft(spike)

    _skipped = False

    def judge(self, spike: Spike) -> list[Spike]:
        """The spikes that this one proves to be stimuli, oldest first: none, itself, or earlier ones too."""
        if self._keeps_beat(spike):
            return [spike]
        if spike.weak or spike.frequency_hz < SLOWEST_HZ:
            return []
        if any(self._alike(spike, known) for known in self._stimuli):
            return [spike]
        run = self._run_ending_at(spike)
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
        smooth = np.abs(np.diff(after, 2)).max() < swing / 2
        return bool(smooth and swing > RESPONSE_FACTOR * np.ptp(before))

    def _beats(self, sample: int) -> int:
        """How many periods after the last stimulus `sample` lies; 0 if it is off the beat."""
        if not self.period:
            return 0
        beats = round((sample - self._last) / self.period)
        on_beat = beats <= COAST_PERIODS and abs(sample - self._last - beats * self.period) <= self._beat
        return beats if on_beat else 0

    def _keeps_beat(self, spike: Spike) -> bool:
        if not self._beats(spike.sample):
            return False
        clear = not spike.weak and spike.frequency_hz >= SLOWEST_HZ
        for known in self._stimuli:
            likeness, size = self._finder.likeness(spike.sample, known)
            if (clear or likeness >= ALIKE_ON_BEAT) and size >= 1 / SIZE_FACTOR_ON_BEAT:
                return True
        return False

    def _alike(self, spike: Spike, other: Spike) -> bool:
        likeness, size = self._finder.likeness(spike.sample, other)
        needed = ALIKE_SHARP if is_sharp(spike) and is_sharp(other) else ALIKE
        return likeness >= needed and 1 / SIZE_FACTOR <= size <= SIZE_FACTOR

    def _run_ending_at(self, spike: Spike) -> list[Spike]:
        """Earlier doubtful spikes that make a train with this one, and itself; else nothing."""
        rivals = [*self._doubtful, *self._stimuli]
        for other in reversed(self._doubtful):
            interval = spike.sample - other.sample
            if interval < self._grid.samples(SAME_PULSE_MS):
                continue
            if any(
                rival.sample > other.sample - self._beat
                and rival.band == spike.band
                and spike.strength < DOMINANT_SHARE * rival.strength
                for rival in rivals
            ):
                break
            if is_sharp(spike) and is_sharp(other):
                beats = 2 if interval <= self._longest else BEATS_FAST
            elif interval <= self._longest:
                beats = BEATS_FAST if interval <= self._grid.samples(MOTOR_UNIT_MS) else BEATS_SLOW
            else:
                continue
            run = self._on_beat(spike, interval, beats)
            if len(run) == beats and all(self._alike_in_run(spike, earlier, beats) for earlier in run[:-1]):
                return run
        return []

    def _on_beat(self, spike: Spike, interval: int, beats: int) -> list[Spike]:
        run = [spike]
        for other in reversed(self._doubtful):
            if len(run) < beats and abs(run[0].sample - other.sample - interval) <= self._beat:
                run.insert(0, other)
        return run

    def _alike_in_run(self, spike: Spike, other: Spike, beats: int) -> bool:
        if beats == 2:
            return self._alike(spike, other)
        likeness, size = self._finder.likeness(spike.sample, other)
        return likeness >= ALIKE_SHARP and 1 / SIZE_FACTOR_ON_BEAT <= size <= SIZE_FACTOR_ON_BEAT


def is_sharp(spike: Spike) -> bool:
    return spike.frequency_hz >= SHARP_HZ and not spike.weak
