"""Finds the M wave and the reflex in a clean response, says whether the wave is whole, and measures it."""

from typing import NamedTuple

import numpy as np

from rtemg.engine.measure.clipping import is_clipped
from rtemg.engine.measure.impostors import NOISE_FACTOR, Candidate, is_impostor
from rtemg.engine.measure.phases import FIRST_SHARE, MAIN_SHARE, foot, m_wave
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response, Windows
from rtemg.engine.numeric.jit import Records, part, records, stage
from rtemg.engine.numeric.linear import bounds
from rtemg.results import Floats

# An M wave has begun by then, unless it has been seen to move later. What begins only then is a reflex.
LATEST_MS = 15.0
# A response that is shorter than this must have room for the whole wave.
SHORTEST_MS = 18.0


class Rig(NamedTuple):
    """What the search knows beside the response.

    Attributes:
        ring: The raw samples.
        quantum: (channels,) the smallest step of the ADC.
        masks, tails: The records of this stimulus's artifact.
        interference: (channels,) the size of spikes that no trigger marks.
    """

    ring: Floats
    quantum: Floats
    masks: Records
    tails: Records
    interference: Floats


def new_waves(channels: int) -> Records:
    """Each channel's wave, in places of the response: from `begin` over its largest `peak` to `end`.

    The search began at `first`. All that was evoked is over at `reach`. The next wave begins within `latest`
    samples of its stimulus.
    """
    whole = np.int64
    return records(channels, first=whole, begin=whole, peak=whole, end=whole, reach=whole, latest=whole)


@stage
def measure(response: Response, rig: Rig, windows: Windows, waves: Records) -> None:
    """Set NO_WAVE, CLIPPED and CUT_OFF, the mask's figures and those in time. ARV and RMS stay sums."""
    onset, per_ms = response.onset, response.per_ms
    for c in range(len(waves)):
        wave, signal = waves[c], response.signal[c, : response.length]
        wave.first = first = max(response.first + rig.masks[c].end, onset + windows.m_from)
        wave.begin = wave.end = wave.reach = 0
        if not response.flags[c]:
            _report(response, c, rig.masks[c])
        response.noise[c] = noise = max(response.noise[c], rig.masks[c].white)
        last = min(len(signal), onset + (windows.m_to or windows.h_from or len(signal)))
        response.flags[c] |= f.OTHER_MUSCLE * rig.masks[c].foreign
        if response.flags[c] or last - first < 3:
            response.flags[c] = response.flags[c] or f.NO_WAVE
            continue
        latest = last if windows.m_to else onset + max(wave.latest, round(LATEST_MS * per_ms))
        phases = m_wave(signal[:last], first, latest, noise, per_ms)
        begin, end = (first, last) if windows.m_to else (phases.begin, phases.end)
        low, high = _extremes(signal, begin, max(end, begin + 1))
        wave.peak = high if signal[high] > -signal[low] else low
        found = Candidate(c, first, wave.peak, signal[high] - signal[low], phases, windows.m_to > 0)
        response.flags[c] = _judge(response, rig, found)
        if not response.flags[c] & f.NO_WAVE:
            start = max(foot(signal, first, phases, signal[response.first - 1], noise), onset)
            wave.begin, wave.end, wave.reach = max(round(start), first), phases.end, phases.end
            wave.latest = phases.lead - onset
            _figures(response, c, wave, signal[min(low, high)], signal[max(low, high)])
            response.figures[f.LATENCY, c] = (start - onset) / per_ms
            response.figures[f.DURATION, c] = (wave.end - start) / per_ms
        _reflex(response, c, wave, windows, max(end, onset + round(LATEST_MS * per_ms)))


@part
def _report(response: Response, c: int, mask: Records) -> None:
    response.figures[f.ARTIFACT, c], response.figures[f.OVERLAP, c] = mask.size, mask.overlap
    response.figures[f.BLANKED, c] = mask.end / response.per_ms


@part
def _extremes(signal: Floats, begin: int, end: int) -> tuple[int, int]:
    span = signal[begin:end]
    least, most = bounds(span)
    low = high = 0
    while span[low] != least:
        low += 1
    while span[high] != most:
        high += 1
    return begin + low, begin + high


@part
def _judge(response: Response, rig: Rig, wave: Candidate) -> int:
    """The flags of what has been found."""
    c, phases = wave.c, wave.phases
    signal, mask, quantum = response.signal[c, : response.length], rig.masks[c], rig.quantum[c]
    peak, noise, flags = abs(signal[wave.peak]), NOISE_FACTOR * response.noise[c], 0
    if len(signal) < response.onset + SHORTEST_MS * response.per_ms:  # The next waves would lie on this one.
        least, most = bounds(signal[-max(round(1.5 * response.per_ms), 2) :])
        flags = f.CUT_OFF * (max(most, -least) > max(MAIN_SHARE * peak, noise / 2))
    if phases.end <= phases.begin or not wave.amplitude > max(noise, 4 * min(quantum, wave.amplitude)):
        return flags | f.NO_WAVE
    flags |= f.CLIPPED * is_clipped(rig.ring[:, c], response, wave, quantum)
    if wave.amplitude <= rig.interference[c] or is_impostor(
        response, wave, rig.ring[:, c], mask, rig.tails[c].size
    ):
        return flags | f.NO_WAVE
    lost_start = mask.end > 0 and not wave.is_chosen and phases.remnant > 2 * MAIN_SHARE * peak
    lost_end = phases.end >= len(signal) - 1 and abs(signal[-1]) > FIRST_SHARE * peak and phases.main < 2
    return flags | f.CUT_OFF * (lost_start or lost_end)


@part
def _figures(response: Response, c: int, wave: Records, first_mv: float, second_mv: float) -> None:
    figures, whole = response.figures, response.signal[c, wave.begin : wave.end]
    area = energy = 0.0
    for i in range(len(whole)):
        area, energy = area + abs(whole[i]), energy + whole[i] ** 2
    figures[f.AMPLITUDE, c] = abs(first_mv - second_mv)
    figures[f.FIRST_PHASE, c], figures[f.SECOND_PHASE, c] = first_mv, second_mv
    figures[f.AREA, c], figures[f.ARV, c], figures[f.RMS, c] = area / response.per_ms, area, energy


@part
def _reflex(response: Response, c: int, wave: Records, windows: Windows, begin: int) -> None:
    """Measure within the user's window, or else a wave that swings both ways after the place `begin`."""
    signal, end = response.signal[c], response.length
    if windows.h_to:
        begin, end = response.onset + windows.h_from, response.onset + windows.h_to
    if not begin + 2 < end <= response.length:
        return
    low, high = _extremes(signal, begin, end)
    size, level = signal[high] - signal[low], (signal[begin] + signal[end - 1]) / 2
    swings = min(signal[high] - level, level - signal[low]) > size / 8 and abs(high - low) < (end - begin) / 2
    is_inside = begin + 0.5 * response.per_ms < min(low, high) and max(low, high) < end - 1
    if windows.h_to or (swings and is_inside and size > NOISE_FACTOR * response.noise[c]):
        response.figures[f.H_AMPLITUDE, c] = size
        if windows.h_to or not size < FIRST_SHARE * response.figures[f.AMPLITUDE, c]:
            wave.reach = min(end, max(low, high) + 2 * abs(high - low))
