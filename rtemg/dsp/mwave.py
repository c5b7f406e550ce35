"""Finds the M wave in a clean response, says whether it is whole, and measures it in time."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Counts, Records, kernel, part, records
from rtemg.results import Bools, Floats

# An M wave has shown a large phase by then; what comes only later is a reflex.
LATEST_MS = 25.0
# A wave is this many times the noise, and this share of the tail that it was dug out from.
NOISE_FACTOR, TAIL_SHARE = 8.0, 0.35
# Shares of the peak: where the first response is recognised, where its main phases are, and where it ends.
FIRST_SHARE, MAIN_SHARE, EDGE_SHARE = 0.15, 0.35, 0.05
# A response is over when it has stayed small for this long, or for as long as its widest phase.
PAUSE_MS, EDGE_PAUSE_MS = 4.0, 2.0
# A wave is cut off if it has this share of its peak in this share at the end of the response.
CUT_SHARE, CUT_SPAN = 0.25, 0.1
# Time within 2 % of the peak over time within 20 %: 0.32 for a rounded peak, near 1 for a flat one.
FLAT_SHARE = 0.6


class Frame(NamedTuple):
    """Where things are in one response, in samples from its start.

    Attributes:
        start: The response's first sample, in the stream.
        onset: The stimulus.
        m_from, m_to, h_from, h_to: The user's windows; each pair is equal if there is none.
    """

    start: int
    count: int
    onset: int
    m_from: int
    m_to: int
    h_from: int
    h_to: int


def new_waves(channels: int) -> Records:
    """Each channel's wave: it lies from `begin` to `end`, and the rails are the widest raw values so far."""
    whole = np.int64
    waves = records(
        channels,
        begin=whole,
        end=whole,
        reach=whole,
        peak=whole,
        noise=float,
        low_rail=float,
        high_rail=float,
    )
    waves["low_rail"], waves["high_rail"] = np.inf, -np.inf
    return waves


@kernel
def measure(
    clean: Floats, ring: Floats, frame: Frame, grid: Grid, blanks: Counts, missing: Bools, noise: Floats,
    tails: Floats, quantum: Floats, waves: Records, flags: Counts, figures: Floats,
) -> None:  # fmt: skip
    """Set each channel's wave, flags and figures in time. ARV and RMS are left as sums over samples."""
    for c in range(len(clean)):
        wave, signal = waves[c], clean[c, : frame.count]
        wave.begin = wave.end = 0
        wave.noise = noise[c]
        flags[c] = f.GAP if missing[c] else 0
        if missing[c]:
            continue
        first, last = max(blanks[c], frame.onset), frame.count
        if frame.m_to > frame.m_from:
            first, last = max(first, frame.m_from), min(last, frame.m_to)
        elif frame.h_to > frame.h_from:
            last = min(last, frame.h_from)
        if frame.h_from < frame.h_to <= frame.count:
            low, high = _extremes(signal, frame.h_from, frame.h_to)
            figures[f.H_AMPLITUDE, c] = signal[high] - signal[low]
        if _is_clipped(ring, frame, c, first, last, quantum[c], wave):
            flags[c] |= f.CLIPPED
        if last - first < 3:
            flags[c] |= f.NO_WAVE
            continue
        begin, end = first, last
        if frame.m_to == frame.m_from:
            begin, end = _first_response(signal, first, last, frame.onset, noise[c], grid.per_ms)
        low, high = _extremes(signal, begin, end)
        amplitude = signal[high] - signal[low]
        if not amplitude > max(
            NOISE_FACTOR * noise[c], TAIL_SHARE * tails[c], 4 * min(quantum[c], amplitude)
        ):
            flags[c] |= f.NO_WAVE
            continue
        wave.peak = high if signal[high] > -signal[low] else low
        peak = abs(signal[wave.peak])
        edge = max(EDGE_SHARE * peak, min(4 * noise[c], CUT_SHARE * peak))
        pause = round(EDGE_PAUSE_MS * grid.per_ms)
        wave.begin = _edge(signal, min(low, high), first, begin, -1, edge, MAIN_SHARE * peak, pause)
        wave.end = _edge(signal, max(low, high), last - 1, end, 1, edge, MAIN_SHARE * peak, pause) + 1
        span = frame.count - max(2, round(CUT_SPAN * (wave.end - wave.begin)))
        # In a short period nothing is a reflex, so whatever is there at its end is still the wave.
        for i in range(max(span, wave.begin), last if frame.count < LATEST_MS * grid.per_ms else wave.end):
            if abs(signal[i]) > CUT_SHARE * peak:
                flags[c] |= f.CUT_OFF
        area = energy = 0.0
        for i in range(wave.begin, wave.end):
            area, energy = area + abs(signal[i]), energy + signal[i] ** 2
        figures[f.AMPLITUDE, c] = amplitude
        figures[f.FIRST_PHASE, c], figures[f.SECOND_PHASE, c] = signal[min(low, high)], signal[max(low, high)]
        figures[f.LATENCY, c] = (wave.begin - frame.onset) / grid.per_ms
        figures[f.DURATION, c] = (wave.end - wave.begin) / grid.per_ms
        figures[f.AREA, c], figures[f.ARV, c], figures[f.RMS, c] = area / grid.per_ms, area, energy


@part
def _extremes(signal: Floats, begin: int, end: int) -> tuple[int, int]:
    low = high = begin
    least = most = signal[begin]
    for i in range(begin, end):
        if signal[i] < least:
            low, least = i, signal[i]
        if signal[i] > most:
            high, most = i, signal[i]
    return low, high


@part
def _first_response(
    signal: Floats, first: int, last: int, onset: int, noise: float, per_ms: float
) -> tuple[int, int]:
    """The span of the main phases of the first response, which a larger one may follow."""
    low, high = _extremes(signal, first, max(first + 1, min(last, onset + round(LATEST_MS * per_ms))))
    largest = max(signal[high], -signal[low])
    level = min(max(FIRST_SHARE * largest, NOISE_FACTOR / 2 * noise), largest)
    begin = first
    while begin < last - 1 and abs(signal[begin]) < level:
        begin += 1
    end, peak, width, widest = begin + 1, 0.0, 0, 0
    for i in range(begin, last):
        peak = max(peak, abs(signal[i]))
        if abs(signal[i]) >= MAIN_SHARE * peak:
            width = width + 1 if end >= i else 1
            end, widest = i + 1, max(widest, width)
        elif i - end >= max(PAUSE_MS * per_ms, widest):
            return begin, i
    return begin, last


@part
def _edge(
    signal: Floats, peak: int, limit: int, main_limit: int, way: int, edge: float, main: float, pause: int
) -> int:
    """The wave's outermost sample, going one `way` from a peak: before a pause, or before another response."""
    outermost = crossing = peak
    for i in range(peak, limit + way, way):
        if signal[i] * signal[crossing] <= 0.0:
            crossing = i
        if abs(signal[i]) >= main and (i - main_limit) * way > 0:
            return crossing if (crossing - outermost) * way < 0 else outermost
        if abs(signal[i]) >= edge:
            outermost = i
        elif (i - outermost) * way > pause + abs(outermost - peak) // 4:
            break
    return outermost


@part
def _is_clipped(
    ring: Floats, frame: Frame, c: int, first: int, last: int, quantum: float, wave: Records
) -> bool:
    """Whether the raw wave is flat at the widest value that the channel has ever reached."""
    wrap = len(ring) - 1
    low, high = np.inf, -np.inf
    for i in range(first):
        value = ring[(frame.start + i) & wrap, c]
        wave.low_rail, wave.high_rail = min(wave.low_rail, value), max(wave.high_rail, value)
    for i in range(first, last):
        value = ring[(frame.start + i) & wrap, c]
        low, high = min(low, value), max(high, value)
    wave.low_rail, wave.high_rail = min(wave.low_rail, low), max(wave.high_rail, high)
    span = high - low
    if span == 0.0:
        return bool(wave.high_rail > wave.low_rail and (high == wave.high_rail or low == wave.low_rail))
    for side in range(2):
        top, rail = (high, wave.high_rail) if side else (low, wave.low_rail)
        if abs(rail - top) > 0.02 * span or span < NOISE_FACTOR * max(wave.noise, quantum):
            continue
        equal = flat = near = 0
        shoulder = 0.0
        for i in range(first, last):
            below = abs(top - ring[(frame.start + i) & wrap, c])
            equal, flat, near = (
                equal + (below == 0.0),
                flat + (below < 0.01 * span),
                near + (below < 0.1 * span),
            )
            if below == 0.0 and ring[(frame.start + i - 1) & wrap, c] == top:
                shoulder = max(shoulder, abs(top - ring[(frame.start + min(i + 2, last - 1)) & wrap, c]))
        # A rounded peak can repeat its value too, but then it falls away by a few steps of the ADC.
        if equal >= 3 and shoulder > 12 * quantum:
            return True
        if flat >= 4 and flat > (FLAT_SHARE + 0.5 / math.sqrt(near)) * near:
            return True
    return False
