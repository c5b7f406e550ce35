"""Reads a file in a process of its own.

The compiled code behind SciPy's MAT reader, HDF5, ezc3d and calamine can crash on a damaged file, or loop, or
ask for all memory. In a child process that becomes an error message instead of the end of a user's notebook.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels.contents import HEAD_SAMPLES, Contents, Signal, Sweeps, check_signal_count, from_memory
from rtemg.core.errors import InputError
from rtemg.files.recording import describe_failure

# Many times what a sound file needs on a slow machine.
TIME_LIMIT_S, TIME_LIMIT_S_PER_BYTE = 60.0, 1e-6
# Room for the libraries, and for samples that were compressed and are converted.
MEMORY_LIMIT_BYTES, MEMORY_LIMIT_PER_BYTE = 3 * 2**30, 200


@contextlib.contextmanager
def unpacked(module: str, path: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A temporary folder that `module.unpack(path, folder)` has filled, and what that returned.

    If the module has no `unpack`, the folder gets what its `parse(path)` returns.
    """
    limit_s = TIME_LIMIT_S + TIME_LIMIT_S_PER_BYTE * path.stat().st_size
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory(prefix="rtemg-") as name:
        folder = Path(name)
        command = [sys.executable, "-P", "-m", __name__, module, str(path), name]
        try:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=environment,
                timeout=limit_s,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"it seems damaged: its reader gave no answer in {limit_s:.0f} s") from None
        if done.returncode:
            raise InputError(f"it seems damaged: its reader crashed with status {done.returncode}")
        found = json.loads((folder / "contents.json").read_text())
        if "error" in found:
            raise InputError(found["error"])
        yield folder, found


def open_apart(module: str, path: Path) -> Contents:
    """What `module.parse(path)` returns, with all its samples. They come back as JSON and plain arrays."""
    with unpacked(module, path) as (folder, found):
        columns = [np.fromfile(folder / str(index)) for index in range(len(found["signals"]))]
    signals = [
        Signal(**fields | {"head": column[:HEAD_SAMPLES] if fields["head"] else None})
        for fields, column in zip(found["signals"], columns, strict=True)
    ]
    events, lists = (
        {name: np.array(values, dtype=np.float64) for name, values in found[key].items()}
        for key in ("events", "lists")
    )
    sweeps = found["sweeps"] and Sweeps(*found["sweeps"])
    return Contents(
        found["format"], signals, from_memory(columns), events, found["notes"], sweeps=sweeps, lists=lists
    )


def _stored(contents: Contents, folder: Path) -> dict[str, Any]:
    check_signal_count(len(contents.signals))
    for index in range(len(contents.signals)):
        with (folder / str(index)).open("wb") as file:
            file.writelines(block.tobytes() for block in contents.load([index]))
    return {
        "format": contents.format,
        "signals": [vars(s) | {"group": str(s.group), "head": s.head is not None} for s in contents.signals],
        "events": {str(name): times_s.tolist() for name, times_s in contents.events.items()},
        "lists": {name: values.tolist() for name, values in contents.lists.items()},
        "notes": contents.notes,
        "sweeps": contents.sweeps,
    }


def _child(module: str, path: Path, folder: Path) -> None:
    reader = import_module(module)
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
            limit = MEMORY_LIMIT_BYTES + MEMORY_LIMIT_PER_BYTE * path.stat().st_size
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    try:
        found = (
            reader.unpack(path, folder) if hasattr(reader, "unpack") else _stored(reader.parse(path), folder)
        )
        text = json.dumps(found)
    except Exception as error:
        text = json.dumps({"error": describe_failure(error)})
    (folder / "contents.json").write_text(text)


if __name__ == "__main__":
    _child(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
