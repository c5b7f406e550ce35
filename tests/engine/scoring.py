"""The engine's output on a simulated run, set against the truth."""

from typing import NamedTuple

import numpy as np

from tests.engine.runs import error

# The engine has learnt the rig by then. The last pulses of a run are cut short.
SETTLE_S, SPARE_S = 2.0, 0.2
TOLERANCE_MS = 1.0


class Score(NamedTuple):
    """Of one channel.

    Attributes:
        error: Of the clean signal, over the wanted signal's RMS; over the input's where nothing is wanted.
        wrong: Pulses missed or invented, over the true ones.
        valid: Share of the true pulses that are valid.
        stretch, amplitude: 95th percentile and median of the relative error, over valid pulses; 0 for none.
    """

    error: float
    wrong: float
    valid: float
    stretch: float
    amplitude: float


def scored(truth, rate_hz):
    return slice(round(SETTLE_S * rate_hz), len(truth.emg_mv) - round(SPARE_S * rate_hz))


def clean_error(clean_mv, truth, rate_hz, channel=0):
    part = scored(truth, rate_hz), channel
    wanted = truth.wanted_mv[part]
    return error(clean_mv[part], wanted) if wanted.any() else clean_mv[part].std() / truth.emg_mv[part].std()


def pair(run, truth, rate_hz):
    """(found, true) pulses of the scored part, the number of true ones, and the number invented."""
    part, onsets = scored(truth, rate_hz), np.array([pulse.sample for pulse in truth.pulses])
    inside = (onsets >= part.start) & (onsets < part.stop)
    found, invented = {}, 0
    for pulse in run.pulses:
        k = np.abs(onsets - pulse.sample).argmin()
        if abs(onsets[k] - pulse.sample) <= TOLERANCE_MS * rate_hz / 1e3 and k not in found:
            found[k] = pulse
        else:
            invented += part.start <= pulse.sample < part.stop
    return [(pulse, truth.pulses[k]) for k, pulse in found.items() if inside[k]], inside.sum(), invented


def score(run, truth, rate_hz, channel=0):
    pairs, count, invented = pair(run, truth, rate_hz)
    errors = [
        (
            found.stretch[channel] / true.stretch,
            found.amplitude_mv[channel] / (true.amplitude_mv[channel] or np.nan),
        )
        for found, true in pairs
        if found.valid[channel]
    ]
    stretch, amplitude = np.abs(np.array(errors or [(1, 1)]) - 1).T
    return Score(
        clean_error(run.clean_mv, truth, rate_hz, channel),
        (count - len(pairs) + invented) / count,
        len(errors) / count,
        np.percentile(stretch, 95),
        np.median(amplitude),
    )


def envelopes(run, voluntary_mv, rate_hz, channel=0, window_s=0.25):
    """The RMS of `voluntary_rms_mv` and that of a signal, over successive windows of the train."""
    window = round(window_s * rate_hz)
    bins, power = run["sample"] // window, run["voluntary_rms_mv"][:, channel] ** 2
    known = np.isfinite(power) & (run["time_s"] >= SETTLE_S)
    rows = [
        (power[known & (bins == k)].mean(), np.mean(voluntary_mv[k * window : (k + 1) * window] ** 2))
        for k in np.unique(bins[known])
    ]
    return np.sqrt(rows).T
