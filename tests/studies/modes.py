"""Pilkar et al.'s second test: voluntary EMG plus a train of Gaussian pulses."""

import numpy as np
from scipy.signal import csd, gausspulse

import hil_sim
from rtemg import methods
from tests.studies.common import engine, error, medians

RATE_HZ, TRAIN_HZ, ONSET_S, EMG_MV = 10_000, 35, 3.0, 0.2
# One cycle lasts as long as the paper's two phases of 300 µs.
PULSE_HZ, PULSE_MV = 1 / 600e-6, 4.0
BANDS_HZ = ((20, 75), (75, 300))


def lost(clean, wanted, band_hz):
    """Share of the EMG's power in the band that is missing; what a remover adds does not make up for it."""
    frequencies, cross = csd(wanted, clean, RATE_HZ, nperseg=2_048)
    power = csd(wanted, wanted, RATE_HZ, nperseg=2_048)[1].real
    inside = (frequencies >= band_hz[0]) & (frequencies < band_hz[1])
    return 1 - (cross.real**2 / power)[inside].sum() / power[inside].sum()


def second_test():
    runs = {}
    for seed in range(5):
        background = hil_sim.Background(voluntary_mv=EMG_MV, voluntary_start_s=ONSET_S)
        run = hil_sim.simulate(hil_sim.Scenario(RATE_HZ, seed=seed, train=None, background=background), 6)
        wanted, periods = run.wanted_mv[:, 0], np.arange(len(run.emg_mv)) / RATE_HZ * TRAIN_HZ
        emg = run.emg_mv[:, 0] + PULSE_MV * gausspulse((periods % 1 - 0.5) / TRAIN_HZ, PULSE_HZ, bw=1)
        results = {"Raw": emg}
        for name, drop in {
            "first mode": 1,
            "first 2 modes, as published": 2,
            "first 3": 3,
            "automatic": None,
        }.items():
            results[f"EMD, {name}"] = methods.remove_by_emd(emg, RATE_HZ, drop=drop).clean
        results["Engine"] = engine(emg, RATE_HZ).clean_mv[:, 0]
        for name, clean in results.items():
            bursts = methods.burst_onsets(clean, RATE_HZ, smoothing_ms=1e3 / TRAIN_HZ)
            late_ms = 1e3 * abs(bursts[0, 0] - ONSET_S) if len(bursts) else np.inf
            losses = [100 * lost(clean, wanted, band_hz) for band_hz in BANDS_HZ]
            runs.setdefault(name, []).append([error(clean, wanted, RATE_HZ), *losses, late_ms])
    rows = [["Remover", "Error", "Lost, 20 to 75 Hz (%)", "Lost, 75 to 300 Hz (%)", "Onset error (ms)"]]
    for name, figures in runs.items():
        rows.append(
            [
                name,
                medians(figures)[0],
                *(cell.replace("inf", "missed") for cell in medians(figures, "z.0f")[1:]),
            ]
        )
    return rows
