"""The Haar transform of 6 s at 100 scales, beside PyWavelets and beside just writing the result.

python -m tests.benchmarks.cwt_speed
"""

import time

import numpy as np
import pywt

from rtemg.methods import cwt

ROUNDS = 9


def main():
    x = np.random.default_rng(0).normal(size=60_000).astype(np.float32)
    scales = np.arange(1, 101)
    jobs = {
        "rtemg": lambda: cwt(x, scales, "haar"),
        "fill": lambda: np.full((len(scales), len(x)), 1, np.float32),
        "pywt": lambda: pywt.cwt(x, scales, "gaus1", method="fft"),
    }
    times = {name: [] for name in jobs}
    # Taking turns exposes all three to the same load; the first round compiles and is left out.
    for _ in range(ROUNDS + 1):
        for name, job in jobs.items():
            job()  # So that each finds the memory and caches as it leaves them itself.
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    ours, fill, peer = (np.median(times[name][1:]) for name in jobs)
    print(f"Haar CWT, 60,000 float32 samples, scales 1 to 100: {ours * 1e3:.1f} ms")
    print(f"  {peer / ours:.0f}× faster than pywt.cwt with gaus1 by FFT ({peer * 1e3:.0f} ms)")
    print(f"  {ours / fill:.1f}× the time of filling the output array ({fill * 1e3:.1f} ms)")


if __name__ == "__main__":
    main()
