"""Each channel's reference: the fresh wave that the later ones are compared with.

It is the mean of the first run of like waves that does not rise, so the foot of a ramp is never taken. While
the muscle is still fresh, a wave that outgrows the reference takes its place: more of the muscle answers.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.fatigue.stretch import (
    NARROWEST,
    ROUNDS,
    WIDEST,
    Fit,
    Problem,
    lost_energy,
    refine,
    search,
)
from rtemg.engine.measure.wave import EDGE_SHARE
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, value_at

# Waves that correlate like this are alike. A wave may change its shape down to LEAST_FIT, if it takes its
# time.
GOOD_FIT, LEAST_FIT = 0.95, 0.8
# A wave is cut off if this share of the fitted reference's energy cannot be seen.
LOST_ENERGY = 0.15
# A run has at least this many waves over this long. Their size rises by less than twice the first share, plus
# noise, and falls by less than the second, as it may in a moving limb.
RUN_PULSES, RUN_MS, RISE_SHARE, FALL_SHARE = 4, 115.0, 0.05, 0.35


class Reference(NamedTuple):
    """Attributes:
    shapes: (channels, samples) the reference from the stimulus on, or the mean of the run so far.
    channels: For each, where that wave has its `begin`, `peak` and `end`; its `amplitude`, `artifact` and
        `dose`; whether it is `ready`, was `given` by the user with the amplitude `stored`, or has just been
        `renewed`; the run's `mean` amplitude; the latest wave's `correlation`, `scale`, `shift` and `gain`,
        and whether it `is_stranger`, unlike reference and run; and the place in the response that the
        fitted reference would `reach`.
    """

    shapes: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Reference":
        whole, truth = np.int64, np.bool_
        state = records(
            channels, begin=whole, peak=whole, end=whole, length=whole, amplitude=float, artifact=float,
            dose=float, ready=truth, given=truth, renewed=truth, reach=whole, correlation=float,
            scale=float, shift=float, gain=float, run=whole, misses=whole, larger=whole, since=whole,
            usual=float, scatter=float, valid_at=whole, stored=float, mean=float, is_stranger=truth,
        )  # fmt: skip
        return cls(np.zeros((channels, room)), state)

    @property
    def waves_mv(self) -> Floats:
        """(samples, channels); NaN where there is none."""
        lengths = self.channels["length"] * self.channels["ready"]
        waves = self.shapes[:, : max(lengths.max(), 1)].T
        return np.where(np.arange(len(waves))[:, None] < lengths, waves, np.nan)

    def shape(self, c: int) -> Floats:
        return self.shapes[c, : self.channels[c]["length"]]

    def adopt(self, c: int, shape: Floats, window: tuple[int, int]) -> None:
        """Take an earlier run's wave, which lies within `window`, for one channel."""
        known, self.shapes[c, : len(shape)] = self.channels[c], shape
        known["length"], known["usual"], known["scale"] = len(shape), LEAST_FIT, 1.0
        known["ready"] = known["given"] = True
        self.cut(c, window)

    def cut(self, c: int, window: tuple[int, int]) -> None:
        """Compare later waves with the part of the reference that lies in `window`, if that holds any."""
        known, wave = self.channels[c], self.shape(c)[slice(*window)]
        size = np.abs(wave)
        places = window[0] + np.flatnonzero(size > EDGE_SHARE * size.max(initial=0))
        if len(places) < 3 or not np.ptp(wave):
            self.channels[c] = 0
            return
        peak = window[0] + size.argmax()
        known["shift"] = known["shift"] + (peak - known["peak"]) * known["scale"]
        known["begin"], known["peak"], known["end"] = places[0], peak, places[-1] + 1
        known["amplitude"] = known["stored"] = np.ptp(wave)


@kernel
def compare(
    response: Response,
    waves: Records,
    layouts: Records,
    doses: Floats,
    fatigue: Records,
    reference: Reference,
) -> None:
    """Fit the reference to each wave, or learn it. Sets NO_REFERENCE, POOR_FIT, CUT_OFF, fit, ARV and RMS.

    Each channel's dose is any number that grows in proportion to the stimulator's settings, or NaN. Its
    `fatigue` record says by what factor a wave must have `outgrown` the reference to take its place.
    """
    normal, onset, flags, figures = response.scratch, response.onset, response.flags, response.figures
    for c in range(len(waves)):
        wave, known, layout = waves[c], reference.channels[c], layouts[c]
        signal = response.signal[
            c, onset : min(response.length, layout.m_to) if layout.m_given else response.length
        ]
        known.renewed, known.is_stranger, known.correlation, known.reach = False, False, 0.0, 0
        if flags[c] & f.OTHER_MUSCLE:
            continue
        fit = Fit(0.0, 1.0, 0.0, 0.0)
        if wave.end > wave.begin and (known.ready or known.run):
            problem = Problem(signal, wave.first - onset, reference.shapes[c], known, normal)
            fit = _best_fit(problem, wave.peak - onset)
            if fit.correlation >= LEAST_FIT:
                end = fit.shift + (known.end - known.peak) * fit.scale
                known.reach = onset + int(end)
                is_lost = not layout.m_given and lost_energy(problem, fit) > LOST_ENERGY
                flags[c] |= f.CUT_OFF * (known.ready and is_lost)
        known.is_stranger = wave.end > wave.begin and fit.correlation < LEAST_FIT
        if not flags[c] & f.GAP:
            fit = _learn(response, c, wave, reference, fit, doses[c], fatigue[c].outgrown)
        if not known.ready:
            flags[c] |= f.NO_REFERENCE
        elif wave.end > wave.begin:
            figures[f.FIT, c] = fit.correlation
            flags[c] |= f.POOR_FIT * _is_poor(known, fit, response.start, response.per_ms)
        if flags[c] == 0:
            known.usual += LEARNING * (fit.correlation - known.usual)
            known.scatter += LEARNING * (abs(fit.correlation - known.usual) - known.scatter)
            known.valid_at = response.start
        if flags[c] & ~f.NO_REFERENCE == 0 and fit.correlation >= LEAST_FIT:
            known.correlation, known.scale, known.shift, known.gain = fit
        window = known.end - known.begin if known.ready else wave.end - wave.begin
        window = layout.m_to - layout.m_from if layout.m_given else window
        figures[f.ARV, c] /= window
        figures[f.RMS, c] = math.sqrt(figures[f.RMS, c] / window)


@part
def reach_of(wave: Records, known: Records) -> int:
    """Where all that was evoked is over, by the wave itself and by the fitted reference; 0 without a wave."""
    return int(max(wave.reach, known.reach) if wave.reach else 0)


@part
def _best_fit(problem: Problem, peak: int) -> Fit:
    known = problem.known
    fit = refine(problem, known.scale, known.shift, ROUNDS)
    if fit.correlation >= min(GOOD_FIT, known.usual - 0.02):
        return fit
    other = search(problem, peak)
    return other if other.correlation > fit.correlation else fit


@part
def _is_poor(known: Records, fit: Fit, sample: int, per_ms: float) -> bool:
    """Whether the wave is too unlike the reference, or has changed faster than a muscle does."""
    allowed = (1.0 - GOOD_FIT) * min(
        1.0 + (sample - known.valid_at) / (1e3 * per_ms), 2.0
    ) + 3 * known.scatter
    return fit.correlation < max(LEAST_FIT, known.usual - allowed) or not NARROWEST < fit.scale < WIDEST


@part
def _learn(
    response: Response, c: int, wave: Records, reference: Reference, fit: Fit, dose: float, outgrown: float
) -> Fit:
    """Add the wave to the run, start a new run with it, or leave it out. Returns its fit after that."""
    known, amplitude = reference.channels[c], response.figures[f.AMPLITUDE, c]
    sound, age_ms = response.flags[c] == 0, (response.start - known.since) / response.per_ms
    rises = amplitude > (1 + RISE_SHARE * (1 if known.ready else 2)) * known.amplitude + 5 * response.noise[c]
    steady = (
        fit.correlation >= (GOOD_FIT + LEAST_FIT) / 2
        and amplitude >= (1 - FALL_SHARE) * known.amplitude
        and not (rises or dose > (1 + RISE_SHARE / 4) * known.dose)
    )
    if known.ready:
        # A wave of another shape and several times the size shows that the reference was not the muscle's.
        dwarfs = fit.correlation < GOOD_FIT and FALL_SHARE * amplitude > known.amplitude and not known.given
        known.larger = (
            known.larger + 1
            if sound and ((rises and amplitude > outgrown * known.amplitude) or dwarfs)
            else 0
        )
        if known.larger >= 2 and fit.correlation < (GOOD_FIT + LEAST_FIT) / 2 and not known.given:
            known.ready = False  # Such a wave may be a spoilt one, so it must prove itself in a run.
        starts, adds = known.larger >= 2 or known.run == 0, known.run < RUN_PULSES or age_ms < 2 * RUN_MS
    else:
        # One odd wave is left out of a run that is under way; a second ends it.
        known.misses = 0 if sound and steady else known.misses + 1
        known.run = 0 if known.misses > (known.run >= 3) else known.run
        starts, adds = known.run == 0, True
    if not sound or not (starts or (adds and steady)):
        return fit
    if starts:
        known.run = known.misses = known.larger = 0
        known.since, known.renewed, known.amplitude, known.dose = response.start, True, amplitude, dose
        age_ms = 0.0
    known.run += 1
    known.mean += (amplitude - known.mean) / known.run
    # The run may have begun just short of a ramp's top.
    known.amplitude = max(known.amplitude, known.mean) if known.ready else known.amplitude
    known.artifact += (response.figures[f.ARTIFACT, c] - known.artifact) / known.run
    if known.given:
        return fit
    signal, shape = response.signal[c, response.onset : response.length], reference.shapes[c]
    if starts:
        known.begin, known.peak = wave.begin - response.onset, wave.peak - response.onset
        known.end, known.length = wave.end - response.onset, len(signal)
        known.usual, known.scatter, known.valid_at = 1.0, 0.0, response.start
        fit = Fit(1.0, 1.0, float(known.peak), 1.0)
    for j in range(known.length):
        shape[j] += (value_at(signal, len(signal), j + fit.shift - known.peak)[0] - shape[j]) / known.run
    if not known.ready and known.run >= RUN_PULSES and age_ms >= RUN_MS:
        known.ready, known.renewed, known.usual = True, True, fit.correlation
    return fit
