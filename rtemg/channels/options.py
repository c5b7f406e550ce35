"""The user's choice of channels, unit, rate and part, for a file or a device."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

from rtemg.channels import naming
from rtemg.core.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `rtemg.read`. None leaves a choice to the file."""

    channels: str | Sequence[str | int] | None = None
    trigger: str | None = None
    unit: str | None = None
    sample_rate_hz: float | None = None
    other: str | Sequence[str | int] | None = None
    dose: str | Sequence[float] | None = None
    sweep_onset_ms: float | None = None
    start_s: float | None = None
    stop_s: float | None = None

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
        return self


KEYWORDS = tuple(field.name for field in dataclasses.fields(ReadOptions))


def names_in(given: str | Sequence[str | int], labels: Collection[str]) -> Sequence[str | int]:
    """ "A,B" as a list, unless it is one of the `labels`."""
    if not isinstance(given, str):
        return given
    return [given] if given in labels else [name for name in given.split(",") if name.strip()]


def is_none(given: object) -> bool:
    return isinstance(given, str) and given.casefold() == "none"
