"""A stored recording, read chunk by chunk."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, note_once
from rtemg.channels.options import ReadOptions
from rtemg.channels.selection import Choice
from rtemg.core.config import MAX_CHANNELS, SETTINGS, Config, check_setting_names
from rtemg.core.errors import InputError
from rtemg.core.results import Bools, Floats
from rtemg.core.stream import Change, Chunk, Stimulus, other_values, part_of
from rtemg.core.text import printable
from rtemg.files.sampling import Sampler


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
        start: The samples of the file before those that are read.
        sweeps: How many separate sweeps the file holds; 0 for a continuous recording.
    """

    def __init__(
        self, path: Path, contents: Contents, choice: Choice, unit: str | ReadOptions | None
    ) -> None:
        options = unit if isinstance(unit, ReadOptions) else ReadOptions(unit=unit)
        unit, self._options = options.unit, options
        self.path, self._contents, self._choice = path, contents, choice
        signals = [contents.signals[index] for index in choice.emg]
        # In our own recordings, what is marked as mV has been converted already.
        converted = [contents.replay is not None and signal.unit != "unknown" for signal in signals]
        units = [s.unit if done else unit or s.unit for s, done in zip(signals, converted, strict=True)]
        factors = [naming.millivolts_per(name) for name in units]
        self._to_mv = np.array([factor or 1.0 for factor in factors])
        info = choice.info(str(path), contents.signals, factors)
        self.info = dataclasses.replace(info, dose_unit=_dose_unit(contents, choice))
        self.start = round((options.start_s or 0) * choice.rate_hz)
        self._stop = math.inf if options.stop_s is None else options.stop_s * choice.rate_hz
        self.format, self.notes, self.expected_samples = contents.format, contents.notes, signals[0].samples
        self.expected_samples = max(0, int(min(self.expected_samples, self._stop)) - self.start)
        self.sweeps = len(contents.sweeps.lengths) if contents.sweeps else 0
        trigger = choice.trigger
        self.trigger_name = contents.signals[trigger].label if isinstance(trigger, int) else trigger
        self.settings = dict(contents.settings)
        if pair := self.settings.get("conduction_pair"):  # Its indices count the stored channels.
            kept = [choice.emg.index(channel) for channel in pair if channel in choice.emg]
            lost = {"conduction_pair": None, "spacing_mm": None}
            self.settings |= {"conduction_pair": tuple(kept)} if len(kept) == 2 else lost
        if trains := self.settings.get("evoked_by"):
            self.settings["evoked_by"] = tuple(trains[channel] for channel in choice.emg)
        stated = {s.unit for s in signals if naming.millivolts_per(s.unit) not in (None, *factors)}
        if unit and stated:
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
        check_setting_names(settings)
        stored = {name: value for name, value in self.settings.items() if name in SETTINGS}
        return dataclasses.replace(config, **stored | settings)

    def chunks(self) -> Iterator[Chunk]:
        """The whole recording, from its start, in pieces of bounded size. Lost samples are NaN."""
        replay, fired = self._contents.replay, False
        with reading(self.path):
            source = (
                self._replayed(replay())
                if replay
                else Sampler(self._contents, self._choice, self._to_mv).chunks()
            )
        if self.start or self._stop < math.inf:
            source = _excerpt(source, self.start, self._stop, self.info.sample_rate_hz)
        while True:
            with reading(self.path):
                chunk = next(source, None)
            if chunk is None:
                break
            fired = fired or bool(chunk.stimuli) or (chunk.trigger is not None and bool(chunk.trigger.any()))
            yield chunk
        if self.trigger_name and not fired and not replay:
            note_once(self.notes, f"{self.trigger_name} marks no stimulus. Give --trigger none to ignore it.")

    @property
    def other(self) -> Floats:
        """(samples, `info.other_labels`): force, angle and the like, at the rate of the EMG."""
        return other_values(self._whole, self.info)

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
            other=np.concatenate([other_values(chunk, self.info) for chunk in chunks]),
        )

    def _replayed(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """Our own recordings have the other channels after the EMG, and either may be chosen as either."""
        places = {stored: place for place, stored in enumerate(self._choice.emg)}
        for chunk in chunks:
            values = chunk.emg_mv if chunk.other is None else np.hstack((chunk.emg_mv, chunk.other))
            if not len(values):
                values = np.empty((0, len(self._contents.signals)))
            chunk = chunk._replace(
                emg_mv=values.take(self._choice.emg, axis=1) * self._to_mv,
                other=None if chunk.other is None else values.take(np.array(self._choice.other, np.intp), 1),
                changes=(c._replace(channel=places[c.channel]) for c in chunk.changes if c.channel in places),
            )
            yield chunk if self.trigger_name else chunk._replace(trigger=None, stimuli=())


def _dose_unit(contents: Contents, choice: Choice) -> str:
    if contents.sweeps and len(contents.sweeps.doses):
        unit = contents.sweeps.dose_unit
    else:
        unit = "mA" if choice.current is None else contents.signals[choice.current].unit
    return "mA" if naming.milliamperes_per(unit) else printable(unit) or "unknown"


def _excerpt(chunks: Iterable[Chunk], start: int, stop: float, rate_hz: float) -> Iterator[Chunk]:
    """The samples from `start` to before `stop`, counted anew from 0, with the doses and windows then."""
    at, dose = 0, None
    waiting: list[Stimulus] = []
    changes: dict[tuple[type, int], Change] = {}
    for chunk in chunks:
        length, dose = len(chunk.emg_mv), chunk.dose or dose
        changes |= {(type(change), change.channel): change for change in chunk.changes}
        waiting += [
            one._replace(sample=one.sample - start) for one in chunk.stimuli if start <= one.sample < stop
        ]
        if at + length > start:
            part = part_of(chunk, max(start - at, 0), math.ceil(min(stop - at, length)))
            yield part._replace(stimuli=tuple(waiting), dose=dose, changes=changes.values())
            waiting, dose, changes = [], None, {}
        if (at := at + length) >= stop:
            return
    if at <= start:
        raise InputError(f"it lasts {at / rate_hz:g} s, so nothing follows --start {start / rate_hz:g}")
