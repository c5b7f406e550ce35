"""The running mean of one train's responses, and whether it has changed since the network last saw it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Floats
from rtemg.engine.layout.proposal import CERTAIN, FREE, Zones
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, OUTLIER

# A difference counts from this many times the power that noise would give it.
NOISE_POWER = 3.0
# The mean has changed if no gain explains this share of its power. The gain follows the artifact's within
# a factor of GAIN_FACTOR. It has also changed if it is known for LENGTH_MS more or less.
CHANGE, GAIN_FACTOR, LENGTH_MS = 0.08, 1.6, 2.0
# A much smaller change counts where there is no wave yet, and in a sweep that comes after this long.
SMALL_CHANGE, SWEEP_MS = 0.005, 200.0
# A sample that other stimuli hide is known until the rest of the mean has been renewed by this share.
KEPT_SHARE, FRESH = 0.5, 100
# The network runs at most this often on a channel, after a burst of so many.
RUNS_PER_S, BURST = 10.0, 24.0
# Half of that credit may go to doubt and small changes, for which a run costs this much.
SPARE_COST = 5.0


class Mean(NamedTuple):
    """Attributes:
    values: (channels, room), less an offset that means nothing.
    known: FRESH where a value is up to date, and down to 0 where it is unknown.
    basis: The values as the network last saw them.
    channels: For each, the `pulses` so far; the `share` of one pulse's noise power that the mean holds; the
        `length` of the basis; the `credit` for runs; whether one `is_due`; whether the basis `is_stale`; and
        the `change` since then.
    """

    values: Floats
    known: NDArray[np.int16]
    basis: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Mean":
        whole, truth = np.int64, np.bool_
        state = records(
            channels,
            pulses=whole,
            share=float,
            length=whole,
            credit=float,
            is_due=truth,
            is_stale=truth,
            change=float,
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
    due, is_sweep = 0, response.interval > SWEEP_MS * response.per_ms
    for c in range(len(layouts)):
        channel, layout, known = mean.channels[c], layouts[c], mean.known[c]
        channel.credit = min(channel.credit + RUNS_PER_S * response.interval / response.per_ms / 1e3, BURST)
        if not shows[c] or response.flags[c] & f.GAP:
            continue
        _add(response, c, mean, zones[c])
        for i in range(response.length, len(known) if is_whole else 0):
            known[np.uint64(i)] = 0
        length = len(known) if not is_whole else response.length
        while length and not known[length - 1]:
            length -= 1
        change = _change(response, c, mean, zones[c, :length], layout.tail_from)
        has_changed = change > CHANGE or abs(length - channel.length) > LENGTH_MS * response.per_ms
        has_changed |= change > SMALL_CHANGE and is_sweep
        wants_look = (
            layout.is_cut_off or not layout.is_sure or (change > SMALL_CHANGE and not layout.has_wave)
        )
        channel.is_stale, channel.change = has_changed, change
        if (has_changed and channel.credit >= 1.0) or (wants_look and channel.credit > BURST / 2):
            channel.credit -= 1.0 if has_changed or is_sweep else SPARE_COST
            channel.length, channel.is_due, due = length, True, due + 1
        elif has_changed and not layout.has_wave:
            layout.is_sure = False  # The change may be a wave.
    return due


@part
def _add(response: Response, c: int, mean: Mean, zones: Zones) -> None:
    """As in a Kalman filter, a difference beyond the noise is believed at once."""
    signal, masked, channel = response.signal[c, : response.length], response.masked[c], mean.channels[c]
    values, known, noise = mean.values[c], mean.known[c], response.noise[c]
    count, total, power = _differences(signal, values, known, masked, zones)
    before = slice(response.onset // 2, max(response.first, response.onset * 2 // 3))
    quiet, level, _ = _differences(
        signal[before], values[before], known[before], masked[before], zones[before]
    )
    # The mean keeps its level before the stimulus, so that what a short response leaves out still fits.
    offset, channel.pulses = level / quiet if quiet else total / max(count, 1.0), channel.pulses + 1
    surprise, expected = power - total**2 / max(count, 1.0), NOISE_POWER * count * noise**2
    gain = max(LEARNING, 1.0 / channel.pulses, 1.0 - expected / surprise if surprise > expected else 0.0)
    channel.share, step = (1.0 - gain) ** 2 * channel.share + gain**2, np.int16(gain * FRESH / KEPT_SHARE)
    for i in range(len(signal)):
        value = signal[i] - offset
        # A glitch hides in a zone of its own, where it surprises no one.
        is_new = (known[i] == 0) | (abs(values[i]) > OUTLIER**2 * (abs(value) + noise))
        values[i] += (0.0 if masked[i] & (i >= response.first) else 1.0 if is_new else gain) * (
            value - values[i]
        )
    # Before the stimulus, a bridge will do: only the level matters there.
    for i in range(len(signal)):
        known[i] = max(known[i] - step, 0) if masked[i] & (i >= response.first) else FRESH


@part
def _differences(
    signal: Floats, values: Floats, known: NDArray[np.int16], masked: Bools, zones: Zones
) -> tuple[float, float, float]:
    """The count, sum and summed squares of `signal` less `values`, where both are free of artifact."""
    count = total = power = 0.0
    for i in range(len(signal)):
        counts = 1.0 if (known[i] > 0) & ~masked[i] & (zones[i] == FREE) else 0.0
        difference = (signal[i] - values[i]) * counts
        count, total, power = count + counts, total + difference, power + difference**2
    return count, total, power


@part
def _change(response: Response, c: int, mean: Mean, zones: Zones, head: int) -> float:
    """The share of the mean's power, over the length of `zones`, that neither gain nor noise explains.

    The artifact, which ends at the place `head`, counts only by its size.
    """
    values, basis, known = mean.values[c], mean.basis[c], mean.known[c]
    foot = response.onset - math.ceil(response.per_ms)
    count = v1 = b1 = vv = bb = vb = head_now = head_then = lost = 0.0
    for i in range(len(zones)):
        is_artifact = (zones[i] == CERTAIN) | ((i >= foot) & (i < head))
        body, spike = 1.0 * ((known[i] > 0) & ~is_artifact), 1.0 * ((known[i] > 0) & is_artifact)
        v, b = values[i] * body, basis[i] * body
        count, v1, b1, vv, bb, vb = count + body, v1 + v, b1 + b, vv + v * v, bb + b * b, vb + v * b
        head_now, head_then = head_now + spike * values[i] ** 2, head_then + spike * basis[i] ** 2
        lost += 1.0 * ((known[i] == 0) & is_artifact & (i >= head))
    if lost or not count:  # A later artifact has become a known train's, which masks it from now on.
        return np.inf
    vv, bb, vb = vv - v1 * v1 / count, bb - b1 * b1 / count + 1e-300, vb - v1 * b1 / count
    # Unless the artifact has shrunk or grown against the rest, which moves its end, any gain will do.
    usual = math.sqrt(head_now / head_then) if head_then > 0.0 else 1.0
    gain = min(max(vb / bb, usual / GAIN_FACTOR), usual * GAIN_FACTOR)
    noise = NOISE_POWER * count * mean.channels[c].share * response.noise[c] ** 2
    return float((vv - 2 * gain * vb + gain**2 * bb - noise) / (max(vv, gain**2 * bb) + 1e-300))
