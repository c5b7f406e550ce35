"""Where a train's artifact has its edges: the running mean of the sliding CWT over its pulses.

As a mean, it is moved neither by noise nor by the sampling phase.
"""

from typing import NamedTuple

import numpy as np

from rtemg.engine.clean.edges import EDGE, SLOPE, Scales
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Records, finite_part, part, records
from rtemg.engine.numeric.linear import LEARNING, bounds, limited
from rtemg.results import Floats

# An artifact is over this long after its stimulus. The noise is measured over NOISE_MS before it.
ZONE_MS, NOISE_MS = 8.8, 3.0
# Evidence counts from this many times its mean in noise; for a single pulse, which scatters, twice that.
NOISE_FACTOR = 2.5


class Evidence(NamedTuple):
    """Attributes:
    means: (channel, scale, EDGE or SLOPE, point), from `quiet` points before the stimulus.
    channels: For each, the `pulses` seen and the `noise` at each scale; the `scale`, `point`, `size` and
        `sharpness` of the artifact's peak, and the `floor` under it; and the two groups' Gaussians.
    """

    means: Floats
    channels: Records
    quiet: int

    @classmethod
    def none(cls, grid: Grid, scales: Scales, channels: int) -> "Evidence":
        quiet = (grid.samples(NOISE_MS) + scales.reach) // grid.fine + 1
        points = quiet + (grid.samples(ZONE_MS) + 2 * scales.reach) // grid.fine + 1
        state = records(
            channels, pulses=np.int64, noise=(float, 3), scale=np.int64, point=np.int64, size=float,
            sharpness=float, floor=float, mean=(float, 2), variance=(float, 2),
        )  # fmt: skip
        return cls(np.zeros((channels, len(scales.halves), 2, points)), state, quiet)

    def copy(self) -> "Evidence":
        return self._replace(means=self.means.copy(), channels=self.channels.copy())


@part
def follow_noise(edges: Floats, channel: Records, scale: int) -> float:
    """Learn from the `edges` before the stimulus. Returns what a single pulse's edge must exceed."""
    noise = 0.0
    for p in range(len(edges)):
        noise += edges[p] / len(edges)
    usual = channel.noise[scale]
    channel.noise[scale] += max(LEARNING, 1.0 / channel.pulses) * (limited(noise, usual) - usual)
    return float(2 * NOISE_FACTOR * max(noise, channel.noise[scale]) if channel.pulses > 1 else 1e300)


@finite_part
def learn(now: Floats, means: Floats, known: int, gain: float, floor: float) -> bool:
    """Learn from one pulse's first `known` coefficients, and replace them all by the learnt ones.

    A stray edge, far above its mean and `floor`, stays: it is masked in its own pulse, and enters the mean
    only if it keeps coming. Returns whether there was one.
    """
    edges, slopes, mean_edges, mean_slopes = now[EDGE], now[SLOPE], means[EDGE], means[SLOPE]
    strays, last, peak = 0, 0, bounds(edges)[1]
    for p in range(known):
        strays += edges[p] > 4.0 * mean_edges[p] + floor
        last = p if (edges[p] > floor) & (4.0 * edges[p] > mean_edges[p]) & (20 * edges[p] > peak) else last
    for p in range(known):
        edge, usual = edges[p], 4.0 * mean_edges[p] + floor
        share = usual / edge if edge > usual else 1.0
        # Late edges that have gone, as when the pulse has become narrower, are soon forgotten.
        step = max(gain, 3 * LEARNING) if (p > last + 3) & (10 * edge < mean_edges[p]) else gain
        mean_edges[p] += step * (share * edge - mean_edges[p])
        mean_slopes[p] += step * (share * slopes[p] - mean_slopes[p])
        edges[p] = edge if (strays > 0) & (edge > mean_edges[p]) & (edge > floor) else mean_edges[p]
        slopes[p] = slopes[p] if (strays > 0) & (slopes[p] > mean_slopes[p]) else mean_slopes[p]
    for p in range(known, len(edges)):
        edges[p], slopes[p] = mean_edges[p], mean_slopes[p]
    return strays > 0
