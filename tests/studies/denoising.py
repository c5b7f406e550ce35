"""Hussain et al.: denoising against a known clean signal, and the fall of frequency with fatigue."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io import wavfile

import hil_sim
import rtemg
from rtemg import methods
from rtemg.core.config import DENOISE_WAVELETS
from tests.studies.common import SETTLE_S, error, medians


def against_truth():
    voluntary = {"train": None, "background": hil_sim.Background(voluntary_mv=0.2, effort_period_s=2)}
    signals = {
        "M waves, 10 kHz": (10_000, {}),
        "Voluntary, 10 kHz": (10_000, voluntary),
        "Voluntary, 1 kHz": (1_000, voluntary),
    }
    rows = [["Signal", "Threshold", "Noisy", *DENOISE_WAVELETS]]
    for name, (rate_hz, settings) in signals.items():
        for threshold in ("soft", "hard"):
            runs = []
            for seed in range(5):
                wanted = hil_sim.simulate(hil_sim.Scenario(rate_hz, seed=seed, **settings), 6).wanted_mv
                noisy = wanted + np.random.default_rng(seed).normal(0, wanted.std() / 10**0.5, wanted.shape)
                results = [
                    methods.wavelet_denoise(noisy, rate_hz, wavelet=wavelet, threshold=threshold)
                    for wavelet in DENOISE_WAVELETS
                ]
                runs.append([error(found, wanted, rate_hz) for found in (noisy, *results)])
            rows.append([name, threshold, *medians(runs)])
    return rows


def in_the_engine():
    rows = [["`Config.denoise`", "Pulses valid (%)", "Amplitude error (%)", "Stretch error (%)"]]
    for wavelet in (None, *DENOISE_WAVELETS):
        runs = []
        for seed in range(5):
            rig = hil_sim.scenario("clinical", seed, sample_rate_hz=10_000)
            rig = replace(rig, background=hil_sim.Background(noise_mv=abs(rig.muscle.amplitude_mv) / 100))
            run = hil_sim.simulate(rig, 8)
            pulses = (
                rtemg.Engine(rtemg.Config(10_000, denoise=wavelet)).process(run.emg_mv, run.trigger).pulses
            )
            pulses = [pulse for pulse in pulses if pulse.time_s > SETTLE_S]
            valid = [pulse for pulse in pulses if pulse.valid[0]]
            true = [min(run.pulses, key=lambda truth: abs(truth.sample - pulse.sample)) for pulse in valid]
            ratios = [
                (p.amplitude_mv[0] / t.amplitude_mv[0], p.stretch[0] / t.stretch)
                for p, t in zip(valid, true, strict=True)
            ]
            errors = np.median(np.abs(np.subtract(ratios, 1)), axis=0) if valid else (np.nan, np.nan)
            runs.append(100 * np.array([len(valid) / len(pulses), *errors]))
        rows.append([str(wavelet), *medians(runs, ".1f")])
    return rows


def recorded_fatigue():
    if not (folder := os.environ.get("RTEMG_RECORDINGS")):
        print("fatigue: skipped, since RTEMG_RECORDINGS names no folder of recordings", file=sys.stderr)
        return None
    rows = [["Recording", "Mean frequency (Hz)", "Median frequency (Hz)"]]
    for path in sorted(Path(folder, "byb-wav").glob("*.wav")):
        rate_hz, emg = wavfile.read(path)
        trend = methods.frequency_trend(
            methods.wavelet_denoise(emg.reshape(len(emg), -1)[:, 0], rate_hz), rate_hz
        )
        quarters = [
            [np.median(part) for part in np.array_split(hz, 4)] for hz in (trend.mnf_hz, trend.mdf_hz)
        ]
        rows.append([f"`{path.stem}`", *(f"{first:.0f} to {last:.0f}" for first, *_, last in quarters)])
    return rows
