"""The one engine behind files, replays and live ports."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from rtemg.config import Config
from rtemg.dsp import jit
from rtemg.dsp.baseline import Baseline, release
from rtemg.dsp.grid import Grid
from rtemg.dsp.mains import Mains
from rtemg.dsp.response import Responses
from rtemg.dsp.spikes import SpikeFinder, search
from rtemg.dsp.sync import GUARD_MS, NEVER, Onset, Sync
from rtemg.dsp.train import Train
from rtemg.errors import InputError
from rtemg.results import Bools, Floats, Output, Pulse, Stats, Trend
from rtemg.ring import Ring
from rtemg.stream import Chunk, Step, Stimulus, dose_of

# The ring holds a block of the mains filter and the longest delay, with room to spare.
RING_MS = 320.0
# The clean signal trails the search by this much, so that a marker may be that late.
HOLD_MS = 8.0
# A response waits this long at most for a trigger to be settled, so that its pulse is still in time.
PATIENCE_MS = 52.0
# The search lags the input by up to 6 ms, so this much more settles everything.
FLUSH_MS = 70.0


class Engine:
    """Removes stimulus artifacts from a stream of EMG and measures the M waves.

    Time is the sample count, so any way of cutting the input into chunks gives the same output. Building an
    engine compiles its kernels, or loads them from the cache. Use each engine from one thread at a time.
    """

    def __init__(self, config: Config) -> None:
        if not isinstance(config, Config):
            raise InputError(f"Engine takes an rtemg.Config, not {type(config).__name__}")
        self._build(config)
        _warm_up(config.denoise)

    def _build(self, config: Config) -> None:
        self.config = config
        self._grid = grid = Grid.at(config.sample_rate_hz)
        self._ring = Ring(grid.samples(RING_MS), config.channels)
        ring = self._ring.data
        self._finder = finder = SpikeFinder(grid, ring)
        self._train = Train(grid, finder, self._ring)
        self._sync = Sync(grid, self._train)
        self._mains = mains = Mains(grid, config.channels, config.mains_hz)
        self._baseline = baseline = Baseline(grid, ring, mains)
        self._responses = Responses(config, grid, ring, baseline, finder.quantum)
        self._cursor, self._outlet = jit.fields(finder.cursor), jit.fields(baseline.outlet)
        self._hold, self._guard = grid.samples(HOLD_MS), grid.samples(GUARD_MS) + 2 * grid.bin
        self._patience = grid.samples(PATIENCE_MS)
        self._inflow = ring, finder.cursor, finder.bands, finder.evidence
        self._outflow = (
            baseline.outlet,
            baseline.model,
            baseline.decay,
            mains.clock,
            mains.applied,
            baseline.residual,
        )
        self._taken = self._released = self._in_responses = 0
        self._end = NEVER
        self._trigger_high = False
        self._doses = deque([Stimulus(-NEVER)])
        self._plan(NEVER)

    def process(
        self, emg_mv: ArrayLike, trigger: ArrayLike | None = None, *, stimuli: Iterable[Stimulus] = ()
    ) -> Output:
        """Take the next samples and return whatever has become final.

        Args:
            emg_mv: (n, channels) floats. NaN marks lost samples.
            trigger: (n,) bools whose rising edges are stimuli, or None to find them in the EMG.
            stimuli: Sync events or markers that have arrived since the last call.
        """
        samples = self._checked(emg_mv)
        told = [_checked_stimulus(stimulus) for stimulus in stimuli]
        if trigger is not None:
            self._note_edges(trigger, len(samples))
        for stimulus in told:
            self._tell(stimulus)
        return self._run(samples)

    def flush(self) -> Output:
        """End the stream and return whatever was still held back."""
        if self._end != NEVER:
            return self._run(np.empty((0, self.config.channels)))
        self._end, self._final_gaps = self._taken, self._gaps()
        self._sync.end(self._end)
        held = self._end - self._released
        out = self._run(np.full((self._grid.samples(FLUSH_MS), self.config.channels), np.nan))
        self._taken = self._released = self._end
        return Output(out.clean_mv[:held], out.blanked[:held], out.pulses)

    def step(self, chunk: Chunk) -> Step:
        """`process` for a chunk from a source, with the sample counts that its consumers need."""
        if chunk.new_reference:
            self.take_reference()
        if dose := dose_of(chunk):
            self.set_dose(*dose)
        start, clean_start = self._taken, self._released
        return Step(
            start, chunk, clean_start, self.process(chunk.emg_mv, chunk.trigger, stimuli=chunk.stimuli)
        )

    def last_step(self) -> Step:
        """`flush` as a step."""
        return Step(self._taken, Chunk(np.empty((0, self.config.channels))), self._released, self.flush())

    def take_reference(self) -> None:
        """Make the next steady run of valid waves the reference. Fatigue and the trends start again."""
        self._responses.stretch.forget()
        self._responses.fatigue.forget()

    def use_reference(self, reference_mv: ArrayLike) -> None:
        """Measure fatigue against the `reference_mv` of an earlier run at this sample rate."""
        stretch = self._responses.stretch
        for shape, known, wave in zip(
            stretch.shapes, stretch.state, self._checked(reference_mv).T, strict=True
        ):
            wave = wave[np.isfinite(wave)][: len(shape)]
            if len(large := np.flatnonzero(np.abs(wave) > 0.05 * np.abs(wave).max(initial=0))):
                shape[:] = np.pad(wave, (0, len(shape) - len(wave)))
                known["begin"], known["peak"], known["end"] = large[0], np.abs(wave).argmax(), large[-1]
                known["ready"], known["length"], known["amplitude"] = 1, len(wave), np.ptp(wave)
                known["drive"], known["scale"], known["shift"] = np.nan, 1, 0

    def set_dose(self, current_ma: float, width_us: float) -> None:
        """Give this dose to the pulses from now on that have none of their own. NaN clears it."""
        self._doses.append(_checked_stimulus(Stimulus(self._taken, current_ma, width_us)))

    @property
    def reference_mv(self) -> Floats:
        """(samples, channels) of the reference waves from the stimulus on; NaN where there is none."""
        stretch = self._responses.stretch
        lengths = stretch.state["length"] * stretch.state["ready"]
        waves = stretch.shapes[:, : max(lengths.max(), 1)].T
        return np.where(np.arange(len(waves))[:, None] < lengths, waves, np.nan)

    @property
    def trends(self) -> dict[str, Trend]:
        """The course of each fatigue index since the reference was taken, by the name of its figure."""
        return self._responses.fatigue.trends()

    @property
    def stats(self) -> Stats:
        """Counts and measurements so far."""
        sync = self._sync
        gaps = self._gaps() if self._end == NEVER else self._final_gaps  # The flush pads with NaN.
        return Stats(
            self._taken, self._responses.count, *gaps, sync.bounced, sync.missing, sync.unseen,
            sync.offset_ms, self._mains.frequency_hz,
        )  # fmt: skip

    @property
    def warnings(self) -> dict[str, str]:
        """What stands in the way of good figures now, and what to try, by a short name for each cause."""
        if self._responses.count < 30 or self._responses.stretch.state["ready"].any():
            return {}
        return {"no_valid_wave": "Stimuli were found, but no M wave is valid. Check the electrodes."}

    def _gaps(self) -> tuple[int, int]:
        return self._cursor.gaps, self._cursor.gap_samples

    def _checked(self, emg_mv: ArrayLike) -> Floats:
        if self._end != NEVER:
            raise InputError("this engine has been flushed; build a new one for another stream")
        try:
            samples = np.asarray(emg_mv).astype(np.float64, order="C", casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"emg_mv must hold real numbers: {error}") from None
        if samples.ndim != 2 or samples.shape[1] != self.config.channels:
            raise InputError(
                f"emg_mv has shape {samples.shape}; give (samples, {self.config.channels}), "
                "a column for each of Config.channels"
            )
        # Numba would compile everything again for a read-only array.
        return samples if samples.flags.writeable else samples.copy()

    def _note_edges(self, trigger: ArrayLike, count: int) -> None:
        high = np.asarray(trigger)
        if high.shape != (count,):
            raise InputError(f"trigger has shape {high.shape}; give ({count},), a value for each sample")
        if high.dtype != np.bool_:
            if not np.isin(high, (0, 1)).all():
                raise InputError("trigger must hold bools; rtemg.TriggerDetector makes them from a voltage")
            high = high.astype(np.bool_)
        if np.count_nonzero(high):
            before = np.concatenate(([self._trigger_high], high[:-1]))
            for edge in np.flatnonzero(high & ~before).tolist():
                self._tell(Stimulus(self._taken + edge))
        if count:
            self._trigger_high = bool(high[-1])

    def _tell(self, stimulus: Stimulus) -> None:
        wake = max(self._sync.tell(stimulus), self._cursor.scanned)
        self._cursor.wake = min(self._cursor.wake, wake)

    def _run(self, samples: Floats) -> Output:
        self._taken += len(samples)
        shape = (self._taken - self._released, samples.shape[1])
        clean, blanked = np.empty(shape), np.zeros(shape, np.bool_)
        pulses: list[Pulse] = []
        taken = row = 0
        while True:
            taken, row, halted = _advance(
                samples, taken, clean, row, self._hold, *self._inflow, *self._outflow
            )
            if not halted:
                break
            row = self._decide(clean, blanked, row, pulses)
        self._released += row
        return Output(clean[:row], blanked[:row], tuple(pulses))

    def _decide(self, clean: Floats, blanked: Bools, row: int, pulses: list[Pulse]) -> int:
        """Act on a spike or a timer. When this runs depends on the signal alone, never on the chunks."""
        cursor, sync = self._cursor, self._sync
        now, self._ring.written = cursor.scanned, cursor.written
        sync.closed_until = self._released + row
        if cursor.found:
            sync.see(self._finder.spike())
        wake, reported_before = sync.update(now), len(pulses)
        while sync.open:
            stop = self._response_end()
            # A stimulus found just after the end would start before it.
            settled = stop if len(sync.open) > 1 else stop + self._guard
            overdue = sync.open[0].sample + self._patience
            if settled > now or (stop > sync.undecided_trigger(now) and now < overdue):
                wake = min(wake, settled if settled > now else overdue)
                break
            onset = sync.open.popleft()
            onset.start = max(onset.start, self._released + row, onset.sample - self._responses.lead)
            row = self._release(onset.start, clean, row)
            reported = min(self._ring.written, self._end)
            pulses.append(self._responses.process(self._dosed(onset), stop, reported, clean, blanked, row))
            row += stop - onset.start
            self._in_responses += stop - onset.start
            sync.closed_until = stop
        if len(pulses) > reported_before:
            # The pulse leaves first; the mains filter can learn a moment later.
            wake = min(wake, now + self._guard) if self._released + row >= self._mains.block_end else wake
        else:
            row = self._release(min(now - self._hold, sync.undecided(now)), clean, row)
        self._plan(wake)
        return row

    def _dosed(self, onset: Onset) -> Onset:
        while len(self._doses) > 1 and self._doses[1].sample <= onset.sample:
            self._doses.popleft()
        if onset.told and not (math.isnan(onset.told.current_ma) and math.isnan(onset.told.width_us)):
            return onset
        return dataclasses.replace(onset, told=self._doses[0])

    def _response_end(self) -> int:
        """Where the oldest open response ends: with its wave, or just before the next stimulus."""
        waiting, responses = self._sync.open, self._responses
        sample, stop = waiting[0].sample, waiting[0].sample + responses.length
        # Proving the next stimulus takes 5 ms. A response that is settled before it begins need not wait.
        before_next = waiting[0].start + self._train.period - self._guard
        if sample + responses.least <= before_next < stop:
            stop = before_next
        if len(waiting) > 1:
            stop = min(stop, max(waiting[1].start, sample + self._guard))
        return min(stop, self._end)

    def _release(self, until: int, clean: Floats, row: int) -> int:
        """Release samples outside any response, and let the mains filter learn from each finished block."""
        mains = self._mains
        while True:
            if self._released + row >= mains.block_end:
                mains.learn(self._baseline.residual, self._train.period, self._in_responses)
                self._in_responses = 0
            if self._released + row >= until:
                return row
            self._outlet.limit = mains.block_end
            row = release(until, self._ring.data, *self._outflow, clean, row)

    def _plan(self, wake: int) -> None:
        """Tell the kernels how far they may go on their own."""
        cursor, now = self._cursor, self._cursor.scanned
        block_end = self._mains.block_end
        self._outlet.limit = min(self._sync.undecided(now), block_end)
        # A block that ends within an open response is learnt after it.
        if not self._sync.open or block_end <= self._sync.open[0].start:
            wake = min(wake, block_end + self._hold if block_end + self._hold > now else now + self._hold)
        cursor.wake = wake
        cursor.resume = max(cursor.resume, self._sync.resume())
        cursor.due_from, cursor.due_to = self._train.due()


@jit.kernel
def _advance(
    samples: Floats, taken: int, clean: Floats, row: int, hold: int, ring: Floats, cursor: jit.Records,
    bands: jit.Records, evidence: Floats, outlet: jit.Records, model: Floats, decay: Floats,
    clock: jit.Records, applied: Floats, residual: Floats,
) -> tuple[int, int, bool]:  # fmt: skip
    """All that happens between two decisions, in one call: a small chunk costs little more than the call."""
    taken = search(samples, taken, len(samples), ring, cursor, bands, evidence)
    at = cursor[0]
    row = release(at.scanned - hold, ring, outlet, model, decay, clock, applied, residual, clean, row)
    return taken, row, at.found != 0 or at.scanned >= at.wake


def _checked_stimulus(stimulus: Stimulus) -> Stimulus:
    try:
        sample = min(max(round(stimulus.sample), -NEVER // 4), NEVER // 4)
        return Stimulus(sample, float(stimulus.current_ma), float(stimulus.width_us))
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise InputError(f"stimuli holds {stimulus!r}; give rtemg.Stimulus with a finite sample") from None


def is_compiled() -> bool:
    """Whether an engine can be built without compiling, which takes many seconds."""
    return jit.is_cached(_advance) and jit.is_cached(release)


@functools.cache
def _warm_up(denoise: str | None) -> None:
    """Run every kernel once, so that none is compiled or loaded while samples wait."""
    engine = Engine.__new__(Engine)
    engine._build(Config(10_000, 2, denoise=denoise, conduction_pair=(0, 1), spacing_mm=10))
    time_ms = np.arange(2400) % 300 / 10
    signal = 9.0 * (abs(time_ms - 10) < 0.25) + (time_ms - 18) * np.exp(-(((time_ms - 18) / 2) ** 2))
    engine.process(np.column_stack([signal, signal]) + 0.01 * np.sin(np.arange(4800) ** 2).reshape(-1, 2))
    engine._release(engine._released + 1, np.empty((1, 2)), 0)
