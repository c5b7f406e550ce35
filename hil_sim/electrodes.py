"""Where the electrodes lie, and how much of each output's wave and artifact they pick up."""

import numpy as np

from hil_sim.settings import Output, Scenario
from hil_sim.tape import Floats


def grid(scenario: Scenario) -> tuple[Floats, Floats]:
    """Per channel: its delay along fresh fibres in ms, and its place across the muscle from 0 to 1."""
    column, row = np.divmod(np.arange(scenario.channels), scenario.electrodes.rows)
    return row * scenario.electrodes.spacing_mm / scenario.muscle.velocity_m_s, column / max(column[-1], 1)


def outputs(scenario: Scenario) -> tuple[Output, ...]:
    """All of them: the scenario's own, under the channels that are left, and then the others."""
    left = set(range(scenario.channels)).difference(*(other.channels for other in scenario.others))
    return Output(tuple(sorted(left)), scenario.train, scenario.muscle, scenario.artifact), *scenario.others


class Pickup:
    """Spreads one output's wave and artifact over all channels."""

    def __init__(self, scenario: Scenario, output: Output, rng: np.random.Generator) -> None:
        self._own = [int(channel) for channel in output.channels]
        gain = rng.uniform(0.6, 1, scenario.channels) * rng.choice((-1, 1), scenario.channels)
        self._artifact_gain = gain * output.artifact.reach
        self._artifact_gain[self._own] = gain[self._own]
        self._artifact_gain[self._own[:1]] = 1
        self._crosstalk = np.abs(gain) * scenario.electrodes.crosstalk
        self._silent = list(scenario.electrodes.silent)

    def artifact(self, samples_mv: Floats) -> Floats:
        return np.outer(samples_mv, self._artifact_gain)

    def wave(self, own_mv: Floats) -> Floats:
        """(samples, channels) from the wave on the muscle's own channels, or on one if it has none."""
        wave_mv = np.outer(own_mv[:, 0], self._crosstalk)
        wave_mv[:, self._own] = own_mv[:, : len(self._own)]
        wave_mv[:, self._silent] = 0
        return wave_mv
