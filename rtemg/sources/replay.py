"""A stored recording as a live source, to try a rig or a script without hardware."""

import math
import time
from collections.abc import Iterator

from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError
from rtemg.core.stream import Chunk, StreamInfo, part_of
from rtemg.files import Recording
from rtemg.sources.base import Source

# As an amplifier on USB delivers.
CHUNK_S = 0.001
# At any speed, the pulses of one chunk must fit into a consumer's queue.
MAX_CHUNK_S = 0.1


class ReplaySource(Source):
    """Plays a recording from `rtemg.read`, at `speed` times real time; `math.inf` is flat out.

    A `Session` holds it back for a slow callback or loop, so that they get every pulse.
    """

    live = False

    def __init__(self, recording: Recording, speed: float = 1.0) -> None:
        super().__init__()
        if not speed > 0:
            raise InputError(f"speed is {speed!r}; give a positive number")
        self._recording, self._speed = recording, speed
        self._pieces: Iterator[Chunk] = iter(())
        self._next: Chunk | None = None
        self._start_s = math.nan

    def open(self) -> StreamInfo:
        self._recording.config()  # names the file if its rate or channel count is unusable
        self.info = self._recording.info
        self._pieces = self._cut()
        return self.info

    def close(self) -> None:
        self._pieces = iter(())

    def _cut(self) -> Iterator[Chunk]:
        size = max(1, round(min(CHUNK_S * self._speed, MAX_CHUNK_S) * self.info.sample_rate_hz))
        start = 0
        for whole in self._recording.chunks():
            length, stimuli = len(whole.emg_mv), whole.stimuli
            for at in range(0, max(length, 1), size):
                # Each stimulus goes with its own samples, as a device would send it.
                end = start + at + size if at + size < length else math.inf
                due = tuple(stimulus for stimulus in stimuli if stimulus.sample < end)
                yield part_of(whole, at, at + size)._replace(stimuli=due)
                stimuli = tuple(stimulus for stimulus in stimuli if stimulus.sample >= end)
            start += length

    def _poll(self) -> None:
        chunk = self._next = self._next or next(self._pieces, None)
        if chunk is None:
            self.ended = True
            return
        if math.isnan(self._start_s):
            self._start_s = monotonic()
        due_s = self._start_s + (self._samples + len(chunk.emg_mv)) / self.info.sample_rate_hz / self._speed
        early_s = due_s - monotonic()
        if early_s > 0:
            time.sleep(min(early_s, POLL_S))
        self._heard(monotonic())
        if early_s <= POLL_S:
            self._next = None
            self._deliver(chunk._replace(received_s=self._heard_s))
