"""Finds a train that has no sharp edge, by a waveform that recurs with a machine's regularity.

The steepest recent piece of signal is cross-correlated with what came before. A train has several pieces like
it at even intervals. Motor units and the heart jitter, and smooth hum fills its whole period.
"""

import math
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Floats
from rtemg.engine.detect.train import SAME_PULSE_MS
from rtemg.engine.numeric.grid import Grid
from rtemg.engine.numeric.ring import Ring

# The search runs this often, and finds periods up to this long.
EVERY_MS, SLOWEST_MS = 100.0, 260.0
# A train has this many pieces of this length, which correlate like this and keep their beat like that.
PIECES, PIECE_MS, ALIKE, JITTER_MS = 7, 8.0, 0.85, 0.6
# A waveform that is slower than a sine wave of this frequency is a muscle's, and no artifact.
BLUNTEST_HZ = 110.0


class Repetition(NamedTuple):
    """Attributes:
    first, last: The onsets of the first and the last piece, in samples of the stream.
    is_artifact: It is brief and steep enough for one.
    """

    channel: int
    first: int
    last: int
    period: float
    is_artifact: bool


class Repetitions:
    def __init__(self, grid: Grid, ring: Ring) -> None:
        self._ring, self._width, self._per_ms = ring, grid.bin, grid.per_ms / grid.bin
        self._history = np.zeros((ring.data.shape[1], round((PIECES + 0.2) * SLOWEST_MS * self._per_ms)))
        self._lag, self._half = max(1, round(self._per_ms)), round(PIECE_MS / 2 * self._per_ms)
        self._recent, self._jitter = round(SLOWEST_MS * self._per_ms), max(1, round(JITTER_MS * self._per_ms))
        self._filled = self._turn = 0

    def search(self, now: int, periods: list[float]) -> Repetition | None:
        """Look back from `now`. At one of the `periods` of earlier trains, fewer pieces will do."""
        self._fill(now // self._width)
        recent = self._history[:, -self._recent :]
        power = np.square(recent[:, self._lag :] - recent[:, : -self._lag])
        crest = power.max(axis=1) / (power.mean(axis=1) + 1e-300)
        self._turn = (self._turn + 1) % len(crest)
        # The peakiest channel may hold only glitches, so each of the others has its turn too.
        for channel in dict.fromkeys((int(crest.argmax()), self._turn)):
            if crest[channel] > 4 and (found := self._on_channel(channel, periods)):
                return found
        return None

    def _fill(self, stop: int) -> None:
        count = min(stop - self._filled, self._recent)
        if stop - self._filled > count:
            self._history[:] = np.nan
        if count > 0:
            samples = self._ring.read((stop - count) * self._width, stop * self._width)
            self._history[:, :-count] = self._history[:, count:]
            self._history[:, -count:] = samples.reshape(count, self._width, -1).mean(axis=1).T
            np.nan_to_num(self._history, copy=False)
        self._filled = stop

    def _on_channel(self, channel: int, periods: list[float]) -> Repetition | None:
        signal, half = self._history[channel], self._half
        slopes = signal[self._lag :] - signal[: -self._lag]
        recent = np.abs(slopes[-self._recent : -2 * half])
        probe = len(slopes) - self._recent + int(recent.argmax())
        piece = slopes[probe - half : probe + half + 1]
        energy = np.convolve(slopes**2, np.ones(len(piece)), "same")
        # A piece that is much smaller than the probe counts as unlike it.
        alike = np.correlate(slopes, piece, "same") / np.sqrt(
            np.maximum(energy, energy[probe] / 3) * energy[probe] + 1e-300
        )
        nearest = round(SAME_PULSE_MS * self._per_ms)
        earlier = np.flatnonzero(alike[probe - nearest : probe - self._recent : -1] > ALIKE)
        for lag in earlier[np.diff(earlier, prepend=-2) > 1][:3] + nearest:
            places = self._follow(alike, probe, int(lag))
            period = (places[-1] - places[0]) / (len(places) - 1)
            is_known = any(
                abs(period * self._width - known) <= self._jitter * self._width for known in periods
            )
            if len(places) >= (3 if is_known else PIECES) and alike[places[:-1]].mean() > ALIKE:
                return self._describe(channel, slopes, places, period)
        return None

    def _follow(self, alike: Floats, probe: int, lag: int) -> list[int]:
        """The places of the pieces that keep the beat, before and after the probe; the oldest first."""
        start = probe - lag - self._jitter
        places = [start + int(alike[start : start + self._jitter + 1].argmax()), probe]
        for way in (-1, 1):
            while len(places) < 2 * PIECES or way > 0:
                period = (places[-1] - places[0]) / (len(places) - 1)
                start = round((places[-1] if way > 0 else places[0]) + way * period) - self._jitter
                if not self._lag + 3 * self._half <= start < len(alike) - 2 * self._half - 2 * self._jitter:
                    break
                place = start + int(alike[start : start + 2 * self._jitter + 1].argmax())
                if alike[place] < 2 * ALIKE - 1:
                    break
                places.insert(len(places) if way > 0 else 0, place)
        return places

    def _describe(self, channel: int, slopes: Floats, places: list[int], period: float) -> Repetition | None:
        half, spots = self._half, np.array(places)[:, None]
        mean = slopes[spots + np.arange(-2 * half, half + 1)].mean(axis=0)
        piece, opposite = (
            mean[half:],
            slopes[spots[1:] - round(period / 2) + np.arange(-half, half + 1)].mean(axis=0),
        )
        cycle = self._history[channel][spots[:-1] + np.arange(round(period))].mean(axis=0)
        # Hum has the same form, reversed, half a period on: in its steepest part, or else as a whole.
        if piece @ piece < 2 * (opposite @ opposite) or 2 * np.var(
            cycle + np.roll(cycle, len(cycle) // 2)
        ) < np.var(cycle):
            return None
        turn = math.sqrt(np.square(np.diff(piece)).sum() / (piece @ piece))
        frequency_hz = math.asin(min(turn / 2, 1.0)) / math.pi * self._per_ms * 1e3
        steep = np.abs(mean) / np.abs(mean).max()
        foot = half + int((steep[half:] > 0.3).argmax())
        while foot > half // 2 and 0.06 < steep[foot - 1] < steep[foot]:
            foot -= 1
        # A slope's place is that of the later of its two bins.
        origin = self._filled - len(slopes) - 2 * half + foot - 1
        first, last = ((origin + place) * self._width for place in (places[0], places[-1]))
        return Repetition(channel, first, last, period * self._width, frequency_hz >= BLUNTEST_HZ)
