"""Takes the response to one stimulus through every stage: layout, artifact, wave, muscle and fatigue."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtemg.core.config import MAX_CHANNELS, MAX_RESPONSE_MS, Config
from rtemg.core.results import FIGURES, Bools, Floats, Layout, Pulse
from rtemg.core.stream import Stimulus
from rtemg.engine import residual
from rtemg.engine.clean.artifacts import Artifact, Artifacts
from rtemg.engine.clean.baseline import SPREAD, Baseline, emit, gather, step
from rtemg.engine.detect.train import NEVER, Onset, Train
from rtemg.engine.fatigue import reference, tracking, trends
from rtemg.engine.layout.layouts import Layouts
from rtemg.engine.layout.proposal import propose
from rtemg.engine.measure import spectrum, voluntary, wave
from rtemg.engine.measure.conduction import velocity
from rtemg.engine.measure.muscles import Muscles, doubt_strangers
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import BEFORE_MS, SCRATCH_ROWS, Response
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, Records, direct, fields, kernel, records
from rtemg.engine.numeric.linear import LEARNING
from rtemg.engine.numeric.ring import Ring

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
        sweep_start: The first sample of its sweep, if it lies in one.
    """

    onset: Onset
    stop: int
    later: Sequence[Onset]
    firing: Collection[int]
    reported: int
    sweep_start: int | None = None


@dataclass
class Course:
    """What one train's responses have shown. The next should be over `needed` samples after its stimulus."""

    artifact: Artifact
    waves: Records
    periods: voluntary.Periods
    needed: int


class Responses:
    """Attributes:
    count: Pulses so far.
    since_valid, faults: Pulses since one was valid on any channel, and the latest one's flags.
    doubts: For each channel, the shares of recent waves that were `unsure`, or a `misfit` to the reference.
    given: (channels, 4) the user's M and H windows, in samples after the stimulus; zeros for none.
    rejected: The channels on which the user has rejected a stimulus, by its sample.
    reference, fatigue, sums: The reference waves, the state of fatigue, and the sums behind the trends.
    """

    def __init__(self, config: Config, grid: Grid, ring: Ring, baseline: Baseline, quantum: Floats) -> None:
        self._config, self._grid, self._ring = config, grid, ring.data
        self._baseline, self._quantum, channels = baseline, quantum, config.channels
        self._before, self.longest = grid.samples(BEFORE_MS), grid.samples(MAX_RESPONSE_MS)
        self._room = room = self._before + self.longest
        self.given: Counts = np.zeros((channels, 4), np.int64)
        self._signal, self._masked = np.zeros((channels, room)), np.zeros((channels, room), np.bool_)
        self._scratch = np.zeros((SCRATCH_ROWS, 2 * room + MAX_CHANNELS))
        self._no_figures = np.full((len(FIGURES), channels), np.nan)
        self._busy_until, self._interference = np.zeros(channels, np.int64), np.zeros(channels)
        self._muscles = Muscles(config)
        self._artifacts = Artifacts(config, grid, room, self._muscles.channels["owner"])
        self._spectrum = spectrum.Table.of(grid, room)
        self._sure_mv = np.zeros(channels)
        self._courses: dict[Train, Course] = {}
        self.reference = reference.Reference.none(channels, room)
        self.fatigue = tracking.Fatigue.none(channels, config.smoothing_s)
        self.sums, self.doubts = trends.new_sums(channels), records(channels, unsure=float, misfit=float)
        self._doses, self._told = np.empty(channels), dict[int, Stimulus]()
        self._nowhere, self._interfered = np.zeros(channels, np.bool_), NEVER
        self._last_stop = self.count = self.since_valid = self._given_end = 0
        self._outlet = fields(baseline.outlet)
        self._pacer: Train | None = None
        self.faults, self.rejected = np.zeros(channels, np.int64), dict[int, list[int]]()

    def needed(self, onset: Onset) -> int:
        """Samples after this stimulus by which its response should be complete."""
        course = self._courses.get(onset.train) if onset.train else None
        # After a pause the wave may be another, and there is time to wait for a reflex.
        if course and onset.sample - course.artifact.latest < self.longest * 1.2:
            return max(course.needed, self._given_end)
        return self.longest

    def set_windows(self, c: int, edges: list[int]) -> None:
        """Take a row of `given`. The reference stays, and is compared within the new M window."""
        is_new = edges[:2] != self.given[c, :2].tolist()
        self.given[c], self._given_end = edges, max(*edges, int(np.delete(self.given, c, 0).max(initial=0)))
        for course in self._courses.values():
            course.artifact.layouts.renew(c)
        if is_new and self.reference.channels[c]["ready"]:
            self.reference.cut(c, self._window(c, self.reference.shape(c)))

    def set_dose(self, c: int, dose: Stimulus) -> None:
        self._told[c] = dose
        if math.isnan(_strength(dose)):
            del self._told[c]

    def layouts(self) -> tuple[Layout, ...]:
        """Each channel's, after the train that owns it, or else after the latest."""
        trains = sorted(self._courses, key=lambda train: (train.marked, self._courses[train].artifact.latest))
        known = {train.number: self._courses[train].artifact.layouts for train in trains}
        latest = known[trains[-1].number] if trains else self._new_layouts()
        owners = self._muscles.channels["owner"].tolist()
        return tuple(known.get(owner, latest).layout(c) for c, owner in enumerate(owners))

    def forget_reference(self) -> None:
        self.reference.channels[...] = self.fatigue.channels[...] = self.sums[...] = 0
        self.doubts["misfit"] = 0

    def use_reference(self, waves_mv: Floats) -> None:
        """Take (samples, channels) waves from the stimulus on as the reference; NaN stands for none."""
        self.forget_reference()
        for c, column in enumerate(waves_mv[: self.longest].T):
            shape = column[: np.argmax(np.append(~np.isfinite(column), True))]
            if len(shape):
                self.reference.adopt(c, shape, self._window(c, shape))

    def _window(self, c: int, shape: Floats) -> tuple[int, int]:
        """Where the wave lies in a reference: in the user's window, the network's, or anywhere."""
        if self.given[c, 1]:
            return int(self.given[c, 0]), int(self.given[c, 1])
        found = propose(np.append(np.full(self._before, shape[0]), shape), self._before, self._grid.per_ms)
        return (
            (found.m_window[0] - self._before, found.m_window[1] - self._before)
            if found.has_wave
            else (0, len(shape))
        )

    def warm_up(self) -> None:
        """Run the template's kernel, which only a response without a wave needs."""
        onset = Onset(self._before, self._before, Train(0, self._grid, self._config.channels))
        course = self._course(onset)
        course.artifact.layouts.was_empty = True
        response = self._response(Cut(onset, self.longest, (), (), self.longest), course)
        response.flags[:] = f.GAP
        self._artifacts.remove(response, onset, (), True, self._busy_until)

    def compile_measuring(self) -> None:
        """Run the later stages once on nothing, so that another process finds them compiled."""
        onset = Onset(self._before, self._before, Train(0, self._grid, self._config.channels))
        cut, course = Cut(onset, self.longest, (), (), self.longest), self._course(onset)
        response = self._response(cut, course)
        response.flags[:] = f.GAP
        direct(voluntary.measure)(response, self._baseline.residual, 0, course.periods)
        direct(residual.keep)(
            response, course.waves, self.reference, self._busy_until, self._baseline.residual
        )
        self._measure(response, self._nowhere, course, cut)

    def _response(self, cut: Cut, course: Course) -> Response:
        onset, flags = cut.onset, np.empty(self._config.channels, np.int64)
        start = onset.sample - self._before
        return Response(
            self._signal, self._masked, course.periods.noise, flags, self._no_figures.copy(), self._scratch,
            start,
            onset.start - start, self._before, cut.stop - start, onset.sample - course.artifact.latest,
            self._grid.per_ms,
        )  # fmt: skip

    def process(self, cut: Cut, out: Floats, blanked: Bools) -> Pulse | None:
        """Clean a response, release what `out` holds of it, and measure it unless it is interference."""
        onset, baseline = cut.onset, self._baseline
        course = self._course(onset)
        response = self._response(cut, course)
        self._end_period(onset, response)
        direct(gather)(self._ring, baseline, response)
        is_whole = not self.needed(onset) <= cut.stop - onset.sample < self.longest
        shows = self._artifacts.remove(response, onset, cut.later, is_whole, self._busy_until)
        direct(emit)(self._ring, baseline, response, out, blanked)
        self._artifacts.carry(baseline, onset.sample)
        if onset.is_interference:
            self._interference, self._interfered = course.artifact.masks["size"].copy(), onset.sample
            course.waves["reach"], pulse = 0, None
        else:
            if onset.sample > self._interfered + 4 * self.longest:
                self._interference, self._interfered = np.zeros(len(shows)), NEVER
            pulse = self._measure(response, shows, course, cut)
        # A wave in which the stream has ended is not voluntary EMG.
        if cut.stop < cut.reported or not (response.flags & f.CUT_OFF).any():
            direct(voluntary.measure)(response, baseline.residual, self._last_stop, course.periods)
        if cut.sweep_start is not None:  # The period before it was not recorded.
            response.figures[f.VOLUNTARY] = np.nan
        direct(residual.keep)(response, course.waves, self.reference, self._busy_until, baseline.residual)
        self._last_stop = onset.start + len(out)
        return pulse

    def _end_period(self, onset: Onset, response: Response) -> None:
        """Let the baseline take its step. Of trains that run together, one marks the periods."""
        outlet = self._outlet
        if onset.train is self._pacer or onset.start >= outlet.stepped + 0.8 * self.longest:
            if onset.start < outlet.paused_until + self.longest and outlet.paused_until:
                direct(step)(self._baseline, response.noise)
            outlet.paused_until, self._pacer = 0, onset.train

    def _new_layouts(self) -> Layouts:
        return Layouts(self.given, self._sure_mv, self._before, self._room, self._grid.per_ms)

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
            artifact = self._artifacts.add(train, self._new_layouts())
            self._courses[train] = Course(
                artifact, wave.new_waves(self._config.channels), periods, self.longest
            )
        return self._courses[train]

    def _measure(self, response: Response, shows: Bools, course: Course, cut: Cut) -> Pulse:
        onset, waves, own = cut.onset, course.waves, course.artifact
        assert onset.train is not None
        if self._config.denoise:
            response = self._denoised(response)
        time_s, layouts = onset.sample / self._config.sample_rate_hz, own.layouts.channels
        rig = wave.Rig(self._ring, self._quantum, self._interference, layouts, own.layouts.waves, own.masks)
        direct(wave.measure)(response, rig, shows, waves)
        direct(residual.measure_background)(response, self._baseline.residual, cut.sweep_start or -NEVER)
        self._muscles.judge(response, waves, onset.train.number, cut.firing)
        for offset in range(-self._grid.bin, self._grid.bin + 1) if self.rejected else ():
            response.flags[self.rejected.get(onset.sample + offset, [])] |= f.REJECTED
        dose = self._dose(onset)
        direct(reference.compare)(
            response, waves, layouts, self._doses, self.fatigue.channels, self.reference
        )
        direct(doubt_strangers)(response, waves, layouts, self.reference.channels)
        direct(spectrum.measure)(response, waves, self._spectrum)
        if self._config.conduction_pair:
            self._measure_velocity(response, waves)
        direct(tracking.update)(response, self.reference.channels, own.masks, self._doses, self.fatigue)
        direct(trends.follow)(response.figures, self.fatigue.channels, time_s, self.sums)
        seen, valid, has_gap, reach = direct(_sum_up)(
            response, waves, self.reference.channels, own.masks, own.tail.channels, self.doubts
        )
        spared = (reach - response.onset) * (1 + SPARE_SHARE) + SPARE_MS * response.per_ms
        course.needed = min(round(spared), self.longest) if reach else self.longest
        self.count, self.faults = self.count + 1, response.flags
        self.since_valid = 0 if valid else self.since_valid + 1
        return Pulse(
            self.count - 1, onset.sample, time_s, cut.reported, onset.seen or seen, dose.current_ma,
            dose.width_us, response.flags, self._wave_mv(response, has_gap), response.figures,
            onset.train.number,
        )  # fmt: skip

    def _dose(self, onset: Onset) -> Stimulus:
        """Note each channel's dose, and return the pulse's: its own, or that which its muscles agree on."""
        assert onset.train is not None
        self._doses.fill(strength := _strength(onset.dose))
        if not self._told:
            return onset.dose
        for c, told in self._told.items():
            self._doses[c] = _strength(told)
        owners = self._muscles.channels["owner"]
        owned = {told[1:] for c, told in self._told.items() if owners[c] == onset.train.number}
        return (
            Stimulus(onset.sample, *owned.pop()) if len(owned) == 1 and math.isnan(strength) else onset.dose
        )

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
        # This loads PyWavelets, which the default path does without.
        from rtemg.engine.numeric.denoise import denoise

        signal, used = np.zeros_like(response.signal), slice(response.length)
        rate_hz, wavelet = self._config.sample_rate_hz, str(self._config.denoise)
        signal[:, used] = denoise(response.signal[:, used].T, rate_hz, wavelet).T
        return response._replace(signal=signal)


def _strength(dose: Stimulus) -> float:
    """The product of the settings that are known; NaN if none is."""
    current_ma, width_us = dose.current_ma, dose.width_us
    return width_us if current_ma != current_ma else current_ma * (width_us if width_us == width_us else 1.0)


@kernel
def _sum_up(
    response: Response, waves: Records, references: Records, masks: Records, tails: Records, doubts: Records
) -> tuple[bool, bool, bool, int]:
    """Whether any channel had an artifact, is valid or has a gap, and where the last wave ended.

    That end is 0 unless it can be relied on: every wave valid, and no tail to fit. Updates `doubts`.
    """
    seen, valid, has_gap, reach, reliable = False, False, False, 0, True
    for c in range(len(waves)):
        flags, doubt = response.flags[c], doubts[c]
        seen |= masks[c].size > wave.NOISE_FACTOR * response.noise[c] and not flags & f.GAP
        has_gap |= flags & f.GAP != 0
        if not flags & (f.GAP | f.OTHER_MUSCLE):
            doubt.unsure += LEARNING * ((flags & f.UNSURE != 0) - doubt.unsure)
            doubt.misfit += LEARNING * ((flags & f.POOR_FIT != 0) - doubt.misfit)
        if flags == 0:
            valid, reach = True, max(reach, reference.reach_of(waves[c], references[c]))
            reliable &= tails[c].size <= TAIL_SHARE * response.figures[f.AMPLITUDE, c]
        elif not flags & (f.GAP | f.OTHER_MUSCLE):
            reliable &= flags & f.NO_WAVE != 0 and tails[c].size <= 3 * response.noise[c]
    return seen, valid, has_gap, reach if reliable else 0
