"""Which of a device's columns are the EMG and the trigger, by the same rules as for a file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtemg.config import MAX_CHANNELS, Config
from rtemg.errors import InputError
from rtemg.files import naming
from rtemg.files.choosing import choose
from rtemg.files.contents import Contents, Signal, from_memory
from rtemg.files.recording import MAX_VALUE
from rtemg.results import Bools, Floats
from rtemg.stream import StreamInfo


class Wishes(NamedTuple):
    """What the user says about a device's columns; None leaves it to the device."""

    channels: Sequence[str | int] | None = None
    trigger: str | None = None
    unit: str | None = None
    sample_rate_hz: float | None = None

    def checked(self) -> "Wishes":
        """With "A,B" split. Raises `InputError` for what is wrong whatever the device."""
        if self.unit is not None and naming.millivolts_per(self.unit) is None:
            raise InputError(f"the unit is {self.unit!r}; choose from V, mV, uV")
        if self.sample_rate_hz is not None:
            Config(self.sample_rate_hz)
        if isinstance(self.channels, str):
            return self._replace(channels=[name for name in self.channels.split(",") if name.strip()])
        return self

    @property
    def ignores_sync(self) -> bool:
        return self.trigger is not None and self.trigger.casefold() == "none"


class Layout:
    """Turns a device's columns into EMG in mV and a trigger.

    Args:
        bounded: The values come from whole counts, so none can be too large to be a signal.

    Attributes:
        notes: What was decided for the user, in sentences.
    """

    def __init__(self, name: str, signals: list[Signal], wishes: Wishes, *, bounded: bool = False) -> None:
        self._bounded = bounded
        contents = Contents("live", signals, from_memory([]))
        try:
            choice = choose(contents, wishes.channels, wishes.trigger, wishes.sample_rate_hz)
            if len(choice.emg) > MAX_CHANNELS:
                raise InputError(
                    f"it has {len(choice.emg)} channels; give --channels with at most {MAX_CHANNELS}"
                )
            Config(choice.rate_hz)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        factors = [naming.millivolts_per(wishes.unit or signals[index].unit) for index in choice.emg]
        self.info = StreamInfo(
            name,
            choice.rate_hz,
            tuple(signals[index].label for index in choice.emg),
            tuple("mV" if factor else "unknown" for factor in factors),
        )
        self.notes = [note.replace("The file", name) for note in contents.notes]
        self.has_trigger = isinstance(choice.trigger, int)
        self._trigger = choice.trigger if isinstance(choice.trigger, int) else 0
        self._detector = None
        if self.has_trigger:
            from rtemg.trigger import TriggerDetector  # a stimulator's port needs this package, but no numba

            self._detector = TriggerDetector(choice.rate_hz)
        self._emg = None if choice.emg == tuple(range(len(signals))) else np.array(choice.emg)
        self._to_mv = np.array([f or 1.0 for f in factors]) if set(factors) - {None, 1.0} else None

    def split(self, values: Floats) -> tuple[Floats, Bools | None]:
        """(n, columns), which may be changed in place, as (n, channels) and (n,)."""
        if not self._bounded:
            values[np.abs(values) > MAX_VALUE] = np.nan
        trigger = None
        if self._detector is not None:
            trigger = self._detector.process(np.ascontiguousarray(values[:, self._trigger]))
        emg_mv = values if self._emg is None else values.take(self._emg, axis=1)
        if self._to_mv is not None:
            emg_mv *= self._to_mv
        return emg_mv, trigger
