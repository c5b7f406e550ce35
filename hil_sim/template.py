"""The plain model of a wave: units that slow alike, so that their sum keeps its shape."""

import math

import numpy as np

from hil_sim.activity import Activity
from hil_sim.electrodes import grid
from hil_sim.settings import Scenario
from hil_sim.tape import Floats

UNITS = 100
EDGE = 0.02  # the wave begins and ends at this share of its peak


class Template:
    units = UNITS

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._step_ms = 1e3 / scenario.sample_rate_hz
        self._place, self._potentials = _unit_potentials(rng)
        self._delay_ms, across = grid(scenario)
        # Further from the units a wave is smaller and wider.
        self._gain = scenario.muscle.amplitude_mv * (1 - 0.45 * across)
        self._duration_ms = scenario.muscle.duration_ms * (1 + 0.1 * across)

    def wave(self, activity: Activity, size: float, lag_s: float, latency_ms: float) -> Floats:
        """(samples, channels), of which the first is taken `lag_s` after the stimulus."""
        stretch, compound = activity.stretch, activity.firing @ self._potentials * size
        end_ms = latency_ms + stretch * float((self._delay_ms + self._duration_ms * self._place[-1]).max())
        time_ms = lag_s * 1e3 + self._step_ms * np.arange(math.ceil(end_ms / self._step_ms) + 1)
        place = ((time_ms[:, None] - latency_ms) / stretch - self._delay_ms) / self._duration_ms
        wave: Floats = np.interp(place, self._place, compound, left=0, right=0) * self._gain
        return wave

    def stretches(self, activity: Activity) -> tuple[float, float, float]:
        """By best time scale, by mean frequency and by conduction velocity: here all the same."""
        return (activity.stretch,) * 3


def _unit_potentials(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """An axis on which the whole wave spans 0 to 1, and each unit's share of a wave 1 high, (units, axis).

    A unit's potential is the slope of three bells, so it has a zero mean and two to four phases.
    """
    axis = np.linspace(-7, 10, 850)
    # Irrational strides spread delay, width and size evenly over the order of recruitment, as surface
    # stimulation picks units by place, not by size.
    delay, width, size = (np.arange(UNITS) * np.sqrt([[2], [3], [5]]) + rng.random((3, 1))) % 1
    local = (axis - 1.2 * (delay[:, None] - 0.5)) / (0.85 + 0.3 * width[:, None])
    bells = (
        (1, 0, 1),
        (rng.uniform(-0.4, 0.05), -1.7, 0.7),
        (rng.uniform(-0.45, 0.55), rng.uniform(1.4, 2.8), 1.4),
    )
    potentials = np.zeros_like(local)
    for height, centre, spread in bells:
        distance = (local - centre) / spread
        potentials += height / spread * distance * np.exp(-(distance**2) / 2)
    potentials *= 0.6 + 0.8 * size[:, None]
    whole = potentials.sum(axis=0)
    first, last = axis[np.abs(whole) > EDGE * np.abs(whole).max()][[0, -1]]
    kept = np.abs(whole) > 1e-5 * np.abs(whole).max()
    return (axis[kept] - first) / (last - first), potentials[:, kept] / np.ptp(whole)
