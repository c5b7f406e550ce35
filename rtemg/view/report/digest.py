"""Boils a run of any length down to what the report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtemg.core.config import MAX_RESPONSE_MS
from rtemg.core.results import Bools, Flag, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo, other_values
from rtemg.view.bins import Envelope, Means
from rtemg.view.report.voluntary import Voluntary
from rtemg.view.style import train_text

# The figures that are drawn against time.
PLOTTED = ("fatigue", "amplitude_mv", "mdf_hz", "latency_ms", "amplitude_loss")
# About a time bin per pixel, and as many mean waves as the eye tells apart. At least half are in use.
TIME_BINS, WAVE_BINS = 768, 12
# Waves are thinned to about this rate, which draws them smoothly.
WAVE_RATE_HZ = 5_000
# Steps are digested together, because NumPy's cost per call outweighs a millisecond of signal.
BATCH_S = 0.5
# A close-up reaches this far back from its pulse, to show two or three periods of a usual train.
CLOSE_UP_BEFORE_S = 0.07
# Signal kept from the batch before: a close-up, plus the engine's delay, with room to spare.
HISTORY_S = 0.3


class CloseUp(NamedTuple):
    """A short stretch of one channel at its full rate; arrays are (n,)."""

    start: int
    raw_mv: Floats
    clean_mv: Floats
    blanked: Bools


class Digest:
    """Counts and binned series of a run. Call `settle` before reading them.

    Attributes:
        own, measured, valid: Each channel's pulses. Those for another muscle are in no count or series.
        valid_figures, measured_figures, flagged_figures: Of shape (`PLOTTED`, channels). The second has
            the pulses that are measured but not valid, and the third those that are neither.
        measured_waves, flagged_waves: Of shape (len(`wave_ms`), channels).
        close_ups: For each channel, around its first valid pulse, or else its largest wave or artifact.
        first_sample, samples: Where the run starts and ends on the time axis.
        other: The envelope of force, angle and the like.
        doses: The current of each output, or of each train where the outputs are unknown.
        reference_sample: Where the reference was last taken anew; 0 if never.
        sweep_starts: The first sample of each sweep; empty in a continuous recording.
    """

    def __init__(self, info: StreamInfo) -> None:
        self.info = info
        rate_hz, channels = info.sample_rate_hz, len(info.labels)
        self._wave_stride = max(1, int(rate_hz // WAVE_RATE_HZ))
        self.wave_ms = np.arange(0, MAX_RESPONSE_MS * rate_hz / 1e3, self._wave_stride) * 1e3 / rate_hz
        self.raw, self.clean = Envelope(TIME_BINS, channels), Envelope(TIME_BINS, channels)
        self.valid_figures = Means(TIME_BINS, (len(PLOTTED), channels))
        self.measured_figures = Means(TIME_BINS, (len(PLOTTED), channels))
        self.flagged_figures = Means(TIME_BINS, (len(PLOTTED), channels))
        self.measured_waves = Means(WAVE_BINS, (len(self.wave_ms), channels))
        self.flagged_waves = Means(WAVE_BINS, (len(self.wave_ms), channels))
        self.voluntary = Voluntary(rate_hz, channels, TIME_BINS)
        self.other = Envelope(TIME_BINS, len(info.other_labels))
        self.doses: dict[str, Means] = {}
        self.sweep_starts: list[int] = []
        self.close_ups: dict[int, CloseUp] = {}
        self.first_sample = self.samples = self.pulses = self.reference_sample = 0
        self.own, self.measured, self.valid, self.missing, self.blanked = np.zeros((5, channels), np.int64)
        self.flagged = {flag: np.zeros(channels, np.int64) for flag in Flag}
        self.last_fatigue, self.last_loss = np.full((2, channels), np.nan)
        self._close_up_score = np.full(channels, -1.0)
        self._steps: list[Step] = []
        self._raw_mv = self._clean_mv = np.empty((0, channels))
        self._blanked = np.empty((0, channels), np.bool_)
        self._clean_samples = self._latest_pulse = 0

    def add(self, step: Step) -> None:
        if not self.samples and not self._steps:
            self.first_sample = self.samples = self._clean_samples = self.voluntary.first_sample = step.start
        if step.chunk.new_reference:
            self.reference_sample = step.start
        if step.chunk.invented:
            self.sweep_starts.append(step.start + len(step.chunk.emg_mv))
        if len(step.chunk.emg_mv) or len(step.output.clean_mv) or step.output.pulses:
            self._steps.append(step)
        if step.start + len(step.chunk.emg_mv) - self.samples >= BATCH_S * self.info.sample_rate_hz:
            self.settle()

    def settle(self) -> None:
        """Digest the steps that are waiting."""
        steps, self._steps = self._steps, []
        if not steps:
            return
        raw_mv = np.concatenate([step.chunk.emg_mv for step in steps], dtype=np.float64)
        clean_mv = np.concatenate([step.output.clean_mv for step in steps])
        blanked = np.concatenate([step.output.blanked for step in steps])
        gaps = ~np.isfinite(raw_mv)
        raw_mv[gaps] = np.nan
        self.missing += gaps.sum(axis=0)
        self.blanked += blanked.sum(axis=0)
        self.raw.add(self.samples, raw_mv)
        if self.info.other_labels:
            self.other.add(
                self.samples, np.concatenate([other_values(step.chunk, self.info) for step in steps])
            )
        self.clean.add(self._clean_samples, clean_mv)
        self.samples += len(raw_mv)
        self._clean_samples += len(clean_mv)

        kept = round(HISTORY_S * self.info.sample_rate_hz)
        self._raw_mv = np.concatenate([self._raw_mv[-kept:], raw_mv])
        self._clean_mv = np.concatenate([self._clean_mv[-kept:], clean_mv])
        self._blanked = np.concatenate([self._blanked[-kept:], blanked])
        if pulses := [pulse for step in steps for pulse in step.output.pulses]:
            self._add_pulses(sorted(pulses, key=lambda pulse: pulse.sample))
        # The voluntary figures are shown only if there are no M waves.
        if not (self.measured.any() or self.sweep_starts):
            self.voluntary.add(clean_mv)

    @property
    def valid_shares(self) -> Floats:
        """Each channel's valid pulses over its own."""
        return np.asarray(self.valid / np.maximum(self.own, 1))

    def places(self, samples: Floats) -> Floats:
        """Seconds, or in sweeps their numbers from 1, since the time between them is made up."""
        if self.sweep_starts:
            return np.searchsorted(self.sweep_starts, samples + 0.5).astype(float)
        return samples / self.info.sample_rate_hz

    def ranked(self) -> list[int]:
        """The channels, with those that have the most M waves first, and among equals the largest."""
        sizes_mv = []
        for channel, measured in enumerate(self.measured):
            waves_mv = (self.measured_waves if measured else self.flagged_waves).read(slice(None), channel)[1]
            sizes_mv.append(np.nanmax(np.abs(waves_mv), initial=0))
        shares = np.ceil(4 * self.measured / max(self.measured.max(), 1))
        return list(np.lexsort((-np.array(sizes_mv), -shares)).tolist())

    def _add_pulses(self, pulses: Sequence[Pulse]) -> None:
        # Bins need rising times, and one train's pulse may be reported after a later one of another.
        samples = np.maximum([pulse.sample for pulse in pulses], self._latest_pulse)
        self._latest_pulse = int(samples[-1])
        flags = np.array([pulse.flags for pulse in pulses])
        figures = np.array([[getattr(pulse, name) for name in PLOTTED] for pulse in pulses])
        waves_mv = np.full((len(pulses), len(self.wave_ms), flags.shape[1]), np.nan)
        for row, pulse in zip(waves_mv, pulses, strict=True):
            wave_mv = pulse.wave_mv[:: self._wave_stride][: len(row)]
            row[: len(wave_mv)] = wave_mv

        givers = np.array(
            [f"output {p.output}" if p.output else f"train {train_text(p.train)}" for p in pulses]
        )
        currents_ma = np.array([pulse.current_ma for pulse in pulses])
        for giver in set(givers[np.isfinite(currents_ma)].tolist()):
            if giver not in self.doses:
                self.doses[giver] = Means(TIME_BINS, (1,))
            self.doses[giver].add(samples[givers == giver], currents_ma[givers == giver, None])

        own, valid = flags & Flag.OTHER_MUSCLE == 0, flags == 0
        measured = np.array([pulse.measured for pulse in pulses])
        self.pulses += len(pulses)
        self.own += own.sum(axis=0)
        self.measured += measured.sum(axis=0)
        self.valid += valid.sum(axis=0)
        for flag, count in self.flagged.items():
            count += np.count_nonzero(own * flags & flag, axis=0)
        for means, values, chosen in (
            (self.valid_figures, figures, valid),
            (self.measured_figures, figures, measured & ~valid),
            (self.flagged_figures, figures, own & ~measured),
            (self.measured_waves, waves_mv, measured),
            (self.flagged_waves, waves_mv, own & ~measured),
        ):
            means.add(samples, np.where(chosen[:, None], values, np.nan))
        for pulse, trusted in zip(pulses, valid, strict=True):
            self.last_fatigue[trusted] = pulse.fatigue[trusted]
            self.last_loss[trusted] = pulse.amplitude_loss[trusted]

        sizes_mv = np.nan_to_num([np.where(p.measured, p.amplitude_mv, p.artifact_mv) for p in pulses])
        # For the close-up, a valid pulse beats a measured one, which beats a flagged one. Then size decides.
        scores = np.where(valid, np.inf, 1.0 * own + measured + sizes_mv / (1 + sizes_mv))
        for channel in np.flatnonzero(scores.max(axis=0) > self._close_up_score).tolist():
            best = int(scores[:, channel].argmax())
            self._close_up_score[channel] = scores[best, channel]
            self.close_ups[channel] = self._close_up(pulses[best], channel)

    def _close_up(self, pulse: Pulse, channel: int) -> CloseUp:
        rate_hz = self.info.sample_rate_hz
        raw_start = self.samples - len(self._raw_mv)
        clean_start = self._clean_samples - len(self._clean_mv)
        start = max(pulse.sample - round(CLOSE_UP_BEFORE_S * rate_hz), raw_start, clean_start)
        start = max([start, *(first for first in self.sweep_starts if first <= pulse.sample)])
        stop = max(start, min(pulse.sample + len(pulse.wave_mv), self._clean_samples))
        return CloseUp(
            start,
            self._raw_mv[start - raw_start : stop - raw_start, channel].copy(),
            self._clean_mv[start - clean_start : stop - clean_start, channel].copy(),
            self._blanked[start - clean_start : stop - clean_start, channel].copy(),
        )
