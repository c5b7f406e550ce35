"""Subtracts the slow tail that follows the spike, and bridges the masked samples.

The tail is an offset and a sum of exponentials. Their time constants form a fixed ladder, which spans the
electrode's discharge, the amplifier's high-pass response and what earlier pulses left. They are fitted by
weighted least squares where the wave is not, and so that what remains has zero mean. How large they may be
follows from the step across the spike, so a signal without a tail is left alone.
"""

import math

import numpy as np

from rtemg.dsp.grid import Grid, bin_means
from rtemg.dsp.jit import Counts, Records, kernel, part, records
from rtemg.dsp.linear import larger, solve
from rtemg.results import Floats

TIME_CONSTANTS_MS = (0.7, 1.5, 3.2, 7.0, 15.0, 32.0)
TERMS = 1 + len(TIME_CONSTANTS_MS)
ROUNDS = 4
# A sample counts for little if the wave is within this distance of it.
REACH_MS = 1.5
# Over a millisecond, a tail's slope keeps at least this share; a wave's grows or turns.
SLOPE_KEPT = 0.25
# How closely the model can be expected to hold, and a wave's mean to be zero; as shares of the signal.
MODEL_SHARE, MEAN_SHARE = 0.003, 0.01
# How closely the first bins are taken to be tail alone, and how little wave they may show; as shares of the
# step.
FIRST_SHARE, CALM_SHARE = 0.04, 0.15
# Each exponential's expected size, as a share of the step across the spike.
SIZE_SHARE = 0.5
# A slow tail is subtracted if it explains as much as this many bins of its own size.
PROOF_BINS = 1.5
# A longer mask can hide part of the wave, and then the rest need not have zero mean.
HIDDEN_MS = 3.0
# A mask this long is a saturated amplifier.
SATURATED_MS = 5.0
# A wave is cut off if it is still this large at the end, as a share of the step.
CUT_SHARE = 1.0
# Share of each pulse in the running step.
GAIN = 0.15


class Tail:
    """Attributes:
    left: (TERMS, channels) the offset, and each exponential's value at the end of the response.
    sizes: (channels,) how far the tail falls, in mV.
    """

    def __init__(self, grid: Grid, channels: int, longest: int, bridge: bool) -> None:
        self._grid, self._bridge = grid, bridge
        time_ms = np.arange(longest + 1) / grid.per_ms
        self._curves = np.exp(-time_ms / np.array([np.inf, *TIME_CONSTANTS_MS])[:, None])
        bins = longest // grid.bin
        self._binned = self._curves[:, : bins * grid.bin].reshape(TERMS, bins, grid.bin).mean(axis=2)
        self._state = records(channels, pulses=np.int64, step=float, merit=float)
        self.left: Floats = np.zeros((TERMS, channels))
        self.sizes: Floats = np.zeros(channels)

    def subtract(
        self, signal: Floats, count: int, blanks: Counts, earlier: Floats, before: Floats, noise: Floats
    ) -> None:
        """Clean `signal[:, :count]` in place.

        Args:
            earlier: (exponentials, channels) what is left of the previous tail at the first sample.
            before: (channels,) the last clean sample, where the bridge starts.
            noise: (channels,) RMS of what is neither tail nor wave, in mV.
        """
        _subtract(
            signal, count, blanks, earlier, before, self._bridge, self._grid.per_ms, self._grid.bin,
            self._curves, self._binned, self._state, self.left, self.sizes, noise,
        )  # fmt: skip


@kernel
def _subtract(
    signal: Floats, count: int, blanks: Counts, earlier: Floats, before: Floats, bridge: bool,
    samples_per_ms: float, width: int, curves: Floats, binned: Floats, state: Records, left: Floats,
    sizes: Floats, noise: Floats,
) -> None:  # fmt: skip
    means, activity = np.zeros(binned.shape[1]), np.zeros(binned.shape[1])
    weights, terms, normal = np.zeros((2, binned.shape[1])), np.zeros(TERMS), np.zeros((TERMS, TERMS))
    plain, per_ms = np.zeros(2), samples_per_ms / width
    lag, reach = max(1, round(per_ms)), max(1, round(REACH_MS * per_ms))
    for c in range(len(signal)):
        channel, blank = state[c], blanks[c]
        after = signal[c, blank:count]
        bins = bin_means(after, width, means)
        old = 0.0
        for k in range(len(earlier)):
            old += earlier[k, c]
        start = before[c] if before[c] == before[c] else 0.0
        for k in range(TERMS):
            terms[k] = 0.0
        if bins > 2 * lag:
            _turning(means, bins, lag, activity)
            size = abs(old) if abs(old) > noise[c] else 0.0
            if blank:
                step = _step(means, bins, activity, blank / width + 0.5, blank / samples_per_ms, old + start)
                size = _usual_size(channel, step, noise[c])
            hidden = max(blank / width - HIDDEN_MS * per_ms, 0.0) * abs(means[0] - start)
            floor = _floor(means, bins, size, noise[c])
            # A wave that begins under the mask makes a step too, and so does ringing. The slower exponentials
            # have to explain more than the fastest one alone.
            merit = -PROOF_BINS * math.log(1.0 + size**2 / floor)
            if size > 0.0:
                merit -= _fit(
                    means, bins, activity, reach, size, hidden, floor, binned, weights, normal, terms
                )
                _turning(means, bins, lag, activity)
            simple = plain[: 2 if size > 0.0 else 1]
            merit += _fit(means, bins, activity, reach, size, hidden, floor, binned, weights, normal, simple)
            channel.merit += GAIN * (min(max(merit / bins, -1.0), 1.0) - channel.merit) if size > 0.0 else 0.0
            if size == 0.0 or channel.merit + merit / bins < 0.0:
                for k in range(TERMS):
                    terms[k] = simple[k] if k < len(simple) else 0.0
        for k in range(TERMS):
            term, curve = terms[k], curves[k]
            for i in range(len(after) if term else 0):
                after[i] -= term * curve[i]
            left[k, c] = term * curve[len(after)]
        # Its first millisecond says more about the spike's ringing than about what lies under the wave.
        least = most = 0.0
        for j in range(lag, bins if terms[1] else 0, lag):
            value = 0.0
            for k in range(1, TERMS):
                value += terms[k] * (binned[k, j] - binned[k, bins - 1])
            least, most = min(least, value), max(most, value)
        sizes[c] = most - least
        for i in range(blank):
            signal[c, i] = start + (after[0] - start) * (i + 1) / (blank + 1) if bridge else 0.0


@part
def _turning(means: Floats, bins: int, lag: int, activity: Floats) -> None:
    """A first guess at the wave's power in each bin: by how much the slope does what no decay does."""
    for j in range(bins):
        middle = min(max(j, lag), bins - lag - 1)
        into, onward = means[middle] - means[middle - lag], means[middle + lag] - means[middle]
        low, high = min(into, SLOPE_KEPT * into), max(into, SLOPE_KEPT * into)
        activity[j] = (5.0 * max(low - onward, onward - high, 0.0)) ** 2


@part
def _step(means: Floats, bins: int, activity: Floats, gap: float, gap_ms: float, before: float) -> float:
    """This pulse's sign of a tail: mostly the step across the spike, from `before` over `gap` bins."""
    step = means[0] - before
    # A wave that is under way also makes a step, but then it goes on in the same direction.
    onward = (means[1] - means[0]) * gap
    step -= min(max(onward / step, 0.0), 1.0) * step if step else 0.0
    sixth, turning = max(bins // 6, 1), 0.0
    early = middle = late = 0.0
    for j in range(bins - sixth, bins):
        early, middle, late = early + means[j - 2 * sixth], middle + means[j - sixth], late + means[j]
        turning += (activity[j] + activity[j - sixth]) / (2 * sixth)
    # A long saturation can end anywhere on the tail, which then shows as a steady fall late in the period.
    if gap_ms >= SATURATED_MS and SLOPE_KEPT < (late - middle) / (middle - early) < 1.0 / SLOPE_KEPT:
        return max(abs(step), 3.0 * abs(late - early) / sixth)
    # Where the next stimulus cuts a wave off, no quiet part is left to tell a tail by.
    return step if math.sqrt(turning) < CUT_SHARE * abs(step) else 0.0


@part
def _usual_size(channel: Records, step: float, noise: float) -> float:
    """The size to expect of the tail: the steps of recent pulses, as far as they are not voluntary EMG."""
    channel.pulses += 1
    gain, surprise = max(GAIN, 1.0 / channel.pulses), step - channel.step
    channel.step += surprise * (gain if abs(surprise) < 6.0 * noise else 1.0)
    # Noise enters a step twice, and the running mean keeps GAIN / 2 of its power; this is three times its
    # RMS.
    return math.sqrt(max(channel.step**2 - 9.0 * GAIN * noise**2, 0.0))


@part
def _floor(means: Floats, bins: int, size: float, noise: float) -> float:
    """The power below which a misfit means nothing."""
    swing = 0.0
    for j in range(bins):
        swing += abs(means[j] - means[bins - 1]) / bins
    return max(noise**2, (MODEL_SHARE * max(size, swing)) ** 2, 1e-30)


@part
def _spread(activity: Floats, bins: int, reach: int, power: Floats) -> None:
    """The most activity within `reach` of each bin, fading with distance."""
    for j in range(bins):
        power[j] = activity[j]
    for distance in range(1, reach + 1):
        later, later_power, fade = activity[distance:], power[distance:], 1.0 / (1 + distance)
        for j in range(bins - distance):
            power[j] = larger(power[j], fade * later[j])
        for j in range(bins - distance):
            later_power[j] = larger(later_power[j], fade * activity[j])


@part
def _fit(
    means: Floats, bins: int, activity: Floats, reach: int, size: float, hidden: float, floor: float,
    curves: Floats, scratch: Floats, normal: Floats, terms: Floats,
) -> float:  # fmt: skip
    """Fit `terms` to the bins, reweighting by what is left each round. Returns the misfit, in nats.

    `size` is that of the tail. `hidden` is the area of wave lost to the mask.
    """
    weights, weighted = scratch[0], scratch[1]
    swing = total = 0.0
    for j in range(bins):
        swing, total = swing + abs(means[j] - means[bins - 1]) / bins, total + means[j]
    used = len(terms)
    # The bin that showed the tail is tail alone, and so are those after it that go on decaying.
    calm = 1
    while calm < min(reach + 1, bins - 1) and activity[calm + 1] < (CALM_SHARE * size) ** 2:
        calm += 1
    for _ in range(ROUNDS if used > 1 else ROUNDS // 2):
        _spread(activity, bins, reach, weights)
        area = 0.0
        for j in range(bins):
            # Neighbouring bins of a wave say the same thing, so together they count as one.
            weights[j] = 1.0 / (floor + 2 * reach * weights[j])
            area += math.sqrt(activity[j])
        for j in range(calm if used > 1 else 0):
            weights[j] = max(weights[j], 1.0 / (floor + (FIRST_SHARE * size) ** 2))
        mean_weight = 1.0 / (floor * bins + hidden**2 + (MEAN_SHARE * min(area, swing * bins)) ** 2)
        for k in range(used):
            product = sum_k = 0.0
            for j in range(bins):
                weighted[j] = weights[j] * curves[k, j]
                product += weighted[j] * means[j]
                sum_k += curves[k, j]
            terms[k] = product + mean_weight * sum_k * total
            for other in range(k + 1):
                product = sum_other = 0.0
                for j in range(bins):
                    product += weighted[j] * curves[other, j]
                    sum_other += curves[other, j]
                normal[k, other] = product + mean_weight * sum_k * sum_other
            if k:
                normal[k, k] += 1.0 / (SIZE_SHARE * size) ** 2
        solve(normal, terms, used)
        for j in range(bins):
            weighted[j] = means[j]
        for k in range(used):
            for j in range(bins):
                weighted[j] -= terms[k] * curves[k, j]
        for j in range(bins):
            activity[j] = weighted[j] ** 2
    cost = 0.0
    # Without a tail there is no other fit to compare with. One logarithm serves two bins.
    for j in range(0, bins - 1 if size > 0.0 else 0, 2):
        cost += math.log((1.0 + activity[j] / floor) * (1.0 + activity[j + 1] / floor))
    return cost
