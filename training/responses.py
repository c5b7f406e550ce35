"""Whole responses as the engine would cut them from a stream, each with its true layout."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from rtemg.config import MAX_RESPONSE_MS
from rtemg.engine.layout import view
from rtemg.results import Bools, Floats
from training.amplifiers import Amplifier
from training.artifacts import draw_artifact
from training.background import draw_background
from training.chance import PER_MS, TIME_MS, Chance
from training.waves import Shape, draw_shape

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
# What begins later than this is a reflex.
LATEST_MS = 15.0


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


class Source(NamedTuple):
    """A stimulus: when its artifact starts and how large that is, and whether the engine knows of it."""

    at_ms: float
    size: float
    is_known: bool = False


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
        d = self._d
        d.next_rig()
        amplifier = d.one_of(self._amplifiers)
        per_ms = amplifier.per_ms
        # The stimulus's sample is the first at or after the mark.
        onset = round((view.BEFORE_MS + 1) * per_ms)
        time_ms = (np.arange(onset + round(53 * per_ms)) - onset) / per_ms
        period_ms = d.pick(np.inf, np.inf, np.inf, np.inf, d.even(24, 52), d.even(24, 52), d.even(24, 52), d.log(9.8, 110), d.log(9.8, 40))
        # In a train the response ends at the next stimulus, unless that has not been found yet.
        ends_ms = min(MAX_RESPONSE_MS, period_ms - d.even(0.3, 2) if not d.troubles(0.1) else np.inf)
        beats_ms = [0.0]
        if period_ms < np.inf:
            earlier = min(d.pick(0, 1, 9, 9, 9), int(170 / period_ms))
            beats_ms += [k * period_ms for k in range(-earlier, int(53 / period_ms) + 1) if k]
        start_ms = d.pick(0, 0, 0, d.even(-0.4, 0.6), d.even(0, 1.2), d.even(-3, 2.5) * d.troubles(1)) - d.even(0, 1 / per_ms)
        sources = self._outputs(start_ms, period_ms)
        own_ms = d.pick(*(source.at_ms for source in sources if source.at_ms < 7 and not source.is_known))
        m_wave, reflex, foreign = self._waves(amplifier, own_ms, sources, period_ms)
        if period_ms > 24 and d.happens(0.09):  # The stimulus is another muscle's, and falls on this one's wave.
            earlier_ms = d.even(-22, -6)
            m_wave, reflex, foreign = 0 * m_wave, 0 * reflex, np.interp(TIME_MS - earlier_ms + own_ms, TIME_MS, m_wave)
            sources.append(Source(earlier_ms, d.sign() * d.log(0.5, 8), True))

        ratio = d.pick(d.log(0.01, 100), d.log(0.05, 30), d.log(0.3, 10), d.log(0.1, 3))
        ratio *= d.sign() * d.happens(0.95)
        artifact = draw_artifact(d, amplifier, d.pick(0.5, 2, 12) / max(abs(ratio), 1e-9))
        if per_ms < 5 and d.happens(0.2):  # A mean over pulses is one over the sampling phases too.
            artifact = type(artifact)(*(uniform_filter1d(x, round(PER_MS / per_ms)) for x in artifact))

        def sampled(values: Floats, *shifts_ms: float) -> Floats:
            return np.sum([np.interp(time_ms - ms, TIME_MS, values, 0, 0) for ms in shifts_ms], axis=0)

        background = draw_background(d, time_ms, per_ms)
        noise = _spread(background)
        left = ratio * np.sum(
            [s.size * sampled(artifact.whole, *(s.at_ms + ms for ms in beats_ms)) for s in sources], axis=0
        )
        wave, late = sampled(m_wave, 0), sampled(reflex, 0)
        if wave.any() and np.ptp(left[np.abs(wave) > np.abs(wave).max() / 3]) > BURIED:
            m_wave, wave = 0 * m_wave, 0 * wave
        emg = sampled(m_wave + reflex + foreign, *beats_ms)
        signal = emg + left + background
        rail = max(np.abs(signal).max() * d.log(0.03, 1), d.log(0.35, 3)) if d.happens(0.2) else np.inf
        signal, is_railed = signal.clip(-rail, rail), (np.abs(signal) >= rail) & (np.abs(left) > rail / 2)

        least = max(VISIBLE * noise, 0.004 * min(abs(ratio), rail))
        has_wave, has_reflex = (
            np.ptp(wave) > least,
            np.ptp(late[time_ms < ends_ms]) > max(least, 0.015 * np.ptp(wave)),
        )
        faintest = max(1.5 * noise, 0.012 * (np.ptp(wave) if has_wave else min(abs(ratio), 2 * rail)))
        mask, known = is_railed.copy(), time_ms < ends_ms
        for source in sources:
            for at_ms in (source.at_ms + ms for ms in beats_ms if -15 < source.at_ms + ms < 53):
                span = _span(np.abs(ratio * source.size * sampled(artifact.spike, at_ms)), emg, faintest)
                mask[span] = True
                if source.is_known:
                    known[span] = False
        if period_ms == np.inf:
            self._as_sweep(signal, known, time_ms, noise)
        if d.happens(0.1):
            step = min(noise * d.even(0.5, 3), 0.03)
            signal = np.round(signal / step) * step

        seen = known & ~mask & (time_ms >= 0)
        landmarks = [
            *(_ends(wave, time_ms, ends_ms, noise) if has_wave else (NONE, NONE)),
            *(_ends(late, time_ms, ends_ms, noise) if has_reflex else (NONE, NONE)),
        ]
        landmarks[1] = min(landmarks[1], landmarks[2]) if has_wave else NONE
        amplitude, cut_off, faint = 0.0, False, np.ptp(wave) < FAINT * least
        rise = round(view.ONSET + time_ms[np.argmax(np.abs(wave) > np.abs(wave).max() / 4)] / view.STEP_MS)
        if has_wave:
            first_ms, last_ms = view.TIME_MS[landmarks[:2]]
            inside = (time_ms >= first_ms) & (time_ms <= last_ms + 1 / per_ms)
            visible = np.ptp(emg[inside & seen]) if (inside & seen).any() else 0.0
            cut_off = abs(visible / np.ptp(wave) - 1) > CUT_SHARE
            amplitude = float(np.ptp((emg + background).clip(-rail, rail)[inside])) if inside.any() else 0.0
        nearest = np.round(onset + view.TIME_MS * per_ms).astype(int)
        masked = view.resample(mask * 1.0, onset, per_ms) > 0.2 if per_ms > 4 else mask[nearest]
        signal = view.resample(np.where(known, signal, np.nan), onset, per_ms)
        return signal, view.resample(left, onset, per_ms), masked, landmarks, amplitude, cut_off, rise, bool(faint)

    def _outputs(self, start_ms: float, period_ms: float) -> list[Source]:
        """The stimuli of one period: the first, those in slots after it, and another output's."""
        d, sources = self._d, [Source(start_ms, 1.0)]
        if period_ms == np.inf and d.happens(0.9):
            return sources
        if d.troubles(0.35):
            slot_ms = d.pick(1.5, d.even(0.8, 3.2))
            slots = range(1, d.pick(2, 2, 3, 4))
            sources += [Source(start_ms + k * slot_ms, d.sign() * d.log(0.1, 6)) for k in slots]
            largest = max(abs(source.size) for source in sources)
            sources = [source._replace(size=source.size / largest) for source in sources]
        if d.troubles(0.35):
            at_ms = d.even(3, min(period_ms, MAX_RESPONSE_MS) - 2)
            sources.append(Source(at_ms, d.sign() * d.log(0.08, 2), d.happens(0.7 if at_ms > 8.8 else 0.2)))
        return sources

    def _waves(
        self, amplifier: Amplifier, own_ms: float, sources: list[Source], period_ms: float
    ) -> tuple[Floats, Floats, Floats]:
        """The M wave, the reflex, and the wave of another output's muscle."""
        d, shape = self._d, self._d.one_of(self._shapes)
        waves = np.zeros((3, len(TIME_MS)))
        latency_ms = d.pick(d.even(1.2, 5), d.even(2, 8), d.even(2, 8), d.even(3, 13.5))
        length_ms = d.pick(d.log(4.5, 32), d.even(7, 22))
        if period_ms < np.inf and d.happens(0.25):  # Electrodes on the stimulated muscle: its wave follows at once.
            latency_ms = d.even(0.8, 3.5)
        if period_ms < 20 and d.happens(0.5):
            latency_ms, length_ms = d.even(1.2, 3.5), d.even(0.3, 0.7) * period_ms
        if amplifier.per_ms > 8 and d.happens(0.16):  # a small animal's
            latency_ms, length_ms = d.even(0.5, 2), d.log(1.5, 5)
        length_ms = max(length_ms, 6 / amplifier.per_ms)
        onset_ms = min(own_ms + latency_ms, LATEST_MS - 1.5)
        if d.happens(0.8):
            waves[0] = d.sign() * shape.at(onset_ms, length_ms)
        if period_ms > 45 and d.happens(0.5):
            earliest_ms = max(LATEST_MS + 1, (onset_ms + length_ms + 1) * waves[0].any())
            late_ms = d.pick(d.even(16, 45), d.even(25, 38), earliest_ms + d.even(0, 5))
            if earliest_ms <= late_ms < 45:
                other = shape if d.happens(0.5) else d.one_of(self._shapes), min(length_ms * d.log(0.35, 1.2), 18)
                other = other[0], max(other[1], 4.5, 6 / amplifier.per_ms)
                size = d.sign() * d.pick(d.log(0.02, 1), d.log(0.2, 6), d.log(0.2, 6), d.log(3, 60))
                waves[1] = size * other[0].at(late_ms, other[1])
        other_ms = sources[-1].at_ms + d.even(2, 7)
        if period_ms < np.inf and other_ms > LATEST_MS + 2 and d.happens(0.7):
            shape, length_ms = self._any_wave()
            waves[2] = d.sign() * d.log(0.01, 0.15 if waves[0].any() else 2) * shape.at(other_ms, length_ms)
        if d.happens(0.85):
            sizes = np.ptp(waves, axis=1)
            waves = np.fft.irfft(np.fft.rfft(waves) * amplifier.low_pass * amplifier.high_pass)
            waves *= (sizes / (np.ptp(waves, axis=1) + 1e-300))[:, None]
        return waves[0], waves[1], waves[2]

    def _any_wave(self) -> tuple[Shape, float]:
        return self._d.one_of(self._shapes), self._d.log(6, 25)

    def _as_sweep(self, signal: Floats, known: Bools, time_ms: Floats, noise: float) -> None:
        """Stored sweeps often have nothing before the stimulus, and some amplifiers blank the artifact."""
        d = self._d
        if d.happens(0.2):
            before = time_ms < d.pick(0, 0, d.even(-3, 0), d.even(0, 2))
            level = d.pick(0, signal[np.argmin(before)] * d.happens(0.3), d.even(-3, 3) * noise)
            signal[before] = level + noise * d.log(0.02, 1) * d.rng.standard_normal(before.sum())
        if d.happens(0.03):
            known &= time_ms > d.even(-8, 0)


def _spread(background: Floats) -> float:
    """Its RMS about a straight line, since drift hides no wave."""
    ramp = np.linspace(-1, 1, len(background))
    return float(np.std(background - ramp * (ramp @ background) / (ramp @ ramp)))


def _span(spike: Floats, emg: Floats, faintest: float) -> slice:
    """The samples that are better bridged. The more of a wave the mask would take, the more must be at stake."""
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
