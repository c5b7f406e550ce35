"""The artifact removers side by side on one stretch of a recording: what `rtemg compare` shows."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from rtemg.core import checks
from rtemg.core.config import WAVELETS
from rtemg.core.errors import InputError
from rtemg.core.extras import install_hint
from rtemg.core.results import Bools, Flag, Floats, Pulse
from rtemg.core.stream import Stimulus
from rtemg.methods import _input, pipeline
from rtemg.methods._input import Indices, samples
from rtemg.methods.masking import LEARNT, MIN_ARTIFACTS, WaveletScore, rank_wavelets, wavelet_mask

# The length of the paper's trains.
DURATION_S = 6.0
# Each response is shown from a little before its stimulus to the next one, or this long after it.
BEFORE_MS, AFTER_MS = 3.0, 40.0
# An artifact may start this long before its onset.
LEAD_MS = 1.0


class Trace(NamedTuple):
    """What one remover leaves of the stretch.

    Attributes:
        responses: (pulses, samples), cut out about each onset.
        cut_share: Of the pulses, at each of those samples.
        edge_left: Its sharpest bend from one stimulus to the next, over that of the raw signal.
        peak_to_peak: Of the responses. Both are medians of the pulses.
    """

    name: str
    clean: Floats
    cut: Bools
    responses: Floats
    cut_share: Floats
    edge_left: float
    peak_to_peak: float


class Comparison(NamedTuple):
    """One channel of one stretch.

    Attributes:
        start: The stretch's first sample.
        response_ms: Time since the onset, for the columns of `Trace.responses`.
        traces: The raw signal less its offset, then each remover's result.
        notes: What had to be left out, and why.
    """

    channel: int
    sample_rate_hz: float
    start: int
    response_ms: Floats
    traces: list[Trace]
    ranking: list[WaveletScore]
    notes: list[str]


def compare(
    emg_mv: Floats,
    rate_hz: float,
    trigger: Bools | None = None,
    stimuli: Sequence[Stimulus] = (),
    *,
    start_s: float | None = None,
    duration_s: float = DURATION_S,
) -> Comparison:
    """Compare on the channel of `emg_mv`, (n, channels), with the clearest responses.

    Without `start_s`, the stretch is one that holds the most stimuli.
    """
    length = samples(1e3 * checks.positive("the duration", duration_s), rate_hz)
    if start_s is not None and not 0 <= start_s * rate_hz < len(emg_mv):
        raise InputError(f"the start is {start_s:g} s, but the recording lasts {len(emg_mv) / rate_hz:g} s")
    # The engine gets the whole record, so that it has settled as it would have in a run.
    engine = pipeline.run_engine(emg_mv, rate_hz, trigger, stimuli)
    if start_s is None:
        start = min(_busiest(engine.pulses, length, rate_hz), max(0, len(emg_mv) - length))
    else:
        start = int(start_s * rate_hz)
    part = slice(start, start + length)
    pulses = [pulse for pulse in engine.pulses if part.start <= pulse.sample < min(part.stop, len(emg_mv))]
    if len(pulses) < MIN_ARTIFACTS:
        where = "the recording" if not engine.pulses else f"the {duration_s:g} s from {start / rate_hz:g} s"
        raise InputError(
            f"{where} holds {len(pulses)} stimuli, and a comparison needs {MIN_ARTIFACTS}; "
            "choose other channels, a trigger or another stretch"
        )
    channel = _clearest(pulses)
    onsets = np.array([pulse.sample - start for pulse in pulses])
    # The responses that are overlaid are those to the channel's own train.
    own = np.array([not pulse.flags[channel] & Flag.OTHER_MUSCLE for pulse in pulses])
    record = _input.signal(emg_mv[part, channel : channel + 1])
    raw = record.restored(record.values - np.median(record.values))

    results = {
        "raw": (raw, np.zeros(raw.shape, bool)),
        "engine": (engine.clean_mv[part, [channel]], engine.blanked[part, [channel]]),
        "paper": pipeline.remove(raw, rate_hz, "paper", onsets.tolist()),
    }
    ranking, notes = [], []
    try:
        ranking = rank_wavelets(raw, rate_hz, wavelets=(*WAVELETS, LEARNT))
        learnt = wavelet_mask(raw, rate_hz, wavelet=LEARNT)
        results["paper, learnt wavelet"] = learnt.clean, ~learnt.mask
    except InputError as error:
        notes.append(f"The wavelets are not ranked: {error}.")
    results["window"] = pipeline.remove(raw, rate_hz, "window", onsets.tolist())
    if find_spec("emd"):
        results["emd"] = pipeline.remove(raw, rate_hz, "emd", onsets.tolist())
    else:
        notes.append(f"EMD is left out; install it with: {install_hint('methods')}")

    onsets = onsets[own] if own.sum() > 1 else onsets
    after = min(samples(AFTER_MS, rate_hz), int(np.median(np.diff(onsets))) - samples(LEAD_MS, rate_hz))
    offsets = np.arange(-samples(BEFORE_MS, rate_hz), max(after, 2))
    # What a remover misses may lie anywhere: at the rim of its mask, or at another output's stimulus.
    period = np.arange(-samples(LEAD_MS, rate_hz), max(after, 2))
    raw_edge, traces = _median_range(np.diff(_about(raw, onsets, period), 2)), []
    for name, (clean, cut) in results.items():
        left = _median_range(np.diff(_about(clean, onsets, period), 2)) / raw_edge if raw_edge else np.nan
        responses, share = _about(clean, onsets, offsets), _about(cut * 1.0, onsets, offsets).mean(axis=0)
        traces.append(Trace(name, clean[:, 0], cut[:, 0], responses, share, left, _median_range(responses)))
    return Comparison(channel, rate_hz, start, offsets / rate_hz * 1e3, traces, ranking, notes)


def _busiest(pulses: Sequence[Pulse], length: int, rate_hz: float) -> int:
    """The start of the middle one among the stretches with about the most pulses; ramps lie at the ends."""
    if not pulses:
        return 0
    onsets = np.array([pulse.sample for pulse in pulses])
    starts = np.maximum(onsets - samples(BEFORE_MS, rate_hz), 0)
    counts = np.searchsorted(onsets, starts + length) - np.arange(len(onsets))
    best = np.flatnonzero(counts >= 0.99 * counts.max())
    return int(starts[best[len(best) // 2]])


def _clearest(pulses: Sequence[Pulse]) -> int:
    """The channel whose measured waves add up to the largest; without any, that with the most artifact."""
    total = np.zeros((max(len(pulse.wave_mv) for pulse in pulses), len(pulses[0].flags)))
    for pulse in pulses:
        total[: len(pulse.wave_mv)] += np.nan_to_num(pulse.wave_mv) * pulse.measured
    artifacts = np.nansum([pulse.artifact_mv for pulse in pulses], axis=0)
    return int((np.ptp(total, axis=0) if total.any() else artifacts).argmax())


def _about(column: Floats, onsets: Indices, offsets: Indices) -> Floats:
    return np.take(column[:, 0], onsets[:, None] + offsets, mode="clip")


def _median_range(shots: Floats) -> float:
    ranges = np.ptp(shots, axis=1)
    ranges = ranges[~np.isnan(ranges)]
    return float(np.median(ranges)) if len(ranges) else np.nan
