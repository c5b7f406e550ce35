"""The engine on the simulator's whole rigs, without a trigger: a table of docs/accuracy.md."""

import numpy as np

import hil_sim
from tests.engine.runs import stream

SETTLE_S = 3


def figures(name, seed):
    """Of the worst muscle: the error, the share of its stimuli that are not valid, and fatigue's error."""
    rig = hil_sim.scenario(name, seed)
    truth, rate_hz = hil_sim.simulate(rig, 40 if name == "pulses-single" else 12), rig.sample_rate_hz
    run, rows = stream(truth.emg_mv, rate_hz), []
    part = slice(round(SETTLE_S * rate_hz), -round(0.1 * rate_hz))
    for c in sorted({pulse.output for pulse in truth.pulses}):
        own = [
            p for p in truth.pulses if p.output == c and part.start < p.sample < len(truth.emg_mv) + part.stop
        ]
        own = [pulse for pulse in own if pulse.amplitude_mv[c] > 0]
        wanted = truth.wanted_mv[part, c]
        error = np.std(run.clean_mv[part, c] - wanted) / np.std(wanted if own else truth.emg_mv[part, c])
        if not own:
            return error, np.nan, np.nan
        lags_ms = (run["sample"][run["valid"][:, c], None] - [pulse.sample for pulse in own]) / rate_hz * 1e3
        latest = np.searchsorted(run["sample"], own[-1].sample + 0.004 * rate_hz) - 1
        shown = np.nan_to_num(run["fatigue"][latest, c]) if run.pulses else 0
        true = 1 - 1 / np.array([p.stretch_span for p in own if p.time_s >= own[-1].time_s - 1])
        invalid = 1 - ((lags_ms > -9) & (lags_ms < 4)).any(axis=0).mean()
        rows.append((error, invalid, max(true.min() - shown, shown - true.max(), 0)))
    return np.max(rows, axis=0)


def rigs(seeds):
    rows = [["Rig", "Error (worst)", "Not valid (worst)", "Error of the final fatigue (worst)"]]
    for name in hil_sim.RIGS:
        found = np.transpose([figures(name, seed) for seed in range(seeds // 2)])
        cells = [
            "" if np.isnan(values).all() else f"{np.median(values):{form}} ({values.max():{form}})"
            for values, form in zip(found, (".2f", ".0%", ".2f"), strict=True)
        ]
        rows.append([f"`{name}`", *cells])
    return rows
