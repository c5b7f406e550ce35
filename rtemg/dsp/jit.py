"""How kernels are compiled: cached on disk, without the GIL, with vectorised sums."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])
# A structured array, or one element of it. Its fields are known to numba but not to a type checker.
Records = Any

# Lets sums vectorise. The flags that assume there is no NaN stay off: NaN marks a gap.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))


def records(count: int, /, **fields: object) -> Records:
    """Zeroed state with named fields, which a kernel takes as one cheap argument."""
    return np.zeros(count, np.dtype(list(fields.items()), align=True))


def is_cached(function: Callable[..., object]) -> bool:
    """Whether a kernel is loaded, or waits on disk for this source and this version of numba."""
    dispatcher: Any = function
    try:
        return bool(dispatcher.signatures or dispatcher._cache._cache_file._load_index())
    except AttributeError:  # It cannot be cached.
        return False
