"""How `rtemg analyze` grows with the file: time and peak memory for a file ten times longer.

python -m tests.benchmarks.analyze_scaling [SECONDS]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import hil_sim
from tests.files.samples import long_file

RATE_HZ, CHANNELS, PIECE_S = 10_000, 8, 5
# What the command does. The pass over the samples is also timed alone: start-up and the report take seconds.
ANALYZE = """
import pathlib, resource, sys, time
import rtemg
from rtemg.analysis.folder import analyze_to_folder
from rtemg.view.report import Report

path, times_s = pathlib.Path(sys.argv[1]), []
recording = rtemg.read(path, sample_rate_hz=float(sys.argv[2]))
analyze_to_folder(
    recording, path.parent / "out", recording.config(), overwrite=True, new_report=Report,
    go_on=lambda samples: times_s.append(time.process_time()) or True,
)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(times_s[-1] - times_s[0], time.process_time(), peak / (2**20 if sys.platform == "darwin" else 2**10))
"""
# A small process in between, because a child starts with the peak memory of its parent.
RELAY = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


def measure(path, emg_mv):
    """Processor seconds for the samples and for the whole run, and peak MiB."""
    long_file(path, emg_mv, RATE_HZ)
    command = [sys.executable, "-c", RELAY, sys.executable, "-c", ANALYZE, str(path), str(RATE_HZ)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    path.unlink()
    return np.array(done.stdout.split(), dtype=float)


def main(seconds=20):
    if sys.platform == "win32":
        print("analyze_scaling needs the resource module, which Windows lacks")
        return
    scenario = hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=CHANNELS, seed=0)
    piece_mv = hil_sim.simulate(scenario, PIECE_S).emg_mv
    long_mv = np.resize(piece_mv, (10 * seconds * RATE_HZ, CHANNELS))
    print(f"analyze, {CHANNELS} channels at {RATE_HZ} Hz: {10 * seconds} s against {seconds} s")
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder) / "emg.npy", piece_mv)  # Fills numba's cache.
        for ending in ("csv", "wav", "npy", "edf", "xdf"):
            path = Path(folder) / f"emg.{ending}"
            short, long = measure(path, long_mv[: seconds * RATE_HZ]), measure(path, long_mv)
            samples, whole, memory = long / short
            print(
                f"{ending}: time {samples:.1f}× ({short[0]:.2f} to {long[0]:.2f} s), "
                f"{whole:.1f}× with start-up and report; "
                f"peak memory {memory:.2f}× ({short[2]:.0f} to {long[2]:.0f} MiB)",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
