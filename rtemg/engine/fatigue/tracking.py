"""Fatigue and the loss of amplitude from valid waves, less what the dose does to them.

Another dose recruits other motor units, which changes the wave's width and size. So for each of the two, a
Kalman filter takes its logarithm to be a part that wanders in time plus a fixed curve over the level
of recruitment. The level is the dose where that is told. Elsewhere it is the change of size that the wave and
the artifact have in common.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.fatigue.reference import RUN_PULSES
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, shared

# The curve has nodes at these logarithms of the level over the reference's; node 0 holds the stretch.
LEVELS = tuple(0.1 * node for node in range(-12, 8))
# For width and for size: the variance that the curve gains over a unit of those, and the wander in a second.
WIDTH, SIZE = 0, 1
CURVE_VARIANCES, WANDER_VARIANCES = (0.01, 2.0), (0.005, 0.02)
# A stretch is uncertain by this many times noise over amplitude.
NOISE_SPREAD = 1.3
# A level that changes by this share between pulses this close has made a step.
STEP, FOLLOWING_S = 0.05, 0.25
# A muscle counts as fresh below this fatigue, and for this long after its reference while the level moves.
FRESH, FRESH_S = 0.015, 2.5
# A pulse counts as at most this long a contraction.
PULSE_WORK_S = 0.04


class Fatigue(NamedTuple):
    """Attributes:
    estimates, covariances: (channel, WIDTH or SIZE): the wandering part, and then the curve's nodes.
    channels: For each, the `smooth` fatigue and `loss`, the `time_s` of the last valid pulse, and the
        smoothing `gain`; the `lead` of the first waves on a stored reference, as the logarithm of a stretch;
        and `prior_work_s`, the stimulation before the reference, as seconds at the reference's amplitude.
    """

    estimates: Floats
    covariances: Floats
    channels: Records
    smoothing_s: float

    @classmethod
    def none(cls, channels: int, smoothing_s: float) -> "Fatigue":
        state = records(
            channels, pulses=np.int64, smooth=float, gain=float, time_s=float, since_s=float, level=float,
            moving=float, jumps=float, size=float, loss=float, start=float, lead=float, work=float,
            prior_work_s=float, outgrown=float,
        )  # fmt: skip
        size = 1 + len(LEVELS)
        return cls(np.zeros((channels, 2, size)), np.zeros((channels, 2, size, size)), state, smoothing_s)


@kernel
def update(response: Response, references: Records, masks: Records, doses: Floats, fatigue: Fatigue) -> None:
    """Set stretch, fatigue, its age and the loss, and say by how much a wave must outgrow the reference."""
    time_s, figures = (response.start + response.onset) / response.per_ms / 1e3, response.figures
    links = response.scratch[0]
    for c in range(len(references)):
        channel, known = fatigue.channels[c], references[c]
        estimates, covariances = fatigue.estimates[c], fatigue.covariances[c]
        if known.renewed or not known.ready:
            channel.pulses = 0
        if response.flags[c] & ~(f.NO_REFERENCE | f.POOR_FIT) == 0:
            channel.work += figures[f.AMPLITUDE, c] * min(
                response.interval / response.per_ms / 1e3, PULSE_WORK_S
            )
        if known.renewed and not known.given:
            channel.prior_work_s = channel.work / known.amplitude
        if response.flags[c] == 0:
            size = math.log(figures[f.AMPLITUDE, c] / known.amplitude)
            spread = NOISE_SPREAD * response.noise[c] / figures[f.AMPLITUDE, c]
            if channel.pulses == 0:
                for k in (WIDTH, SIZE):
                    _start(estimates[k], covariances[k], CURVE_VARIANCES[k], known.given)
                channel.time_s = channel.since_s = time_s
                channel.level = channel.jumps = channel.moving = channel.smooth = channel.loss = 0.0
                channel.start = channel.lead = 0.0
                channel.size = size
            elapsed_s, level, doubt = time_s - channel.time_s, math.log(doses[c] / known.dose), 0.0
            if not abs(level) < np.inf:
                level, doubt = _guess_level(channel, size, masks[c], known.artifact, 5 * spread, elapsed_s)
            wandered_s = _wander(channel, level, time_s)
            for k in (WIDTH, SIZE):
                covariances[k, 0, 0] += WANDER_VARIANCES[k] * wandered_s
            # The waves that a renewed reference is still made from are fresh by definition.
            is_young = max(known.run, channel.pulses + 1) < RUN_PULSES and not known.given
            if not (known.larger or is_young):
                # A shape that is not its usual one makes the scale uncertain too.
                misfit = max(known.usual - known.correlation, 0.0) + known.scatter
                noise = spread**2 + doubt**2 + misfit / 2 + 1e-8
                _observe(estimates[WIDTH], covariances[WIDTH], level, math.log(known.scale), noise, links)
                fresh = math.log(known.stored / known.amplitude) if known.given else 0.0
                _observe(estimates[SIZE], covariances[SIZE], level, size - fresh - level, noise, links)
            channel.pulses += 1
            channel.time_s, channel.level, channel.size = time_s, level, size
            channel.gain = max(
                1.0 - math.exp(-(elapsed_s + 1e-9) / fatigue.smoothing_s), 1.0 / channel.pulses
            )
            if known.given and time_s - channel.since_s < FRESH_S:
                # No muscle is fresher than fresh. If it starts narrower, the stored wave was a tired one.
                channel.start += (estimates[WIDTH, 0] - channel.start) / channel.pulses
                channel.lead = min(channel.start, channel.lead if channel.pulses > RUN_PULSES else 0.0)
            figures[f.STRETCH, c] = math.exp(estimates[WIDTH, 0] - channel.lead)
            channel.loss += channel.gain * (1.0 - math.exp(estimates[SIZE, 0]) - channel.loss)
            channel.smooth += channel.gain * (1.0 - 1.0 / figures[f.STRETCH, c] - channel.smooth)
            # A tiring wave may grow too, but not much faster than it widens.
            is_fresh = time_s - channel.since_s < FRESH_S if known.given else channel.smooth < FRESH
            channel.outgrown = (
                1.0 + 6 * max(estimates[WIDTH, 0], 0.0) * (not known.given) if is_fresh else np.inf
            )
        if channel.pulses:
            figures[f.FATIGUE, c] = min(max(channel.smooth, 0.0), 1.0)
            figures[f.FATIGUE_AGE, c], figures[f.AMPLITUDE_LOSS, c] = time_s - channel.time_s, channel.loss


@part
def _guess_level(
    channel: Records, size: float, mask: Records, artifact: float, noise: float, elapsed_s: float
) -> tuple[float, float]:
    """The level where the dose is not told, and how far the wave's `size` has jumped beyond that."""
    jump, is_following = size - channel.size, elapsed_s < FOLLOWING_S
    level = shared(size, math.log(mask.size / artifact)) if mask.size > 0.0 and artifact > 0.0 else 0.0
    if mask.railed or mask.size == 0.0:
        # The artifact may say nothing, but fatigue makes no jumps. Over a pause, only a ramp's foot is one.
        is_jump = abs(jump) > STEP + noise if is_following else jump < -5 * STEP
        channel.jumps = shared(size, channel.jumps + jump * is_jump)
        level = level if abs(level) > abs(channel.jumps) else channel.jumps
    return level, max(abs(jump) - abs(level - channel.level) - noise - 2 * STEP, 0.0) * is_following


@part
def _start(estimate: Floats, covariance: Floats, variance: float, is_unknown: bool) -> None:
    """The curve is a random walk from the reference's level, in both directions."""
    for j in range(len(estimate)):
        estimate[j] = 0.0
        for k in range(len(estimate)):
            covariance[j, k] = variance * abs(shared(LEVELS[j - 1], LEVELS[k - 1])) if j and k else 0.0
    covariance[0, 0] = is_unknown


@part
def _wander(channel: Records, level: float, time_s: float) -> float:
    """The seconds since the last valid pulse. They count for little while the level moves fast."""
    elapsed_s, step = time_s - channel.time_s, abs(level - channel.level)
    channel.moving += LEARNING * (level - channel.level - channel.moving)
    is_step = step > STEP and elapsed_s < FOLLOWING_S
    is_first_ramp = time_s - channel.since_s < FRESH_S and abs(channel.moving) > 0.03 * elapsed_s
    return float(elapsed_s * (0.05 if is_step or is_first_ramp else 1.0))


@part
def _observe(
    estimate: Floats, covariance: Floats, level: float, value: float, noise: float, links: Floats
) -> None:
    """The Kalman filter's update. The curve is straight between its nodes."""
    place = min(max((level - LEVELS[0]) / (LEVELS[1] - LEVELS[0]), 0.0), len(LEVELS) - 1.001)
    node, share = 1 + int(place), place - int(place)
    for j in range(len(estimate)):
        links[j] = covariance[0, j] + (1.0 - share) * covariance[node, j] + share * covariance[node + 1, j]
    variance = links[0] + (1.0 - share) * links[node] + share * links[node + 1] + noise
    surprise = value - estimate[0] - (1.0 - share) * estimate[node] - share * estimate[node + 1]
    for j in range(len(estimate)):
        gain = links[j] / variance
        estimate[j] += gain * surprise
        for k in range(len(estimate)):
            covariance[j, k] -= gain * links[k]
