"""The user's choice of channels, unit, rate and part, for a file or a device."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

from rtemg.channels import naming
from rtemg.core.errors import InputError

SWEEPS, SAMPLES, CHANNELS = "sweeps", "samples", "channels"
_AXIS_NAMES = {"trials": SWEEPS, "epochs": SWEEPS, "frames": SWEEPS, "time": SAMPLES, "muscles": CHANNELS}


class Axes(NamedTuple):
    """What the user says that the axes of an array are, or the rows and the columns of a table.

    Attributes:
        channels: How many there are, where they share an axis with the sweeps; otherwise 0.
    """

    order: tuple[str, ...]
    channels: int = 0

    @classmethod
    def parse(cls, given: str | Sequence[str]) -> Self:
        """From words such as "channels,samples,sweeps" or "samples,sweeps,channels=2"."""
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        parts = [word.strip().lower().partition("=") for word in text.split(",")]
        plurals = (name if name == "time" else name.removesuffix("s") + "s" for name, _, _ in parts)
        order = tuple(_AXIS_NAMES.get(name, name) for name in plurals)
        counts = {name: count for name, (_, _, count) in zip(order, parts, strict=True) if count}
        count, others = counts.pop(CHANNELS, "0"), sorted(name for name in order if name != SAMPLES)
        shared = others == [CHANNELS, SWEEPS] and order[1] != SAMPLES
        known = others in ([SWEEPS], [CHANNELS], [CHANNELS, SWEEPS], [SWEEPS, SWEEPS])
        if (
            not known
            or order.count(SAMPLES) != 1
            or counts
            or not (count == "0" or (shared and count.isdecimal()))
        ):
            raise InputError(
                f"the axes are {given!r}; give sweeps, samples and channels in the file's order, "
                "such as channels,samples,sweeps or samples,sweeps"
            )
        return cls(order, int(count))

    @property
    def time_first(self) -> bool:
        return self.order[0] == SAMPLES

    def fitted(self, array: NDArray[Any]) -> NDArray[Any]:
        """The array with as many axes as these."""
        if array.ndim == 2 and self.channels and not array.shape[self.time_first] % self.channels:
            samples = array.shape[not self.time_first]
            array = array.reshape(
                [{SAMPLES: samples, CHANNELS: self.channels}.get(n, -1) for n in self.order]
            )
        if array.ndim != len(self.order):
            hint = ", or give a number of channels that divides them, as in samples,sweeps,channels=2"
            raise InputError(
                f"its shape is {array.shape}; name {array.ndim} axes in --axes{hint * (array.ndim == 2)}"
            )
        return array


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `rtemg.read`. None leaves a choice to the file."""

    channels: str | Sequence[str | int] | None = None
    trigger: str | None = None
    unit: str | None = None
    sample_rate_hz: float | None = None
    other: str | Sequence[str | int] | None = None
    dose: str | float | Sequence[float] | None = None
    sweep_onset_ms: float | None = None
    start_s: float | None = None
    stop_s: float | None = None
    axes: str | Sequence[str] | None = None

    def checked(self) -> Self:
        """Raises `InputError` for what is wrong whatever the file holds."""
        if self.unit is not None and naming.millivolts_per(self.unit) is None:
            raise InputError(f"the unit is {self.unit!r}; choose from V, mV, uV")
        rate_hz, onset_ms = self.sample_rate_hz, self.sweep_onset_ms
        if rate_hz is not None and not (isinstance(rate_hz, Real) and 0 < rate_hz < math.inf):
            raise InputError(f"the sample rate is {rate_hz!r}; give a number of Hz above 0")
        if onset_ms is not None and not (isinstance(onset_ms, Real) and 0 <= onset_ms < math.inf):
            raise InputError(
                f"the sweep onset is {onset_ms!r}; give the ms from a sweep's start to its stimulus"
            )
        start_s, stop_s = self.start_s or 0.0, math.inf if self.stop_s is None else self.stop_s
        if not (isinstance(start_s, Real) and isinstance(stop_s, Real) and 0 <= start_s < stop_s):
            raise InputError(
                f"the start is {start_s!r} and the stop {stop_s!r}; give seconds from 0, in order"
            )
        if self.axes is not None:
            Axes.parse(self.axes)
        return self


KEYWORDS = tuple(field.name for field in dataclasses.fields(ReadOptions))


def names_in(given: str | Sequence[str | int], labels: Collection[str]) -> Sequence[str | int]:
    """ "A,B" as a list, unless it is one of the `labels`."""
    if not isinstance(given, str):
        return given
    return [given] if given in labels else [name for name in given.split(",") if name.strip()]


def is_none(given: object) -> bool:
    return isinstance(given, str) and given.casefold() == "none"
