"""Keeps a second run out of a folder whose results are still being written.

The lock is the system's own, on the table of pulses. It ends with its process, so none is ever left behind.
"""

import errno
import os
import sys
from pathlib import Path

from rtemg.core.errors import InputError

LOCKED_FILE = "pulses.csv"

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        # Windows bars everyone else from the locked bytes, so they lie far beyond the file's end.
        os.lseek(descriptor, 2**40, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class FolderLock:
    """Raises `InputError` if another run has the folder, and `OSError` if it cannot be written to."""

    _descriptor: int | None = None

    def __init__(self, folder: Path) -> None:
        self._descriptor = os.open(folder / LOCKED_FILE, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            _take(self._descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # Any other means a disk without locks.
                self.release()
                raise InputError(
                    f"{folder} is locked by a run that still writes to it; end that, or give another --out"
                ) from None

    def release(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    __del__ = release


def refuse_locked(folder: Path) -> None:
    if (folder / LOCKED_FILE).is_file() and os.access(folder / LOCKED_FILE, os.W_OK):
        FolderLock(folder).release()
