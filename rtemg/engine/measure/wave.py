"""Measures the M wave and the reflex within the layout's windows, and says whether the wave is whole."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.measure.clipping import is_clipped
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import FINE_MS
from rtemg.engine.numeric.jit import Records, finite_part, kernel, part, records
from rtemg.engine.numeric.linear import bounds

# A wave's peak to peak is at least this many times the noise's RMS, and half as many steps of the ADC.
NOISE_FACTOR = 8.0
# It begins and ends at this share of its peak, or at this many times the noise.
EDGE_SHARE, EDGE_NOISE = 0.05, 3.0
# It is cut off if this share of the mean wave's peak to peak is hidden.
CUT_SHARE = 0.15
# Or if it reaches twice that share within this long of the response's end. A fast train has a period under
# FAST_MS.
ENDING_MS, FAST_MS = 1.5, 20.0
# No part of an M wave is faster than a sine wave of this frequency.
FASTEST_HZ = 1000.0


class Rig(NamedTuple):
    """What is known beside the response.

    Attributes:
        ring: The raw samples.
        quantum: (channels,) the smallest step of the ADC.
        interference: (channels,) the size of spikes that no trigger marks.
        layouts, usual: The train's layouts, and the clean mean waves behind them.
        masks: The records of this stimulus's mask.
    """

    ring: Floats
    quantum: Floats
    interference: Floats
    layouts: Records
    usual: Floats
    masks: Records


def new_waves(channels: int) -> Records:
    """Each channel's wave, in places of the response: from `begin` over its largest `peak` to `end`.

    The mask before it ends at `first`. All that was evoked is over at `reach`.
    """
    whole = np.int64
    return records(channels, first=whole, begin=whole, peak=whole, end=whole, reach=whole)


@kernel
def measure(response: Response, rig: Rig, shows: Bools, out: Records) -> None:
    """Set NO_WAVE, CLIPPED, CUT_OFF and UNSURE, and the figures in time. ARV and RMS stay sums."""
    for c in range(len(out)):
        wave, layout, mask = out[c], rig.layouts[c], rig.masks[c]
        wave.begin = wave.end = wave.reach = 0
        if not response.flags[c]:
            response.figures[f.ARTIFACT, c], response.figures[f.OVERLAP, c] = mask.size, mask.overlap
            response.figures[f.BLANKED, c] = mask.length / response.per_ms
        response.flags[c] |= 0 if shows[c] else f.OTHER_MUSCLE
        if response.flags[c]:
            continue
        noise = max(response.noise[c], mask.white, rig.quantum[c] / 2 if rig.quantum[c] < np.inf else 0.0)
        response.flags[c] = _m_wave(response, c, rig, noise, wave)
        if layout.has_reflex and layout.h_from + 2 < min(layout.h_to, response.length):
            _reflex(response, c, layout, noise, wave)
        windows = layout.m_from, layout.m_to, layout.h_from, layout.h_to
        for k in range(0 if layout.has_wave or not layout.is_sure else 2, 4 if layout.has_reflex else 2):
            response.figures[f.M_FROM + k, c] = (windows[k] - response.onset) / response.per_ms


@part
def _m_wave(response: Response, c: int, rig: Rig, noise: float, wave: Records) -> int:
    """Measure it, and return its flags."""
    layout, signal, masked = rig.layouts[c], response.signal[c, : response.length], response.masked[c]
    first, last = max(layout.m_from, layout.tail_from), min(layout.m_to, len(signal))
    first = layout.m_from if layout.m_given else first
    if layout.is_sure and not layout.has_wave:
        return f.NO_WAVE
    if last - first < 3:
        return f.CUT_OFF if layout.has_wave else f.UNSURE
    low, high = _extremes(signal, first, last)
    amplitude = signal[high] - signal[low]
    flags = f.CUT_OFF * (layout.has_wave and (layout.is_cut_off or _is_hidden(response, c, rig)))
    if not amplitude > max(NOISE_FACTOR * noise, rig.interference[c]):
        return flags | f.NO_WAVE
    wave.peak = high if signal[high] > -signal[low] else low
    onset = _onset(response, c, response.onset, layout.found_from, min(low, high), wave.peak, noise)
    onset = max(onset, layout.earliest) if masked[int(onset)] else onset
    wave.first = first
    while wave.first > response.onset and not (masked[wave.first - 1] or layout.m_given):
        wave.first -= 1
    wave.begin, wave.end = (
        max(round(onset), wave.first),
        _ending(signal, max(low, high), last, wave.peak, noise),
    )
    wave.reach = wave.end if wave.end < last else last + response.onset // 2
    if last < layout.m_to and _runs_on(response, c, max(low, high), amplitude):
        flags |= f.CUT_OFF
    figures, area, energy = response.figures, 0.0, 0.0
    for value in signal[wave.begin : wave.end]:
        area, energy = area + abs(value), energy + value**2
    figures[f.AMPLITUDE, c], figures[f.AREA, c] = amplitude, area / response.per_ms
    figures[f.FIRST_PHASE, c], figures[f.SECOND_PHASE, c] = signal[min(low, high)], signal[max(low, high)]
    figures[f.ARV, c], figures[f.RMS, c] = area, energy
    figures[f.LATENCY, c] = (onset - response.onset) / response.per_ms
    figures[f.DURATION, c] = (wave.end - onset) / response.per_ms
    flags |= f.CLIPPED * is_clipped(rig.ring[:, c], response, c, first, wave.end, amplitude, rig.quantum[c])
    # A wave that is at its largest as it comes off the rail has had its peak there.
    flags |= f.CLIPPED * (rig.masks[c].railed and min(low, high) <= wave.first and masked[wave.first - 1])
    is_spoilt = not layout.m_given and _has_edge(signal[first:last], amplitude, noise, response.per_ms)
    return int(flags | f.UNSURE * (is_spoilt or not layout.is_sure))


@part
def _runs_on(response: Response, c: int, main: int, amplitude: float) -> bool:
    """Whether the response has ended within the wave, whose last `main` peak is at that place.

    In a steady train that is not fast, the wave's last flank may run into the next stimulus.
    """
    length, ending = response.length, math.ceil(ENDING_MS * response.per_ms)
    if max(FAST_MS * response.per_ms, response.interval - 2 * ending) < length - response.onset:
        return main >= length - 1 - ending // 3
    least, most = bounds(response.signal[c, length - ending : length])
    return bool(max(most, -least) > 2 * CUT_SHARE * amplitude)


@finite_part
def _has_edge(signal: Floats, amplitude: float, noise: float, per_ms: float) -> bool:
    """Whether it bends more sharply than any M wave of this size does: an artifact has escaped the mask."""
    lag, most = max(round(FINE_MS * per_ms), 1), 0.0
    for i in range(len(signal) - 2 * lag):
        bend = abs(signal[i] - 2 * signal[np.uint64(i + lag)] + signal[np.uint64(i + 2 * lag)])
        most = bend if bend > most else most
    sine = 2 * math.sin(min(math.pi * FASTEST_HZ * 1e-3 * lag / per_ms, math.pi / 2)) ** 2
    return most > sine * amplitude + 2 * NOISE_FACTOR * noise


@part
def _is_hidden(response: Response, c: int, rig: Rig) -> bool:
    """Whether this pulse's masks or its end hide a peak of the mean wave, or the last wave lies on it."""
    usual, masked, layout = rig.usual[c], response.masked[c], rig.layouts[c]
    whole, lost = usual[layout.high] - usual[layout.low], 0.0
    if max(layout.low, layout.high) >= response.length or masked[layout.low] or masked[layout.high]:
        lost = whole - _span(usual, masked, layout.m_from, min(layout.m_to, response.length))
    is_soon = response.interval < FAST_MS * response.per_ms
    lying = _span(usual, masked[:0], layout.m_from + response.interval, layout.m_to) if is_soon else 0.0
    return bool(lost > CUT_SHARE * whole or lying > EDGE_SHARE * whole)


@part
def _span(values: Floats, hidden: Bools, begin: int, end: int) -> float:
    """Peak to peak of those that are known and not `hidden`."""
    least, most = np.inf, -np.inf
    for i in range(begin, end):
        if i >= len(hidden) or not hidden[i]:
            least, most = values[i] if values[i] < least else least, values[i] if values[i] > most else most
    return most - least if most > least else 0.0


@part
def _extremes(signal: Floats, begin: int, end: int) -> tuple[int, int]:
    """The places of the least and the largest value."""
    span = signal[begin:end]
    least, most = bounds(span)
    low = high = 0
    while span[low] != least:
        low += 1
    while span[high] != most:
        high += 1
    return begin + low, begin + high


@part
def _onset(
    response: Response, c: int, earliest: int, first: int, lead: int, peak: int, noise: float
) -> float:
    """Where the signal leaves the level before the wave, whose first main phase is at `lead`.

    From `first` on, it looks for a swing that is no ripple, and goes back from there to the wave's edge, as
    far as `earliest`. An onset under a mask lies where the rise's tangent meets the level before it.
    """
    signal, masked = response.signal[c, : response.length], response.masked[c]
    least, step = EDGE_SHARE * abs(signal[peak]), math.ceil(response.per_ms)
    edge, quiet, before, place = min(max(least, EDGE_NOISE * noise), 4 * least), first, response.first, first
    while quiet > max(first - 2 * step, earliest) and not masked[quiet - 1]:
        quiet -= 1
    while quiet < lead and masked[quiet]:
        quiet += 1
    while before > 1 and masked[before - 1]:
        before -= 1
    is_quiet = not masked[quiet] and abs(signal[min(quiet + step, lead)] - signal[quiet]) < edge
    # Just after a mask, a level stretch may be the top of a phase.
    is_low = abs(signal[quiet]) < (4 * least if quiet > first else abs(signal[peak]) / 2)
    level = signal[quiet if is_quiet and is_low else before - 1]
    swing = max(edge, 2 * least, min(NOISE_FACTOR / 2 * noise, 0.8 * abs(signal[peak])))
    while place < max(lead, peak) and (masked[place] or abs(signal[place] - level) < swing):
        place += 1
    while place > earliest and not masked[place - 1] and abs(signal[place - 1] - level) >= edge:
        place -= 1
    height = abs(signal[place] - level)
    if not masked[place - 1]:
        rise = height - abs(signal[place - 1] - level)
        return max(place - min((height - edge) / rise if rise > 0.0 else 0.0, 1.0), float(earliest))
    ahead = max((lead - place) // 2, 1)
    rise = (abs(signal[min(place + ahead, len(signal) - 1)] - level) - height) / ahead
    return max(place - (height - edge) / rise if rise > 0.0 else float(place), float(earliest))


@part
def _ending(signal: Floats, main: int, last: int, peak: int, noise: float) -> int:
    """The first place after the wave, between its last `main` phase and `last`."""
    edge, end = max(EDGE_SHARE * abs(signal[peak]), EDGE_NOISE * noise), last
    while end > main + 1 and abs(signal[end - 1]) < edge:
        end -= 1
    return end


@part
def _reflex(response: Response, c: int, layout: Records, noise: float, wave: Records) -> None:
    """What lies in the user's window is measured whatever its size."""
    signal, last = response.signal[c, : response.length], min(layout.h_to, response.length)
    low, high = _extremes(signal, layout.h_from, last)
    size, peak = signal[high] - signal[low], high if signal[high] > -signal[low] else low
    if last == len(signal) and abs(signal[last - 1]) > max(CUT_SHARE * size, NOISE_FACTOR * noise):
        wave.reach = last  # The response has ended within it.
        return
    if size > 2 * NOISE_FACTOR * noise:  # The start of a weaker one is lost in the noise.
        onset = _onset(response, c, max(wave.end, response.onset), layout.h_from, min(low, high), peak, noise)
        response.figures[f.H_LATENCY, c] = (onset - response.onset) / response.per_ms
    if size > NOISE_FACTOR * noise or (layout.h_given and last == layout.h_to):
        response.figures[f.H_AMPLITUDE, c], wave.reach = size, last
