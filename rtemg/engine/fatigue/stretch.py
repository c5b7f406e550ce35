"""The time scale of each M wave: the best scale of a CWT whose mother wavelet is the reference wave.

The normalised coefficient is maximised over scale and shift, first on a coarse ladder of scales and then
between them by Gauss-Newton. Gain and offset are free, so neither a change of size nor of latency is a
stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import Records, part
from rtemg.engine.numeric.linear import solve, value_at

NARROWEST, WIDEST = 0.5, 2.5
# The fit uses about this many points of the wave, whatever the rate.
POINTS = 32
ROUNDS, CONVERGED = 8, 3e-3


class Fit(NamedTuple):
    """signal = offset + `gain` * shape(peak + (i - `shift`) / `scale`), with this `correlation`."""

    correlation: float
    scale: float
    shift: float
    gain: float


class Problem(NamedTuple):
    """Attributes:
    signal, shape: The wave and the reference, each from its stimulus on.
    first: The first sample of `signal` that is not masked.
    known: The reference's record: where it has its `begin`, `peak` and `end`, and its `length`.
    normal: Scratch space of at least (4, 3).
    """

    signal: Floats
    first: int
    shape: Floats
    known: Records
    normal: Floats


@part
def search(problem: Problem, peak: int) -> Fit:
    """Put the reference's peak on this wave's largest phase of the same sign, and try every scale there."""
    signal, sign = problem.signal, problem.shape[problem.known.peak]
    for i in range(problem.first, min(len(signal), 2 * peak + 1)):
        if (signal[i] - signal[peak]) * sign > 0.0:
            peak = i
    best, start, rung = -1.0, 1.0, NARROWEST * 1.15
    while rung < WIDEST:
        found = refine(problem, rung, float(peak), 1).correlation
        best, start, rung = max(best, found), rung if found > best else start, rung * 1.15
    return refine(problem, start, float(peak), ROUNDS)


@part
def refine(problem: Problem, scale: float, shift: float, rounds: int) -> Fit:
    """Gauss-Newton from this scale and shift."""
    signal, shape, known, normal = problem.signal, problem.shape, problem.known, problem.normal
    fit, gain, right = 0.0, 0.0, normal[3]
    for _ in range(rounds):
        begin = max(problem.first, math.ceil(shift + (known.begin - 1 - known.peak) * scale))
        end = min(len(signal), int(shift + (known.end - known.peak) * scale) + 1)
        if end - begin < 5:
            return Fit(0.0, scale, shift, 0.0)
        # u, v, w: the wavelet and its changes with shift and with scale; y: the signal.
        n = u1 = v1 = w1 = y1 = uu = uv = uw = vv = vw = ww = uy = vy = wy = yy = 0.0
        stride = max(1, (end - begin) // (POINTS if rounds > 1 else POINTS // 2))
        for i in range(begin, end - stride + 1, stride):
            place, y = (i + (stride - 1) / 2 - shift) / scale, 0.0
            for j in range(stride):
                y += signal[np.uint64(i + j)]
            y /= stride
            u, v = value_at(shape, known.length, known.peak + place)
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
            return Fit(0.0, scale, shift, 0.0)
        solve(normal, right, 3)
        width = known.end - known.begin
        slide = min(max(-right[1] / max(right[0], gain / 2), -0.1 * width), 0.1 * width)
        widen = min(max(-right[2] / max(right[0], gain / 2), -0.15), 0.15)
        shift, scale = shift + slide * scale, min(max(scale * (1.0 + widen), NARROWEST), WIDEST)
        if abs(widen) + abs(slide) / width < CONVERGED:
            break
    return Fit(fit, scale, shift, gain)


@part
def lost_energy(problem: Problem, fit: Fit) -> float:
    """The share of the fitted reference's energy that lies beyond the response."""
    known, lost, total = problem.known, 0.0, 0.0
    end = known.peak + (len(problem.signal) - 1 - fit.shift) / fit.scale
    for j in range(known.begin, known.end if end < known.end else 0):
        total += problem.shape[j] ** 2
        lost += 0.0 if j <= end else problem.shape[j] ** 2
    return lost / total if total else 0.0
