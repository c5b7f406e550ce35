"""Bytes to events and back, a module per protocol. No I/O, no clock, no threads.

`native` (the rtemg protocol), `spikerbox` and `lines` each have a `Decoder`, whose `feed(data)` returns
the `events` that the data completes, and an `Encoder`, whose `encode(event)` returns bytes.
"""

from firmware_bridge import events, lines, native, spikerbox
from firmware_bridge.events import ProtocolError

__all__ = ["ProtocolError", "events", "lines", "native", "spikerbox"]
