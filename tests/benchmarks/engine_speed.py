"""The whole engine beside one band-pass filter and beside MNE's interpolation, and how soon it reports.

python -m tests.benchmarks.engine_speed [--rounds N] [--against PYTHON_OR_FOLDER]

Times are processor time on one thread. The engine has default settings and no trigger. Each version of
rtemg runs in a process of its own, on the same saved signal.
"""

import importlib.util
import os
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

# Read when NumPy is loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from scipy import signal

import hil_sim
from tests.benchmarks import versions

RATE_HZ, CHUNK = 10_000, 10
# A wave has ended when it stays below this share of its peak.
END_SHARE = 0.05


def simulate(channels, duration_s, path):
    """30 Hz from start to end, on a muscle that tires. The period is not a whole number of samples."""
    train, muscle = hil_sim.Train(start_s=0.05), hil_sim.Muscle(tire_s=duration_s)
    run = hil_sim.simulate(hil_sim.Scenario(RATE_HZ, channels, train=train, muscle=muscle), duration_s)
    np.savez(path, emg_mv=run.emg_mv, trigger=run.trigger, rate_hz=RATE_HZ)
    return run


def engine_s(name, engine, run, path, chunk):
    elapsed_s, pulses = engine(path, chunk)
    # Speed counts only while the work is being done.
    valid = np.mean([share for *_, share in pulses]) if pulses else 0
    if abs(len(pulses) - len(run.pulses)) > 1 or valid < 0.9:
        print(f"  WARNING: {name} has {len(pulses)} pulses for {len(run.pulses)} stimuli, {valid:.0%} valid")
    return elapsed_s


def band_pass_s(run):
    chunks = np.split(run.emg_mv, len(run.emg_mv) // CHUNK)
    sections = signal.butter(4, (20, 450), "bandpass", fs=RATE_HZ, output="sos")
    state = np.zeros((len(sections), 2, chunks[0].shape[1]))
    start_s = time.process_time()
    for chunk in chunks:
        _, state = signal.sosfilt(sections, chunk, axis=0, zi=state)
    return time.process_time() - start_s


def mne_s(run):
    """It is given the true stimuli, and its input is built before the clock starts."""
    import mne

    info = mne.create_info(run.emg_mv.shape[1], RATE_HZ, "emg")
    raw = mne.io.RawArray(np.ascontiguousarray(run.emg_mv.T), info, verbose="error")
    events = np.array([[pulse.sample, 0, 1] for pulse in run.pulses[:-1]])
    start_s = time.process_time()
    mne.preprocessing.fix_stim_artifact(raw, events, tmin=-0.0005, tmax=0.003, mode="linear", picks="emg")
    return time.process_time() - start_s


def compare(engines, run, path, rounds, chunk=None, peers=()):
    jobs = {name: partial(engine_s, name, engine, run, path, chunk) for name, engine in engines.items()}
    jobs |= {name: partial(job, run) for name, job in peers}
    # Taking turns exposes all jobs to the same load.
    ours, *others = np.transpose([[job() for job in jobs.values()] for _ in range(rounds)])
    duration_s, median_s = len(run.emg_mv) / RATE_HZ, np.median(ours)
    print(
        f"{duration_s:g} s of {run.emg_mv.shape[1]} channels {'in 1 ms chunks' if chunk else 'from memory'}: "
        f"{median_s * 1e3:.0f} ms, {duration_s / median_s:.0f}× real time ({versions.load()})"
    )
    for name, theirs in zip(list(jobs)[1:], others, strict=True):
        least, middle, most = np.percentile(ours / theirs, (0, 50, 100))
        print(
            f"  {middle:.2f}× the time of {name} ({np.median(theirs) * 1e3:.0f} ms; "
            f"{least:.2f} to {most:.2f}× in {rounds} rounds)"
        )


def delays(engines, run, path):
    """In signal time, so the same on any computer."""
    onsets = np.array([pulse.sample for pulse in run.pulses])
    print("Report of a pulse in signal time, 8 channels, 30 Hz, 1 ms chunks (median, worst)")
    for case, triggered in (("no trigger", False), ("trigger", True)):
        after_wave_ms = []
        for name, engine in engines.items():
            rows = []
            for sample, reported, valid in engine(path, CHUNK, triggered)[1]:
                k, stop = np.abs(onsets - sample).argmin(), -(-reported // CHUNK) * CHUNK
                if valid == 1 and k + 1 < len(onsets):
                    size = np.abs(run.m_wave_mv[onsets[k] : onsets[k + 1]])
                    end = np.flatnonzero((size > END_SHARE * size.max(axis=0)).any(axis=1))[-1]
                    rows.append((stop - onsets[k], stop - onsets[k] - end))
            middle, worst = np.percentile(rows, (50, 100), axis=0) * 1e3 / RATE_HZ
            after_wave_ms.append(middle[1])
            print(
                f"  {case}, {name}: {middle[0]:.1f} ms, {worst[0]:.1f} ms after its stimulus; "
                f"{middle[1]:.1f} ms, {worst[1]:.1f} ms after its wave's end"
            )
        for theirs_ms in after_wave_ms[1:]:
            print(f"    {after_wave_ms[0] / theirs_ms:.2f}× the other's median from the wave's end")


def main():
    parser = versions.parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    mne = [("fix_stim_artifact", mne_s)] if importlib.util.find_spec("mne") else []
    if not mne:
        print("The comparison with MNE needs the bench extra: pip install '.[bench]'")
    with ExitStack() as stack:
        path = str(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "signal.npz")
        engines = {
            version.name: stack.enter_context(version.engine()) for version in versions.chosen(options)
        }
        run = simulate(8, 10, path)
        delays(engines, run, path)
        compare(engines, run, path, options.rounds, CHUNK, [("sosfilt", band_pass_s)])
        compare(engines, simulate(8, 60, path), path, options.rounds, peers=mne)
        run = simulate(64, 5, path)
        for chunk in (CHUNK, None):
            compare(engines, run, path, options.rounds, chunk)


if __name__ == "__main__":
    main()
