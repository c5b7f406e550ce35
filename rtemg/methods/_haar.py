"""The Haar transform of a whole record at many scales, at the speed of writing its result."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.dsp.jit import kernel
from rtemg.methods._input import Indices
from rtemg.results import Floats

# Running sums restart every block: they then stay in the cache, and their rounding does not grow with n.
BLOCK = 2048


@kernel
def _row(sums: Floats, reach: int, scale: int, out: NDArray[np.floating[Any]]) -> None:
    """`rtemg.dsp.cwt.haar` at every position from `reach` on. Indexing slices from 0 lets it vectorise."""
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


@kernel
def haar_rows(x: Floats, scales: Indices, out: NDArray[np.floating[Any]]) -> None:
    """Fill `out`, (scales, n), with the coefficients of `x`, which is taken as 0 beyond its ends."""
    reach = (scales.max() + 1) // 2
    block = max(BLOCK, 2 * reach)
    sums = np.zeros(block + 2 * reach + 1)
    for start in range(0, len(x), block):
        for i in range(len(sums) - 1):
            source = start - reach + i
            sums[i + 1] = sums[i] + (x[source] if 0 <= source < len(x) else 0.0)
        for row in range(len(scales)):
            _row(sums, reach, scales[row], out[row, start : start + block])
