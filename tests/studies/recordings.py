"""The engine on the public recordings: the first table of docs/accuracy.md."""

import os
from pathlib import Path

import numpy as np
from scipy import io, signal

import rtemg
from tests.engine.runs import stream
from tests.engine.test_recordings import CYCLING, TSCS, WRIST, columns

MUSCLES = ("bic_g", "delt_ant_g", "delt_ant_d", "delt_post")


def spinal(folder):
    raw = io.loadmat(folder / TSCS)["raw_on"].ravel() / 1e3
    run = stream(raw, 4000)
    peaks = signal.find_peaks(np.abs(np.diff(raw, 2)), height=0.13, distance=93)[0][:-1]
    around = peaks[:, None] + np.arange(-8, 13)
    left = np.median(np.ptp(run.clean_mv[around, 0], axis=1) / np.ptp(raw[around], axis=1))
    return (
        "Spinal stimulation, 4 kHz (Verma et al., doi:10.1152/jn.00422.2024)",
        "3904 stimuli and no M wave",
        f"{len(run.pulses)} pulses, {run['valid'].sum()} valid; {left:.1%} of the artifact is left",
    )


def cycling(folder):
    names = (folder / CYCLING).read_text().partition("\n")[0].split(",")[1:]
    raw = 1e3 * columns(folder / CYCLING, *names)
    run, shares = stream(raw, 2000), []
    for c in map(names.index, MUSCLES):
        large = np.flatnonzero(np.abs(raw[:, c]) > 2.5)
        own = [large[0]]
        for sample in large:
            own += [sample] * int(sample - own[-1] >= 50)
        valid = run["sample"][run["valid"][:, c]]
        shares.append(f"`{names[c]}` {(np.abs(valid[:, None] - own) <= 30).any(axis=0).mean():.0%}")
    others = run["valid"][:, [name not in MUSCLES for name in names]].sum()
    return (
        "FES arm cycling, 16 channels at once, 2 kHz (aceglia/tscs_artifact_remover)",
        "Two stimulators in bursts. Four channels show M waves, and four are clipped",
        f"Valid share of each muscle's own stimuli: {', '.join(shares)}. {others} valid on other channels",
    )


def wrist(folder):
    run = stream(columns(folder / WRIST, "fds_raw_mV"), 1000)
    return (
        "Wrist FES, 1 kHz (B. Osuagwu)",
        "1073 stimuli, whose clipped artifact fills the period",
        f"{len(run.pulses)} pulses, {run['valid'].sum()} valid",
    )


def voluntary(folder):
    runs = (io.wavfile.read(path) for path in sorted(folder.glob("byb-wav/*.wav")))
    count = sum(len(stream(counts / 1e4, rate_hz).pulses) for rate_hz, counts in runs)
    return "Voluntary EMG, 10 kHz (E. McKiernan and colleagues)", "No stimuli", f"{count} pulses"


def recruitment(folder):
    path = folder / "ncan-hreflex/example-waveforms.csv"
    table = np.loadtxt(path, delimiter=",")[1:]
    time_ms, sweeps = table[:, 0], table[:, 1:].T
    true = np.ptp(sweeps[:, (time_ms >= 8.1) & (time_ms <= 15.9)], axis=1)
    ratios = np.array([pulse.amplitude_mv[0] for pulse in rtemg.analyze(path, unit="mV").pulses]) / true
    small = ratios[(true > 0.25) & (true < 1)]
    return (
        "Soleus recruitment curve, 3.2 kHz (J. Hill)",
        "The M amplitude in the authors' window, beside an H reflex",
        f"Within {np.abs(ratios[true > 1] - 1).max():.2%} for waves over 1 mV. Waves of 0.25 to 1 mV read "
        f"{np.nanmedian(small):.1f} times as large",
    )


def reflexes(folder):
    pulses = rtemg.analyze(next(folder.glob("heroux-spike2/*.smr"))).pulses
    m_mv, h_mv = (
        np.array([getattr(p, name)[1] for p in pulses]) for name in ("amplitude_mv", "h_amplitude_mv")
    )
    return (
        "Soleus H reflexes, 2 kHz (M. Héroux)",
        "20 M waves of 0.18 to 0.32 mV, and reflexes of 4.6 to 10.7 mV",
        f"{np.isfinite(m_mv).sum()} M waves of {np.nanmin(m_mv):.2f} to {np.nanmax(m_mv):.2f} mV, and "
        f"reflexes of {np.nanmin(h_mv):.1f} to {np.nanmax(h_mv):.1f} mV",
    )


def recordings(_seeds):
    if not (folder := os.environ.get("RTEMG_RECORDINGS")):
        raise SystemExit("The table of recordings needs RTEMG_RECORDINGS to name their folder.")
    rows = [list(row(Path(folder))) for row in (cycling, spinal, wrist, recruitment, reflexes, voluntary)]
    return [["Recording and credit", "What it holds", "The engine"], *rows]
