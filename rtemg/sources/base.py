"""What all sources share: lost samples as gaps, the no-data timer, and the count of how the link did."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtemg.core.clock import monotonic
from rtemg.core.errors import InputError, RunError
from rtemg.core.stream import Chunk, Note, StreamInfo
from rtemg.sources.columns import Columns

# A source silent for this long counts as lost. (Stimulation stops sooner, on the supervisor's own timer.)
NO_DATA_S = 0.5
# How long to wait for a source to appear, and for one that was lost to return.
WAIT_S, RECONNECT_S = 10.0, 30.0
# An outage becomes a gap of its own length in the recording, which must stay manageable.
MAX_WAIT_S = 3600.0
# A long gap is handed over in pieces, so that its length takes no memory.
GAP_PIECE_S = 0.1
# A sender that runs at speed can lose this much more signal than the host's clock saw pass.
MAX_SKIP_S = 60.0
# What piled up while the link opened would bias the measured rate, so the first second is left out.
RATE_SKIP_S = 1.0
# After this long the measured rate is good to about 0.1 %, and a larger error is worth a warning.
RATE_SURE_S, RATE_WARN = 10.0, 0.003


@dataclass
class Link:
    """How a source has done so far.

    Attributes:
        gaps, lost_samples: Stretches of lost samples, and their total length.
        bad_frames: Frames or lines that arrived damaged.
        overruns: Times that rtemg fell so far behind that its input buffer was full.
        outages: Times that the source went silent or away.
        rate_hz: Samples per second of the host's clock; NaN until measured.
    """

    connected: bool = True
    gaps: int = 0
    lost_samples: int = 0
    bad_frames: int = 0
    overruns: int = 0
    outages: int = 0
    rate_hz: float = math.nan


class _Loss(NamedTuple):
    samples: int
    reason: str  # empty for the rest of a loss that has been told


class Source(ABC):
    """Live samples. Building one touches no device; a `Session` opens, reads and closes it.

    Attributes:
        info: Set by `open`.
        link: Counts of losses.
        ended: There is nothing more to read, and nothing went wrong.
        live: Samples keep coming whether or not they are read. If not, the run waits for slow consumers.
        filling_gap: The chunk last read stands for lost samples.
        on_note: Told about losses, outages and warnings.
        on_outage: Told why, as soon as the device has gone away or has started again.
        cancelled: Asked while `open` waits; if it is true, `open` raises `RunError`.
    """

    info: StreamInfo
    live = True

    def __init__(self, wait_s: float = WAIT_S, reconnect_s: float = RECONNECT_S) -> None:
        for name, value in (("wait_s", wait_s), ("reconnect_s", reconnect_s)):
            if not 0 <= value <= MAX_WAIT_S:
                raise InputError(f"{name} is {value!r}; give a time from 0 to {MAX_WAIT_S:g} s")
        self.link = Link()
        self.ended = self.filling_gap = False
        self.on_note: Callable[[Note], None] = lambda note: None
        self.on_outage: Callable[[str], None] = lambda reason: None
        self.cancelled: Callable[[], bool] = lambda: False
        self._wait_s, self._reconnect_s = wait_s, reconnect_s
        self._ready: deque[Chunk | _Loss] = deque()
        self._samples = 0
        self._heard_s = self._first_s = math.nan
        self._rate_from: tuple[float, int] | None = None
        self._rate_right_s = 0.0
        self._warned: set[str] = set()
        self._has_trigger = False
        self._failure: RunError | None = None

    def prepare(self) -> None:  # noqa: B027
        """Begin to look for the device, without connecting, while the kernels load."""

    @abstractmethod
    def open(self) -> StreamInfo:
        """Connect, and learn the rate and channels. Raises `InputError` if that cannot be done."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device. Harmless if it is not open."""

    @abstractmethod
    def _poll(self) -> None:
        """Wait up to `POLL_S` for input, and pass it to `_deliver` and `_lose`."""

    def read(self) -> Chunk | None:
        """The next samples, or None if none came within about 50 ms.

        Raises `RunError` once a lost source has stayed away for longer than `reconnect_s`.
        """
        if not self._ready:
            if self._failure is None:
                try:
                    self._poll()
                except RunError as error:
                    self._failure = error  # raised once the samples before it have been read
            if not self._ready:
                if self._failure is not None:
                    raise self._failure
                self._check_silence()
                return None
        item = self._ready.popleft()
        chunk = self._gap_piece(item) if isinstance(item, _Loss) else item
        self.filling_gap = isinstance(item, _Loss)
        return chunk

    @property
    def silent_s(self) -> float:
        """Time since samples last arrived."""
        return monotonic() - self._heard_s

    def backlog_s(self) -> float:
        """Signal that has arrived and waits to be read."""
        return 0.0

    def _still_waiting(self, deadline_s: float) -> bool:
        if self.cancelled():
            raise RunError("stopped before the first sample")
        return monotonic() < deadline_s

    def _adopt(self, columns: Columns) -> Columns:
        self.info, self._has_trigger = columns.info, columns.has_trigger
        for text in columns.notes:
            self._note("warning", text)
        return columns

    def _deliver(self, chunk: Chunk) -> None:
        self._ready.append(chunk)
        self._samples += len(chunk.emg_mv)
        self._measure_rate(chunk.received_s)

    def _heard(self, received_s: float) -> None:
        if not self.link.connected:
            self.link.connected = True
            silent_s = received_s - self._heard_s
            self._note("link", f"{self.info.name} is back after {silent_s:.1f} s.", connected=True)
        self._heard_s = received_s

    def _lose(self, samples: int, reason: str) -> None:
        self._ready.append(_Loss(samples, reason))
        self._samples += samples

    def _lose_time(self, until_s: float, arrived: int, reason: str) -> None:
        """Mark a loss that nothing but the host's clock can measure; `arrived` samples came at its end."""
        missed = round((until_s - self._heard_s) * self.info.sample_rate_hz) - arrived
        self._lose(max(1, missed), reason)

    def _gap_piece(self, loss: _Loss) -> Chunk:
        """A loss is counted only now that it is read, so that one past the end of a run is not."""
        samples, reason = loss
        piece = min(samples, round(GAP_PIECE_S * self.info.sample_rate_hz))
        self.link.gaps += not self.filling_gap
        self.link.lost_samples += piece
        if reason:
            self._note("link", f"Lost {samples} samples: {reason}.", lost_samples=samples)
        if piece < samples:
            self._ready.appendleft(_Loss(samples - piece, ""))
        trigger = np.zeros(piece, dtype=np.bool_) if self._has_trigger else None
        due_s = monotonic() - (samples - piece) / self.info.sample_rate_hz
        return Chunk(np.full((piece, len(self.info.labels)), np.nan), trigger, received_s=due_s)

    def _check_silence(self) -> None:
        if math.isnan(self._heard_s):
            self._heard_s = monotonic()
        if self.ended or self.silent_s <= (NO_DATA_S if self._samples else max(self._wait_s, NO_DATA_S)):
            return
        if not self._samples:
            raise RunError(f"{self.info.name} is there, but sent no samples in {self._wait_s:g} s")
        self._went_away("it sends nothing")
        if self.silent_s > NO_DATA_S + self._reconnect_s:
            raise RunError(
                f"{self.info.name} sent nothing for {self.silent_s:.0f} s; check the device and its cable, "
                "or allow more time with --reconnect"
            )

    def _went_away(self, reason: str) -> None:
        if self.link.connected:
            self.link.connected = False
            self.link.outages += 1
            self._first_s, self._rate_from = math.nan, None
            self._outage(f"{self.info.name} is lost: {reason}. Waiting for it.", connected=False)

    def _outage(self, text: str, **values: object) -> None:
        self.on_outage(text)
        self._note("link", text, **values)

    def _measure_rate(self, now_s: float) -> None:
        if self._rate_from is None:
            if math.isnan(self._first_s):
                self._first_s = now_s
            elif now_s - self._first_s >= RATE_SKIP_S:
                self._rate_from, self._rate_right_s = (now_s, self._samples), 0.0
        elif (span_s := now_s - self._rate_from[0]) >= RATE_SKIP_S:
            rate_hz = self.link.rate_hz = (self._samples - self._rate_from[1]) / span_s
            nominal_hz = self.info.sample_rate_hz
            # One delivery that is late must not pass for a slow clock, so the error has to last.
            if abs(rate_hz / nominal_hz - 1) <= RATE_WARN:
                self._rate_right_s = span_s
            elif self.live and span_s - self._rate_right_s >= RATE_SURE_S:
                self._warn_once(
                    "rate",
                    f"{self.info.name} delivers {rate_hz:.0f} samples a second, not {nominal_hz:g}. If that "
                    "is its true rate, give it with --sample-rate: times and frequencies depend on it.",
                )

    def _overran(self) -> None:
        self.link.overruns += 1
        self._warn_once("overrun", "The input buffer is full: samples come faster than they are processed.")

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._note("warning", text)

    def _note(self, kind: str, text: str, **values: object) -> None:
        self.on_note(Note(kind, text, values))
