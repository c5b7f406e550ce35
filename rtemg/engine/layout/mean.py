"""The running mean of one train's responses, and whether it has changed since the network last saw it."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.layout.proposal import FREE, Zones
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING
from rtemg.results import Bools, Floats

# A difference counts from this many times the power that noise would give it.
NOISE_POWER = 3.0
# The mean has changed if no gain explains this share of its power. The gain follows the artifact's within
# a factor of GAIN_FACTOR. It has also changed if it is known for LENGTH_MS more or less.
CHANGE, GAIN_FACTOR, LENGTH_MS = 0.08, 1.6, 2.0
# On one channel the network runs this often at most, after a burst of so many runs.
RUNS_PER_S, BURST = 2.0, 12.0


class Mean(NamedTuple):
    """Attributes:
    values: (channels, room), less an offset that means nothing. Only where `known` are they up to date.
    basis: The values as the network last saw them.
    channels: For each, the `pulses` so far; the `share` of one pulse's noise power that the mean holds; the
        `count` of samples that were known in the basis; the `credit` for runs; and whether one `is_due`.
    """

    values: Floats
    known: Bools
    basis: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Mean":
        state = records(channels, pulses=np.int64, share=float, count=np.int64, credit=float, is_due=np.bool_)
        values = np.zeros((channels, room))
        return cls(values, np.zeros(values.shape, np.bool_), values.copy(), state)


@kernel
def learn(
    response: Response, mean: Mean, zones: Zones, layouts: Records, shows: Bools, is_whole: bool
) -> int:
    """Add a response on the channels where its train `shows`. Returns how many are due for the network.

    A response that is not whole has been reported early, and says nothing of the rest of the period.
    """
    due = 0
    for c in range(len(layouts)):
        channel, known = mean.channels[c], mean.known[c]
        channel.credit = min(channel.credit + RUNS_PER_S * response.interval / response.per_ms / 1e3, BURST)
        if not shows[c] or response.flags[c] & f.GAP:
            continue
        _add(response, c, mean, zones[c])
        for i in range(response.length, len(known) if is_whole else 0):
            known[np.uint64(i)] = False
        count, change = _change(response, c, mean, zones[c])
        # While the layout is in doubt, any new evidence is worth a look.
        has_changed = change > (CHANGE if layouts[c].is_sure or channel.credit < BURST / 2 else -np.inf)
        has_changed |= abs(count - channel.count) > LENGTH_MS * response.per_ms
        channel.is_due |= has_changed and channel.credit >= 1.0
        if channel.is_due:
            channel.count, channel.credit, due = count, channel.credit - 1.0, due + 1
    return due


@part
def _add(response: Response, c: int, mean: Mean, zones: Zones) -> None:
    """As in a Kalman filter, a difference beyond the noise is believed at once."""
    signal, masked, channel = response.signal[c, : response.length], response.masked[c], mean.channels[c]
    values, known = mean.values[c], mean.known[c]
    count = total = power = 0.0
    for i in range(len(signal)):
        counts = 1.0 if known[i] & ~masked[i] & (zones[i] == FREE) else 0.0
        difference = (signal[i] - values[i]) * counts
        count, total, power = count + counts, total + difference, power + difference**2
    offset, channel.pulses = total / max(count, 1.0), channel.pulses + 1
    surprise, expected = power - offset * total, NOISE_POWER * count * response.noise[c] ** 2
    gain = max(LEARNING, 1.0 / channel.pulses, 1.0 - expected / surprise if surprise > expected else 0.0)
    channel.share = (1.0 - gain) ** 2 * channel.share + gain**2
    for i in range(len(signal)):
        values[i] += (0.0 if masked[i] else gain if known[i] else 1.0) * (signal[i] - offset - values[i])
    for i in range(len(signal)):
        known[i] |= ~masked[i]


@part
def _change(response: Response, c: int, mean: Mean, zones: Zones) -> tuple[int, float]:
    """How many samples are known, and the share of the mean's power that neither gain nor noise explains."""
    onset = response.onset
    values, basis, known, zones = (
        mean.values[c, onset:],
        mean.basis[c, onset:],
        mean.known[c, onset:],
        zones[onset:],
    )
    count = v1 = b1 = vv = bb = vb = everywhere = head_now = head_then = 0.0
    for i in range(len(values)):
        counts = 1.0 if known[i] & (zones[i] == FREE) else 0.0
        v, b = values[i] * counts, basis[i] * counts
        count, v1, b1, vv, bb, vb = count + counts, v1 + v, b1 + b, vv + v * v, bb + b * b, vb + v * b
    now, then = v1 / max(count, 1.0), b1 / max(count, 1.0)
    for i in range(len(values)):
        counts = 1.0 if known[i] & (zones[i] != FREE) else 0.0
        head_now, head_then = (
            head_now + counts * (values[i] - now) ** 2,
            head_then + counts * (basis[i] - then) ** 2,
        )
        everywhere += 1.0 if known[i] else 0.0
    vv, bb, vb = vv - v1 * now, bb - b1 * then + 1e-300, vb - v1 * then
    # Unless the artifact has shrunk or grown against the rest, which moves its end, any gain will do.
    usual = math.sqrt(head_now / head_then) if head_then > 0.0 else 1.0
    gain = min(max(vb / bb, usual / GAIN_FACTOR), usual * GAIN_FACTOR)
    noise = NOISE_POWER * count * mean.channels[c].share * response.noise[c] ** 2
    return int(everywhere), (vv - 2 * gain * vb + gain**2 * bb - noise) / (max(vv, gain**2 * bb) + 1e-300)
