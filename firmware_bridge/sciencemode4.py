"""ScienceMode 3 and 4, the protocols of the Hasomed RehaMove3 and P24: trains, and single pulses.

The vendor calls the first the mid level, and the second the low level. Channels are indices from 0.
"""

import binascii
import enum
import struct
from collections.abc import Mapping
from typing import NamedTuple

from firmware_bridge.sciencemode import END, START, Framer, Packet, escape, field, from_mask, stuff, to_mask

BAUD = 3_000_000
WATCHDOG_S = 2.0
PACKET_NUMBERS = 64
MAX_CURRENT_MA, CURRENT_STEP_MA = 130, 0.5
MAX_POINT_US = 4095
MAX_PERIOD_MS, PERIOD_STEP_MS = 16383, 0.5
# Between the phases of a biphasic pulse, as in the vendor's examples.
GAP_US = 100
# The data of LOW_INIT: the standard high voltage, and no measurement.
LOW_INIT_DATA = b"\x00"
_OVERHEAD_BYTES, _MAX_FRAME_BYTES = 10, 1200
# A point's current is stored in half milliamperes above -150 mA.
_ZERO_CURRENT = 300


class Model(NamedTuple):
    """What differs between the two devices.

    Attributes:
        init_data: Of INIT. The P24 is told to stop all channels on any error.
        selection: The data of GET_CURRENT_DATA.
    """

    name: str
    channels: int
    init_data: bytes
    selection: bytes


P24 = Model("P24", 8, b"\x01", b"\x04")
REHAMOVE3 = Model("RehaMove3", 4, b"\x00", b"\x02")


class Command(enum.IntEnum):
    """A command's acknowledgement is its id plus one."""

    LOW_INIT = 0
    LOW_PULSE = 2
    LOW_STOP = 4
    INIT = 30
    UPDATE = 32
    STOP = 34
    GET_CURRENT_DATA = 36
    GET_STIM_STATUS = 62
    GENERAL_ERROR = 66
    UNKNOWN_COMMAND = 67


class Result(enum.IntEnum):
    """The first byte of an acknowledgement."""

    DONE = 0
    TRANSFER_ERROR = 1
    PARAMETER_ERROR = 2
    TIME_OUT = 4
    NOT_INITIALISED = 7
    ELECTRODE_ERROR = 10
    UNKNOWN_COMMAND = 11
    PULSE_TIME_OUT = 16
    CURRENT_TOO_LOW = 28


# By the P24's four-bit code for a channel.
_CHANNEL_RESULTS = (Result.DONE, Result.ELECTRODE_ERROR, Result.PULSE_TIME_OUT, Result.CURRENT_TOO_LOW)


Points = tuple[tuple[int, float], ...]


def biphasic(width_us: int, current_ma: float, doublet_us: int | None = None) -> Points:
    """A symmetric pulse, or two that start `doublet_us` apart. The device does not balance the charge."""
    points: Points = ((width_us, current_ma), (GAP_US, 0), (width_us, -current_ma))
    if doublet_us is None:
        return points
    pause_us = field("the pause in a doublet", doublet_us - 2 * width_us - GAP_US, 1, 10 * MAX_POINT_US)
    pause = tuple((min(left_us, MAX_POINT_US), 0) for left_us in range(pause_us, 0, -MAX_POINT_US))
    return points + pause + points


def _pack_points(points: Points) -> bytes:
    data = b""
    for duration_us, current_ma in points:
        duration = field("duration_us", duration_us, 0, MAX_POINT_US)
        current = field("current_ma", current_ma, -MAX_CURRENT_MA, MAX_CURRENT_MA, CURRENT_STEP_MA)
        data += struct.pack(">I", duration << 20 | current + _ZERO_CURRENT << 10)
    return data


def _unpack_points(data: bytes, at: int, count: int) -> Points:
    words = struct.unpack_from(f">{count}I", data, at)
    return tuple((word >> 20, ((word >> 10 & 0x3FF) - _ZERO_CURRENT) / 2) for word in words)


def pack_pulse(channel: int, points: Points) -> bytes:
    """The data of LOW_PULSE, which gives these points once. Each of a P24's connectors has four channels."""
    connector, colour = divmod(field("channel", channel, 0, P24.channels - 1), 4)
    count = field("the number of points", len(points), 1, 16)
    return bytes([0x80 | colour << 5 | connector << 4 | count - 1]) + _pack_points(points)


def unpack_pulse(data: bytes) -> tuple[int, Points]:
    try:
        channel, points = (data[0] >> 2 & 4) + (data[0] >> 5 & 3), _unpack_points(data, 1, (data[0] & 15) + 1)
    except (IndexError, struct.error):
        raise ValueError("the pulse ends before its last point") from None
    if pack_pulse(channel, points) != data:
        raise ValueError("the pulse is not to be given, or has spare bytes or reserved bits set")
    return channel, points


class Train(NamedTuple):
    """One channel's part of UPDATE.

    Attributes:
        points: The pulse's shape, as 1 to 16 pairs of duration in µs and current in mA.
        ramp: How many pulses the device takes to reach that current.
    """

    period_ms: float
    points: Points
    ramp: int = 0

    @classmethod
    def biphasic(cls, period_ms: float, width_us: int, current_ma: float) -> "Train":
        return cls(period_ms, biphasic(width_us, current_ma))


def pack_update(trains: Mapping[int, Train]) -> bytes:
    """The data of UPDATE, from a train for each active channel."""
    data = bytes([to_mask(trains)])
    for _, (period_ms, points, ramp) in sorted(trains.items()):
        data += struct.pack(
            ">BH",
            field("the number of points", len(points), 1, 16) - 1 << 4 | field("ramp", ramp, 0, 15),
            field("period_ms", period_ms, PERIOD_STEP_MS, MAX_PERIOD_MS, PERIOD_STEP_MS) << 1,
        )
        data += _pack_points(points)
    return data


def unpack_update(data: bytes) -> dict[int, Train]:
    trains, at = {}, 1
    try:
        for channel in from_mask(data[0]):
            shape, period = struct.unpack_from(">BH", data, at)
            points = _unpack_points(data, at + 3, (shape >> 4) + 1)
            trains[channel] = Train((period >> 1) / 2, points, shape & 0x0F)
            at += 3 + 4 * len(points)
    except (IndexError, struct.error):
        raise ValueError("the update ends before its last channel") from None
    if pack_update(trains) != data:
        raise ValueError("the update has spare bytes or reserved bits set")
    return trains


class CurrentData(NamedTuple):
    """The answer to GET_CURRENT_DATA, after its result byte.

    Attributes:
        running: Channels that stimulate. A RehaMove3 only says whether any does, which counts for all four.
        errors: By channel, for those that have one.
    """

    running: tuple[int, ...]
    errors: Mapping[int, Result]

    def pack(self, model: Model) -> bytes:
        if model == REHAMOVE3:
            return model.selection + bytes([bool(self.running) << 4 | to_mask(self.errors)])
        codes = sum(_CHANNEL_RESULTS.index(error) << 4 * channel for channel, error in self.errors.items())
        return model.selection + bytes([to_mask(self.running)]) + codes.to_bytes(4, "little")

    @classmethod
    def unpack(cls, data: bytes) -> "CurrentData":
        # The RehaMove3's document allows more bytes than it explains.
        if len(data) >= 2 and data[:1] == REHAMOVE3.selection:
            errors = dict.fromkeys(from_mask(data[1] & 0x0F), Result.ELECTRODE_ERROR)
            return cls(from_mask(0x0F if data[1] & 0x10 else 0), errors)
        if len(data) >= 6 and data[:1] == P24.selection:
            codes = [int.from_bytes(data[2:6], "little") >> 4 * channel & 0x0F for channel in range(8)]
            if max(codes) < len(_CHANNEL_RESULTS):
                errors = {channel: _CHANNEL_RESULTS[code] for channel, code in enumerate(codes) if code}
                return cls(from_mask(data[1]), errors)
        raise ValueError(f"the channel status {data.hex(' ')} is not one that the protocol defines")


def encode(packet: Packet) -> bytes:
    """The frame for a packet."""
    head = field("number", packet.number, 0, PACKET_NUMBERS - 1) << 10 | field(
        "command", packet.command, 0, 1023
    )
    stuffed = stuff(head.to_bytes(2) + packet.data)
    length = field("the frame's length", len(stuffed) + _OVERHEAD_BYTES, 0, _MAX_FRAME_BYTES)
    return START + escape(struct.pack(">HH", length, binascii.crc_hqx(stuffed, 0))) + stuffed + END


class Decoder(Framer):
    """Decodes the frames of either direction."""

    HEADER_BYTES = 9
    MAX_BODY_BYTES = _MAX_FRAME_BYTES - _OVERHEAD_BYTES

    def _header(self, fields: bytes) -> tuple[int, int]:
        length, checksum = struct.unpack(">HH", fields)
        return length - _OVERHEAD_BYTES, checksum

    def _checksum(self, stuffed: bytes) -> int:
        return binascii.crc_hqx(stuffed, 0)

    def _packet(self, body: bytes) -> Packet:
        head = int.from_bytes(body[:2])
        return Packet(head >> 10, head & 0x3FF, body[2:])
