"""Signals whose parts are known exactly."""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfiltfilt

SHAPES = {"biphasic": [1, -1], "monophasic": [1], "dual": [1, -1, 1, -1]}


class Train(NamedTuple):
    emg: np.ndarray
    wanted: np.ndarray
    artifact: np.ndarray
    onsets: np.ndarray


def error(found, wanted):
    """RMS error over the RMS of what was wanted; an offset is free."""
    return (found - wanted).std() / wanted.std()


def m_wave(t_ms, width_ms=2.0):
    """The slope of a Gaussian about t = 0, with peaks of 1."""
    return -t_ms / width_ms * np.exp(0.5 - 0.5 * (t_ms / width_ms) ** 2)


def train(
    rate_hz=10_000, *, artifact_ms=4.0, size=4.0, shape="biphasic", duration_s=1.0, noise=0.005, wave_ms=2.0
):
    """30 Hz of rectangular artifacts, `size` times the M wave that follows 14 ms later."""
    rng, n = np.random.default_rng(0), round(duration_s * rate_hz)
    onsets = np.round(np.arange(0.05, duration_s - 0.04, 1 / 30) * rate_hz).astype(int)
    pulse = size * np.repeat(SHAPES[shape], round(artifact_ms * rate_hz / 1e3 / len(SHAPES[shape])))
    wave = m_wave(np.arange(round(0.03 * rate_hz)) / rate_hz * 1e3 - 14, wave_ms)
    wanted, artifact = np.zeros((2, n))
    for onset in onsets:
        wanted[onset : onset + len(wave)] += rng.normal(1, 0.03) * wave
        artifact[onset : onset + len(pulse)] += rng.normal(1, 0.01) * pulse
    return Train(wanted + artifact + rng.normal(0, noise, n), wanted, artifact, onsets)


def band_noise(rng, shape, rate_hz, band_hz=(30, 200)):
    """Stands in for voluntary EMG, at an RMS of 1."""
    sos = butter(3, band_hz, "bandpass", fs=rate_hz, output="sos")
    noise = sosfiltfilt(sos, rng.normal(size=shape), axis=0, padtype="even")
    return noise / noise.std()


def bursts(rng, rate_hz, spans_s, duration_s):
    t = np.arange(round(duration_s * rate_hz)) / rate_hz
    return band_noise(rng, len(t), rate_hz) * sum((t >= start) & (t < stop) for start, stop in spans_s)


def heartbeats(rng, t, per_minute):
    """Q, R, S and T waves, with an R of about 1 and a rhythm that varies by 4 %."""
    beats = 0.3 + np.cumsum(np.append(0, rng.normal(1, 0.04, 100))) * 60 / per_minute
    parts = [(-0.15, -0.025, 0.008), (1.0, 0.0, 0.01), (-0.3, 0.025, 0.009), (0.25, 0.22, 0.04)]
    since = t[:, None] - beats[beats < t[-1]]
    return sum(size * np.exp(-0.5 * ((since - at) / width) ** 2).sum(axis=1) for size, at, width in parts)


def grid(rng, n, rate_hz, channels=8, sources=4):
    """Voluntary EMG that neighbouring channels share, at an RMS of 1."""
    distance = np.linspace(0, 1, sources)[:, None] - np.linspace(0, 1, channels)
    emg = band_noise(rng, (n, sources), rate_hz) @ (
        np.exp(-((distance * 3) ** 2)) * (-1) ** np.arange(sources)[:, None]
    )
    return emg / emg.std()
