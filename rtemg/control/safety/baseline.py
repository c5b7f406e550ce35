"""Checks the resting EMG for hum, noise and saturation, in the second before any current flows."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rtemg.core.results import Floats
from rtemg.core.stream import StreamInfo

LISTEN_S = 1.0
# Above these RMS values, an M wave of about a millivolt is measured less accurately.
HUM_MV, NOISE_MV = 0.2, 0.1
# Slower changes are drift, which the engine removes.
LOWEST_HZ = 20
# The window spreads each line of the mains over this much to either side.
LINE_HZ = 3
# A signal with many values that spends this share of its time at its extremes is cut off there.
RAILED_SHARE, MANY_VALUES = 0.05, 32


class Baseline:
    """Gathers the watched channels until each has `LISTEN_S` of samples that are not gap."""

    def __init__(self, info: StreamInfo, channels: Sequence[int]) -> None:
        self._info, self._channels = info, list(channels)
        self._pieces: list[Floats] = []
        self._needed = self._missing = round(LISTEN_S * info.sample_rate_hz)

    @property
    def done(self) -> bool:
        return self._missing <= 0

    def hear(self, emg_mv: Floats) -> None:
        watched = emg_mv[:, self._channels]
        if len(whole := watched[np.isfinite(watched).all(axis=1)][: self._missing]):
            self._pieces.append(whole)
            self._missing -= len(whole)

    def findings(self, channel: int) -> Iterator[tuple[str, str]]:
        """A short name and a sentence for each thing that is wrong with a watched channel."""
        signal = np.concatenate(self._pieces)[:, self._channels.index(channel)]
        label, low, high = self._info.labels[channel], signal.min(), signal.max()
        extremes = np.mean((signal == low) | (signal == high))
        if low == high:
            yield "flat", f"{label} is flat or at a rail; check its electrodes and the amplifier"
        elif extremes > RAILED_SHARE and len(np.unique(signal)) > MANY_VALUES:
            yield "railed", f"{label} meets the amplifier's rails at rest; check its electrodes and the gain"
        if self._info.units[channel] != "mV":
            text = f"the unit of {label} is unknown, so its amplitudes are not in mV; give --unit"
            yield "unknown_unit", text
            return
        hum_mv, noise_mv = _hum_and_noise_mv(signal, self._info.sample_rate_hz)
        if hum_mv > HUM_MV:
            yield "hum", f"{label} has {hum_mv:.2g} mV RMS of mains hum; check the reference electrode"
        if noise_mv > NOISE_MV:
            yield "noise", f"{label} has {noise_mv:.2g} mV RMS of noise or voluntary EMG before stimulation"


def _hum_and_noise_mv(signal_mv: Floats, sample_rate_hz: float) -> tuple[float, float]:
    """RMS at the first harmonics of 50 or 60 Hz, and of the rest, from a Hann periodogram."""
    window = np.hanning(len(signal_mv))
    power = 2 * np.abs(np.fft.rfft((signal_mv - signal_mv.mean()) * window)) ** 2
    power /= len(window) * (window @ window)
    frequency_hz = np.fft.rfftfreq(len(window), 1 / sample_rate_hz)
    power[frequency_hz < LOWEST_HZ] = 0
    hum = max(
        power[(np.abs(frequency_hz[:, None] - mains_hz * np.arange(1, 8)) <= LINE_HZ).any(axis=1)].sum()
        for mains_hz in (50, 60)
    )
    return math.sqrt(hum), math.sqrt(max(power.sum() - hum, 0))
