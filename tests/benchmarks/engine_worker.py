"""Runs an engine on saved signals for `versions.Version.engine`.

It imports nothing from the tests and answers in built-in types, so that any version of rtemg can run it.
"""

import contextlib
import pickle
import sys
import time

import numpy as np

import rtemg


def run(path, chunk=None, triggered=False):
    """Processor seconds, and each pulse's sample, reported sample and share of valid channels."""
    with np.load(path) as saved:
        emg_mv, rate_hz = saved["emg_mv"], float(saved["rate_hz"])
        trigger = saved["trigger"] if triggered else None
    chunk = chunk or len(emg_mv)
    parts = (slice(start, start + chunk) for start in range(0, len(emg_mv), chunk))
    chunks = [(emg_mv[part], trigger[part] if triggered else None) for part in parts]
    engine, pulses = rtemg.Engine(rtemg.Config(rate_hz, emg_mv.shape[1])), []
    start_s = time.process_time()
    for samples, edges in chunks:
        pulses += engine.process(samples, edges).pulses
    pulses += engine.flush().pulses
    elapsed_s = time.process_time() - start_s
    return elapsed_s, [(int(p.sample), int(p.reported_sample), float(p.valid.mean())) for p in pulses]


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(run(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()
