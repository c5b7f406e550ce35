"""One LSL stream by its name: found, opened in the order that cannot hang, and found again if it is lost."""

import math
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from itertools import zip_longest
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Floats
from rtemg.core.text import listed, printable
from rtemg.ports.discovery import list_streams, load_pylsl

# Seconds that liblsl keeps for us before it drops the oldest without notice.
BUFFER_S = 60
# The time-out for connecting to a stream that has already been found.
CONNECT_S = 5.0
# One round of queries. Some outlets hear only its second half, which goes to known peers after 0.5 s.
ROUND_S = 1.0
# How often the answers are looked at: before the run, and during it.
FIND_EVERY_S, LOOK_EVERY_S = 0.005, 0.1
# liblsl measures the clock's offset again every 2 s.
OFFSET_EVERY_S = 1.0

_NOTHING: tuple[NDArray[Any], Floats] = (np.empty((0, 0)), np.empty(0))


class Inlet:
    """Building one starts the search, in liblsl's own thread.

    Attributes:
        description: Its `pylsl.StreamInfo`, with the metadata.
        offset_s: Add this to its stamps to reach the local LSL clock.
    """

    def __init__(self, name: str) -> None:
        self._pylsl, self._name = load_pylsl(), name
        self._errors = (self._pylsl.util.LostError, self._pylsl.util.TimeoutError)
        # XPath has no escapes, so a quote must be put together from pieces.
        self._query = "name=concat('" + name.replace("'", "',\"'\",'") + "','')"
        self._resolver: Any = self._search()
        self._inlet: Any = None
        self.description: Any = None
        self._confirmation: futures.Future[None] | None = None
        self._offset_due_s = self._look_due_s = 0.0

    def connect(self, waiting: Callable[[], bool]) -> None:
        """Raises `InputError` unless just one such stream appears while `waiting()` is true."""
        # A sender that has just restarted is listed twice for a moment, so wait for one entry to go.
        while len(found := self._resolver.results()) != 1 and waiting():
            time.sleep(FIND_EVERY_S)
        name, self._resolver = self._name, None
        if not found:
            names = listed([printable(stream.name) for stream in list_streams()])
            others = f"found: {names}" if names else "none was found; check the sender and the firewall"
            raise InputError(f"there is no LSL stream named {name!r}; {others}")
        if len(found) > 1:
            hosts = listed([printable(stream.hostname()) for stream in found])
            raise InputError(f"{len(found)} LSL streams are named {name!r}, on {hosts}; rename or stop one")
        try:
            self._describe(found[0])
        except self._errors:
            raise InputError(f"the LSL stream {name!r} does not answer; check the firewall") from None

    def start(self) -> None:
        """Ask for samples. Those sent before this never arrive."""
        try:
            self.offset_s = float(self._inlet.time_correction(CONNECT_S))
            self._inlet.open_stream(CONNECT_S)
        except self._errors:
            raise InputError(f"the LSL stream {self._name!r} went away while it was opened") from None

    def pull(self, timeout_s: float, most: int) -> tuple[NDArray[Any], Floats]:
        """What has arrived, (n, channels) and (n,) raw stamps, waiting up to `timeout_s` for the first."""
        if self._inlet is None:
            time.sleep(timeout_s)
            return _NOTHING
        try:
            if not timeout_s and not self._inlet.samples_available():
                return _NOTHING
            pulled: tuple[NDArray[Any], Floats] = self._inlet.pull_chunk(
                timeout_s, most, min_samples=1 if timeout_s else None, as_numpy=True
            )
        except self._errors:
            self._inlet = None
            return _NOTHING
        return pulled

    def waiting(self) -> int:
        """Samples that have arrived and are not pulled yet."""
        inlet = self._inlet
        return 0 if inlet is None else int(inlet.samples_available())

    def maintain(self, now_s: float, silent: bool) -> None:
        """Follow the sender's clock, and look for its successor from the moment that it falls silent."""
        if now_s >= self._offset_due_s and self._inlet is not None:
            self._offset_due_s = now_s + OFFSET_EVERY_S
            with suppress(*self._errors):
                self.offset_s = float(self._inlet.time_correction(0))
        if silent and self._resolver is None:
            self._resolver = self._search()
        if self._resolver is not None and now_s >= self._look_due_s:
            self._look_due_s = now_s + LOOK_EVERY_S
            self._look_again(silent)

    def is_confirmed(self, timeout_s: float) -> bool:
        """After a silence, make sure of who is sending: liblsl silently reconnects to a restarted sender.

        That can take a second, so another thread does it. Ask until it is true. Raises `RunError`.
        """
        if self._confirmation is None:
            pool = futures.ThreadPoolExecutor(1, "rtemg-lsl")
            self._confirmation = pool.submit(self._confirm)
            pool.shutdown(wait=False)
        if not futures.wait([self._confirmation], timeout_s).done:
            return False
        confirmation, self._confirmation = self._confirmation, None
        confirmation.result()
        return True

    def _confirm(self) -> None:
        for found in self._pylsl.resolve_bypred(self._query, 1, ROUND_S):
            if found.uid() != self._uid:
                with suppress(*self._errors):
                    self._require_same(self._pylsl.StreamInlet(found, recover=False).info(CONNECT_S))

    def close(self) -> None:
        self._inlet = self._resolver = None  # pylsl frees them with their last reference

    def _search(self) -> Any:
        return self._pylsl.ContinuousResolver(pred=self._query, forget_after=2 * ROUND_S)

    def _describe(self, found: Any) -> None:
        inlet = self._pylsl.StreamInlet(found, max_buflen=BUFFER_S, recover=True)
        # Without this call, the first pull would fetch the description itself, with no time-out.
        description = inlet.info(CONNECT_S)
        if self.description is not None:
            self._require_same(description)
        self.description, self._uid = description, found.uid()
        # Two computers can have one name, so the clock is always measured. That takes 0.64 s, and starts now.
        with suppress(*self._errors):
            inlet.time_correction(0)
        self._inlet = inlet

    def _look_again(self, silent: bool) -> None:
        found, old = self._resolver.results(), self.description
        for new in found:
            if new.uid() == self._uid and self._inlet is not None:
                continue
            self._require_same_size(new)
            reconnects = self._inlet is not None and old.source_id() and _identity(new) == _identity(old)
            if silent and len(found) == 1 and not reconnects:
                with suppress(*self._errors):
                    self._describe(new)
                    self._inlet.open_stream(CONNECT_S)
                    self.offset_s = float(self._inlet.time_correction(CONNECT_S))
        if found and not silent:
            self._resolver = None

    def _require_same_size(self, new: Any) -> None:
        old = self.description
        if new.channel_count() != old.channel_count() or not math.isclose(
            new.nominal_srate(), old.nominal_srate()
        ):
            raise RunError(
                f"the LSL stream {self._name!r} came back with {new.channel_count()} channels at "
                f"{new.nominal_srate():g} Hz, not {old.channel_count()} at {old.nominal_srate():g} Hz; "
                "start a new run"
            )

    def _require_same(self, new: Any) -> None:
        self._require_same_size(new)
        for number, (now, before) in enumerate(zip_longest(_channels(new), _channels(self.description)), 1):
            if now != before:
                raise RunError(
                    f"the LSL stream {self._name!r} came back with {now or 'no description'} "
                    f"as channel {number}, not {before or 'none'}; start a new run"
                )


def _channels(stream: Any) -> list[str]:
    """Each channel's label and unit, in words."""
    try:
        channels = ElementTree.fromstring(stream.as_xml()).findall("desc/channels/channel")
    except ElementTree.ParseError:
        return []
    fields = ([(channel.findtext(key) or "").strip() for key in ("label", "unit")] for channel in channels)
    return [f"{label!r} in {printable(unit) or 'no unit'}" for label, unit in fields]


def _identity(stream: Any) -> tuple[object, ...]:
    return stream.source_id(), stream.type(), stream.channel_format()
