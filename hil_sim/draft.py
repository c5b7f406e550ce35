"""What the recipes of named scenarios work on, and the tables that hold them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hil_sim.settings import ADC_RANGE_MV, Muscle, Scenario, Train


class Draft:
    """A scenario in the making: a plain clinical rig, for a recipe to change."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 1])
        self.wave_mv = math.exp(self.uniform(math.log(0.4), math.log(6)))  # peak to peak, fresh
        self.sign = self.pick(-1, 1)
        muscle = Muscle(
            amplitude_mv=2 * self.wave_mv * self.pick(-1, 1),
            latency_ms=self.uniform(3, 5),
            duration_ms=self.uniform(9, 13),
            tire_s=self.uniform(3, 5),
            amplitude_loss=self.uniform(-0.3, 0.5),
        )
        train = Train(rate_hz=self.uniform(20, 35), start_s=self.uniform(0.45, 0.55))
        self.rig = Scenario(self.pick(4_000, 5_000, 10_000, 20_000), seed=seed, train=train, muscle=muscle)
        self.set("amplifier", gain=ADC_RANGE_MV / (6 * self.wave_mv))
        self.set("background", noise_mv=self.wave_mv * self.uniform(0.001, 0.003))
        self.artifact(1.5, 4)

    def uniform(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def set(self, part: str = "", **values: Any) -> None:
        changes = {part: replace(getattr(self.rig, part), **values)} if part else values
        self.rig = replace(self.rig, **changes)

    def size(self, low: float, high: float) -> float:
        """A voltage between these multiples of the wave."""
        return self.wave_mv * self.uniform(low, high)

    def artifact(self, low: float, high: float) -> None:
        self.set("artifact", size_mv=self.sign * self.size(low, high))


class Recipes(dict[str, Callable[[Draft], None]]):
    def add(self, function: Callable[[Draft], None]) -> Callable[[Draft], None]:
        """A decorator: `_two_words` is listed as "two-words"."""
        self[function.__name__.strip("_").replace("_", "-")] = function
        return function
