"""EMG from a serial port: a device's events turned into chunks, with its gaps and stimuli in their places."""

import contextlib
import dataclasses
import re
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from firmware_bridge import ProtocolError, native
from firmware_bridge import events as ev
from rtemg.channels.contents import Signal
from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Floats
from rtemg.core.stream import Stimulus, StreamInfo
from rtemg.core.text import printable
from rtemg.ports.serial import DEFAULT_BAUD, PORT_ERRORS
from rtemg.sources.base import MAX_SKIP_S, RECONNECT_S, WAIT_S, Source
from rtemg.sources.columns import LOOK_S, Columns, DeviceOptions
from rtemg.sources.serial_link import Arrival, SerialLink, converter, sample_count
from rtemg.sources.stamps import MIN_SILENT_GAP_S, GapFinder, Run

# How long a SpikerBox that is already sending gets to name itself, and text lines to show their rate.
ANSWER_S = 1.0
# What a SpikerShield that does not answer shares among its channels.
SPIKERBOX_RATE_HZ = 10_000
# More syncs than this without samples come from a broken device.
MAX_WAITING_SYNCS = 1024
# A chatty sketch must not fill the log.
MAX_LOGGED_MESSAGES = 50


class SerialSource(Source):
    """EMG from a serial port, or from a pyserial URL such as "socket://host:port".

    Args:
        protocol: "rtemg", "spikerbox" or "lines".
        baud: By default 1,000,000, 230,400 and 115,200 for those.
        channels: Labels or indices of the EMG. By default all that are not a clock, trigger or other sensor.
        trigger: Label of a trigger channel, or "none" to ignore it and the device's sync events. For a
            SpikerBox also "EVNT1" to "EVNT9", the digital input that marks the stimuli; by default the first.
        other: Force, angle and other channels to keep beside the EMG, or "none". By default those named so.
        unit: "V", "mV" or "uV", for a device that does not say.
        sample_rate_hz: Needed for "lines"; overrides what other devices say.
        device_channels: How many channels the device sends. A SpikerShield is set to it.
        wait_s: How long the device gets to send its first samples.
        reconnect_s: How long to wait for it if it is lost.
    """

    def __init__(
        self,
        port: str,
        protocol: str = "rtemg",
        *,
        baud: int | None = None,
        channels: Sequence[str | int] | None = None,
        trigger: str | None = None,
        other: Sequence[str | int] | None = None,
        unit: str | None = None,
        sample_rate_hz: float | None = None,
        device_channels: int | None = None,
        wait_s: float = WAIT_S,
        reconnect_s: float = RECONNECT_S,
    ) -> None:
        super().__init__(wait_s, reconnect_s)
        if protocol not in DEFAULT_BAUD:
            raise InputError(f"the protocol is {protocol!r}; choose from {', '.join(DEFAULT_BAUD)}")
        if baud is not None and baud <= 0:
            raise InputError(f"baud is {baud}; give a positive number, such as {DEFAULT_BAUD[protocol]}")
        self.port, self.protocol, self.baud = port, protocol, baud or DEFAULT_BAUD[protocol]
        self._options = DeviceOptions(channels, trigger, unit, sample_rate_hz, other).checked()
        self._input = 0  # of a SpikerBox, from 0
        if protocol == "spikerbox" and (named := re.fullmatch(r"(?i)EVNT:?([1-9])", str(trigger))):
            self._input, self._options = int(named[1]) - 1, dataclasses.replace(self._options, trigger=None)
        self._serial = SerialLink(port, protocol, self.baud, device_channels)
        self._finder: GapFinder | None = None
        self._syncs: deque[ev.Sync] = deque(maxlen=MAX_WAITING_SYNCS)
        self._position = 0  # the decoder's count at the next sample to be delivered
        self._restarted = ""  # why time is missing before the next samples
        self._messages = 0

    def open(self) -> StreamInfo:
        self._serial.open()
        try:
            description, early = self._handshake()
            self._description = description
            rate_hz = (
                description.sample_rate_hz or self._options.sample_rate_hz or self._assumed_rate_hz(early)
            )
            signals = self._serial.signals(description, rate_hz)
            if self.protocol == "lines" and self._options.need_a_look(signals):
                self._look(signals, early)
        except ProtocolError as error:
            raise InputError(f"{self.port}: {error}") from None
        except PORT_ERRORS as error:
            raise InputError(f"{self.port} closed before it had sent EMG: {error}") from None
        self._to_mv, bounded = converter(description, self.protocol)
        self._columns = self._adopt(Columns(self.port, signals, self._options, bounded=bounded))
        self._finder = self._new_finder()
        for events, received_s in early:
            self._handle([event for event in events if not isinstance(event, ev.Description)], received_s)
        return self.info

    def close(self) -> None:
        self._serial.close()

    def write(self, data: bytes, *, expendable: bool = False) -> bool:
        """Send whole frames to the device, from any thread, without waiting. False if they were dropped."""
        port = self._serial.port
        return port is not None and port.write(data, expendable=expendable)

    def tap(self, callback: Callable[[bytes], None]) -> None:
        """Show `callback` every byte that arrives, even while nothing calls `read`. It must be quick."""
        self._serial.taps.append(callback)

    def counter_at(self, sample: int) -> int:
        """The device's own counter at a sample of this stream."""
        assert isinstance(self._serial.decoder, native.Decoder)
        return self._serial.decoder.counter_at(sample - self._samples + self._position)

    def backlog_s(self) -> float:
        port, received = self._serial.port, self._samples - self.link.lost_samples
        if port is None or not self._serial.bytes:
            return 0.0
        return port.waiting_bytes * received / self._serial.bytes / self.info.sample_rate_hz

    def _new_finder(self) -> GapFinder | None:
        if self.protocol == "rtemg":
            return None
        return GapFinder(self.info.sample_rate_hz, MIN_SILENT_GAP_S, may_be_even=False)

    def _receive(self) -> Arrival:
        arrival = self._serial.receive()
        self.link.bad_frames = self._serial.bad_frames
        if self._serial.overruns > self.link.overruns:
            self._overran()
        return arrival

    def _handshake(self) -> tuple[ev.Description, list[Arrival]]:
        """The description, and the events that came meanwhile with their times."""
        early: list[Arrival] = []
        deadline_s = monotonic() + self._wait_s
        while self._still_waiting(deadline_s):
            events, received_s = self._receive()
            description = self._serial.decoder.description
            if description is None:
                continue
            if not description.channels:
                raise InputError(f"{self.port} is a stimulator that sends no EMG; give it with --stimulator")
            if any(isinstance(event, ev.Reset) for event in events):
                # What came before is the rest of an earlier run, perhaps with other channels.
                at = max(i for i, event in enumerate(events) if isinstance(event, ev.Reset)) + 1
                early, events = [], events[at:]
                self._position = self._serial.decoder.position - sample_count(events)
            if not early:
                deadline_s = received_s + ANSWER_S
            early.append((events, received_s))
            if description.sample_rate_hz or self._options.sample_rate_hz:
                break
        if self._serial.decoder.description is None:
            raise InputError(self._serial.why_no_samples(self._wait_s))
        return self._serial.decoder.description, early

    def _look(self, signals: Sequence[Signal], early: list[Arrival]) -> None:
        """Wait for enough rows to tell a clock or a digital line from the EMG. They go into `early`."""
        deadline_s, wanted = monotonic() + 2 * LOOK_S, LOOK_S * signals[0].rate_hz
        with contextlib.suppress(*PORT_ERRORS):  # What has come is still delivered.
            while sum(sample_count(events) for events, _ in early) < wanted and self._still_waiting(
                deadline_s
            ):
                early.append(self._receive())
        blocks = [event.counts for events, _ in early for event in events if isinstance(event, ev.Samples)]
        head = np.concatenate([block for block in blocks if block.shape[1] == len(signals)])
        for signal, values in zip(signals, head.T, strict=True):
            signal.head = values

    def _assumed_rate_hz(self, early: Sequence[Arrival]) -> float:
        if self.protocol == "spikerbox":
            rate_hz = SPIKERBOX_RATE_HZ / self._description.channels
            self._warn_once(
                "board", f"{self.port} names no known board; {rate_hz:g} Hz is assumed. Give --sample-rate."
            )
            return rate_hz
        samples, span_s = sum(sample_count(events) for events, _ in early[1:]), early[-1][1] - early[0][1]
        seen = f" (about {float(f'{samples / span_s:.2g}'):g} samples a second arrive)" if span_s > 0 else ""
        raise InputError(f"{self.port} does not tell its sample rate; give --sample-rate HZ{seen}")

    def _poll(self) -> None:
        if self._serial.port is None:
            self._reopen()
            return
        try:
            events, received_s = self._receive()
        except ProtocolError as error:
            raise RunError(f"{self.port}: {error}") from None
        except PORT_ERRORS:
            self.close()
            self._settle()
            self._went_away("the port has closed")
            return
        if events:
            self._handle(events, received_s)
        elif self._finder is not None and self.silent_s > MIN_SILENT_GAP_S:
            self._settle()

    def _reopen(self) -> None:
        try:
            self._serial.open()
        except InputError:
            time.sleep(POLL_S)
            return
        if self.protocol != "rtemg":  # the rtemg protocol's counter tells exactly what was lost
            self._serial.restart_decoder()
            self._position = 0
            self._restart("the port was closed")

    def _handle(self, events: Sequence[ev.Event], received_s: float) -> None:
        for index, event in enumerate(events):
            if isinstance(event, ev.Samples):
                if self._restarted:
                    self._lose_time(received_s, sample_count(events[index:]), self._restarted)
                    self._restarted = ""
                self._heard(received_s)
                self._on_samples(self._to_mv(event.counts), received_s)
            elif isinstance(event, ev.Sync):
                if not self._options.ignores_sync:
                    self._on_sync(event)
            elif isinstance(event, ev.Gap):
                self._on_gap(event.samples, received_s)
            elif isinstance(event, ev.Reset):
                self._outage(f"{self.port} has started again.", restarted=True)
                self._restart("the device started again")
            elif isinstance(event, ev.Description):
                self._on_description(event)
            elif isinstance(event, ev.Message):
                self._on_message(event.text)

    def _on_samples(self, values: Floats, received_s: float) -> None:
        if self._finder is None:
            self._pass_on(values, received_s)
        else:
            stamps_s = received_s + np.arange(1 - len(values), 1) / self.info.sample_rate_hz
            self._pass_runs(self._finder.feed(values, stamps_s))

    def _on_sync(self, sync: ev.Sync) -> None:
        if self.protocol != "spikerbox" or sync.channel == self._input:
            self._syncs.append(sync)
            return
        name = f"EVNT{sync.channel + 1}"
        self._warn_once(
            name,
            f"{self.port} sends events from its input {sync.channel + 1}, which are not taken for stimuli. "
            f"If they are, give --trigger {name}.",
        )

    def _on_gap(self, samples: int, received_s: float) -> None:
        self._settle()
        self._position += samples
        if self._restarted:
            return  # the time missing since the restart covers it
        if samples / self.info.sample_rate_hz > received_s - self._heard_s + MAX_SKIP_S:
            self._restarted = "the device's counter jumped"
        else:
            self._lose(samples, "frames were damaged or did not arrive")

    def _settle(self) -> None:
        if self._finder is not None:
            self._pass_runs(self._finder.settle())

    def _pass_runs(self, runs: Sequence[Run]) -> None:
        for run in runs:
            if run.lost:
                self._lose(run.lost, "the device was silent and did not catch up")
            self._pass_on(run.values, self._heard_s)

    def _pass_on(self, values: Floats, received_s: float) -> None:
        stimuli = []
        shift = self._samples - self._position
        self._position += len(values)
        # A sync for later samples waits for them: a gap found by the host's clock could still shift it.
        for _ in range(len(self._syncs)):
            sync = self._syncs.popleft()
            if sync.sample >= self._position:
                self._syncs.append(sync)
            elif sync.sample + shift >= 0:
                stimuli.append(Stimulus(sync.sample + shift, sync.current_ma, sync.width_us))
        self._deliver(self._columns.chunk(values)._replace(stimuli=tuple(stimuli), received_s=received_s))

    def _restart(self, reason: str) -> None:
        self._settle()
        self._syncs.clear()
        self._finder = self._new_finder()
        self._restarted = reason if self._samples else ""

    def _on_description(self, new: ev.Description) -> None:
        old = self._description
        same = new.channels == old.channels
        if new.sample_rate_hz and old.sample_rate_hz:
            same &= new.sample_rate_hz == old.sample_rate_hz
        if self.protocol == "rtemg":
            same &= (new.labels, new.mv_per_count) == (old.labels, old.mv_per_count)
        if not same:
            raise RunError(
                f"{self.port} changed its channels, scale or rate, from {_in_words(old)} "
                f"to {_in_words(new)}; start a new run"
            )

    def _on_message(self, text: str) -> None:
        if not text.startswith("EVNT") and self._messages < MAX_LOGGED_MESSAGES:
            self._messages += 1
            self._note("link", f"{self.port} says: {printable(text)}")
        if text == "PWR:0":
            self._warn_once("power", f"The amplifier on {self.port} is switched off.")


def _in_words(description: ev.Description) -> str:
    rate = f" at {description.sample_rate_hz:g} Hz" if description.sample_rate_hz else ""
    return printable(", ".join(description.labels)) + rate
