"""A stored recording, read chunk by chunk."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.config import MAX_CHANNELS, Config
from rtemg.errors import InputError
from rtemg.files import naming, timebase
from rtemg.files.choosing import Choice, printable
from rtemg.files.contents import BLOCK_SAMPLES, Contents, note_once
from rtemg.results import Bools, Floats
from rtemg.stream import Chunk, Stimulus, StreamInfo

# No amplifier gives this much in any unit. Such a value is damage or a code for "missing".
MAX_VALUE = 1e15


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader or its library raises on a bad file into an `InputError` that names it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise InputError(f"{path}: {describe_failure(error)}") from error


def describe_failure(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, MemoryError):
        return "it is damaged, or too large for this computer's memory"
    return (
        f"it is damaged, or not the kind of file it seems ({printable(str(error)) or type(error).__name__})"
    )


class Recording:
    """The EMG channels of a file, in mV where the unit is known. `rtemg.read` makes one.

    Attributes:
        info: Name, rate, labels and units. A unit is "mV" or "unknown".
        format: The kind of file, in words.
        trigger_name: The signal or event channel that marks the stimuli; None if there is none.
        expected_samples: For progress bars. Text files and gaps make it an estimate.
        notes: What was assumed, left out or dropped. Reading the samples may add to them.
        settings: The engine's settings, if rtemg recorded this file.
    """

    def __init__(self, path: Path, contents: Contents, choice: Choice, unit: str | None) -> None:
        self.path, self._contents, self._choice = path, contents, choice
        signals = [contents.signals[index] for index in choice.emg]
        # In our own recordings, what is marked as mV has been converted already.
        converted = [contents.replay is not None and signal.unit != "unknown" for signal in signals]
        units = [s.unit if done else unit or s.unit for s, done in zip(signals, converted, strict=True)]
        factors = [naming.millivolts_per(name) for name in units]
        self._to_mv = np.array([factor or 1.0 for factor in factors])
        self.info = StreamInfo(
            name=str(path),
            sample_rate_hz=choice.rate_hz,
            labels=tuple(signal.label for signal in signals),
            units=tuple("mV" if factor else "unknown" for factor in factors),
        )
        self.format, self.notes, self.expected_samples = contents.format, contents.notes, signals[0].samples
        trigger = choice.trigger
        self.trigger_name = contents.signals[trigger].label if isinstance(trigger, int) else trigger
        self.settings = dict(contents.settings)
        if pair := self.settings.get("conduction_pair"):  # Its indices count the stored channels.
            kept = [choice.emg.index(channel) for channel in pair if channel in choice.emg]
            lost = {"conduction_pair": None, "spacing_mm": None}
            self.settings |= {"conduction_pair": tuple(kept)} if len(kept) == 2 else lost
        if trains := self.settings.get("evoked_by"):
            self.settings["evoked_by"] = tuple(trains[channel] for channel in choice.emg)
        if unit and (
            stated := {s.unit for s in signals if naming.millivolts_per(s.unit) not in (None, *factors)}
        ):
            self.notes.append(f"The file gives {', '.join(sorted(stated))}; {unit} was used, as asked.")

    def __repr__(self) -> str:
        info = self.info
        return (
            f"Recording({info.name!r}, {info.sample_rate_hz:g} Hz, labels={info.labels}, units={info.units})"
        )

    def config(self, **settings: Any) -> Config:
        """The engine's settings for this recording: its stored ones, if any, changed by `settings`."""
        rate_hz, channels = self.info.sample_rate_hz, len(self.info.labels)
        if channels > MAX_CHANNELS:
            raise InputError(
                f"{self.path} has {channels} channels; give --channels with at most {MAX_CHANNELS}"
            )
        try:
            config = Config(rate_hz, channels)
        except InputError as error:
            raise InputError(
                f"{self.path} cannot be analysed: {error}. If the rate is wrong, give --sample-rate"
            ) from error
        known = [field.name for field in dataclasses.fields(Config) if field.kw_only]
        if unknown := [name for name in settings if name not in known]:
            raise InputError(f"there is no setting {unknown[0]!r}; choose from: {', '.join(known)}")
        stored = {name: value for name, value in self.settings.items() if name in known}
        return dataclasses.replace(config, **stored | settings)

    def chunks(self) -> Iterator[Chunk]:
        """The whole recording, from its start, in pieces of bounded size. Lost samples are NaN."""
        source = self._sampled() if self._contents.replay is None else self._replayed(self._contents.replay())
        while True:
            with reading(self.path):
                chunk = next(source, None)
            if chunk is None:
                return
            yield chunk

    @property
    def emg_mv(self) -> Floats:
        """(samples, channels), read whole on first use."""
        return self._whole.emg_mv

    @property
    def trigger(self) -> Bools | None:
        """(samples,), or None without a trigger signal."""
        return self._whole.trigger

    @property
    def stimuli(self) -> tuple[Stimulus, ...]:
        """From an event channel or from recorded sync events."""
        return self._whole.stimuli

    @cached_property
    def _whole(self) -> Chunk:
        chunks = [Chunk(np.empty((0, len(self.info.labels)))), *self.chunks()]
        levels = [np.zeros(len(c.emg_mv), bool) if c.trigger is None else c.trigger for c in chunks]
        return Chunk(
            np.concatenate([chunk.emg_mv for chunk in chunks]),
            np.concatenate(levels) if any(chunk.trigger is not None for chunk in chunks) else None,
            tuple(stimulus for chunk in chunks for stimulus in chunk.stimuli),
        )

    def _replayed(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            chunk = chunk._replace(emg_mv=chunk.emg_mv.take(self._choice.emg, axis=1) * self._to_mv)
            yield chunk if self.trigger_name else chunk._replace(trigger=None, stimuli=())

    def _sampled(self) -> Iterator[Chunk]:
        contents, choice = self._contents, self._choice
        first, trigger = contents.signals[choice.emg[0]], choice.trigger
        columns = [*([] if choice.clock is None else [choice.clock.signal]), *choice.emg]
        emg = slice(len(columns) - len(choice.emg), len(columns))
        detector = None
        if isinstance(trigger, int) and contents.signals[trigger].group == first.group:
            columns.append(trigger)
            detector = _detector(choice.rate_hz)
        events = _Events(self._event_times_s() if detector is None else np.empty(0))
        blocks = contents.load(columns)
        if choice.clock is not None:
            blocks = timebase.fill_gaps(
                blocks, choice.clock.step, choice.rate_hz, contents.jitter_s, self.notes
            )
        # Events are on the file's own clock, whatever rate the user gives.
        rate_hz = first.rate_hz if first.rate_hz > 0 else choice.rate_hz
        start, fired = 0, False
        for rows in (b[at : at + BLOCK_SAMPLES] for b in blocks for at in range(0, len(b), BLOCK_SAMPLES)):
            emg_mv = np.multiply(rows[:, emg], self._to_mv, order="C")
            emg_mv[np.abs(emg_mv) > MAX_VALUE] = np.nan
            levels = None if detector is None else detector.process(np.ascontiguousarray(rows[:, -1]))
            if choice.clock is None or np.isnan(choice.clock.unit_s):
                times_s = first.start_s + np.arange(start, start + len(rows)) / rate_hz
            else:
                times_s = rows[:, 0] * choice.clock.unit_s
            stimuli = events.among(times_s, start, 0.5 / rate_hz)
            fired = fired or bool(stimuli) or (levels is not None and bool(levels.any()))
            yield Chunk(emg_mv, levels, stimuli)
            start += len(rows)
        if self.trigger_name and not fired:
            note_once(self.notes, f"{self.trigger_name} marks no stimulus. Give --trigger none to ignore it.")

    def _event_times_s(self) -> Floats:
        """The stimuli of an event channel, or of a trigger signal with another rate than the EMG."""
        trigger = self._choice.trigger
        if not isinstance(trigger, int):
            return np.empty(0) if trigger is None else self._contents.events[trigger]
        signal = self._contents.signals[trigger]
        if not signal.rate_hz > 0:
            raise InputError(
                f"{signal.label} has another length than the EMG and no rate; give another --trigger"
            )
        detector, start, high, edges = _detector(signal.rate_hz), 0, False, [np.empty(0, np.int64)]
        for block in self._contents.load([trigger]):
            levels = detector.process(np.ascontiguousarray(block[:, 0]))
            edges.append(start + np.flatnonzero(np.diff(levels, prepend=high) & levels))
            start, high = start + len(levels), bool(levels[-1])
        return signal.start_s + np.concatenate(edges) / signal.rate_hz


def _detector(rate_hz: float) -> Any:
    from rtemg.trigger import TriggerDetector

    return TriggerDetector(rate_hz)


class _Events:
    """Hands out each event once, with the sample nearest to it."""

    def __init__(self, times_s: Floats) -> None:
        self._times_s = np.sort(times_s[np.isfinite(times_s)])
        self._waiting = np.ones(len(self._times_s), bool)

    def among(self, times_s: Floats, start: int, half_step_s: float) -> tuple[Stimulus, ...]:
        if not len(self._times_s) or np.isnan(times_s[0]):
            return ()
        # The margin catches events that rounding or jitter puts between two blocks.
        margin_s = 2 * half_step_s + 1e-3
        low, high = np.searchsorted(self._times_s, (times_s[0] - margin_s, times_s[-1] + half_step_s))
        found = self._times_s[low:high][self._waiting[low:high]]
        self._waiting[low:high] = False
        rows = np.searchsorted(np.maximum.accumulate(times_s), found - half_step_s)
        return tuple(Stimulus(start + row) for row in np.unique(np.minimum(rows, len(times_s) - 1)).tolist())
