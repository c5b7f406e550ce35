"""Makes drawing give way to the run when they compete for a core, without starving the STOP button."""

import contextlib
import ctypes
import os
import platform
import struct
import sys

NICENESS = 5
# A nice thread still finishes its time slice while the engine waits. From Linux 6.12 on, a thread with a
# longer slice than others is interrupted as soon as they wake, and keeps its share of the processor.
SLICE_NS = 100_000_000
# Python and most C libraries have no function for this system call.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
# Size, policy, flags, niceness, real-time priority, slice, deadline, period.
_SCHED_ATTR = struct.Struct("IIQiIQQQ")


def give_way() -> None:
    """Lower the calling thread's priority as far as this system allows."""
    if sys.platform == "win32":
        return
    with contextlib.suppress(OSError):
        niceness = os.nice(NICENESS)
        if sys.platform == "linux" and sys.maxsize > 2**32 and platform.machine() in _SCHED_SETATTR:
            wish = _SCHED_ATTR.pack(_SCHED_ATTR.size, os.SCHED_OTHER, 0, niceness, 0, SLICE_NS, 0, 0)
            ctypes.CDLL(None).syscall(_SCHED_SETATTR[platform.machine()], 0, wish, 0)
