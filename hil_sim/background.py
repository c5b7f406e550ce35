"""What the electrodes pick up whether or not anything is stimulated."""

import math

import numpy as np

from hil_sim.amplifier import EmgFilter
from hil_sim.electrodes import grid
from hil_sim.settings import Scenario
from hil_sim.tape import Floats, Tape

BLOCK_S = 0.1  # always made in blocks of this length, so the caller's steps change nothing
FIRINGS_PER_S = 600  # per territory: some forty units at 15 Hz
TERRITORIES = 4
UNIT_SPREAD_MS = 1.5  # gives a median frequency near 110 Hz
DRIFT_HZ = (0.13, 0.31, 0.74)  # sway, breathing and movement
RR_VARIABILITY = 0.03
BEAT_S = 0.65
HUM_SPIKE_SPREAD_MS = 0.25
# (height, centre in s, spread in s) of P, Q, R, S and T.
PQRST = (
    (0.1, 0.08, 0.02),
    (-0.12, 0.215, 0.008),
    (1, 0.24, 0.009),
    (-0.25, 0.265, 0.009),
    (0.25, 0.48, 0.04),
)


class Surroundings:
    """Voluntary EMG, ECG, and interference: noise, offset, drift, mains and glitches."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._settings, self._rate_hz = scenario.background, scenario.sample_rate_hz
        self._channels = channels = scenario.channels
        self._noise_rng, self._firing_rng, self._heart_rng = rng.spawn(3)
        self._block, self._made = round(BLOCK_S * self._rate_hz), 0
        self._voluntary, self._ecg, self._interference = Tape(channels), Tape(channels), Tape(channels)
        self._voluntary_filter, self._ecg_filter = (
            EmgFilter(scenario, channels),
            EmgFilter(scenario, channels),
        )
        self._raw_voluntary, self._raw_ecg = Tape(channels), Tape(1)
        self._beat_s = rng.uniform(0, 0.3)

        gains = rng.uniform(0.5, 1, (3, channels))
        gains[:, 0] = 1
        offset_gain, mains_gain, self._ecg_gain = gains
        self._offset_mv = self._settings.offset_mv * offset_gain
        self._tones_hz, self._tone_mix = self._tones(rng, mains_gain)
        self._spike_phase, self._spike_mv = rng.random(), self._settings.hum_spike_mv * mains_gain
        if (chosen := self._settings.hum_spike_channels) is not None:
            self._spike_mv = self._settings.hum_spike_mv * np.isin(np.arange(channels), chosen)

        delay_ms, across = grid(scenario)
        self._delays = np.rint(delay_ms / 1e3 * self._rate_hz).astype(int)
        reach = np.exp(-(((np.linspace(0, 1, TERRITORIES)[:, None] - across) / 0.5) ** 2))
        self._reach = reach / np.linalg.norm(reach, axis=0)
        half = math.ceil(4 * UNIT_SPREAD_MS / 1e3 * self._rate_hz)
        distance = np.arange(-half, half + 1) / self._rate_hz * 1e3 / UNIT_SPREAD_MS
        unit = distance * np.exp(-(distance**2) / 2)
        self._unit = unit / math.sqrt((unit**2).sum() * FIRINGS_PER_S / self._rate_hz)  # RMS 1

    def take(self, start: int, count: int) -> tuple[Floats, Floats, Floats]:
        """The next (count, channels) of voluntary EMG, ECG and interference."""
        for tape in (self._voluntary, self._ecg, self._interference):
            tape.reserve(count)
        while self._made < start + count:
            time_s = (self._made + np.arange(self._block)) / self._rate_hz
            self._interference.add(self._made, self._make_interference(time_s))
            if self._settings.voluntary_mv:
                self._voluntary.add(self._made, self._voluntary_filter.stream(self._make_voluntary(time_s)))
            if self._settings.ecg_mv:
                self._ecg.add(self._made, self._ecg_filter.stream(self._make_ecg(time_s)))
            self._made += self._block
        return self._voluntary.take(count), self._ecg.take(count), self._interference.take(count)

    def _tones(self, rng: np.random.Generator, mains_gain: Floats) -> tuple[Floats, Floats]:
        """Frequencies, and the (2 × tones, channels) weights of their cosines and sines."""
        settings = self._settings
        tones = [(hz, settings.drift_mv / len(DRIFT_HZ), 1.0, np.pi) for hz in DRIFT_HZ]
        for multiple, share in enumerate((1, *settings.harmonics), 1):
            tones.append((multiple * settings.mains_hz, settings.mains_mv * share, 0.0, 0.3))
        frequencies, weights = [], []
        for hz, size_mv, own, spread in tones:
            phase = rng.uniform(0, 2 * np.pi) + rng.uniform(-spread, spread, self._channels)
            if size_mv and hz < self._rate_hz / 2:
                frequencies.append(hz)
                weights.append(size_mv * (own or mains_gain) * np.exp(1j * phase))
        mix = np.reshape(weights, (-1, self._channels))
        return np.array(frequencies), np.vstack((mix.real, mix.imag))

    def _make_interference(self, time_s: Floats) -> Floats:
        settings = self._settings
        values = settings.noise_mv * self._noise_rng.standard_normal((self._block, self._channels))
        values += self._offset_mv
        if len(self._tones_hz):
            angle = 2 * np.pi * time_s[:, None] * self._tones_hz
            values += np.hstack((np.cos(angle), np.sin(angle))) @ self._tone_mix
        if settings.hum_spike_mv:
            values += np.outer(self._hum_spikes(time_s), self._spike_mv)
        for glitch_s in settings.glitch_times_s:
            if 0 <= (at := round(glitch_s * self._rate_hz) - self._made) < self._block:
                values[at] += settings.glitch_mv
        return values

    def _hum_spikes(self, time_s: Floats) -> Floats:
        """Spikes about 1 high with an undershoot, no narrower than an anti-aliasing filter lets through."""
        count = self._settings.hum_spikes
        rate_hz = count * self._settings.mains_hz
        number, phase = np.divmod(time_s * rate_hz + self._spike_phase, 1)
        distance = (phase - 0.5) / rate_hz / max(HUM_SPIKE_SPREAD_MS / 1e3, 0.6 / self._rate_hz)
        spike = np.exp(-(distance**2) / 2) - 0.4 * np.exp(-(((distance - 3) / 1.3) ** 2) / 2)
        spikes: Floats = spike * (-1) ** (number % count)
        return spikes

    def _make_voluntary(self, time_s: Floats) -> Floats:
        settings, shape = self._settings, (self._block, TERRITORIES)
        since_s = time_s - settings.voluntary_start_s
        effort = settings.voluntary_mv * (since_s >= 0)
        if settings.effort_period_s:
            effort = effort * np.sin(np.pi * since_s / settings.effort_period_s) ** 2
        fires = self._firing_rng.random(shape) < FIRINGS_PER_S / self._rate_hz
        firings = fires * self._firing_rng.standard_normal(shape) * effort[:, None]
        mixed = np.column_stack([np.convolve(train, self._unit) for train in firings.T]) @ self._reach
        for delay in np.unique(self._delays):
            self._raw_voluntary.add(self._made + int(delay), mixed * (self._delays == delay))
        return self._raw_voluntary.take(self._block)

    def _make_ecg(self, time_s: Floats) -> Floats:
        while self._beat_s <= time_s[-1]:
            local_s = np.arange(round(BEAT_S * self._rate_hz))[:, None] / self._rate_hz
            height, centre_s, spread_s = np.transpose(PQRST)
            beat = np.exp(-(((local_s - centre_s) / spread_s) ** 2) / 2) @ height
            self._raw_ecg.add(max(round(self._beat_s * self._rate_hz), self._made), beat[:, None])
            self._beat_s += 60 / self._settings.heart_bpm * (1 + RR_VARIABILITY * self._heart_rng.normal())
        ecg: Floats = self._raw_ecg.take(self._block) * self._settings.ecg_mv * self._ecg_gain
        return ecg
