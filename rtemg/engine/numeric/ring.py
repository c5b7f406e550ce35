"""A preallocated ring buffer, indexed by the sample count."""

import numpy as np

from rtemg.core.results import Floats


class Ring:
    """The latest samples of a stream. Sample `i` lies in row `i & (len(data) - 1)` of `data`.

    Attributes:
        written: Samples so far. A kernel that writes to `data` itself sets this afterwards.
        overruns: Reads that reached back to samples already overwritten.
    """

    def __init__(self, capacity: int, channels: int) -> None:
        """`capacity` is rounded up to a power of two, so that an index wraps with one AND."""
        self.data: Floats = np.full((1 << (capacity - 1).bit_length(), channels), np.nan)
        self.written = 0
        self.overruns = 0

    def write(self, samples: Floats) -> None:
        """Append (n, channels) samples over the oldest ones."""
        self.written += len(samples)
        kept = samples[-len(self.data) :]
        self.data[np.arange(self.written - len(kept), self.written) % len(self.data)] = kept

    def read(self, start: int, stop: int) -> Floats:
        """A copy of samples `start` to `stop`; NaN where they are overwritten or not yet written."""
        oldest = max(0, self.written - len(self.data))
        self.overruns += max(start, 0) < min(oldest, stop)
        index = np.arange(start, stop)
        samples = self.data[index % len(self.data)]
        samples[(index < oldest) | (index >= self.written)] = np.nan
        return samples
