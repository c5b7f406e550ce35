"""The wave of finite fibres in a volume conductor: a line-source model.

An action potential starts at each unit's end plate, runs both ways and dies at the tendons. An electrode
sees the integral, along the fibre, of that potential's slope times the slope of the electrode's lead
field. A finite integral gives the start and the end-of-fibre wave without further terms. The action
potential keeps its length as it slows, so each unit's potential is a fixed function of distance travelled.
"""

import math

import numpy as np

from hil_sim.activity import Activity
from hil_sim.amplifier import emg_response
from hil_sim.electrodes import grid
from hil_sim.settings import Fibres, Scenario
from hil_sim.tape import Floats
from hil_sim.truth import best_time_scale, frequency_ratio

UNITS = 40
ANISOTROPY = 5.0  # muscle conducts this much better along its fibres than across them
VELOCITY_SPREAD = 0.12  # either way
POSTURES = 5  # worked out between rest and full contraction; the others are interpolated
# Lengths are in units of the distance that the fresh wave travels in `Muscle.duration_ms`, some 80 mm.
TRAVEL = np.linspace(0, 2, 500)
RISE, AFTERPOTENTIAL = 0.035, 0.13  # length constants of the action potential
NERVE_SPREAD = 0.08  # units are reached up to this much later than the first
TRUTH_POINTS = 256


class Conductor:
    """Units differ in depth, end plate, length, size, velocity and slowing. Shallow ones fire first."""

    units = UNITS

    def __init__(self, scenario: Scenario, fibres: Fibres, rng: np.random.Generator) -> None:
        muscle = self._muscle = scenario.muscle
        self._step_ms, self._amplifier = 1e3 / scenario.sample_rate_hz, scenario.amplifier
        # Irrational strides spread each property evenly over any number of recruited units.
        strides = np.sqrt([[2], [3], [5], [7], [11], [13], [17], [19]])
        speed, slowing, delay, size, *anatomy = (np.arange(UNITS) * strides + rng.random((8, 1))) % 1
        self._speed = 1 + VELOCITY_SPREAD * (speed + np.linspace(0, 1, UNITS) - 1)
        self._slowing = 1 + fibres.unevenness * (2 * slowing - 1)
        self._delay = NERVE_SPREAD * delay

        unit_mm = muscle.duration_ms * muscle.velocity_m_s
        delay_ms, across = grid(scenario)
        postures = np.linspace(0, fibres.slide_mm / unit_mm, POSTURES if fibres.slide_mm else 1)
        along = postures[:, None] + delay_ms / muscle.duration_ms
        potentials = _potentials(np.array(anatomy), along, across, fibres.montage, rng)
        self._potentials = potentials * (0.5 + size[:, None])  # (postures, channels, units, TRAVEL)
        whole = self._sum(self._potentials[0, :1], Activity(np.ones(UNITS), 1, 0), TRAVEL)
        self._potentials *= muscle.amplitude_mv / np.ptp(whole)

    def wave(self, activity: Activity, size: float, lag_s: float, latency_ms: float) -> Floats:
        """(samples, channels), of which the first is taken `lag_s` after the stimulus."""
        end_ms = latency_ms + self._muscle.duration_ms * self._length(activity)
        time_ms = lag_s * 1e3 + self._step_ms * np.arange(math.ceil(end_ms / self._step_ms) + 1)
        time = (time_ms - latency_ms) / self._muscle.duration_ms
        return size * self._sum(self._posed(activity.contracted), activity, time)

    def stretches(self, activity: Activity) -> tuple[float, float, float]:
        """By best time scale, by mean frequency and by conduction velocity.

        The first two compare the first channel's wave, behind the amplifier, with that of the same units
        in the same posture when fresh.
        """
        weights = activity.firing + 1e-12  # so that there is a truth below every threshold, too
        speeds = weights @ self._speed, weights @ self._speeds(activity.stretch)
        by_velocity = float(speeds[0] / speeds[1])
        if activity.stretch == 1 or not self._muscle.amplitude_mv:
            return (by_velocity,) * 3
        potentials = self._posed(activity.contracted)[:1]
        time = np.linspace(0, self._length(activity), TRUTH_POINTS)
        waves = [
            self._sum(potentials, Activity(weights, stretch, 0), time)[:, 0]
            for stretch in (1, activity.stretch)
        ]
        frequency_hz = np.fft.rfftfreq(2 * TRUTH_POINTS, time[1] * self._muscle.duration_ms / 1e3)
        spectra = np.fft.rfft(waves, 2 * TRUTH_POINTS) * emg_response(self._amplifier, frequency_hz)
        fresh, tired = np.fft.irfft(spectra)
        by_frequency = frequency_ratio(fresh, tired)
        return best_time_scale(fresh, tired, by_frequency), by_frequency, by_velocity

    def _speeds(self, stretch: float) -> Floats:
        speeds: Floats = self._speed / (1 + (stretch - 1) * self._slowing)
        return speeds

    def _length(self, activity: Activity) -> float:
        """When the slowest unit has ended, in durations of the fresh wave."""
        return float(NERVE_SPREAD + TRAVEL[-1] / self._speeds(activity.stretch).min())

    def _posed(self, contracted: float) -> Floats:
        before, share = divmod(contracted * (len(self._potentials) - 1), 1)
        posed: Floats = self._potentials[int(before)]
        return posed + share * (self._potentials[int(before) + 1] - posed) if share else posed

    def _sum(self, potentials: Floats, activity: Activity, time: Floats) -> Floats:
        """(time, channels) of the firing units together. Time is in durations of the fresh wave."""
        units = np.flatnonzero(activity.firing > 1e-6 * activity.firing.max())[:, None]
        travelled = (time - self._delay[units]) * self._speeds(activity.stretch)[units]
        weights = activity.firing[units] * ((travelled >= 0) & (travelled <= TRAVEL[-1]))
        # Linear interpolation, for all units at once.
        place = travelled / TRAVEL[1]
        before = place.astype(np.intp).clip(0, len(TRAVEL) - 2)
        later, before = weights * (place - before), before + units * len(TRAVEL)
        flat = potentials.reshape(len(potentials), -1)
        wave: Floats = np.einsum("cut,ut->tc", flat.take(before, axis=1), weights - later)
        wave += np.einsum("cut,ut->tc", flat.take(before + 1, axis=1), later)
        return wave


def _potentials(
    anatomy: Floats, along: Floats, across: Floats, montage: str, rng: np.random.Generator
) -> Floats:
    """(postures, channels, units, TRAVEL), for electrodes moved by `along` (postures, channels).

    `anatomy` has four rows of numbers from 0 to 1, one column for each unit.
    """
    depth, plate, forward, backward = anatomy[:, :, None]
    depth = rng.uniform(0.04, 0.13) * (1 + 0.3 * depth + 0.5 * np.linspace(0, 1, UNITS)[:, None])
    plate = rng.uniform(0.06, 0.14) * (plate - 0.5)
    lengths = rng.uniform(0.55, 0.85, (2, 1, 1)) + 0.3 * (np.array([forward, backward]) - 0.5)
    if montage == "bipolar":
        middle, gap = rng.uniform(0.2, 0.38), rng.uniform(0.12, 0.3)
        poles = middle - gap / 2, middle + gap / 2
    else:
        poles = rng.uniform(0, 0.1), rng.uniform(1.1, 1.5)
    squared = ANISOTROPY * (depth**2 + (0.15 * across[:, None, None]) ** 2)

    slope = np.zeros((*along.shape, UNITS, len(TRAVEL)))
    for direction, length in zip((1, -1), lengths, strict=True):
        alive = 0.5 - 0.5 * np.tanh((TRAVEL - length) / 0.04)  # a unit's fibres do not all end at one place
        for sign, pole in zip((1, -1), poles, strict=True):
            distance = plate + direction * TRAVEL - pole - along[..., None, None]
            slope += sign * direction * alive * distance / (distance**2 + squared) ** 1.5

    # Rosenfalck's spike, and a slow afterpotential.
    spike = (TRAVEL / RISE / 3) ** 3 * np.exp(3 - TRAVEL / RISE)
    after = np.expm1(-TRAVEL / RISE / 2) ** 4 * np.exp(-TRAVEL / AFTERPOTENTIAL)
    source = np.gradient(spike + rng.uniform(0.1, 2.5) * after)
    points = 2 * len(TRAVEL)
    potentials = np.fft.irfft(np.fft.rfft(slope, points) * np.fft.rfft(source, points))[..., : len(TRAVEL)]
    return np.ascontiguousarray(potentials)
