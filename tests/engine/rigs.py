"""The engine's output on one of the simulator's whole rigs, without a trigger, set against the truth."""

from typing import NamedTuple

import numpy as np

import hil_sim
from tests.engine.runs import stream

SETTLE_S = 3
# An amplitude that is off by this share is wrong.
WRONG_SHARE = 0.2


class Figures(NamedTuple):
    """Of the worst muscle. The last two are NaN where there is no wave.

    Attributes:
        error: Of the clean signal, over the wanted signal's RMS; over the input's where there is no wave.
        wrong: Measured pulses that are wrong or not this muscle's, over the muscle's stimuli.
        invalid: The share of its stimuli that are not valid.
        fatigue: How far the final fatigue lies outside the true values of the last second.
    """

    error: float
    wrong: float
    invalid: float
    fatigue: float


def figures(name, seed):
    rig = hil_sim.scenario(name, seed)
    truth, rate_hz = hil_sim.simulate(rig, 40 if name == "pulses-single" else 12), rig.sample_rate_hz
    run, rows = stream(truth.emg_mv, rate_hz), []
    part = slice(round(SETTLE_S * rate_hz), len(truth.emg_mv) - round(0.1 * rate_hz))
    scored = (run["sample"] > part.start) & (run["sample"] < part.stop)
    for c in sorted({pulse.output for pulse in truth.pulses}):
        given = [pulse for pulse in truth.pulses if pulse.output == c]
        own = [pulse for pulse in given if part.start < pulse.sample < part.stop]
        wanted, sizes = truth.wanted_mv[part, c], np.array([pulse.amplitude_mv[c] for pulse in given])
        error = np.std(run.clean_mv[part, c] - wanted) / np.std(
            wanted if sizes.any() else truth.emg_mv[part, c]
        )
        lags_ms = (run["sample"][:, None] - [pulse.sample for pulse in given]) / rate_hz * 1e3
        is_its = (lags_ms > -9) & (lags_ms < 4)
        is_right = (is_its & (np.abs(run["amplitude_mv"][:, c, None] - sizes) < WRONG_SHARE * sizes)).any(
            axis=1
        )
        wrong = (run["measured"][:, c] & scored & ~is_right).sum() / len(own)
        if not sizes.any():
            return Figures(error, wrong, np.nan, np.nan)
        is_valid = is_its[run["valid"][:, c]].any(axis=0)
        invalid = (
            1 - is_valid[[part.start < p.sample < part.stop and p.amplitude_mv[c] > 0 for p in given]].mean()
        )
        latest = np.searchsorted(run["sample"], own[-1].sample + 0.004 * rate_hz) - 1
        shown = np.nan_to_num(run["fatigue"][latest, c]) if run.pulses else 0
        true = 1 - 1 / np.array([p.stretch_span for p in own if p.time_s >= own[-1].time_s - 1])
        rows.append((error, wrong, invalid, max(true.min() - shown, shown - true.max(), 0)))
    return Figures(*np.max(rows, axis=0))
