"""Random draws, and the time grid on which every part of a response is worked out."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")

PER_MS, LENGTH, ZERO = 16, 4096, 512
TIME_MS = (np.arange(LENGTH) - ZERO) / PER_MS


class Chance:
    def __init__(self, *seed: int) -> None:
        self.rng, self._oddness = np.random.default_rng(seed), 1.0

    def next_rig(self) -> None:
        """Most rigs are plain, and a few have many troubles at once. Independent draws would give neither."""
        self._oddness = self.pick(0.15, 0.15, 0.6, 1.4)

    def troubles(self, probability: float) -> bool:
        """`happens`, for something that makes a response harder to read."""
        return self.happens(probability * self._oddness)

    def even(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def log(self, low: float, high: float) -> float:
        """Even on a logarithmic scale."""
        return math.exp(self.even(math.log(low), math.log(high)))

    def happens(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, *choices: T) -> T:
        return self.one_of(choices)

    def one_of(self, choices: Sequence[T]) -> T:
        return choices[int(self.rng.random() * len(choices))]

    def sign(self) -> int:
        return self.pick(-1, 1)
