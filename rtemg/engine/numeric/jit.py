"""How kernels are compiled: cached on disk, without the GIL, with vectorised sums."""

import functools
import pickle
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

_OPTIONS: dict[str, object] = {
    "nogil": True,
    "error_model": "numpy",
    # Lets sums vectorise. The flags that assume there is no NaN stay off: NaN marks a gap.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}

_ROOT = Path(__file__).parents[3]
_IMPORT = re.compile(r"^(?:from|import) (rtemg[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@functools.cache
def _source(path: Path) -> tuple[int, list[Path]]:
    """A file's checksum, and the project's modules that it imports."""
    text = path.read_text("utf-8") if path.is_file() else ""
    names = [
        name
        for module, parts in _IMPORT.findall(text)
        for name in (module, *(f"{module}.{part}" for part in re.findall(r"\w+", parts)))
    ]
    paths = (_ROOT.joinpath(*name.split(".")).with_suffix(".py") for name in names)
    return zlib.crc32(text.encode()), [other for other in paths if other.is_file()]


def edition(path: Path) -> int:
    """A checksum of a source file and of all the project's files that it imports, directly or not.

    Numba notices only changes to a kernel's own file, but a kernel holds code and constants from the others.
    """
    paths = [path]
    for found in paths:
        paths += [other for other in dict.fromkeys(_source(found)[1]) if other not in paths]
    return zlib.crc32(repr([_source(found)[0] for found in paths]).encode())


def kernel(function: Function) -> Function:
    """Compile `function` on its first call with each set of types, or load it from the cache.

    It allocates nothing, so it counts no references. That makes it faster to compile, and to call.
    """
    return _cached(function, _OPTIONS | {"_nrt": False})


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that makes arrays."""
    return _cached(function, _OPTIONS)


def _cached(function: Function, options: dict[str, object]) -> Function:
    # The cache's files are named after this.
    function.__qualname__ += f"_{edition(Path(function.__code__.co_filename)):08x}"
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
    if files := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):
        files._load_index, files.load = _or_else(files._load_index, dict), _or_else(files.load, lambda: None)
    return cast(Function, dispatcher)


def _or_else(load: Callable[..., object], nothing: Callable[[], object]) -> Callable[..., object]:
    """A power cut or a full disk can leave a cache file empty or cut short. It then counts as missing."""

    def tolerant(*arguments: object) -> object:
        try:
            return load(*arguments)
        except (EOFError, pickle.UnpicklingError):
            return nothing()

    return tolerant


class _Entries(dict[Any, Any]):
    """Each kernel's machine code for the types of its first call."""

    def __missing__(self, function: Any) -> Callable[..., object]:
        def enter(*arguments: object) -> object:
            entry = self[function] = function.compile(tuple(map(numba.typeof, arguments)))
            return entry(*arguments)

        return enter


_ENTRIES = _Entries()
# `direct(kernel)` skips numba's check of the argument types, which takes longer than most stages do. It is
# only for arguments that the engine has made itself, whose types never change. A test holds the engine to
# that. Called by its own name, a kernel always checks.
direct: Callable[[Function], Function] = _ENTRIES.__getitem__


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


def is_cached(function: Any) -> bool:
    """Whether a kernel is loaded, or waits on disk for this source and this version of numba."""
    try:
        return bool(function.signatures or function._cache._cache_file._load_index())
    except AttributeError:  # It cannot be cached.
        return False
