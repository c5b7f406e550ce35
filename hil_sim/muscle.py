"""A pool of motor units: recruitment, conduction slowing, potentiation, contraction and recovery."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hil_sim.activity import Activity
from hil_sim.conductor import Conductor
from hil_sim.settings import NOMINAL_HZ, NOMINAL_US, Scenario
from hil_sim.tape import Floats
from hil_sim.template import Template

THRESHOLD_SPREAD = 0.55  # of log current: from 10 % to 90 % of the pool takes a fourfold current
FIRING_SPREAD = 0.04  # of log current: a unit near its threshold fires only some of the time
CHRONAXIE_US = 300.0  # of motor nerves through the skin
POTENTIATION_S = 1.2
REST_AFTER_S = 0.15  # a longer pause between pulses counts as rest
LATENCY_SHARE = 0.3  # of the latency is spent on the muscle fibres, and slows with them
H_VARIABILITY = 0.15  # reflexes vary far more than direct responses
FORCE_RECOVERY = 4.0  # force takes this many times as long to return as the wave does
FORCE_POTENTIATION = 2.0  # a twitch gains this many times as much as the wave, and a tetanus nothing
CONTRACTION_S = 0.15  # the time constant of shortening, and of relaxing


class Response(NamedTuple):
    """(samples, channels) from the first sample on, and the truth about them.

    Attributes:
        stretches: By best time scale, by mean frequency and by conduction velocity.
        strength, potentiation: The share of its full force that it gives, and what a lone twitch has gained.
    """

    m_wave_mv: Floats
    h_wave_mv: Floats | None
    stretches: tuple[float, float, float]
    recruited: float
    strength: float
    potentiation: float


class Pool:
    """The units share one state of fatigue. The model of the wave says how much each slows with it."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._muscle, self._rng = scenario.muscle, rng
        fibres = scenario.muscle.fibres
        self._model = Conductor(scenario, fibres, rng) if fibres else Template(scenario, rng)
        units = self._model.units
        quantiles = [NormalDist().inv_cdf((unit + 0.5) / units) for unit in range(units)]
        self._log_thresholds = math.log(self._muscle.half_ma) + THRESHOLD_SPREAD * np.array(quantiles)
        self._last_s = self._tired = self._weak = self._potentiated = self._contracted = 0.0
        self._began_s = math.inf

    def respond(self, time_s: float, lag_s: float, current_ma: float, width_us: float) -> Response:
        """The response to a pulse at `time_s`, whose first sample is taken `lag_s` later."""
        muscle = self._muscle
        self._move(time_s - self._last_s)
        self._rest(time_s)
        drive_ma = current_ma * (1 + CHRONAXIE_US / NOMINAL_US) / (1 + CHRONAXIE_US / width_us)
        firing = 0.5 + 0.5 * np.tanh((math.log(drive_ma) - self._log_thresholds) / (2 * FIRING_SPREAD))
        recruited, stretch = float(firing.mean()), 1 + (muscle.max_stretch - 1) * self._tired
        activity = Activity(firing, stretch, self._contracted)
        size = (1 + muscle.potentiation * self._potentiated) * (1 - muscle.amplitude_loss * self._tired**2)
        m_noise, h_noise = self._rng.standard_normal(2)

        latency_ms = muscle.latency_ms * (1 + LATENCY_SHARE * (stretch - 1))
        m_wave = self._model.wave(activity, size * (1 + muscle.variability * m_noise), lag_s, latency_ms)
        h_wave = None
        if muscle.h_reflex:
            h_size = size * muscle.h_reflex * math.exp(H_VARIABILITY * h_noise)
            h_wave = self._model.wave(activity, h_size, lag_s, muscle.h_latency_ms)
        force = (
            recruited * (1 - muscle.force_loss * self._weak),
            FORCE_POTENTIATION * muscle.potentiation * self._potentiated,
        )
        self._work(recruited)
        return Response(m_wave, h_wave, self._model.stretches(activity), recruited, *force)

    def _move(self, since_s: float) -> None:
        """Shorten while pulses follow each other, and relax in a pause."""
        target = float(since_s <= REST_AFTER_S and self._began_s < math.inf)
        self._contracted += (target - self._contracted) * -math.expm1(-since_s / CONTRACTION_S)

    def _rest(self, time_s: float) -> None:
        left = math.exp(-max(0, time_s - self._last_s - REST_AFTER_S) / self._muscle.recover_s)
        self._tired *= left
        self._weak *= left ** (1 / FORCE_RECOVERY)
        self._potentiated *= left
        self._last_s = time_s

    def _work(self, recruited: float) -> None:
        work_s = math.sqrt(2 * recruited) / NOMINAL_HZ
        self._began_s = min(self._began_s, self._last_s)
        if self._last_s - self._began_s >= self._muscle.fresh_s:
            tiring = -math.expm1(-work_s / self._muscle.tire_s)
            self._tired += (1 - self._tired) * tiring
            self._weak += (1 - self._weak) * tiring
            self._potentiated += (1 - self._potentiated) * -math.expm1(-work_s / POTENTIATION_S)
