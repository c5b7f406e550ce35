"""What a stimulator does in one response, and what the muscles do in answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtemg.core.config import MAX_RESPONSE_MS
from rtemg.core.results import Floats
from training.amplifiers import Amplifier
from training.chance import TIME_MS, Chance
from training.waves import Shape

# What begins later than this is a reflex. Its way through the spinal cord takes at least LOOP_MS more than
# the M wave's.
LATEST_MS, LOOP_MS = 15.0, 12.0


class Source(NamedTuple):
    """A stimulus: when its artifact starts and how large that is, and whether the engine knows of it."""

    at_ms: float
    size: float
    is_known: bool = False


class Stimulation(NamedTuple):
    """Times count from the mark of the stimulus.

    Attributes:
        period_ms: Infinite for a single sweep.
        ends_ms: Where the engine ends the response.
        beats_ms: The start of each period that reaches into it.
        sources: The stimuli of one period.
    """

    period_ms: float
    ends_ms: float
    beats_ms: list[float]
    sources: list[Source]


class Waves(NamedTuple):
    """On `TIME_MS`. The `foreign` wave is another output's. An early M wave is a human's within 3 ms."""

    m_wave: Floats
    reflex: Floats
    foreign: Floats
    is_early: bool


def draw_stimulation(d: Chance, per_ms: float) -> Stimulation:
    period_ms = np.inf if d.happens(0.45) else d.pick(*[d.even(24, 52)] * 3, d.log(9.8, 110), d.log(9.8, 40))
    # In a train the response ends at the next stimulus, unless that has not been found yet.
    ends_ms = min(MAX_RESPONSE_MS, np.inf if d.troubles(0.1) else period_ms - d.even(0.3, 2))
    beats_ms = [0.0]
    if period_ms < np.inf:
        earlier = min(d.pick(0, 1, 9, 9, 9), int(170 / period_ms))
        beats_ms += [k * period_ms for k in range(-earlier, int(53 / period_ms) + 1) if k]
    # The mark may be off, and the stimulus's sample is the first at or after it.
    start_ms = d.pick(0, 0, 0, d.even(-0.4, 0.6), d.even(0, 1.2), d.even(-3, 2.5) * d.troubles(1))
    start_ms -= d.even(0, 1 / per_ms)
    sources = [Source(start_ms, 1.0)]
    if period_ms < np.inf or d.happens(0.1):
        if d.troubles(0.35):  # Several outputs fire in slots.
            slot_ms, slots = d.pick(1.5, d.even(0.8, 3.2)), range(1, d.pick(2, 2, 3, 4))
            sources += [Source(start_ms + k * slot_ms, d.sign() * d.log(0.1, 6)) for k in slots]
            largest = max(abs(source.size) for source in sources)
            sources = [source._replace(size=source.size / largest) for source in sources]
        if d.troubles(0.35):  # Another fires anywhere in the period.
            at_ms = d.even(3, min(period_ms, MAX_RESPONSE_MS) - 2)
            sources.append(Source(at_ms, d.sign() * d.log(0.08, 2), d.happens(0.7 if at_ms > 8.8 else 0.2)))
    return Stimulation(period_ms, ends_ms, beats_ms, sources)


def draw_waves(d: Chance, shapes: Sequence[Shape], amplifier: Amplifier, stimulation: Stimulation) -> Waves:
    """An M wave of peak-to-peak 1 or none, and what comes with it. This may add to the `sources`."""
    shape, waves, (period_ms, _, _, sources) = d.one_of(shapes), np.zeros((3, len(TIME_MS))), stimulation
    # A muscle is usually nearest to the electrodes of its own output, whose artifact is then the largest.
    slots = [source for source in sources if source.at_ms < 7 and not source.is_known]
    own_ms = (max(slots, key=lambda source: abs(source.size)) if d.happens(0.7) else d.one_of(slots)).at_ms
    latency_ms, length_ms, is_small_animal = _timing(d, amplifier.per_ms, period_ms)
    if not is_small_animal:  # Skin and fat let nothing faster through, so many phases take their time.
        length_ms = min(max(length_ms, 1e3 * shape.cycles / d.log(300, 800)), 34)
    onset_ms = min(own_ms + latency_ms, LATEST_MS - 1)
    if d.happens(0.78):
        waves[0] = d.sign() * shape.at(onset_ms, length_ms)
    if period_ms > 45 and d.happens(0.5):
        earliest_ms = max(LATEST_MS + 1, (onset_ms + max(length_ms + 1, LOOP_MS)) * waves[0].any())
        late_ms = d.pick(d.even(16, 45), d.even(25, 38), earliest_ms + d.even(0, 8))
        if earliest_ms <= late_ms < 45:
            span_ms = max(min(length_ms * d.log(0.35, 1.2), 20), 4.5, 6 / amplifier.per_ms)
            size = d.sign() * d.pick(d.log(0.02, 1), d.log(0.2, 6), d.log(0.2, 6), d.log(3, 60))
            waves[1] = size * d.pick(shape, d.one_of(shapes)).at(late_ms, span_ms)
    other_ms = sources[-1].at_ms + d.even(2, 7)
    if period_ms > 24 and d.happens(0.08):  # The stimulus is another muscle's, and falls on this one's wave.
        earlier_ms = d.even(-22, -6)
        waves[:2], waves[2] = 0, d.sign() * shape.at(earlier_ms + latency_ms, length_ms)
        sources.append(Source(earlier_ms, d.sign() * d.log(0.5, 8), True))
    elif period_ms < np.inf and other_ms > LATEST_MS + 2 and d.happens(0.7):
        size = d.sign() * d.log(0.01, 0.15 if waves[0].any() else 2)
        waves[2] = size * d.one_of(shapes).at(other_ms, d.log(6, 25))
    if d.happens(0.85):
        sizes = np.ptp(waves, axis=1)
        waves = np.fft.irfft(np.fft.rfft(waves) * amplifier.low_pass * amplifier.high_pass)
        waves *= (sizes / (np.ptp(waves, axis=1) + 1e-300))[:, None]
    return Waves(waves[0], waves[1], waves[2], latency_ms < 3 and not is_small_animal)


def _timing(d: Chance, per_ms: float, period_ms: float) -> tuple[float, float, bool]:
    """The M wave's latency and length, and whether it is a small animal's."""
    if per_ms > 8 and period_ms > 20 and d.happens(0.16):
        return d.even(0.5, 2), d.log(1.5, 5), True
    latency_ms = d.pick(d.even(1.5, 5), d.even(2, 8), d.even(2, 10), d.even(3, 14))
    length_ms = d.pick(d.log(4.5, 32), d.log(4.5, 32), d.even(7, 22), d.even(7, 22), d.even(15, 34))
    if period_ms < np.inf and d.happens(0.25):  # The electrodes lie on the stimulated muscle.
        latency_ms = d.even(0.8, 3.5)
    if period_ms < 20 and d.happens(0.5):
        latency_ms, length_ms = d.even(1.2, 3.5), d.even(0.3, 0.7) * period_ms
    return latency_ms, max(length_ms, 6 / per_ms), False
