"""Each channel's reference: the fresh wave that the later ones are compared with.

It is the mean of the first run of like waves that does not rise, so the foot of a ramp is never taken. While
the muscle is still fresh, a wave that outgrows the reference takes its place: more of the muscle answers.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.fatigue.stretch import (
    NARROWEST,
    ROUNDS,
    WIDEST,
    Fit,
    Problem,
    lost_energy,
    refine,
    search,
    value_at,
)
from rtemg.engine.measure.mwave import LATEST_MS
from rtemg.engine.measure.phases import FIRST_SHARE, m_wave
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, part, records, stage
from rtemg.engine.numeric.linear import LEARNING
from rtemg.results import Floats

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
        `dose`; whether it is `ready`, was `given` by the user, or has just been `renewed`; the latest
        `correlation`, `scale`, `shift` and `gain`; and the factor by which a wave has `outgrown` it, as
        fatigue says.
    """

    shapes: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Reference":
        whole, truth = np.int64, np.bool_
        state = records(
            channels, begin=whole, peak=whole, end=whole, length=whole, amplitude=float, artifact=float,
            dose=float, ready=truth, given=truth, renewed=truth, outgrown=float, correlation=float,
            scale=float, shift=float, gain=float, run=whole, misses=whole, larger=whole, since=whole,
            usual=float, scatter=float, valid_at=whole,
        )  # fmt: skip
        return cls(np.zeros((channels, room)), state)

    @property
    def waves_mv(self) -> Floats:
        """(samples, channels); NaN where there is none."""
        lengths = self.channels["length"] * self.channels["ready"]
        waves = self.shapes[:, : max(lengths.max(), 1)].T
        return np.where(np.arange(len(waves))[:, None] < lengths, waves, np.nan)

    def adopt(self, waves_mv: Floats, per_ms: float) -> None:
        """Take the `waves_mv` of an earlier run."""
        for c, column in enumerate(waves_mv[: self.shapes.shape[1]].T):
            shape = column[: np.argmax(np.append(~np.isfinite(column), True))]
            if len(shape) < 5 or not np.ptp(shape):
                continue
            # The wave is the first thing that is large, however late an M window had put it.
            begins = int(np.argmax(np.abs(shape) > FIRST_SHARE * np.abs(shape).max()))
            phases = m_wave(
                shape, 0, min(max(begins + 1, round(LATEST_MS * per_ms)), len(shape)), 0.0, per_ms
            )
            if phases.end - phases.begin < 5:
                continue
            wave, known = shape[phases.begin : phases.end], self.channels[c]
            self.shapes[c, : len(shape)] = shape
            known["begin"], known["end"], known["length"] = phases.begin, phases.end, len(shape)
            known["shift"] = known["peak"] = phases.begin + np.abs(wave).argmax()
            known["scale"] = known["ready"] = known["given"] = 1
            known["usual"] = LEAST_FIT


class Stimulation(NamedTuple):
    """Attributes:
    dose: Any number that grows in proportion to the stimulator's settings, or NaN.
    window: The length of the user's M window, or 0; `stop` is where it ends after the stimulus.
    """

    dose: float
    window: int
    stop: int


@stage
def compare(response: Response, waves: Records, reference: Reference, stimulation: Stimulation) -> None:
    """Fit the reference to each wave, or learn it. Sets NO_REFERENCE, POOR_FIT, CUT_OFF, fit, ARV and RMS."""
    normal, onset, flags, figures = np.zeros((4, 3)), response.onset, response.flags, response.figures
    for c in range(len(waves)):
        wave, known = waves[c], reference.channels[c]
        signal = response.signal[
            c, onset : min(response.length, onset + (stimulation.stop or response.length))
        ]
        known.renewed, known.correlation = False, 0.0
        if flags[c] & f.OTHER_MUSCLE:
            continue
        fit = Fit(0.0, 1.0, 0.0, 0.0)
        if wave.end > wave.begin and (known.ready or known.run):
            problem = Problem(signal, wave.first - onset, reference.shapes[c], known, normal)
            fit = _best_fit(problem, wave.peak - onset)
            if fit.correlation >= LEAST_FIT:
                end = fit.shift + (known.end - known.peak) * fit.scale
                wave.reach = max(wave.reach, onset + int(end))
                # After a doublet, the first stimulus's wave lies on the second's.
                merged = response.interval < min(0.6 * end, known.end)
                is_lost = not stimulation.window and lost_energy(problem, fit) > LOST_ENERGY
                flags[c] |= f.CUT_OFF * (known.ready and (merged or is_lost))
        if not flags[c] & f.GAP:
            fit = _learn(response, c, wave, reference, fit, stimulation.dose)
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
        window = stimulation.window or (known.end - known.begin if known.ready else wave.end - wave.begin)
        figures[f.ARV, c] /= window
        figures[f.RMS, c] = math.sqrt(figures[f.RMS, c] / window)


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
def _learn(response: Response, c: int, wave: Records, reference: Reference, fit: Fit, dose: float) -> Fit:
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
            if sound and ((rises and amplitude > known.outgrown * known.amplitude) or dwarfs)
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
