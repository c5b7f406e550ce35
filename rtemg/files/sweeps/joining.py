"""Separate sweeps, each the response to one stimulus, as one signal for the engine."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rtemg.channels.contents import BLOCK_SAMPLES, note_once
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk, Stimulus, part_of
from rtemg.files.sweeps.doublets import later_stimuli

# The rest before each sweep: longer than any response, so that none reaches the next sweep.
REST_S = 0.25
# A sweep's last value fades over this long: too slowly to pass for a wave or an artifact.
_FADE_S = 0.1
# An artifact this soon after a sweep's start is the stimulator's own delay: the sweep has no baseline.
_DELAY_S = 0.004


def joined(
    sweeps: Sequence[Chunk], onset: int | None, doses: Floats, rate_hz: float, notes: list[str]
) -> Iterator[Chunk]:
    """The sweeps without their offsets, and between them a rest with the noise of their baselines.

    A gap would upset the baseline, and a step or perfect silence would look like an event. The rest is marked
    as invented, so the engine ends each response with its sweep, and takes only these stimuli for pulses.

    Args:
        onset: The row of the stimulus in each sweep; None to look for its artifact.
        doses: (sweeps, 2), the current and the width.
    """
    shortest = min(len(sweep.emg_mv) for sweep in sweeps)
    stack = np.nan_to_num([sweep.emg_mv[:shortest] for sweep in sweeps])
    if onset is None:
        onset = _find_onset(stack, rate_hz)
        note_once(
            notes,
            f"Each stimulus is taken to lie {1e3 * onset / rate_hz:.1f} ms after the start of its sweep. "
            "If wrong, give --sweep-onset.",
        )
    if onset >= shortest:
        raise InputError(f"its sweeps last {1e3 * shortest / rate_hz:g} ms; give a --sweep-onset within them")
    quiet = stack[:, :onset] if onset >= 4 else stack
    # From the differences of neighbours, so that a slope or a wave does not count as noise.
    noise_mv = np.median(np.abs(np.diff(quiet, axis=1)), axis=(0, 1)) / 0.954
    dice, rest, start = np.random.default_rng(0), round(REST_S * rate_hz), 0
    fade = 0.5 + 0.5 * np.cos(np.pi * np.minimum(np.arange(1, rest + 1) / (_FADE_S * rate_hz), 1))[:, None]
    last_mv = np.zeros(stack.shape[2])

    def resting(first_mv: Floats) -> Chunk:
        noise = noise_mv * dice.standard_normal((rest, len(noise_mv)))
        return Chunk(fade * last_mv + fade[::-1] * first_mv + noise, invented=True)

    offsets_mv, later = np.median(quiet, axis=1), later_stimuli(stack, onset, rate_hz)
    if count := sum(map(bool, later)):
        note_once(notes, f"The artifact comes again in {count} of the sweeps, and gives a pulse each time.")
    for sweep, offset_mv, dose, rows in zip(sweeps, offsets_mv, doses.tolist(), later, strict=True):
        emg_mv = sweep.emg_mv - offset_mv
        # A sweep that begins with its stimulus begins with the artifact, which is no level to rest at.
        yield resting(np.nan_to_num(emg_mv[0]) * (onset > 0))
        whole = Chunk(emg_mv, other=sweep.other)
        for at in range(0, len(emg_mv), BLOCK_SAMPLES):
            stimuli = tuple(Stimulus(start + rest + row, *dose) for row in (onset, *rows) if not at)
            yield part_of(whole, at, at + BLOCK_SAMPLES)._replace(stimuli=stimuli)
        start, last_mv = start + rest + len(emg_mv), np.nan_to_num(emg_mv[-1])
    yield resting(np.zeros_like(last_mv))


def _find_onset(stack: Floats, rate_hz: float) -> int:
    """Where an artifact starts in (sweeps, rows, channels), if they begin with a baseline. Otherwise 0."""
    bends = np.abs(np.diff(stack, 2, axis=1)).mean(axis=0).max(axis=1)
    least = max(8 * np.median(bends), bends.max() / 20) if len(bends) else 0
    if not (loud := np.flatnonzero(bends > least)).size:
        return 0
    first, reach = int(loud[0]), math.ceil(0.002 * rate_hz)
    near = stack[:, first : first + reach + 2]
    # An artifact turns within a sample or two; the M wave of a sweep that shows none takes milliseconds.
    sharp = bends[first : first + reach].max() > 0.4 * np.ptp(near, axis=1).mean(axis=0).max()
    return first + 2 if sharp and first > _DELAY_S * rate_hz else 0
