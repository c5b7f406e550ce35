"""The engine on the simulator's whole rigs, without a trigger: a table of docs/accuracy.md."""

import numpy as np

import hil_sim
from tests.engine.rigs import figures


def rigs(seeds):
    rows = [
        [
            "Rig",
            "Error (worst)",
            "Measured wrongly (worst)",
            "Not valid (worst)",
            "Error of the final fatigue (worst)",
        ]
    ]
    for name in hil_sim.RIGS:
        found = np.transpose([figures(name, seed) for seed in range(seeds // 2)])
        cells = [
            "" if np.isnan(values).all() else f"{np.median(values):{form}} ({values.max():{form}})"
            for values, form in zip(found, (".2f", ".0%", ".0%", ".2f"), strict=True)
        ]
        rows.append([f"`{name}`", *cells])
    return rows
