"""Shapes of compound muscle action potentials, in three families that err in different ways."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import eval_hermitenorm

from rtemg.core.results import Floats
from training.chance import TIME_MS, Chance

POINTS = 600
_PLACES = np.linspace(0, 1, POINTS)


class Shape:
    """A wave of peak-to-peak 1. Its length runs from its onset until 97 % of its energy has passed.

    A sine wave that bends as sharply would have `cycles` within that length.
    """

    def __init__(self, values: Floats) -> None:
        self._values = values / np.ptp(values)
        size, energy = np.abs(values), np.cumsum(values**2)
        onset = np.argmax(size > 0.05 * size.max())
        length = max(int(np.argmax(energy > 0.97 * energy[-1]) - onset), 1)
        self._places = (np.arange(len(values)) - onset) / length
        self.cycles = float(length * np.diff(values, 2).std() / np.diff(values).std() / (2 * np.pi))

    def at(self, onset_ms: float, length_ms: float) -> Floats:
        return np.interp(TIME_MS, onset_ms + length_ms * self._places, self._values, 0, 0)


def draw_shape(d: Chance) -> Shape:
    values = d.pick(_conducted, _conducted, _phases, _phases, _hermite)(d)
    if d.happens(0.25):  # A second muscle or head answers too: later, slower, and further away.
        other = np.interp((_PLACES - d.even(0, 0.15)) / d.even(1, 2), _PLACES, _conducted(d), 0, 0)
        values = values / np.ptp(values) + d.sign() * d.log(0.1, 0.8) * other / np.ptp(other)
    if d.happens(0.2):  # A nearer muscle answers first and briefly, at times with a pause before the rest.
        lead, width = d.even(0.05, 0.2), d.even(0.018, 0.04)
        time = _PLACES / width - 3.5
        near = (1 - d.pick(0, d.even(0, 2)) * time) * np.exp(-(time**2) / 2)
        values = np.interp((_PLACES - lead) / (1 - lead), _PLACES, values, 0, 0)
        values = values / np.ptp(values) + d.sign() * d.log(0.1, 1.2) * near / np.ptp(near)
    return Shape(values * np.minimum(8 * (1 - _PLACES), 1))


def _conducted(d: Chance) -> Floats:
    """Tripoles that run from the end plate to the tendons, in an anisotropic volume conductor."""
    rng, units = d.rng, d.pick(2, 4, 12, 24)
    column = units, 1, 1
    speed = d.even(260, 420) * (1 + d.even(0.02, 0.2) * rng.uniform(-1, 1, column))
    travelled_mm = (_PLACES[:, None] - 0.05 - d.even(0, 0.08) * rng.random(column)) * speed
    lead_mm, trail_mm = d.even(2, 6), d.even(4, 30)
    behind_mm, charges = np.array([0, lead_mm, lead_mm + trail_mm]), [trail_mm, -lead_mm - trail_mm, lead_mm]
    depth_mm = d.log(2, 20) * rng.uniform(1, 1.8, column)
    plate_mm = d.even(1, 10) * rng.standard_normal(column)
    near_mm, gap_mm = d.even(-5, 40), d.even(8, 35)
    electrodes = d.pick(
        ((near_mm, 1), (near_mm + gap_mm, -1)),
        ((near_mm, 1), (near_mm + gap_mm, -1)),
        ((d.even(0, 10), 1), (d.even(55, 130), -1)),
        ((near_mm, 1),),
        ((near_mm, 1), (near_mm + gap_mm / 2, -2), (near_mm + gap_mm, 1)),
    )
    potential = np.zeros((units, POINTS))
    for way in (-1, 1):
        fibre_mm = d.even(25, 85) * rng.uniform(0.85, 1.15, column)
        poles_mm = plate_mm + way * np.clip(travelled_mm - behind_mm, 0, fibre_mm)
        for place_mm, weight in electrodes:
            potential += weight / np.sqrt(5 * depth_mm**2 + (poles_mm - place_mm) ** 2) @ charges
    return np.asarray(gaussian_filter1d(rng.lognormal(0, 0.5, units) @ potential, d.log(2, 12)))


def _phases(d: Chance) -> Floats:
    """Two to seven peaks joined by half cosines. Later ones tend to be slower, and the last can be long."""
    rng, count = d.rng, d.pick(2, 2, 2, 3, 3, 3, 4, 4, 5, 6, 7)
    order = np.arange(count)
    sizes = rng.lognormal(0, d.pick(0.4, 0.4, 0.8), count) / (
        1 + ((order - d.even(0, count / 2)) / (0.45 * count)) ** 2
    )
    signs = (-1.0) ** order
    if count > 2 and d.happens(0.3):  # a notch: one peak does not cross the baseline
        signs[d.rng.integers(1, count - 1)] *= -d.even(0, 0.5)
    steps = rng.lognormal(0, 0.3, count + 1) * d.even(0.95, 1.45) ** np.arange(count + 1)
    steps[0], steps[-1] = steps[0] * d.even(0.6, 1.6), steps[-1] * d.log(1, 3.5)
    knots = 0.05 + d.even(0.45, 0.6) * np.append(0, np.cumsum(steps)) / steps.sum()
    place = np.interp(_PLACES, knots, np.arange(count + 2))
    eased = np.floor(place) + np.sin(np.pi / 2 * (place % 1)) ** 2
    values = np.interp(eased, np.arange(count + 2), [0, *(sizes * signs), 0])
    values = gaussian_filter1d(values, d.log(0.5, 0.2 * POINTS * np.diff(knots).min() + 1))
    if d.happens(0.6):  # No net charge flows, so the areas of the two signs are near each other.
        above, below = values.clip(0), values.clip(None, 0)
        values = above + below * np.clip(above.sum() / (1e-9 - below.sum()), 0.3, 3)
    return np.asarray(values)


def _hermite(d: Chance) -> Floats:
    """Derivatives of a Gaussian, on a time axis that slows down."""
    time = 12 * (_PLACES / 0.6) ** d.pick(1, d.even(0.55, 1)) - 5
    weights = np.append(0, np.eye(3)[d.pick(0, 0, 1, 2)]) + d.pick(0, 0.3) * d.rng.standard_normal(4)
    terms = [weight * eval_hermitenorm(k, time) for k, weight in enumerate(weights)]
    return np.asarray(np.sum(terms, axis=0) * np.exp(-(time**2) / 2))
