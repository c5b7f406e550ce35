"""Finds the M wave in a clean response, says whether it is whole, and measures it in time."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.jit import Counts, Records, finite_part, kernel, part, records
from rtemg.dsp.linear import bounds, larger
from rtemg.dsp.mask import value_range
from rtemg.results import Bools, Floats

# An M wave has shown a large phase by then; what comes only later is a reflex.
LATEST_MS = 25.0
# A wave is this many times the noise, and this share of the tail that it was dug out from.
NOISE_FACTOR, TAIL_SHARE = 8.0, 0.4
# A slow artifact rings on with up to this share of its size.
RINGING_SHARE = 0.1
# Shares of the peak: where the first response is recognised, where its main phases are, and where it ends.
FIRST_SHARE, MAIN_SHARE, EDGE_SHARE = 0.15, 0.35, 0.05
# A response is over when it has stayed small for this long, or for as long as its widest phase.
PAUSE_MS, EDGE_PAUSE_MS = 4.0, 2.0
# A wave is cut off if it has this share of its peak in this share at the end of the response.
CUT_SHARE, CUT_SPAN = 0.25, 0.1
# From 2 kHz up, no wave turns by this share of its amplitude within a step of the fine grid.
BEND_SHARE = 0.45
# A wave that peaks within this many samples of the mask has lost its rise under it.
RISE_SAMPLES = 3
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
    length: int
    onset: int
    m_from: int
    m_to: int
    h_from: int
    h_to: int


def new_waves(channels: int) -> Records:
    """Each channel's wave: it lies from `begin` to `end`, and the reference fitted to it ends at `reach`."""
    whole = np.int64
    return records(channels, begin=whole, end=whole, reach=whole, peak=whole, noise=float)


@kernel
def measure(
    clean: Floats, ring: Floats, frame: Frame, per_ms: float, fine: int, blanks: Counts, masks: Records,
    missing: Bools, background: Floats, tails: Floats, quantum: Floats, waves: Records, flags: Counts,
    figures: Floats,
) -> None:  # fmt: skip
    """Set each channel's wave, flags and figures in time. ARV and RMS are left as sums over samples."""
    for c in range(len(clean)):
        wave, signal = waves[c], clean[c, : frame.length]
        wave.begin = wave.end = 0
        wave.noise = noise = max(background[c], masks[c].white)
        flags[c] = f.GAP if missing[c] else f.CUT_OFF * masks[c].endless
        if missing[c]:
            continue
        first, last = max(blanks[c], frame.onset), frame.length
        if frame.m_to > frame.m_from:
            first, last = max(first, frame.m_from), min(last, frame.m_to)
        elif frame.h_to > frame.h_from:
            last = min(last, frame.h_from)
        if frame.h_from < frame.h_to <= frame.length:
            low, high = _extremes(signal, frame.h_from, frame.h_to)
            figures[f.H_AMPLITUDE, c] = signal[high] - signal[low]
        if last - first < 3:
            flags[c] |= f.NO_WAVE
            continue
        begin, end = first, last
        if frame.m_to == frame.m_from:
            begin, end = _first_response(signal, first, last, frame.onset, noise, per_ms)
        low, high = _extremes(signal, begin, end)
        amplitude = signal[high] - signal[low]
        if _is_clipped(ring, frame, c, first, last, amplitude + tails[c], max(noise, quantum[c]), quantum[c]):
            flags[c] |= f.CLIPPED
        if not amplitude > max(
            NOISE_FACTOR * noise, _remnant(tails[c], masks[c]), 4 * min(quantum[c], amplitude)
        ):
            flags[c] |= f.NO_WAVE
            continue
        if _has_edge(signal[begin:end], per_ms, fine, amplitude, masks[c].white):
            flags[c] |= f.NO_WAVE
            continue
        wave.peak = high if signal[high] > -signal[low] else low
        flags[c] |= f.CUT_OFF * (blanks[c] > 0 and wave.peak - blanks[c] < RISE_SAMPLES)
        peak = abs(signal[wave.peak])
        edge = max(EDGE_SHARE * peak, min(4 * noise, CUT_SHARE * peak))
        pause = round(EDGE_PAUSE_MS * per_ms)
        wave.begin = _edge(signal, min(low, high), first, begin, -1, edge, MAIN_SHARE * peak, pause)
        wave.end = _edge(signal, max(low, high), last - 1, end, 1, edge, MAIN_SHARE * peak, pause) + 1
        span = frame.length - max(2, round(CUT_SPAN * (wave.end - wave.begin)))
        # In a short period nothing is a reflex, so whatever is there at its end is still the wave.
        for i in range(max(span, wave.begin), last if frame.length < LATEST_MS * per_ms else wave.end):
            if abs(signal[i]) > CUT_SHARE * peak:
                flags[c] |= f.CUT_OFF
        area = energy = 0.0
        whole = signal[wave.begin : wave.end]
        for i in range(len(whole)):
            area, energy = area + abs(whole[i]), energy + whole[i] ** 2
        figures[f.AMPLITUDE, c] = amplitude
        figures[f.FIRST_PHASE, c], figures[f.SECOND_PHASE, c] = signal[min(low, high)], signal[max(low, high)]
        figures[f.LATENCY, c] = (wave.begin - frame.onset) / per_ms
        figures[f.DURATION, c] = (wave.end - wave.begin) / per_ms
        figures[f.AREA, c], figures[f.ARV, c], figures[f.RMS, c] = area / per_ms, area, energy


@part
def _extremes(signal: Floats, begin: int, end: int) -> tuple[int, int]:
    span = signal[begin:end]
    least, most = bounds(span)
    low = high = 0
    for i in range(len(span) - 1, -1, -1):
        low, high = i if span[i] == least else low, i if span[i] == most else high
    return begin + low, begin + high


@part
def _first_response(
    signal: Floats, first: int, last: int, onset: int, noise: float, per_ms: float
) -> tuple[int, int]:
    """The span of the main phases of the first response, which a larger one may follow."""
    least, most = bounds(signal[first : max(first + 1, min(last, onset + round(LATEST_MS * per_ms)))])
    largest = max(most, -least)
    level = min(max(FIRST_SHARE * largest, NOISE_FACTOR / 2 * noise), largest)
    begin = first
    while begin < last - 1 and abs(signal[begin]) < level:
        begin += 1
    end, peak, width, widest = begin + 1, 0.0, 0, 0
    for i in range(begin, last):
        peak = larger(peak, abs(signal[i]))
        if abs(signal[i]) >= MAIN_SHARE * peak:
            width = width + 1 if end >= i else 1
            end, widest = i + 1, max(widest, width)
        elif i - end >= max(PAUSE_MS * per_ms, widest):
            is_remnant = begin - first <= per_ms and peak <= largest / 2  # It is the last of the artifact.
            if not is_remnant:
                return begin, i
    return begin, last


@part
def _edge(
    signal: Floats, peak: int, limit: int, main_limit: int, way: int, edge: float, main: float, pause: int
) -> int:
    """The wave's outermost sample, going one `way` from a peak: before a pause or another response."""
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
def _remnant(tail: float, mask: Records) -> float:
    """How much the artifact alone may have left. A tail near the spike's size is the spike dying away."""
    share = min(max(TAIL_SHARE, 2 * tail / mask.size), 1.0) if mask.size > 0.0 else TAIL_SHARE
    return float(max(share * tail, RINGING_SHARE * mask.size * mask.slow))


@finite_part
def _has_edge(wave: Floats, per_ms: float, step: int, amplitude: float, white: float) -> bool:
    """Whether it bends more sharply than a muscle can: then it is another stimulator's artifact."""
    bend = 0.0
    middle, after = wave[step:], wave[2 * step :]
    for i in range(len(after)):
        here = abs(wave[i] - 2.0 * middle[i] + after[i])
        bend = here if here > bend else bend
    share = BEND_SHARE * max(1.0, 2.0 / per_ms) ** 2
    return bend > share * amplitude + 2 * NOISE_FACTOR * white


@part
def _is_clipped(
    ring: Floats, frame: Frame, c: int, first: int, last: int, size: float, noise: float, quantum: float
) -> bool:
    """Whether the raw wave is flat at a value that not even the artifact exceeds."""
    wrap = len(ring) - 1
    low_rail, high_rail = value_range(ring, c, frame.start, frame.start + first)
    level = ring[(frame.start + first) & wrap, c]
    if low_rail < level - size and level + size < high_rail:  # A wave of this size cannot get there.
        return False
    low, high = value_range(ring, c, frame.start + first, frame.start + last)
    span = high - low
    if span == 0.0:
        return high != 0.0 and high >= high_rail and low <= low_rail
    for side in range(2):
        top, beyond = (high, high_rail - high) if side else (low, low - low_rail)
        # The quiet level is a flat extreme too, beside a wave of one sign.
        quiet = abs(top - ring[(frame.start - 1) & wrap, c]) < 0.1 * span
        if quiet or beyond > 0.02 * span or span < NOISE_FACTOR * noise:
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
