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
from rtemg.dsp.jit import Records, kernel, records
from rtemg.dsp.train import SAME_PULSE_MS
from rtemg.results import Floats

Counts = NDArray[np.int64]

SCALES = 3
# Half the widest wavelet. A wider one would see the M wave as an edge.
WIDEST_HALF_MS = 0.6
# A maximum is an edge if it keeps this share of the coefficients around it. A step keeps half.
EDGE_SHARE = 0.17
# The threshold is at least this many noise levels and this share of the artifact.
NOISE_FACTOR, ARTIFACT_SHARE = 6.0, 0.015
# It need not be more than this many times the wave's largest maximum.
WAVE_FACTOR = 2.5
# The noise is measured over this long before each stimulus.
NOISE_MS = 3.0
# Share of each pulse in the running figures.
GAIN = 0.15
# Growth from one scale to twice that scale for a smooth wave.
SMOOTH_GROWTH = 2**1.5


class Mask:
    """Attributes:
    blanks: (channels,) how many samples from the start of the response are artifact.
    sizes: (channels,) the artifact's peak to peak, in mV.
    overlaps: (channels,) the paper's overlap of the two groups.
    """

    def __init__(self, grid: Grid, ring: Floats, wavelet: str) -> None:
        self._ring, self._grid = ring, grid
        halves = [grid.fine << k for k in range(SCALES)]
        self._halves = np.array([h for h in halves if h == grid.fine or h <= WIDEST_HALF_MS * grid.per_ms])
        self._taps = _taps(wavelet, self._halves)
        channels = ring.shape[1]
        self._state = records(
            channels, pulses=np.int64, noise=(float, SCALES), apart=(float, SCALES),
            artifact=float, artifact_var=float, wave=float, wave_var=float,
        )  # fmt: skip
        self._before, self._zone = grid.samples(NOISE_MS) + 2 * grid.bin, grid.samples(SAME_PULSE_MS)
        self.blanks: Counts = np.zeros(channels, np.int64)
        self.sizes: Floats = np.zeros(channels)
        self.overlaps: Floats = np.zeros(channels)

    def find(self, start: int, count: int, longest: int) -> None:
        """Mask the response of `count` samples from `start`, cutting out at most `longest`."""
        zone = min(self._zone, longest, count - 1)
        _find(
            self._ring, start, self._before, zone, count, self._grid.fine, self._halves, self._taps, self._state,
            self.blanks, self.sizes, self.overlaps,
        )  # fmt: skip


def _taps(wavelet: str, halves: Counts) -> Floats:
    """For each scale, the wavelet centred in a row. No columns for Haar, which needs only running sums."""
    return np.zeros((len(halves), 0))


@kernel
def _find(
    ring: Floats, start: int, before: int, zone: int, count: int, step: int, halves: Counts, taps: Floats,
    state: Records, blanks: Counts, sizes: Floats, overlaps: Floats,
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
            last = min(points - 1, (before + min(zone + half, known - 2 * half)) // step)
            noise = 0.0
            for p in range(quiet):
                noise += edges[p] / quiet
            # A burst of EMG counts at once, but a glitch does not linger.
            limit = 3.0 * channel.noise[s] if channel.noise[s] > 0.0 else np.inf
            channel.noise[s] += gain * (min(noise, limit) - channel.noise[s])
            floor = NOISE_FACTOR * max(channel.noise[s], min(noise, limit))
            high, low = _groups(edges, slopes, first, last, 2 * half // step, floor)
            if high > 0.0:
                channel.apart[s] += gain * (math.log(high / max(low, floor, 1e-3 * high)) - channel.apart[s])
            # A wider wavelet blurs the end of the artifact, so it has to be clearly better.
            if channel.apart[s] - 0.3 * s > best:
                best, blank, artifact, wave = channel.apart[s] - 0.3 * s, 0, high, max(low, floor / 2)
                threshold = max(floor, ARTIFACT_SHARE * high, min(WAVE_FACTOR * low, math.sqrt(high * low)))
                for p in range(first, last + 1):
                    if high > 0.0 and edges[p] >= min(threshold, high):
                        blank = min(zone, max((p - first) * step - half + step, 2 * step))
        blanks[c] = blank = _past_rail(ring, start, c, blank, count)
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


@kernel
def _groups(
    edges: Floats, slopes: Floats, first: int, last: int, reach: int, floor: float
) -> tuple[float, float]:
    """The largest local maximum of the artifact's group and of the wave's; 0 for an empty group."""
    artifact = wave = 0.0
    for p in range(first, last + 1):
        if edges[p] <= floor or edges[p] <= min(artifact, wave):
            continue
        around = peak = 0.0
        for q in range(max(p - reach, 0), min(p + reach + 1, len(edges))):
            around, peak = max(around, abs(slopes[q])), max(peak, edges[q])
        if edges[p] >= peak:
            if edges[p] >= EDGE_SHARE * around:
                artifact = max(artifact, edges[p])
            else:
                wave = max(wave, edges[p])
    return artifact, wave


@kernel
def _past_rail(ring: Floats, start: int, c: int, blank: int, count: int) -> int:
    """Extend a mask that ends while the artifact still holds the amplifier at its rail."""
    wrap = len(ring) - 1
    if blank == 0:
        return 0
    rail, least, most = ring[(start + blank) & wrap, c], np.inf, -np.inf
    for i in range(count):
        least, most = min(least, ring[(start + i) & wrap, c]), max(most, ring[(start + i) & wrap, c])
    if rail != least and rail != most:
        return blank
    end = blank
    while end < count - 1 and ring[(start + end) & wrap, c] == rail:
        end += 1
    return end if end > blank + 1 else blank
