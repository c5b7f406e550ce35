"""What is known of one stimulator output, and of one of its stimuli."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.core.stream import Stimulus
from rtemg.engine.detect.looks import Look, learn_sizes, unlikeness
from rtemg.engine.detect.spikes import Spike
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import direct
from rtemg.engine.numeric.linear import LEARNING

NEVER = 2**62
NO_DOSE = Stimulus(-NEVER)
# Spikes closer than this are one stimulus: under the period at 100 Hz, and that of spiky hum at 120 Hz.
SAME_PULSE_MS = 8.2
# The longest period that spikes alone make a train of: 10 Hz, with a margin.
SLOWEST_TRAIN_MS = 125.0
# How far off the beat a stimulus may be: its own jitter and that of finding its onset.
BEAT_MS = 0.9
# A clear one may be this far off, as when another stimulator channel has become the first.
SLOT_MS = 4.0
# The beat is kept over this many periods, so a lost pulse does not lose the train. As many stimuli without a
# trigger make it one that the triggers do not mark.
COAST_PERIODS = 3
REMEMBERED = 8


def beat_tolerance(grid: Grid) -> int:
    """Samples by which a stimulus may be off its beat."""
    return grid.samples(BEAT_MS) + grid.bin // 2 + 1


class Train:
    """Attributes:
    number: What its pulses are known by.
    count, steady, last: Its stimuli so far, those in a row that kept the beat, and the latest.
    period: Samples between them; 0 while unknown.
    due: The next beat that has not been looked at; NEVER once the train has ended.
    spikes: The latest that it was found by, newest first.
    look: Its matched filter. If it is `blunt`, no spike shows it and only this finds it.
    sizes: Of its artifact on each channel; `strangers` is above 0 if one of the last two had others.
    scatter: How unlike those its own stimuli are, on average.
    channels: Where its artifact shows at all, which may be `everywhere`.
    is_firm: Several stimuli have kept this period.
    at_mains_rate: It keeps the rate of the mains, or twice that.
    marked: Triggers or events tell of it.
    """

    def __init__(self, number: int, grid: Grid, channels: int) -> None:
        self.number = number
        self.slot = grid.samples(SLOT_MS)
        self.beat = beat_tolerance(grid)
        self.count = self.steady = self.strangers = self._interval = self._misses = self._strays = 0
        self.last, self.period, self.due = -NEVER, 0.0, NEVER
        self._cycles_per_sample, self._slowest = 0.6 / grid.per_ms, grid.samples(SLOWEST_TRAIN_MS)
        self.everywhere, self.scatter, self._compared = True, 0.0, 0
        self.spikes: deque[Spike] = deque(maxlen=REMEMBERED)
        self.look: Look | None = None
        self.sizes: Floats = np.zeros(channels)
        self.channels: Bools = np.ones(channels, np.bool_)
        self._shows: Floats = np.ones(channels)
        self.marked = self.blunt = self.at_mains_rate = self.is_firm = False
        self._coincided = -NEVER, 0

    def _keeps_mains_rate(self) -> bool:
        cycles = self.period * self._cycles_per_sample
        spread = 0.012 * cycles + 0.5 * self._cycles_per_sample
        # In cycles of 600 Hz, the periods of 50, 60, 100 and 120 Hz are whole.
        return cycles < 13 and round(cycles) in (5, 6, 10, 12) and abs(cycles - round(cycles)) < spread

    @property
    def has_lone_spikes(self) -> bool:
        return 2 * sum(spike.lone for spike in self.spikes) >= len(self.spikes)

    @property
    def has_ended(self) -> bool:
        return self.period > 0 and self.due == NEVER

    def beats(self, sample: int, tolerance: float) -> int:
        """How many periods after the last stimulus `sample` lies; 0 if it is off the beat."""
        beats = round((sample - self.last) / self.period) if self.period else 0
        on_beat = 0 < beats <= COAST_PERIODS and abs(sample - self.last - beats * self.period) <= tolerance
        return beats if on_beat else 0

    def is_apart_from(self, other: "Train | None") -> bool:
        """Whether the two show on other channels, as stimulators on different limbs do."""
        if other is None or other is self or self.everywhere or other.everywhere:
            return False
        fewer = min(np.count_nonzero(self.channels), np.count_nonzero(other.channels))
        return bool(4 * np.count_nonzero(self.channels & other.channels) <= fewer)

    def learn_sizes(self, found: Floats) -> None:
        """Take in the `looks.sizes` of one of its stimuli."""
        self.strangers = max(self.strangers - 1, 0)
        unlike, size = direct(unlikeness)(found, self.sizes)
        if size == size:
            self._compared += 1
            self.scatter += max(LEARNING, 1 / self._compared) * (unlike - self.scatter)
        self.everywhere = direct(learn_sizes)(found, self.sizes, self._shows, self.channels)

    def drifts_past(self, other: "Train") -> bool:
        """Whether both have a firm beat, and another."""
        if not (self.is_firm and other.is_firm):
            return False
        ratio = max(self.period, other.period) / min(self.period, other.period)
        return abs(ratio - round(ratio)) > 0.05

    def end(self) -> None:
        """Another train has taken over its beat."""
        self._misses, self.due = COAST_PERIODS, NEVER

    def miss(self) -> None:
        """Nothing came when it was due."""
        self._misses += 1
        self._expect()

    def set_beat(self, last: int, period: float) -> None:
        self.last, self.period = last, period
        self._expect()

    def _expect(self) -> None:
        # A stimulus that falls on a spike of hum moves it, so one odd period does not show that it is none.
        self._strays = 0 if self._keeps_mains_rate() else self._strays + 1
        self.at_mains_rate = not self._strays or (self.at_mains_rate and self._strays < REMEMBERED)
        running = self.period and self._misses < COAST_PERIODS
        self.due = self.last + round((self._misses + 1) * self.period) if running else NEVER

    def accept(self, sample: int, spike: Spike | None) -> None:
        """Learn from a stimulus, however it was found."""
        interval = sample - self.last
        if interval <= 0:
            return
        beats = self.beats(sample, self.beat)
        self.steady = min(self.steady + 1, REMEMBERED) if beats else self.steady // 2
        if beats == 1:
            self.period += 2 * LEARNING * (interval - self.period)
        elif interval <= self._slowest and (not self.period or self._is_new_period(interval)):
            self.period, self.is_firm = interval, False
        self.is_firm |= self.steady >= 2
        self.count, self.last, self._interval, self._misses = self.count + 1, sample, interval, 0
        self._expect()
        # A glitch on top of a stimulus is not what the others look like.
        if spike is not None and not spike.weak and (not spike.lone or self.has_lone_spikes):
            self.spikes.appendleft(spike)
            self.look = self.look if self.blunt else spike.look

    def _is_new_period(self, interval: int) -> bool:
        """One odd interval is a lost pulse or the start of a burst, and two that agree are a new rate.

        One is enough if it shows that every second or third stimulus had been hidden by another train's.
        """
        divides = any(abs(self.period - parts * interval) <= self.beat for parts in (2, 3))
        return abs(interval - self._interval) <= self.beat or (divides and interval > 5 * self.slot)

    def is_marked_by(self, ordinal: int, distance: int) -> bool:
        """Note a trigger `distance` from its stimulus of this number. One may be chance; two are not."""
        last, last_distance = self._coincided
        again = 0 < ordinal - last <= (1 if self.at_mains_rate else COAST_PERIODS)
        self._coincided = self._coincided if ordinal == last else (ordinal, distance)
        return (
            self.marked
            or ordinal <= COAST_PERIODS
            or (again and abs(distance - last_distance) <= 3 * self.beat)
        )


@dataclass(slots=True, eq=False)
class Onset:
    """One stimulus.

    Attributes:
        sample: When it came.
        start, next_start: The first sample that its artifact can have touched, and that of its train's next.
        train, ordinal: Its train and its number in that. A spike that is not yet proven has no train.
        seen: It was found in the EMG, by this `spike` or by a matched filter.
        told, dose: The trigger or event that belongs to it, and whatever gives its current and width.
        is_interference: It is masked, but gives no pulse.
    """

    sample: int
    start: int
    train: Train | None
    ordinal: int = 0
    seen: bool = True
    spike: Spike | None = None
    told: Stimulus | None = None
    dose: Stimulus = NO_DOSE
    next_start: int = NEVER
    is_interference: bool = False
