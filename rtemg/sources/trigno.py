"""EMG from a Delsys Trigno, through the TCP server of its Control Utility."""

import math
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from firmware_bridge import ProtocolError
from rtemg.channels.contents import Signal
from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Floats
from rtemg.core.stream import StreamInfo
from rtemg.core.text import listed
from rtemg.sources.base import RECONNECT_S, WAIT_S, Source
from rtemg.sources.columns import Columns, DeviceOptions
from rtemg.sources.dropouts import Dropouts
from rtemg.sources.stamps import MIN_SILENT_GAP_S, GapFinder, Run
from rtemg.sources.trigno_link import Setup, TrignoLink, address_in

RETRY_S = 0.25
# A pulled network cable closes no connection, so one that is silent for this long is made anew.
DEAD_S = 3.0
# After START, zeros come until the first radio frames are through. A sensor gets this long.
WARM_UP_S = 1.0
# Of waiting samples. Past that we stop reading, and the arrival times show what the server then drops.
MAX_WAITING_S = 60.0
# A sensor at the edge of its range must not fill the log.
MAX_LOGGED_DROPOUTS = 100


class _Arrival(NamedTuple):
    rows: Floats
    received_s: float


# What the reading thread hands over: samples, a new connection, why one ended, or None for a stop trigger.
_News = _Arrival | Setup | str | None


class TrignoSource(Source):
    """EMG from the sensors of a Delsys Trigno that are paired and switched on, labelled "emg1" to "emg16".

    A sensor that drops out is NaN on its channel, and stops stimulation.

    Args:
        host: The computer that runs the Trigno Control Utility, or "HOST:COMMAND_PORT:EMG_PORT".
        channels: Labels or indices of the EMG. By default all.
        trigger: Label of a channel that carries a trigger, as an analogue input adapter can.
        other: Force, angle and other channels to keep beside the EMG, or "none".
        unit, sample_rate_hz: Override what the server says.
        wait_s: How long the server gets to appear, and then to send its first samples.
        reconnect_s: How long to wait for it if it is lost.
    """

    def __init__(
        self,
        host: str,
        *,
        channels: Sequence[str | int] | None = None,
        trigger: str | None = None,
        other: Sequence[str | int] | None = None,
        unit: str | None = None,
        sample_rate_hz: float | None = None,
        wait_s: float = WAIT_S,
        reconnect_s: float = RECONNECT_S,
    ) -> None:
        super().__init__(wait_s, reconnect_s)
        self._address, self._name = address_in(host), f"Trigno {host}"
        self._options = DeviceOptions(channels, trigger, unit, sample_rate_hz, other).checked()
        self._news: queue.SimpleQueue[_News] = queue.SimpleQueue()
        self._reader: threading.Thread | None = None
        self._closing = threading.Event()
        self._rows_in = self._rows_out = self._logged = 0

    def open(self) -> StreamInfo:
        self._closing.clear()
        link, setup = self._connect()
        try:
            self._describe(setup)
            link.start()
        except BaseException as error:
            link.close(patient=False)
            if isinstance(error, OSError | ProtocolError):
                raise InputError(f"{self._name} does not start: {_why(error)}") from None
            raise
        if not link.started:
            self._warn_once(
                "start",
                f"{self._name} refuses to start, so rtemg only listens. Another program may be in control of "
                "it, or it may wait for its start trigger.",
            )
        self._begin()
        self._reader = threading.Thread(target=self._keep, args=(link,), name="rtemg trigno", daemon=True)
        self._reader.start()
        return self.info

    def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            self._closing.set()
            reader.join()

    def backlog_s(self) -> float:
        return (self._rows_in - self._rows_out) / self.info.sample_rate_hz

    def _connect(self) -> tuple[TrignoLink, Setup]:
        deadline_s = monotonic() + self._wait_s
        while True:
            link = TrignoLink(self._address, lambda: self._closing.is_set() or self.cancelled())
            try:
                return link, link.connect()
            except BaseException as error:
                link.close(patient=False)
                if not isinstance(error, OSError | ProtocolError):
                    raise
                if not self._still_waiting(deadline_s) or isinstance(error, ProtocolError):
                    raise InputError(
                        f"cannot read {self._name}: {_why(error)}. Start the Trigno Control Utility on that "
                        "computer, and let TCP 50040 to 50043 through its firewall"
                    ) from None
            time.sleep(RETRY_S)

    def _describe(self, setup: Setup) -> None:
        if not setup.channels:
            raise InputError(
                f"{self._name} has no EMG sensor that is paired and switched on; take the sensors out of the "
                "charger, and pair them in the Trigno Control Utility"
            )
        if not (setup.rate_hz > 0 or self._options.sample_rate_hz):
            raise InputError(f"{self._name} does not tell its sample rate; give --sample-rate HZ")
        rate_hz = self._options.sample_rate_hz or setup.rate_hz
        signals = [Signal(channel.label, channel.unit, rate_hz) for channel in setup.channels]
        self._setup, self._columns = setup, self._adopt(Columns(self._name, signals, self._options))
        labels = [channel.label for channel in setup.channels]
        self._emg = [labels.index(label) for label in self.info.labels]
        self._out = np.zeros(len(self._emg), np.bool_)
        if setup.idle and self._options.channels is None:
            slots = listed([str(slot) for slot in setup.idle])
            self._warn_once("idle", f"These sensors are paired but switched off, and are left out: {slots}.")

    def _begin(self) -> None:
        self._dropouts = Dropouts(self._emg)
        self._finder = GapFinder(self.info.sample_rate_hz, MIN_SILENT_GAP_S, may_be_even=False)
        self._warming = round(WARM_UP_S * self.info.sample_rate_hz)

    def _keep(self, link: TrignoLink) -> None:
        """The reading thread. It dates samples while the engine is busy, and connects again after a loss."""
        while True:
            try:
                self._pump(link)
            except (OSError, ProtocolError) as error:
                link.close(patient=False)
                if not link.stopped:
                    self._news.put(_why(error))
            if link.stopped:
                self._news.put(None)
            link.close()
            if link.stopped or (again := self._reconnect()) is None:
                return
            link = again

    def _pump(self, link: TrignoLink) -> None:
        heard_s = math.inf
        while not (self._closing.is_set() or link.stopped):
            if self.backlog_s() > MAX_WAITING_S:
                self._closing.wait(POLL_S)
                heard_s = math.inf
            elif len(rows := link.rows.feed(link.receive())):
                self._rows_in, heard_s = self._rows_in + len(rows), monotonic()
                self._news.put(_Arrival(rows, heard_s))
            elif monotonic() - heard_s > DEAD_S:
                raise TimeoutError("it sends nothing")

    def _reconnect(self) -> TrignoLink | None:
        while not self._closing.wait(RETRY_S):
            link = TrignoLink(self._address, self._closing.is_set)
            # The sensors may need a moment to come on again.
            with suppress(OSError, ProtocolError):
                if (setup := link.connect()).channels:
                    link.start()
                    self._news.put(setup)
                    return link
            link.close(patient=False)
        return None

    def _poll(self) -> None:
        try:
            news = self._news.get(timeout=POLL_S)
        except queue.Empty:
            if self.silent_s > MIN_SILENT_GAP_S:
                self._pass_on(self._finder.settle())
            return
        if isinstance(news, _Arrival):
            if self.backlog_s() > MAX_WAITING_S and not self.link.overruns:
                self._overran()
            self._rows_out += len(news.rows)
            self._take(news.rows[:, [channel.column for channel in self._setup.channels]], news.received_s)
            return
        self._pass_on(self._finder.settle())
        if isinstance(news, Setup):
            self._check(news)
            self._begin()
        elif news is None:
            self._note("link", f"{self._name} was stopped by its trigger.")
            self.ended = True
        else:
            self._went_away(news)

    def _check(self, new: Setup) -> None:
        """A sensor that has gone off meanwhile leaves zeros in its place. One that has come on is ignored."""
        old, places = self._setup, {channel.label: channel for channel in new.channels}
        taken = {channel.column for channel in new.channels}
        moved = any(
            places[channel.label] != channel if channel.label in places else channel.column in taken
            for channel in old.channels
        )
        if moved or abs(new.rate_hz - old.rate_hz) > 0:
            raise RunError(f"{self._name} is back with other sensors or another rate; start a new run")

    def _take(self, values: Floats, received_s: float) -> None:
        values = self._dropouts.feed(values)
        if self._warming:
            whole = np.flatnonzero(~np.isnan(values[:, self._emg]).any(axis=1))
            skipped = min(self._warming, int(whole[0]) if len(whole) else len(values))
            values, self._warming = values[skipped:], self._warming - skipped
            if len(values):
                self._warming = 0
            if not self._warming and self._samples:
                self._lose_time(received_s, len(values), "the connection was lost")
        if len(values):
            self._heard(received_s)
            self._watch(values[:, self._emg])
            stamps_s = received_s + np.arange(1 - len(values), 1) / self.info.sample_rate_hz
            self._pass_on(self._finder.feed(values, stamps_s))

    def _watch(self, emg: Floats) -> None:
        missing = np.isnan(emg)
        for channel in np.flatnonzero(missing.any(axis=0) | self._out).tolist():
            label, was_out = self.info.labels[channel], self._out[channel]
            for is_out in missing[np.diff(missing[:, channel], prepend=was_out), channel].tolist():
                text = f"The sensor of {label} {'has dropped out' if is_out else 'is back'}."
                if is_out:
                    self.on_outage(text)
                    self.link.gaps += 1
                    self._warn_once(
                        label,
                        f"{label} has gaps. Check its sensor's battery and distance from the base.",
                    )
                if self._logged < MAX_LOGGED_DROPOUTS:
                    self._logged += 1
                    self._note("link", text, channel=label, dropped_out=is_out)
        self._out = missing[-1]

    def _pass_on(self, runs: Sequence[Run]) -> None:
        for run in runs:
            if run.lost:
                self._lose(run.lost, "the server was silent and did not catch up")
            self._deliver(self._columns.chunk(run.values)._replace(received_s=self._heard_s))


def _why(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error)
    return text[:1].lower() + text[1:]
