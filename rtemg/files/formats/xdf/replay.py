"""Our own recordings, cut into the chunks that the engine got."""

import contextlib
import json
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels.contents import BLOCK_SAMPLES
from rtemg.channels.timebase import GAP_ALLOWANCE_S
from rtemg.core.results import Floats
from rtemg.core.stream import Change, ChannelDose, ChannelWindows, Chunk, Note, Stimulus
from rtemg.files.formats.xdf import codec
from rtemg.files.formats.xdf.streams import Stream


def logged(pieces: Iterator[codec.Piece]) -> Iterator[Note]:
    """The entries of the run's log, each with its `sample`."""
    for piece in (piece for piece in pieces if piece.stream == Stream.EVENTS):
        for _, text in codec.decode_strings(piece.content, 1):
            with contextlib.suppress(ValueError, LookupError, TypeError):  # Most events are no notes.
                event = json.loads(text)
                yield Note(str(event["kind"]), str(event["text"]), {"sample": int(event["sample"])})


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _changes(event: dict[str, Any]) -> Iterator[Change]:
    for told in event.get("channel_doses", ()):
        yield ChannelDose(_number(told["current_ma"]), _number(told["width_us"]), int(told["channel"]))
    for told in event.get("windows", ()):
        windows = (told[name] and tuple(told[name]) for name in ("m_window_ms", "h_window_ms"))
        yield ChannelWindows(int(told["channel"]), *windows)


class Replay:
    """Cuts the samples wherever the engine was handed something, or a trigger began or ceased to come."""

    def __init__(self, rate_hz: float, channels: int, others: int, damaged: bool) -> None:
        self._rate_hz, self._channels, self._others = rate_hz, channels, others
        self._allowance = round(GAP_ALLOWANCE_S * rate_hz) if damaged else 0
        self._handed: deque[tuple[int, Chunk]] = deque()  # each as a chunk without samples
        self._nothing = Chunk(np.empty((0, self._channels)))
        self._levels: deque[tuple[int, NDArray[Any]]] = deque()
        self._fillers: set[int] = set()  # where the zeros start that stand for no trigger level
        self._position = 0

    def chunks(self, pieces: Iterator[codec.Piece]) -> Iterator[Chunk]:
        held = [np.empty((0, self._channels + self._others))]
        count = 0
        for rows in self._rows(pieces):
            held.append(rows)
            if (count := count + len(rows)) >= BLOCK_SAMPLES:
                yield from self._cut(np.concatenate(held))
                held, count = held[:1], 0
        yield from self._cut(np.concatenate(held))
        yield from (told for handed_at, told in self._handed if handed_at <= self._position)

    def _rows(self, pieces: Iterator[codec.Piece]) -> Iterator[Floats]:
        """The EMG with the other channels after it. What a damaged chunk held is NaN."""
        taken, other = 0, (math.nan, np.empty(0))
        for piece in pieces:
            if piece.stream == Stream.EVENTS:
                self._add_events(piece.content)
            elif piece.stream == Stream.TRIGGER:
                times_s, levels = codec.decode_numbers(piece.content, "i1", 1)
                if (first := round(times_s[0] * self._rate_hz)) in self._fillers:
                    self._fillers.remove(first)
                else:
                    self._levels.append((first, levels[:, 0] != 0))
            elif piece.stream == Stream.OTHER and self._others:
                times_s, values = codec.decode_numbers(piece.content, "<f8", self._others)
                other = times_s[0], values
            elif piece.stream == Stream.EMG:
                times_s, emg_mv = codec.decode_numbers(piece.content, "<f8", self._channels)
                lost = float(times_s[0]) * self._rate_hz - taken
                lost = round(lost) if 0 < lost <= self._allowance else 0
                self._allowance, taken = self._allowance - lost, taken + lost + len(emg_mv)
                for left in range(lost, 0, -BLOCK_SAMPLES):
                    yield np.full((min(left, BLOCK_SAMPLES), self._channels + self._others), np.nan)
                together = other[0] == times_s[0] and len(other[1]) == len(emg_mv)
                yield np.hstack(
                    (emg_mv, other[1] if together else np.full((len(emg_mv), self._others), np.nan))
                )

    def _add_events(self, content: bytes) -> None:
        for _, text in codec.decode_strings(content, 1):
            if (event := json.loads(text))["kind"] == "sync":
                stimuli = tuple(
                    Stimulus(int(told["sample"]), _number(told["current_ma"]), _number(told["width_us"]))
                    for told in event["stimuli"]
                )
                dose = (told := event.get("dose")) and (_number(told[0]), _number(told[1]))
                news = self._nothing._replace(stimuli=stimuli, new_reference=bool(event["new_reference"]))
                self._handed.append((int(event["sample"]), news._replace(dose=dose, changes=_changes(event))))
            elif event["kind"] == "no_trigger":
                self._fillers.add(int(event["sample"]))

    def _cut(self, rows: Floats) -> Iterator[Chunk]:
        while len(rows):
            due = self._handed and self._handed[0][0] <= self._position
            news = self._handed.popleft()[1] if due else self._nothing
            count = min(len(rows), BLOCK_SAMPLES)
            if self._handed:
                count = min(count, max(self._handed[0][0] - self._position, 0))
            count, trigger = self._take_levels(count)
            other = rows[:count, self._channels :] if self._others else None
            yield news._replace(emg_mv=rows[:count, : self._channels], trigger=trigger, other=other)
            rows, self._position = rows[count:], self._position + count

    def _take_levels(self, most: int) -> tuple[int, NDArray[Any] | None]:
        """Up to `most` samples that either all have a trigger level or all have none."""
        parts, position, stop = [], self._position, self._position + most
        while self._levels and self._levels[0][0] <= position < stop:
            levels = self._levels.popleft()[1]
            parts.append(levels[: stop - position])
            if len(levels) > stop - position:
                self._levels.appendleft((stop, levels[stop - position :]))
            position += len(parts[-1])
        if parts:
            return position - self._position, np.concatenate(parts)
        return min(most, self._levels[0][0] - position if self._levels and most else most), None
