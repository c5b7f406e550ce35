"""The time scale of each M wave: the best scale of a CWT whose mother wavelet is the reference wave.

The normalised coefficient is maximised over scale and shift, first on a coarse ladder of scales and then
between them by Gauss-Newton. Gain and offset are free, so neither a change of size nor of latency is a
stretch.
"""

import math

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Counts, Records, kernel, part, records
from rtemg.dsp.linear import solve
from rtemg.dsp.mwave import Frame
from rtemg.results import Floats

NARROWEST, WIDEST, LADDER_RATIO = 0.5, 2.5, 1.15
# The fit uses about this many points of the wave, whatever the rate.
POINTS = 32
ROUNDS, CONVERGED = 8, 3e-3
# Below this correlation the wave has another shape, and its scale means little.
GOOD_FIT = 0.95
# A wave is cut off if this share of the fitted reference's energy lies beyond the response, or under the
# mask.
CUT_ENERGY, MASKED_ENERGY = 0.03, 0.15
# A wave fills a response shorter than this if it takes this share of it.
FULL_MS, FULL_SHARE = 21.0, 0.75
# The reference is the mean of a run of at least this many waves over this long...
RUN_PULSES, RUN_MS = 4, 250.0
# ...whose amplitudes rise by less than this share of the first, plus this many noise levels, so that it is no
# ramp; and fall by less than this share, as they may in a moving limb.
RISE_SHARE, RISE_NOISE, FALL_SHARE = 0.05, 5.0, 0.35


class Stretch:
    """Attributes:
    shapes: (channels, samples) the reference wave from the stimulus on, or the mean of the run so far.
    state: For each channel, where its reference lies (`begin`, `peak`, `end`) and whether it is `ready`.
    """

    def __init__(self, grid: Grid, channels: int, longest: int) -> None:
        self._per_ms = grid.per_ms
        self.shapes: Floats = np.zeros((channels, longest))
        whole = np.int64
        self.state = records(
            channels, ready=whole, run=whole, misses=whole, since=whole, begin=whole, peak=whole, end=whole,
            length=whole, amplitude=float, drive=float, scale=float, shift=float,
        )  # fmt: skip

    def forget(self) -> None:
        self.state["ready"] = self.state["run"] = 0

    def measure(
        self, clean: Floats, frame: Frame, drive: float, blanks: Counts, waves: Records, flags: Counts,
        figures: Floats, residual: Floats,
    ) -> None:  # fmt: skip
        """Set stretch and fit, finish ARV and RMS, and write what of `clean` is no wave to `residual`.

        `drive` is any number that changes with the stimulator's settings, or NaN.
        """
        _measure(
            clean,
            frame,
            self._per_ms,
            drive,
            blanks,
            waves,
            self.shapes,
            self.state,
            flags,
            figures,
            residual,
        )


@kernel
def _measure(
    clean: Floats, frame: Frame, per_ms: float, drive: float, blanks: Counts, waves: Records, shapes: Floats,
    state: Records, flags: Counts, figures: Floats, residual: Floats,
) -> None:  # fmt: skip
    normal, right = np.zeros((4, 4)), np.zeros(4)
    for c in range(len(clean)):
        wave, known = waves[c], state[c]
        signal, shape, rest = (
            clean[c, frame.onset : frame.length],
            shapes[c],
            residual[c, frame.onset : frame.length],
        )
        begin, end, peak = wave.begin - frame.onset, wave.end - frame.onset, wave.peak - frame.onset
        source, copy = clean[c, : frame.length], residual[c]
        for i in range(len(source)):
            copy[i] = source[i]
        fit = gain = 0.0
        scale, shift = 1.0, 0.0
        first = max(blanks[c] - frame.onset, 0)
        if end > begin and (known.ready or known.run):
            last = min(len(signal), frame.m_to - frame.onset) if frame.m_to > frame.m_from else len(signal)
            fit, scale, shift, gain = _best(signal[:last], first, peak, shape, known, normal, right)
        if fit >= GOOD_FIT:
            known.scale, known.shift = scale, shift
            wave.reach = max(wave.end, frame.onset + int(shift + (known.end - known.peak) * scale))
            masked = 1.0 - _energy_after(first, shape, known, scale, shift)
            if masked > MASKED_ENERGY or _energy_after(len(rest), shape, known, scale, shift) > CUT_ENERGY:
                flags[c] |= f.CUT_OFF
        # Hum in step with the train gets into the reference too, so it is learnt where the wave is not. Only
        # if the wave fills the period does what the reference leaves of it have to serve.
        hidden = max(blanks[c], wave.end, wave.reach * (fit >= GOOD_FIT))
        if fit >= GOOD_FIT and hidden > FULL_SHARE * frame.length and frame.length < FULL_MS * per_ms:
            _subtract(rest, shape, known, scale, shift, gain)
            hidden = blanks[c]
        for i in range(frame.length if flags[c] & (f.GAP | f.CLIPPED) else min(hidden, frame.length)):
            residual[c, i] = np.nan
        if not known.ready:
            if flags[c] == 0:
                _learn(
                    signal,
                    begin,
                    peak,
                    end,
                    frame.start,
                    drive,
                    fit,
                    shift,
                    figures[f.AMPLITUDE, c],
                    wave.noise,
                    shape,
                    known,
                )
                known.ready = (
                    known.misses == 0
                    and known.run >= RUN_PULSES
                    and frame.start - known.since >= RUN_MS * per_ms
                )
            elif not flags[c] & f.GAP:
                _miss(known)
        if not known.ready:
            flags[c] |= f.NO_REFERENCE
        elif end > begin:
            figures[f.FIT, c] = fit
            if fit < GOOD_FIT or not NARROWEST < scale < WIDEST:
                flags[c] |= f.POOR_FIT
            if flags[c] == 0:
                figures[f.STRETCH, c] = scale
        window = known.end - known.begin if known.ready else max(end - begin, 1)
        window = frame.m_to - frame.m_from if frame.m_to > frame.m_from else window
        figures[f.ARV, c] /= window
        figures[f.RMS, c] = math.sqrt(figures[f.RMS, c] / window)


@part
def _at(signal: Floats, length: int, place: float) -> tuple[float, float]:
    """The value and slope between samples, by a Catmull-Rom spline."""
    place = min(max(place, 0.0), length - 1.0)
    i = int(place)
    t = place - i
    a, b, c, d = (
        signal[max(i - 1, 0)],
        signal[i],
        signal[min(i + 1, length - 1)],
        signal[min(i + 2, length - 1)],
    )
    slope, bend, twist = 0.5 * (c - a), a - 2.5 * b + 2.0 * c - 0.5 * d, 0.5 * (d - a) + 1.5 * (b - c)
    return b + t * (slope + t * (bend + t * twist)), slope + t * (2.0 * bend + 3.0 * t * twist)


@part
def _best(
    signal: Floats, first: int, peak: int, shape: Floats, known: Records, normal: Floats, right: Floats
) -> tuple[float, float, float, float]:
    """Correlation, scale, shift and gain of the best fit. Shift is where the reference's peak lands."""
    fit, scale, shift, gain = _refine(
        signal, first, shape, known, known.scale, known.shift, ROUNDS, normal, right
    )
    if fit >= GOOD_FIT:
        return fit, scale, shift, gain
    # Put the reference's peak on this wave's largest phase of the same sign, and try every scale there.
    for i in range(first, min(len(signal), 2 * peak + 1)):
        if (signal[i] - signal[peak]) * shape[known.peak] > 0.0:
            peak = i
    best, start, rung = -1.0, 1.0, NARROWEST * LADDER_RATIO
    while rung < WIDEST:
        found = _refine(signal, first, shape, known, rung, float(peak), 1, normal, right)[0]
        best, start, rung = max(best, found), rung if found > best else start, rung * LADDER_RATIO
    other = _refine(signal, first, shape, known, start, float(peak), ROUNDS, normal, right)
    return other if other[0] > fit else (fit, scale, shift, gain)


@part
def _refine(
    signal: Floats, first: int, shape: Floats, known: Records, scale: float, shift: float, rounds: int,
    normal: Floats, right: Floats,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Gauss-Newton on signal = offset + gain * shape(peak + (i - shift) / scale)."""
    fit = gain = 0.0
    for _ in range(rounds):
        begin = max(first, math.ceil(shift + (known.begin - 1 - known.peak) * scale))
        end = min(len(signal), int(shift + (known.end - known.peak) * scale) + 1)
        if end - begin < 5:
            return 0.0, scale, shift, 0.0
        # u, v, w: the wavelet and its changes with shift and with scale; y: the signal.
        n = u1 = v1 = w1 = y1 = uu = uv = uw = vv = vw = ww = uy = vy = wy = yy = 0.0
        stride = max(1, (end - begin) // (POINTS if rounds > 1 else POINTS // 2))
        for i in range(begin, end - stride + 1, stride):
            place, y = (i + (stride - 1) / 2 - shift) / scale, 0.0
            for j in range(stride):
                y += signal[np.uint64(i + j)]
            y /= stride
            u, v = _at(shape, known.length, known.peak + place)
            if stride > 1:  # From one sample to the next, the slope would be mostly noise.
                j = min(max(int(known.peak + place + 0.5), stride), known.length - 1 - stride)
                v = (shape[j + stride] - shape[j - stride]) / (2 * stride)
            w = v * place
            n, u1, v1, w1, y1 = n + 1.0, u1 + u, v1 + v, w1 + w, y1 + y
            uu, uv, uw, vv, vw, ww = uu + u * u, uv + u * v, uw + u * w, vv + v * v, vw + v * w, ww + w * w
            uy, vy, wy, yy = uy + u * y, vy + v * y, wy + w * y, yy + y * y
        normal[0, 0], normal[1, 0], normal[2, 0] = uu - u1 * u1 / n, uv - u1 * v1 / n, uw - u1 * w1 / n
        normal[1, 1], normal[2, 1], normal[2, 2] = vv - v1 * v1 / n, vw - v1 * w1 / n, ww - w1 * w1 / n
        right[0], right[1], right[2] = uy - u1 * y1 / n, vy - v1 * y1 / n, wy - w1 * y1 / n
        fit, gain = right[0] / math.sqrt(normal[0, 0] * (yy - y1 * y1 / n)), right[0] / normal[0, 0]
        if not fit > 0.0:
            return 0.0, scale, shift, 0.0
        solve(normal, right, 3)
        width = known.end - known.begin
        slide = min(max(-right[1] / max(right[0], gain / 2), -0.1 * width), 0.1 * width)
        widen = min(max(-right[2] / max(right[0], gain / 2), -0.15), 0.15)
        shift, scale = shift + slide * scale, min(max(scale * (1.0 + widen), NARROWEST), WIDEST)
        if abs(widen) + abs(slide) / width < CONVERGED:
            break
    return fit, scale, shift, gain


@part
def _subtract(signal: Floats, shape: Floats, known: Records, scale: float, shift: float, gain: float) -> None:
    """Take the fitted reference from `signal`."""
    begin = max(0, math.ceil(shift + (known.begin - known.peak) * scale))
    span = signal[begin : max(begin, int(shift + (known.end - 1 - known.peak) * scale))]
    # The nearest sample will do: the mains filter takes means over this.
    origin, pace = known.peak + (begin - shift) / scale + 0.5, 1.0 / scale
    for i in range(len(span)):
        span[i] -= gain * shape[np.uint32(origin + i * pace)]


@part
def _energy_after(sample: int, shape: Floats, known: Records, scale: float, shift: float) -> float:
    """The share of the fitted reference's energy that lies after `sample`."""
    beyond = total = 0.0
    cut = known.peak + (sample - 1 - shift) / scale
    if not known.begin <= cut < known.end:
        return 1.0 if cut < known.begin else 0.0
    for j in range(known.begin, known.end):
        total += shape[j] ** 2
        beyond += shape[j] ** 2 if j > cut else 0.0
    return beyond / total


@part
def _miss(known: Records) -> None:
    """One odd wave is left out of a run that is under way; a second ends it."""
    known.misses += 1
    if known.misses > 1 or known.run < 3:
        known.run = 0


@part
def _learn(
    signal: Floats, begin: int, peak: int, end: int, sample: int, drive: float, fit: float, shift: float,
    amplitude: float, noise: float, shape: Floats, known: Records,
) -> None:  # fmt: skip
    """Add a wave to the run that may become the reference, or start a new run with it."""
    steady = (
        (1 - FALL_SHARE) * known.amplitude
        <= amplitude
        <= (1 + RISE_SHARE) * known.amplitude + RISE_NOISE * noise
    )
    if known.run and (fit < GOOD_FIT or not steady or abs(drive - known.drive) > 0.0):
        _miss(known)
        if known.run:
            return
    known.misses = 0
    if known.run == 0:
        known.run, known.since, known.amplitude, known.drive = 0, sample, amplitude, drive
        known.begin, known.peak, known.end, known.length = begin, peak, end, len(signal)
        known.scale = 1.0
        known.shift = shift = peak
    known.run += 1
    for j in range(known.length):
        value = _at(signal, len(signal), j + shift - known.peak)[0]
        shape[j] += (value - shape[j]) / known.run
