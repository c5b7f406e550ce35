"""What flows from a source, live or stored, through the engine to its outputs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from rtemg.core.config import Window
from rtemg.core.results import Bools, Floats, Output


class Stimulus(NamedTuple):
    """News of one stimulus from outside the EMG: a sync event or a marker.

    Attributes:
        sample: When it happened, counted from the start of the stream. It may lie before or after the
            chunk that it is passed with, and is snapped to the artifact nearby.
        current_ma, width_us: The stimulator's settings, if known.
    """

    sample: int
    current_ma: float = math.nan
    width_us: float = math.nan


@dataclass(frozen=True)
class StreamInfo:
    """A source's description of itself.

    Attributes:
        name: The port, stream or file, for people to read.
        labels: One per EMG channel.
        units: Of each channel's values in a `Chunk`: "mV", or "unknown" where they are not calibrated.
        other_labels, other_units: Of force, angle and other channels that come with the EMG. Their units
            are the source's own, and may be empty.
        dose_unit: Of the stimuli's `current_ma`: "mA", or a file's own unit where that is no current.
    """

    name: str
    sample_rate_hz: float
    labels: tuple[str, ...]
    units: tuple[str, ...]
    other_labels: tuple[str, ...] = ()
    other_units: tuple[str, ...] = ()
    dose_unit: str = "mA"


class ChannelDose(NamedTuple):
    """The dose of the output that evokes one channel's wave, as for `Engine.set_dose`."""

    current_ma: float
    width_us: float
    channel: int


class ChannelWindows(NamedTuple):
    """One channel's windows, as for `Engine.set_windows`."""

    channel: int
    m_window_ms: Window = None
    h_window_ms: Window = None


Change = ChannelDose | ChannelWindows


class _ChunkFields(NamedTuple):
    emg_mv: Floats
    trigger: Bools | None
    stimuli: tuple[Stimulus, ...]
    new_reference: bool
    received_s: float
    stamp_s: float


class Chunk(_ChunkFields):
    """Samples that follow on from the previous chunk. Lost samples are rows of NaN, so time stays right.

    Attributes:
        emg_mv: (n, channels); n may be 0.
        trigger: (n,) bools, or None without a trigger channel.
        stimuli: Sync events and markers that arrived just before these samples.
        new_reference: Take the reference wave again, from the first of these samples on.
        received_s: When the last sample reached this process, as by `time.monotonic()`; NaN from a file.
        stamp_s: When the last sample was taken, on the local LSL clock; NaN if the source does not say.
        other: (n, `StreamInfo.other_labels`), or None, as in a gap.
        dose: The arguments of `Engine.set_dose`, if the dose changes at the first sample.
        changes: To single channels, at the first sample.
        invented: These samples were not recorded, and only keep two sweeps apart. They are not measured.

    It unpacks as the first six, as released. The others are given and read by name.
    """

    other: Floats | None = None
    dose: tuple[float, float] | None = None
    changes: tuple[Change, ...] = ()
    invented: bool = False

    def __new__(
        cls,
        emg_mv: Floats,
        trigger: Bools | None = None,
        stimuli: tuple[Stimulus, ...] = (),
        new_reference: bool = False,
        received_s: float = math.nan,
        stamp_s: float = math.nan,
        *,
        other: Floats | None = None,
        dose: tuple[float, float] | None = None,
        changes: Iterable[Change] = (),
        invented: bool = False,
    ) -> Self:
        chunk = tuple.__new__(cls, (emg_mv, trigger, stimuli, new_reference, received_s, stamp_s))
        chunk.other, chunk.dose, chunk.changes, chunk.invented = other, dose, tuple(changes), invented
        return chunk

    def _replace(self, /, **fields: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | fields)


def other_values(chunk: Chunk, info: StreamInfo) -> Floats:
    """(n, other channels), with NaN for a chunk that has none, such as a gap."""
    shape = len(chunk.emg_mv), len(info.other_labels)
    return np.full(shape, np.nan) if chunk.other is None else chunk.other


def part_of(chunk: Chunk, start: int, stop: int) -> Chunk:
    """These rows of `chunk`, without its stimuli. What happens at its first sample stays with that."""
    trigger, other = (None if rows is None else rows[start:stop] for rows in (chunk.trigger, chunk.other))
    part = chunk._replace(emg_mv=chunk.emg_mv[start:stop], trigger=trigger, other=other, stimuli=())
    return part._replace(new_reference=False, dose=None, changes=()) if start else part


class Step(NamedTuple):
    """One chunk and what the engine made of it. The last step of a run has an empty chunk and the flush.

    Attributes:
        start: Samples before this chunk.
        clean_start: Clean samples before this output.
    """

    start: int
    chunk: Chunk
    clean_start: int
    output: Output


class Note(NamedTuple):
    """An entry of a run's log, to be stored and shown. Nothing in a run acts on one.

    Attributes:
        kind: "command", "state", "link", "warning", or "note" for the user's own.
        text: One sentence with the reason.
        values: JSON-ready details, such as `current_ma` or `state`.
    """

    kind: str
    text: str
    values: Mapping[str, object]

    @property
    def state(self) -> str:
        """The state that stimulation has entered; empty in any other note."""
        return str(self.values.get("state", ""))

    @property
    def sample(self) -> int | None:
        """How far the run had come."""
        return sample if isinstance(sample := self.values.get("sample"), int) else None


class Health(NamedTuple):
    """How a live run is doing; figures not yet known are NaN.

    Attributes:
        rate_hz: Samples per second of the host's clock.
        latency_ms: Recent time from a sample's arrival to its feedback leaving.
        backlog_ms: Signal that has arrived and waits to be processed.
        state: The safety supervisor's state; empty without a stimulator.
        current_ma: The current last commanded.
    """

    connected: bool = True
    rate_hz: float = math.nan
    gaps: int = 0
    lost_samples: int = 0
    bad_frames: int = 0
    latency_ms: float = math.nan
    backlog_ms: float = math.nan
    state: str = ""
    current_ma: float = math.nan


class Sink(Protocol):
    """Takes the steps of a run. It must not change their arrays, which other sinks share."""

    def publish(self, step: Step) -> None: ...

    def close(self) -> None: ...
