"""Bentaleb et al.: the timing error of wave onsets against noise."""

import math

import numpy as np
from scipy.signal import butter, sosfiltfilt

import hil_sim
from rtemg import methods
from rtemg.engine.numeric.wavelets import ONSET_WAVELETS
from tests.studies.common import SETTLE_S, engine

RATE_HZ, DURATION_S, TRAIN_HZ = 10_000, 6, 20
# (signal to noise in dB, whether the noise lies above 1 kHz only, as the paper assumes)
NOISES = ((20, False), (10, False), (0, False), (-10, False), (-10, True), (-20, True))
# An onset further from the truth than this counts as a miss.
FOUND_MS = 10.0


def errors_ms(found_s, true_s):
    """For each wave that was found, the error of the nearest onset."""
    if not len(found_s):
        return np.empty(0)
    apart = 1e3 * (np.array(found_s) - true_s[:, None])
    nearest = apart[np.arange(len(true_s)), np.abs(apart).argmin(axis=1)]
    return nearest[np.abs(nearest) < FOUND_MS]


def against_noise():
    names, results, waves = (*ONSET_WAVELETS, "learnt", "engine"), {}, 0
    for seed in range(5):
        muscle = hil_sim.Muscle(tire_s=math.inf, variability=0.1)
        rig = hil_sim.Scenario(
            RATE_HZ, seed=seed, train=hil_sim.Train(rate_hz=TRAIN_HZ, start_s=0.02), muscle=muscle
        )
        run = hil_sim.simulate(rig, DURATION_S)
        wanted, true_s = run.m_wave_mv[:, 0], []
        for pulse in run.pulses:
            size = np.abs(wanted[pulse.sample :][: RATE_HZ // TRAIN_HZ])
            if SETTLE_S < pulse.time_s < DURATION_S - 0.1:
                true_s.append((pulse.sample + np.argmax(size > 0.1 * size.max()) - 0.5) / RATE_HZ)
        waves += len(true_s)
        for snr_db, high in NOISES:
            noise = np.random.default_rng(seed).normal(size=len(wanted))
            if high:
                noise = sosfiltfilt(
                    butter(4, 1_000, "highpass", fs=RATE_HZ, output="sos"), noise, padtype="even"
                )
            emg = wanted + noise * wanted.std() / noise.std() / 10 ** (snr_db / 20)
            for name in names:
                if name == "engine":
                    pulses = engine(emg + run.artifact_mv[:, 0], RATE_HZ, run.trigger).pulses
                    found_s = [
                        p.time_s + p.latency_ms[0] / 1e3 for p in pulses if np.isfinite(p.latency_ms[0])
                    ]
                else:
                    found_s = methods.wave_onsets(emg, RATE_HZ, wavelet=name)
                results.setdefault((name, snr_db, high), []).append(errors_ms(found_s, np.array(true_s)))

    def cell(runs):
        errors = np.concatenate(runs)
        if len(errors) < waves / 10:
            return "none"
        found = f" ({len(errors) / waves:.0%})" if len(errors) < 0.99 * waves else ""
        return f"{np.sqrt(np.mean(errors**2)):.2f}{found}"

    header = ["Wavelet", *(f"{snr_db} dB{', high' * high}".replace("-", "−") for snr_db, high in NOISES)]
    return [header, *([name, *(cell(results[name, *noise]) for noise in NOISES)] for name in names)]
