"""Finds abrupt, fast events in the EMG of all channels: the candidates for a stimulus artifact.

The evidence is the fourth difference over its own running noise level. An M wave is smooth and hardly shows
in it; an edge does. It is taken on both grids: the fine one sees sharp artifacts however small, the coarse
one those that an amplifier's low-pass filter has slowed down.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.config import MAX_CHANNELS
from rtemg.core.results import Bools, Floats
from rtemg.engine.detect.looks import Look
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Counts, Records, direct, fields, finite_part, kernel, part, records
from rtemg.engine.numeric.linear import larger

FINE, COARSE = 0, 1
ORDER = 4
# Beyond this a value is damage, not a voltage; squaring it would overflow the sums.
LARGEST_MV = 1e12

# The noise level is the lower third of the evidence, so artifacts may fill most of a period. Per second:
NOISE_RISE, NOISE_FALL = 25.0, 50.0
NOISE_STEPS = 4
# A channel adds only what exceeds this many noise levels, so that many quiet channels add nothing.
NOISE_EDGE = 3.0
# Channels often share their noise, so all but the clearest together count as this many.
OTHER_CHANNELS = 2.0
# One step of the ADC gives a fourth difference of up to 6, which must stay near NOISE_EDGE.
QUANTUM_FLOOR = 1.5
# Evidence needed, and its least rise over the moment before: anywhere, and where a stimulus is due.
THRESHOLD, RISE = 7.5, 3.0
THRESHOLD_WHEN_DUE, RISE_WHEN_DUE = 3.5, 1.5
# Evidence that needs no rise where a stimulus is due.
UNMISTAKABLE = 200.0
# Shares of a spike's peak: its first trace, and its onset, which follows within three steps.
FOOT_SHARE, ONSET_SHARE = 0.012, 0.05
# Below this share of what follows, it is a mere forerunner.
FORERUNNER_SHARE = 0.1
BEFORE_MS, SPIKE_MS, AHEAD_MS = 3.0, 2.0, 5.0
# A spike is one sample wide if its neighbours move by less than this share of it.
LONE_SHARE = 0.1


class Spike(NamedTuple):
    """One candidate.

    Attributes:
        sample, foot: Its onset, and the first trace of it.
        band: FINE or COARSE.
        strength: Its peak evidence.
        weak: It counts only because a stimulus was due.
        lone: It is one sample wide, like a fault in transmission.
        frequency_hz: Of a sine wave that is as sharp as it is.
        look: Its form on the channel where it is clearest.
    """

    sample: int
    foot: int
    band: int
    strength: float
    weak: bool
    lone: bool
    frequency_hz: float
    look: Look


class SpikeFinder:
    """State of the search.

    Attributes:
        cursor: One record. `written` samples are in the ring, and the first `scanned` have been searched.
            The search halts at `wake`, skips to `resume`, and is lenient from `due_from` to `due_to`.
        bands: A record for each grid, with a value per channel: the `total` of the step under way, the last
            `differences`, the `recent` sum and the usual size (`noise`) of the fourth, and 1/noise as `gain`.
            The fine one also has the `previous` sample.
        quantum: (channels,) the smallest step between two samples.
        evidence: (band, ring capacity).
    """

    def __init__(self, grid: Grid, ring: Floats) -> None:
        self._grid, self._ring = grid, ring
        whole = np.int64
        self.cursor = records(
            1, written=whole, scanned=whole, wake=whole, resume=whole, due_from=whole, due_to=whole,
            gaps=whole, gap_samples=whole, in_gap=whole, found=whole, onset=whole, band=whole, strength=float,
            weak=whole, coarse_resume=whole, fine=whole, bin=whole, per_ms=float, before=whole, spike=whole,
            ahead=whole, unmute=whole,
        )  # fmt: skip
        at = self.cursor[0]
        at["fine"], at["bin"], at["per_ms"] = grid.fine, grid.bin, grid.per_ms
        at["before"], at["spike"], at["ahead"] = map(grid.samples, (BEFORE_MS, SPIKE_MS, AHEAD_MS))
        at["spike"] = max(at["spike"], ORDER)
        # Rows of a fixed length cannot overlap, which lets the loops over channels vectorise.
        row = (float, MAX_CHANNELS)
        self.bands = records(
            2, previous=row, quantum=row, total=row, recent=row, noise=row, gain=row, excess=row, heard=row,
            differences=(float, (ORDER, MAX_CHANNELS)),
        )  # fmt: skip
        self.bands["previous"] = self.bands["differences"] = np.nan
        self.bands["quantum"], self.bands["heard"] = np.inf, 1.0
        self.quantum: Floats = self.bands["quantum"][FINE, : ring.shape[1]]
        self.evidence: Floats = np.zeros((2, len(ring)))
        self.noise: Floats = self.bands["noise"][FINE, : ring.shape[1]]
        self._heard, self._at = self.bands["heard"][:, : ring.shape[1]], fields(self.cursor)
        self._muted: Counts = np.zeros(ring.shape[1], np.int64)

    def mute(self, channels: Bools, until: int) -> None:
        """Search only the other channels, up to `until`."""
        self._heard *= ~channels
        self._muted[channels] = until
        self._at.unmute = max(self._at.unmute, until)
        _weigh_again(self._ring, self.cursor, self.bands, self.evidence)

    def stands_out(self, spike: Spike, sample: int) -> bool:
        """Whether it dwarfs every other edge between itself and `sample`, as an artifact does."""
        at = self._at
        start, stop = sample, spike.foot - at.spike
        if spike.sample < sample:
            start, stop = spike.sample + at.ahead, min(sample + at.spike, at.scanned)
        between = self.evidence[spike.band].take(range(start, stop), mode="wrap")
        return bool(spike.strength > RISE * between.max(initial=0.0))

    def spike(self) -> Spike:
        """Describe the candidate at which the search has just halted."""
        at, grid = self._at, self._grid
        lone, frequency_hz, channel = direct(_describe)(self._ring, self.cursor, self.bands, self._muted)
        lag = grid.bin if at.band == COARSE else min(grid.bin, 2 * grid.fine)
        look = Look.at(self._ring, grid, at.onset, channel, lag)
        return Spike(at.onset, at.scanned - 1, at.band, at.strength, bool(at.weak), lone, frequency_hz, look)


@part
def search(
    samples: Floats, taken: int, stop: int, ring: Floats, cursor: Records, bands: Records, evidence: Floats
) -> int:
    """Move `samples[taken:stop]` into the ring until a spike is found or `wake` is reached.

    Returns how far it got.
    """
    at = cursor[0]
    at.found = 0
    while not _scan(at, evidence) and taken < stop:
        count = min(stop - taken, at.bin - at.written % at.bin)
        _take(samples, taken, count, ring, at, bands, evidence)
        taken += count
    return taken


@part
def _take(
    samples: Floats, first: int, count: int, ring: Floats, at: Records, bands: Records, evidence: Floats
) -> None:
    wrap, channels, fine, coarse = len(ring) - 1, ring.shape[1], bands[FINE], bands[COARSE]
    if at.written >= at.unmute > 0 and at.written % at.bin == 0:  # Chunks may end anywhere else.
        at.unmute = 0
        for c in range(channels):
            fine.heard[c] = coarse.heard[c] = 1.0
    last_of_bin = first + at.bin - at.written % at.bin - 1
    for i in range(first, first + count):
        present, given, kept = 0, samples[i], ring[at.written & wrap]
        for c in range(channels):
            kept[c] = given[c] if abs(given[c]) < LARGEST_MV else np.nan
        for c in range(channels):
            value = kept[c]
            present += value == value
            step = abs(value - fine.previous[c])
            fine.quantum[c] = step if (step > 0.0) & (step < fine.quantum[c]) else fine.quantum[c]
            fine.previous[c] = value
            fine.total[c] += value
            coarse.total[c] += value
        at.written += 1
        at.gaps += present == 0 and not at.in_gap
        at.gap_samples += present == 0
        at.in_gap = present == 0
        for band in range(2):
            width = at.bin if band == COARSE else at.fine
            if band == COARSE and (i < last_of_bin or at.bin == at.fine):
                continue
            if band == FINE and width > 1 and at.written % width:
                continue
            _differentiate(bands[band], channels, 1.0 / width)
            total = _combined(bands[band].excess, channels)
            for j in range(at.written - width, at.written):
                evidence[band, j & wrap] = total
            if at.written % (NOISE_STEPS * width) == 0:
                _follow_noise(bands[band], fine.quantum, channels, width, at)


@part
def _differentiate(band: Records, channels: int, scale: float) -> None:
    """End a step of the band's grid, and note by how much each channel's evidence exceeds its noise."""
    for c in range(channels):
        value = band.total[c] * scale
        band.total[c] = 0.0
        for k in range(ORDER):
            value, band.differences[k, c] = value - band.differences[k, c], value
        band.recent[c] += abs(value)
        band.excess[c] = larger(0.0, (value * band.gain[c]) ** 2 - NOISE_EDGE**2) * band.heard[c]


@finite_part
def _combined(excess: Floats, channels: int) -> float:
    total = most = 0.0
    for c in range(channels):
        total, most = total + excess[c], excess[c] if excess[c] > most else most
    return math.sqrt(most + (total - most) * min(1.0, OTHER_CHANNELS / max(channels - 1, 1)))


@kernel
def _weigh_again(ring: Floats, cursor: Records, bands: Records, evidence: Floats) -> None:
    """Take the channels that are no longer heard out of the evidence that the search has yet to pass."""
    at, wrap, channels = cursor[0], len(ring) - 1, ring.shape[1]
    for b in range(1 + (at.bin > at.fine)):
        band, width = bands[b], at.bin if b == COARSE else at.fine
        for first in range(at.scanned // width * width, at.written - width + 1, width):
            for c in range(channels):
                value = 0.0
                for i in range(first, first + width if band.heard[c] else first):
                    for k, weight in enumerate((1.0, -4.0, 6.0, -4.0, 1.0)):
                        value += weight * ring[(i - k * width) & wrap, c] / width
                band.excess[c] = larger(0.0, (value * band.gain[c]) ** 2 - NOISE_EDGE**2)
            total = _combined(band.excess, channels)
            for i in range(first, first + width):
                evidence[b, i & wrap] = total


@part
def _follow_noise(band: Records, quantum: Floats, channels: int, width: int, at: Records) -> None:
    seconds = NOISE_STEPS * width / at.per_ms * 1e-3
    # At the start of a stream the level has to settle from a single reading.
    settling = NOISE_STEPS * width / at.written
    rise, fall = 1.0 + max(NOISE_RISE * seconds, settling), 1.0 / (1.0 + max(NOISE_FALL * seconds, settling))
    for c in range(channels):
        recent, noise = band.recent[c] / NOISE_STEPS, band.noise[c]
        band.recent[c] = 0.0
        floor = QUANTUM_FLOOR * quantum[c] / width
        level = larger(noise * (rise if recent > noise else fall) if noise > 0.0 else recent, floor)
        band.noise[c] = (level if floor < np.inf else 0.0) if recent == recent else noise
        band.gain[c] = 1.0 / level if recent == recent else band.gain[c]


@part
def _peak(evidence: Floats, band: int, start: int, stop: int) -> float:
    peak = 0.0
    for i in range(start, stop):
        peak = larger(peak, evidence[band, i & (evidence.shape[1] - 1)])
    return peak


@part
def _scan(at: Records, evidence: Floats) -> bool:
    """Advance `scanned` as far as the evidence decides. True when halted by a spike or by `wake`."""
    known = at.written - at.written % at.bin
    while at.scanned < at.wake:
        t = at.scanned
        if t >= known:
            return False
        place = t & (evidence.shape[1] - 1)
        if t < at.resume or larger(evidence[FINE, place], evidence[COARSE, place]) <= THRESHOLD_WHEN_DUE:
            at.scanned += 1
            continue
        due = at.due_from <= t <= at.due_to
        threshold, rise = (THRESHOLD_WHEN_DUE, RISE_WHEN_DUE) if due else (THRESHOLD, RISE)
        for band in range(2):
            level = evidence[band, place]
            if level <= threshold or (band == COARSE and (t < at.coarse_resume or t % at.bin)):
                continue
            if t + at.spike >= known:
                return False
            peak = _peak(evidence, band, t, t + at.spike + 1)
            step = at.bin if band == COARSE else at.fine
            before = max(NOISE_EDGE, _peak(evidence, band, t - 2 * step - at.before, t - 2 * step))
            if due and peak > UNMISTAKABLE:
                before = min(before, peak / RISE)  # A glitch just before it must not hide it.
            if level < max(FOOT_SHARE * peak, min(2 * before, peak / 4)) or peak < rise * before:
                continue
            at.onset = t
            while _peak(evidence, band, at.onset, at.onset + 1) < max(
                ONSET_SHARE * peak, min(peak / 3, 2 * THRESHOLD)
            ):
                at.onset += 1
            if at.onset - t > 3 * step:
                continue
            if band == COARSE and _peak(evidence, FINE, t, t + at.spike // step * step + step) > max(
                3 * THRESHOLD, peak / 4
            ):
                continue  # The fine grid sees it too, and times it better.
            if t + at.ahead >= known:
                return False
            if not due and peak < FORERUNNER_SHARE * _peak(evidence, band, t, t + at.ahead + 1):
                continue
            at.found, at.band, at.strength = 1, band, peak
            at.weak = peak < max(THRESHOLD, RISE * before)
            at.coarse_resume = t + at.spike
            at.resume = t + (at.spike if band == FINE else 1)
            at.scanned += 1
            return True
        at.scanned += 1
    return True


@kernel
def _describe(ring: Floats, cursor: Records, bands: Records, muted: Counts) -> tuple[bool, float, int]:
    """Whether the spike is lone, its frequency, and the channel where it is clearest."""
    at, wrap = cursor[0], len(ring) - 1
    onset, width = at.onset, at.bin if at.band == COARSE else at.fine
    channel, clearest, ratio = 0, 0.0, 0.0
    for c in range(ring.shape[1]):
        second = fourth = 0.0
        mean = slope = bend = jerk = np.nan
        for i in range(onset - ORDER * width, onset + at.spike + width, width):
            value = 0.0
            for j in range(i, i + width):
                value += ring[j & wrap, c]
            value, mean = value - mean, value
            value, slope = value - slope, value
            value, bend = value - bend, value
            value, jerk = value - jerk, value
            if i >= onset and value == value:
                second, fourth = second + bend * bend, fourth + value * value
        clarity = fourth * bands[at.band].gain[c] ** 2 * (1.0 if onset >= muted[c] else 1e-9)
        if clarity > clearest:
            channel, clearest, ratio = c, clarity, math.sqrt(fourth / second)
    # Two more differences multiply a sine wave by (2 sin(pi f / rate))².
    frequency_hz = math.asin(math.sqrt(min(ratio, 4.0)) / 2) / math.pi * at.per_ms * 1e3 / width
    lone = _is_lone(ring, channel, onset, onset + at.spike)
    return lone, frequency_hz, channel


@part
def _is_lone(ring: Floats, c: int, start: int, stop: int) -> bool:
    """Whether the two largest steps of a spike lead to one sample and back, and dwarf the third."""
    largest = second = third = 0.0
    place = other = 0
    for i in range(start - 1, stop + 1):
        step = abs(ring[i & (len(ring) - 1), c] - ring[(i - 1) & (len(ring) - 1), c])
        if step > largest:
            largest, second, third, place, other = step, largest, second, i, place
        elif step > second:
            second, third, other = step, second, i
        else:
            third = max(third, step)
    return abs(place - other) == 1 and second > (1 - LONE_SHARE) * largest and third < LONE_SHARE * largest
