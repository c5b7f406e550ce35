"""Pulses and steps with chosen figures, for testing what comes after the engine."""

import math
import time

import numpy as np

from rtemg.core.results import FIGURES, Output, Pulse
from rtemg.core.stream import Chunk, Step, StreamInfo

RATE_HZ = 10_000
INFO = StreamInfo("test", RATE_HZ, ("biceps", "triceps"), ("mV", "unknown"))


def pulse(index=0, sample=0, *, flags=0, seen=True, train=0, **figures):
    values = np.full((len(FIGURES), 2), np.nan)
    for name, value in {"amplitude_mv": 2.0, "stretch": 1.0, "fatigue": 0.0, **figures}.items():
        values[FIGURES.index(name)] = value
    flags = np.broadcast_to(flags, 2).astype(np.int64)
    wave_mv = np.zeros((1, 2))
    return Pulse(
        index, sample, sample / RATE_HZ, sample, seen, math.nan, math.nan, flags, wave_mv, values, train
    )


def step(start=0, samples=10, pulses=(), *, value=0.0, stamp_s=math.nan):
    emg_mv = np.full((samples, 2), value)
    chunk = Chunk(emg_mv, received_s=time.monotonic(), stamp_s=stamp_s)
    return Step(start, chunk, start, Output(emg_mv, np.zeros(emg_mv.shape, bool), tuple(pulses)))
