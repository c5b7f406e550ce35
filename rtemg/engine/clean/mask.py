"""The artifact mask of Yochum and Binczak (2015), from CWT evidence gathered over the pulses of a train.

The artifact is the sharpest thing soon after the stimulus. The mask covers whatever is about as sharp, goes
on while the evidence stays above the wave's, and is closed where the signal has not come back. An artifact
with no sharp edge is told by its slope, which starts with the stimulus.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.clean.closing import Zone, close
from rtemg.engine.clean.edges import EDGE, SLOPE, Scales, running_sums, transform
from rtemg.engine.clean.evidence import NOISE_FACTOR, ZONE_MS, Evidence, follow_noise, learn
from rtemg.engine.numeric.cwt import gaussian_overlap
from rtemg.engine.numeric.grid import SLOWEST_PER_MS
from rtemg.engine.numeric.jit import Records, finite_part, part, records, stage
from rtemg.engine.numeric.linear import LEARNING, REVIEW
from rtemg.results import Bools, Floats

# An artifact is at its sharpest by PROMPT_MS. Edges closer together than JOIN_MS are one artifact.
PROMPT_MS, JOIN_MS = 5.0, 2.0
# A blunt artifact has this share of its steepest slope by the first of BLUNT_MS, and loses it by the second.
BLUNT_SHARE, BLUNT_MS = 0.3, (4.0, 8.0)
# No M wave is as sharp as a sine wave of this frequency, nor, at any rate, as this share.
SHARP_HZ, SHARP_SHARE = 700.0, 0.3
# Shares of the artifact's evidence that an edge needs: right after another edge, and on its own.
RINGING_SHARE, ALONE_SHARE = 0.005, 0.1
# The mean evidence in white noise with an RMS of 1.
WHITE_GAIN = 0.63

_FOUND = records(
    0, end=np.int64, size=float, left=float, sharp=np.bool_, railed=np.bool_, windowed=np.bool_,
    loud=np.bool_, foreign=np.bool_, white=float, overlap=float,
).dtype  # fmt: skip


class Mask(NamedTuple):
    """What is artifact after one stimulus.

    Attributes:
        samples: (channels, n) from the zone's start.
        channels: For each: where the stimulus's own artifact `end`s, from the zone's start; its peak to peak
            (`size`), and what is `left` of it if it outlasts the zone; whether it is `sharp`, `railed`, cut
            short by the M window (`windowed`), or `foreign` to this channel; the RMS of the `white` noise;
            and the paper's `overlap` of artifact and wave.
    """

    samples: Bools
    channels: Records

    @classmethod
    def empty(cls, channels: int, length: int) -> "Mask":
        return cls(np.zeros((channels, length), np.bool_), np.zeros(channels, _FOUND))


@stage
def find(ring: Floats, zone: Zone, scales: Scales, evidence: Evidence, out: Mask) -> None:
    """Add one pulse to `evidence`, and mask it."""
    channels, points, quiet = ring.shape[1], evidence.means.shape[3], evidence.quiet
    sums, now = np.empty(points * scales.step + 2 * scales.reach), np.empty(evidence.means.shape)
    marks, clearest = np.zeros(points, np.bool_), evidence.channels[0]
    for c in range(channels):
        running_sums(ring[:, c], zone.onset - quiet * scales.step - scales.reach, zone.known, sums)
        channel = evidence.channels[c]
        _weigh(sums, zone, scales, evidence, c, now[c])
        clearest = (
            channel if channel.size * channel.sharpness > clearest.size * clearest.sharpness else clearest
        )
    for c in range(channels):
        channel, found = evidence.channels[c], out.channels[c]
        half = scales.halves[channel.scale]
        sharp = min(SHARP_SHARE, math.sin(min(math.pi * SHARP_HZ * 1e-3 * half / zone.per_ms, 1.5)) ** 2)
        # An artifact has one form on all channels, so what is much smoother than elsewhere is a wave.
        angle = math.asin(math.sqrt(clearest.sharpness)) * half / scales.halves[clearest.scale]
        least = max(channel.sharpness, min(math.sin(min(angle, 1.5)) ** 2, sharp))
        least *= 0.5 if zone.per_ms > SLOWEST_PER_MS else 0.65
        marked = marks[: min(points, quiet + (zone.stop - zone.onset + half) // scales.step + 1)]
        wave = _mark(now[c, channel.scale], quiet, 2 * half // scales.step, channel, least, marked)
        is_coarse = channel.size == 0.0 or channel.scale == len(scales.halves) - 1
        if is_coarse and max(channel.sharpness, clearest.sharpness) < SHARP_SHARE:
            for p in range(quiet, _blunt_end(now[c, -1, SLOPE], zone, scales, quiet, channel) + 1):
                marks[p] = True
        _cover(marked, zone, scales, quiet, channel, out.samples[c])
        close(ring[:, c], zone, out.samples[c], found)
        if found.end == 0 and is_coarse:
            edges = now[c, -1, EDGE]
            found.loud = _largest(edges, quiet, len(marked)) > 4 * _largest(edges, 0, quiet * 2 // 3)
        found.windowed = (
            zone.start + found.end >= zone.stop and zone.stop < zone.onset + (ZONE_MS - 1) * zone.per_ms
        )
        found.sharp = channel.sharpness >= min(SHARP_SHARE, 3 * sharp) and channel.size > found.size / 25
        found.white, found.overlap = channel.noise[0] / WHITE_GAIN, _overlap(channel, wave)
    if zone.per_ms < 5:
        _agree(ring, zone, out)


@part
def _weigh(sums: Floats, zone: Zone, scales: Scales, evidence: Evidence, c: int, out: Floats) -> None:
    """Transform one channel into `out`, and find its artifact's best scale and peak.

    The size is 0 if nothing starts with the stimulus. The scales other than the best are seldom reviewed.
    """
    channel, quiet, count = evidence.channels[c], evidence.quiet, len(scales.halves)
    channel.pulses += 1
    reviews = channel.pulses < 2 * REVIEW or channel.pulses % REVIEW == 0
    known = min(max(quiet + (zone.known - zone.onset - scales.reach) // scales.step + 1, 0), out.shape[2])
    last = quiet + round(min(PROMPT_MS * zone.per_ms, zone.stop - zone.onset) / scales.step)
    first, merit = channel.scale, 0.0
    channel.scale = channel.point = 0
    channel.size = channel.sharpness = 0.0
    for k in range(count):
        s = (first + k) % count
        rows, edges, reach = out[s], out[s, EDGE], 2 * scales.halves[s] // scales.step
        transform(sums, scales, s, rows)
        stray = follow_noise(edges[: max(1, quiet * 2 // 3 - 1)], channel, s)
        reviews |= learn(rows, evidence.means[c, s], known, max(LEARNING, 1.0 / channel.pulses), stray)
        floor, point, most = NOISE_FACTOR * channel.noise[s] * (1.0 + 1.0 / channel.pulses), 0, 0.0
        for p in range(quiet - 1, last + 1):
            size = edges[p] - floor
            size *= _sharpness(rows, p, reach, reach) if size > most else 0.0
            if size > most:
                point, most = p, size
        # Evidence grows with the scale to the power 0.5 for a step and 3.5 for a smooth wave.
        weight = (edges[point] - floor) * scales.halves[s] ** -1.8
        if point and weight > merit:
            channel.scale, channel.point, channel.size, channel.floor = s, point, edges[point], floor
            channel.sharpness, merit = _sharpness(rows, point, reach, reach), weight
        is_soon = 0 < channel.point <= quiet + JOIN_MS * zone.per_ms / scales.step
        if not reviews and (channel.sharpness >= SHARP_SHARE or (is_soon and channel.scale < count - 1)):
            return
    is_late = (channel.point - quiet) * scales.step > JOIN_MS * zone.per_ms
    if (
        is_late
        and channel.sharpness < SHARP_SHARE
        and not _blunt_end(out[-1, SLOPE], zone, scales, quiet, channel)
    ):
        channel.point, channel.size, channel.sharpness = 0, 0.0, 0.0


@finite_part
def _largest(values: Floats, start: int, stop: int) -> float:
    most, span = 0.0, values[max(start, 0) : max(stop, 0)]
    for p in range(len(span)):
        most = span[p] if span[p] > most else most
    return most


@part
def _sharpness(rows: Floats, point: int, back: int, ahead: int) -> float:
    """The edge at `point` over the steepest slope around it."""
    edge = rows[EDGE, point]
    return float(edge / max(edge, _largest(rows[SLOPE], point - back, point + ahead + 1)))


@part
def _blunt_end(slopes: Floats, zone: Zone, scales: Scales, first: int, channel: Records) -> int:
    """The last steep point of a lobe that starts with the stimulus and outdoes what follows; else 0."""
    per_point = zone.per_ms / scales.step
    soon, late = first + round(BLUNT_MS[0] * per_point), first + round(BLUNT_MS[1] * per_point)
    steep = BLUNT_SHARE * _largest(slopes, first, late - round(per_point))
    if _largest(slopes, first, soon + 1) < steep or _largest(slopes, late, len(slopes)) > 2 * steep:
        return 0
    if (
        max(_largest(slopes, 0, first * 2 // 3), NOISE_FACTOR * channel.noise[len(scales.halves) - 1])
        >= steep
    ):
        return 0
    end = min(late, first + (zone.stop - zone.onset) // scales.step)
    while end > first and slopes[end] < steep:
        end -= 1
    return end


@part
def _mark(rows: Floats, first: int, reach: int, peak: Records, least: float, out: Bools) -> float:
    """Mark the points that are at `least` this sharp, and what hangs on them. Returns the wave's evidence."""
    edges, previous = rows[EDGE], -len(out)
    faintest = max(peak.floor, RINGING_SHARE * peak.size) if peak.size > 0.0 else np.inf
    for p in range(len(out)):
        out[p] = False
    for p in range(first - 1, len(out)):
        follows = p - previous <= reach
        if edges[p] > faintest and (follows or edges[p] > ALONE_SHARE * peak.size):
            out[p] = _sharpness(rows, p, 0 if follows else reach, reach) >= least
            previous = p if out[p] else previous
    wave = _largest(edges, max(previous + 2 * reach, first), len(edges))
    # As in the paper, the threshold lies between the two groups of maxima.
    for p in range(first, len(out)):
        out[p] |= out[p - 1] and edges[p] > max(faintest, 2.0 * wave)
    return wave


@part
def _cover(marks: Bools, zone: Zone, scales: Scales, quiet: int, peak: Records, out: Bools) -> None:
    """Turn marked points into masked samples. An edge shows as far away as the wavelet reaches."""
    p, join = quiet - 1, round(JOIN_MS * zone.per_ms / scales.step)
    origin, half = zone.onset - zone.start - quiet * scales.step, scales.halves[peak.scale]
    while p < len(marks):
        if not marks[p]:
            p += 1
            continue
        first = last = p
        while p < len(marks) and p - last <= join:
            last, p = p if marks[p] else last, p + 1
        is_own = first - quiet <= join or (first <= peak.point <= last and not out[0])
        # Without a stimulus to start from, the foot of the first edge has to be allowed for.
        begin = 0 if is_own else max(origin + first * scales.step - round(JOIN_MS / 4 * zone.per_ms), 0)
        for i in range(
            begin, min(max(origin + last * scales.step - half + 1, begin + 2), zone.stop - zone.start)
        ):
            out[i] = True


@part
def _agree(ring: Floats, zone: Zone, out: Mask) -> None:
    """Where a large wave hides the artifact's edges, mask as long as most of the other channels do."""
    found, end, votes, loud = out.channels, 0, 0, False
    for c in range(len(found)):
        votes, loud = votes + (found[c].end > 0), loud or found[c].loud
    while loud and votes >= 3:
        longer = 0
        for c in range(len(found)):
            longer += found[c].end > end
        if 2 * longer <= votes + 1:
            break
        end += 1
    for c in range(len(found) if end else 0):
        if found[c].loud:
            for i in range(end):
                out.samples[c, i] = True
            close(ring[:, c], zone, out.samples[c], found[c])


@part
def _overlap(channel: Records, wave: float) -> float:
    """Update each group's Gaussian, and return their overlap (equations 9 and 10 of the paper)."""
    mean, variance, gain = channel.mean, channel.variance, max(LEARNING, 1.0 / channel.pulses)
    for k in range(2):
        surprise = (wave if k else channel.size) - mean[k]
        mean[k] += gain * surprise
        variance[k] += gain * ((1 - gain) * surprise**2 - variance[k])
    if channel.pulses <= 2 or mean[0] <= 0.0:
        return np.nan
    return gaussian_overlap(mean[0], math.sqrt(variance[0]), mean[1], math.sqrt(variance[1]))
