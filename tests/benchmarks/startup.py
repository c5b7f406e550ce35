"""From starting `rtemg run` to its first sample processed, beside `python -c "import numba"`.

python -m tests.benchmarks.startup [--rounds N] [--first-rounds N] [--against PYTHON_OR_FOLDER]

The run says "Reading ..." once the engine has returned from its first chunk. A first start is the
processor time of importing rtemg and building an engine with an empty cache, which compiles the kernels.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from functools import partial

from tests.benchmarks import versions
from tests.benchmarks.live import BUILD_ENGINE, CHANNELS, RATE_HZ, prepare, running


def import_numba_s():
    """Like the run, it is timed without its exit."""
    start_s = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-uc", "import numba; print()"], stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        return time.perf_counter() - start_s


def first_start_s(version):
    command = [version.python, "-c", f"{BUILD_ENGINE}; import time; print(time.process_time())"]
    with tempfile.TemporaryDirectory() as cache:
        return float(subprocess.check_output(command, env=version.environment(NUMBA_CACHE_DIR=cache)))


def first_sample_s(transport, version):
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
        with running(
            f"--{transport}", where, "--out", folder, version=version, stderr=subprocess.PIPE
        ) as process:
            line = process.stderr.readline()
            elapsed_s = time.perf_counter() - start_s
            process.kill()
    if not line.startswith("Reading"):
        raise SystemExit(f"the run did not start at once: {line}")
    return elapsed_s


def medians(rounds, *jobs):
    """Taking turns exposes all jobs to the same load."""
    return map(statistics.median, zip(*([job() for job in jobs] for _ in range(rounds)), strict=True))


def beside(ours_s, others_s):
    return "".join(f"; {ours_s / other_s:.2f}× the time of other ({other_s:.2f} s)" for other_s in others_s)


def main():
    parser = versions.parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="of starts with compiled kernels")
    parser.add_argument("--first-rounds", type=int, default=1, help="of starts that compile")
    options = parser.parse_args()
    chosen = versions.chosen(options)
    if options.rounds:
        prepare(chosen)
        for version in chosen:
            first_sample_s("serial", version)  # writes the bytecode
        for transport in ("serial", "lsl"):
            jobs = (partial(first_sample_s, transport, version) for version in chosen)
            numba_s, ours_s, *others_s = medians(options.rounds, import_numba_s, *jobs)
            print(
                f"first sample over {transport}: {ours_s:.2f} s, {ours_s / numba_s:.1f}× the time of "
                f"import numba ({numba_s:.2f} s){beside(ours_s, others_s)}"
            )
    if options.first_rounds:
        ours_s, *others_s = medians(
            options.first_rounds, *(partial(first_start_s, version) for version in chosen)
        )
        print(f"first start: {ours_s:.1f} s of processor time{beside(ours_s, others_s)}")
    print(versions.load())


if __name__ == "__main__":
    main()
