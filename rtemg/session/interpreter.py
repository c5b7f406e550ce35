"""Keeps the interpreter out of a live run's way."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Python's own 5 ms is how long a busy thread could keep the engine's thread waiting, each time it wakes.
SWITCH_INTERVAL_S = 0.0001
# So few new objects between collections that each is over in about 0.1 ms.
COLLECT_OBJECTS = 700


@contextmanager
def responsive() -> Iterator[None]:
    """Hand the GIL over quickly, and spare the garbage collector a walk through all of numba's objects."""
    interval_s, frozen = sys.getswitchinterval(), gc.get_freeze_count()
    sys.setswitchinterval(min(interval_s, SWITCH_INTERVAL_S))
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(min(thresholds[0], COLLECT_OBJECTS))
    try:
        yield
    finally:
        if interval_s > 2 * SWITCH_INTERVAL_S:  # else another run has set it, and will restore it
            sys.setswitchinterval(interval_s)
        gc.set_threshold(*thresholds)
        if not frozen:  # else this would also thaw what the program froze itself
            gc.unfreeze()
