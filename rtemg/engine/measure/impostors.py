"""Tells an M wave from what only looks like one: noise, what an artifact has left, another artifact, hum."""

import math
from typing import NamedTuple

import numpy as np

from rtemg.engine.measure.phases import FIRST_SHARE, MAIN_SHARE, Phases
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.grid import SLOWEST_PER_MS
from rtemg.engine.numeric.jit import Records, finite_part, part
from rtemg.engine.numeric.linear import bounds
from rtemg.results import Floats

# A wave is this many times the noise.
NOISE_FACTOR = 8.0
# An artifact may leave this share of the tail that was subtracted; one that is not sharp, of its own size.
LEFT_SHARE = 0.4
# No human muscle is well under way this soon.
PROMPT_MS = 3.0
# From 2 kHz up, no wave turns by this share of its amplitude within 0.1 ms or a sample.
BEND_SHARE = 0.45


class Candidate(NamedTuple):
    """What may be a wave on the channel `c`.

    Attributes:
        first, peak: Where the search began, and the largest phase's peak; places in the response.
        is_chosen: It lies in the user's M window, so it may come as early as it likes.
    """

    c: int
    first: int
    peak: int
    amplitude: float
    phases: Phases
    is_chosen: bool


@part
def is_impostor(response: Response, wave: Candidate, raw: Floats, mask: Records, tail_mv: float) -> bool:
    """Whether something that stands out from the noise is no M wave. `raw` is its channel's ring."""
    signal, per_ms = response.signal[wave.c, : response.length], response.per_ms
    if wave.amplitude <= _remnant(mask, tail_mv, wave.peak - response.first - mask.end):
        return True
    if _is_hum(signal[wave.first :], per_ms):
        return True
    if _has_edge(signal[wave.phases.begin : wave.phases.end], per_ms, wave.amplitude, mask.white):
        return True
    return not wave.is_chosen and (
        _is_prompt(response, wave, mask) or _is_recovery(response, wave, raw, mask)
    )


@part
def _remnant(mask: Records, tail: float, after: int) -> float:
    """How much the artifact alone may have left, `after` this many samples."""
    if mask.end == 0 or mask.windowed:
        return 0.0
    # A tail near the spike's size is the spike dying away, as is any that follows an unfinished mask.
    share = 1.0 if mask.left else min(max(LEFT_SHARE, 2 * tail / mask.size), 1.0)
    ringing = 0.0 if mask.sharp else LEFT_SHARE * mask.size * math.exp(-after / (0.7 * mask.end + 1))
    return float(max(share * tail, ringing, mask.left))


@part
def _is_prompt(response: Response, wave: Candidate, mask: Records) -> bool:
    """Whether it starts with the stimulus. After a sharp artifact, only its peak can show that."""
    soon = response.onset + round(PROMPT_MS * response.per_ms)
    if wave.peak < soon - 0.5 * response.per_ms:
        return True
    if wave.first > soon or (mask.sharp and response.per_ms >= SLOWEST_PER_MS):
        return False
    signal = response.signal[wave.c, : response.length]
    least, most = bounds(signal[wave.first : soon + 1])
    before = signal[response.first - 1]
    return bool(max(most - before, before - least) > MAIN_SHARE * wave.amplitude)


@part
def _is_recovery(response: Response, wave: Candidate, raw: Floats, mask: Records) -> bool:
    """Whether it starts at the mask and turns only once in the raw signal, as a recovering amplifier does."""
    is_apart = wave.phases.begin > wave.first + 1.5 * response.per_ms and not wave.phases.remnant
    if is_apart or wave.amplitude > mask.size:
        return False
    # Sums over `width` samples leave out what rings near the sample rate; a long artifact rings more.
    width, ringing = max(round(response.per_ms), 3), 25 if mask.end > PROMPT_MS * response.per_ms else 100
    swing = width * max(FIRST_SHARE * wave.amplitude + mask.size / ringing, 4 * response.noise[wave.c])
    swings, way, value, low, high, up, down = 0, 0, 0.0, np.inf, -np.inf, 0.0, 0.0
    for i in range(wave.first, response.length):
        slope = raw[(response.start + i) & (len(raw) - 1)]
        if i >= wave.first + width:
            slope -= raw[(response.start + i - width) & (len(raw) - 1)]
            up, down = max(up, slope), max(down, -slope)
        value += slope
        if i >= wave.first + width - 1:
            low, high = min(low, value), max(high, value)
            rises = way <= 0 and value - low > swing
            if rises or (way >= 0 and high - value > swing):
                swings, way, low, high = swings + 1, 1 if rises else -1, value, value
    return swings < 2 or (swings < 3 and min(up, down) < MAIN_SHARE * max(up, down))


@part
def _is_hum(signal: Floats, per_ms: float) -> bool:
    """Whether it repeats itself at mains rate: hum in step with the train looks like a response."""
    stride = max(1, round(per_ms))
    for period_ms in (20.0, 1e3 / 60):
        lag, both, power = round(period_ms * per_ms), 0.0, 0.0
        for i in range(0, len(signal) - lag if len(signal) > 1.8 * lag else 0, stride):
            both, power = both + signal[i] * signal[i + lag], power + signal[i] ** 2 + signal[i + lag] ** 2
        if both > power / 3:
            return True
    return False


@finite_part
def _has_edge(wave: Floats, per_ms: float, amplitude: float, white: float) -> bool:
    """Whether it bends more sharply than a muscle can: then it is another stimulator's artifact."""
    bend, step = 0.0, max(1, round(per_ms / 10))
    middle, after = wave[step:], wave[2 * step :]
    for i in range(len(after)):
        here = abs(wave[i] - 2.0 * middle[i] + after[i])
        bend = here if here > bend else bend
    return bend > BEND_SHARE * max(1.0, 2.0 / per_ms) ** 2 * amplitude + 2 * NOISE_FACTOR * white
