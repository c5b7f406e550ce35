"""Which of a device's columns are the EMG and the trigger, by the same rules as for a file."""

import dataclasses
from typing import Self

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import MAX_VALUE, Contents, Signal
from rtemg.channels.markers import level_reader
from rtemg.channels.options import ReadOptions, is_none
from rtemg.channels.roles import is_in_doubt
from rtemg.channels.selection import choose
from rtemg.core.config import MAX_CHANNELS, Config
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk

# How much of a device's signal is looked at, where names do not say which columns are EMG.
LOOK_S = 0.5


class DeviceOptions(ReadOptions):
    """What the user says about a device's columns; None leaves it to the device."""

    def checked(self) -> Self:
        if self.sample_rate_hz is not None:
            Config(self.sample_rate_hz)
        return super().checked()

    @property
    def ignores_sync(self) -> bool:
        return is_none(self.trigger)

    def need_a_look(self, signals: list[Signal]) -> bool:
        """Whether the first `LOOK_S` of values should be put into `Signal.head` before `Columns` is made."""
        return self.channels is None and len(signals) > 1 and any(map(is_in_doubt, signals))


class Columns:
    """Turns a device's columns into EMG in mV, a trigger and other channels.

    Args:
        bounded: The values come from whole counts, so none can be too large to be a signal.

    Attributes:
        notes: What was decided for the user, in sentences.
    """

    def __init__(
        self, name: str, signals: list[Signal], options: DeviceOptions, *, bounded: bool = False
    ) -> None:
        self._bounded = bounded
        for signal in signals:  # Only a stated scale makes counts a voltage, but "grip (N)" is no EMG.
            if naming.is_other_quantity(unit := naming.split_unit(signal.label)[1]):
                signal.unit = signal.unit or unit
        contents = Contents("live", signals, lambda indices: iter(()))
        try:
            choice = choose(contents, dataclasses.replace(options, dose="none"))
            if len(choice.emg) > MAX_CHANNELS:
                raise InputError(
                    f"it has {len(choice.emg)} channels; give --channels with at most {MAX_CHANNELS}"
                )
            Config(choice.rate_hz)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        factors = [naming.millivolts_per(options.unit or signals[index].unit) for index in choice.emg]
        self.info = choice.info(name, signals, factors)
        self.notes = [note.replace("The file", name) for note in contents.notes]
        self.has_trigger = isinstance(choice.trigger, int)
        self._trigger = choice.trigger if isinstance(choice.trigger, int) else 0
        if self.has_trigger:
            self._levels_of = level_reader(
                signals[self._trigger], choice.verdicts[self._trigger], choice.rate_hz
            )
        self._other = np.array(choice.other) if choice.other else None
        self._emg = None if choice.emg == tuple(range(len(signals))) else np.array(choice.emg)
        self._to_mv = np.array([f or 1.0 for f in factors]) if set(factors) - {None, 1.0} else None

    def chunk(self, values: Floats) -> Chunk:
        """(n, columns), which may be changed in place, as a chunk."""
        if not self._bounded:
            values[np.abs(values) > MAX_VALUE] = np.nan
        trigger = self._levels_of(values[:, self._trigger]) if self.has_trigger else None
        other = None if self._other is None else values.take(self._other, axis=1)
        emg_mv = values if self._emg is None else values.take(self._emg, axis=1)
        if self._to_mv is not None:
            emg_mv *= self._to_mv
        return Chunk(emg_mv, trigger, other=other)
