"""The force channel at one value a millisecond, without the stimuli's artifacts."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtemg.core.results import Bools, Floats

# A straight line replaces the force from before to after each stimulus, and bridges gaps up to this long.
BLANK_BEFORE_MS, BLANK_AFTER_MS, BRIDGED_GAP_MS = 1.0, 4.0, 10.0
# A block needs the samples and the stimuli within this time of it.
MARGIN_MS = 25
# Of a longer contraction, only this much of its start is kept whole.
HEAD_MS = 20_000


class Resampler:
    """Gives blocks whose values depend only on where they lie, however the samples were handed over."""

    def __init__(self, rate_hz: float, first_sample: int) -> None:
        self._per_ms, self._first = rate_hz / 1e3, first_sample
        self._parts: deque[Floats] = deque([np.empty(0)])

    def add(self, values: Floats) -> None:
        self._parts.append(values)

    def block(self, start_ms: int, stop_ms: int, stimuli: Sequence[int]) -> Floats:
        """NaN where force is missing. Blocks follow each other, and `stimuli` are samples."""
        per_ms = self._per_ms
        start = max(math.floor((start_ms - MARGIN_MS) * per_ms), self._first)
        kept = self._parts[0] if len(self._parts) == 1 else np.concatenate(self._parts)
        kept, self._first = kept[start - self._first :], start
        self._parts = deque([kept])
        force = kept[: math.ceil((stop_ms + MARGIN_MS) * per_ms) - start].astype(np.float64)
        known = np.isfinite(force)
        sound, width = known.copy(), max(int(per_ms), 1)
        for at in np.subtract(stimuli, start).tolist():
            first, last = at - round(BLANK_BEFORE_MS * per_ms), at + round(BLANK_AFTER_MS * per_ms)
            sound[max(first, 0) : max(last, 0)] = False
        if sound.sum() < 2 * width:
            return np.full(stop_ms - start_ms, np.nan)
        force[~sound] = np.interp(np.flatnonzero(~sound), np.flatnonzero(sound), force[sound])
        for first, stop in runs(~known):
            if stop - first > BRIDGED_GAP_MS * per_ms or not first or stop == len(force):
                force[first:stop] = np.nan
        means = force[: len(force) // width * width].reshape(-1, width).mean(axis=1)
        times_ms = (start + np.arange(len(means)) * width + (width - 1) / 2) / per_ms
        return np.asarray(np.interp(np.arange(start_ms, stop_ms), times_ms, means, np.nan, np.nan))


def runs(mask: Bools) -> list[list[int]]:
    """The start and the stop of each stretch that is true."""
    return list(np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist())


class Piece(NamedTuple):
    start_ms: int
    force: Floats

    @property
    def stop_ms(self) -> int:
        return self.start_ms + len(self.force)


class Excerpt:
    """The force of one contraction, in memory that does not grow with its length.

    From the middle of a long one it keeps the sum, and the blocks with the highest and the lowest force.
    """

    def __init__(self, first: Piece) -> None:
        self._head, self._tail = [first], deque[Piece]()
        self._extremes: list[Piece] = []
        self._middle_sum = 0.0

    def add(self, block: Piece, last_stimulus_ms: float) -> None:
        is_early = block.start_ms - self._head[0].start_ms < HEAD_MS
        (self._head if is_early else self._tail).append(block)
        while len(self._tail) > 1 and self._tail[1].stop_ms < last_stimulus_ms:
            found = [*self._extremes, old := self._tail.popleft()]
            self._middle_sum += old.force.sum()
            self._extremes = [
                min(found, key=lambda piece: piece.force.min()),
                max(found, key=lambda piece: piece.force.max()),
            ]

    def pieces(self, stop_ms: int) -> tuple[list[Piece], float]:
        """What was kept up to `stop_ms`, and the sum of the force between; NaN if any of that is missing."""
        extremes = sorted({piece.start_ms: piece for piece in self._extremes}.items())
        parts = [self._head, *([piece] for _, piece in extremes), list(self._tail)]
        pieces = []
        for blocks in parts if extremes else [[*self._head, *self._tail]]:
            force = np.concatenate([block.force for block in blocks])
            pieces.append(Piece(blocks[0].start_ms, force[: stop_ms - blocks[0].start_ms]))
        return pieces, float(self._middle_sum - sum(piece.force.sum() for _, piece in extremes))
