"""Voluntary EMG during stimulation: what earlier periods do not predict (Sennels et al. 1997)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import Grid, bin_means
from rtemg.engine.numeric.jit import Counts, kernel, part
from rtemg.engine.numeric.linear import LEARNING, dot, limited, solve

EARLIER = 6
# Their mean; its slope, which takes up the jitter of the stimulus within a sample; and how the last one
# differs.
# One predictor for each earlier period would explain away half of the voluntary EMG.
PREDICTORS = 3
# A period is the response and up to this much of the quiet signal that led to it.
LEAD_MS = 30.0
# Each predictor needs this many bins, or it would explain the voluntary EMG too.
BINS_PER_PREDICTOR = 4


class Periods(NamedTuple):
    """One train's latest periods, as means over `width` samples, of which `lead` come before the stimulus.

    Attributes:
        means: (channels, period, bin); NaN where masked or unknown.
        noise: (channels,) RMS, over recent periods, of what is neither artifact nor response; in mV.
        pulses: One count.
        places: Scratch space, for the bins that are known.
    """

    means: Floats
    noise: Floats
    pulses: Counts
    places: NDArray[np.uint32]
    width: int
    lead: int

    @classmethod
    def none(cls, grid: Grid, channels: int, room: int) -> "Periods":
        lead = grid.samples(LEAD_MS) // grid.bin
        means = np.full((channels, EARLIER + 1, lead + room // grid.bin), np.nan)
        return cls(
            means,
            np.zeros(channels),
            np.zeros(1, np.int64),
            np.zeros(means.shape[2], np.uint32),
            grid.bin,
            lead,
        )


@kernel
def measure(response: Response, quiet: Floats, since: int, state: Periods) -> None:
    """Set the voluntary RMS. `quiet` is a ring of the clean signal from sample `since` to this response."""
    periods, noise, width, lead, pulses = state.means, state.noise, state.width, state.lead, state.pulses[0]
    clean, flags, figures, onset = response.signal, response.flags, response.figures, response.onset
    state.pulses[0] += 1
    rows, normal, places = (
        response.scratch[: PREDICTORS + 1],
        response.scratch[PREDICTORS + 1 :],
        state.places,
    )
    right, mean = normal[PREDICTORS], normal[PREDICTORS + 1]
    for c in range(len(clean)):
        now, last = periods[c, pulses % (EARLIER + 1)], periods[c, (pulses + EARLIER) % (EARLIER + 1)]
        for j in range(len(now)):
            now[j] = np.nan
        if flags[c] & f.GAP:
            continue
        bins = bin_means(clean[c, onset : response.length], width, now[lead:])
        for j in range(bins):
            if response.masked[c, onset + j * width] or response.masked[c, onset + (j + 1) * width - 1]:
                now[lead + j] = np.nan
        quiet_from = max(1, lead - (response.start + onset - since) // width)
        for j in range(quiet_from, lead - (onset - response.first + width - 1) // width):
            first, total = response.start + onset + (j - lead) * width, 0.0
            for i in range(first, first + width):
                total += quiet[i & (len(quiet) - 1), c]
            now[j] = total / width
        used = 0
        for j in range(quiet_from, min(lead + bins, len(now) - 1)):
            places[used] = j
            used += now[j] + last[j] == now[j] + last[j]
        size, level = min(pulses + 1, PREDICTORS), np.nan
        if size >= 2 and used >= BINS_PER_PREDICTOR * size:
            _mean_of_earlier(periods[c], pulses, quiet_from - 1, places[used - 1] + 2, mean)
            for j in range(used):
                place = places[j]
                slope = mean[place + 1] - mean[place - 1]
                rows[0, j], rows[1, j] = slope if slope == slope else 0.0, mean[place]
                rows[2, j] = last[place] - mean[place]
                rows[size, j] = now[place]
            figures[f.VOLUNTARY, c] = _unexplained(rows, size, used, min(pulses, EARLIER), normal, right)
            # A wave that varies is unpredictable too, but it is not so in both halves of the period.
            rest, half = rows[size, :used], used // 2
            least = min(dot(rest[:half], rest), dot(rest[half:], rest[half:])) / dot(rest, rest)
            level = figures[f.VOLUNTARY, c] * math.sqrt(min(3.0 * least, 1.0)) if least == least else 0.0
        _follow(noise, c, now[:lead], level, pulses)


@part
def _mean_of_earlier(periods: Floats, pulses: int, start: int, stop: int, means: Floats) -> None:
    """The mean of the earlier periods from bin `start` to `stop`; the last fills in for another's gaps."""
    earlier, last = min(pulses, EARLIER), periods[(pulses - 1) % (EARLIER + 1), start:stop]
    mean = means[start:stop]
    for j in range(len(mean)):
        mean[j] = 0.0
    for k in range(1, earlier + 1):
        period = periods[(pulses - k) % (EARLIER + 1), start:stop]
        for j in range(len(mean)):
            mean[j] += (period[j] if period[j] == period[j] else last[j]) / earlier


@part
def _unexplained(rows: Floats, size: int, used: int, earlier: int, normal: Floats, right: Floats) -> float:
    """RMS of the EMG in row `size`, from what the rows before it do not predict."""
    rest = rows[size, :used]
    for k in range(size):
        right[k] = dot(rest, rows[k])
        for other in range(k + 1):
            normal[k, other] = dot(rows[k, :used], rows[other])
    solve(normal, right, size)
    for k in range(size):
        for j in range(used):
            rest[j] -= right[k] * rows[k, j]
    power = dot(rest, rest)
    if power == 0.0:
        return 0.0
    # Each predictor takes up as much EMG as lies in one stretch of bins that go together...
    together = math.sqrt(-math.pi / 2 / math.log(min(max(dot(rest[1:], rest) / power, 0.21), 0.99)))
    kept = max(1.0 - size * together / used, 0.5)
    # ...and the earlier periods bring their own EMG into the prediction.
    return math.sqrt(power / used / kept / (1.0 + 1.0 / earlier))


@part
def _follow(noise: Floats, c: int, lead: Floats, unpredicted: float, pulses: int) -> None:
    """Update the noise. A response that varies is unpredictable too, so a long quiet lead sets a limit."""
    known = power = 0.0
    for value in lead:
        known, power = known + (value == value), power + (value * value if value == value else 0.0)
    level = unpredicted
    if known > len(lead) / 2 and not unpredicted < math.sqrt(power / known):
        level = math.sqrt(power / known)
    if level == level:
        noise[c] += (limited(level, noise[c]) - noise[c]) * (
            max(LEARNING, 1.0 / max(pulses, 1)) if noise[c] > 0.0 else 1.0
        )
