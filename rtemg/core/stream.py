"""What flows from a source, live or stored, through the engine to its outputs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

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


class Chunk(NamedTuple):
    """Samples that follow on from the previous chunk. Lost samples are rows of NaN, so time stays right.

    Attributes:
        emg_mv: (n, channels); n may be 0.
        trigger: (n,) bools, or None without a trigger channel.
        stimuli: Sync events and markers that arrived just before these samples.
        new_reference: Take the reference wave again, from the first of these samples on.
        received_s: When the last sample reached this process, as by `time.monotonic()`; NaN from a file.
        stamp_s: When the last sample was taken, on the local LSL clock; NaN if the source does not say.
    """

    emg_mv: Floats
    trigger: Bools | None = None
    stimuli: tuple[Stimulus, ...] = ()
    new_reference: bool = False
    received_s: float = math.nan
    stamp_s: float = math.nan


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


class _LadenChunk(Chunk):
    """A chunk with what has been added since its fields were released. It unpacks as any other."""

    dose: tuple[float, float] | None = None
    other: Floats | None = None
    changes: tuple[Change, ...] = ()

    def _replace(self, /, **fields: Any) -> Chunk:  # type: ignore[override]
        return _laden(Chunk(*self)._replace(**fields), self.dose, self.other, self.changes)


def _laden(
    chunk: Chunk, dose: tuple[float, float] | None, other: Floats | None, changes: tuple[Change, ...]
) -> Chunk:
    laden = _LadenChunk(*chunk)
    laden.dose, laden.other, laden.changes = dose, other, changes
    return laden


def with_dose(chunk: Chunk, dose: tuple[float, float] | None) -> Chunk:
    """`chunk`, carrying the arguments of `Engine.set_dose` if the dose changes at its first sample."""
    return chunk if dose is None else _laden(chunk, dose, other_of(chunk), changes_of(chunk))


def dose_of(chunk: Chunk) -> tuple[float, float] | None:
    return chunk.dose if isinstance(chunk, _LadenChunk) else None


def with_changes(chunk: Chunk, changes: Iterable[Change]) -> Chunk:
    """`chunk`, carrying these changes to single channels at its first sample, in place of any that it had."""
    changes = tuple(changes)
    return _laden(chunk, dose_of(chunk), other_of(chunk), changes) if changes or changes_of(chunk) else chunk


def changes_of(chunk: Chunk) -> tuple[Change, ...]:
    return chunk.changes if isinstance(chunk, _LadenChunk) else ()


def with_other(chunk: Chunk, other: Floats | None) -> Chunk:
    """`chunk`, carrying the (n, `StreamInfo.other_labels`) values that go with its samples."""
    return chunk if other is None else _laden(chunk, dose_of(chunk), other, changes_of(chunk))


def other_of(chunk: Chunk) -> Floats | None:
    return chunk.other if isinstance(chunk, _LadenChunk) else None


def other_values(chunk: Chunk, info: StreamInfo) -> Floats:
    """(n, other channels), with NaN for a chunk that has none, such as a gap."""
    other = other_of(chunk)
    return np.full((len(chunk.emg_mv), len(info.other_labels)), np.nan) if other is None else other


def part_of(chunk: Chunk, start: int, stop: int) -> Chunk:
    """These rows of `chunk`, without its stimuli. What happens at its first sample stays with that."""
    rows, other = slice(start, stop), other_of(chunk)
    trigger = None if chunk.trigger is None else chunk.trigger[rows]
    part = Chunk(chunk.emg_mv[rows], trigger, (), chunk.new_reference and not start, *chunk[4:])
    part = with_other(part, None if other is None else other[rows])
    return part if start else with_changes(with_dose(part, dose_of(chunk)), changes_of(chunk))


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
    """Something that happened during a run, for the log and the recording.

    Attributes:
        kind: "command", "state", "link" or "warning".
        text: One sentence with the reason.
        values: JSON-ready details, such as `current_ma` or `state`.
    """

    kind: str
    text: str
    values: Mapping[str, object]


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
