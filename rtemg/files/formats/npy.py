"""NumPy's NPY and NPZ. Nothing is unpickled."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels.contents import BLOCK_SAMPLES, Contents, as_floats
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.variables import describe, from_cube, from_variables, in_rows, is_numeric, time_first

# An NPZ is unpacked into memory. A longer recording fits in an NPY, which is read in pieces.
MAX_UNPACKED_BYTES = 4 * 2**30
_PICKLED = "Python objects, which are never loaded because they can run code"


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK"):
        return _open_archive(path)
    if start != b"\x93NUMPY":
        raise InputError("this is not a NumPy file")
    if (cube := _array(path).squeeze()).ndim == 3 and is_numeric(cube) and cube.size:
        return from_cube("NumPy", "", np.array(cube), {})
    row = is_numeric(cube) and in_rows(cube)
    signals = [signal for name, table in _mapped(path, row).items() for signal in describe(name, table, row)]

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        for start in range(0, signals[0].samples, BLOCK_SAMPLES):
            # The pages of a map that stayed open would count as memory in use.
            rows = [table[start : start + BLOCK_SAMPLES] for table in _mapped(path, row).values()]
            columns = [column for table in rows for column in table.T]
            yield np.column_stack([as_floats(columns[index]) for index in indices])

    return Contents("NumPy", signals, load)


def _array(path: Path) -> NDArray[Any]:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "objects" in str(error):
            raise InputError(f"it holds {_PICKLED}; save an array of numbers") from error
        raise


def _mapped(path: Path, row: bool) -> dict[str, NDArray[Any]]:
    array = _array(path)
    fields = {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}
    if not array.size or not any(is_numeric(field) for field in fields.values()):
        raise InputError(
            f"it holds {array.dtype} of shape {array.shape}; save (samples, channels) real numbers"
        )
    return {name: time_first(name, field, row) for name, field in fields.items() if is_numeric(field)}


def _open_archive(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB; save it as NPY")
    variables, skipped = {}, []
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        for name in arrays.files:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                skipped.append(ascii(name))
    if skipped and not any(is_numeric(value) and value.size > 1 for value in variables.values()):
        raise InputError(f"it holds {_PICKLED}; save arrays of numbers")
    contents = from_variables("NumPy archive", variables)
    if skipped:
        contents.notes.append(f"Skipped {', '.join(skipped)}: {_PICKLED}.")
    return contents
