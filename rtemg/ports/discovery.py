"""What is plugged in or streaming, for `rtemg devices` and for error messages."""

import os
import sys
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rtemg.core.errors import InputError

# By USB vendor and product. Several are generic chips, so these are hints and no more.
KNOWN_BOARDS = {
    (0x2341, 0x0043): "Arduino Uno: our firmware, a SpikerShield (--protocol spikerbox) or a sketch (lines)",
    (0x1A86, 0x7523): "CH340 chip, as on Arduino clones: --protocol rtemg, spikerbox or lines",
    (0x0403, 0x6015): "FTDI chip: maybe a Muscle SpikerBox (--protocol spikerbox; HHI: --baud 500000)",
    (0x0403, 0x6001): "FTDI chip: maybe a RehaStim2 or RehaMove3 (--stimulator)",
    (0x0483, 0x5740): "STM32 chip: maybe a P24 (--stimulator p24:PORT)",
    (0x2E73, 0x0004): "Human SpikerBox: --protocol spikerbox",
    (0x2E73, 0x0006): "Muscle SpikerBox Pro: --protocol spikerbox",
    (0x2E73, 0x0007): "Neuron SpikerBox Pro: --protocol spikerbox",
    (0x2E73, 0x0009): "Neuron SpikerBox Pro: --protocol spikerbox, with --baud 222222 or 500000",
    (0x2E73, 0x000D): "Spike Station: --protocol spikerbox",
}


class PortEntry(NamedTuple):
    """A serial port, with advice on how to use it."""

    name: str
    description: str
    hint: str


class StreamEntry(NamedTuple):
    """An LSL stream; the rate of one with irregular samples is 0."""

    name: str
    type: str
    channels: int
    sample_rate_hz: float
    host: str


def list_ports() -> list[PortEntry]:
    """The system's serial ports. None is opened, since that would reset some boards."""
    from serial.tools.list_ports import comports

    entries = []
    for port in sorted(comports()):
        hints = [KNOWN_BOARDS.get((port.vid or 0, port.pid or 0), "")]
        if sys.platform != "win32" and not os.access(port.device, os.R_OK | os.W_OK):
            hints.append(f"No permission. {permission_hint(port.device)}")
        description = "" if port.description == "n/a" else port.description
        entries.append(PortEntry(port.device, description, " ".join(filter(None, hints))))
    return entries


def describe_ports() -> str:
    names = ", ".join(port.name for port in list_ports())
    return f"Ports found: {names}." if names else "No serial port was found; is the device plugged in?"


def permission_hint(name: str) -> str:
    try:
        group = Path(name).group()
    except (OSError, KeyError, NotImplementedError):
        group = "dialout"
    return f"Join its group with `sudo usermod -aG {group} $USER`, then log in again."


def load_pylsl() -> ModuleType:
    """pylsl, whose import loads liblsl and can fail."""
    try:
        import pylsl
    except (RuntimeError, OSError):
        raise InputError(
            "the LSL library is missing, as pylsl brings none for this system; "
            "install liblsl 1.16 or later and set PYLSL_LIB to its path"
        ) from None
    module: ModuleType = pylsl
    return module


def list_streams(wait_s: float = 1.0) -> list[StreamEntry]:
    """The LSL streams that answer within `wait_s`."""
    return sorted(
        StreamEntry(
            found.name(), found.type(), found.channel_count(), found.nominal_srate(), found.hostname()
        )
        for found in load_pylsl().resolve_streams(wait_s)
    )
