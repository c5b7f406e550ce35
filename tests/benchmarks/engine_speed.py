"""The whole engine beside one band-pass filter and beside MNE's interpolation, and how soon it reports.

python -m tests.benchmarks.engine_speed [--rounds N]

Times are processor time on one thread. The engine has default settings and no trigger.
"""

import argparse
import importlib.util
import os
import time

# Read when NumPy is loaded.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
from scipy import signal

import hil_sim
import rtemg

RATE_HZ, CHUNK = 10_000, 10
# A wave has ended when it stays below this share of its peak.
END_SHARE = 0.05


def simulate(channels, duration_s):
    """30 Hz from start to end, on a muscle that tires. The period is not a whole number of samples."""
    train, muscle = hil_sim.Train(start_s=0.05), hil_sim.Muscle(tire_s=duration_s)
    return hil_sim.simulate(hil_sim.Scenario(RATE_HZ, channels, train=train, muscle=muscle), duration_s)


def in_chunks(run):
    return [run.emg_mv[start : start + CHUNK] for start in range(0, len(run.emg_mv), CHUNK)]


def engine_s(run, chunks):
    engine, pulses = rtemg.Engine(rtemg.Config(RATE_HZ, run.emg_mv.shape[1])), []
    start_s = time.process_time()
    for chunk in chunks:
        pulses += engine.process(chunk).pulses
    pulses += engine.flush().pulses
    elapsed_s = time.process_time() - start_s
    # Speed counts only while the work is being done.
    valid = np.mean([pulse.valid for pulse in pulses]) if pulses else 0
    if abs(len(pulses) - len(run.pulses)) > 1 or valid < 0.9:
        print(f"  WARNING: {len(pulses)} pulses for {len(run.pulses)} stimuli, {valid:.0%} valid")
    return elapsed_s


def band_pass_s(chunks):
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


def medians(rounds, *jobs):
    """Taking turns exposes all jobs to the same load."""
    return np.median([[job() for job in jobs] for _ in range(rounds)], axis=0)


def small_chunks(rounds):
    run = simulate(8, 10)
    chunks = in_chunks(run)
    ours, peer = medians(rounds, lambda: engine_s(run, chunks), lambda: band_pass_s(chunks)) / len(chunks)
    print(f"8 channels, 10 kHz, 1 ms chunks: {ours * 1e6:.1f} µs per chunk")
    print(f"  {ours / peer:.2f}× the time of sosfilt ({peer * 1e6:.1f} µs; must reach 1×, aim 0.5×)")
    print(f"  {CHUNK / RATE_HZ / ours:.0f}× real time (must reach 10×)")


def from_memory(rounds):
    if not importlib.util.find_spec("mne"):
        print("The comparison with MNE needs the bench extra: pip install '.[bench]'")
        return
    run = simulate(8, 60)
    ours, peer = medians(rounds, lambda: engine_s(run, [run.emg_mv]), lambda: mne_s(run))
    print(f"60 s of 8 channels from memory: {ours * 1e3:.0f} ms")
    print(f"  {ours / peer:.2f}× the time of fix_stim_artifact ({peer * 1e3:.0f} ms; must reach 3×, aim 1×)")


def many_channels(rounds):
    duration_s = 5
    run = simulate(64, duration_s)
    chunks = in_chunks(run)
    live, whole = duration_s / medians(
        rounds, lambda: engine_s(run, chunks), lambda: engine_s(run, [run.emg_mv])
    )
    print("64 channels, 10 kHz (must reach 15× real time, aim 50×)")
    print(f"  {live:.0f}× real time in 1 ms chunks, {whole:.0f}× from memory")


def delays():
    """In signal time, so the same on any computer."""
    run = simulate(8, 10)
    onsets = np.array([pulse.sample for pulse in run.pulses])
    print("Report of a pulse in signal time, 8 channels, 30 Hz, 1 ms chunks (median, worst)")
    for name, triggered in (("no trigger", False), ("trigger", True)):
        engine, rows = rtemg.Engine(rtemg.Config(RATE_HZ, 8)), []
        for stop in range(CHUNK, len(run.emg_mv) + 1, CHUNK):
            part = slice(stop - CHUNK, stop)
            for pulse in engine.process(run.emg_mv[part], run.trigger[part] if triggered else None).pulses:
                k = np.abs(onsets - pulse.sample).argmin()
                if pulse.valid.all() and k + 1 < len(onsets):
                    size = np.abs(run.m_wave_mv[onsets[k] : onsets[k + 1]])
                    end = np.flatnonzero((size > END_SHARE * size.max(axis=0)).any(axis=1))[-1]
                    rows.append((stop - onsets[k], stop - onsets[k] - end))
        middle, worst = np.percentile(rows, (50, 100), axis=0) * 1e3 / RATE_HZ
        print(
            f"  {name}: {middle[0]:.1f} ms, {worst[0]:.1f} ms after its stimulus; "
            f"{middle[1]:.1f} ms, {worst[1]:.1f} ms after its wave's end"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    for measure in (small_chunks, from_memory, many_channels):
        measure(rounds)
    delays()


if __name__ == "__main__":
    main()
