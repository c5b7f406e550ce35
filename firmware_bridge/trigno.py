"""The TCP server of Delsys' Trigno Control Utility: lines of text on one port, rows of floats on another.

The rows have no header, counter or checksum, so only their place in the stream says where one begins.
"""

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.events import ProtocolError

COMMAND_PORT = 50040
# From the command port to that of the EMG, and to the one that older servers use for it.
TO_EMG_PORT, TO_LEGACY_PORT = 3, 1
COLUMNS, ROW_BYTES = 16, 64
FRAME_S = 0.0135
MAX_LINE_BYTES = 1024


def packet(text: str) -> bytes:
    """A command or a reply. The empty line after it tells the other end to act."""
    return text.encode("ascii") + b"\r\n\r\n"


def fixed_rate_hz(*, upsampling: bool, legacy: bool) -> float:
    """With backwards compatibility on, a port has this rate whatever the server says of its sensors."""
    return 2000.0 if upsampling else (26 if legacy else 15) / FRAME_S


class Lines:
    """Turns the bytes of the command port into its lines, without the empty ones."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, self._rest = (self._rest + data).split(b"\n")
        if len(self._rest) > MAX_LINE_BYTES:
            raise ProtocolError("it sends no lines of text on its command port")
        return [text for line in lines if (text := line.decode("latin-1").strip(" \t\r\0"))]


class Rows:
    """Turns the bytes of an EMG port into (n, 16) values, however they are split."""

    def __init__(self, *, big_endian: bool = False) -> None:
        self._kind, self._rest = ">f4" if big_endian else "<f4", b""

    def feed(self, data: bytes) -> NDArray[np.float64]:
        data = self._rest + data
        rows = len(data) // ROW_BYTES
        self._rest = data[rows * ROW_BYTES :]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.frombuffer(data, self._kind, rows * COLUMNS).reshape(rows, COLUMNS).astype(np.float64)
