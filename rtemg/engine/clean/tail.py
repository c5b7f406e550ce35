"""The slow tail that follows the spike, learnt over the pulses of one train.

Exponentials are fitted to the running mean of the responses. How large they may be follows from the step
across the mask, so a signal without a tail is left alone. The fit includes what is left of the train's
earlier tails, and so takes their place.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.config import MAX_RESPONSE_MS
from rtemg.engine.clean.baseline import TAILS, TIME_CONSTANTS_MS, Baseline
from rtemg.engine.clean.exponentials import REACH_MS, SLOPE_KEPT, Ladder, Prior, fit, take_off
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import bin_means
from rtemg.engine.numeric.jit import Counts, Records, part, records, stage
from rtemg.engine.numeric.linear import LEARNING, REVIEW, shared
from rtemg.results import Floats

# A step holds noise twice; this is three standard deviations of that, squared.
NOISE_POWER = 18.0
# The step of a pulse like the last ones differs from theirs by up to this share.
LIKE_SHARE = 0.03


class Tail(NamedTuple):
    """What one train's pulses have shown.

    Attributes:
        means: (channels, samples) the running mean from the stimulus on, over the level before it.
        terms: (channels, time constants) the exponentials' sizes where the mask ends.
        channels: For each, the stream's sample at which the latest tail began (`origin`), and how far it
            falls (`size`), and the share of recent pulses that were `waveless`. The other fields are the
            running means that `_learn` describes.
    """

    means: Floats
    terms: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Tail":
        whole = np.int64
        state = records(
            channels, origin=whole, size=float, pulses=whole, length=whole, end=whole, onward=float,
            bend=float, carried=float, share=float, scatter=float, trust=float, step=float, spike=float,
            waveless=float,
        )  # fmt: skip
        return cls(np.zeros((channels, room)), np.zeros((channels, len(TIME_CONSTANTS_MS))), state)


@stage
def subtract(response: Response, tail: Tail, ladder: Ladder, stop: int) -> None:
    """Subtract the train's latest tail from the response, up to the place `stop`."""
    for c in range(len(tail.terms)):
        origin = tail.channels[c].origin - response.start
        begin = max(origin, 0)
        take_off(response.signal[c, begin:stop], tail.terms[c], (begin - origin) / response.per_ms, ladder)


@stage
def carry(baseline: Baseline, tail: Tail) -> None:
    """Add what is left of the train's latest tail to what the baseline subtracts between responses."""
    at = baseline.outlet[0]
    for c in range(len(tail.terms)):
        age_ms = max(at.released - tail.channels[c].origin, 0) / at.per_ms
        for k in range(len(TIME_CONSTANTS_MS)):
            if tail.terms[c, k] != 0.0:
                baseline.model[TAILS + k, c] += tail.terms[c, k] * math.exp(-age_ms / TIME_CONSTANTS_MS[k])
                at.tail_end = at.released + round(7 * TIME_CONSTANTS_MS[-1] * at.per_ms)


@stage
def remove(response: Response, masks: Records, tail: Tail, ladder: Ladder, busy_until: Counts) -> bool:
    """Learn from this response and subtract its tail. Returns whether any channel has one.

    Nothing is learnt where another wave lasts until after the stimulus: up to the sample `busy_until`.
    """
    has_tail = False
    is_whole = response.length - response.onset > 0.85 * min(
        response.interval, MAX_RESPONSE_MS * response.per_ms
    )
    terms, bins = ladder.binned.shape
    means, scratch, normal = np.empty(bins), np.empty((3, bins)), np.empty((terms + 2, terms))
    for c in range(len(masks)):
        channel, signal, mask = tail.channels[c], response.signal[c, : response.length], masks[c]
        carried, age = signal[response.first - 1], max(response.start - channel.origin, 0)
        take_off(signal[: response.first], tail.terms[c], age / response.per_ms, ladder)
        carried -= signal[response.first - 1]
        end = min(max(response.first + mask.end, response.onset), response.length)
        if mask.end == 0 or mask.windowed:
            channel.pulses = 0
            _scale(tail, c, 0.0)
        elif busy_until[c] > response.start + response.onset or not _is_clear(response, c, end):
            # The last tail will do, unless the dose has fallen.
            _scale(tail, c, mask.size / channel.spike if mask.size < 0.6 * channel.spike else 1.0)
        elif _learn(response, c, end, tail, ladder.width, carried):
            binned = means[: bin_means(tail.means[c, channel.end : channel.length], ladder.width, means)]
            prior = _expect(
                binned, channel, mask, response.noise[c] * math.sqrt(channel.share), ladder, is_whole
            )
            # A fit that is quite another than the last one replaces it; like ones are averaged.
            is_like = (
                mask.railed and channel.step > 0.0
            ) or channel.step / 3 <= prior.size <= 3 * channel.step
            channel.trust = min(channel.trust, LEARNING if mask.left else 1.0) if is_like else 1.0
            channel.step += channel.trust * (prior.size - channel.step)
            if prior.size > 0.0:
                channel.size += channel.trust * (fit(binned, prior, ladder, scratch, normal) - channel.size)
                _blend(normal[-1, 1:], channel.trust, tail.terms[c])
            else:
                _scale(tail, c, 1.0 - channel.trust)
            channel.spike = mask.size
        channel.origin = response.start + end
        take_off(signal[end:], tail.terms[c], 0.0, ladder)
        has_tail |= tail.terms[c, -1] != 0.0
    return has_tail


@part
def _scale(tail: Tail, c: int, share: float) -> None:
    tail.channels[c].size *= share
    tail.channels[c].spike *= share
    for k in range(tail.terms.shape[1]):
        tail.terms[c, k] *= share


@part
def _blend(fitted: Floats, trust: float, out: Floats) -> None:
    """Move the slow terms toward the fitted ones. The fastest makes up for them where the tail begins."""
    out[0] = fitted[0]
    for k in range(1, len(out)):
        out[k] += trust * (fitted[k] - out[k])
        out[0] += fitted[k] - out[k]


@part
def _is_clear(response: Response, c: int, end: int) -> bool:
    """Whether the step across this mask can be seen: no gap, and no other artifact next to it."""
    if response.flags[c] & f.GAP or end + response.first > response.length:
        return False
    masked = 0
    for i in range(response.first):
        masked += response.masked[c, i] + response.masked[c, end + i // 2]
    return masked == 0


@part
def _mean(signal: Floats, start: int, width: int) -> float:
    total = 0.0
    for i in range(start, start + width):
        total += signal[i]
    return total / width


@part
def _learn(response: Response, c: int, end: int, tail: Tail, width: int, carried: float) -> bool:
    """Add a response to the running means. Returns whether the tail should be fitted again.

    Beside the response, those are what the signal would have done across the mask by going `onward` and by
    its `bend`, what the last tail had `carried` to there, the `scatter` of the step, and the `share` of one
    pulse's noise power that the means hold.
    """
    channel, means, signal = tail.channels[c], tail.means[c], response.signal[c]
    last, lag = response.first - width, (response.first - width) // 2
    before, earlier = _mean(signal, last, width), _mean(signal, last - lag, width)
    gap = min(end - last, 2.5 * response.per_ms) / lag
    bend = (before - 2 * earlier + _mean(signal, last - 2 * lag, width)) * gap * (gap + 1) / 2
    place, signal = end - response.onset, signal[response.onset : response.length]
    usual = _mean(means, place, width)
    change = (_mean(signal, place, width) - before - usual) ** 2
    expected = NOISE_POWER * response.noise[c] ** 2 + (LIKE_SHARE * usual) ** 2
    channel.pulses += 1
    # As in a Kalman filter, a change beyond the noise is believed at once.
    gain = max(LEARNING, 1.0 / channel.pulses, 1.0 - expected / change if change > expected else 0.0)
    expected += 9 * channel.scatter
    channel.trust = 1.0 if change > expected else max(2 * LEARNING, 1.0 / channel.pulses)
    channel.scatter += LEARNING / 2 * (min(change, expected) - channel.scatter)
    known = min(channel.length, len(signal))
    for i in range(known):
        means[i] += gain * (signal[i] - before - means[i])
    for i in range(known, len(signal)):
        means[i] = signal[i] - before
    channel.onward += gain * ((before - earlier) * gap - channel.onward)
    channel.bend += gain * (bend - channel.bend)
    channel.carried += gain * (carried - channel.carried)
    channel.share = (1.0 - gain) ** 2 * channel.share + gain**2
    is_stale = gain > LEARNING or place != channel.end or channel.pulses % REVIEW == 0
    channel.length, channel.end = len(signal), place
    return bool(is_stale)


@part
def _expect(
    means: Floats, channel: Records, mask: Records, noise: float, ladder: Ladder, is_whole: bool
) -> Prior:
    """The tail is as large as the step across the mask, as far as neither a wave nor noise explains that."""
    gap = mask.end / ladder.width + 1
    gap_ms, sixth = gap / ladder.bins_per_ms, len(means) // 6
    step = means[0] - channel.onward - channel.carried
    # A wave that is under way also makes a step, but then it goes on in the same direction. So does a
    # blunt artifact's ringing, which it must be where no wave has been seen.
    if (means[1] - means[0]) * step > 0.0 and (mask.sharp or channel.waveless < 0.8):
        step -= shared(step, (means[1] - means[0]) * gap - channel.onward)
    if mask.railed and gap_ms > 1.5 * REACH_MS and is_whole and sixth:
        # A long saturation can end anywhere on the tail, which then shows as a steady fall late in the
        # period.
        early, middle = _mean(means, 3 * sixth, sixth), _mean(means, 4 * sixth, sixth)
        late = _mean(means, 5 * sixth, sixth)
        if SLOPE_KEPT < (late - middle) / (middle - early) < 1.0 / SLOPE_KEPT:
            step = max(abs(step), 3.0 * abs(late - early))
    doubt = abs(channel.bend) + abs(channel.onward) / 3
    size = math.sqrt(max(step**2 - NOISE_POWER * noise**2 - 2 * doubt**2, 0.0))
    offset = math.hypot(abs(channel.bend) + abs(channel.onward), channel.carried)
    return Prior(size if len(means) > 2 * round(ladder.bins_per_ms) else 0.0, offset, noise, gap_ms)
