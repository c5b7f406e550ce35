"""What a recording holds beside the response: noise, voluntary EMG, hum, heartbeats and drift."""

import numpy as np

from rtemg.core.results import Floats
from training.chance import Chance


def draw_background(d: Chance, time_ms: Floats, per_ms: float) -> Floats:
    """At these times, beside a wave of 1."""
    rng, count = d.rng, len(time_ms)
    total = d.log(2e-4, 0.03) * rng.standard_normal(count)
    hz = np.fft.rfftfreq(2 * count, 1e-3 / per_ms)
    if d.happens(0.4):  # The amplifier's filters colour its noise.
        coloured = np.fft.rfft(rng.standard_normal(2 * count)) / np.hypot(1, (hz / d.log(100, 1000)) ** 2)
        total = total * d.log(0.03, 1) + _sized(np.fft.irfft(coloured)[:count], total.std())
    if d.troubles(0.5):
        firings = rng.standard_normal(2 * count)
        if d.happens(0.2):  # A weak effort shows single motor units.
            firings *= 0.05 + (rng.random(2 * count) < d.log(0.03, 0.3) / per_ms)
        tuned = hz / d.log(50, 200)
        unit = tuned ** d.pick(1, 2) / (1 + tuned**2) ** d.even(2, 4)
        total += _sized(np.fft.irfft(np.fft.rfft(firings) * unit)[:count], d.log(0.003, 0.2))
    if d.troubles(0.25):
        angle = 2e-3 * np.pi * d.pick(50, 60) * time_ms
        sizes = {1: 1.0} | {k: d.pick(0, d.log(0.05, 0.7)) for k in (2, 3, 5, 7)}
        hum = np.sum([size * np.sin(k * angle + d.even(0, 7)) for k, size in sizes.items()], axis=0)
        total += _sized(hum, d.log(0.002, 0.12))
    if d.troubles(0.05):
        beat = (time_ms - d.even(-30, 80)) / d.even(7, 14)
        total += d.sign() * d.log(0.02, 0.3) * (1 - d.even(0, 1) * beat**2) * np.exp(-(beat**2) / 2)
    if d.troubles(0.3):
        total += d.log(0.003, 0.2) * np.sin(2e-3 * np.pi * d.log(0.5, 6) * time_ms + d.even(0, 7))
    return total


def _sized(values: Floats, rms: float) -> Floats:
    return values * (rms / float(values.std()))
