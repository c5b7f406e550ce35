"""The amplifier: how it shapes the artifact, filters the EMG, clips and converts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_sim.settings import NOMINAL_MA, NOMINAL_US, Scenario, Train
from hil_sim.tape import Floats
from hil_sim.train import Setting, phases

SETTLE = 10  # time constants after which a tail is dropped: under 0.005 % is left
MAX_TAIL_S = 2.0
DEFAULT_LOWPASS_SHARE, MAX_DEFAULT_LOWPASS_HZ = 0.4, 5_000.0


class ArtifactPath:
    """Works the artifact out in continuous time, so that its samples depend on the sampling phase."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._artifact, self._amplifier = artifact, amplifier = scenario.artifact, scenario.amplifier
        self._train, self._rng, self._step_s = scenario.train or Train(), rng, 1 / scenario.sample_rate_hz
        self._gain = rng.uniform(0.6, 1, scenario.channels) * rng.choice((-1, 1), scenario.channels)
        self._gain[0] = 1

        default_hz = min(DEFAULT_LOWPASS_SHARE * scenario.sample_rate_hz, MAX_DEFAULT_LOWPASS_HZ)
        order = amplifier.lowpass_order
        angles = np.pi * (2 * np.arange(order) + order + 1) / (2 * order)
        lowpass = 2 * np.pi * (amplifier.lowpass_hz or default_hz) * np.exp(1j * angles)
        highpass = [-2 * math.pi * amplifier.highpass_hz] if amplifier.highpass_hz else []
        # The nudge keeps this pole apart from a high-pass of the same time constant.
        discharge = [-1e3 / artifact.tail_ms * (1 + 1e-5)] if artifact.tail_mv else []
        self._tail_s = min(SETTLE / min(-pole.real for pole in (*lowpass, *highpass, *discharge)), MAX_TAIL_S)
        self._time_s = np.append(0, np.geomspace(1e-7, self._tail_s + 0.3, 6000))
        self._edge = _step_response(self._time_s, lowpass, highpass)
        self._discharge = _step_response(self._time_s, lowpass, highpass + discharge)

    def render(self, lag_s: float, setting: Setting) -> Floats:
        """(samples, channels) of one pulse, whose first sample is taken `lag_s` after its onset."""
        artifact = self._artifact
        strength = setting.current_ma / NOMINAL_MA * (1 + artifact.variability * self._rng.standard_normal())
        height_mv = artifact.size_mv * strength
        tail_mv = artifact.tail_mv * strength * setting.width_us / NOMINAL_US
        hold_s = self._amplifier.hold_ms / 1e3 if abs(height_mv) > self._amplifier.range_mv else 0
        shape = phases(self._train, setting.width_us / 1e6, hold_s)
        sources = ((0.0, 1.0), *artifact.neighbours)
        end_s = shape[-1][1]
        length_s = max(delay_ms for delay_ms, _ in sources) / 1e3 + end_s + self._tail_s
        time_s = lag_s + self._step_s * np.arange(math.ceil(length_s / self._step_s) + 1)

        wave = np.zeros(len(time_s))
        for delay_ms, size in sources:
            local_s = time_s - delay_ms / 1e3
            for start_s, stop_s, level in shape:
                rise, fall = (np.interp(local_s - at, self._time_s, self._edge) for at in (start_s, stop_s))
                wave += size * height_mv * level * (rise - fall)
            if tail_mv:
                wave += size * tail_mv * np.interp(local_s - end_s, self._time_s, self._discharge)
        return np.outer(wave, self._gain)


def _step_response(time_s: Floats, lowpass: NDArray[Any], highpass: list[float]) -> Floats:
    """By partial fractions, from the poles of a low-pass and of first-order high-passes."""
    poles = np.append(lowpass, highpass)
    response = np.full(len(time_s), 0.0 if highpass else 1.0)
    for index, pole in enumerate(poles):
        residue = np.prod(-lowpass) * pole ** (len(highpass) - 1) / np.prod(pole - np.delete(poles, index))
        response += (residue * np.exp(pole * time_s)).real
    response[0] = 0
    return response


class EmgFilter:
    """The filters on a sampled stream. The default low-pass lies above the EMG and is left out."""

    def __init__(self, scenario: Scenario, columns: int) -> None:
        amplifier, rate_hz = scenario.amplifier, scenario.sample_rate_hz
        designs = []
        if amplifier.filters_emg and amplifier.highpass_hz:
            designs.append((1, amplifier.highpass_hz, "highpass"))
        if amplifier.filters_emg and amplifier.lowpass_hz and amplifier.lowpass_hz < rate_hz / 2:
            designs.append((amplifier.lowpass_order, amplifier.lowpass_hz, "lowpass"))
        self._sections = np.zeros((0, 6))
        if designs:
            from scipy.signal import butter, sosfilt

            self._sosfilt = sosfilt
            self._sections = np.vstack([butter(*design, fs=rate_hz, output="sos") for design in designs])
        self._state = np.zeros((len(self._sections), 2, columns))

    def stream(self, values: Floats) -> Floats:
        """Filter the next (n, columns)."""
        if len(self._sections) and len(values):
            values, self._state = self._sosfilt(self._sections, values, axis=0, zi=self._state)
        return values

    def alone(self, wave: Floats) -> Floats:
        """Filter one wave as if nothing had come before it."""
        return self._sosfilt(self._sections, wave, axis=0) if len(self._sections) else wave


class Adc:
    """Signed counts. The scale is a float32, as on the wire, so both ends get the very same millivolts."""

    def __init__(self, scenario: Scenario) -> None:
        self._half = 2 ** (scenario.amplifier.bits - 1)
        self.mv_per_count = float(np.float32(scenario.amplifier.range_mv / self._half))

    def convert(self, input_mv: Floats) -> NDArray[np.int32]:
        return np.rint(input_mv / self.mv_per_count).clip(-self._half, self._half - 1).astype(np.int32)
