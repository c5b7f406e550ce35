"""How kernels are compiled: cached on disk, without the GIL, with vectorised sums."""

import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., object])
# A structured array, or one element of it. Its fields are known to numba but not to a type checker.
Records = Any
Counts = NDArray[np.int64]

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Lets sums vectorise. The flags that assume there is no NaN stay off: NaN marks a gap.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}

_IMPORTED = re.compile(rb"^from rtemg\.([\w.]+) import", re.MULTILINE)


@functools.cache
def _edition(path: Path) -> int:
    """A checksum of a source file and of the project's files that it imports from.

    Numba notices only changes to a kernel's own file, but a kernel holds code and constants from the others.
    """
    source = path.read_bytes() if path.is_file() else b""
    package = Path(__file__).parents[2]
    imported = (package.joinpath(*name.decode().split(".")) for name in _IMPORTED.findall(source))
    return zlib.crc32(source + repr([_edition(other.with_suffix(".py")) for other in imported]).encode())


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, or load it from the cache."""
    # The cache's files are named after this.
    function.__qualname__ += f"_{_edition(Path(function.__code__.co_filename)):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def stage(function: Function) -> Function:
    """A `kernel` that only Python calls, and always with the types of its first call.

    Later calls skip numba's check of the types, which takes longer than most stages do.
    """
    dispatcher: Any = kernel(function)
    compiled = None

    def call(*arguments: object) -> object:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Function, functools.update_wrapper(call, dispatcher, updated=()))


def part(function: Function) -> Function:
    """Mark a function that only kernels call, and that allocates nothing.

    It is compiled into them once for each set of types, and counts no references. In Python it runs as
    written.
    """
    return cast(Function, numba.extending.register_jitable(_nrt=False, **_OPTIONS)(function))


def finite_part(function: Function) -> Function:
    """A `part` for values that hold no NaN. Only then does a search for the largest vectorise.

    Write the comparison out: a plain `part` that it calls, such as `larger`, still allows for NaN.
    """
    return cast(
        Function, numba.extending.register_jitable(_nrt=False, **_OPTIONS | {"fastmath": True})(function)
    )


def records(count: int, /, **fields: object) -> Records:
    """Zeroed state with named fields, which a kernel takes as one cheap argument."""
    return np.zeros(count, np.dtype(list(fields.items()), align=True))


def fields(state: Records) -> Records:
    """The first record's fields as attributes, in the same memory. Python reads these ten times faster."""
    return np.ctypeslib.as_ctypes_type(state.dtype).from_buffer(state)


def is_cached(function: Callable[..., object]) -> bool:
    """Whether a kernel is loaded, or waits on disk for this source and this version of numba."""
    dispatcher: Any = function if hasattr(function, "signatures") else vars(function)["__wrapped__"]
    try:
        return bool(dispatcher.signatures or dispatcher._cache._cache_file._load_index())
    except AttributeError:  # It cannot be cached.
        return False
