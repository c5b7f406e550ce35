"""The artifact mask of Yochum and Binczak (2015), for one stimulus at a time.

The paper takes the scale of the largest coefficient, which for short pulses is the M wave's. Here the best
scale is the one at which the stimulus's own edge stops growing. As in the paper, the threshold lies between
the two groups of local maxima, and erosion closes the mask from the stimulus to its last edge.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.dsp.cwt import gaussian_overlap, haar
from rtemg.dsp.edges import Groups, Span, coefficients, edge_taps, group
from rtemg.dsp.grid import SLOWEST_PER_MS, Grid
from rtemg.dsp.jit import Counts, Records, kernel, part, records
from rtemg.dsp.linear import limited
from rtemg.dsp.train import SAME_PULSE_MS
from rtemg.errors import InputError
from rtemg.results import Floats

SCALES = 3
# What is left of a coefficient grows with the scale to the power 0.5 for a step, and 3.5 for a smooth wave.
EDGE_GROWTH = 1.8
# The last of eight stimulator channels has fired by then. A channel is searched so far only after a pulse
# whose artifact had not come, or not ended, by the usual time.
LAST_SLOT_MS = 16.0
# A wavelet may look this far ahead: the response to a 100 Hz pulse is hardly longer than twice that.
LONGEST_DELAY_MS = 4.0
# An edge is at least this many noise levels. The threshold is at least this share of the artifact, and need
# not be more than this many times the wave's largest maximum.
NOISE_FACTOR, ARTIFACT_SHARE, WAVE_FACTOR = 6.0, 0.004, 2.5
# The noise is measured over this long before each stimulus.
NOISE_MS = 3.0
# The mean size of what is left of a coefficient, for white noise with an RMS of 1.
WHITE_GAIN = 0.63
# The spike is still falling while each step is this many times the next two.
FALLING = 2.0
# It is still at its peak above this share of it, which can last this long after its last edge.
PEAK_SHARE, PEAK_MS = 0.9, 2.0
# A rail is flat to this share of the signal's range, and is reached within this many samples of the mask's
# end.
RAIL_SHARE, RAIL_WITHIN = 0.01, 3
# It lies at least this share of that range away from the level before the stimulus.
RAIL_HEIGHT = 0.3
# An artifact is slow if it is clearest at a half-width from this on. (Near 1 kHz every one would be.) The
# sampling phase moves its end, so its mask is at least as long as the second longest of this many.
SLOW_MS, RECENT = 0.35, 7
# While the artifact stays as it was, the other scales are tried once in this many pulses.
RETRY = 8
# Share of each pulse in the running figures.
GAIN = 0.15


class Scales(NamedTuple):
    """Attributes:
    halves: Half the width of each Haar wavelet, in samples.
    taps: A row for each, centred, if another wavelet takes their place; else no columns.
    reach: How many samples the widest looks ahead.
    """

    halves: Counts
    taps: Floats
    reach: int

    @classmethod
    def of(cls, wavelet: str, grid: Grid) -> "Scales":
        halves = sorted({grid.fine, min(2 * grid.fine, grid.bin), grid.bin})
        if wavelet == "haar":
            return cls(np.array(halves), np.zeros((len(halves), 0)), 2 * halves[-1])
        rows = [edge_taps(wavelet, half) for half in halves]
        usable = [row for row in rows if len(row) / 2 <= LONGEST_DELAY_MS * grid.per_ms]
        if not usable:
            raise InputError(
                f"wavelet {wavelet!r} looks {len(rows[0]) / 2 / grid.per_ms:.1f} ms ahead at "
                f"{grid.per_ms * 1e3:g} Hz, and the mask can wait {LONGEST_DELAY_MS:g} ms; "
                "choose a shorter one, such as 'haar', or use rtemg.methods.wavelet_mask"
            )
        reach = max(2 * halves[len(usable) - 1], *(len(row) // 2 for row in usable))
        taps = np.array([np.pad(row, reach - len(row) // 2) for row in usable])
        return cls(np.array(halves[: len(usable)]), taps, reach)


class Mask:
    """Attributes:
    blanks: (channels,) how many samples from the start of the response are artifact.
    state: For each channel, also the artifact's peak to peak (`size`), the RMS of the `white` noise, and the
        paper's `overlap` of the two groups. `slow` is a filtered artifact, `endless` a mask that was still
        open at the end of the search.
    """

    def __init__(self, grid: Grid, ring: Floats, wavelet: str) -> None:
        self._ring, self._steps = ring, (grid.fine, grid.per_ms, *Scales.of(wavelet, grid))
        self._usual, self._far = grid.samples(SAME_PULSE_MS), grid.samples(LAST_SLOT_MS)
        self.blanks: Counts = np.zeros(ring.shape[1], np.int64)
        each_scale = (float, SCALES)
        self.state = records(
            ring.shape[1], pulses=np.int64, scale=np.int64, tried=(np.int64, SCALES), noise=each_scale,
            prompt=each_scale, usual=each_scale, recent=(np.int64, RECENT), means=(float, 2),
            variances=(float, 2), slow=np.bool_, late=np.bool_, endless=np.bool_, size=float, white=float,
            overlap=float,
        )  # fmt: skip

    def find(self, start: int, count: int, longest: int, seen: bool) -> None:
        """Mask the response of `count` samples from `start`, seeking edges in the first `longest` at most.

        `seen` says that some channel shows an artifact.
        """
        usual = min(self._usual, longest, count - 1)
        far = max(usual, min(self._far, longest, count // 2)) if seen else usual
        _find(self._ring, start, count, usual, far, *self._steps, self.state, self.blanks)


@kernel
def _find(
    ring: Floats, start: int, count: int, usual: int, far: int, step: int, per_ms: float, halves: Counts,
    taps: Floats, reach: int, state: Records, blanks: Counts,
) -> None:  # fmt: skip
    quiet = max(1, round(NOISE_MS * per_ms / step))
    first = quiet + (reach + step - 1) // step
    origin = reach + first * step
    all_sums, rows = np.zeros(origin + far + 2 * reach + 1), np.zeros((2, first + (far + reach) // step))
    for c in range(ring.shape[1]):
        channel = state[c]
        channel.pulses += 1
        gain = max(GAIN, 1.0 / channel.pulses)
        zone = far if channel.late else usual
        known, points = min(count, zone + 2 * reach), first + (zone + reach) // step
        sums, edges, slopes = all_sums[: origin + zone + 2 * reach + 1], rows[0, :points], rows[1, :points]
        _running_sums(ring, c, start - origin, start + known, sums)
        best, blank, scale, chosen = 0.0, 0, channel.scale, Groups(0.0, 0.0, 0.0, 0)
        for turn in range(len(halves)):
            s = (channel.scale + turn) % len(halves)
            half = halves[s]
            coefficients(sums, reach, step, half, taps[s], slopes, edges)
            noise = 0.0
            for p in range(quiet):
                noise += edges[p] / quiet
            # A burst of EMG counts at once, but a glitch does not linger.
            noise = limited(noise, channel.noise[s])
            share = 1.0 - (1.0 - gain) ** (channel.pulses - channel.tried[s])
            channel.tried[s] = channel.pulses
            channel.noise[s] += share * (noise - channel.noise[s])
            last = min(len(edges) - 2, first + min(zone + half, known - 2 * half) // step)
            span = Span(
                first, last, 2 * half // step, per_ms / step, NOISE_FACTOR * max(channel.noise[s], noise)
            )
            groups = group(edges, slopes, span, channel.usual[s])
            as_usual = channel.usual[s] / 2 < groups.artifact < 2 * channel.usual[s]
            channel.usual[s] += share * (limited(groups.artifact, channel.usual[s]) - channel.usual[s])
            channel.prompt[s] += share * (limited(groups.prompt, channel.prompt[s]) - channel.prompt[s])
            # Where the stimulus shows no edge of its own, a neighbour's later ones decide.
            merit = (channel.prompt[s] + 1e-3 * channel.usual[s]) / half**EDGE_GROWTH
            if groups.artifact > 0.0 and merit > best:
                best, chosen, scale = merit, groups, s
                blank = min(zone, max(_erode(edges, span, groups, step, half, taps[s]), 2 * step))
            if turn == 0 and as_usual and (channel.pulses + c) % RETRY and channel.pulses > RETRY:
                break
        channel.scale, channel.slow = scale, halves[scale] >= SLOW_MS * per_ms and per_ms >= SLOWEST_PER_MS
        blank = _past_rail(
            ring,
            c,
            start,
            count,
            _past_peak(ring, c, start, blank, min(zone, blank + round(PEAK_MS * per_ms))),
        )
        while 0 < blank < min(zone, known - 4 * step) and _is_falling(
            sums, origin + blank, step, channel.noise[0]
        ):
            blank += step
        channel.recent[channel.pulses % RECENT] = blank
        blanks[c] = max(blank, min(_second_largest(channel.recent), zone) * channel.slow) if blank else 0
        least, most = value_range(ring, c, start - 1, start + blanks[c] + 1)
        channel.size, channel.white = (most - least) * (blank > 0), channel.noise[0] / WHITE_GAIN
        channel.endless = blanks[c] >= max(zone, SAME_PULSE_MS * per_ms) - 2 * step
        channel.late = blank == 0 or (channel.slow and blanks[c] >= usual - 2 * step)
        _follow_groups(channel, chosen, gain)


@part
def _running_sums(ring: Floats, c: int, start: int, stop: int, sums: Floats) -> None:
    """Sums of one channel from `start`. Through gaps and from `stop` on, its last value is held."""
    level, value = np.nan, 0.0
    total = 0.0
    for i in range(len(sums) - 1):
        found = ring[min(start + i, stop - 1) & (len(ring) - 1), c]
        if found == found:
            level = level if level == level else found
            value = found - level
        total += value
        sums[i + 1] = total


@part
def _erode(edges: Floats, span: Span, groups: Groups, step: int, half: int, taps: Floats) -> int:
    """Samples from the start to the end of the mask: to the last edge, and on while above the threshold."""
    between = min(WAVE_FACTOR * groups.wave, math.sqrt(groups.artifact * groups.wave))
    threshold = max(0.7 * span.floor, ARTIFACT_SHARE * groups.artifact, between, groups.wave)
    end = groups.edge
    for p in range(end + 1, span.last + 1):
        if p - end > span.reach:
            break
        end = p if edges[p] >= threshold else end
    # The coefficients of an edge stay above the threshold for as long as the wavelet reaches back to it.
    # A wider scale was chosen for an artifact with smooth lobes, whose last one lies beyond its steepest
    # point.
    blur, response = half if half == step else -step, 0.0
    for i in range(len(taps) // 2):
        response += taps[i]
        if abs(response) * groups.artifact >= threshold * math.sqrt(half / 8):
            blur = max(half, len(taps) // 2 - i - 1 - step)
            break
    return (end - span.first + 1) * step - blur


@part
def _is_falling(sums: Floats, place: int, step: int, noise: float) -> bool:
    """Whether the signal at `place` is still on its way back from the spike, faster than any wave."""
    later = max(abs(haar(sums, place + 2 * step, 2 * step)), abs(haar(sums, place + 3 * step, 2 * step)))
    return abs(haar(sums, place + step, 2 * step)) > max(NOISE_FACTOR * noise, FALLING * later)


@part
def value_range(ring: Floats, c: int, start: int, stop: int) -> tuple[float, float]:
    """The least and the largest raw sample of one channel."""
    least, most = np.inf, -np.inf
    for i in range(start, stop):
        value = ring[i & (len(ring) - 1), c]
        least, most = value if value < least else least, value if value > most else most
    return least, most


@part
def _past_peak(ring: Floats, c: int, start: int, blank: int, limit: int) -> int:
    """Extend a mask that ends before a slow artifact has left its peak."""
    wrap, peak = len(ring) - 1, 0.0
    for i in range(limit if blank else 0):
        away = abs(ring[(start + i) & wrap, c] - ring[(start - 1) & wrap, c])
        if i >= blank and not away >= PEAK_SHARE * peak:
            return i
        peak = max(peak, away)
    return limit if blank else 0


@part
def _past_rail(ring: Floats, c: int, start: int, count: int, blank: int) -> int:
    """Extend a mask that ends while the artifact still holds the amplifier at its rail."""
    wrap = len(ring) - 1
    least, most = value_range(ring, c, start, start + min(blank + RAIL_WITHIN, count))
    flat = RAIL_SHARE * (most - least)
    for begin in range(blank, min(blank + RAIL_WITHIN, count) * (blank > 0)):
        value = ring[(start + begin) & wrap, c]
        rail, end = most if most - value < value - least else least, begin
        # The quiet level is an extreme too, where the artifact has one sign and there is no wave.
        if abs(rail - ring[(start - 1) & wrap, c]) > RAIL_HEIGHT * (most - least):
            while end < count - 1 and abs(ring[(start + end) & wrap, c] - rail) <= flat:
                end += 1
        if end > begin + 1:
            return end
    return blank


@part
def _second_largest(values: Counts) -> int:
    largest = second = 0
    for value in values:
        largest, second = max(largest, value), max(second, min(largest, value))
    return second


@part
def _follow_groups(channel: Records, groups: Groups, gain: float) -> None:
    """Update each group's Gaussian, and their overlap (equations 9 and 10 of the paper)."""
    means, variances = channel.means, channel.variances
    for k in range(2):
        surprise = (groups.wave if k else groups.artifact) - means[k]
        means[k] += gain * surprise
        variances[k] += gain * ((1 - gain) * surprise**2 - variances[k])
    overlap = gaussian_overlap(means[0], math.sqrt(variances[0]), means[1], math.sqrt(variances[1]))
    channel.overlap = overlap if channel.pulses > 2 and means[0] > 0.0 else np.nan
