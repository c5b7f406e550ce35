"""Yochum and Binczak: the ranking of wavelets, and the mask beside the other removers."""

from dataclasses import replace

import numpy as np

import hil_sim
from hil_sim.train import phases
from rtemg import methods
from rtemg.core.config import WAVELETS
from tests.studies.common import engine, error, medians

SCENARIOS = (
    "saturated",
    "clinical",
    "small-artifact",
    "slow-artifact",
    "both-tails",
    "width-change",
    "mains",
)
RATE_HZ = 10_000
# The paper's amplifier turned a pulse of 1 ms into an artifact of 3.8 ms.
HELD_MS = 2.8


def removers():
    rows = [["Scenario", "Raw", "Engine", "Paper", "Paper, learnt wavelet", "Fixed window", "EMD"]]
    for name in SCENARIOS:
        runs = []
        for seed in range(5):
            rig = hil_sim.scenario(name, seed)
            run, rate_hz = hil_sim.simulate(rig, 8), rig.sample_rate_hz
            emg = run.emg_mv - np.median(run.emg_mv)
            results = [
                emg,
                engine(run.emg_mv, rate_hz).clean_mv,
                methods.wavelet_mask(emg, rate_hz).clean,
                methods.wavelet_mask(emg, rate_hz, wavelet="learnt").clean,
                methods.fixed_window(emg, rate_hz, run.trigger),
                methods.remove_by_emd(emg, rate_hz).clean,
            ]
            runs.append([error(clean, run.wanted_mv, rate_hz) for clean in results])
        rows.append([f"`{name}`", *medians(runs)])
    return rows


def paper_trains():
    """Five muscles, each with ten trains drawn from the paper's ranges, behind a saturating amplifier."""
    rng = np.random.default_rng(0)
    for muscle in range(5):
        rig = hil_sim.scenario("saturated", muscle, sample_rate_hz=RATE_HZ)
        for shape in 2 * hil_sim.SHAPES:
            pulse_ms = rng.uniform(0.5, 2)
            train = hil_sim.Train(
                rng.uniform(30, 60), shape=shape, rate_hz=10 ** rng.uniform(1, 2), start_s=0.05
            )
            parts = phases(train, 1.0)
            yield replace(
                rig,
                train=replace(train, width_us=1e3 * pulse_ms / parts[-1][1]),
                amplifier=replace(rig.amplifier, hold_ms=HELD_MS / len(parts)),
                muscle=replace(rig.muscle, latency_ms=pulse_ms + HELD_MS + 0.5),
            )


def ranking():
    runs, engine_errors = {name: [] for name in (*WAVELETS, "learnt")}, []
    for rig in paper_trains():
        run = hil_sim.simulate(rig, 6)
        scores = methods.rank_wavelets(run.emg_mv, RATE_HZ, wavelets=runs)
        best = max(score.distance for score in scores if score.wavelet != "learnt")
        for score in scores:
            clean = methods.wavelet_mask(run.emg_mv, RATE_HZ, wavelet=score.wavelet).clean
            runs[score.wavelet].append(
                [score.distance / best, score.overlap, error(clean, run.wanted_mv, RATE_HZ)]
            )
        engine_errors.append(error(engine(run.emg_mv, RATE_HZ).clean_mv, run.wanted_mv, RATE_HZ))

    def errors(values):
        return [f"{np.median(values):.3f}", str(np.sum(np.less(values, 0.05)))]

    rows = [["Wavelet", "Distance (quartiles)", "Overlap", "Worst overlap", "Error", "Trains under 0.05"]]
    for name in sorted(runs, key=lambda name: -np.median(runs[name], axis=0)[0].round(6)):
        distances, overlaps, mask_errors = np.transpose(runs[name])
        low, middle, high = np.percentile(distances, [25, 50, 75])
        spread = f"{middle:.2f} ({low:.2f} to {high:.2f})"
        rows.append(
            [name, spread, f"{np.median(overlaps):.3f}", f"{overlaps.max():.3f}", *errors(mask_errors)]
        )
    return [*rows, ["engine", "", "", "", *errors(engine_errors)]]
