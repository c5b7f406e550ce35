"""Decides when each stage runs. That depends on the signal alone, never on how it was cut into chunks."""

from bisect import bisect
from collections import deque

import numpy as np

from rtemg.core.config import Config, Window
from rtemg.core.results import Bools, Floats, Output, Pulse
from rtemg.core.stream import Stimulus
from rtemg.engine.clean.baseline import Baseline, release
from rtemg.engine.clean.mains import Mains
from rtemg.engine.detect.spikes import SpikeFinder, search
from rtemg.engine.detect.stimuli import HOLD_MS, Stimuli
from rtemg.engine.detect.sync import Sync, has_settings
from rtemg.engine.detect.train import NEVER, NO_DOSE, Onset
from rtemg.engine.numeric import jit
from rtemg.engine.numeric.frame import LEAD_MS
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import direct
from rtemg.engine.numeric.ring import Ring
from rtemg.engine.response import Cut, Responses

# The ring holds a block of the mains filter and the longest delay, with room to spare.
RING_MS = 320.0
# The clean signal trails the search by this much, so that a marker may be that late.
TRAIL_MS = 8.0


class Pipeline:
    """Attributes:
    taken, released: Samples that have come in, and clean ones that have gone out.
    doses: Each commanded dose from its sample on, and its channel; None for all.
    rests: The first sample of each invented rest between two sweeps, and the first after it.
    """

    def __init__(self, config: Config) -> None:
        self.grid = grid = Grid.at(config.sample_rate_hz)
        self._ring = ring = Ring(grid.samples(RING_MS), config.channels)
        self._finder = finder = SpikeFinder(grid, ring.data)
        self.mains = Mains(grid, config.channels, config.mains_hz)
        self._baseline = baseline = Baseline.of(grid, ring.data, self.mains)
        self.responses = Responses(config, grid, ring, baseline, finder.quantum)
        self.stimuli = Stimuli(grid, ring, finder, self.mains.forget)
        self.sync = Sync(grid, self.stimuli)
        for c in range(config.channels if config.m_window_ms or config.h_window_ms else 0):
            self.set_windows(c, config.m_window_ms, config.h_window_ms)
        self.cursor, self._outlet = jit.fields(finder.cursor), jit.fields(baseline.outlet)
        self._trail, self._lead, self._patience = map(grid.samples, (TRAIL_MS, LEAD_MS, HOLD_MS))
        self._guard = self.stimuli.guard + 2 * grid.bin
        self._state = self._trail, ring.data, finder.cursor, finder.bands, finder.evidence, *baseline
        self.doses: deque[tuple[Stimulus, int | None]] = deque()
        self._dose, self.rests = NO_DOSE, list[tuple[int, int]]()
        self.taken = self.released = self._in_responses = 0
        self._plan(0)

    def warm_up(self) -> None:
        """Run the kernels that only some streams need."""
        self._finder.mute(np.zeros(self._ring.data.shape[1], np.bool_), 0)
        self.responses.warm_up()
        release(self._ring.data, self._baseline, 0, np.empty((0, self._ring.data.shape[1])))

    def set_windows(self, channel: int, m_window_ms: Window, h_window_ms: Window) -> None:
        edges_ms = *(m_window_ms or (0, 0)), *(h_window_ms or (0, 0))
        self.responses.set_windows(channel, [round(ms * self.grid.per_ms) for ms in edges_ms])
        given = self.responses.given[self.responses.given[:, 1] > 0]
        self.sync.m_window = (int(given[:, 0].min()), int(given[:, 1].max())) if len(given) else (0, 0)

    def tell(self, stimulus: Stimulus) -> None:
        self.cursor.wake = min(self.cursor.wake, max(self.sync.tell(stimulus), self.cursor.scanned))

    def run(self, samples: Floats) -> Output:
        self.taken += len(samples)
        shape = (self.taken - self.released, samples.shape[1])
        clean, blanked = np.empty(shape), np.zeros(shape, np.bool_)
        pulses: list[Pulse] = []
        taken, row, halted = direct(_advance)(samples, 0, clean, 0, *self._state)
        while halted:
            self._decide(clean, blanked, pulses)
            taken, row, halted = direct(_advance)(
                samples, taken, clean, self._outlet.released - self.released, *self._state
            )
        self.released += row
        return Output(clean[:row], blanked[:row], tuple(pulses))

    def _decide(self, clean: Floats, blanked: Bools, pulses: list[Pulse]) -> None:
        """Act on a spike or a timer."""
        cursor, stimuli, outlet = self.cursor, self.stimuli, self._outlet
        now, self._ring.written, stimuli.closed_until = cursor.scanned, cursor.written, outlet.released
        if cursor.found:
            spike = self._finder.spike()
            # In sweeps every stimulus is told, so a spike matters only at one, or within its response.
            if not self.rests or stimuli.open or self.sync.is_near_told(spike.sample):
                stimuli.see(spike)
        wake, reported = min(stimuli.update(now), self.sync.update(now)), len(pulses)
        while stimuli.open:
            stop, ready = self._response_end(now)
            if ready > now:
                wake = min(wake, ready)
                break
            if pulse := self._close(stop, clean, blanked):
                pulses.append(pulse)
        if len(pulses) == reported:
            self._release(min(now - self._trail, stimuli.undecided(), self.sync.undecided(now)), clean)
        elif outlet.released >= self.mains.block_end:
            # The pulse leaves first; the hum is learnt a moment later.
            wake = min(wake, now + self._guard)
        self._plan(wake)

    def _response_end(self, now: int) -> tuple[int, int]:
        """Where the oldest open response ends, and when to look at it again if it cannot be closed now.

        It ends with its wave, or just before its train's next stimulus, which another output may give. No
        other train waits for it longer than until its own next stimulus.
        """
        stimuli = self.stimuli
        onset, *later = stimuli.open
        train, least = onset.train, onset.sample + self._guard
        stop = onset.sample + self.responses.needed(onset)
        if train and train.period:
            due = onset.start + round(train.period)
            if train.blunt:  # Its matched filter would find the next one too late.
                stop = min(stop, due - train.beat)
            elif due - self._guard < stop <= due:  # Proving the next one would take longer than that.
                stop = due - self._guard
        settled, fired = stop + stimuli.guard, {train}
        for other in later:
            is_ignored = (
                other.train and other.train is not train and stimuli.trains.is_background(other.train)
            )
            takes_over = (
                train and train.has_ended and abs(other.sample - onset.sample - train.period) <= train.slot
            )
            if other.start < stop and (other.train in fired or takes_over) and not is_ignored:
                stop = settled = max(other.start, least)
            fired.add(other.train)
        stop, overdue = min(stop, stimuli.end), onset.sample + self._patience
        if self.rests:
            stop = min(stop, max(self._sweep(onset)[1], least))
        if settled <= now < overdue and stop > min(self.sync.undecided(now), stimuli.undecided_beat(train)):
            return stop, overdue
        return stop, settled

    def _sweep(self, onset: Onset) -> tuple[int, int]:
        """The first sample of the sweep that this stimulus lies in, and the first after it."""
        at = bisect(self.rests, (onset.sample, NEVER))
        return self.rests[at - 1][1] if at else 0, self.rests[at][0] if at < len(self.rests) else NEVER

    def _close(self, stop: int, clean: Floats, blanked: Bools) -> Pulse | None:
        """Process the oldest open response. It is released up to the first stimulus within it."""
        stimuli, outlet = self.stimuli, self._outlet
        onset = stimuli.open.pop(0)
        onset.start = max(onset.start, outlet.released, onset.sample - self._lead)
        self._release(onset.start, clean)
        self._prepare(onset)
        later = [other for other in stimuli.open if other.start < stop]
        for other in later:
            other.is_interference = stimuli.is_interference(other)
        if stimuli.held:
            later = sorted(later + stimuli.strays(onset.sample, stop), key=lambda other: other.sample)
        until = min(stop, stimuli.undecided_beat(onset.train), *(other.start for other in later))
        until = max(until, onset.start)
        rows = slice(onset.start - self.released, until - self.released)
        cut = Cut(onset, stop, later, stimuli.firing_near(onset), min(self._ring.written, stimuli.end))
        if self.rests:
            cut = cut._replace(sweep_start=self._sweep(onset)[0])
        self._in_responses += until - onset.start
        stimuli.closed_until = until
        return self.responses.process(cut, clean[rows], blanked[rows])

    def _prepare(self, onset: Onset) -> None:
        """Settle whether the stimulus gives a pulse, and with which dose."""
        self.sync.complete(onset)
        onset.is_interference = self.stimuli.is_interference(onset) or bool(self.rests and not onset.told)
        self.sync.pulses += not onset.is_interference
        while self.doses and self.doses[0][0].sample <= onset.sample:
            dose, channel = self.doses.popleft()
            if channel is None:
                self._dose = dose
            else:
                self.responses.set_dose(channel, dose)
        told = onset.told
        onset.dose = told if told and has_settings(told) else self._dose

    def _release(self, until: int, clean: Floats) -> None:
        """Release samples outside any response, and let the mains filter learn from each finished block."""
        mains, outlet = self.mains, self._outlet
        while True:
            if outlet.released >= mains.block_end:
                mains.learn(self._baseline.residual, self.stimuli.trains.period, self._in_responses)
                self._in_responses = 0
            if outlet.released >= until:
                return
            outlet.limit = mains.block_end
            direct(release)(self._ring.data, self._baseline, until, clean[outlet.released - self.released :])

    def _plan(self, wake: int) -> None:
        """Tell the kernels how far they may go on their own."""
        cursor, stimuli, block_end = self.cursor, self.stimuli, self.mains.block_end
        now, learn_at = cursor.scanned, block_end + self._trail
        self._outlet.limit = min(stimuli.undecided(), self.sync.undecided(now), block_end)
        # A block that ends within an open response is learnt after it.
        if not stimuli.open or block_end <= stimuli.open[0].start:
            wake = min(wake, learn_at if learn_at > now else now + self._trail)
        cursor.wake, cursor.resume = wake, max(cursor.resume, stimuli.resume)
        cursor.due_from, cursor.due_to = stimuli.due()


@jit.kernel
def _advance(
    samples: Floats, taken: int, clean: Floats, row: int, trail: int, ring: Floats, cursor: jit.Records,
    bands: jit.Records, evidence: Floats, outlet: jit.Records, model: Floats, clock: jit.Records, hum: Floats,
    residual: Floats,
) -> tuple[int, int, bool]:  # fmt: skip
    """All that happens between two decisions, in one call: a small chunk costs little more than the call.

    Its arguments are not grouped, because numba takes plain arrays fastest.
    """
    taken = search(samples, taken, len(samples), ring, cursor, bands, evidence)
    at = cursor[0]
    row += release(ring, Baseline(outlet, model, clock, hum, residual), at.scanned - trail, clean[row:])
    return taken, row, at.found != 0 or at.scanned >= at.wake


def is_compiled() -> bool:
    return jit.is_cached(_advance) and jit.is_cached(release)
