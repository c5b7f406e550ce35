"""Takes the response to one stimulus through every stage: artifact, wave, muscle, reference, fatigue."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtemg.config import MAX_RESPONSE_MS, Config
from rtemg.engine import residual
from rtemg.engine.clean import tail
from rtemg.engine.clean.artifacts import LEAD_MS, Artifacts
from rtemg.engine.clean.baseline import SPREAD, Baseline, emit, gather, step
from rtemg.engine.clean.exponentials import Ladder
from rtemg.engine.clean.mask import Mask
from rtemg.engine.detect.train import NEVER, Onset, Train
from rtemg.engine.fatigue import reference, trends
from rtemg.engine.fatigue import tracking as fatigue
from rtemg.engine.measure import mwave, spectrum, voluntary
from rtemg.engine.measure.conduction import velocity
from rtemg.engine.measure.impostors import NOISE_FACTOR
from rtemg.engine.measure.muscles import Muscles
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import BEFORE_MS, Response, Windows
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Records, fields, stage
from rtemg.engine.numeric.linear import LEARNING
from rtemg.engine.numeric.ring import Ring
from rtemg.results import FIGURES, Bools, Floats, Pulse

# The next response is taken to be over this much later than the last wave ended: a share, plus milliseconds.
SPARE_SHARE, SPARE_MS = 0.04, 1.0
# A tail above this share of the wave needs the late part of the period for its fit.
TAIL_SHARE = 0.03


class Cut(NamedTuple):
    """One response, as the engine cuts it from the stream.

    Attributes:
        onset, stop: Its stimulus, and the first sample after it.
        later: The stimuli of other trains within it.
        firing: The numbers of the other trains that fire nearby.
        reported: The samples that have arrived.
    """

    onset: Onset
    stop: int
    later: Sequence[Onset]
    firing: Collection[int]
    reported: int


@dataclass
class Course:
    """What one train's responses have shown. The next should be over `needed` samples after its stimulus."""

    waves: Records
    periods: voluntary.Periods
    needed: int
    latest: int


class Responses:
    """Attributes:
    count: Pulses so far.
    since_valid, faults: Pulses since one was valid on any channel, and the latest one's flags.
    reference, sums: The reference waves, and the sums behind the trends.
    """

    def __init__(self, config: Config, grid: Grid, ring: Ring, baseline: Baseline, quantum: Floats) -> None:
        self._config, self._grid, self._ring = config, grid, ring.data
        self._baseline, self._quantum, channels = baseline, quantum, config.channels
        self._before, self.longest = grid.samples(BEFORE_MS), grid.samples(MAX_RESPONSE_MS)
        self._room = room = self._before + grid.samples(LEAD_MS) + self.longest
        edges_ms = *(config.m_window_ms or (0, 0)), *(config.h_window_ms or (0, 0))
        self.windows = Windows(*(round(ms * grid.per_ms) for ms in edges_ms))
        self._signal, self._masked = np.zeros((channels, room)), np.zeros((channels, room), np.bool_)
        self._no_figures = np.full((len(FIGURES), channels), np.nan)
        self._busy_until, self._interference = np.zeros(channels, np.int64), np.zeros(channels)
        self._artifacts, self._muscles = Artifacts(config, grid, ring, room), Muscles(config)
        self._spectrum = spectrum.Table.of(grid, room)
        self._courses: dict[Train, Course] = {}
        self.reference = reference.Reference.none(channels, room)
        self._fatigue = fatigue.Fatigue.none(channels, config.smoothing_s)
        self.sums = trends.new_sums(channels)
        self._always, self._interfered = np.full(channels, NEVER), NEVER
        self._last_stop = self.count = self.since_valid = 0
        self._outlet = fields(baseline.outlet)
        self._pacer: Train | None = None
        self.faults = np.zeros(channels, np.int64)

    def needed(self, onset: Onset) -> int:
        """Samples after this stimulus by which its response should be complete."""
        course = self._courses.get(onset.train) if onset.train else None
        # After a pause the wave may be another, and there is time to wait for a reflex.
        return course.needed if course and onset.sample - course.latest < self.longest * 1.2 else self.longest

    def forget_reference(self) -> None:
        self.reference.channels[...] = self._fatigue.channels[...] = self.sums[...] = 0

    def use_reference(self, waves_mv: Floats) -> None:
        """Take (samples, channels) waves from the stimulus on as the reference; NaN stands for none."""
        self.forget_reference()
        self.reference.adopt(waves_mv, self._grid.per_ms)

    def warm_up(self) -> None:
        """Run the kernels that only an artifact with a tail needs."""
        onset = Onset(self._before, self._before, Train(0, self._grid, self._config.channels))
        response = self._response(Cut(onset, self.longest, (), (), self.longest), self._course(onset))
        none = tail.Tail.none(self._config.channels, self._room)
        tail.subtract(response, none, Ladder.of(self._grid, self._room), 0)
        tail.carry(self._baseline, none)

    def compile_measuring(self) -> None:
        """Run the later stages once on nothing, so that another process finds them compiled."""
        channels = self._config.channels
        onset = Onset(self._before, self._before, Train(0, self._grid, channels))
        cut = Cut(onset, self.longest, (), (), self.longest)
        course, tails = self._course(onset), tail.Tail.none(channels, self._room).channels
        response = self._response(cut, course)
        response.flags[:] = f.GAP
        voluntary.measure(response, self._baseline.residual, 0, course.periods)
        residual.keep(response, course.waves, self.reference, self._busy_until, self._baseline.residual)
        rig = mwave.Rig(
            self._ring, self._quantum, Mask.empty(channels, 1).channels, tails, self._interference
        )
        self._measure(response, rig, course, cut)

    def _response(self, cut: Cut, course: Course) -> Response:
        start, flags = cut.onset.start - self._before, np.empty(self._config.channels, np.int64)
        return Response(
            self._signal, self._masked, course.periods.noise, flags, self._no_figures.copy(), start,
            self._before, cut.onset.sample - start, cut.stop - start, cut.onset.sample - course.latest,
            self._grid.per_ms,
        )  # fmt: skip

    def process(self, cut: Cut, out: Floats, blanked: Bools) -> Pulse | None:
        """Clean a response, release what `out` holds of it, and measure it unless it is interference."""
        onset, baseline = cut.onset, self._baseline
        course = self._course(onset)
        response = self._response(cut, course)
        self._end_period(onset, response)
        gather(self._ring, baseline, response)
        # The waves of a doublet lie on each other's artifacts.
        is_doublet = (
            onset.train and min(response.interval, onset.next_start - onset.sample) < onset.train.period / 2
        )
        busy_until = self._always if is_doublet else self._busy_until
        masks, tails = self._artifacts.remove(response, onset, cut.later, busy_until)
        emit(self._ring, baseline, response, out, blanked)
        self._artifacts.carry(baseline)
        if onset.is_interference:
            self._interference, self._interfered = masks["size"].copy(), onset.sample
            course.waves["reach"], pulse = 0, None
        else:
            if onset.sample > self._interfered + 4 * self.longest:
                self._interference, self._interfered = np.zeros(len(masks)), NEVER
            rig = mwave.Rig(self._ring, self._quantum, masks, tails, self._interference)
            pulse = self._measure(response, rig, course, cut)
        # A wave in which the stream has ended is not voluntary EMG.
        if cut.stop < cut.reported or not (response.flags & f.CUT_OFF).any():
            voluntary.measure(response, baseline.residual, self._last_stop, course.periods)
        residual.keep(response, course.waves, self.reference, self._busy_until, baseline.residual)
        self._last_stop, course.latest = onset.start + len(out), onset.sample
        return pulse

    def _end_period(self, onset: Onset, response: Response) -> None:
        """Let the baseline take its step. Of trains that run together, one marks the periods."""
        outlet = self._outlet
        if onset.train is self._pacer or onset.start >= outlet.stepped + 0.8 * self.longest:
            if onset.start < outlet.paused_until:
                step(self._baseline, response.noise)
            outlet.paused_until, self._pacer = 0, onset.train

    def _course(self, onset: Onset) -> Course:
        train = onset.train
        assert train is not None
        if train not in self._courses:
            for replaced in [other for other in self._courses if other.number == train.number]:
                del self._courses[replaced]
                self._artifacts.forget(replaced)
                self._muscles.forget(replaced.number)
            periods = voluntary.Periods.none(self._grid, self._config.channels, self._room)
            # There is no earlier period yet to measure the noise by.
            earlier = [course.periods.noise for course in self._courses.values()]
            periods.noise[:] = np.min(
                [math.sqrt(math.pi / 2) * self._baseline.model[SPREAD], *earlier], axis=0
            )
            self._courses[train] = Course(
                mwave.new_waves(self._config.channels), periods, self.longest, -NEVER
            )
        return self._courses[train]

    def _measure(self, response: Response, rig: mwave.Rig, course: Course, cut: Cut) -> Pulse:
        onset, waves, windows = cut.onset, course.waves, self.windows
        assert onset.train is not None
        if self._config.denoise:
            response = self._denoised(response)
        current_ma, width_us = onset.dose.current_ma, onset.dose.width_us
        settings = [value for value in (current_ma, width_us) if value == value]
        dose = math.prod(settings) if settings else math.nan
        time_s = onset.sample / self._config.sample_rate_hz
        mwave.measure(response, rig, windows, waves)
        self._muscles.judge(response, waves, onset.train.number, cut.firing)
        stimulation = reference.Stimulation(dose, windows.m_to - windows.m_from, windows.m_to)
        reference.compare(response, waves, self.reference, stimulation)
        spectrum.measure(response, waves, self._spectrum)
        if self._config.conduction_pair:
            self._measure_velocity(response, waves)
        fatigue.update(response, self.reference.channels, rig.masks, self._fatigue, dose)
        trends.follow(response.figures, self._fatigue.channels, time_s, self.sums)
        seen, valid, has_gap, reach = _sum_up(response, waves, rig.masks, rig.tails)
        spared = (reach - response.onset) * (1 + SPARE_SHARE) + SPARE_MS * response.per_ms
        course.needed = min(max(round(spared), *windows), self.longest) if reach else self.longest
        self.count, self.faults = self.count + 1, response.flags
        self.since_valid = 0 if valid else self.since_valid + 1
        return Pulse(
            self.count - 1, onset.sample, time_s, cut.reported, onset.seen or seen, current_ma, width_us,
            response.flags, self._wave_mv(response, has_gap), response.figures, onset.train.number,
        )  # fmt: skip

    def _wave_mv(self, response: Response, has_gap: bool) -> Floats:
        wave_mv = response.signal[:, response.onset : response.length].copy().T
        if has_gap:
            rows = np.arange(response.onset, response.length) + response.start
            wave_mv[np.isnan(self._ring[rows % len(self._ring)])] = np.nan
        return wave_mv

    def _measure_velocity(self, response: Response, waves: Records) -> None:
        first, second = pair = list(self._config.conduction_pair or ())
        if not (response.flags[first] | response.flags[second]) & ~(f.NO_REFERENCE | f.POOR_FIT):
            signal, span = response.signal[:, : response.length], (waves[first]["begin"], waves[first]["end"])
            spacing_mm = self._config.spacing_mm or math.nan
            response.figures[f.VELOCITY, pair] = velocity(
                signal[first], signal[second], *span, spacing_mm, response.per_ms
            )

    def _denoised(self, response: Response) -> Response:
        from rtemg.engine.numeric.denoise import (
            denoise,  # Loads PyWavelets, which the default path does without.
        )

        signal, used = np.zeros_like(response.signal), slice(response.length)
        rate_hz, wavelet = self._config.sample_rate_hz, str(self._config.denoise)
        signal[:, used] = denoise(response.signal[:, used].T, rate_hz, wavelet).T
        return response._replace(signal=signal)


@stage
def _sum_up(
    response: Response, waves: Records, masks: Records, tails: Records
) -> tuple[bool, bool, bool, int]:
    """Whether any channel had an artifact, is valid or has a gap, and where the last wave ended.

    That end is 0 unless it can be relied on: every wave valid, and no tail to fit. Tells `tails` where there
        was no wave.
    """
    seen, valid, has_gap, reach, reliable = False, False, False, 0, True
    for c in range(len(waves)):
        flags = response.flags[c]
        seen |= masks[c].size > NOISE_FACTOR * response.noise[c] and not flags & f.GAP
        tails[c].waveless += LEARNING * ((flags & f.NO_WAVE != 0) - tails[c].waveless)
        has_gap |= flags & f.GAP != 0
        if flags == 0:
            valid, reach = True, max(reach, waves[c].reach)
            reliable &= tails[c].size <= TAIL_SHARE * response.figures[f.AMPLITUDE, c]
        elif not flags & (f.GAP | f.OTHER_MUSCLE):
            reliable &= flags & f.NO_WAVE != 0 and tails[c].size <= 3 * response.noise[c]
    return seen, valid, has_gap, reach if reliable else 0
