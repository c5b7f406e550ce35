"""Motor units under a grid of electrodes: recruitment, conduction slowing, potentiation and recovery."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hil_sim.settings import NOMINAL_HZ, NOMINAL_US, Scenario
from hil_sim.tape import Floats

UNITS = 100
THRESHOLD_SPREAD = 0.55  # of log current: from 10 % to 90 % of the pool takes a fourfold current
FIRING_SPREAD = 0.04  # of log current: a unit near its threshold fires only some of the time
CHRONAXIE_US = 300.0  # of motor nerves through the skin
POTENTIATION_S = 1.2
REST_AFTER_S = 0.15  # a longer pause between pulses counts as rest
LATENCY_SHARE = 0.3  # of the latency is spent on the muscle fibres, and slows with them
H_VARIABILITY = 0.15  # reflexes vary far more than direct responses
EDGE = 0.02  # the wave begins and ends at this share of its peak


class Response(NamedTuple):
    """(samples, channels) from the first sample on, and the truth about them."""

    m_wave_mv: Floats
    h_wave_mv: Floats | None
    stretch: float
    recruited: float


def grid(scenario: Scenario) -> tuple[Floats, Floats]:
    """Per channel: its delay along fresh fibres in ms, and its place across the muscle from 0 to 1."""
    column, row = np.divmod(np.arange(scenario.channels), scenario.electrodes.rows)
    return row * scenario.electrodes.spacing_mm / scenario.muscle.velocity_m_s, column / max(column[-1], 1)


class Pool:
    """The units share one state of fatigue, so that the true stretch of their sum is exact."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._muscle, self._rng = scenario.muscle, rng
        self._step_ms = 1e3 / scenario.sample_rate_hz
        quantiles = [NormalDist().inv_cdf((unit + 0.5) / UNITS) for unit in range(UNITS)]
        self._log_thresholds = math.log(self._muscle.half_ma) + THRESHOLD_SPREAD * np.array(quantiles)
        self._place, self._potentials = _unit_potentials(rng)
        self._delay_ms, across = grid(scenario)
        # Further from the units a wave is smaller and wider.
        self._gain = self._muscle.amplitude_mv * (1 - 0.45 * across)
        self._gain[list(scenario.electrodes.silent)] = 0
        self._duration_ms = self._muscle.duration_ms * (1 + 0.1 * across)
        self._last_s = self._tired = self._potentiated = 0.0
        self._began_s = math.inf

    def respond(self, time_s: float, lag_s: float, current_ma: float, width_us: float) -> Response:
        """The response to a pulse at `time_s`, whose first sample is taken `lag_s` later."""
        muscle = self._muscle
        self._rest(time_s)
        drive_ma = current_ma * (1 + CHRONAXIE_US / NOMINAL_US) / (1 + CHRONAXIE_US / width_us)
        firing = 0.5 + 0.5 * np.tanh((math.log(drive_ma) - self._log_thresholds) / (2 * FIRING_SPREAD))
        compound, recruited = firing @ self._potentials, float(firing.mean())
        stretch = 1 + (muscle.max_stretch - 1) * self._tired
        size = (1 + muscle.potentiation * self._potentiated) * (1 - muscle.amplitude_loss * self._tired**2)
        m_noise, h_noise = self._rng.standard_normal(2)

        latency_ms = muscle.latency_ms * (1 + LATENCY_SHARE * (stretch - 1))
        m_wave = self._wave(
            compound * (size * (1 + muscle.variability * m_noise)), lag_s, latency_ms, stretch
        )
        h_wave = None
        if muscle.h_reflex:
            h_size = size * muscle.h_reflex * math.exp(H_VARIABILITY * h_noise)
            h_wave = self._wave(compound * h_size, lag_s, muscle.h_latency_ms, stretch)
        self._work(recruited)
        return Response(m_wave, h_wave, stretch, recruited)

    def _wave(self, compound: Floats, lag_s: float, latency_ms: float, stretch: float) -> Floats:
        end_ms = latency_ms + stretch * float((self._delay_ms + self._duration_ms * self._place[-1]).max())
        time_ms = lag_s * 1e3 + self._step_ms * np.arange(math.ceil(end_ms / self._step_ms) + 1)
        place = ((time_ms[:, None] - latency_ms) / stretch - self._delay_ms) / self._duration_ms
        wave: Floats = np.interp(place, self._place, compound, left=0, right=0) * self._gain
        return wave

    def _rest(self, time_s: float) -> None:
        left = math.exp(-max(0, time_s - self._last_s - REST_AFTER_S) / self._muscle.recover_s)
        self._tired *= left
        self._potentiated *= left
        self._last_s = time_s

    def _work(self, recruited: float) -> None:
        work_s = math.sqrt(2 * recruited) / NOMINAL_HZ
        self._began_s = min(self._began_s, self._last_s)
        if self._last_s - self._began_s >= self._muscle.fresh_s:
            self._tired += (1 - self._tired) * -math.expm1(-work_s / self._muscle.tire_s)
            self._potentiated += (1 - self._potentiated) * -math.expm1(-work_s / POTENTIATION_S)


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
