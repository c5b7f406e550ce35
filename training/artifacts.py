"""Stimulus artifacts: the pulse, what tissue and leads make of it, and the slow recovery after it."""

from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from training.amplifiers import HZ, Amplifier
from training.chance import LENGTH, PER_MS, TIME_MS, Chance


class Artifact(NamedTuple):
    """Behind the amplifier, with a peak of 1: the `whole` of it, and the `spike` that no exponential fits."""

    whole: Floats
    spike: Floats


def draw_artifact(d: Chance, amplifier: Amplifier, largest_tail: float, is_blunt: bool) -> Artifact:
    """An artifact that starts at time 0. Its discharge is at most `largest_tail` of its peak."""
    pulse, end_ms = _pulse(d)
    spike, spread = np.fft.rfft(pulse), np.ones(len(HZ), complex)
    if d.troubles(0.2):  # Coupled by a capacitance, only the edges get through.
        spike *= 1 - d.even(0.5, 1) / (1 + 2e-3j * np.pi * HZ * d.log(0.05, 0.6))
    if end_ms < 2 and is_blunt:
        spread = np.fft.rfft(np.hanning(round(d.even(1, 6.5) * PER_MS)), LENGTH)
        spread /= spread[0]
    low_pass = spread * amplifier.low_pass
    peak = np.abs(np.fft.irfft(spike * low_pass)).max()
    if d.troubles(0.2):
        since_ms, hz = np.maximum(TIME_MS - end_ms * d.even(0.5, 1), 0), d.log(170, 1500)
        ringing = np.sin(2e-3 * np.pi * hz * since_ms) * np.exp(-since_ms / min(d.log(300, 2000) / hz, 5))
        spike += d.sign() * d.log(0.03, 0.5) * peak * np.fft.rfft(ringing) / np.where(spread != 1, 0.5, 1)
    tail, since_ms = np.zeros(LENGTH), np.maximum(TIME_MS - end_ms, 0)
    for _ in range(d.pick(0, 1, 1, 1, 1, 2)):
        size = d.sign() * min(d.log(0.01, 0.8), largest_tail * d.even(0.2, 1)) * peak
        tail += size * np.exp(-since_ms / d.pick(d.log(0.6, 6), d.log(0.6, 40))) * (end_ms < TIME_MS)
    if d.troubles(0.2):  # too brief for the tail's fit
        fast = np.exp(-since_ms / d.log(0.1, 0.6)) * (end_ms < TIME_MS)
        spike += d.sign() * d.log(0.05, 1) * peak * np.fft.rfft(fast)
    if d.troubles(0.08):  # The input stage stays at its rail, and then recovers.
        held_ms, rail = d.even(0, 6), d.sign() * min(peak, largest_tail * peak)
        spike += rail * np.fft.rfft(_box(end_ms, end_ms + held_ms))
        since_ms = np.maximum(TIME_MS - end_ms - held_ms, 0)
        tail = rail * np.exp(-since_ms / d.log(0.6, 10)) * (since_ms > 0)
    whole = np.fft.irfft((spike + np.fft.rfft(tail)) * low_pass * amplifier.high_pass)
    peak = np.abs(whole).max()
    return Artifact(whole / peak, np.fft.irfft(spike * low_pass) / peak)


def _box(start_ms: float, stop_ms: float) -> Floats:
    """1 between the two times. A sample that an edge cuts has its share, so brief pulses keep their area."""
    return np.asarray(
        np.clip((TIME_MS - start_ms) * PER_MS + 1, 0, 1) - np.clip((TIME_MS - stop_ms) * PER_MS + 1, 0, 1)
    )


def _pulse(d: Chance) -> tuple[Floats, float]:
    """The stimulator's waveform and its length. A saturated amplifier draws it out to several ms."""
    kind, length_ms = d.even(0, 1), d.even(1.5, 7) if d.happens(0.12) else d.log(0.15, 2)
    if kind < 0.3:
        return _box(0, length_ms), length_ms
    if kind < 0.85:
        first_ms = length_ms * d.pick(0.5, 0.5, d.even(0.15, 0.5))
        second_ms = first_ms + d.pick(0, 0, d.even(0, 0.3)) * (length_ms - first_ms)
        level = d.pick(1, d.even(0.6, 1.1), first_ms / (length_ms - second_ms))
        return _box(0, first_ms) - level * _box(second_ms, length_ms), length_ms
    edges_ms = np.linspace(0, length_ms, 2 * d.pick(2, 2, 3, 5) + 1)
    levels = np.resize([1, d.pick(0, -1)], len(edges_ms) - 1)
    boxes = [level * _box(*edges_ms[k : k + 2]) for k, level in enumerate(levels)]
    return np.sum(boxes, axis=0), length_ms
