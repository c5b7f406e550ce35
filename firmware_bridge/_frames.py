"""The framing of the rtemg protocol, and the payloads that mean the same anywhere in a stream."""

import dataclasses
import enum
import math
import struct
from binascii import crc_hqx
from collections.abc import Sequence

from firmware_bridge import events as ev

VERSION = 1
MAGIC = b"\xa5\x5a"
MAX_PAYLOAD = 4096
MAX_LABEL_BYTES, MAX_NAME_BYTES = 22, 64  # so that 128 channels can be described in one frame
FORMATS: tuple[ev.SampleFormat, ...] = ("int16", "int32", "float32")
UNKNOWN_CURRENT, UNKNOWN_WIDTH = 0xFFFF_FFFF, 0xFFFF
FIGURE_COUNT = 5
UNKNOWN_AGE = 0xFFFF

HEADER = struct.Struct("<2xBHH")  # type, length, CRC of those two
DESCRIPTION = struct.Struct("<BBIfBB")  # version, boot, counter, rate, format, channels
CHANNEL = struct.Struct("<fi")  # mV per count, zero
SAMPLES = struct.Struct("<BI")  # boot, counter
SYNC = struct.Struct("<BIBIH")  # boot, counter, channel, µA, µs
FEEDBACK = struct.Struct("<IIHBBB")  # sequence, sample, age, first channel, channels, figures
FIGURES = struct.Struct(f"<H{FIGURE_COUNT}f")
AGES = struct.Struct("<IBB")  # sequence, train, channels
SEQUENCE = struct.Struct("<H")
ARM = struct.Struct("<HHH")  # sequence, token, watchdog
STIMULATE = struct.Struct("<HBIHI")  # sequence, channel, µA, µs, mHz
ACK = struct.Struct("<HBH")  # sequence, result, token
STATUS = struct.Struct("<BBHBIHI")  # armed, fault, token, channel, µA, µs, mHz


class Type(enum.IntEnum):
    DESCRIPTION = 0x01
    SAMPLES = 0x02
    SYNC = 0x03
    MESSAGE = 0x04
    ACK = 0x05
    STATUS = 0x06
    QUERY = 0x10
    FEEDBACK = 0x11
    ARM = 0x12
    STIMULATE = 0x13
    KEEP_ALIVE = 0x14
    STOP = 0x15
    AGES = 0x16


def frame(kind: int, payload: bytes) -> bytes:
    if len(payload) > MAX_PAYLOAD:
        raise ev.ProtocolError(f"a payload of {len(payload)} bytes is over the limit of {MAX_PAYLOAD}")
    head = struct.pack("<BH", kind, len(payload))
    crc = crc_hqx(head, 0xFFFF)
    return b"".join(
        (MAGIC, head, crc.to_bytes(2, "little"), payload, struct.pack("<H", crc_hqx(payload, crc)))
    )


class Splitter:
    """Finds the undamaged frames in a byte stream. It holds less than one frame between calls."""

    def __init__(self) -> None:
        self.bad_frames = 0
        self.dropped_bytes = 0
        self._held = b""
        self._in_step = False  # so that a stretch of damage counts once, and boot text not at all

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """Returns (type, payload) of each frame that `data` completes."""
        data = self._held + data
        frames, at, size = [], 0, len(data)
        while at < size:
            start = data.find(MAGIC, at)
            if start < 0:
                start = size - (data[-1] == MAGIC[0])
            if start > at:
                self._drop(start - at)
                at = start
            body = at + HEADER.size
            if body > size:
                break
            kind, length, crc = HEADER.unpack_from(data, at)
            # The header has its own CRC so that a damaged length is never waited for.
            if length <= MAX_PAYLOAD and crc_hqx(data[at + 2 : at + 5], 0xFFFF) == crc:
                end = body + length
                if end + 2 > size:
                    break
                payload = data[body:end]
                if crc_hqx(payload, crc) == data[end] | data[end + 1] << 8:
                    frames.append((kind, payload))
                    self._in_step = True
                    at = end + 2
                    continue
            self._drop(1)
            at += 1
        self._held = data[at:]
        return frames

    def _drop(self, count: int) -> None:
        self.dropped_bytes += count
        self.bad_frames += self._in_step
        self._in_step = False


def pack_description(description: ev.Description, boot: int, counter: int) -> bytes:
    if description.channels and description.sample_rate_hz is None:
        raise ev.ProtocolError("a device with channels must state its sample rate")
    rate_hz, code = description.sample_rate_hz or 0, FORMATS.index(description.sample_format)
    parts = [DESCRIPTION.pack(VERSION, boot, counter, rate_hz, code, description.channels)]
    parts.append(_pack_text(description.name, MAX_NAME_BYTES))
    for label, scale, zero in zip(
        description.labels, description.mv_per_count, description.zero_counts, strict=True
    ):
        parts += CHANNEL.pack(scale or 0, zero), _pack_text(label, MAX_LABEL_BYTES)
    return frame(Type.DESCRIPTION, b"".join(parts))


def unpack_description(payload: bytes) -> tuple[ev.Description, int, int]:
    """Returns the description, the boot number and the counter."""
    _, boot, counter, rate_hz, code, channels = DESCRIPTION.unpack_from(payload)
    if code >= len(FORMATS) or (channels and not rate_hz):
        raise ev.ProtocolError("unknown sample format, or no sample rate")
    name, at = _unpack_text(payload, DESCRIPTION.size)
    labels, scales, zeros = [], [], []
    for default in ev.numbered_labels(channels):
        scale, zero = CHANNEL.unpack_from(payload, at)
        label, at = _unpack_text(payload, at + CHANNEL.size)
        labels.append(label or default)
        scales.append(scale or None)
        zeros.append(zero)
    found = ev.Description(tuple(labels), rate_hz or None, tuple(scales), tuple(zeros), FORMATS[code], name)
    return found, boot, counter


def pack(event: ev.Event) -> bytes:
    match event:
        case ev.Message(text):
            return frame(Type.MESSAGE, text.encode())
        case ev.Query():
            return frame(Type.QUERY, b"")
        case ev.Feedback():
            ages = ages_frame(
                event.sequence, event.train, [f.fatigue_age_s for f in event.figures], event.output
            )
            return ages + frame(Type.FEEDBACK, _pack_feedback(event))
        case ev.Arm(sequence, token, watchdog_ms):
            return frame(Type.ARM, ARM.pack(sequence & 0xFFFF, token, watchdog_ms))
        case ev.Stimulate():
            return frame(Type.STIMULATE, STIMULATE.pack(event.sequence & 0xFFFF, *_settings(event)))
        case ev.KeepAlive(sequence):
            return frame(Type.KEEP_ALIVE, SEQUENCE.pack(sequence & 0xFFFF))
        case ev.Stop(sequence):
            return frame(Type.STOP, SEQUENCE.pack(sequence & 0xFFFF))
        case ev.Ack(sequence, result, token):
            return frame(Type.ACK, ACK.pack(sequence & 0xFFFF, result, token))
        case ev.Status(armed, fault, token):
            return frame(Type.STATUS, STATUS.pack(armed, fault, token, *_settings(event)))
    raise ev.ProtocolError(f"{type(event).__name__} is part of a device's stream; use an Encoder")


def unpack(kind: int, payload: bytes) -> ev.Event | None:
    """None for an unknown type. Raises `struct.error` if the payload is too short; more is ignored."""
    match kind:
        case Type.MESSAGE:
            return ev.Message(payload.decode(errors="replace"))
        case Type.QUERY:
            return ev.Query()
        case Type.FEEDBACK:
            return _unpack_feedback(payload)
        case Type.ARM:
            return ev.Arm(*ARM.unpack_from(payload))
        case Type.STIMULATE:
            sequence, channel, current_ua, width_us, rate_mhz = STIMULATE.unpack_from(payload)
            return ev.Stimulate(sequence, current_ua / 1e3, width_us, rate_mhz / 1e3, channel)
        case Type.KEEP_ALIVE:
            return ev.KeepAlive(*SEQUENCE.unpack_from(payload))
        case Type.STOP:
            return ev.Stop(*SEQUENCE.unpack_from(payload))
        # Codes from a later revision must not pass for success, so they map to the general failures.
        case Type.ACK:
            sequence, code, token = ACK.unpack_from(payload)
            return ev.Ack(sequence, ev.Result(code) if code < len(ev.Result) else ev.Result.FAULT, token)
        case Type.STATUS:
            armed, code, token, channel, current_ua, width_us, rate_mhz = STATUS.unpack_from(payload)
            fault = ev.Fault(code) if code < len(ev.Fault) else ev.Fault.HARDWARE
            return ev.Status(bool(armed), fault, token, current_ua / 1e3, width_us, rate_mhz / 1e3, channel)
    return None


def _settings(event: ev.Stimulate | ev.Status) -> tuple[int, ...]:
    # Rounded down, so that a limit kept by the sender still holds; the nudge undoes binary rounding.
    values = event.current_ma * 1e3, event.width_us, event.rate_hz * 1e3
    return event.channel, *(math.floor(value + 1e-6) for value in values)


def feedback_head(sequence: int, sample: int, age_ms: int, first_channel: int, channels: int) -> bytes:
    wrapped = sequence & 0xFFFF_FFFF, sample & 0xFFFF_FFFF
    return FEEDBACK.pack(*wrapped, min(max(age_ms, 0), 0xFFFF), first_channel, channels, FIGURE_COUNT)


def ages_frame(sequence: int, train: int, ages_s: Sequence[float], output: int) -> bytes:
    """What goes before a Feedback frame; nothing if it would tell nothing.

    Feedback itself cannot grow, since firmware skips a frame that is longer than its buffer.
    """
    ages_ms = [round(min(age_s * 1e3, UNKNOWN_AGE - 1)) if age_s >= 0 else UNKNOWN_AGE for age_s in ages_s]
    if not (train or output) and ages_ms.count(UNKNOWN_AGE) == len(ages_ms):
        return b""
    head = AGES.pack(sequence & 0xFFFF_FFFF, train, len(ages_ms))
    return frame(
        Type.AGES, head + struct.pack(f"<{len(ages_ms)}H", *ages_ms) + bytes([output] if output else [])
    )


def with_ages(feedback: ev.Feedback, payload: bytes) -> ev.Feedback:
    """Add what an Ages frame tells, if it belongs to this feedback."""
    if len(payload) < AGES.size + 2 * len(feedback.figures):
        return feedback
    sequence, train, channels = AGES.unpack_from(payload)
    if (sequence, channels) != (feedback.sequence, len(feedback.figures)):
        return feedback
    ages_ms = struct.unpack_from(f"<{channels}H", payload, AGES.size)
    figures = tuple(
        row if age_ms == UNKNOWN_AGE else dataclasses.replace(row, fatigue_age_s=age_ms / 1e3)
        for row, age_ms in zip(feedback.figures, ages_ms, strict=True)
    )
    output = int.from_bytes(payload[AGES.size + 2 * channels :][:1])
    return dataclasses.replace(feedback, figures=figures, train=train, output=output)


def _pack_feedback(event: ev.Feedback) -> bytes:
    head = feedback_head(event.sequence, event.sample, event.age_ms, event.first_channel, len(event.figures))
    return head + b"".join(
        FIGURES.pack(f.flags, f.amplitude_mv, f.stretch, f.fatigue, f.mdf_hz, f.voluntary_rms_mv)
        for f in event.figures
    )


def _unpack_feedback(payload: bytes) -> ev.Feedback:
    sequence, sample, age_ms, first_channel, channels, count = FEEDBACK.unpack_from(payload)
    if count < FIGURE_COUNT:
        raise ev.ProtocolError("too few figures")
    starts = (FEEDBACK.size + channel * (2 + 4 * count) for channel in range(channels))
    figures = tuple(ev.Figures(*FIGURES.unpack_from(payload, at)) for at in starts)
    return ev.Feedback(sequence, sample, age_ms, figures, first_channel)


def _pack_text(text: str, limit: int) -> bytes:
    data = text.encode()[:limit].decode(errors="ignore").encode()  # never cut inside a character
    return bytes([len(data)]) + data


def _unpack_text(payload: bytes, at: int) -> tuple[str, int]:
    (size,) = struct.unpack_from("B", payload, at)
    (data,) = struct.unpack_from(f"{size}s", payload, at + 1)
    return data.decode(errors="replace"), at + 1 + size
