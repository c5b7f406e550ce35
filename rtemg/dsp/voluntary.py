"""Voluntary EMG during stimulation: what earlier periods do not predict (Sennels et al. 1997)."""

import math

import numpy as np

from rtemg.dsp import figures as f
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Counts, kernel, part
from rtemg.dsp.linear import solve
from rtemg.dsp.mwave import Frame
from rtemg.results import Floats

EARLIER = 6
# A period is the response and up to this much of the quiet signal that led to it.
LEAD_MS = 30.0
# Each predictor needs this many bins, or it would explain the voluntary EMG too.
BINS_PER_PREDICTOR = 5
# Share of each period in the running noise.
NOISE_GAIN = 0.2


class Voluntary:
    """Attributes:
    noise: (channels,) RMS, over recent periods, of what is neither artifact nor response; in mV.
    """

    def __init__(self, grid: Grid, channels: int, longest: int) -> None:
        self._width, self._lead = grid.bin, grid.samples(LEAD_MS) // grid.bin
        self._periods = np.full((channels, EARLIER + 1, self._lead + longest // grid.bin), np.nan)
        self._pulses = 0
        self.noise: Floats = np.zeros(channels)

    def measure(
        self,
        clean: Floats,
        frame: Frame,
        quiet: Floats,
        since: int,
        blanks: Counts,
        flags: Counts,
        figures: Floats,
    ) -> None:
        """`quiet` is a ring that holds the clean signal from sample `since` to this response."""
        _measure(
            clean,
            frame,
            quiet,
            since,
            self._width,
            self._lead,
            self._periods,
            self._pulses,
            blanks,
            flags,
            figures,
            self.noise,
        )
        self._pulses += 1


@kernel
def _measure(
    clean: Floats, frame: Frame, quiet: Floats, since: int, width: int, lead: int, periods: Floats, pulses: int,
    blanks: Counts, flags: Counts, figures: Floats, noise: Floats,
) -> None:  # fmt: skip
    wrap, bins = len(quiet) - 1, periods.shape[2]
    rows, normal, right = (
        np.zeros((EARLIER + 2, bins)),
        np.zeros((EARLIER + 1, EARLIER + 1)),
        np.zeros(EARLIER + 1),
    )
    explained = np.zeros(EARLIER + 1)
    for c in range(len(clean)):
        now = periods[c, pulses % (EARLIER + 1)]
        for j in range(bins):
            first, total = frame.onset + (j - lead) * width, np.nan
            if flags[c] & f.GAP:
                pass
            elif first >= blanks[c] and first + width <= frame.count:
                total = 0.0
                for i in range(first, first + width):
                    total += clean[c, i]
            elif first + width <= 0 and frame.start + first >= since:
                total = 0.0
                for i in range(first, first + width):
                    total += quiet[(frame.start + i) & wrap, c]
            now[j] = total / width
        # Row 0 is the last period's slope, which takes up the jitter of the stimulus within a sample.
        earlier, used = min(pulses, EARLIER), 0
        last = periods[c, (pulses + EARLIER) % (EARLIER + 1)]
        for j in range(1, bins - 1):
            total = rows[EARLIER + 1, used] = now[j]
            if total != total:
                continue
            slope = last[j + 1] - last[j - 1]
            rows[0, used] = slope if slope == slope else 0.0
            for k in range(1, earlier + 1):
                value = periods[c, (pulses - k) % (EARLIER + 1), j]
                rows[k, used] = value if value == value else 0.0
            used += last[j] == last[j]
        size = min(earlier + 1, used // BINS_PER_PREDICTOR)
        if size < 2:
            _follow(noise, c, now[:lead], np.nan)
            continue
        power = 0.0
        for j in range(used):
            power += rows[EARLIER + 1, j] ** 2
        for k in range(size):
            for other in range(k + 2):
                row, total = other if other <= k else EARLIER + 1, 0.0
                for j in range(used):
                    total += rows[k, j] * rows[row, j]
                if other <= k:
                    normal[k, other] = total
                else:
                    right[k] = explained[k] = total
        solve(normal, right, size)
        # The earlier periods bring their own voluntary EMG into the prediction.
        carried = 1.0
        for k in range(size):
            power, carried = power - right[k] * explained[k], carried + right[k] ** 2
        figures[f.VOLUNTARY, c] = math.sqrt(max(power, 0.0) / (used - size) / carried)
        _follow(noise, c, now[:lead], figures[f.VOLUNTARY, c])


@part
def _follow(noise: Floats, c: int, lead: Floats, unpredicted: float) -> None:
    """Update the noise. A response that varies is unpredictable too, so a long quiet lead sets a limit."""
    known = power = 0.0
    for value in lead:
        known, power = known + (value == value), power + (value * value if value == value else 0.0)
    level = unpredicted
    if known > len(lead) / 2 and not unpredicted < math.sqrt(power / known):
        level = math.sqrt(power / known)
    if level == level:
        noise[c] += (level - noise[c]) * (NOISE_GAIN if noise[c] > 0.0 else 1.0)
