"""Reads a source for as long as the run is to last."""

import math
from collections.abc import Callable

from rtemg.core.errors import RunError
from rtemg.core.stream import Chunk, Note, part_of
from rtemg.sources import Source

# A replay as long as the run can fall short by a partial first line or frame, which is no failure.
NEARLY_DONE_S = 0.05


class Intake:
    """Cuts the last chunk at the duration, and notices a source that has ended.

    Attributes:
        ended: Why nothing more is to be read; empty until then.
    """

    def __init__(self, source: Source, duration_s: float | None, on_note: Callable[[Note], None]) -> None:
        self.ended = ""
        self._source, self._on_note, self._rate_hz = source, on_note, source.info.sample_rate_hz
        self._samples, self._end = 0, math.inf if duration_s is None else round(duration_s * self._rate_hz)

    def read(self) -> Chunk | None:
        """As `Source.read`, but never past the end."""
        source, left = self._source, self._end - self._samples
        chunk = source.read()
        if chunk is None:
            if source.ended:
                self.ended = "the source has ended"
            elif not source.link.connected and source.silent_s * self._rate_hz >= left:
                self._end_short(left / self._rate_hz)
            return None
        if not self._samples and len(chunk.emg_mv):
            self._announce()
        if len(chunk.emg_mv) >= left:
            chunk, self.ended = self._first(chunk, int(left)), "the duration is reached"
        self._samples += len(chunk.emg_mv)
        return chunk

    def _first(self, chunk: Chunk, count: int) -> Chunk:
        return part_of(chunk, 0, count)._replace(
            stimuli=tuple(stimulus for stimulus in chunk.stimuli if stimulus.sample < self._end),
            stamp_s=chunk.stamp_s - (len(chunk.emg_mv) - count) / self._rate_hz,
        )

    def _end_short(self, missing_s: float) -> None:
        done_s = self._samples / self._rate_hz
        text = f"{self._source.info.name} was lost after {done_s:.1f} s, {missing_s:.3g} s before the end"
        if missing_s > NEARLY_DONE_S:
            raise RunError(f"{text}, and was not back in time")
        self._on_note(Note("warning", f"{text}.", {}))
        self.ended = "the source has ended"

    def _announce(self) -> None:
        info = self._source.info
        channels = ", ".join(info.labels) if len(info.labels) <= 8 else f"{len(info.labels)} channels"
        text = f"Reading {channels} at {info.sample_rate_hz:g} Hz from {info.name}."
        self._on_note(Note("link", text, {"connected": True}))
