"""XDF: our own recordings, replayed as the engine got them, and those of LabRecorder and others."""

import json
import math
import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import HEAD_SAMPLES, Contents, Signal, as_floats, check_signal_count
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk
from rtemg.files.formats.xdf import codec
from rtemg.files.formats.xdf.codec import Span, Tag
from rtemg.files.formats.xdf.damage import sound_spans
from rtemg.files.formats.xdf.replay import Replay, logged
from rtemg.files.formats.xdf.streams import FORMAT_VERSION, Stream

# LSL stamps a chunk when it is pushed, so a busy sender's stamps jump by this much with nothing lost.
JITTER_S = 0.02
# LSL may give a unit as a power of ten of the volt.
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
# A marker stream with more different texts than this holds data, not kinds of event.
_MAX_MARKER_KINDS = 32
# A stream that states no rate is taken for a signal if its samples come faster than any stimuli.
_MIN_UNSTATED_RATE_HZ = 500


class _Stream:
    """A stream's header, and what a walk through the file has found of it."""

    def __init__(self, header: Element) -> None:
        self.header, self.name = header, header.findtext("name") or "stream"
        self.channels = int(header.findtext("channel_count", ""))
        self.rate_hz = float(header.findtext("nominal_srate", ""))
        form = header.findtext("channel_format", "")
        self.dtype = None if form == "string" else codec.DTYPES[form]
        self.samples, self.closed, self._last_s = 0, False, math.nan
        self.first_times_s: list[Floats] = []  # as stamped, with NaN where a sample has none
        self.offsets_s: list[float] = []
        # Time, text, and how many clock offsets this stream and each of the others had by then.
        self.markers: list[tuple[float, str, dict[int, int]]] = []

    @cached_property
    def regular(self) -> bool:
        """Whether it is a signal. Its stamps decide: marker streams may claim a rate, and amplifiers none."""
        if self.dtype is None or not self.samples:
            return False
        times_s = np.concatenate([np.empty(0), *self.first_times_s])
        stamped = np.flatnonzero(np.isfinite(times_s))
        marks = "marker" in (self.header.findtext("type") or "").lower()
        if len(stamped) < 2:
            return self.rate_hz > 0 and not (marks and self.samples == 1)
        with np.errstate(all="ignore"):
            steps_s = np.diff(times_s[stamped]) / np.diff(stamped)
            if self.rate_hz > 0:
                return not np.mean(steps_s * self.rate_hz > 5) > 0.4
            return bool(not marks and len(times_s) > 100 and 0 < steps_s.mean() < 1 / _MIN_UNSTATED_RATE_HZ)

    def add_samples(self, content: bytes) -> None:
        """Count them. Raises `ValueError` or `LookupError` if they are damaged."""
        check_signal_count(self.channels)
        if self.dtype is None:
            self.samples += len(list(codec.decode_strings(content, self.channels)))
            return
        times_s = codec.decode_numbers(content, self.dtype, self.channels)[0]
        if self.samples < HEAD_SAMPLES:
            self.first_times_s.append(times_s)
        self.samples += len(times_s)

    def offset_s(self, known: int) -> float:
        return self.offsets_s[max(known - 1, 0)] if self.offsets_s else 0.0

    def add_markers(self, content: bytes, known: dict[int, int]) -> None:
        if self.dtype is None:
            found = list(codec.decode_strings(content, self.channels))
        else:
            times_s, values = codec.decode_numbers(content, self.dtype, self.channels)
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
            rate_hz, named = self.rate_hz or math.nan, bool(channel.findtext("label"))
            signals.append(Signal(label, _POWERS.get(unit, unit), rate_hz, self.samples, group, kind, named))
        return signals


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        if not codec.MAGIC.startswith(file.read(4)):
            raise InputError("this is not an XDF file")
    streams: dict[int, _Stream] = {}
    spans = sound_spans(path, lambda piece: _survey(streams, piece))
    ours = _is_ours(streams)
    regular = {
        key: s for key, s in streams.items() if (key == Stream.EMG and s.samples if ours else s.regular)
    }
    end = spans[-1].stop if spans else 0
    if not regular:
        cut = (
            f"; it is cut short or damaged after byte {end}"
            if end < path.stat().st_size or not streams
            else ""
        )
        raise InputError(f"it holds no samples of a regularly sampled stream{cut}")
    notes = _damage(streams, spans, path.stat().st_size - end, regular.values())
    if ours:
        return _own(path, streams, spans, notes)
    _read_markers(path, streams, spans)
    check_signal_count(sum(1 + stream.channels for stream in regular.values()))
    signals, homes, uneven_s = [], [], {}
    for key, stream in regular.items():
        head = _first_times_s(_timed_rows(path, key, stream, spans))
        if (step_s := timebase.step_of(head)) > 0 and np.mean(np.diff(head) < step_s / 2) > 1e-3:
            uneven_s[key] = step_s
            head = _first_times_s(timebase.debunched([head[:, None]], step_s))
        rate_hz = stream.rate_hz or timebase.rate_of(head, 1.0)
        for signal in (
            found := [Signal("time", "s", samples=stream.samples, group=key, head=head), *stream.signals(key)]
        ):
            signal.rate_hz, signal.offset_s = rate_hz, stream.offset_s(len(stream.offsets_s) // 2)
        signals += found
        homes += [(key, column) for column in range(1 + stream.channels)]
    uses = Counter(signal.label for signal in signals)
    for signal, (key, column) in zip(signals, homes, strict=True):
        if column and uses[signal.label] > 1:
            signal.label = f"{regular[key].name}.{signal.label}"

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        key, columns = homes[indices[0]][0], [homes[index][1] for index in indices]
        blocks = _timed_rows(path, key, regular[key], spans)
        if key in uneven_s and 0 in columns:
            blocks = timebase.debunched(blocks, uneven_s[key])
        return (rows[:, columns] for rows in blocks)

    def clock_of(signal: Signal) -> dict[str, Floats]:
        return _events(streams, next(key for key in regular if key == signal.group))

    contents = Contents("XDF", signals, load, clock_of(signals[0]), notes, JITTER_S, events_for=clock_of)
    contents.started = _started(path, spans)
    return contents


def _started(path: Path, spans: Sequence[Span]) -> str:
    """The date in the file's header, in ISO 8601's extended form; empty if it has none."""
    try:
        header = codec.decode_xml(next(codec.pieces(path, spans)).content)
        return datetime.fromisoformat(header.findtext("datetime", "").strip()).isoformat()
    except (ValueError, ParseError):
        return ""


def _is_ours(streams: dict[int, _Stream]) -> bool:
    return Stream.EMG in streams and streams[Stream.EMG].header.find("desc/rtemg") is not None


def _survey(streams: dict[int, _Stream], piece: codec.Piece) -> bool:
    """Note what a chunk says of its stream. False if it makes no sense."""
    stream = streams.get(piece.stream)
    try:
        if piece.tag == Tag.STREAM_HEADER and stream is None:
            check_signal_count(len(streams) + 1)
            streams[piece.stream] = _Stream(codec.decode_xml(piece.content))
        elif piece.tag in (Tag.SAMPLES, Tag.CLOCK_OFFSET, Tag.STREAM_FOOTER) and stream is None:
            return False
        elif piece.tag == Tag.SAMPLES and stream is not None:
            stream.add_samples(piece.content)
        elif piece.tag == Tag.CLOCK_OFFSET:
            struct.unpack("<dd", piece.content)
        elif piece.tag == Tag.STREAM_FOOTER and stream is not None:
            stream.closed = True
    except (ValueError, LookupError, struct.error, ParseError):
        return False
    return True


def _damage(
    streams: dict[int, _Stream], spans: Sequence[Span], dropped: int, read: Iterable[_Stream]
) -> list[str]:
    notes = []
    if holes := [
        (before.stop, after.start)
        for before, after in pairwise([Span(0, len(codec.MAGIC)), *spans])
        if before.stop < after.start
    ]:
        more = f" and in {len(holes) - 1} more places" if holes[1:] else ""
        notes.append(
            f"The file is damaged from byte {holes[0][0]} to {holes[0][1]}{more}. What was stored there is "
            "lost, and the rest was read."
        )
    if dropped or not all(stream.closed for stream in streams.values()):
        length_s = max((stream.samples / stream.rate_hz for stream in read if stream.rate_hz > 0), default=0)
        notes.append(
            f"The file was not closed, or its end is cut or damaged. Its first {length_s:.3f} s were read; "
            f"{dropped} bytes after the last whole chunk were dropped."
        )
    return notes


def _read_markers(path: Path, streams: dict[int, _Stream], spans: Sequence[Span]) -> None:
    for piece in codec.pieces(path, spans):
        stream = streams.get(piece.stream)
        if stream and piece.tag == Tag.CLOCK_OFFSET:
            stream.offsets_s.append(struct.unpack("<dd", piece.content)[1])
        elif stream and piece.tag == Tag.SAMPLES and not stream.regular:
            stream.add_markers(piece.content, {key: len(s.offsets_s) for key, s in streams.items()})


def _samples(path: Path, spans: Sequence[Span]) -> Iterator[codec.Piece]:
    return (piece for piece in codec.pieces(path, spans) if piece.tag == Tag.SAMPLES)


def _timed_rows(path: Path, key: int, stream: _Stream, spans: Sequence[Span]) -> Iterator[Floats]:
    """Blocks with the time, on the stream's own clock, in column 0."""
    last_s = 0.0
    for piece in _samples(path, spans):
        if piece.stream == key:
            times_s, values = codec.decode_numbers(piece.content, str(stream.dtype), stream.channels)
            times_s, order = np.append(last_s, times_s), np.arange(len(times_s) + 1)
            stamped = np.maximum.accumulate(np.where(np.isnan(times_s), 0, order))
            times_s = times_s[stamped] + (order - stamped) / (stream.rate_hz or math.inf)
            last_s = times_s[-1]
            yield np.column_stack((times_s[1:], as_floats(values)))


def _first_times_s(blocks: Iterable[Floats]) -> Floats:
    parts, count = [], 0
    for rows in blocks:
        parts.append(rows[:, 0].copy())
        if (count := count + len(rows)) >= HEAD_SAMPLES:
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


def _own(path: Path, streams: dict[int, _Stream], spans: Sequence[Span], notes: list[str]) -> Contents:
    emg = streams[Stream.EMG]
    version = int(emg.header.findtext("desc/rtemg/format_version", ""))
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this rtemg reads up to {FORMAT_VERSION}; upgrade rtemg"
        )
    settings = dict(json.loads(emg.header.findtext("desc/rtemg/settings", "")))
    del settings["sample_rate_hz"], settings["channels"]

    others = streams[Stream.OTHER].signals(Stream.EMG) if Stream.OTHER in streams else []

    def replay() -> Iterator[Chunk]:
        return Replay(emg.rate_hz, emg.channels, len(others), damaged=len(spans) > 1).chunks(
            _samples(path, spans)
        )

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        for chunk in (chunk for chunk in replay() if len(chunk.emg_mv)):
            yield (chunk.emg_mv if chunk.other is None else np.hstack((chunk.emg_mv, chunk.other)))[
                :, indices
            ]

    synced = (Stream.TRIGGER in streams and streams[Stream.TRIGGER].samples) or any(
        piece.stream == Stream.EVENTS and b'"stimuli": [{' in piece.content for piece in _samples(path, spans)
    )
    events = {"recorded sync": np.empty(0)} if synced else {}
    signals = [*emg.signals(Stream.EMG), *others]
    contents = Contents("rtemg recording", signals, load, events, notes, settings=settings, replay=replay)
    if stored := emg.header.findtext("desc/rtemg/reference_mv"):
        contents.reference = np.array(json.loads(stored), np.float64).reshape(-1, emg.channels)
    contents.log = lambda: logged(_samples(path, spans))
    contents.started = _started(path, spans)
    return contents
