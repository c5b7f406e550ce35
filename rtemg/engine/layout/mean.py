"""The running mean of one train's responses, and whether it has changed since the network last saw it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.engine.layout.proposal import CERTAIN, FREE, Zones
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
# A sample that other stimuli hide is known until the rest of the mean has been renewed by this share.
KEPT_SHARE, FRESH = 0.5, 100
# On one channel the network runs this often at most, after a burst of so many. A run for doubt alone counts more.
RUNS_PER_S, BURST, DOUBT_COST = 10.0, 24.0, 5.0


class Mean(NamedTuple):
    """Attributes:
    values: (channels, room), less an offset that means nothing.
    known: FRESH where a value is up to date, and down to 0 where it is unknown.
    basis: The values as the network last saw them.
    channels: For each, the `pulses` so far; the `share` of one pulse's noise power that the mean holds; the
        `length` of the basis; the `credit` for runs; whether one `is_due`; and whether
        the basis `is_stale`.
    """

    values: Floats
    known: NDArray[np.int16]
    basis: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Mean":
        state = records(
            channels,
            pulses=np.int64,
            share=float,
            length=np.int64,
            credit=float,
            is_due=np.bool_,
            is_stale=np.bool_,
        )
        values = np.zeros((channels, room))
        return cls(values, np.zeros(values.shape, np.int16), values.copy(), state)

    def take(self, c: int) -> Floats:
        """Make one channel's mean its basis, and return it with NaN where it is unknown."""
        self.values[c] -= self.values[c, self.known[c].argmax()]
        self.basis[c] = self.values[c]
        self.channels[c]["is_due"] = self.channels[c]["is_stale"] = False
        return np.where(self.known[c], self.values[c], np.nan)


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
            known[np.uint64(i)] = 0
        length, change = _change(response, c, mean, zones[c], layouts[c].tail_from)
        has_changed = change > CHANGE or abs(length - channel.length) > LENGTH_MS * response.per_ms
        for i in range(layouts[c].tail_from, response.length):  # A later artifact has become a known train's.
            has_changed |= (zones[c, np.uint64(i)] == CERTAIN) & (known[np.uint64(i)] == 0)
        # While the layout is in doubt, any new evidence is worth a look, out of the credit that is to spare.
        is_doubtful = (layouts[c].is_cut_off or not layouts[c].is_sure) and channel.credit > BURST / 2
        channel.is_stale = has_changed
        # Without the credit for another look, a change may be a wave.
        layouts[c].is_sure &= layouts[c].has_wave or not has_changed or channel.credit >= 1.0
        if channel.credit >= 1.0 and (has_changed or is_doubtful or channel.pulses == 1):
            channel.credit -= 1.0 if has_changed else DOUBT_COST
            channel.length, channel.is_due, due = length, True, due + 1
    return due


@part
def _add(response: Response, c: int, mean: Mean, zones: Zones) -> None:
    """As in a Kalman filter, a difference beyond the noise is believed at once."""
    signal, masked, channel = response.signal[c, : response.length], response.masked[c], mean.channels[c]
    values, known = mean.values[c], mean.known[c]
    count = total = power = before = level = 0.0
    for i in range(response.onset // 2, max(response.first, response.onset * 2 // 3)):
        counts = 1.0 if (known[i] > 0) & ~masked[i] & (zones[i] == FREE) else 0.0
        before, level = before + counts, level + (signal[i] - values[i]) * counts
    for i in range(len(signal)):
        counts = 1.0 if (known[i] > 0) & ~masked[i] & (zones[i] == FREE) else 0.0
        difference = (signal[i] - values[i]) * counts
        count, total, power = count + counts, total + difference, power + difference**2
    # The mean keeps its level before the stimulus, so that the part which a short response leaves out still fits.
    offset, channel.pulses = level / before if before else total / max(count, 1.0), channel.pulses + 1
    surprise, expected = power - total**2 / max(count, 1.0), NOISE_POWER * count * response.noise[c] ** 2
    gain = max(LEARNING, 1.0 / channel.pulses, 1.0 - expected / surprise if surprise > expected else 0.0)
    channel.share = (1.0 - gain) ** 2 * channel.share + gain**2
    for i in range(len(signal)):
        values[i] += (0.0 if masked[i] else gain if known[i] else 1.0) * (signal[i] - offset - values[i])
    step = np.int16(gain * FRESH / KEPT_SHARE)
    for i in range(len(signal)):
        known[i] = max(known[i] - step, 0) if masked[i] else FRESH


@part
def _change(response: Response, c: int, mean: Mean, zones: Zones, head: int) -> tuple[int, float]:
    """How far the mean is known, and the share of the mean's power that neither gain nor noise explains.

    The artifact, which ends at the place `head`, counts only by its size.
    """
    values, basis, known, foot = (
        mean.values[c],
        mean.basis[c],
        mean.known[c],
        response.onset - response.per_ms,
    )
    count = v1 = b1 = vv = bb = vb = head_now = head_then = 0.0
    length = 0
    for i in range(len(values)):
        counts = 1.0 if (known[i] > 0) & (zones[i] != CERTAIN) & ((i >= head) | (i < foot)) else 0.0
        v, b = values[i] * counts, basis[i] * counts
        count, v1, b1, vv, bb, vb = count + counts, v1 + v, b1 + b, vv + v * v, bb + b * b, vb + v * b
    now, then = v1 / max(count, 1.0), b1 / max(count, 1.0)
    for i in range(len(values)):
        counts = 1.0 if (known[i] > 0) & ((zones[i] == CERTAIN) | ((i < head) & (i >= foot))) else 0.0
        head_now, head_then = (
            head_now + counts * (values[i] - now) ** 2,
            head_then + counts * (basis[i] - then) ** 2,
        )
        length = max(length, i if known[i] else 0)
    vv, bb, vb = vv - v1 * now, bb - b1 * then + 1e-300, vb - v1 * then
    # Unless the artifact has shrunk or grown against the rest, which moves its end, any gain will do.
    usual = math.sqrt(head_now / head_then) if head_then > 0.0 else 1.0
    gain = min(max(vb / bb, usual / GAIN_FACTOR), usual * GAIN_FACTOR)
    noise = NOISE_POWER * count * mean.channels[c].share * response.noise[c] ** 2
    return length, (vv - 2 * gain * vb + gain**2 * bb - noise) / (max(vv, gain**2 * bb) + 1e-300)
