"""ScienceMode2, the protocol of the Hasomed RehaStim2, after its description version 1.24.

Channels are indices from 0; the device's panel counts them from 1.
"""

import enum
import struct
from collections.abc import Iterable
from typing import NamedTuple

from firmware_bridge.sciencemode import END, START, Framer, Packet, escape, field, from_mask, stuff, to_mask

BAUD = 460_800
VERSION = 1
CHANNELS = 8
WATCHDOG_S = 1.2
INIT_INTERVAL_S = 0.5
MAX_DATA_BYTES = 60
MAX_CURRENT_MA, CURRENT_STEP_MA = 130, 2
MIN_WIDTH_US, MAX_WIDTH_US = 20, 500
MIN_PERIOD_MS, MAX_PERIOD_MS, PERIOD_STEP_MS = 8, 1025, 0.5
ONE_SHOT_PERIOD_MS = 1
# Implementations disagree on how these packet numbers are escaped, so they are best left unused.
DISPUTED_NUMBERS = frozenset(b"\x0a\x0f\x55\x81\xf0")


class Command(enum.IntEnum):
    """A command's acknowledgement is its id plus one."""

    INIT = 1
    INIT_ACK = 2
    UNKNOWN_COMMAND = 3
    WATCHDOG = 4
    GET_MODE = 10
    INIT_LIST = 30
    START_LIST = 32
    STOP_LIST = 34
    SINGLE_PULSE = 36
    STIMULATION_ERROR = 38


class Result(enum.IntEnum):
    """The first byte of an acknowledgement, which the document gives as 0, -1, -2, -3, -5 and -8."""

    DONE = 0
    TRANSFER_ERROR = 0xFF
    PARAMETER_ERROR = 0xFE
    WRONG_MODE = 0xFD
    INCOMPATIBLE_VERSION = 0xFB
    BUSY = 0xF8


class StimulationError(enum.IntEnum):
    """Why the device has stopped by itself."""

    EMERGENCY_SWITCH = 0xFF
    ELECTRODE_ERROR = 0xFE
    STIMULATION_MODULE_ERROR = 0xFD


class Mode(enum.IntEnum):
    START = 0
    INITIALISED = 1
    RUNNING = 2


class ChannelList(NamedTuple):
    """The data of INIT_LIST.

    Attributes:
        period_ms: Between pulse groups; `ONE_SHOT_PERIOD_MS` gives one group per START_LIST.
        spacing_ms: Between the pulses of a doublet or triplet.
        slow_channels, skipped_periods: Channels that fire less often, and how many periods they skip.
    """

    channels: tuple[int, ...]
    period_ms: float
    spacing_ms: float = MIN_PERIOD_MS
    slow_channels: tuple[int, ...] = ()
    skipped_periods: int = 0

    def pack(self) -> bytes:
        return _LIST.pack(
            field("skipped_periods", self.skipped_periods, 0, 7),
            to_mask(self.channels),
            to_mask(self.slow_channels),
            field("spacing_ms", self.spacing_ms, 1.5, 129, PERIOD_STEP_MS) - 3,
            field("period_ms", self.period_ms, ONE_SHOT_PERIOD_MS, MAX_PERIOD_MS, PERIOD_STEP_MS) - 2,
        )

    @classmethod
    def unpack(cls, data: bytes) -> "ChannelList":
        if len(data) != _LIST.size:
            raise ValueError(f"a channel list has {_LIST.size} bytes, not {len(data)}")
        skipped, active, slow, spacing, period = _LIST.unpack(data)
        return cls(from_mask(active), period / 2 + 1, spacing / 2 + 1.5, from_mask(slow), skipped)


class Group(NamedTuple):
    """What one channel gives each period: 1 to 3 biphasic pulses."""

    width_us: int
    current_ma: int
    pulses: int = 1


_LIST = struct.Struct(">BBBBHx")
_GROUP = struct.Struct(">BHB")


def pack_groups(groups: Iterable[Group]) -> bytes:
    """The data of START_LIST: a group for each active channel, ascending."""
    return b"".join(_pack_pulse(field("pulses", group.pulses, 1, 3) - 1, group) for group in groups)


def unpack_groups(data: bytes) -> tuple[Group, ...]:
    if len(data) % _GROUP.size:
        raise ValueError(f"{len(data)} bytes are not a whole number of channels")
    groups = tuple(Group(width, current, mode + 1) for mode, width, current in _GROUP.iter_unpack(data))
    pack_groups(groups)  # refuses values out of range
    return groups


def pack_single_pulse(channel: int, width_us: int, current_ma: int) -> bytes:
    """The data of SINGLE_PULSE."""
    return _pack_pulse(field("channel", channel, 0, CHANNELS - 1), Group(width_us, current_ma))


def unpack_single_pulse(data: bytes) -> tuple[int, int, int]:
    """Channel, width in µs and current in mA."""
    if len(data) != _GROUP.size:
        raise ValueError(f"a single pulse has {_GROUP.size} bytes, not {len(data)}")
    channel, width_us, current_ma = _GROUP.unpack(data)
    pack_single_pulse(channel, width_us, current_ma)  # refuses values out of range
    return channel, width_us, current_ma


def _pack_pulse(first: int, group: Group) -> bytes:
    return _GROUP.pack(
        first,
        field("width_us", group.width_us, 0, MAX_WIDTH_US),
        field("current_ma", group.current_ma, 0, MAX_CURRENT_MA),
    )


def crc8(data: bytes) -> int:
    """Polynomial 07, starting from 0, not reflected."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x07 if crc & 0x80 else 0)) & 0xFF
    return crc


def encode(packet: Packet) -> bytes:
    """The frame for a packet."""
    field("the data's length", len(packet.data), 0, MAX_DATA_BYTES)
    stuffed = stuff(bytes([packet.number, packet.command]) + packet.data)
    return START + escape(bytes([crc8(stuffed), len(stuffed)])) + stuffed + END


class Decoder(Framer):
    """Decodes the frames of either direction."""

    HEADER_BYTES = 5
    MAX_BODY_BYTES = 2 * (MAX_DATA_BYTES + 2)

    def _header(self, fields: bytes) -> tuple[int, int]:
        return fields[1], fields[0]

    def _checksum(self, stuffed: bytes) -> int:
        return crc8(stuffed)

    def _packet(self, body: bytes) -> Packet:
        return Packet(body[0], body[1], body[2:])
