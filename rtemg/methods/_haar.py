"""The Haar transform of a whole record at many scales, at the speed of writing its result."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats
from rtemg.engine.numeric.jit import allocating_kernel
from rtemg.methods._input import Indices

Row = NDArray[np.floating[Any]]

# Running sums restart every block: they then stay in the cache, and their rounding does not grow with n.
BLOCK = 16_384


@allocating_kernel
def _row(sums: Floats, reach: int, scale: int, out: Row) -> None:
    """`cwt.haar` at every position from `reach` on. Indexing slices from 0 lets it vectorise."""
    near, far = scale // 2, (scale + 1) // 2
    middle, first, last = sums[reach:], sums[reach - far :], sums[reach + far :]
    gain = 1.0 / np.sqrt(scale)
    if near == far:
        for i in range(len(out)):
            out[i] = (2.0 * middle[i] - first[i] - last[i]) * gain
    else:
        second, third = sums[reach - near :], sums[reach + near :]
        for i in range(len(out)):
            out[i] = (2.0 * middle[i] - 0.5 * (first[i] + second[i] + third[i] + last[i])) * gain


@allocating_kernel
def _blend(below: Row, above: Row, scale: int, out: Row) -> None:
    """An odd scale from the rows of the even ones beside it, which takes a third of the time of `_row`."""
    low, high = out.dtype.type(np.sqrt(1 - 1 / scale) / 2), out.dtype.type(np.sqrt(1 + 1 / scale) / 2)
    for i in range(len(out)):
        out[i] = low * below[i] + high * above[i]


@allocating_kernel
def haar_rows(x: Floats, scales: Indices, out: Row) -> None:
    """Fill `out`, (scales, n), with the coefficients of `x`, which is taken as 0 beyond its ends."""
    reach = (scales.max() + 1) // 2
    block = max(BLOCK, 2 * reach)
    sums = np.zeros(block + 2 * reach + 1)
    between = np.zeros(len(scales) + 1, np.bool_)
    for row in range(1, len(scales) - 1):
        between[row] = scales[row] % 2 == 1 and scales[row - 1] + 1 == scales[row] == scales[row + 1] - 1
    for start in range(0, len(x), block):
        stop = start + block
        for i in range(len(sums) - 1):
            source = start - reach + i
            sums[i + 1] = sums[i] + (x[source] if 0 <= source < len(x) else 0.0)
        for row in range(len(scales)):
            if not between[row]:
                _row(sums, reach, scales[row], out[row, start:stop])
            if between[row - 1]:
                _blend(
                    out[row - 2, start:stop], out[row, start:stop], scales[row - 1], out[row - 1, start:stop]
                )
