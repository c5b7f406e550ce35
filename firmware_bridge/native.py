"""The rtemg protocol, version 1, in both directions. docs/serial.md specifies it."""

import math
import struct
from collections import deque

import numpy as np
from numpy.typing import NDArray

from firmware_bridge import _frames
from firmware_bridge import events as ev
from firmware_bridge._frames import MAX_PAYLOAD, SAMPLES, SYNC, VERSION, Type

__all__ = ["MAX_PAYLOAD", "VERSION", "Decoder", "Encoder", "encode", "encode_ages", "encode_feedback"]

# A counter that steps further back or forward than this belongs to a device that started again.
MAX_REPEAT_S, MAX_GAP_S = 1.0, 600.0
# Syncs remembered, to drop repeats: more than 100 Hz on eight channels gives in a USB transfer.
RECENT_SYNCS = 32

_COUNTER_MASK = 0xFFFF_FFFF
_MAX_FLOAT32 = float(np.finfo(np.float32).max)
_DTYPES = {name: np.dtype(name).newbyteorder("<") for name in _frames.FORMATS}


def encode(event: ev.Event) -> bytes:
    """The frame of a command, `Feedback`, `Query`, `Ack`, `Status` or `Message`."""
    try:
        return _frames.pack(event)
    except (struct.error, OverflowError, ValueError) as error:
        raise ev.ProtocolError(f"cannot encode {event}: {error}") from None


def encode_feedback(
    sequence: int, sample: int, age_ms: int, flags: NDArray[np.int64], figures: NDArray[np.float64]
) -> bytes:
    """A `Feedback` frame from arrays: (channels,) flags and (channels, 5) figures, as in `Figures`."""
    # With `struct`, since NumPy's code has left the processor's cache between two pulses.
    pack, head = _frames.FIGURES.pack, _frames.feedback_head(sequence, sample, age_ms, 0, len(flags))
    try:
        records = [pack(bits, *row) for bits, row in zip(flags.tolist(), figures.tolist(), strict=True)]
    except OverflowError:
        return encode_feedback(sequence, sample, age_ms, flags, figures.clip(-_MAX_FLOAT32, _MAX_FLOAT32))
    return _frames.frame(Type.FEEDBACK, head + b"".join(records))


def encode_ages(sequence: int, train: int, fatigue_age_s: NDArray[np.float64], output: int = 0) -> bytes:
    """What to send just before `encode_feedback`'s frame, to give its train, (channels,) ages and output."""
    return _frames.ages_frame(sequence, train, fatigue_age_s.tolist(), output)


class Encoder:
    """The device's end of a stream, from one start to the next.

    Args:
        boot: 0 to 255; it should differ from that of the previous start.
        counter: That of the first sample.
        frame_samples: Most samples in a frame. By default as many as fit.
    """

    def __init__(
        self,
        description: ev.Description,
        *,
        boot: int = 0,
        counter: int = 0,
        frame_samples: int | None = None,
    ) -> None:
        self._description, self._boot, self._first, self._next = description, boot, counter, counter
        self._dtype = _DTYPES[description.sample_format]
        most = (MAX_PAYLOAD - SAMPLES.size) // (self._dtype.itemsize * max(description.channels, 1))
        self._frame_samples = min(frame_samples or most, most)
        whole = self._dtype.kind == "i"
        self._limits = (np.iinfo(self._dtype).min, np.iinfo(self._dtype).max) if whole else None

    def encode(self, event: ev.Event) -> bytes:
        """The bytes of any event but `Reset`, which takes a new encoder. A `Gap` only moves the counter."""
        match event:
            case ev.Samples():
                return self._samples(event)
            case ev.Gap(samples):
                self._next += samples
                return b""
            case ev.Description() if event != self._description:
                raise ev.ProtocolError("a new description takes a new Encoder, with another boot number")
            case ev.Description() | ev.Sync():
                try:
                    if isinstance(event, ev.Sync):
                        return self._sync(event)
                    return _frames.pack_description(event, self._boot, self._next & _COUNTER_MASK)
                except (struct.error, OverflowError) as error:
                    raise ev.ProtocolError(f"cannot encode {event}: {error}") from None
        return encode(event)

    def _samples(self, event: ev.Samples) -> bytes:
        ev.check_counts(event.counts, self._description.channels, self._limits)
        counts, frames = event.counts.astype(self._dtype, copy=False), []
        for start in range(0, len(counts), self._frame_samples):
            head = SAMPLES.pack(self._boot, (self._next + start) & _COUNTER_MASK)
            frames.append(
                _frames.frame(Type.SAMPLES, head + counts[start : start + self._frame_samples].tobytes())
            )
        self._next += len(counts)
        return b"".join(frames)

    def _sync(self, event: ev.Sync) -> bytes:
        current_ua = (
            _frames.UNKNOWN_CURRENT if math.isnan(event.current_ma) else round(event.current_ma * 1e3)
        )
        width_us = _frames.UNKNOWN_WIDTH if math.isnan(event.width_us) else round(event.width_us)
        counter = (self._first + event.sample) & _COUNTER_MASK
        return _frames.frame(Type.SYNC, SYNC.pack(self._boot, counter, event.channel, current_ua, width_us))


class Decoder:
    """Turns either direction's bytes into events, however they are split.

    Attributes:
        description: The device's, once it has come. Samples and syncs before it cannot be read.
        position: Samples and lost samples returned so far.
        repeated_frames: Dropped because they had come before.
    """

    def __init__(self) -> None:
        self.description: ev.Description | None = None
        self.position = 0
        self.repeated_frames = 0
        self._splitter = _frames.Splitter()
        self._malformed = 0
        self._failure: str | None = None
        self._boot: int | None = None  # None while waiting for a description
        self._origin = 0  # the device's counter at position 0
        self._dtype = _DTYPES["int16"]
        self._channels = self._row_bytes = self._max_repeat = self._max_gap = 0
        self._syncs: deque[bytes] = deque(maxlen=RECENT_SYNCS)
        self._ages = b""  # for the next Feedback
        self._rows: list[bytes] = []
        self._events: list[ev.Event] = []

    @property
    def bad_frames(self) -> int:
        """Stretches of damage after the first good frame, and frames whose content made no sense."""
        return self._splitter.bad_frames + self._malformed

    @property
    def dropped_bytes(self) -> int:
        """Bytes that were part of no frame."""
        return self._splitter.dropped_bytes

    def counter_at(self, sample: int) -> int:
        """The device's counter at a sample of this stream since its last reset, for `Feedback.sample`."""
        return (self._origin + sample) & _COUNTER_MASK

    def feed(self, data: bytes) -> list[ev.Event]:
        """The events that `data` completes. Sample frames in a row come as one `Samples`.

        Raises:
            ProtocolError: From the first description of another version on.
        """
        for kind, payload in self._splitter.feed(data):
            try:
                if kind == Type.SAMPLES:
                    self._on_samples(payload)
                elif kind == Type.SYNC:
                    self._on_sync(payload)
                elif kind == Type.DESCRIPTION:
                    self._on_description(payload)
                elif kind == Type.AGES:
                    self._ages = payload
                elif event := _frames.unpack(kind, payload):
                    if isinstance(event, ev.Feedback):
                        event, self._ages = _frames.with_ages(event, self._ages), b""
                    self._emit(event)
            except (struct.error, ev.ProtocolError):
                self._malformed += 1
        self._emit_rows()
        events, self._events = self._events, []
        if self._failure:
            raise ev.ProtocolError(self._failure)
        return events

    def _on_description(self, payload: bytes) -> None:
        if payload and payload[0] != VERSION:
            self._failure = f"the device speaks version {payload[0]} of the rtemg protocol, not {VERSION}"
            return
        description, boot, counter = _frames.unpack_description(payload)
        if self._boot is not None and description != self.description:
            self._reset()
        if self._ahead(boot, counter) is not None:
            return
        self.description, self._boot, self._origin = description, boot, counter - self.position
        self._dtype, self._channels = _DTYPES[description.sample_format], description.channels
        self._row_bytes = self._dtype.itemsize * self._channels
        rate_hz = description.sample_rate_hz or 0
        self._max_repeat, self._max_gap = round(MAX_REPEAT_S * rate_hz), round(MAX_GAP_S * rate_hz)
        self._emit(description)

    def _on_samples(self, payload: bytes) -> None:
        ahead = self._ahead(*SAMPLES.unpack_from(payload))
        if ahead is None:
            return
        rows = payload[SAMPLES.size :]
        if not rows or not self._row_bytes or len(rows) % self._row_bytes:
            raise ev.ProtocolError("not a whole number of samples")
        if ahead > 0:
            self._emit(ev.Gap(ahead))
            self.position += ahead
        elif ahead < 0:
            self.repeated_frames += 1
            rows = rows[-ahead * self._row_bytes :]
        if rows:
            self._rows.append(rows)
            self.position += len(rows) // self._row_bytes

    def _on_sync(self, payload: bytes) -> None:
        boot, counter, channel, current_ua, width_us = SYNC.unpack_from(payload)
        if boot != self._boot:
            return
        if payload in self._syncs:
            self.repeated_frames += 1
            return
        self._syncs.append(payload)
        sample = self.position + self._distance(counter)
        if sample >= 0:
            current_ma = math.nan if current_ua == _frames.UNKNOWN_CURRENT else current_ua / 1e3
            self._emit(
                ev.Sync(
                    sample, current_ma, math.nan if width_us == _frames.UNKNOWN_WIDTH else width_us, channel
                )
            )

    def _distance(self, counter: int) -> int:
        return ((counter - self._origin - self.position + 2**31) & _COUNTER_MASK) - 2**31

    def _ahead(self, boot: int, counter: int) -> int | None:
        """Samples from the one expected to `counter`; None, after any `Reset`, if they are not comparable."""
        if self._boot is None:
            return None
        ahead = self._distance(counter)
        if boot == self._boot and -self._max_repeat <= ahead <= self._max_gap:
            return ahead
        self._reset()
        return None

    def _reset(self) -> None:
        self._emit(ev.Reset())
        self._boot = None
        self._syncs.clear()

    def _emit(self, event: ev.Event) -> None:
        self._emit_rows()
        self._events.append(event)

    def _emit_rows(self) -> None:
        if self._rows:
            counts = np.frombuffer(b"".join(self._rows), self._dtype).reshape(-1, self._channels)
            self._events.append(ev.Samples(counts))
            self._rows.clear()
