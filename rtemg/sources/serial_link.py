"""The conversation with a serial amplifier: its port, its greeting, and its bytes decoded into events."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from firmware_bridge import ProtocolError, lines, native, spikerbox
from firmware_bridge import events as ev
from rtemg.channels import naming
from rtemg.channels.contents import MAX_VALUE, Signal
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.ports.serial import DEFAULT_BAUD, Port

# The events of one read, and when they arrived.
Arrival = tuple[list[ev.Event], float]


class SerialLink:
    """Outlasts its port, which is opened again after a loss.

    Attributes:
        port: None while it is closed.
        taps: As for `Port`.
        bytes: Received so far.
    """

    def __init__(self, name: str, protocol: str, baud: int, device_channels: int | None) -> None:
        self._name, self._protocol, self._baud, self._device_channels = name, protocol, baud, device_channels
        self.decoder = self._new_decoder()
        self.port: Port | None = None
        self.taps: list[Callable[[bytes], None]] = []
        self.bytes = self._bytes_since_open = self._bad_frames = self._overruns = 0

    @property
    def bad_frames(self) -> int:
        return self._bad_frames + self.decoder.bad_frames

    @property
    def overruns(self) -> int:
        return self._overruns + (self.port.overruns if self.port else 0)

    def open(self) -> None:
        self.port = Port(self._name, self._baud)
        self.port.taps, self._bytes_since_open = self.taps, 0
        self._greet()

    def close(self) -> None:
        port, self.port, self._overruns = self.port, None, self.overruns
        if port is not None:
            port.close()

    def restart_decoder(self) -> None:
        self._bad_frames, self.decoder = self.bad_frames, self._new_decoder()

    def receive(self) -> Arrival:
        assert self.port is not None
        data, received_s = self.port.read()
        if not data:
            return [], received_s
        events = self.decoder.feed(data)
        self.bytes += len(data)
        if not self._bytes_since_open and not any(isinstance(e, ev.Description | ev.Message) for e in events):
            # Opening the port resets an Uno, which then missed the first greeting. A third would cost
            # samples: a SpikerBox stops sampling while it handles a command.
            self._greet()
        self._bytes_since_open += len(data)
        return events, received_s

    def signals(self, description: ev.Description, rate_hz: float) -> list[Signal]:
        signals, decoder = [], self.decoder
        numbered = description.labels == ev.numbered_labels(description.channels)
        written = decoder.units if isinstance(decoder, lines.Decoder) else ("",) * description.channels
        for label, scale, unit in zip(description.labels, description.mv_per_count, written, strict=True):
            in_label = naming.split_unit(label)[1] if self._protocol == "lines" else ""
            unit = "mV" if scale else unit or in_label
            signals.append(Signal(label, unit, rate_hz, named=not numbered))
        return signals

    def why_no_samples(self, wait_s: float) -> str:
        if not self.bytes:
            return f"{self._name} sent nothing in {wait_s:g} s; check that it is the amplifier and is on"
        others = " or ".join(name for name in DEFAULT_BAUD if name != self._protocol)
        return (
            f"{self._name} sent {self.bytes} bytes, but no EMG in the {self._protocol} protocol; "
            f"try --protocol {others}, or another --baud than {self._baud}"
        )

    def _new_decoder(self) -> native.Decoder | spikerbox.Decoder | lines.Decoder:
        if self._protocol == "rtemg":
            return native.Decoder()
        try:
            if self._protocol == "lines":
                return lines.Decoder(self._device_channels)
            return spikerbox.Decoder(self._device_channels)
        except ProtocolError as error:
            raise InputError(f"device_channels: {error}") from None

    def _greet(self) -> None:
        assert self.port is not None
        if self._protocol == "rtemg":
            self.port.write(native.encode(ev.Query()))
        elif self._protocol == "spikerbox":
            count = spikerbox.set_channels(self._device_channels) if self._device_channels else b""
            self.port.write(count + spikerbox.ASK_BOARD + spikerbox.START)


def converter(description: ev.Description, protocol: str) -> tuple[Callable[[Any], Floats], bool]:
    """`description.to_mv`, or one multiplication if that suffices; and whether values are bounded."""
    scales = np.array([scale or 1.0 for scale in description.mv_per_count])
    whole = protocol == "rtemg" and description.sample_format != "float32"
    if not whole or not np.abs(scales).max() * 2**32 < MAX_VALUE:
        return description.to_mv, False
    return description.to_mv if any(description.zero_counts) else scales.__rmul__, True


def sample_count(events: Sequence[ev.Event]) -> int:
    return sum(
        len(event.counts) if isinstance(event, ev.Samples) else event.samples
        for event in events
        if isinstance(event, ev.Samples | ev.Gap)
    )
