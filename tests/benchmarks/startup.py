"""From starting `rtemg run` to its first sample processed, beside `python -c "import numba"`.

python -m tests.benchmarks.startup [--rounds N]

The run says "Reading ..." once the engine has returned from its first chunk.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import uuid

from tests.benchmarks.live import CHANNELS, RATE_HZ, prepare, running


def import_numba_s():
    """Like the run, it is timed without its exit."""
    start_s = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-uc", "import numba; print()"], stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        return time.perf_counter() - start_s


def first_sample_s(transport):
    import hil_sim

    simulator, name = (
        hil_sim.Simulator(hil_sim.Scenario(RATE_HZ, CHANNELS)),
        f"startup-{uuid.uuid4().hex[:8]}",
    )
    serial = transport == "serial"
    with (
        hil_sim.SerialDevice(simulator)
        if serial
        else hil_sim.LslDevice(simulator, name, markers=False) as device,
        tempfile.TemporaryDirectory() as folder,
    ):
        start_s = time.perf_counter()
        where = device.port if serial else name
        with running(f"--{transport}", where, "--out", folder, stderr=subprocess.PIPE) as process:
            line = process.stderr.readline()
            elapsed_s = time.perf_counter() - start_s
            process.kill()
    if not line.startswith("Reading"):
        raise SystemExit(f"the run did not start at once: {line}")
    return elapsed_s


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    prepare()
    first_sample_s("serial")  # writes the bytecode
    times_s = [(import_numba_s(), first_sample_s("serial"), first_sample_s("lsl")) for _ in range(rounds)]
    numba_s, *ours_s = map(statistics.median, zip(*times_s, strict=True))
    print(f"import numba: {numba_s:.2f} s (medians of {rounds})")
    for name, value_s in zip(("serial", "lsl"), ours_s, strict=True):
        print(f"first sample over {name}: {value_s:.2f} s, {value_s / numba_s:.1f} times that")


if __name__ == "__main__":
    main()
