"""A signal as a serial amplifier, in any of the three protocols."""

import math
import time
from collections import deque
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_bridge import events as ev
from firmware_bridge import lines, native, spikerbox
from hil_sim.device import Device
from hil_sim.faults import Faults, Wire
from hil_sim.link import Link
from hil_sim.playback import Signal
from hil_sim.tape import Floats

PROTOCOLS = ("rtemg", "spikerbox", "lines")
DESCRIBE_S = 0.25
KEPT_FEEDBACK = 10_000  # five minutes at 30 Hz, so that a soak stays flat


class Stimulator(Protocol):
    """Shares the port. Both calls return what it has to say."""

    def handle(self, event: ev.Event, now_s: float) -> list[ev.Event]: ...

    def tick(self, now_s: float) -> list[ev.Event]: ...


class SerialDevice(Device):
    """Plays a `Simulator` or `Playback` on a port, in 1 ms frames. A slow reader loses nothing.

    Args:
        protocol: "rtemg"; "spikerbox", with the signal's span as the ADC's; or "lines", in mV.
        speed: Times real time; inf is as fast as the reader takes it.
        duration_s: Of signal; by default all there is.
        sync: Send the stimuli. Only the rtemg protocol can mark each pulse of a train.
        stimulator: Gets the commands that arrive on this port, with the rtemg protocol.
        use_socket: As in `Link`.

    Attributes:
        port: What to open.
        feedback: The latest `Feedback` events from the host.
    """

    def __init__(
        self,
        signal: Signal,
        protocol: str = "rtemg",
        *,
        speed: float = 1.0,
        duration_s: float | None = None,
        faults: Faults | None = None,
        sync: bool = True,
        stimulator: Stimulator | None = None,
        use_socket: bool = False,
    ) -> None:
        super().__init__(signal, speed, duration_s, faults)
        if protocol not in PROTOCOLS:
            raise ValueError(f"protocol is {protocol!r}; choose from {', '.join(PROTOCOLS)}")
        if stimulator is not None and protocol != "rtemg":
            raise ValueError(f"the {protocol} protocol carries no stimulator commands")
        self._protocol, self._stimulator, self._sync = protocol, stimulator, sync and protocol == "rtemg"
        self._description = _present(signal, protocol, self._faults)
        self._scale = np.array([scale or 1.0 for scale in self._description.mv_per_count])
        self._wire, self._commands, self._heard = Wire(self._faults), native.Decoder(), b""
        self.feedback: deque[ev.Feedback] = deque(maxlen=KEPT_FEEDBACK)
        self._boot = 0
        self._start_stream(0, self._faults.counter)
        self._link = Link(use_socket=use_socket)
        self.port = self._link.port
        self._thread.start()

    @property
    def byte_faults(self) -> int:
        """Bytes flipped, dropped or repeated, and frames repeated, so far."""
        return self._wire.hits

    def _start_stream(self, sample: int, counter: int) -> None:
        self._boot = (self._boot + 1) % 256
        self._encoder: native.Encoder | spikerbox.Encoder | lines.Encoder
        if self._protocol == "rtemg":
            self._encoder = native.Encoder(
                self._description, boot=self._boot, counter=counter, frame_samples=self._frame
            )
        else:
            self._encoder = (spikerbox if self._protocol == "spikerbox" else lines).Encoder(self._description)
        self._first = self._encoded = self._describe_at = sample
        self._greeting = self._faults.boot_text

    def _send(self, emg_mv: Floats, syncs: list[ev.Sync]) -> None:
        encode, counts = self._encoder.encode, self._counts(emg_mv)
        if self.position > self._encoded:
            encode(ev.Gap(self.position - self._encoded))
        parts, self._greeting = [self._greeting], b""
        size = self._frame if self._wire.active else len(counts)  # faults hit frame by frame
        for at in range(0, len(counts), size):
            start, events = self.position + at, list[ev.Event]()
            if start >= self._describe_at:
                self._describe_at = start + round(DESCRIBE_S * self._rate_hz)
                if self._protocol == "rtemg":
                    events += self._description, *self._tell_stimulator(ev.Query())
                elif start == self._first:
                    events.append(self._description)
            if self._sync:
                events += (
                    replace(s, sample=s.sample - self._first) for s in syncs if 0 <= s.sample - start < size
                )
            events.append(ev.Samples(counts[at : at + size]))
            parts.append(self._wire.carry(b"".join(map(encode, events))))
        self._encoded = self.position + len(counts)
        self._link.write(b"".join(parts))

    def _counts(self, emg_mv: Floats) -> NDArray[Any]:
        if self._protocol == "lines":
            return emg_mv
        if self._protocol == "spikerbox":
            low, high = self._signal.span_mv
            top = 2 * self._description.zero_counts[0] - 1
            share = np.nan_to_num((emg_mv - low) / (high - low), nan=0.5)
            return np.asarray(np.rint(share.clip(0, 1) * top), np.int16)
        counts: Floats = emg_mv / self._scale
        if self._description.sample_format == "float32":
            return counts
        limits = np.iinfo(self._description.sample_format)
        return np.asarray(np.rint(counts).clip(limits.min, limits.max), limits.dtype)

    def _serve(self, timeout_s: float) -> None:
        was_connected = self._link.connected
        data = self._link.read(timeout_s)
        answers = self._stimulator.tick(time.monotonic()) if self._stimulator else []
        if self._protocol == "rtemg" and data:
            for event in self._commands.feed(data):
                answers += self._answer(event)
        elif self._protocol == "spikerbox" and data:
            self._heard = self._heard[-2:] + data
            if spikerbox.ASK_BOARD[:3] in self._heard:
                answers.append(self._description)
        if self._link.connected and not was_connected and self.started and self._protocol == "rtemg":
            self._describe_at = self.position
        if answers:
            self._link.write(self._wire.carry(b"".join(map(self._encoder.encode, answers))))

    def _answer(self, event: ev.Event) -> list[ev.Event]:
        if self.position < self._down_until:
            return []
        if isinstance(event, ev.Feedback):
            self.feedback.append(event)
        elif isinstance(event, ev.Query):
            if not self.started or self.position != self._encoded:
                return []  # a description goes out with the next samples anyway
            return [self._description, *self._tell_stimulator(event)]
        elif isinstance(event, ev.Command):
            if self._stimulator:
                return self._tell_stimulator(event)
            return [ev.Ack(event.sequence, ev.Result.UNSUPPORTED, 0)]
        return []

    def _tell_stimulator(self, event: ev.Event) -> list[ev.Event]:
        return self._stimulator.handle(event, time.monotonic()) if self._stimulator else []

    def _unplug(self) -> None:
        super()._unplug()
        self._link.unplug()

    def _replug(self) -> None:
        super()._replug()
        self._link.replug()

    def _reset(self) -> None:
        super()._reset()
        self._tell_stimulator(ev.Stop(0))  # its output goes off, and nobody is told
        self._start_stream(int(self._down_until), 0)

    def _has_reader(self) -> bool:
        return self._link.connected

    def _busy(self) -> bool:
        return self._link.backlog > 0

    def _drained(self) -> bool:
        return self._link.drained()

    def _shut(self) -> None:
        self._tell_stimulator(ev.Stop(0))
        self._link.close()


def _present(signal: Signal, protocol: str, faults: Faults) -> ev.Description:
    """The signal's description, as far as this protocol can give it."""
    description = signal.description
    if protocol == "rtemg" and faults.nan_channels:
        return replace(description, sample_format="float32")
    if protocol != "spikerbox":
        return description
    channels, rate_hz = description.channels, description.sample_rate_hz or 0
    # A board's name tells the host its rate, so it claims to be one only if that is true.
    for name, (bits, rates_hz) in spikerbox.BOARDS.items():
        if channels <= len(rates_hz) and math.isclose(rates_hz[channels - 1], rate_hz, rel_tol=1e-5):
            return replace(description, name=name, zero_counts=(2 ** (bits - 1),) * channels)
    return replace(description, name="", zero_counts=(512,) * channels)
