"""Measures one twitch, doublet or burst over its own baseline. Times are in ms, at one value each."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtemg.core.results import Bools, Floats
from rtemg.findings.force_trace import Piece, runs

# Why figures are missing.
FLAGS = {
    "overlap": "the force had not relaxed between this contraction and its neighbour",
    "cut_off": "the force signal ends before it has relaxed",
    "gap": "force is missing just before or during the stimulation",
    "clipped": "the top is flat, so the sensor or its amplifier saturated",
    "unsteady": "the force was changing before the stimulus",
    "unrelaxed": "the force did not return to its baseline",
    "no_twitch": "no force stands out from the noise",
    "rejected": "its pulses were rejected in the edits",
}
# A baseline is a whole number of cycles of either mains. A sweep may offer less.
BASELINE_MS, MIN_BASELINE_MS = 100, 4
# After the last stimulus: the force is still rising, it has peaked, and it has relaxed.
RISING_MS, PEAKED_MS, RELAXED_MS = 80, 300, 1500
# On a contraction, the baseline is the force just before the stimulus, and the twitch peaks sooner.
VOLUNTARY_BASELINE_MS, VOLUNTARY_PEAKED_MS = 20, 150
# The rate of rise is the steepest over this long.
RISE_MS = 10
# Less than the first share of the peak counts as rest. The integral runs on to the second, if it can.
REST_SHARE, END_SHARE = 0.05, 0.01
# An effect must be this many times its noise.
SIGNIFICANT = 5
# An artifact in a slowly sampled or filtered force has its apex within this time of its stimulus.
_SPIKE_MS, _MEDIAN_MS = 9, 41
# A clipped top lasts at least this long, and its flanks are judged over at most this long.
_FLAT_MS, _FLANK_MS = 6, 60
# Values within this share of each other differ only by rounding.
_EXACT = 1e-9


class Figures(NamedTuple):
    """Sizes are positive, in the direction of the contraction. NaN was not measurable."""

    peak: float = math.nan
    time_to_peak_ms: float = math.nan
    half_relaxation_ms: float = math.nan
    rate_of_rise: float = math.nan
    integral: float = math.nan


class Shape:
    """The force around one contraction, whose first stimulus is at 0 ms.

    Args:
        pieces: From `-BASELINE_MS` on. Only a long contraction has more than one.
        between: The sum of the force that lies between the pieces.
        stimuli_ms: Those of the first piece, and the last.
        period_ms: Of a burst; 0 otherwise.
        is_interrupted: The force ends at the next contraction's stimulus.

    Attributes:
        is_whole: The baseline and the time of stimulation have no gap. Otherwise nothing else is known.
        baseline, drift, noise: The level before the stimulus, its change in a ms, and its RMS scatter.
        early: The mean change while the force rises, whose sign is the contraction's direction.
        ending: The flag that it gets if the force has not relaxed.
        is_unrelaxed: `at_rest` has found that so.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        between: float,
        stimuli_ms: Sequence[int],
        period_ms: float,
        is_interrupted: bool,
    ) -> None:
        self.baseline, self.drift, self.noise, self.early = math.nan, 0.0, math.nan, 0.0
        self._last_ms, self._between, self.is_unrelaxed = stimuli_ms[-1], between, False
        self._is_burst = period_ms > 0
        time_ms = np.concatenate([np.arange(piece.start_ms, piece.stop_ms) for piece in pieces])
        force = np.concatenate([piece.force for piece in pieces])
        missing_ms = time_ms[np.isnan(force)]
        start_ms = missing_ms[missing_ms <= 0].max(initial=-BASELINE_MS - 1) + 1
        stop_ms = missing_ms[missing_ms > 0].min(initial=time_ms[-1] + 1)
        self.ending = "cut_off" if stop_ms <= time_ms[-1] else "overlap" if is_interrupted else "unrelaxed"
        # A baseline that is shorter than a period may be the plateau of a burst whose start was lost.
        least_ms = max(MIN_BASELINE_MS, min(1.5 * period_ms, BASELINE_MS))
        self.is_whole = bool(
            start_ms <= -least_ms and stop_ms > self._last_ms + 2 * _SPIKE_MS and math.isfinite(between)
        )
        if not self.is_whole:
            return
        kept = (time_ms >= start_ms) & (time_ms < stop_ms - _SPIKE_MS * (self.ending == "overlap"))
        self.time_ms, self._force = time_ms[kept], _despiked(time_ms[kept], force[kept], stimuli_ms)
        self._find_baseline()

    def _find_baseline(self) -> None:
        time_ms, force = self.time_ms, self._force
        before = time_ms < 0
        slope, scatter = _line(time_ms[before], force[before])
        self.baseline, self._centre_ms = float(force[before].mean()), float(time_ms[before].mean())
        # A short baseline says little of its noise, so the roughness of the whole is a floor.
        roughness = np.median(np.abs(np.diff(force, 2))) / 0.6745 / math.sqrt(6)
        self.noise = float(max(scatter, roughness, _EXACT * np.abs(force).max()))
        if time_ms[-1] > self._last_ms + PEAKED_MS:
            after = slice(-BASELINE_MS, None)
            drift = (force[after].mean() - self.baseline) / (time_ms[after].mean() - self._centre_ms)
            # It is drift only if both ends follow it better than a level line.
            if all(abs(own - drift) < abs(own) for own in (slope, _line(time_ms[after], force[after])[0])):
                self.drift = float(drift)
        error = self.noise * math.sqrt(12 / before.sum() ** 3)
        self._unsteady = abs(slope - self.drift) * BASELINE_MS * (abs(slope - self.drift) > 3 * error)
        self.change = force - self.baseline - self.drift * (time_ms - self._centre_ms)
        self.early = float(self.change[(time_ms >= 0) & (time_ms <= self._last_ms + RISING_MS)].mean())

    def superimposed(self, sign: int, voluntary: float) -> tuple[Figures, list[str]]:
        """What a stimulus adds to a voluntary contraction, which may be nothing."""
        time_ms, stop_ms = self.time_ms, self._last_ms + VOLUNTARY_PEAKED_MS
        if self._unsteady > REST_SHARE * voluntary:
            return Figures(), ["unsteady"]
        if time_ms[-1] < stop_ms:
            return Figures(), [self.ending]
        force = sign * (self.change - self.change[(time_ms < 0) & (time_ms >= -VOLUNTARY_BASELINE_MS)].mean())
        early = time_ms <= stop_ms + VOLUNTARY_BASELINE_MS
        # A saturated sensor hides the twitch altogether, which would pass for full activation.
        if self._is_clipped(sign, early, force[early].max()) or not np.ptp(self._force[early]):
            return Figures(), ["clipped"]
        smooth = np.where((time_ms >= 0) & (time_ms <= stop_ms), self._smoothed(force, 24), -np.inf)
        peak = max(float(smooth.max()), 0.0)
        return Figures(peak, float(time_ms[smooth.argmax()]) if peak > self.noise else math.nan), []

    def at_rest(self, follows_closely: bool) -> tuple[Figures, list[str]]:
        """`follows_closely`: an earlier contraction may not be over."""
        time_ms, sign = self.time_ms, 1 if self.early >= 0 else -1
        force, during = sign * self.change, (time_ms >= 0) & (time_ms <= self._last_ms + PEAKED_MS)
        rough = np.where(during, self._smoothed(force, 6), -np.inf)
        is_short = time_ms[-1] < self._last_ms + PEAKED_MS
        if self._unsteady > REST_SHARE * rough.max():
            return Figures(), ["overlap" if follows_closely else "unsteady"]
        if rough.max() <= SIGNIFICANT * self.noise:
            return Figures(), [self.ending if is_short else "no_twitch"]
        if self._is_clipped(sign, during, rough.max()):
            return Figures(), ["clipped"]
        smooth = self._smoothed(force, min(int(0.4 * time_ms[rough.argmax()]), 24))
        top = int(np.where(during, smooth, -np.inf).argmax())
        peak = float(smooth[top])
        last = int(np.where(during & (time_ms >= self._last_ms), smooth, -np.inf).argmax())
        self.is_unrelaxed = bool(smooth[last:].min() > REST_SHARE * peak)
        if smooth[top:].min() > (1 - REST_SHARE) * peak - self.noise:  # It may have gone on rising.
            return Figures(), [self.ending]
        half_ms = _falls_to(smooth[last:], smooth[last] / 2) if smooth[last] > REST_SHARE * peak else math.nan
        rate = self._rate_of_rise(force, top, peak)
        figures = Figures(peak, time_ms[top] + _vertex(smooth, top), half_ms - _vertex(smooth, last), rate)
        if self.is_unrelaxed:
            return figures, [self.ending]
        # Beyond one more half relaxation time, a wandering baseline would add more than the twitch does.
        falling = smooth[last:][
            : int(np.argmax(smooth[last:] <= REST_SHARE * peak) + np.nan_to_num(half_ms)) + 1
        ]
        end = last + int(np.argmax(falling <= max(END_SHARE * peak, falling.min())))
        return figures._replace(integral=sign * self._integral(end)), []

    def _rate_of_rise(self, force: Floats, top: int, peak: float) -> float:
        """Smoothing blunts the onset, so it takes no more of it than the noise asks for."""
        half_width = next((h for h in (0, 4, 8, 16) if self.noise * _gain(h) < END_SHARE / 2 * peak), 24)
        smooth, time_ms = self._smoothed(force, half_width)[: top + 1], self.time_ms[: top + 1]
        counted = (time_ms[RISE_MS:] - time_ms[:-RISE_MS] == RISE_MS) & (time_ms[:-RISE_MS] >= 0)
        rises = (smooth[RISE_MS:] - smooth[:-RISE_MS])[counted]
        return float(rises.max()) * 1e3 / RISE_MS if len(rises) else math.nan

    def _integral(self, end: int) -> float:
        time_ms = self.time_ms[: end + 1]
        left_out = time_ms[-1] - time_ms[0] + 1 - len(time_ms)
        left_out_ms = (time_ms[0] + time_ms[-1]) * (left_out + len(time_ms)) / 2 - time_ms.sum()
        level = left_out * (self.baseline - self.drift * self._centre_ms) + self.drift * left_out_ms
        return float(self.change[: end + 1][time_ms >= 0].sum() + self._between - level) / 1e3

    def _smoothed(self, force: Floats, half_width: int) -> Floats:
        pieces = np.split(force, np.flatnonzero(np.diff(self.time_ms) > 1) + 1)
        padded = (np.pad(piece, half_width, "edge") for piece in pieces)
        return np.concatenate([np.convolve(piece, _kernel(half_width), "valid") for piece in padded])

    def _is_clipped(self, sign: int, during: Bools, peak: float) -> bool:
        """A flat top: one that has lost the baseline's noise, or has flanks too steep for a rounded one."""
        force = sign * self._force
        changes = np.abs(np.diff(force, prepend=np.inf)) > _EXACT * np.abs(force).max()
        held_ms = np.diff(np.flatnonzero(changes[during]))  # A slow sensor's samples may each be held.
        least_ms = max(_FLAT_MS, 2 * np.median(held_ms)) if len(held_ms) else _FLAT_MS
        still_ms = max((stop - start for start, stop in runs(~changes[self.time_ms < 0])), default=0)
        tops = [(force[during], _EXACT * np.abs(force).max())]
        if not self._is_burst:  # Noise may be added after the clipping, but a tetanus has such a top too.
            means = np.convolve(np.pad(force, 2, "edge"), np.full(5, 0.2), "valid")
            tops.append((means[during], SIGNIFICANT * self.noise))
        for values, tolerance in tops:
            start, stop = max(runs(values >= values.max() - tolerance), key=lambda run: run[1] - run[0])
            reach = min((stop - start) // 2, _FLANK_MS)
            flanks = [values[at] for at in (start - reach, stop - 1 + reach) if 0 <= at < len(values)]
            is_steep = values.max() - max(flanks, default=math.inf) > max(REST_SHARE * peak, 8 * tolerance)
            is_noiseless = tolerance < self.noise and still_ms <= 2 and stop - start > 2 * least_ms
            if is_noiseless or (is_steep and stop - start > least_ms):
                return True
        return False


def _despiked(time_ms: Floats, force: Floats, stimuli_ms: Sequence[int]) -> Floats:
    """Bridge what stands out from the running median at a stimulus: a Hampel filter, gated in time."""
    windows = sliding_window_view(np.pad(force, _MEDIAN_MS // 2, "median", stat_length=10), _MEDIAN_MS)
    median = np.median(windows, axis=1)
    size = np.ptp(median[time_ms <= stimuli_ms[-1] + RISING_MS])
    sound = np.ones(len(force), bool)
    for excess in (force - median, median - force):
        for start, stop in runs(excess > END_SHARE * size):
            apex = start + excess[start:stop].argmax()
            if excess[apex] > REST_SHARE * size and np.abs(stimuli_ms - time_ms[apex]).min() <= _SPIKE_MS:
                sound[max(start - 2, 0) : stop + 2] = False
    return np.interp(time_ms, time_ms[sound], force[sound]) if sound.any() else force


@cache
def _kernel(half_width: int) -> Floats:
    """Savitzky-Golay of the second order with Hann weights. It keeps a peak's height and place."""
    places = np.arange(-half_width, half_width + 1) / (half_width + 1)
    roots = np.cos(np.pi / 2 * places)
    return np.asarray(np.linalg.pinv(np.vander(places, 3) * roots[:, None])[-1] * roots)


def _gain(half_width: int) -> float:
    """What smoothing leaves of white noise."""
    return float(np.linalg.norm(_kernel(half_width)))


def _line(time_ms: Floats, force: Floats) -> tuple[float, float]:
    """The slope of the least-squares line, and the RMS about it."""
    time_ms, force = time_ms - time_ms.mean(), force - force.mean()
    slope = float((time_ms * force).sum() / (time_ms**2).sum())
    return slope, math.sqrt(((force - slope * time_ms) ** 2).sum() / (len(force) - 2))


def _vertex(force: Floats, top: int) -> float:
    """How far from `top` the parabola through its neighbours peaks."""
    if not 0 < top < len(force) - 1 or (bend := force[top - 1] - 2 * force[top] + force[top + 1]) >= 0:
        return 0.0
    return float(np.clip((force[top - 1] - force[top + 1]) / (2 * bend), -0.5, 0.5))


def _falls_to(force: Floats, level: float) -> float:
    """The time until it first does."""
    at = int(np.argmax(force <= level))
    return at - float((level - force[at]) / (force[at - 1] - force[at])) if at else math.nan
