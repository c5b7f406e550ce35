"""XDF: our own recordings, replayed as the engine got them, and those of LabRecorder and others."""

import json
import math
import struct
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from numpy.typing import NDArray

from rtemg.errors import InputError
from rtemg.files import naming, xdf
from rtemg.files.contents import BLOCK_SAMPLES, HEAD_SAMPLES, Contents, Signal, as_floats, check_signal_count
from rtemg.files.recorder import FORMAT_VERSION, Stream
from rtemg.files.xdf import Tag
from rtemg.results import Floats
from rtemg.stream import Chunk, Stimulus, with_dose

# LSL stamps a chunk when it is pushed, so a busy sender's stamps jump by this much with nothing lost.
JITTER_S = 0.02
# LSL may give a unit as a power of ten of the volt.
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
# A marker stream with more different texts than this holds data, not kinds of event.
_MAX_MARKER_KINDS = 32


class _Stream:
    """A stream's header, and what a walk through the file has found of it."""

    def __init__(self, header: Element) -> None:
        self.header, self.name = header, header.findtext("name") or "stream"
        self.channels = int(header.findtext("channel_count", ""))
        self.rate_hz = float(header.findtext("nominal_srate", ""))
        form = header.findtext("channel_format", "")
        self.dtype = None if form == "string" else xdf.DTYPES[form]
        self.samples, self.closed, self._last_s = 0, False, math.nan
        self.offsets_s: list[float] = []
        # Time, text, and how many clock offsets this stream and each of the others had by then.
        self.markers: list[tuple[float, str, dict[int, int]]] = []

    @property
    def regular(self) -> bool:
        return self.rate_hz > 0 and self.dtype is not None

    def offset_s(self, known: int) -> float:
        return self.offsets_s[max(known - 1, 0)] if self.offsets_s else 0.0

    def add_markers(self, content: bytes, known: dict[int, int]) -> None:
        check_signal_count(self.channels)
        if self.dtype is None:
            found = list(xdf.decode_strings(content, self.channels))
        else:
            times_s, values = xdf.decode_numbers(content, self.dtype, self.channels)
            found = [(t, f"{v:g}") for t, v in zip(times_s.tolist(), values[:, 0].tolist(), strict=True) if v]
        for time_s, text in found:
            step_s = 1 / self.rate_hz if self.rate_hz > 0 else 0.0
            self._last_s = self._last_s + step_s if math.isnan(time_s) else time_s
            self.markers.append((self._last_s, text, known))

    def signals(self, group: int) -> list[Signal]:
        check_signal_count(self.channels)
        described = self.header.findall("desc/channels/channel") + [Element("channel")] * self.channels
        signals = []
        for number, channel in enumerate(described[: self.channels], 1):
            label, unit = channel.findtext("label") or f"ch{number}", channel.findtext("unit") or ""
            kind = channel.findtext("type") or self.header.findtext("type") or self.name
            signals.append(Signal(label, _POWERS.get(unit, unit), self.rate_hz, self.samples, group, kind))
        return signals


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        if not xdf.MAGIC.startswith(file.read(4)):
            raise InputError("this is not an XDF file")
    streams, end = _survey(path)
    regular = {key: stream for key, stream in streams.items() if stream.regular and stream.samples}
    dropped = path.stat().st_size - end
    if not regular:
        cut = f"; it is cut short or damaged after byte {end}" if dropped or not streams else ""
        raise InputError(f"it holds no samples of a regularly sampled stream{cut}")
    notes = []
    if dropped or not all(stream.closed for stream in streams.values()):
        length_s = max(stream.samples / stream.rate_hz for stream in regular.values())
        notes.append(
            f"The file was not closed or is cut short. Its first {length_s:.3f} s were read; "
            f"{dropped} bytes after the last whole chunk were dropped."
        )
    if _is_ours(streams):
        return _own(path, streams, end, notes)
    check_signal_count(sum(1 + stream.channels for stream in regular.values()))
    signals, homes = [], []
    for key, stream in regular.items():
        clock = Signal(
            "time", "s", stream.rate_hz, stream.samples, key, head=_first_times_s(path, key, stream, end)
        )
        signals += [clock, *stream.signals(key)]
        homes += [(key, column) for column in range(1 + stream.channels)]
    uses = Counter(signal.label for signal in signals)
    for signal, (key, column) in zip(signals, homes, strict=True):
        if column and uses[signal.label] > 1:
            signal.label = f"{regular[key].name}.{signal.label}"

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        key, columns = homes[indices[0]][0], [homes[index][1] for index in indices]
        return (rows[:, columns] for rows in _timed_rows(path, key, regular[key], end))

    def clock_of(signal: Signal) -> dict[str, Floats]:
        return _events(streams, next(key for key in regular if key == signal.group))

    return Contents("XDF", signals, load, clock_of(signals[0]), notes, JITTER_S, events_for=clock_of)


def _is_ours(streams: dict[int, _Stream]) -> bool:
    return Stream.EMG in streams and streams[Stream.EMG].header.find("desc/rtemg") is not None


def _survey(path: Path) -> tuple[dict[int, _Stream], int]:
    """The streams, and the position after the last chunk that is whole and makes sense."""
    streams: dict[int, _Stream] = {}
    end, ours = 0, False
    for piece in xdf.pieces(path):
        stream = streams.get(piece.stream)
        try:
            if piece.tag == Tag.STREAM_HEADER and stream is None:
                check_signal_count(len(streams) + 1)
                streams[piece.stream] = _Stream(xdf.decode_xml(piece.content))
                ours = _is_ours(streams)
            elif piece.tag == Tag.SAMPLES and stream is not None:
                width = np.dtype(stream.dtype).itemsize * stream.channels if stream.dtype else None
                count = xdf.sample_count(piece.content, width)
                if not stream.regular and not ours:
                    stream.add_markers(piece.content, {key: len(s.offsets_s) for key, s in streams.items()})
                stream.samples += count
            elif piece.tag == Tag.CLOCK_OFFSET and stream is not None and not ours:
                stream.offsets_s.append(struct.unpack("<dd", piece.content)[1])
            elif piece.tag == Tag.STREAM_FOOTER and stream is not None:
                stream.closed = True
        except (ValueError, LookupError, struct.error, ParseError):
            break
        end = piece.end
    return streams, end


def _samples(path: Path, end: int) -> Iterator[xdf.Piece]:
    for piece in xdf.pieces(path):
        if piece.end > end:
            return
        if piece.tag == Tag.SAMPLES:
            yield piece


def _timed_rows(path: Path, key: int, stream: _Stream, end: int) -> Iterator[Floats]:
    """Blocks with the time, on the stream's own clock, in column 0."""
    last_s = 0.0
    for piece in _samples(path, end):
        if piece.stream == key:
            times_s, values = xdf.decode_numbers(piece.content, str(stream.dtype), stream.channels)
            times_s, order = np.append(last_s, times_s), np.arange(len(times_s) + 1)
            stamped = np.maximum.accumulate(np.where(np.isnan(times_s), 0, order))
            times_s = times_s[stamped] + (order - stamped) / stream.rate_hz
            last_s = times_s[-1]
            yield np.column_stack((times_s[1:], as_floats(values)))


def _first_times_s(path: Path, key: int, stream: _Stream, end: int) -> Floats:
    parts, count = [], 0
    for rows in _timed_rows(path, key, stream, end):
        parts.append(rows[:, 0].copy())
        if (count := count + len(rows)) >= min(HEAD_SAMPLES, stream.samples):
            break
    return np.concatenate(parts)


def _events(streams: dict[int, _Stream], clock: int) -> dict[str, Floats]:
    """Each marker stream, and each of its texts, with times on the clock of the stream `clock`."""
    events: dict[str, list[float]] = {}
    for key, stream in streams.items():
        by_text = defaultdict(list)
        for time_s, text, known in stream.markers:
            moved_s = time_s + stream.offset_s(known[key]) - streams[clock].offset_s(known.get(clock, 0))
            events.setdefault(stream.name, []).append(moved_s)
            by_text[f"{stream.name}:{text}"].append(moved_s)
        if 1 < len(by_text) <= _MAX_MARKER_KINDS:
            events |= by_text
        elif len(by_text) == 1 and not naming.is_trigger(stream.name):
            events |= {name: times_s for name, times_s in by_text.items() if naming.is_trigger(name)}
    return {name: np.array(times_s) for name, times_s in events.items()}


def _own(path: Path, streams: dict[int, _Stream], end: int, notes: list[str]) -> Contents:
    emg = streams[Stream.EMG]
    version = int(emg.header.findtext("desc/rtemg/format_version", ""))
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this rtemg reads up to {FORMAT_VERSION}; upgrade rtemg"
        )
    settings = dict(json.loads(emg.header.findtext("desc/rtemg/settings", "")))
    del settings["sample_rate_hz"], settings["channels"]

    def replay() -> Iterator[Chunk]:
        return _Replay(emg).chunks(_samples(path, end))

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        return (chunk.emg_mv[:, indices] for chunk in replay())

    synced = streams[Stream.TRIGGER].samples or any(
        piece.stream == Stream.EVENTS and b'"stimuli": [{' in piece.content for piece in _samples(path, end)
    )
    events = {"recorded sync": np.empty(0)} if synced else {}
    signals = emg.signals(Stream.EMG)
    return Contents("rtemg recording", signals, load, events, notes, settings=settings, replay=replay)


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)


class _Replay:
    """Cuts the samples wherever the engine was handed something, or a trigger began or ceased to come."""

    def __init__(self, emg: _Stream) -> None:
        self._rate_hz, self._channels = emg.rate_hz, emg.channels
        self._handed: deque[tuple[int, Chunk]] = deque()  # each as a chunk without samples
        self._nothing = Chunk(np.empty((0, self._channels)))
        self._levels: deque[tuple[int, NDArray[Any]]] = deque()
        self._position = 0

    def chunks(self, pieces: Iterator[xdf.Piece]) -> Iterator[Chunk]:
        held: list[Floats] = []
        count = 0
        for piece in pieces:
            if piece.stream == Stream.EVENTS:
                self._add_events(piece.content)
            elif piece.stream == Stream.TRIGGER:
                times_s, levels = xdf.decode_numbers(piece.content, "i1", 1)
                self._levels.append((round(times_s[0] * self._rate_hz), levels[:, 0] != 0))
            elif piece.stream == Stream.EMG:
                held.append(xdf.decode_numbers(piece.content, "<f8", self._channels)[1])
                if (count := count + len(held[-1])) >= BLOCK_SAMPLES:
                    yield from self._cut(np.concatenate(held))
                    held, count = [], 0
        yield from self._cut(np.concatenate([self._nothing.emg_mv, *held]))
        yield from (told for handed_at, told in self._handed if handed_at <= self._position)

    def _add_events(self, content: bytes) -> None:
        for _, text in xdf.decode_strings(content, 1):
            if (event := json.loads(text))["kind"] == "sync":
                stimuli = tuple(
                    Stimulus(int(told["sample"]), _number(told["current_ma"]), _number(told["width_us"]))
                    for told in event["stimuli"]
                )
                news = self._nothing._replace(stimuli=stimuli, new_reference=bool(event["new_reference"]))
                dose = event.get("dose")
                news = with_dose(news, dose and (_number(dose[0]), _number(dose[1])))
                self._handed.append((int(event["sample"]), news))

    def _cut(self, emg_mv: Floats) -> Iterator[Chunk]:
        while len(emg_mv):
            due = self._handed and self._handed[0][0] <= self._position
            news = self._handed.popleft()[1] if due else self._nothing
            count = min(len(emg_mv), BLOCK_SAMPLES)
            if self._handed:
                count = min(count, max(self._handed[0][0] - self._position, 0))
            count, trigger = self._take_levels(count)
            yield news._replace(emg_mv=emg_mv[:count], trigger=trigger)
            emg_mv, self._position = emg_mv[count:], self._position + count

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
