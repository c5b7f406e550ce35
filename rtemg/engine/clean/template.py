"""The artifact's own form, learnt below the motor threshold, in place of the exponentials.

It is fitted to each pulse's head by gain, offset and a shift within a sample (Gauss-Newton). It is used only
where it has predicted pulses before it learnt from them. Under a wave it must also have done so at another
gain, since a wave that does not grow with the artifact is no part of it.
"""

from typing import NamedTuple

import numpy as np

from rtemg.engine.clean.tail import Tail
from rtemg.engine.layout.design import TERMS
from rtemg.engine.layout.proposal import FREE, Zones
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import bounds, dot, solve, value_at
from rtemg.results import Bools, Floats

# A pulse is predicted if this share of its power is left, in its head and beyond the noise in the rest.
MISFIT = 0.02
# The template is proven by this many predicted pulses, whose gains span this factor.
PULSES, GAIN_SPAN = 3, 1.4
# It is the mean of at most this many pulses of the present size.
MEMORY = 30.0


class Template(NamedTuple):
    """Attributes:
    shapes: (channels, room) the artifact at a gain of 1, known up to each channel's `length`.
    terms: (channels, TERMS) its exponentials, which stand for it beyond the response.
    channels: For each, the summed squares of the gains (`weight`); how many pulses were `predicted`, less
        those that were not; the `least` and `most` gain among them; and the `delay` of the exponentials.
    """

    shapes: Floats
    terms: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Template":
        whole = np.int64
        state = records(
            channels, length=whole, delay=whole, weight=float, predicted=whole, least=float, most=float,
        )  # fmt: skip
        return cls(np.zeros((channels, room)), np.zeros((channels, TERMS)), state)


@kernel
def remove(
    response: Response, layouts: Records, zones: Zones, learns: Bools, tail: Tail, out: Template
) -> None:
    """Where the template is proven, put it in the place of `tail`, which has yet to be subtracted."""
    for c in range(len(layouts)):
        channel, layout, signal = out.channels[c], layouts[c], response.signal[c, : response.length]
        is_alone = layout.is_empty and learns[c]
        if response.flags[c] & f.GAP or not (is_alone or channel.predicted >= PULSES):
            continue
        shape, head = out.shapes[c, : channel.length], min(layout.tail_from, len(signal), channel.length)
        gain, offset, shift, misfit = _fit(signal[:head], shape, response.onset // 2, response.scratch)
        is_fitted = misfit < MISFIT and len(signal) <= len(shape) + response.onset // 4
        is_predicted = is_fitted and _predicts(response, c, layout, zones[c], shape, (gain, offset, shift))
        is_proven = is_predicted and channel.predicted >= PULSES
        is_spanned = channel.most > GAIN_SPAN * channel.least and channel.predicted >= PULSES
        # What a proven template leaves beyond a head that fits is the first trace of a wave.
        if is_alone and (is_predicted or not (is_fitted and is_spanned)):
            _learn(response, c, (gain, offset, shift), is_predicted, tail, out)
        is_proven &= is_alone or is_spanned
        # Its own noise must be small beside what it takes away.
        body = shape[head:]
        if is_proven and len(body) * response.noise[c] ** 2 < MISFIT * channel.weight * dot(body, body):
            _subtract(signal, c, response.onset, gain, shift, tail, out)


@part
def _predicts(
    response: Response, c: int, layout: Records, zones: Zones, shape: Floats, fit: tuple[float, float, float]
) -> bool:
    """Whether little is left of the response after its head, outside the windows."""
    signal, (gain, offset, shift), power, left, count = response.signal[c], fit, 0.0, 0.0, 0
    last = min(response.length, len(shape))
    for i in range(layout.tail_from, last):
        power += (signal[i] - offset) ** 2 / (last - layout.tail_from)
        is_wave = (layout.has_wave and layout.m_from <= i < layout.m_to) or (
            layout.has_reflex and layout.h_from <= i
        )
        if zones[i] == FREE and not (is_wave or response.masked[c, i]):
            left, count = (
                left + (signal[i] - offset - gain * value_at(shape, len(shape), i + shift)[0]) ** 2,
                count + 1,
            )
    # A wave spills over its window. Without one the test is stricter, or the first faint waves would be learnt.
    allowed = MISFIT * power / (10 if layout.is_empty else 1)
    return bool(left <= count * (2 * response.noise[c] ** 2 + allowed))


@part
def _fit(head: Floats, shape: Floats, first: int, normal: Floats) -> tuple[float, float, float, float]:
    """head[i] = gain * shape[i + shift] + offset, from `first` on and off any rail. Also the share left."""
    gain, offset, shift, misfit, right = 0.0, 0.0, 0.0, 1.0, normal[3]
    if len(head) < first + 4:
        return gain, offset, shift, misfit
    least, most = bounds(head[first:])
    margin, railed = MISFIT / 4 * (most - least), 0
    for i in range(first, len(head)):
        railed += min(head[i] - least, most - head[i]) < margin and abs(head[i] - head[first]) > 10 * margin
    for _ in range(3):
        power = 0.0
        for j in range(12):
            normal[j // 3, j % 3] = 0.0
        for i in range(first, len(head)):
            if railed > 3 and min(head[i] - least, most - head[i]) < margin:
                continue
            value, slope = value_at(shape, len(shape), i + shift)
            terms, y = (1.0, value, slope), head[i] - head[first]
            for j in range(3):
                right[j] += terms[j] * y
                for k in range(j + 1):
                    normal[j, k] += terms[j] * terms[k]
            power += y * y
        sums = right[0], right[1], right[2]
        solve(normal, right, 3)
        if not right[1] > 0.0:
            return 0.0, 0.0, 0.0, 1.0
        misfit = 1.0 - (right[0] * sums[0] + right[1] * sums[1] + right[2] * sums[2]) / power
        gain, offset = right[1], right[0] + head[first]
        shift += min(max(right[2] / gain, -1.0), 1.0)
    return gain, offset, shift, misfit


@part
def _learn(
    response: Response, c: int, fit: tuple[float, float, float], is_predicted: bool, tail: Tail, out: Template
) -> None:
    """Weighted least squares. A pulse that was not predicted counts against the template, or replaces it."""
    channel, signal, (gain, offset, shift) = out.channels[c], response.signal[c, : response.length], fit
    channel.predicted = min(channel.predicted + 1, 2 * PULSES) if is_predicted else channel.predicted - 1
    if channel.predicted < 0:
        channel.predicted, channel.weight, channel.length = 0, 0.0, len(signal)
        channel.least = channel.most = gain = 1.0
        offset, shift = signal[response.onset // 2], 0.0
    elif not is_predicted:
        return
    channel.least, channel.most = min(channel.least, gain), max(channel.most, gain)
    channel.weight = min(channel.weight + gain**2, MEMORY * channel.most**2)
    channel.delay = tail.channels[c].delay
    share, shape = gain**2 / channel.weight, out.shapes[c]
    for i in range(min(channel.length, len(signal))):
        shape[i] += share * ((value_at(signal, len(signal), i - shift)[0] - offset) / gain - shape[i])
    for k in range(TERMS):
        out.terms[c, k] += share * (tail.terms[c, k] / gain - out.terms[c, k])


@part
def _subtract(
    signal: Floats, c: int, onset: int, gain: float, shift: float, tail: Tail, out: Template
) -> None:
    """Make its exponentials the tail, and subtract what they leave of it. That ends at zero."""
    channel, shape = out.channels[c], out.shapes[c, : out.channels[c].length]
    tail.channels[c].delay, origin = channel.delay, onset + channel.delay
    for k in range(TERMS):
        tail.terms[c, k] = gain * out.terms[c, k]
    last, level = max((len(shape) - origin) // 8, 1), 0.0
    for i in range(len(shape) - last, len(shape)):
        level += _beyond(shape, i, i - origin, out.terms[c], tail.curves) / last
    for i in range(origin, len(signal)):
        signal[i] -= gain * (_beyond(shape, i + shift, i - origin, out.terms[c], tail.curves) - level)


@part
def _beyond(shape: Floats, place: float, age: int, terms: Floats, curves: Floats) -> float:
    value = value_at(shape, len(shape), place)[0]
    for k in range(TERMS):
        value -= terms[k] * curves[k, max(age, 0)]
    return value
