"""The artifact mask of Yochum and Binczak (2015), for one stimulus at a time.

The paper thresholds the Haar coefficients at the scale of the largest one. With short pulses that is the M wave's
scale. But a smooth wave's coefficient grows with the scale to the power 1.5, and an edge's does not, so here each
coefficient first loses the part that the one at twice the scale predicts. Of the local maxima of the rest, those
that kept much of their size are the artifact's group and the others the wave's. The best scale sets the groups
furthest apart, the threshold lies between them, and erosion closes the mask from the stimulus to its last edge.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rtemg.dsp.cwt import gaussian_overlap, haar
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Records, kernel, part, records
from rtemg.dsp.train import SAME_PULSE_MS
from rtemg.results import Floats

Counts = NDArray[np.int64]

SCALES = 3
# A maximum is an edge if it keeps more of the coefficients around it than a wave this fast, or noise, would.
FASTEST_WAVE_HZ, LEAST_SHARE = 500.0, 0.06
# At coarse scales that asks too much, since a perfect step keeps half. These shares are enough: at the
# stimulus, and later for a maximum of at least LATER_SIZE of the artifact.
PROMPT_SHARE, LATER_SHARE, LATER_SIZE = 0.15, 0.36, 0.1
STEP_SHARE = 0.45
# A filtered artifact rings: its lobes follow within this time, down to this share of its size.
LOBE_MS, LOBE_SIZE = 1.6, 0.04
# A mask is at least as long as the median of this many.
RECENT = 5
# A rail is flat to this share of the signal's range.
RAIL_SHARE = 0.01
# Maxima this soon after the last edge are its ringing, not the wave.
RINGING_MS = 0.75
# The spike is still falling while each step is this many times the next two.
FALLING = 2.0
# Groups this many times apart are apart enough. A wider wavelet blurs the artifact's end, so it must gain this.
APART, WIDER_GAIN = 8.0, 1.5
# An edge this soon after the start of the response is the stimulus's own.
PROMPT_MS = 1.5
# The threshold is at least this many noise levels and this share of the artifact.
NOISE_FACTOR, ARTIFACT_SHARE = 6.0, 0.004
# It need not be more than this many times the wave's largest maximum.
WAVE_FACTOR = 2.5
# The noise is measured over this long before each stimulus.
NOISE_MS = 3.0
# Share of each pulse in the running figures.
GAIN = 0.15
# Growth from one scale to twice that scale for a smooth wave.
SMOOTH_GROWTH = 2**1.5
# The mean size of what is left of a coefficient, for white noise with an RMS of 1.
WHITE_GAIN = 0.63


class Mask:
    """Attributes:
    blanks: (channels,) how many samples from the start of the response are artifact.
    sizes: (channels,) the artifact's peak to peak, in mV.
    overlaps: (channels,) the paper's overlap of the two groups.
    noises: (channels,) RMS of the white noise, in mV.
    """

    def __init__(self, grid: Grid, ring: Floats, wavelet: str) -> None:
        self._ring, self._grid = ring, grid
        self._halves = np.unique([grid.fine, min(2 * grid.fine, grid.bin), grid.bin])
        self._taps = _taps(wavelet, self._halves)
        channels = ring.shape[1]
        self._state = records(
            channels, pulses=np.int64, noise=(float, SCALES), apart=(float, SCALES), usual=(float, SCALES), recent=(np.int64, RECENT),
            artifact=float, artifact_var=float, wave=float, wave_var=float,
        )  # fmt: skip
        self._before, self._zone = grid.samples(NOISE_MS) + 2 * grid.bin, grid.samples(SAME_PULSE_MS)
        self.blanks: Counts = np.zeros(channels, np.int64)
        self.sizes: Floats = np.zeros(channels)
        self.overlaps: Floats = np.zeros(channels)
        self.noises: Floats = np.zeros(channels)

    def find(self, start: int, count: int, longest: int) -> None:
        """Mask the response of `count` samples from `start`, cutting out at most `longest`."""
        zone = min(self._zone, longest, count - 1)
        _find(
            self._ring, start, self._before, zone, count, self._grid.fine, self._grid.per_ms, self._halves, self._taps, self._state,
            self.blanks, self.sizes, self.overlaps, self.noises,
        )  # fmt: skip


def _taps(wavelet: str, halves: Counts) -> Floats:
    """For each scale, the wavelet centred in a row. No columns for Haar, which needs only running sums."""
    return np.zeros((len(halves), 0))


@kernel
def _find(
    ring: Floats, start: int, before: int, zone: int, count: int, step: int, per_ms: float, halves: Counts, taps: Floats,
    state: Records, blanks: Counts, sizes: Floats, overlaps: Floats, noises: Floats,
) -> None:  # fmt: skip
    wrap, margin = len(ring) - 1, 2 * halves[-1]
    origin, known = before + margin, min(count, zone + 2 * margin)
    sums = np.zeros(origin + zone + 2 * margin + 1)
    points = (before + zone + margin) // step
    edges, slopes = np.zeros(points), np.zeros(points)
    for c in range(ring.shape[1]):
        channel = state[c]
        level = value = np.nan
        for i in range(len(sums) - 1):
            found = ring[(start - origin + min(i, origin + known - 1)) & wrap, c]
            if found == found:
                level = level if level == level else found
                value = found - level
            sums[i + 1] = sums[i] + (value if value == value else 0.0)
        channel.pulses += 1
        gain = max(GAIN, 1.0 / channel.pulses)
        best, blank, artifact, wave = -np.inf, 0, 0.0, 0.0
        for s in range(len(halves)):
            half = halves[s]
            for p in range(points):
                slopes[p] = haar(sums, margin + p * step, 2 * half)
                edges[p] = abs(slopes[p] - haar(sums, margin + p * step, 4 * half) / SMOOTH_GROWTH)
            quiet, first = max(1, (before - 2 * half) // step), before // step
            last = min(points - 2, (before + min(zone + half, known - 2 * half)) // step)
            noise = 0.0
            for p in range(quiet):
                noise += edges[p] / quiet
            # A burst of EMG counts at once, but a glitch does not linger.
            limit = 3.0 * channel.noise[s] if channel.noise[s] > 0.0 else np.inf
            channel.noise[s] += gain * (min(noise, limit) - channel.noise[s])
            floor = NOISE_FACTOR * max(channel.noise[s], min(noise, limit))
            high, low, edge = _groups(
                edges, slopes, first, last, 2 * half // step, per_ms / step, floor, channel.usual[s]
            )
            channel.usual[s] += gain * (high - channel.usual[s])
            apart = math.log(min(max(high / max(low, floor), 1.0), APART)) if high > 0.0 else 0.0
            channel.apart[s] += gain * (apart - channel.apart[s])
            merit = channel.apart[s] - s * math.log(WIDER_GAIN)
            if high > 0.0 and merit > best:
                best, artifact, wave = merit, high, max(low, floor / 2)
                between = max(min(WAVE_FACTOR * low, math.sqrt(high * low)), low)
                threshold = max(0.7 * floor, ARTIFACT_SHARE * high, between)
                for p in range(edge + 1, last + 1):
                    if p - edge > 2 * half // step:
                        break
                    edge = p if edges[p] >= threshold else edge
                blank = min(zone, max((edge - first) * step - half + step, 2 * step))
        blank = _past_rail(ring, start, c, blank, count)
        while 0 < blank < min(zone, known - 4 * step) and _is_falling(
            sums, origin + blank, step, NOISE_FACTOR * channel.noise[0]
        ):
            blank += step
        channel.recent[channel.pulses % RECENT] = blank
        if blank:
            blank = max(blank, min(_median(channel.recent), zone))
        blanks[c], noises[c] = blank, channel.noise[0] / WHITE_GAIN
        least, most = np.inf, -np.inf
        for i in range(-1, blank + 1):
            least, most = min(least, ring[(start + i) & wrap, c]), max(most, ring[(start + i) & wrap, c])
        sizes[c] = most - least if blank else 0.0
        channel.artifact_var += gain * (
            (1 - gain) * (artifact - channel.artifact) ** 2 - channel.artifact_var
        )
        channel.wave_var += gain * ((1 - gain) * (wave - channel.wave) ** 2 - channel.wave_var)
        channel.artifact += gain * (artifact - channel.artifact)
        channel.wave += gain * (wave - channel.wave)
        spreads = math.sqrt(channel.artifact_var), math.sqrt(channel.wave_var)
        overlap = gaussian_overlap(channel.artifact, spreads[0], channel.wave, spreads[1])
        overlaps[c] = overlap if channel.pulses > 2 and channel.artifact > 0.0 else np.nan


@part
def _groups(
    edges: Floats,
    slopes: Floats,
    first: int,
    last: int,
    reach: int,
    per_ms: float,
    floor: float,
    usual: float,
) -> tuple[float, float, int]:
    """The largest local maximum of the artifact's group and of the wave's, and where the last edge is."""
    fastest = max(LEAST_SHARE, math.sin(math.pi * min(FASTEST_WAVE_HZ * 1e-3 * reach / 2 / per_ms, 0.5)) ** 2)
    artifact = wave = 0.0
    edge, coarse = first, fastest > LATER_SHARE
    for p in range(first, last + 1):
        if edges[p] <= floor or edges[p] < edges[p - 1] or edges[p] < edges[p + 1]:
            continue
        around = 0.0
        for q in range(max(p - reach, 0), min(p + reach + 1, len(edges))):
            around = max(around, abs(slopes[q]))
        share = edges[p] / around
        size = edges[p] / max(artifact, floor)
        if p - first <= PROMPT_MS * per_ms + reach // 2:
            is_edge = share >= min(PROMPT_SHARE, fastest) and size >= LATER_SIZE
        elif artifact > 0.0 and p - edge <= LOBE_MS * per_ms:
            is_edge = share >= min(PROMPT_SHARE, fastest) and size >= (LOBE_SIZE if coarse else LATER_SIZE)
        else:
            size = edges[p] / max(artifact, usual, 2 * floor / LATER_SIZE)
            # An edge has calm on one side at least. A kink in a steep wave has not.
            side = round(LOBE_MS * per_ms)
            calm = (
                min(abs(slopes[max(p - side, 0)]), abs(slopes[min(p + side, len(edges) - 1)])) < edges[p] / 2
            )
            is_edge = (
                size >= LATER_SIZE and share >= min(fastest, LATER_SHARE) and (calm or share >= STEP_SHARE)
            )
        if is_edge:
            artifact, edge = max(artifact, edges[p]), p
    for p in range(edge + reach + round(RINGING_MS * per_ms), last + 1):
        if edges[p] >= max(edges[p - 1], edges[p + 1]):
            wave = max(wave, edges[p])
    return artifact, wave, edge


@part
def _is_falling(sums: Floats, place: int, step: int, floor: float) -> bool:
    """Whether the signal at `place` is still on its way back from the spike, faster than any wave."""
    first = abs(haar(sums, place + step, 2 * step))
    return first > max(
        floor,
        FALLING * abs(haar(sums, place + 2 * step, 2 * step)),
        FALLING * abs(haar(sums, place + 3 * step, 2 * step)),
    )


@part
def _past_rail(ring: Floats, start: int, c: int, blank: int, count: int) -> int:
    """Extend a mask that ends while the artifact still holds the amplifier at its rail."""
    wrap = len(ring) - 1
    if blank == 0:
        return 0
    least, most = np.inf, -np.inf
    for i in range(count):
        least, most = min(least, ring[(start + i) & wrap, c]), max(most, ring[(start + i) & wrap, c])
    value, flat = ring[(start + blank) & wrap, c], RAIL_SHARE * (most - least)
    rail = most if most - value < value - least else least
    end = blank
    while end < count - 1 and abs(ring[(start + end) & wrap, c] - rail) <= flat:
        end += 1
    return end if end > blank + 1 else blank


@part
def _median(values: Counts) -> int:
    for value in values:
        below = above = 0
        for other in values:
            below, above = below + (other < value), above + (other > value)
        if max(below, above) <= len(values) // 2:
            return int(value)
    return 0
