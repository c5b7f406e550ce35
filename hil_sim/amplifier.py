"""The amplifier: how it shapes the artifact, filters the EMG, clips and converts."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_sim.settings import NOMINAL_MA, NOMINAL_US, Amplifier, Artifact, Scenario, Train
from hil_sim.tape import Floats
from hil_sim.train import Setting, phases

SETTLE = 10  # time constants after which a tail is dropped: under 0.005 % is left
MAX_TAIL_S = 2.0
DEFAULT_LOWPASS_SHARE, MAX_DEFAULT_LOWPASS_HZ = 0.4, 5_000.0
BLUNT_STEP_S = 20e-6
RINGING_CYCLES = 1.5  # the time constant of a blunt artifact's ringing


class ArtifactPath:
    """Works the artifact out in continuous time, so that its samples depend on the sampling phase."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._artifact, self._amplifier = artifact, amplifier = scenario.artifact, scenario.amplifier
        self._train, self._rng, self._step_s = scenario.train or Train(), rng, 1 / scenario.sample_rate_hz

        default_hz = min(DEFAULT_LOWPASS_SHARE * scenario.sample_rate_hz, MAX_DEFAULT_LOWPASS_HZ)
        lowpass = _poles(amplifier.lowpass_order, amplifier.lowpass_hz or default_hz, amplifier.resonance)
        highpass = _highpass_poles(amplifier)
        # The nudge keeps this pole apart from a high-pass of the same time constant.
        discharge = [-1e3 / artifact.tail_ms * (1 + 1e-5)] if artifact.tail_mv else []
        self._tail_s = min(SETTLE / min(-pole.real for pole in (*lowpass, *highpass, *discharge)), MAX_TAIL_S)
        self._time_s = np.append(0, np.geomspace(1e-7, self._tail_s + 0.3, 6000))
        self._edge = _step_response(self._time_s, lowpass, highpass)
        self._discharge = _step_response(self._time_s, lowpass, highpass + discharge)
        if artifact.blunt_ms:
            self._blunt(artifact.blunt_ms / 1e3)

    def _blunt(self, width_s: float) -> None:
        """Replace the responses to an edge and to the discharge with those to a hump and to its discharge."""
        from scipy.signal import fftconvolve

        self._tail_s += width_s + SETTLE * RINGING_CYCLES / self._artifact.ringing_hz
        time_s = np.arange(0, self._tail_s + 0.3, BLUNT_STEP_S)
        edge, discharge = (np.interp(time_s, self._time_s, step) for step in (self._edge, self._discharge))
        hump, rise = _hump(time_s, width_s, self._artifact)
        self._time_s = time_s
        self._edge = fftconvolve(np.diff(hump, prepend=0), edge)[: len(time_s)]
        self._discharge = fftconvolve(np.diff(rise, prepend=0), discharge)[: len(time_s)]

    def render(self, lag_s: float, setting: Setting) -> Floats:
        """The samples of one pulse, whose first sample is taken `lag_s` after its onset."""
        artifact = self._artifact
        strength = setting.current_ma / NOMINAL_MA * (1 + artifact.variability * self._rng.standard_normal())
        height_mv = artifact.size_mv * strength
        tail_mv = artifact.tail_mv * strength * setting.width_us / NOMINAL_US
        hold_s = self._amplifier.hold_ms / 1e3 if abs(height_mv) > self._amplifier.range_mv else 0
        shape = phases(self._train, setting.width_us / 1e6, hold_s)
        end_s = shape[-1][1]
        if artifact.blunt_ms:
            shape, end_s = [(0, math.inf, setting.width_us / NOMINAL_US)], 0
        sources = ((0.0, 1.0), *artifact.neighbours)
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
        return wave


def _hump(time_s: Floats, width_s: float, artifact: Artifact) -> tuple[Floats, Floats]:
    """A raised cosine with its ringing, and a smooth step over its second half, where the tail sets in."""
    rise = np.sin(np.pi / 2 * np.clip(2 * time_s / width_s - 1, 0, 1)) ** 2
    cycles = (time_s - width_s) * artifact.ringing_hz
    ringing = artifact.ringing * rise * np.cos(2 * np.pi * cycles) * np.exp(-cycles.clip(0) / RINGING_CYCLES)
    return np.sin(np.pi * np.minimum(time_s / width_s, 1)) ** 2 - ringing, rise


def _poles(order: int, corner_hz: float, resonance: float = 1) -> NDArray[Any]:
    """A Butterworth filter's, in rad/s, with the outer pair damped `resonance` times less."""
    angles = np.pi * (2 * np.arange(order) + order + 1) / (2 * order)
    if resonance > 1:
        angles[0] = math.acos(math.cos(angles[0]) / resonance)
        angles[-1] = -angles[0]
    poles: NDArray[Any] = 2 * np.pi * corner_hz * np.exp(1j * angles)
    return poles


def _highpass_poles(amplifier: Amplifier) -> list[complex]:
    if not amplifier.highpass_hz:
        return []
    return list(np.real_if_close(_poles(amplifier.highpass_order, amplifier.highpass_hz), tol=1e6))


def emg_response(amplifier: Amplifier, frequency_hz: Floats) -> NDArray[Any]:
    """The complex gain of the filters that the EMG passes."""
    s, response = 2j * np.pi * frequency_hz, np.ones(len(frequency_hz), complex)
    if amplifier.filters_emg:
        for pole in _highpass_poles(amplifier):
            response *= s / (s - pole)
        if amplifier.lowpass_hz:
            for pole in _poles(amplifier.lowpass_order, amplifier.lowpass_hz, amplifier.resonance):
                response *= pole / (pole - s)
    return response


def _step_response(time_s: Floats, lowpass: NDArray[Any], highpass: list[complex]) -> Floats:
    """By partial fractions, from the poles of a low-pass and of high-passes."""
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
        designs: list[tuple[int, float, str]] = []
        if amplifier.filters_emg and amplifier.highpass_hz:
            designs.append((amplifier.highpass_order, amplifier.highpass_hz, "highpass"))
        if amplifier.filters_emg and amplifier.lowpass_hz and amplifier.lowpass_hz < rate_hz / 2:
            designs.append((amplifier.lowpass_order, amplifier.lowpass_hz, "lowpass"))
        self._sections = np.zeros((0, 6))
        if designs:
            from scipy.signal import butter, sosfilt

            self._sosfilt = sosfilt
            self._sections = np.vstack([butter(*design, fs=rate_hz, output="sos") for design in designs])
            if amplifier.resonance > 1 and designs[-1][2] == "lowpass":
                self._sections[-1] = _resonant(
                    *designs[-1][:2], amplifier.resonance, rate_hz, self._sections[-1]
                )
        self._state = np.zeros((len(self._sections), 2, columns))

    def stream(self, values: Floats) -> Floats:
        """Filter the next (n, columns)."""
        if len(self._sections) and len(values):
            values, self._state = self._sosfilt(self._sections, values, axis=0, zi=self._state)
        return values

    def alone(self, wave: Floats) -> Floats:
        """Filter one wave as if nothing had come before it."""
        return self._sosfilt(self._sections, wave, axis=0) if len(self._sections) else wave


def _resonant(order: int, corner_hz: float, resonance: float, rate_hz: float, section: Floats) -> Floats:
    """The low-pass's last section, which has its sharpest poles, with less damping and the same DC gain."""
    pole = _poles(order, rate_hz / np.pi * math.tan(np.pi * corner_hz / rate_hz), resonance)[0]
    digital = (2 * rate_hz + pole) / (2 * rate_hz - pole)  # the bilinear transform
    denominator = np.array([1, -2 * digital.real, abs(digital) ** 2])
    return np.append(section[:3] * denominator.sum() / section[3:].sum(), denominator)


class Adc:
    """Signed counts. The scale is a float32, as on the wire, so both ends get the very same millivolts."""

    def __init__(self, scenario: Scenario) -> None:
        self._half = 2 ** (scenario.amplifier.bits - 1)
        self.mv_per_count = float(np.float32(scenario.amplifier.range_mv / self._half))

    def convert(self, input_mv: Floats) -> NDArray[np.int32]:
        return np.rint(input_mv / self.mv_per_count).clip(-self._half, self._half - 1).astype(np.int32)
