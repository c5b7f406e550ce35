"""Finds where a wireless sensor has dropped out, for which its base station sends exact zeros."""

import numpy as np

from rtemg.core.results import Floats

# Less than one radio frame at any rate. Noise is exactly zero at under a tenth of the samples, so it gives
# such a run less than once in a month.
MIN_ZEROS = 10


class Dropouts:
    """Turns runs of zeros into NaN, from their first sample and however they are split.

    Args:
        columns: Those to watch.
    """

    def __init__(self, columns: list[int]) -> None:
        self._columns = columns
        self._held: Floats | None = None
        # Whether the row before those that are held lay in a run.
        self._out = np.zeros(len(columns), np.bool_)

    def feed(self, values: Floats) -> Floats:
        """The (n, all columns) rows that are settled. A few zeros at the end wait for what follows them."""
        values = values if self._held is None else np.concatenate((self._held, values))
        zero, settled = values[:, self._columns] == 0, len(values)
        out = np.zeros_like(zero)
        for at in np.flatnonzero(zero.any(axis=0)).tolist():
            edges = np.flatnonzero(np.diff(zero[:, at], prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                if stop - start >= MIN_ZEROS or (start == 0 and self._out[at]):
                    out[start:stop, at] = True
                elif stop == len(values):
                    settled = min(settled, start)
        self._held, values = values[settled:] if settled < len(values) else None, values[:settled].copy()
        if settled:
            self._out = out[settled - 1]
            values[:, self._columns] = np.where(out[:settled], np.nan, values[:, self._columns])
        return values
