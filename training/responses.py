"""Whole responses as the engine would cut them from a stream, each with its true layout."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from rtemg.core.results import Bools, Floats
from rtemg.engine.layout import view
from training.amplifiers import Amplifier
from training.artifacts import Artifact, draw_artifact
from training.background import draw_background
from training.chance import PER_MS, TIME_MS, Chance
from training.stimulation import draw_stimulation, draw_waves
from training.waves import draw_shape

# The landmark of a wave that is not there.
NONE = view.POINTS
# A wave begins and ends at this share of its peak. It counts as there from this many times the background.
EDGE_SHARE, VISIBLE = 0.05, 6.0
# Up to this many times that, it is faint.
FAINT = 2.5
# A wave is cut off if what can be seen of it gives an amplitude that is off by this share.
CUT_SHARE = 0.15
# No one could see a wave under an artifact that swings this many times as far, so none is put there.
BURIED = 4.0


class Examples(NamedTuple):
    """One row for each response. The signals are on the view's grid, and share its scale.

    Attributes:
        signal: What the network sees; NaN where nothing is known.
        artifact: All that the stimulators add to it.
        mask: Where no exponential fits that, and it outweighs the wave.
        landmarks: The points at which the M wave and the reflex begin and end, or NONE.
        amplitude: Of the M wave with the background on it.
        cut_off: Whether a main part of the M wave is hidden.
        rise: The point at which the M wave is well under way. An onset up to there is no error.
        faint: Whether the M wave is so small that to miss it is no error.
    """

    signal: NDArray[np.float32]
    artifact: NDArray[np.float32]
    mask: Bools
    landmarks: NDArray[np.int64]
    amplitude: NDArray[np.float32]
    cut_off: Bools
    rise: NDArray[np.int64]
    faint: Bools


def draw_examples(count: int, *seed: int) -> Examples:
    generator = Generator(Chance(*seed), max(count // 12, 8))
    signal, artifact, mask, landmarks, amplitude, *others = map(
        np.array, zip(*(generator.draw() for _ in range(count)), strict=True)
    )
    signal, scale = view.normalised(signal)
    artifact, amplitude = (
        np.nan_to_num(x).clip(-1e3, 1e3) for x in (artifact / scale[:, None], amplitude / abs(scale))
    )
    return Examples(
        signal.astype(np.float32), artifact.astype(np.float32), mask, landmarks, amplitude.astype(np.float32),
        *others,
    )  # fmt: skip


class Generator:
    """Draws responses. Shapes and amplifiers take long to work out, so it draws them from a stock."""

    def __init__(self, d: Chance, stock: int) -> None:
        self._d = d
        self._shapes = [draw_shape(d) for _ in range(stock)]
        self._amplifiers = [Amplifier(d) for _ in range(stock // 2)]

    def draw(self) -> tuple[Floats, Floats, Bools, list[int], float, bool, int, bool]:
        """One row of `Examples`, not yet scaled."""
        d = self._d
        d.next_rig()
        amplifier = d.one_of(self._amplifiers)
        per_ms = amplifier.per_ms
        onset = round((view.BEFORE_MS + 1) * per_ms)
        time_ms = (np.arange(onset + round(53 * per_ms)) - onset) / per_ms
        period_ms, ends_ms, beats_ms, sources = stimulation = draw_stimulation(d, per_ms)
        m_wave, reflex, foreign, is_early = draw_waves(d, self._shapes, amplifier, stimulation)
        ratio, artifact = self._artifact(amplifier, bool(m_wave.any()), is_early)

        def sampled(values: Floats, *shifts_ms: float) -> Floats:
            return np.asarray(sum(np.interp(time_ms - ms, TIME_MS, values, 0, 0) for ms in shifts_ms))

        background = draw_background(d, time_ms, per_ms)
        noise = _spread(background)
        each = [s.size * sampled(artifact.whole, *(s.at_ms + ms for ms in beats_ms)) for s in sources]
        left, wave, late = ratio * np.sum(each, axis=0), sampled(m_wave, 0), sampled(reflex, 0)
        if wave.any() and np.ptp(left[np.abs(wave) > np.abs(wave).max() / 3]) > BURIED:
            m_wave, wave = 0 * m_wave, 0 * wave
        emg = sampled(m_wave + reflex + foreign, *beats_ms)
        signal = emg + left + background
        rail = max(np.abs(signal).max() * d.log(0.03, 1), d.log(0.35, 3)) if d.happens(0.2) else np.inf
        signal, mask = signal.clip(-rail, rail), (np.abs(signal) >= rail) & (np.abs(left) > rail / 2)

        least, known = max(VISIBLE * noise, 0.004 * min(abs(ratio), rail)), time_ms < ends_ms
        has_wave, has_reflex = np.ptp(wave) > least, np.ptp(late[known]) > max(least, 0.015 * np.ptp(wave))
        faintest = max(1.5 * noise, 0.012 * (np.ptp(wave) if has_wave else min(abs(ratio), 2 * rail)))
        for source in sources:
            for at_ms in (source.at_ms + ms for ms in beats_ms if -15 < source.at_ms + ms < 53):
                span = _span(np.abs(ratio * source.size * sampled(artifact.spike, at_ms)), emg, faintest)
                mask[span] = True
                known[span] &= not source.is_known
        if period_ms == np.inf:
            self._as_sweep(signal, known, time_ms, noise)
        if d.happens(0.1):  # a coarse ADC
            step = min(noise * d.even(0.5, 3), 0.03)
            signal = np.round(signal / step) * step

        landmarks = [
            *(_ends(wave, time_ms, ends_ms, noise) if has_wave else (NONE, NONE)),
            *(_ends(late, time_ms, ends_ms, noise) if has_reflex else (NONE, NONE)),
        ]
        amplitude, cut_off, faint = 0.0, False, bool(np.ptp(wave) < FAINT * least)
        rise = round(view.ONSET + time_ms[np.argmax(np.abs(wave) > np.abs(wave).max() / 4)] / view.STEP_MS)
        if has_wave:
            landmarks[1] = min(landmarks[1], landmarks[2])
            first_ms, last_ms = view.TIME_MS[landmarks[:2]]
            inside = (time_ms >= first_ms) & (time_ms <= last_ms + 1 / per_ms)
            cut_off = abs(_size(emg[inside & known & ~mask]) / _size(wave) - 1) > CUT_SHARE
            amplitude = _size((emg + background).clip(-rail, rail)[inside])
        nearest = np.round(onset + view.TIME_MS * per_ms).astype(int)
        masked = view.resample(mask * 1.0, onset, per_ms) > 0.2 if per_ms > 4 else mask[nearest]
        signal = view.resample(np.where(known, signal, np.nan), onset, per_ms)
        return signal, view.resample(left, onset, per_ms), masked, landmarks, amplitude, cut_off, rise, faint

    def _artifact(self, amplifier: Amplifier, has_wave: bool, is_early: bool) -> tuple[float, Artifact]:
        """Its signed size beside a wave of 1, and its form."""
        d, per_ms = self._d, amplifier.per_ms
        ratio = d.pick(d.log(0.01, 100), d.log(0.05, 30), d.log(0.3, 10), d.log(0.1, 3)) * d.happens(0.95)
        if is_early and ratio < 0.15:  # So early a wave is recorded near the stimulating electrodes.
            ratio = d.log(0.15, 3)
        # Far from them there is no wave, and tissue and leads have often blunted the artifact.
        is_blunt = d.troubles(0.18) or (not has_wave and d.happens(0.2))
        artifact = draw_artifact(d, amplifier, d.pick(0.5, 2, 12) / max(ratio, 1e-9), is_blunt)
        if per_ms < 5 and d.happens(0.2):  # A mean over pulses is one over the sampling phases too.
            artifact = Artifact(*(uniform_filter1d(x, round(PER_MS / per_ms)) for x in artifact))
        return d.sign() * ratio, artifact

    def _as_sweep(self, signal: Floats, known: Bools, time_ms: Floats, noise: float) -> None:
        """Stored sweeps often have nothing before the stimulus, and some amplifiers blank the artifact."""
        d = self._d
        if d.happens(0.2):
            before = time_ms < d.pick(0, 0, d.even(-3, 0), d.even(0, 2))
            level = d.pick(0, signal[np.argmin(before)] * d.happens(0.3), d.even(-3, 3) * noise)
            signal[before] = level + noise * d.log(0.02, 1) * d.rng.standard_normal(before.sum())
        if d.happens(0.03):
            known &= time_ms > d.even(-8, 0)


def _size(values: Floats) -> float:
    return float(np.ptp(values)) if len(values) else 0.0


def _spread(background: Floats) -> float:
    """Its RMS about a straight line, since drift hides no wave."""
    ramp = np.linspace(-1, 1, len(background))
    return float(np.std(background - ramp * (ramp @ background) / (ramp @ ramp)))


def _span(spike: Floats, emg: Floats, faintest: float) -> slice:
    """The samples that are better bridged. The more of a wave that would cost, the more must be gained."""
    loud = np.flatnonzero(spike > max(faintest, 0.004 * spike.max()))
    if not len(loud):
        return slice(0)
    first = loud[0]
    stake = faintest + 0.25 * np.maximum.accumulate(np.abs(emg[first:] - emg[first]))
    return slice(first, first + np.flatnonzero(spike[first:] > stake)[-1] + 1)


def _ends(wave: Floats, time_ms: Floats, ends_ms: float, noise: float) -> tuple[int, int]:
    """The points of the view at which a wave begins and ends.

    A filter that runs backwards puts a slow swell before the wave, so the onset is taken from the slope too.
    """
    size, slope = np.abs(wave), np.abs(np.diff(wave, prepend=wave[0]))
    loud = size > min(max(EDGE_SHARE * size.max(), noise), size.max() / 3)
    first = max(np.argmax(loud), np.argmax(slope > 0.08 * slope.max()))
    times_ms = np.array([time_ms[max(first - 1, 0) : first + 1].mean(), time_ms[np.flatnonzero(loud)[-1]]])
    begin, end = np.round(view.ONSET + times_ms.clip(0, ends_ms) / view.STEP_MS).astype(int)
    return int(begin), int(max(begin, end))
