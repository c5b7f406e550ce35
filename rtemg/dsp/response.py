"""Takes the response to one stimulus through every stage: mask, tail, M wave, fatigue."""

import math

import numpy as np

from rtemg.config import MAX_RESPONSE_MS, Config
from rtemg.dsp import figures as f
from rtemg.dsp import mwave
from rtemg.dsp.baseline import SPREAD, TAILS, Baseline
from rtemg.dsp.conduction import velocity
from rtemg.dsp.fatigue import Fatigue
from rtemg.dsp.grid import Grid
from rtemg.dsp.jit import Counts, Records, kernel
from rtemg.dsp.mask import Mask
from rtemg.dsp.spectrum import Spectrum
from rtemg.dsp.stretch import Stretch
from rtemg.dsp.sync import Onset
from rtemg.dsp.tail import Tail
from rtemg.dsp.voluntary import Voluntary
from rtemg.results import FIGURES, Bools, Floats, Pulse

# An artifact may begin this long before the stimulus is taken to have come.
LEAD_MS = 5.0
# The next response is taken to be over this much later than the last wave ended: a share, plus milliseconds.
SPARE_SHARE, SPARE_MS = 0.15, 3.0
# To end before the next stimulus is due, it does with this much.
LEAST_SPARE_MS = 1.0
# A tail above this share of the wave needs the late part of the period for its fit.
TAIL_SHARE = 0.03


class Responses:
    """Attributes:
    length: Samples after the next stimulus by which its response should be complete.
    least: The shortest that it may be cut, to leave before the stimulus that follows.
    lead: The most samples by which a response may start before its stimulus.
    """

    def __init__(self, config: Config, grid: Grid, ring: Floats, baseline: Baseline, quantum: Floats) -> None:
        self._config, self._grid, self._ring = config, grid, ring
        self._baseline, self._quantum = baseline, quantum
        channels = config.channels
        self.length = self.least = self._longest = grid.samples(MAX_RESPONSE_MS)
        self.lead = grid.samples(LEAD_MS)
        room = self.lead + self._longest
        self._windows = [
            round(ms * grid.per_ms)
            for ms in (*(config.m_window_ms or (0, 0)), *(config.h_window_ms or (0, 0)))
        ]
        self._clean, self._residual = np.zeros((2, channels, room))
        self._no_figures = np.full((len(FIGURES), channels), np.nan)
        self._missing = np.zeros(channels, bool)
        self._mask = Mask(grid, ring, config.wavelet)
        self._tail = Tail(grid, channels, room, config.fill == "bridge")
        self._waves = mwave.new_waves(channels)
        self._spectrum = Spectrum(grid, room)
        self._voluntary = Voluntary(grid, channels, room)
        self.stretch = Stretch(grid, channels, room)
        self.fatigue = Fatigue(channels, config.smoothing_s)
        self._last_stop = 0
        self._last_clean = np.zeros(channels)
        self.count = 0

    def process(self, onset: Onset, stop: int, reported: int, out: Floats, blanked: Bools, row: int) -> Pulse:
        """Clean the samples from `onset.start` to `stop` into `out` from `row` on, and measure them."""
        start, count, lead = onset.start, stop - onset.start, onset.sample - onset.start
        m_from, m_to, h_from, h_to = self._windows
        frame = mwave.Frame(start, count, lead, lead + m_from, lead + m_to, lead + h_from, lead + h_to)
        clean, mask, tail, baseline = self._clean, self._mask, self._tail, self._baseline
        if not self.count:  # There is no earlier period yet to measure the noise by.
            self._voluntary.noise[:] = math.sqrt(math.pi / 2) * baseline.model[SPREAD]
        baseline.gather(start, stop, clean, self._missing)
        mask.find(start, count, frame.m_from if self._config.m_window_ms else count, onset.seen)
        before = (
            self._last_clean if start == self._last_stop else baseline.residual[(start - 1) % len(self._ring)]
        )
        tail.subtract(clean, count, mask.blanks, baseline.model[TAILS:], before, self._voluntary.noise)

        told = onset.told
        current_ma, width_us = (told.current_ma, told.width_us) if told else (math.nan, math.nan)
        drive = current_ma if math.isnan(width_us) else current_ma * width_us
        time_s = onset.sample / self._config.sample_rate_hz
        flags, figures = np.empty(len(clean), np.int64), self._no_figures.copy()
        waves = self._denoised(count) if self._config.denoise else clean
        self._measure(waves, frame, time_s, drive, flags, figures)
        if stop < reported or not (flags & f.CUT_OFF).any():  # Else the stream ended in the wave.
            self._voluntary.measure(
                clean, frame, baseline.residual, self._last_stop, mask.blanks, flags, figures
            )
        baseline.emit(count, clean, self._residual, mask.blanks, self._missing, tail.left, out, blanked, row)

        seen, needed = _sum_up(
            self._grid.per_ms, self._waves, mask.blanks, mask.state, tail.sizes, flags, figures
        )
        self._expect(needed - lead if needed else self._longest)
        self._last_stop, self._last_clean = stop, clean[:, count - 1].copy()
        self.count += 1
        wave_mv = out[row + lead : row + count].copy()
        if waves is not clean:
            wave_mv = np.where(np.isnan(wave_mv), np.nan, waves[:, lead:count].T)
        return Pulse(
            self.count - 1,
            onset.sample,
            time_s,
            reported,
            onset.seen or seen,
            current_ma,
            width_us,
            flags,
            wave_mv,
            figures,
        )

    def _expect(self, wave_end: int) -> None:
        """Size the next response by how long after its stimulus this one's wave ended."""
        per_ms, windows_end = self._grid.per_ms, max(self._windows)
        self.least = max(round(wave_end + LEAST_SPARE_MS * per_ms), windows_end)
        self.length = min(
            max(round(wave_end * (1 + SPARE_SHARE) + SPARE_MS * per_ms), windows_end), self._longest
        )

    def _measure(
        self, clean: Floats, frame: mwave.Frame, time_s: float, drive: float, flags: Counts, figures: Floats
    ) -> None:
        blanks, tail, waves = self._mask.blanks, self._tail, self._waves
        mwave.measure(
            clean,
            self._ring,
            frame,
            self._grid.per_ms,
            self._grid.fine,
            blanks,
            self._mask.state,
            self._missing,
            self._voluntary.noise,
            tail.sizes,
            self._quantum,
            waves,
            flags,
            figures,
        )
        self.stretch.measure(clean, frame, drive, blanks, waves, flags, figures, self._residual)
        self._spectrum.measure(clean, frame.length, waves, flags, figures)
        if self._config.conduction_pair and self._config.spacing_mm:
            first, second = self._config.conduction_pair
            if not (flags[first] | flags[second]) & ~(f.NO_REFERENCE | f.POOR_FIT):
                figures[f.VELOCITY, [first, second]] = velocity(
                    clean[first, : frame.length], clean[second, : frame.length], waves[first]["begin"],
                    waves[first]["end"], self._config.spacing_mm, self._grid.per_ms,
                )  # fmt: skip
        self.fatigue.update(time_s, drive, self._voluntary.noise, flags, figures)

    def _denoised(self, count: int) -> Floats:
        from rtemg.dsp.denoise import denoise  # Loads PyWavelets, which the default path does without.

        waves = np.zeros_like(self._clean)
        waves[:, :count] = denoise(
            self._clean[:, :count].T, self._config.sample_rate_hz, str(self._config.denoise)
        ).T
        return waves


@kernel
def _sum_up(
    per_ms: float, waves: Records, blanks: Counts, masks: Records, tails: Floats,
    flags: Counts, figures: Floats,
) -> tuple[bool, int]:  # fmt: skip
    """Note the mask's figures. Returns whether any channel had an artifact, and where the last wave ended.

    That end is 0 unless it can be relied on: every wave valid, and no tail to fit.
    """
    seen, needed, reliable = False, 0, True
    for c in range(len(flags)):
        if not flags[c] & f.GAP:
            figures[f.ARTIFACT, c], figures[f.BLANKED, c] = masks[c].size, blanks[c] / per_ms
            figures[f.OVERLAP, c] = masks[c].overlap
            seen |= blanks[c] > 0
        if flags[c] == 0:
            needed = max(needed, waves[c].reach)
            reliable &= tails[c] <= TAIL_SHARE * figures[f.AMPLITUDE, c]
        elif not flags[c] & f.GAP:
            reliable &= flags[c] & f.NO_WAVE != 0 and tails[c] <= 3 * waves[c].noise
    return seen, needed if reliable else 0
