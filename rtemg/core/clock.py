"""The host's clock, for every deadline and latency of a live run."""

import time
from collections.abc import Callable

# Coarser than this, a clock cannot time the tenth of a millisecond that a chunk takes.
FINE_S = 1e-5
# A read returns within this time, so that its caller can notice a request to stop.
POLL_S = 0.05


def _fine_monotonic() -> Callable[[], float]:
    """`time.monotonic`, or a finer clock with its origin: on Windows before Python 3.13 it steps by 16 ms."""
    if time.get_clock_info("monotonic").resolution <= FINE_S:
        return time.monotonic
    origin_s = time.monotonic() - time.perf_counter()
    return lambda: origin_s + time.perf_counter()


monotonic = _fine_monotonic()
