"""What a stimulus looks like: its form on one channel, for a matched filter, and its size on all of them."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import direct, kernel, part
from rtemg.engine.numeric.linear import LEARNING, larger

# A form runs from this long before the stimulus to this long after it; a blunt artifact's runs on.
FORM_MS, BLUNT_FORM_MS = (0.5, 2.5), 3.0
# The sizes cover stimulator channels that fire in turn, and hardly any wave.
SIZES_MS = 4.0


class Look(NamedTuple):
    """One channel's second difference over `lag` samples, every `step` from `lead` before the stimulus."""

    channel: int
    lag: int
    lead: int
    step: int
    form: Floats

    @classmethod
    def at(cls, ring: Floats, grid: Grid, sample: int, channel: int, lag: int) -> "Look":
        length = round((sum(FORM_MS) + (BLUNT_FORM_MS if lag > grid.bin else 0.0)) * grid.per_ms)
        lead, form = grid.samples(FORM_MS[0]), np.empty(length // grid.fine + 1)
        direct(_copy)(ring, channel, sample - lead, grid.fine, lag, form)
        return cls(channel, lag, lead, grid.fine, form)

    @property
    def length(self) -> int:
        """Samples after the stimulus that it covers."""
        return len(self.form) * self.step - self.lead


@part
def _bend(signal: Floats, sample: int, lag: int) -> float:
    wrap = len(signal) - 1
    return float(
        signal[sample & wrap] - 2 * signal[(sample - lag) & wrap] + signal[(sample - 2 * lag) & wrap]
    )


@kernel
def _copy(ring: Floats, channel: int, start: int, step: int, lag: int, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = _bend(ring[:, channel], start + k * step, lag)


@kernel
def match(ring: Floats, look: Look, sample: int, reach: int) -> tuple[float, float, int]:
    """The best correlation with `look` within `reach` of `sample`, how many times as large, and where."""
    signal, best, size, place = ring[:, look.channel], 0.0, 0.0, sample
    for start in range(sample - reach // look.step * look.step, sample + reach + 1, look.step):
        both = own = other = 0.0
        for k in range(len(look.form)):
            value = _bend(signal, start - look.lead + k * look.step, look.lag)
            both, own, other = both + value * look.form[k], own + value**2, other + look.form[k] ** 2
        if both > best * math.sqrt(own * other):
            best, size, place = both / math.sqrt(own * other), math.sqrt(own / other), start
    return best, size, place


def sizes(ring: Floats, noise: Floats, grid: Grid, sample: int) -> Floats:
    """(2, channels): the largest fourth difference after `sample`, or 0 in noise; and its uncertainty."""
    found = np.zeros((2, len(noise)))
    direct(_sizes)(ring, noise, grid, sample, found)
    return found


@kernel
def _sizes(ring: Floats, noise: Floats, grid: Grid, sample: int, found: Floats) -> None:
    wrap, lag = len(ring) - 1, min(2 * grid.fine, grid.bin)
    for i in range(sample, sample + round(SIZES_MS * grid.per_ms), grid.fine):
        a, b, m = ring[i & wrap], ring[(i - lag) & wrap], ring[(i - 2 * lag) & wrap]
        d, e = ring[(i - 3 * lag) & wrap], ring[(i - 4 * lag) & wrap]
        for c in range(ring.shape[1]):
            found[0, c] = larger(found[0, c], abs(a[c] + e[c] - 4 * (b[c] + d[c]) + 6 * m[c]))
    for c in range(ring.shape[1]):
        found[1, c] = 4 * noise[c] * math.sqrt(grid.fine)
        found[0, c] = found[0, c] if found[0, c] > 2 * found[1, c] else 0.0


@kernel
def unlikeness(found: Floats, usual: Floats) -> tuple[float, float]:
    """The share of `sizes` that no multiple of `usual` explains, and that multiple; 0, NaN if either is 0."""
    both = own = other = left = most = 0.0
    for c in range(len(usual)):
        both, own = both + found[0, c] * usual[c], own + found[0, c] ** 2
        most = larger(most, usual[c])
        other += usual[c] ** 2 if found[0, c] > 0.0 else 0.0
    if own == 0.0 or most == 0.0:
        return 0.0, np.nan
    size = both / other if other > 0.0 else 0.0
    for c in range(len(usual)):
        left += max(abs(found[0, c] - size * usual[c]) - found[1, c] * (2 - (found[0, c] > 0.0)), 0.0) ** 2
    return math.sqrt(left / own), size


@kernel
def learn_sizes(found: Floats, usual: Floats, shares: Floats, shows: Bools) -> bool:
    """Update a train's `usual` sizes, the `shares` of its stimuli that showed, and where it `shows`.

    Returns whether it shows everywhere.
    """
    is_seen = is_known = False
    for c in range(len(usual)):
        is_seen, is_known = is_seen or found[0, c] > 0.0, is_known or usual[c] > 0.0
    gain, everywhere = (LEARNING if is_known else 1.0) * is_seen, True
    for c in range(len(usual)):
        usual[c] += gain * ((found[0, c] if found[0, c] > 0.0 else min(usual[c], found[1, c])) - usual[c])
        shares[c] += gain * ((found[0, c] > 0.0) - shares[c])
        shows[c] = shares[c] > 0.3
        everywhere &= shows[c]
    return everywhere
