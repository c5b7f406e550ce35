"""Amplifiers as labs set them up: a sample rate, a low-pass, a high-pass and at times a notch."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from training.chance import LENGTH, PER_MS, Chance

Gains = NDArray[np.complex128]
HZ = np.fft.rfftfreq(LENGTH, 1e-3 / PER_MS)


class Amplifier:
    """Attributes:
    per_ms: Samples in a millisecond. Faster rates than the grid's look the same to the network.
    low_pass, high_pass: Complex gains at `HZ`.
    """

    def __init__(self, d: Chance) -> None:
        d.next_rig()
        self.per_ms = d.pick(1, 2, 2, 2.048, 4, 5, 10, 10, PER_MS, d.log(1, 3), d.log(2, PER_MS), d.log(3, 6))
        nyquist_hz = 500 * self.per_ms
        corner_hz = d.pick(d.even(350, 520), d.log(500, 1500), d.even(0.5, 1) * nyquist_hz, d.log(1500, 7000))
        corner_hz = corner_hz if d.happens(0.1) else min(corner_hz, d.even(0.55, 1) * nyquist_hz)
        self.low_pass = np.ones(len(HZ), complex) if d.happens(0.2) else _low_pass(d, corner_hz)
        self.high_pass = np.ones(len(HZ), complex)
        if d.happens(0.8):
            corner_hz = d.pick(d.log(0.5, 10), 5, 10, 10, 20, 20, d.log(10, 35), d.log(3, 80))
            self.high_pass = _gains(
                signal.buttap(d.pick(1, 1, 1, 1, 2, 2, 2, 3, 4)), -corner_hz / (HZ + 1e-6)
            )
        if d.happens(0.14):  # the band of most wireless sensors
            self.per_ms = d.pick(1.2, 2, 2, 2, 2.2, 4.4)
            self.low_pass = _gains(signal.buttap(d.pick(4, 4, 8)), HZ / d.even(420, 500))
            self.high_pass = _gains(signal.buttap(2), -d.pick(10, 20, 20) / (HZ + 1e-6))
        elif d.troubles(0.08):
            tuned = HZ / d.pick(50, 60)
            self.high_pass *= (1 - tuned**2) / (1 - tuned**2 + 1j * tuned / d.log(2, 30) + 1e-12)
        if d.troubles(0.15):  # filtered forwards and backwards after recording
            self.low_pass = np.abs(self.low_pass) ** 2 + 0j
            self.high_pass = np.abs(self.high_pass) ** 2 + 0j if d.happens(0.6) else self.high_pass


def _low_pass(d: Chance, corner_hz: float) -> Gains:
    kind, order, tuned = d.even(0, 1), d.pick(1, 2, 2, 3, 4, 4, 6, 8), HZ / corner_hz
    if not d.troubles(0.7):
        return _gains(signal.buttap(order), tuned)
    if kind < 0.2:
        return _gains(signal.besselap(order, "mag"), tuned)
    if kind < 0.5:
        return _gains(signal.ellipap(max(order, 4), d.even(0.1, 1), 60), tuned)
    if kind < 0.75:  # an underdamped stage
        return np.asarray(_gains(signal.buttap(2), tuned) / (1 - tuned**2 + 1j * tuned / d.even(0.8, 4)))
    # The linear-phase filter of a sigma-delta converter rings before the pulse as well.
    delay_s = d.pick(0, d.even(0, 1.5e-3))
    return np.asarray(np.exp(-(np.minimum(tuned, 2) ** d.even(6, 16)) - 2j * np.pi * HZ * delay_s))


def _gains(prototype: tuple[Gains, Gains, float], tuned: NDArray[np.float64]) -> Gains:
    return np.asarray(signal.freqs_zpk(*prototype, tuned)[1])
