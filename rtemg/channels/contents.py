"""What each format's reader finds in a file, before any channel is chosen."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk, Note

# Samples handled at a time: enough to hide Python's overhead, few enough to keep memory flat.
BLOCK_SAMPLES = 8192
# Samples looked at to tell a clock or a trigger from a signal, and to measure the rate.
HEAD_SAMPLES = 32_768
# Signals in one file. No more than `config.MAX_CHANNELS` of them can be analysed at once.
MAX_SIGNALS = 2048
# No amplifier gives this much in any unit. Such a value is damage or a code for "missing".
MAX_VALUE = 1e15

Loader = Callable[[Sequence[int]], Iterator[Floats]]


@dataclass(eq=False)
class Signal:
    """One column, variable or channel, as the file describes it.

    Attributes:
        unit, kind: The file's own words, such as "uV" and "EMG"; empty if it has none.
        rate_hz: NaN unless the file states it.
        samples: An estimate in text files.
        group: Signals can be loaded together only if they share this.
        named: False if we made up the label.
        start_s: Time of the first sample on the clock of the file's events.
        offset_s: Added to the stamps of its time column, gives a time that all groups share.
        head: The first values, for formats that do not say what a signal is.
        row: The file has it as a row, and not as a column.
        rate_text: The rate as it is written, where a separator leaves it in doubt, as in "2.000".
    """

    label: str
    unit: str = ""
    rate_hz: float = math.nan
    samples: int = 0
    group: object = None
    kind: str = ""
    named: bool = True
    start_s: float = 0.0
    head: Floats | None = None
    offset_s: float = 0.0
    row: bool = False
    rate_text: str = ""


class Sweeps(NamedTuple):
    """Says that a file's rows are separate sweeps, one after another.

    Attributes:
        lengths: Of each sweep, in rows.
        onset: The row of the stimulus in each; None if the file does not say.
        doses, dose_unit: Each sweep's intensity, where no signal holds it.
        axes: The order in which the file has them, where its format leaves that open.
        grounds: What that order was inferred from. Empty with `axes` means that the user must settle it.
        onset_given: The user gave the onset, so it outranks a trigger.
    """

    lengths: Sequence[int] = ()
    onset: int | None = None
    doses: Sequence[float] = ()
    dose_unit: str = ""
    axes: Sequence[str] = ()
    grounds: str = ""
    onset_given: bool = False


@dataclass
class Contents:
    """A file, opened.

    Attributes:
        load: Yields (n, signals) blocks of the signals with these indices.
        events: Times in seconds, by the name of the event channel.
        notes: What the user should know about this reading. `load` may add to them.
        log, started: In our own recordings, the run's notes, and its date and time.
        lists: Short arrays that are named like a dose, and may hold one for each sweep.
        jitter_s: Jumps in the time stamps up to this size are no proof of lost samples.
        events_for: Where signals have clocks of their own, gives `events` on the clock of one.
        settings, replay, reference: In our own recordings, the engine's settings, the chunks as it got
            them, and the reference waves that it started with.
    """

    format: str
    signals: list[Signal]
    load: Loader
    events: Mapping[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    jitter_s: float = 0.0
    events_for: Callable[[Signal], Mapping[str, Floats]] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    replay: Callable[[], Iterator[Chunk]] | None = None
    sweeps: Sweeps | None = None
    reference: Floats | None = None
    log: Callable[[], Iterable[Note]] = tuple
    started: str = ""
    lists: Mapping[str, Floats] = field(default_factory=dict)


def note_once(notes: list[str], text: str) -> None:
    """Add a note, unless an earlier pass over the file already has."""
    if text not in notes:
        notes.append(text)


def as_floats(values: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):  # Casting a signalling NaN warns.
        return values.astype(np.float64)


def from_memory(columns: Sequence[NDArray[Any]]) -> Loader:
    """The loader for formats whose library reads a file whole."""

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        samples = min(len(columns[index]) for index in indices)
        for start in range(0, samples, BLOCK_SAMPLES):
            rows = slice(start, min(start + BLOCK_SAMPLES, samples))
            yield np.column_stack([as_floats(columns[index][rows]) for index in indices])

    return load


def check_signal_count(count: int) -> None:
    if not 0 < count <= MAX_SIGNALS:
        raise InputError(f"it has {count} signals; a file may have 1 to {MAX_SIGNALS}")
