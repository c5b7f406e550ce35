"""A stretch of signal that has yet to be played."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SPARE_SAMPLES = 2048  # so that small steps seldom allocate


class Tape:
    """Waves are added anywhere ahead of the head, and samples taken off at the head."""

    def __init__(self, channels: int) -> None:
        self._data = np.zeros((0, channels))
        self._first = 0  # the sample at _data[0]
        self._head = 0

    def reserve(self, count: int) -> None:
        """Make room for the next `count` samples at once, rather than wave by wave."""
        self._span(self._head, self._head + count)

    def add(self, start: int, wave: Floats) -> None:
        """Add (n, channels) from sample `start` on."""
        span = self._span(start, start + len(wave))
        span += wave

    def take(self, count: int) -> Floats:
        """The next (count, channels), which are the caller's to keep."""
        span = self._span(self._head, self._head + count)
        self._head += count
        return span

    def _span(self, start: int, stop: int) -> Floats:
        if stop > self._first + len(self._data):
            ahead = self._data[self._head - self._first :]
            self._data = np.zeros((stop - self._head + SPARE_SAMPLES, ahead.shape[1]))
            self._data[: len(ahead)] = ahead
            self._first = self._head
        return self._data[start - self._first : stop - self._first]
