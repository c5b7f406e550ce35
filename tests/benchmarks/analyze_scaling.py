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
# A fresh small process starts the command, because a child inherits the peak memory of its parent.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def measure(path, emg_mv):
    """Processor seconds and peak MiB of the whole command, report included."""
    flags = ["--out", str(path.parent / "out"), "--overwrite", "--sample-rate", str(RATE_HZ)]
    command = [sys.executable, "-m", "rtemg", "analyze", str(long_file(path, emg_mv, RATE_HZ)), *flags]
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *command], check=True, capture_output=True, text=True
    )
    path.unlink()
    return tuple(map(float, done.stdout.split()))


def main(seconds=30):
    if sys.platform == "win32":
        print("analyze_scaling needs the resource module, which Windows lacks")
        return
    piece = hil_sim.simulate(
        hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=CHANNELS, seed=0), PIECE_S
    ).emg_mv
    long_mv = np.resize(piece, (10 * seconds * RATE_HZ, CHANNELS))
    print(f"analyze, {CHANNELS} channels at {RATE_HZ} Hz: {10 * seconds} s against {seconds} s")
    print("format  time  without start-up  peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("csv", "wav", "npy", "edf", "xdf"):
            path = Path(folder) / f"emg.{ending}"
            if ending == "csv":
                measure(path, piece[:RATE_HZ])  # Fills numba's cache.
            start_s, _ = measure(path, piece[:RATE_HZ])
            short_s, short_mib = measure(path, long_mv[: (seconds + 1) * RATE_HZ])
            long_s, long_mib = measure(path, np.concatenate((long_mv, piece[:RATE_HZ])))
            print(
                f"{ending:6} {long_s / short_s:4.1f}×  {(long_s - start_s) / (short_s - start_s):15.1f}×  "
                f"{long_mib / short_mib:10.2f}×   ({short_s:.1f} to {long_s:.1f} s, "
                f"{short_mib:.0f} to {long_mib:.0f} MiB)"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
