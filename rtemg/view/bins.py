"""Series of any length in fixed memory: when the bins run out, neighbours merge into wider ones."""

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats

Samples = NDArray[np.int64]


class Bins:
    """Values folded into bins of equal width in time.

    Args:
        count: How many bins; an even number.
        shape: Of one value.
        fold: Joins two values, such as `np.add` or `np.fmax`.
        empty: What a bin holds before its first value.
    """

    def __init__(self, count: int, shape: tuple[int, ...], fold: np.ufunc, empty: float) -> None:
        self._bins = np.full((count, *shape), empty)
        self._fold, self._empty = fold, empty
        self._origin = 0
        self._used = 0
        self.width = 1

    def add(self, samples: Samples, values: Floats) -> None:
        """Fold in `values`, (n, *shape), taken at the rising sample numbers `samples`, (n,)."""
        if not len(samples):
            return
        if not self._used:
            self._origin = int(samples[0])
        count = len(self._bins)
        while samples[-1] - self._origin >= count * self.width:
            self._bins[: count // 2] = self._fold(self._bins[::2], self._bins[1::2])
            self._bins[count // 2 :] = self._empty
            self._used = (self._used + 1) // 2
            self.width *= 2
        index = (samples - self._origin) // self.width
        firsts = np.flatnonzero(np.diff(index, prepend=-1))
        touched = index[firsts]
        self._bins[touched] = self._fold(self._bins[touched], self._fold.reduceat(values, firsts, axis=0))
        self._used = max(self._used, int(index[-1]) + 1)

    @property
    def values(self) -> Floats:
        """(bins, *shape), up to the last bin in use."""
        return self._bins[: self._used]

    @property
    def centres(self) -> Floats:
        """The sample number at the middle of each bin."""
        return self._origin + (np.arange(self._used, dtype=np.float64) + 0.5) * self.width - 0.5


class Envelope:
    """The least and the greatest value of each channel in each bin, so that no spike is lost."""

    def __init__(self, count: int, channels: int) -> None:
        self.low = Bins(count, (channels,), np.fmin, np.nan)
        self.high = Bins(count, (channels,), np.fmax, np.nan)

    def add(self, start: int, values: Floats) -> None:
        """Take in (n, channels) values from sample `start` on."""
        samples = np.arange(start, start + len(values))
        self.low.add(samples, values)
        self.high.add(samples, values)


class Means:
    """The mean of the finite values in each bin."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self._sums = Bins(count, shape, np.add, 0.0)
        self._counts = Bins(count, shape, np.add, 0.0)
        self._times = Bins(count, (2,), np.add, 0.0)

    def add(self, samples: Samples, values: Floats) -> None:
        """Take in `values`, (n, *shape), taken at the rising sample numbers `samples`, (n,)."""
        finite = np.isfinite(values)
        self._sums.add(samples, np.where(finite, values, 0.0))
        self._counts.add(samples, finite.astype(np.float64))
        self._times.add(samples, np.column_stack([samples, np.ones(len(samples))]))

    def read(self, *part: int | slice) -> tuple[Floats, Floats, Floats]:
        """For each bin in use: the mean sample number, and the mean and the count of `value[part]`."""
        total, entries = self._times.values.T
        used = entries > 0
        sums, counts = (bins.values[:, *part][used] for bins in (self._sums, self._counts))
        means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
        return total[used] / entries[used], means, counts
