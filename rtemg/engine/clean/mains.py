"""Mains hum: a sum of sine waves that is subtracted, so that nothing rings.

It is learnt from the residual, the clean signal between the M waves, in blocks that hold whole cycles of
both 50 and 60 Hz. Each channel has its own amplitudes; phase and frequency are shared, and tracked by a
Kalman filter. A harmonic is subtracted only once it stands out from the EMG around it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Floats
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.jit import Records, allocating_kernel, direct, fields, kernel, part, records

Phasors = NDArray[np.complex128]

HARMONICS = 7
BLOCK_MS = 100.0
# Power of EMG that lands on one phasor in a block, if it is spread over about 100 Hz.
EMG_SHARE = 0.25
# Power over its uncertainty at which a harmonic is switched on, and off again.
ON, OFF = 14.0, 4.0
# Likewise, at which its phase steers the frequency.
LOCKED = 30.0
# Power that the first estimate may be off by, as a share: the baseline is still settling then.
FIRST_DOUBT = 0.04
# Share of an error beyond the noise that is put down to the hum having changed.
SURPRISE_SHARE = 0.5
# Change per block to be expected: of the hum's amplitude (share), and of the EMG that masks it (share).
AMPLITUDE_WANDER, NOISE_WANDER = 0.02, 0.03
# The frequency at first (the sample clock may be 0.5 % off), its wander per block, and its limit; all as
# shares.
FREQUENCY_SPREAD, FREQUENCY_WANDER, FREQUENCY_LIMIT = 0.005, 5e-5, 0.012
# A harmonic within this many cycles per period of a multiple of the stimulus rate looks like the response.
IN_STEP_CYCLES = 0.12
# With this share of a block outside any response, it can be told apart all the same.
QUIET_SHARE = 0.65
LEAST_SHARE = 0.1


class Mains:
    """Attributes:
    clock: One record: what `hum_at` needs to know, and where the next block ends.
    applied: (2 * HARMONICS, channels) weights of the cosines and sines being subtracted.
    """

    def __init__(self, grid: Grid, channels: int, mains_hz: float | str) -> None:
        self._grid = grid
        self._block = grid.samples(BLOCK_MS) // grid.bin * grid.bin
        nominal_hz = {"auto": (50, 60), "off": ()}.get(str(mains_hz), (mains_hz,))
        self._lines = records(
            len(nominal_hz),
            nominal=float,
            step=float,
            phase=float,
            phase_var=float,
            step_var=float,
            both_var=float,
        )
        self._lines["nominal"] = self._lines["step"] = (
            2e-3 * math.pi * np.array(nominal_hz, float) / grid.per_ms
        )
        self._lines["step_var"] = (FREQUENCY_SPREAD * self._lines["nominal"]) ** 2
        self._phasors: Phasors = np.zeros((len(nominal_hz), HARMONICS, channels), complex)
        self._variances: Floats = np.full(self._phasors.shape, np.inf)
        self.applied: Floats = np.zeros((2 * HARMONICS, channels))
        self.clock = records(1, line=np.int64, origin=np.int64, phase=float, step=float)
        self.clock["line"], self._clock = -1, fields(self.clock)
        self.block_end, self._without, self._blind_until = self._block, 0, 0

    @property
    def frequency_hz(self) -> float:
        clock = self._clock
        return float(clock.step * self._grid.per_ms * 500 / math.pi) if clock.line >= 0 else math.nan

    def forget(self, start: int, stop: int) -> None:
        """Learn nothing from these samples, in which a train went unmasked: its harmonics look like hum."""
        self._blind_until = stop
        if self._without >= start:
            self._phasors[:], self._variances[:], self.applied[:], self.clock["line"] = 0, np.inf, 0.0, -1

    def learn(self, residual: Floats, period: int, in_responses: int) -> None:
        """Take in the block that ends at `block_end`.

        Args:
            residual: A ring; NaN where nothing is known.
            period: Of the stimuli in the block, in samples; 0 for none.
            in_responses: How many of its samples belonged to responses.
        """
        found, noise = direct(_project)(residual, self.block_end, self._block, self._grid.bin, self._lines)
        if self.block_end - self._block < self._blind_until:
            noise[COVERED] = 0.0
        in_step = period if in_responses > (1 - QUIET_SHARE) * self._block else 0
        direct(_update)(
            found,
            noise,
            self._block,
            in_step,
            self._lines,
            self._phasors,
            self._variances,
            self.clock,
            self.applied,
        )
        direct(_choose)(
            self.block_end, self._block, self._lines, self._phasors, self._variances, self.clock, self.applied
        )
        self._without = self._without if self._clock.line >= 0 else self.block_end
        self.block_end += self._block


@part
def hum_at(sample: int, clock: Records, applied: Floats, hum: Floats) -> None:
    """Write each channel's hum at `sample` to `hum`."""
    angle = clock.phase + clock.step * (sample - clock.origin)
    turn = wave = complex(math.cos(angle), math.sin(angle))
    for c in range(len(hum)):
        hum[c] = 0.0
    for h in range(HARMONICS):
        for c in range(len(hum)):
            hum[c] += applied[2 * h, c] * wave.real - applied[2 * h + 1, c] * wave.imag
        wave *= turn


# Rows of what `_project` says of each channel's noise.
COVERED, POWER = 0, 1


@allocating_kernel
def _project(residual: Floats, end: int, block: int, width: int, lines: Records) -> tuple[Floats, Floats]:
    """The block's phasors as (line, 2 * HARMONICS, channel), and its share of known samples and its power."""
    wrap, channels, bins = len(residual) - 1, residual.shape[1], block // width
    means, noise = np.zeros((bins, channels)), np.zeros((2, channels))
    level, found = np.zeros(channels), np.zeros((len(lines), 2 * HARMONICS, channels))
    for j in range(bins):
        for i in range(end - block + j * width, end - block + (j + 1) * width):
            for c in range(channels):
                means[j, c] += residual[i & wrap, c] / width
        for c in range(channels):
            if means[j, c] == means[j, c]:
                noise[COVERED, c] += 1.0 / bins
                level[c] += means[j, c] / bins
    for j in range(bins):
        for c in range(channels):
            value = means[j, c] - level[c] / noise[COVERED, c]
            means[j, c] = value if value == value else 0.0
            noise[POWER, c] += means[j, c] ** 2 / bins
    for n in range(len(lines)):
        line = lines[n]
        # A line's phase refers to the middle of the block.
        angle = line.phase + line.step * (width - 1 - block) / 2
        turn = complex(math.cos(angle), -math.sin(angle))
        advance = complex(math.cos(line.step * width), -math.sin(line.step * width))
        for j in range(bins):
            wave = turn * 2.0 / bins
            for h in range(HARMONICS):
                for c in range(channels):
                    found[n, 2 * h, c] += means[j, c] * wave.real
                    found[n, 2 * h + 1, c] += means[j, c] * wave.imag
                wave *= turn
            turn *= advance
    return found, noise


@allocating_kernel
def _update(
    found: Floats, noise: Floats, block: int, period: int, lines: Records, phasors: Phasors,
    variances: Floats, clock: Records, applied: Floats,
) -> None:  # fmt: skip
    """One Kalman step for each line's phase and frequency, and then for its phasors."""
    channels = noise.shape[1]
    errors, spreads = np.zeros((HARMONICS, channels), np.complex128), np.zeros(channels)
    for n in range(len(lines)):
        line = lines[n]
        lead = certainty = 0.0
        for c in range(channels):
            covered, power = max(noise[COVERED, c], 0.5), noise[POWER, c]
            for h in range(HARMONICS):
                left = complex(found[n, 2 * h, c], found[n, 2 * h + 1, c])
                gone = applied[2 * h, c] != 0.0 and n == clock[0].line
                errors[h, c] = (left - (0.0 if gone else noise[COVERED, c]) * phasors[n, h, c]) / covered
                power -= (left.real**2 + left.imag**2) / 2
            usable = noise[COVERED, c] >= LEAST_SHARE and noise[POWER, c] > 0.0
            spreads[c] = (
                EMG_SHARE * max(power, 0.05 * noise[POWER, c]) / noise[COVERED, c] ** 2 if usable else np.inf
            )
            size = abs(phasors[n, 0, c]) ** 2
            if size > LOCKED * variances[n, 0, c]:
                lead += (errors[0, c] * phasors[n, 0, c].conjugate()).imag / spreads[c]
                certainty += size / spreads[c]
        turned = 0.0
        if certainty > 0.0:
            share = 1.0 / (line.phase_var + 0.5 / certainty)
            turned = line.phase_var * share * lead / certainty
            line.phase += turned
            step = line.step + line.both_var * share * lead / certainty
            line.step = min(
                max(step, line.nominal * (1 - FREQUENCY_LIMIT)), line.nominal * (1 + FREQUENCY_LIMIT)
            )
            line.step_var -= line.both_var**2 * share
            line.both_var *= 1.0 - line.phase_var * share
            line.phase_var *= 1.0 - line.phase_var * share
        else:
            line.step, line.step_var = line.nominal, (FREQUENCY_SPREAD * line.nominal) ** 2
            line.phase_var = line.both_var = 0.0
        for h in range(HARMONICS):
            cycles = (h + 1) * line.step * period / (2 * math.pi)
            in_step = period > 0 and abs(cycles - math.floor(cycles + 0.5)) < IN_STEP_CYCLES
            for c in range(channels):
                known = applied[2 * h, c] != 0.0 and n == clock[0].line
                if spreads[c] == np.inf or (in_step and not known):
                    continue
                variance = variances[n, h, c] + (AMPLITUDE_WANDER * abs(phasors[n, h, c])) ** 2
                is_first, error = variance == np.inf, errors[h, c] - 1j * (h + 1) * turned * phasors[n, h, c]
                variance += (
                    NOISE_WANDER**2 * spreads[c]
                    + SURPRISE_SHARE * max(abs(error) ** 2 - OFF * spreads[c], 0.0) * known
                )
                variance = min(variance, 1e6 * spreads[c])
                gain = variance / (variance + spreads[c])
                phasors[n, h, c] += gain * error
                variances[n, h, c] = (1.0 - gain) * variance + is_first * FIRST_DOUBT * abs(error) ** 2


@kernel
def _choose(
    end: int, block: int, lines: Records, phasors: Phasors, variances: Floats, clock: Records, applied: Floats
) -> None:
    """Move every line on by a block, and subtract the harmonics that stand out of the clearest one."""
    before, chosen, clearest = clock[0].line, -1, 0.0
    for n in range(len(lines)):
        line = lines[n]
        line.phase = (line.phase + line.step * block) % (2 * math.pi)
        line.phase_var += block * (2 * line.both_var + block * line.step_var)
        line.both_var += block * line.step_var
        line.step_var += (FREQUENCY_WANDER * line.nominal) ** 2
        clarity = 0.0
        for h in range(HARMONICS):
            for c in range(applied.shape[1]):
                ratio = abs(phasors[n, h, c]) ** 2 / variances[n, h, c]
                clarity += ratio if ratio > (OFF if n == before else ON) else 0.0
        clarity *= 2.0 if n == before else 1.0
        if clarity > clearest:
            chosen, clearest = n, clarity
    clock[0].line = chosen
    for h in range(HARMONICS):
        for c in range(applied.shape[1]):
            phasor = 0j
            if chosen >= 0:
                needed = OFF if chosen == before and applied[2 * h, c] != 0.0 else ON
                if abs(phasors[chosen, h, c]) ** 2 > needed * variances[chosen, h, c]:
                    phasor = phasors[chosen, h, c]
            applied[2 * h, c], applied[2 * h + 1, c] = phasor.real, phasor.imag
    if chosen >= 0:
        clock[0].origin, clock[0].phase, clock[0].step = (
            end + block // 2,
            lines[chosen].phase,
            lines[chosen].step,
        )
