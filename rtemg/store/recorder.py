"""Writes a live run to XDF as it goes, so that it can be analysed again with the same results."""

import contextlib
import errno
import itertools
import json
import math
import os
import struct
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from rtemg.core.config import Config
from rtemg.core.errors import InputError
from rtemg.core.results import FIGURES, Floats
from rtemg.core.stream import ChannelDose, ChannelWindows, Note, Step, StreamInfo, other_values
from rtemg.core.text import plain
from rtemg.core.version import __version__
from rtemg.files.formats.xdf import codec
from rtemg.files.formats.xdf.codec import Tag
from rtemg.files.formats.xdf.streams import FORMAT_VERSION, Stream
from rtemg.store.tables import FIRST_FIGURES

# Small batches keep the engine's thread from waiting for the GIL, and a crash from losing much.
WRITE_EVERY_S, BATCH_STEPS = 0.025, 32
# What a power cut may lose.
SYNC_EVERY_S = 1.0
# Boundaries and clock offsets, as often as LabRecorder writes the latter.
MARK_EVERY_S = 5.0
# How far the disk may lag: a minute of 1 ms steps, or about 256 MB of raw and clean samples.
MAX_WAITING_STEPS, MAX_WAITING_VALUES = 60_000, 16_000_000
_IRREGULAR = (Stream.EVENTS, Stream.PULSES, Stream.STIMULI)
_STIMULUS = codec.encode_string("stimulus")


class Recorder:
    """A sink that appends every step of a run to an XDF file, on a thread of its own.

    Args:
        on_error: Called once, from any thread, when the disk is full or too slow. Recording then ends,
            and what was written stays readable.
        reference_mv: What the engine was given with `use_reference`, so that a replay can do the same.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        info: StreamInfo,
        config: Config,
        on_error: Callable[[str], object],
        overwrite: bool = False,
        *,
        reference_mv: Floats | None = None,
    ) -> None:
        self.error: str | None = None
        self._path, self._on_error = Path(path), on_error
        self._encoder = _Encoder(info, config)
        self._waiting: deque[Step | Note] = deque()
        self._max_lag = MAX_WAITING_VALUES // len(info.labels)
        self._failing, self._closing = threading.Lock(), threading.Event()
        try:
            if self._path.is_file() and not overwrite:
                raise InputError(f"{self._path} already exists; give another --out, or --overwrite")
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("wb", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror or error}") from error
        with self._reporting():
            self._write(self._encoder.headers(reference_mv))
        # A sync can take seconds on a busy disk, and must not hold up the writes.
        self._threads = [
            threading.Thread(target=work, name="rtemg-recorder", daemon=True)
            for work in (self._keep_writing, self._keep_syncing)
        ]
        for thread in self._threads:
            thread.start()

    def publish(self, step: Step) -> None:
        """Queue a step. This never blocks."""
        if len(self._waiting) > MAX_WAITING_STEPS or step.start - self._encoder.samples > self._max_lag:
            self._fail("the disk does not keep up")
        if self.error is None:
            self._waiting.append(step)

    def note(self, note: Note) -> None:
        """Queue a command, a change of state or a warning, from any thread."""
        if self.error is None:
            self._waiting.append(note)

    def close(self) -> None:
        """Write what is still queued and the footers."""
        self._closing.set()
        for thread in self._threads:
            thread.join()
        if not self._file.closed:
            with self._reporting(), self._file:
                self._sync()

    def _keep_writing(self) -> None:
        with self._reporting():
            closing = False
            while not closing and self.error is None:
                closing = self._closing.wait(WRITE_EVERY_S)
                while count := min(len(self._waiting), BATCH_STEPS):
                    self._write(self._encoder.batch([self._waiting.popleft() for _ in range(count)]))
                    if count < BATCH_STEPS:
                        break
            if self.error is None:
                self._write(self._encoder.footers())

    def _keep_syncing(self) -> None:
        with self._reporting():
            while not self._closing.wait(SYNC_EVERY_S):
                self._sync()

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def _sync(self) -> None:
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot sync.
                raise

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Whatever ends the recording, the run must hear of it.
            self._fail(getattr(error, "strerror", None) or repr(error))

    def _fail(self, cause: str) -> None:
        if self._failing.acquire(blocking=False):
            self.error = f"recording to {self._path} has stopped: {cause}"
            self._on_error(self.error)


class _Encoder:
    """Steps to bytes. A time stamp is the sample count over the rate."""

    def __init__(self, info: StreamInfo, config: Config) -> None:
        self.samples = 0
        self._info, self._config, self._rate_hz = info, config, info.sample_rate_hz
        self._in_gap = False
        self._marked_s: list[float] = []
        self._events: list[tuple[float, bytes]] = []
        self._streams = [stream for stream in Stream if stream is not Stream.OTHER or info.other_labels]
        self._totals: dict[Stream, tuple[float, float, int]] = {}

    def headers(self, reference_mv: Floats | None) -> bytes:
        info = self._info
        emg = [
            {"label": label, "type": "EMG", "unit": "millivolts" if unit == "mV" else unit}
            for label, unit in zip(info.labels, info.units, strict=True)
        ]
        other = [
            {"label": label, "type": "Other", "unit": unit}
            for label, unit in zip(info.other_labels, info.other_units, strict=True)
        ]
        pulses = ["pulse", "current_ma", "width_us"]
        pulses += [f"{label}:{name}" for name in ("flags", *FIGURES[:FIRST_FIGURES]) for label in info.labels]
        pulses += ["train", *(f"{label}:{name}" for name in FIGURES[FIRST_FIGURES:] for label in info.labels)]
        about = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "source": info.name,
            "settings": json.dumps(plain(self._config)),
        }
        if reference_mv is not None:
            about["reference_mv"] = json.dumps(plain(reference_mv))
        # The offset has no colon, as LabRecorder writes it and as MNELAB requires.
        started = datetime.now().astimezone().strftime("%Y-%m-%dT%H:%M:%S%z")
        return b"".join(
            (
                codec.MAGIC,
                codec.encode_xml(Tag.FILE_HEADER, {"version": "1.0", "datetime": started}),
                self._header(Stream.EMG, "EMG", "double64", emg, rtemg=about),
                self._header(Stream.TRIGGER, "Trigger", "int8", [{"label": "trigger"}]),
                self._header(Stream.EVENTS, "Markers", "string", [{"label": "json"}]),
                self._header(Stream.PULSES, "Pulses", "double64", [{"label": name} for name in pulses]),
                self._header(Stream.OTHER, "Other", "double64", other) if other else b"",
                self._header(Stream.STIMULI, "Markers", "string", [{"label": "marker"}]),
            )
        )

    def batch(self, items: Sequence[Step | Note]) -> bytes:
        """The EMG goes last, so that samples which survive a cut have their trigger and events."""
        first, steps, pulses = self.samples, [], []
        for item in items:
            if isinstance(item, Note):
                # A user's note belongs to the moment at which it was begun.
                sample = item.sample if item.kind == "note" and item.sample is not None else self.samples
                self._event(item.kind, sample, text=item.text, values=plain(item.values))
                continue
            chunk, changes = item.chunk, item.chunk.changes
            if chunk.stimuli or chunk.new_reference or chunk.dose or changes:
                told: dict[str, object] = {
                    "stimuli": chunk.stimuli,
                    "new_reference": bool(chunk.new_reference),
                    "dose": chunk.dose,
                }
                for key, kind in (("channel_doses", ChannelDose), ("windows", ChannelWindows)):
                    if found := [change for change in changes if isinstance(change, kind)]:
                        told[key] = found
                self._event("sync", item.start, **plain(told))
            for pulse in item.output.pulses:
                head = (pulse.index, pulse.current_ma, pulse.width_us)
                early, late = pulse._figures[:FIRST_FIGURES].ravel(), pulse._figures[FIRST_FIGURES:].ravel()
                values = np.concatenate((head, pulse.flags, early, (pulse.train,), late), dtype="<f8")
                pulses.append((pulse.time_s, values.tobytes()))
            if len(chunk.emg_mv):
                steps.append(item)
                self.samples += len(chunk.emg_mv)
        parts = []
        if steps:
            emg = np.concatenate([step.chunk.emg_mv for step in steps], dtype=np.float64)
            emg = emg.reshape(len(emg), -1)
            self._find_gaps(first, emg)
            parts = [self._marks(first / self._rate_hz, steps[-1]), *self._triggers(steps)]
            if self._info.other_labels:
                other = np.concatenate(
                    [other_values(step.chunk, self._info) for step in steps], dtype=np.float64
                )
                parts.append(self._regular(Stream.OTHER, first, other))
            parts.append(self._regular(Stream.EMG, first, emg))
        events, self._events = self._events, []
        stimuli = [(time_s, _STIMULUS) for time_s, _ in pulses]
        return b"".join((*map(self._stamped, _IRREGULAR, (events, pulses, stimuli)), *parts))

    def footers(self) -> bytes:
        """EEGLAB joins streams only if their footers list two clock offsets or more, so one is added."""
        parts = [self._clock_offsets(self.samples / self._rate_hz)]
        offsets = {"clock_offsets": {"offset": [{"time": time_s, "value": 0} for time_s in self._marked_s]}}
        names = ("first_timestamp", "last_timestamp", "sample_count")
        for stream in self._streams:
            totals = dict(zip(names, self._totals.get(stream, (0, 0, 0)), strict=True))
            parts.append(codec.encode_xml(Tag.STREAM_FOOTER, {**totals, **offsets}, stream))
        return b"".join(parts)

    def _header(
        self, stream: Stream, kind: str, form: str, channels: Sequence[Mapping[str, str]], **more: object
    ) -> bytes:
        fields = {
            "name": f"rtemg-{stream.name.lower()}",
            "type": kind,
            "channel_count": len(channels),
            "nominal_srate": 0 if stream in _IRREGULAR else float(self._rate_hz),
            "channel_format": form,
            "desc": {"channels": {"channel": channels}, **more},
        }
        return codec.encode_xml(Tag.STREAM_HEADER, fields, stream)

    def _event(self, kind: str, sample: int, **details: object) -> None:
        text = json.dumps({"kind": kind, "sample": int(sample), **details})
        self._events.append((sample / self._rate_hz, codec.encode_string(text)))

    def _find_gaps(self, first: int, emg: Floats) -> None:
        if self._in_gap or np.isnan(emg[:, 0]).any():
            lost = np.asarray(np.isnan(emg).all(axis=1))
            for row in np.flatnonzero(np.diff(lost, prepend=self._in_gap)).tolist():
                self._event("gap" if lost[row] else "gap_end", first + row)
            self._in_gap = bool(lost[-1])

    def _marks(self, now_s: float, last: Step) -> bytes:
        if self._marked_s and now_s < self._marked_s[-1] + MARK_EVERY_S:
            return b""
        if math.isfinite(last.chunk.stamp_s):
            self._event("clock", self.samples - 1, lsl_s=float(last.chunk.stamp_s))
        return codec.encode(Tag.BOUNDARY, codec.BOUNDARY_MARK) + self._clock_offsets(now_s)

    def _clock_offsets(self, now_s: float) -> bytes:
        self._marked_s.append(now_s)
        offset = struct.pack("<dd", now_s, 0)
        return b"".join(codec.encode(Tag.CLOCK_OFFSET, offset, stream) for stream in self._streams)

    def _triggers(self, steps: Sequence[Step]) -> Iterator[bytes]:
        """Once begun, the stream has no holes, since other readers refit its time stamps to a line."""
        for _, group in itertools.groupby(steps, lambda step: step.chunk.trigger is None):
            run = list(group)
            if levels := [step.chunk.trigger for step in run if step.chunk.trigger is not None]:
                values = np.concatenate(levels).astype(bool).view(np.int8)
            elif Stream.TRIGGER in self._totals:
                values = np.zeros(sum(len(step.chunk.emg_mv) for step in run), np.int8)
                self._event("no_trigger", run[0].start, samples=len(values))
            else:
                continue
            yield self._regular(Stream.TRIGGER, run[0].start, values[:, None])

    def _regular(self, stream: Stream, first: int, values: np.ndarray) -> bytes:
        self._count(stream, first / self._rate_hz, (first + len(values) - 1) / self._rate_hz, len(values))
        return codec.encode_regular(stream, first / self._rate_hz, values)

    def _stamped(self, stream: Stream, samples: Sequence[tuple[float, bytes]]) -> bytes:
        if not samples:
            return b""
        self._count(stream, samples[0][0], samples[-1][0], len(samples))
        return codec.encode_stamped(stream, samples)

    def _count(self, stream: Stream, first_s: float, last_s: float, count: int) -> None:
        first_s, _, before = self._totals.get(stream, (first_s, last_s, 0))
        self._totals[stream] = (first_s, last_s, before + count)
