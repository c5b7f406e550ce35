"""The one engine behind files, replays and live ports."""

import functools
import gc
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rtemg.core.config import Config, Window, checked_channel, checked_windows
from rtemg.core.errors import InputError
from rtemg.core.results import Floats, Layout, Output, Stats, Trend
from rtemg.core.stream import ChannelDose, Chunk, Step, Stimulus
from rtemg.engine import advice
from rtemg.engine.detect.train import NEVER
from rtemg.engine.fatigue import trends
from rtemg.engine.pipeline import Pipeline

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
        self.config, self._pipeline = config, Pipeline(config)
        self._trigger_high = False
        self._final: Stats | None = None
        _warm_up(config.denoise)

    def process(
        self, emg_mv: ArrayLike, trigger: ArrayLike | None = None, *, stimuli: Iterable[Stimulus] = ()
    ) -> Output:
        """Take the next samples and return whatever has become final.

        Args:
            emg_mv: (n, channels) floats, or (n,) for one channel. NaN marks lost samples.
            trigger: (n,) bools whose rising edges are stimuli, or None to find them in the EMG.
            stimuli: Sync events or markers that have arrived since the last call.
        """
        samples = self._checked(emg_mv)
        told = [_checked_stimulus(stimulus) for stimulus in stimuli]
        if trigger is not None:
            self._note_edges(trigger, len(samples))
        for stimulus in told:
            self._pipeline.tell(stimulus)
        return self._pipeline.run(samples)

    def flush(self) -> Output:
        """End the stream and return whatever was still held back."""
        pipeline, channels = self._pipeline, self.config.channels
        if self._final:
            return Output(np.empty((0, channels)), np.empty((0, channels), np.bool_), ())
        before, held = self.stats, pipeline.taken - pipeline.released
        pipeline.stimuli.end = pipeline.taken
        pipeline.sync.end(pipeline.taken)
        out = pipeline.run(np.full((pipeline.grid.samples(FLUSH_MS), channels), np.nan))
        pipeline.taken = pipeline.released = before.samples
        # The padding is no gap.
        self._final = replace(self.stats, gaps=before.gaps, gap_samples=before.gap_samples)
        return Output(out.clean_mv[:held], out.blanked[:held], out.pulses)

    def step(self, chunk: Chunk) -> Step:
        """`process` for a chunk from a source, with the sample counts that its consumers need."""
        if chunk.new_reference:
            self.take_reference()
        if chunk.dose:
            self.set_dose(*chunk.dose)
        for change in chunk.changes:
            if isinstance(change, ChannelDose):
                self.set_dose(*change)
            else:
                self.set_windows(*change)
        start, clean_start = self._pipeline.taken, self._pipeline.released
        if chunk.invented:
            self._pipeline.rests.append((start, start + len(chunk.emg_mv)))
        return Step(
            start, chunk, clean_start, self.process(chunk.emg_mv, chunk.trigger, stimuli=chunk.stimuli)
        )

    def last_step(self) -> Step:
        """`flush` as a step."""
        pipeline, nothing = self._pipeline, Chunk(np.empty((0, self.config.channels)))
        return Step(pipeline.taken, nothing, pipeline.released, self.flush())

    def take_reference(self) -> None:
        """Make the next steady run of valid waves the reference. Fatigue and the trends start again."""
        self._pipeline.responses.forget_reference()

    def use_reference(self, reference_mv: ArrayLike) -> None:
        """Measure fatigue against the `reference_mv` of an earlier run at this sample rate.

        A channel that holds only NaN finds its own reference.
        """
        waves_mv = self._checked(reference_mv, "reference_mv")
        self._pipeline.responses.use_reference(waves_mv)

    def set_dose(self, current_ma: float, width_us: float, channel: int | None = None) -> None:
        """Give this dose to the pulses from now on that have none of their own. NaN clears it.

        With a `channel`, it is the dose of the output that evokes that channel's wave, whatever else is told.
        """
        dose = _checked_stimulus(Stimulus(self._pipeline.taken, current_ma, width_us))
        self._pipeline.doses.append(
            (dose, None if channel is None else checked_channel(channel, self.config.channels))
        )

    def set_windows(self, channel: int, m_window_ms: Window = None, h_window_ms: Window = None) -> None:
        """Measure this channel within these windows from the next pulse on. None has that window found."""
        windows = checked_windows(self.config.sample_rate_hz, m_window_ms, h_window_ms)
        self._pipeline.set_windows(checked_channel(channel, self.config.channels), *windows)

    def reject(self, sample: int, channel: int) -> None:
        """Give `Flag.REJECTED` to the pulse that is to come at this sample, and learn no fatigue from it."""
        channels = self._pipeline.responses.rejected.setdefault(sample, [])
        channels.append(checked_channel(channel, self.config.channels))

    @property
    def layouts(self) -> tuple[Layout, ...]:
        """Where artifact, M wave and reflex lie now on each channel, after its own muscle's stimuli."""
        return self._pipeline.responses.layouts()

    @property
    def reference_mv(self) -> Floats:
        """(samples, channels) of the reference waves from the stimulus on; NaN where there is none."""
        return self._pipeline.responses.reference.waves_mv

    @property
    def trends(self) -> dict[str, Trend]:
        """The course of each fatigue index since the reference was taken, by the name of its figure."""
        return trends.read(self._pipeline.responses.sums)

    @property
    def stats(self) -> Stats:
        """Counts and measurements so far."""
        pipeline, sync = self._pipeline, self._pipeline.sync
        return self._final or Stats(
            pipeline.taken, pipeline.responses.count, pipeline.cursor.gaps, pipeline.cursor.gap_samples,
            sync.bounced, sync.missing, sync.unseen, sync.offset_ms, pipeline.mains.frequency_hz,
        )  # fmt: skip

    @property
    def warnings(self) -> dict[str, str]:
        """What stands in the way of good figures now, and what to try, by a short name for each cause."""
        return advice.warnings(self._pipeline)

    def _checked(self, emg_mv: ArrayLike, name: str = "emg_mv") -> Floats:
        if self._final:
            raise InputError("this engine has been flushed; build a new one for another stream")
        try:
            samples = np.asarray(emg_mv).astype(np.float64, order="C", casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold real numbers: {error}") from None
        if samples.ndim == 1 and self.config.channels == 1:
            samples = samples.reshape(-1, 1)
        if samples.ndim != 2 or samples.shape[1] != self.config.channels:
            raise InputError(
                f"{name} has shape {samples.shape}; give (samples, {self.config.channels}), "
                "a column for each of Config.channels"
            )
        # Numba would compile everything again for a read-only or unaligned array.
        return samples if samples.flags.behaved else samples.copy()

    def _note_edges(self, trigger: ArrayLike, count: int) -> None:
        high = np.asarray(trigger)
        if high.shape != (count,):
            raise InputError(f"trigger has shape {high.shape}; give ({count},), a value for each sample")
        if high.dtype != np.bool_:
            if not np.isin(high, (0, 1)).all():
                raise InputError("trigger must hold bools; rtemg.TriggerDetector makes them from a voltage")
            high = high.astype(np.bool_)
        self._pipeline.stimuli.trains.expects_triggers = True
        if np.count_nonzero(high):
            before = np.concatenate(([self._trigger_high], high[:-1]))
            for edge in np.flatnonzero(high & ~before).tolist():
                self._pipeline.tell(Stimulus(self._pipeline.taken + edge))
        if count:
            self._trigger_high = bool(high[-1])


def _checked_stimulus(stimulus: Stimulus) -> Stimulus:
    try:
        sample = min(max(round(stimulus.sample), -NEVER // 4), NEVER // 4)
        return Stimulus(sample, float(stimulus.current_ma), float(stimulus.width_us))
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise InputError(f"stimuli holds {stimulus!r}; give rtemg.Stimulus with a finite sample") from None


@functools.cache
def _warm_up(denoise: str | None) -> None:
    """Run every kernel once, so that none is compiled or loaded while samples wait."""
    # Compiling makes millions of small objects. To collect them meanwhile would take a fifth of its time.
    collects = gc.isenabled()
    gc.disable()
    try:
        _run_kernels(denoise)
    finally:
        if collects:
            gc.enable()


def _run_kernels(denoise: str | None) -> None:
    pipeline = Pipeline(Config(10_000, 2, denoise=denoise, conduction_pair=(0, 1), spacing_mm=10))
    time_ms = np.arange(2400) % 300 / 10
    wave = (time_ms - 18) * np.exp(-(((time_ms - 18) / 2) ** 2))
    first, second = (9.0 * (abs(time_ms - at_ms) < 0.25) for at_ms in (10, 24))
    signal = np.column_stack([first + wave, second + wave])
    pipeline.run(signal + 0.01 * np.sin(np.arange(4800) ** 2).reshape(-1, 2))
    pipeline.warm_up()
