"""The HD-EMG filters on simulated electrode grids."""

from dataclasses import replace

import numpy as np

import hil_sim
from rtemg import methods
from tests.studies.common import engine, error, medians

RATE_HZ, SEEDS = 2_000, range(10)


def filters():
    kinds = {
        "ECG, drift and noise": {},
        "Drift and noise": {"ecg_mv": 0},
        "Mains and noise": {"ecg_mv": 0, "drift_mv": 0},
    }
    columns = []
    for kind, changes in kinds.items():
        runs = []
        for seed in SEEDS:
            rig = hil_sim.scenario("grid", seed)
            mains_mv = rig.background.voluntary_mv / 2 * kind.startswith("Mains")
            run = hil_sim.simulate(
                replace(rig, background=replace(rig.background, mains_mv=mains_mv, **changes)), 8
            )
            emg = run.emg_mv
            level = methods.remove_baseline(emg, RATE_HZ)
            no_heart = methods.remove_ecg(level, RATE_HZ)
            results = {
                "Raw": emg,
                "`baseline`": level,
                '`baseline`, `cutoff_hz="search"`': methods.remove_baseline(emg, RATE_HZ, cutoff_hz="search"),
                "`ecg`": methods.remove_ecg(emg, RATE_HZ),
                "`baseline,ecg`": no_heart,
                "`baseline,ecg,cca`": methods.cca_denoise(no_heart, RATE_HZ),
                "The same, `max_ratio=4` as published": methods.cca_denoise(no_heart, RATE_HZ, max_ratio=4),
                "Engine": engine(emg, RATE_HZ).clean_mv,
            }
            errors = [error(clean, run.wanted_mv, RATE_HZ) for clean in results.values()]
            runs.append([*errors, not np.array_equal(results["`ecg`"], emg)])
        found = f"{sum(run[-1] for run in runs)} of {len(runs)}"
        columns.append([kind, *medians(runs)[:-1], found])
    return list(zip(["Filters", *results, "Grids in which ECG was found"], *columns, strict=True))
