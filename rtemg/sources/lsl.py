"""EMG, and optionally stimulus markers, from the Lab Streaming Layer."""

import copy
import json
import math
from collections import deque
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rtemg.channels.contents import Signal
from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Stimulus, StreamInfo
from rtemg.sources.base import MAX_SKIP_S, NO_DATA_S, RECONNECT_S, WAIT_S, Source
from rtemg.sources.columns import LOOK_S, Columns, DeviceOptions
from rtemg.sources.inlet import BUFFER_S, ROUND_S, Inlet
from rtemg.sources.stamps import GapFinder, Run

# A sender that stamps its samples as it pushes them is often late by less than this.
MIN_UNEVEN_GAP_S = 0.05
PULL_SAMPLES, PULL_MARKERS = 2048, 16
# As many markers as a 100 Hz train gives in the length of liblsl's buffer.
MAX_WAITING_MARKERS = 100 * BUFFER_S
# A marker stream that has been quiet for this long may have been replaced, and is looked for.
QUIET_MARKERS_S = 2.0

_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}


class LslSource(Source):
    """EMG from the LSL stream with this name.

    Args:
        markers: Name of a stream in which every marker is a stimulus. One that is a JSON object may give
            `current_ma` and `width_us`.
        channels: Labels or indices of the EMG. By default all that are not a clock, trigger or other sensor.
        trigger: Label of a trigger channel, or "none" to ignore it.
        other: Force, angle and other channels to keep beside the EMG, or "none". By default those named so.
        unit: "V", "mV" or "uV"; overrides the stream's metadata.
        sample_rate_hz: Overrides the stream's nominal rate.
        wait_s: How long the streams get to appear.
        reconnect_s: How long to wait for the EMG if it is lost.
    """

    def __init__(
        self,
        name: str,
        markers: str | None = None,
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
        self._name, self._marker_name = name, markers
        self._options = DeviceOptions(channels, trigger, unit, sample_rate_hz, other).checked()
        self._emg: Inlet | None = None
        self._markers: Inlet | None = None
        self._pending: deque[tuple[float, float, float]] = deque(maxlen=MAX_WAITING_MARKERS)
        self._marker_heard_s = self._pulled_s = self._arrived_s = self._confirmed_s = math.nan
        self._full = self._waited = False
        self._early: deque[tuple[Floats, Floats]] = deque()
        self._unconfirmed: tuple[Floats, Floats, float, float] | None = None

    def prepare(self) -> None:
        if self._emg is None:
            self._emg = Inlet(self._name)
            self._markers = None if self._marker_name is None else Inlet(self._marker_name)

    def open(self) -> StreamInfo:
        self.prepare()
        emg, deadline_s = self._emg, monotonic() + max(self._wait_s, ROUND_S)
        assert emg is not None
        emg.connect(lambda: self._still_waiting(deadline_s))
        signals = _signals(self._name, emg.description.as_xml())
        # Names alone show most mistakes, before anything is waited for.
        columns = Columns(self._name, copy.deepcopy(signals), self._options)
        # Stamps count back at the nominal rate, whatever the user knows about the true one.
        self._stamp_rate_hz = emg.description.nominal_srate() or columns.info.sample_rate_hz
        self._finder = GapFinder(self._stamp_rate_hz, MIN_UNEVEN_GAP_S)
        if self._markers is not None:
            self._markers.connect(lambda: self._still_waiting(deadline_s))
            if self._markers.description.nominal_srate() and not _has_markers(self._markers):
                raise InputError(
                    f"{self._marker_name!r} has a regular rate, so it is no marker stream; "
                    "for a trigger channel of the EMG stream, give --trigger"
                )
            self._markers.start()  # first, so that no sample comes without its marker
        emg.start()
        self._marker_heard_s = self._pulled_s = self._arrived_s = self._confirmed_s = monotonic()
        if self._options.need_a_look(signals) and self._look(emg, signals):
            columns = Columns(self._name, signals, self._options)
        self._columns = self._adopt(columns)
        return self.info

    def _look(self, emg: Inlet, signals: Sequence[Signal]) -> bool:
        """Put the first samples into `signals`, to tell a counter or a digital line from the EMG."""
        deadline_s, wanted = monotonic() + 2 * LOOK_S, LOOK_S * self._stamp_rate_hz
        while sum(len(stamps_s) for _, stamps_s in self._early) < wanted and self._still_waiting(deadline_s):
            values, stamps_s = emg.pull(POLL_S, PULL_SAMPLES)
            if len(stamps_s):
                self._early.append((values.astype(np.float64), stamps_s.copy()))
        for column, signal in enumerate(signals if self._early else ()):
            signal.head = np.concatenate([values[:, column] for values, _ in self._early])
        return bool(self._early)

    def close(self) -> None:
        for inlet in (self._emg, self._markers):
            if inlet is not None:
                inlet.close()
        self._emg = self._markers = None

    def backlog_s(self) -> float:
        return 0.0 if self._emg is None else self._emg.waiting() / self._stamp_rate_hz

    def _poll(self) -> None:
        assert self._emg is not None
        if self._unconfirmed:  # Later samples wait in liblsl's buffer meanwhile.
            if self._emg.is_confirmed(POLL_S):
                pulled, self._unconfirmed = self._unconfirmed, None
                self._take(*pulled)
            return
        away_s = monotonic() - self._pulled_s
        values, stamps_s = self._early.popleft() if self._early else self._emg.pull(POLL_S, PULL_SAMPLES)
        now_s = self._pulled_s = monotonic()
        if self._markers is not None:
            self._pull_markers(self._markers, now_s)
        if len(stamps_s) == PULL_SAMPLES:
            was_full, self._full = self._full, self.backlog_s() > 0.9 * BUFFER_S
            if self._full and not was_full:
                self._overran()
        if len(stamps_s) and now_s - self._confirmed_s > NO_DATA_S:
            self._unconfirmed = values.astype(np.float64), stamps_s.copy(), now_s, away_s
            return
        if len(stamps_s):
            self._take(values.astype(np.float64), stamps_s, now_s, away_s)
        elif self.silent_s > NO_DATA_S:
            self._pass_on(self._finder.settle())
        self._emg.maintain(now_s, silent=not self.link.connected)

    def _take(self, values: Floats, stamps_s: Floats, now_s: float, away_s: float) -> None:
        self._confirmed_s = monotonic()
        self._check_clock(stamps_s.item(0), len(stamps_s), now_s)
        self._heard(now_s)
        self._date(len(stamps_s), now_s, away_s)
        self._pass_on(self._finder.feed(values, stamps_s))

    def _date(self, count: int, now_s: float, away_s: float) -> None:
        """liblsl does not say when samples arrived, and those that waited must not pass for new."""
        due_s = self._arrived_s + count / self.info.sample_rate_hz * (1 + CLOCK_TOLERANCE)
        if count == PULL_SAMPLES:
            now_s -= self.backlog_s()
        waited = self._waited or away_s > POLL_S
        self._waited = waited and (count == PULL_SAMPLES or bool(self._early))
        self._arrived_s = min(now_s, due_s) if waited else now_s

    def _check_clock(self, first_stamp_s: float, arrived: int, now_s: float) -> None:
        """A sender that has started again may count from anywhere; then only our clock can time the gap."""
        step_s, silent_s = self._finder.step_s(first_stamp_s), now_s - self._heard_s
        # Uneven stamps step back by the length of every push that is sent ahead of its time.
        back_s = NO_DATA_S if self._finder.even and silent_s > NO_DATA_S else MAX_SKIP_S
        if step_s < -back_s or step_s > silent_s + MAX_SKIP_S + BUFFER_S:
            self._pass_on(self._finder.settle())
            self._lose_time(now_s, arrived, "the stream's clock jumped")
            self._finder = GapFinder(self._stamp_rate_hz, MIN_UNEVEN_GAP_S)

    def _pass_on(self, runs: Sequence[Run]) -> None:
        assert self._emg is not None
        for run in runs:
            if run.lost:
                self._lose(run.lost, "the time stamps jumped")
            # With the gaps filled, any sample's time can be counted back from the newest.
            stamp_s = run.stamp_s + self._emg.offset_s
            stimuli = self._stimuli(self._samples + len(run.values) - 1, stamp_s) if self._pending else ()
            chunk = self._columns.chunk(run.values)
            self._deliver(chunk._replace(stimuli=stimuli, received_s=self._arrived_s, stamp_s=stamp_s))

    def _pull_markers(self, markers: Inlet, now_s: float) -> None:
        while True:
            values, stamps_s = markers.pull(0, PULL_MARKERS)
            for row, stamp_s in zip(values, stamps_s.tolist(), strict=True):
                self._pending.append((stamp_s + markers.offset_s, *_settings(row[0])))
                self._marker_heard_s = now_s
            if len(stamps_s) < PULL_MARKERS or len(self._pending) == MAX_WAITING_MARKERS:
                break
        markers.maintain(now_s, silent=now_s - self._marker_heard_s > QUIET_MARKERS_S)

    def _stimuli(self, last_sample: int, last_stamp_s: float) -> tuple[Stimulus, ...]:
        """The markers up to this sample. Later ones wait for their own samples."""
        stimuli = []
        for _ in range(len(self._pending)):
            stamp_s, current_ma, width_us = marker = self._pending.popleft()
            ahead_s = stamp_s - last_stamp_s
            if not abs(ahead_s) < 2 * BUFFER_S:
                self._warn_once(
                    "markers",
                    f"Markers of {self._marker_name} lie {ahead_s:.0f} s from the EMG and are ignored. "
                    "Their sender must stamp them with LSL's local_clock().",
                )
            elif (sample := last_sample + round(ahead_s / self._finder.period_s)) > last_sample:
                self._pending.append(marker)
            elif sample >= 0:
                stimuli.append(Stimulus(sample, current_ma, width_us))
        return tuple(stimuli)


def _has_markers(inlet: Inlet) -> bool:
    """Some programs give their marker stream a rate. Text, or its type, shows what it is."""
    return (
        "<channel_format>string<" in inlet.description.as_xml()
        or "marker" in inlet.description.type().lower()
    )


def _signals(name: str, xml: str) -> list[Signal]:
    """From the XML, because pylsl's getters print to stdout if the metadata is incomplete."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise InputError(f"the description of the LSL stream {name!r} is damaged: {error}") from None
    if root.findtext("channel_format") == "string":
        raise InputError(
            f"the LSL stream {name!r} carries text, not EMG; if it marks stimuli, give --markers"
        )
    rate_hz = float(root.findtext("nominal_srate") or 0) or math.nan
    count = int(root.findtext("channel_count") or 0)
    if not count:
        raise InputError(f"the LSL stream {name!r} has no channels")
    channels = root.findall("desc/channels/channel")[:count]
    signals = []
    for channel in [*channels, *[ElementTree.Element("channel")] * (count - len(channels))]:
        label, unit, kind = ((channel.findtext(key) or "").strip() for key in ("label", "unit", "type"))
        signals.append(Signal(label, _POWERS_OF_TEN.get(unit, unit), rate_hz, kind=kind, named=bool(label)))
    return signals


def _settings(marker: Any) -> tuple[float, float]:
    """The current and the width that a marker gives; NaN for those that it does not."""
    try:
        fields = json.loads(marker) if isinstance(marker, bytes) and marker.startswith(b"{") else {}
        current_ma, width_us = (float(fields.get(key, math.nan)) for key in ("current_ma", "width_us"))
    except (ValueError, TypeError, OverflowError, RecursionError):
        return math.nan, math.nan
    return current_ma, width_us
