"""The artifact's own form, learnt below the motor threshold, in place of the exponentials.

It is fitted to each pulse's head by gain, offset and a shift within a sample (Gauss-Newton). It is used only
where it has predicted pulses before it learnt from them. Under a wave it must also have done so at another
gain, since a wave that does not grow with the artifact is no part of it.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.clean.tail import Tail
from rtemg.engine.layout.design import TERMS
from rtemg.engine.layout.proposal import FREE, Zones
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, kernel, part, records
from rtemg.engine.numeric.linear import bounds, dot, solve

# A pulse is predicted if these shares of its power are left: in its head, which is hard to interpolate, and
# beyond the noise in the rest.
HEAD_MISFIT, MISFIT = 0.08, 0.02
# The template is proven by this many predicted pulses, whose gains span this factor.
PULSES, GAIN_SPAN = 2, 1.4
# Under a wave, its noise must be below this share of the wave, and its correlation with the wave below this.
HIDDEN_SHARE, LIKE_WAVE = 0.05, 0.6
# It is the mean of at most this many pulses of the present size.
MEMORY = 30.0
# The interpolation reaches this many samples to either side.
LOBES = 4


class Fit(NamedTuple):
    """signal[i] = `gain` * shape[i + `shift`] + `offset`, which leaves `misfit` of the head's power."""

    gain: float
    offset: float
    shift: float
    misfit: float


class Template(NamedTuple):
    """Attributes:
    shapes: (channels, room) the artifact at a gain of 1, known up to each channel's `length`.
    terms: (channels, TERMS) its exponentials, which stand for it beyond the response.
    channels: For each, the summed squares of the gains (`weight`); how many pulses were `predicted`, less
        those that were not; the `least` and `most` gain among them; the `delay` of the exponentials; and
        the `noise` of the pulses that it learnt from.
    """

    shapes: Floats
    terms: Floats
    channels: Records

    @classmethod
    def none(cls, channels: int, room: int) -> "Template":
        whole = np.int64
        state = records(
            channels, length=whole, delay=whole, weight=float, predicted=whole, least=float, most=float,
            noise=float,
        )  # fmt: skip
        return cls(np.zeros((channels, room)), np.zeros((channels, TERMS)), state)


@kernel
def remove(
    response: Response, layouts: Records, zones: Zones, learns: Bools, tail: Tail, out: Template
) -> None:
    """Where the template is proven, put it in the place of `tail`, which has yet to be subtracted."""
    for c in range(len(layouts)):
        channel, layout, signal = out.channels[c], layouts[c], response.signal[c, : response.length]
        is_alone, is_proven = layout.is_empty and learns[c], channel.predicted >= PULSES
        is_spanned = is_proven and channel.most > GAIN_SPAN * channel.least
        if response.flags[c] & f.GAP or layout.is_overruled or not (is_alone or is_spanned):
            continue
        shape, head = out.shapes[c, : channel.length], min(response.onset + channel.delay, len(signal))
        fit, model = (
            _fit(signal[:head], shape, response.onset // 2, not is_alone, response.scratch),
            response.scratch[0],
        )
        is_predicted = is_fitted = (
            fit.misfit < HEAD_MISFIT and len(signal) <= len(shape) + response.onset // 4
        )
        if is_fitted:
            _shift(shape, fit.shift, fit.gain, model[: max(len(signal), len(shape))])
            is_predicted = _predicts(response, c, layout, zones[c], model, fit, channel.weight)
        # What a proven template leaves beyond a head that fits is the first trace of a wave.
        if is_alone and (is_predicted or not (is_fitted and is_spanned)):
            _learn(response, c, fit, is_predicted, tail, out)
        if is_proven and is_predicted and _is_clear(shape[head:], fit.gain, channel, layout):
            _subtract(response, c, layout, model, fit.gain, tail, out)


@part
def _is_clear(body: Floats, gain: float, channel: Records, layout: Records) -> bool:
    """Whether the template's noise is small beside what it takes away, and beside the wave.

    A wave as faint as that noise may have been learnt, and would grow with the `gain`.
    """
    is_loud = len(body) * channel.noise**2 < MISFIT * channel.weight * dot(body, body)
    hidden = channel.noise * gain / channel.most
    return bool(is_loud and (not layout.has_wave or hidden < HIDDEN_SHARE * layout.size))


@part
def _shift(values: Floats, shift: float, gain: float, out: Floats) -> None:
    """out[i] = gain * values[i + shift], by Lanczos interpolation. `values` is level beyond its ends."""
    for i in range(len(out)):
        out[i] = 0.0
    total = 0.0
    for tap in range(math.floor(shift) - LOBES + 1, math.floor(shift) + LOBES + 1):
        angle = math.pi * (tap - shift) + 1e-9
        weight = math.sin(angle) * math.sin(angle / LOBES) / angle**2
        total += weight
        for i in range(len(out)):
            out[i] += weight * values[np.uint64(min(max(i + tap, 0), len(values) - 1))]
    for i in range(len(out)):
        out[i] *= gain / total


@part
def _predicts(
    response: Response, c: int, layout: Records, zones: Zones, model: Floats, fit: Fit, weight: float
) -> bool:
    """Whether the `model` leaves little of the response after its head, outside the windows."""
    signal, power, size, total, left, count = response.signal[c], 0.0, 0.0, 0.0, 0.0, 0
    for i in range(layout.tail_from, response.length):
        power += (signal[i] - fit.offset) ** 2 / (response.length - layout.tail_from)
        size += model[i] ** 2 / (response.length - layout.tail_from)
        is_wave = (layout.has_wave and layout.m_from <= i < layout.m_to) or (
            layout.has_reflex and layout.h_from <= i
        )
        if zones[i] == FREE and not (is_wave or response.masked[c, i]):
            total, left, count = total + signal[i] - model[i], left + (signal[i] - model[i]) ** 2, count + 1
    # A wave spills over its window. Without one the test is stricter, so that no faint wave is learnt.
    allowed = MISFIT * power / (4 if layout.is_empty else 1)
    allowed += 2 * response.noise[c] ** 2 * (1 + min(fit.gain**2 / weight, 1.0))  # The model holds noise too.
    is_within = size < 4 * power  # All that a wave which fills the period leaves to test.
    return is_within and left - total**2 / max(count, 1) <= count * allowed


@part
def _fit(head: Floats, shape: Floats, first: int, may_clip: bool, scratch: Floats) -> Fit:
    """Fit the head from `first` on, starting from the best whole shift."""
    fit, shift, best = Fit(0.0, 0.0, 0.0, 1.0), 0.0, 0.0
    if len(head) < first + 4:
        return fit
    values, later, normal, right = scratch[0, : len(head)], scratch[1, : len(head)], scratch[2:], scratch[5]
    for lag in range(-2, 3):
        product = 0.0
        for i in range(first, len(head)):
            product += (head[i] - head[first]) * shape[min(i + lag, len(shape) - 1)]
        best, shift = max(best, product), lag if product > best else shift
    # If its largest sample may be clipped, so may all that are as large.
    least, most = bounds(head[first:])
    rail = (1.0 - MISFIT) * max(most - head[first], head[first] - least) if may_clip else np.inf
    for _ in range(4):
        _shift(shape, shift, 1.0, values)
        _shift(shape, shift + 0.01, 1.0, later)
        power = 0.0
        for j in range(12):
            normal[j // 3, j % 3] = 0.0
        for i in range(first, len(head)):
            terms, y = (1.0, values[i], 100 * (later[i] - values[i])), head[i] - head[first]
            power += y * y * (abs(y) < rail)
            for j in range(3 if abs(y) < rail else 0):
                right[j] += terms[j] * y
                for k in range(j + 1):
                    normal[j, k] += terms[j] * terms[k]
        sums = right[0], right[1], right[2]
        solve(normal, right, 3)
        if not right[1] > 0.0:
            return Fit(0.0, 0.0, 0.0, 1.0)
        shift += min(max(right[2] / right[1], -0.5), 0.5)
        misfit = 1.0 - (right[0] * sums[0] + right[1] * sums[1] + right[2] * sums[2]) / power
        fit = Fit(right[1], right[0] + head[first], shift, misfit)
    return fit


@part
def _learn(response: Response, c: int, fit: Fit, is_predicted: bool, tail: Tail, out: Template) -> None:
    """Weighted least squares. A pulse that was not predicted counts against the template, or replaces it."""
    channel, signal = out.channels[c], response.signal[c, : response.length]
    channel.predicted = min(channel.predicted + 1, 3 * PULSES) if is_predicted else channel.predicted - 1
    if channel.predicted < 0:
        channel.predicted, channel.weight, channel.length = 0, 0.0, len(signal)
        channel.least = channel.most = 1.0
        fit = Fit(1.0, signal[response.onset // 2], 0.0, 0.0)
    elif not is_predicted:
        return
    channel.least, channel.most = min(channel.least, fit.gain), max(channel.most, fit.gain)
    channel.weight = min(channel.weight + fit.gain**2, MEMORY * channel.most**2)
    channel.delay, channel.noise = tail.channels[c].delay, response.noise[c]
    share, aligned = fit.gain**2 / channel.weight, response.scratch[1, : min(channel.length, len(signal))]
    _shift(signal, -fit.shift, 1.0 / fit.gain, aligned)
    for i in range(len(aligned)):
        out.shapes[c, i] += share * (aligned[i] - fit.offset / fit.gain - out.shapes[c, i])
    for k in range(TERMS):
        out.terms[c, k] += share * (tail.terms[c, k] / fit.gain - out.terms[c, k])


@part
def _subtract(
    response: Response, c: int, layout: Records, model: Floats, gain: float, tail: Tail, template: Template
) -> None:
    """Make its exponentials the tail, and subtract what they leave of the `model`. That ends at zero.

    Nothing is done if what they leave looks like the wave: its first trace has then been learnt.
    """
    channel, signal = template.channels[c], response.signal[c, : response.length]
    origin = response.onset + channel.delay
    window = slice(max(layout.m_from, origin), min(layout.m_to, len(signal)) * layout.has_wave)
    rest, wave, level = model[origin : max(len(signal), channel.length)], response.scratch[1], 0.0
    for i in range(len(signal)):
        wave[i] = signal[i] - model[i]
    for k in range(TERMS):
        for i in range(len(rest)):
            rest[i] -= gain * template.terms[c, k] * tail.curves[k, i]
    if _correlation(model[window], wave[window]) > LIKE_WAVE:
        return
    for k in range(TERMS):
        tail.terms[c, k] = gain * template.terms[c, k]
    # The mask may end earlier now than it did without a wave.
    begin, tail.channels[c].delay = min(response.onset + tail.channels[c].delay, origin), channel.delay
    last = rest[-len(rest) // 8 :]
    for value in last:
        level += value / len(last)
    for i in range(begin, len(signal)):
        signal[i] -= model[i] - level


@part
def _correlation(a: Floats, b: Floats) -> float:
    """Pearson's, or 0 where either is level."""
    sum_a = sum_b = 0.0
    for i in range(len(a)):
        sum_a, sum_b = sum_a + a[i], sum_b + b[i]
    powers = (len(a) * dot(a, a) - sum_a**2) * (len(a) * dot(b, b) - sum_b**2)
    return (len(a) * dot(a, b) - sum_a * sum_b) / math.sqrt(powers) if powers > 0.0 else 0.0
