"""What the acquisition protocols carry. Sample numbers count from the start of a decoder's stream."""

import enum
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

MAX_CHANNELS = 128

SampleFormat = Literal["int16", "int32", "float32"]


class ProtocolError(ValueError):
    """An event cannot be put on the wire, or the other end speaks another version. Damage never raises."""


@dataclass(frozen=True, slots=True)
class Description:
    """A device's channels. It comes before the first `Samples`, and again whenever it changes.

    Attributes:
        labels: One per channel; none for a stimulator that does not sample.
        sample_rate_hz: None where the protocol does not tell.
        mv_per_count: One per channel, None for one that is not calibrated. By default none is.
        zero_counts: The count that means 0 mV, per channel. By default 0.
    """

    labels: tuple[str, ...]
    sample_rate_hz: float | None = None
    mv_per_count: tuple[float | None, ...] = ()
    zero_counts: tuple[int, ...] = ()
    sample_format: SampleFormat = "int16"
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "mv_per_count", self.mv_per_count or (None,) * self.channels)
        object.__setattr__(self, "zero_counts", self.zero_counts or (0,) * self.channels)
        if self.channels > MAX_CHANNELS:
            raise ProtocolError(f"{self.channels} channels are more than the limit of {MAX_CHANNELS}")
        if not self.channels == len(self.mv_per_count) == len(self.zero_counts):
            raise ProtocolError("labels, mv_per_count and zero_counts must have one item per channel")
        if self.sample_rate_hz is not None and not 0 < self.sample_rate_hz < math.inf:
            raise ProtocolError(f"sample_rate_hz is {self.sample_rate_hz}; give a positive number")
        if not all(scale is None or (scale and math.isfinite(scale)) for scale in self.mv_per_count):
            raise ProtocolError(f"mv_per_count is {self.mv_per_count}; give None or finite numbers but 0")

    @property
    def channels(self) -> int:
        return len(self.labels)

    def to_mv(self, counts: NDArray[Any]) -> NDArray[np.float64]:
        """(n, channels) counts in mV. A channel that is not calibrated only has its zero taken off."""
        if counts.dtype.kind == "f":
            counts = np.where(np.isfinite(counts), counts, np.nan)
        values = counts.astype(np.float64)
        if any(self.zero_counts):
            values -= self.zero_counts
        values *= [scale or 1.0 for scale in self.mv_per_count]
        return values


@dataclass(frozen=True, slots=True, eq=False)
class Samples:
    """(n, channels) counts that follow on from the previous `Samples` or `Gap`."""

    counts: NDArray[Any]


@dataclass(frozen=True, slots=True)
class Gap:
    """This many samples of every channel were lost here."""

    samples: int


@dataclass(frozen=True, slots=True)
class Reset:
    """The device started again, so an unknown time is missing here. A `Description` follows."""


@dataclass(frozen=True, slots=True)
class Sync:
    """A stimulus began at `sample`, which may not have arrived yet. Unknown settings are NaN."""

    sample: int
    current_ma: float = math.nan
    width_us: float = math.nan
    channel: int = 0


@dataclass(frozen=True, slots=True)
class Message:
    """Text from the device."""

    text: str


@dataclass(frozen=True, slots=True)
class Figures:
    """One channel's response to a pulse. It is valid if `flags` is 0; NaN was not measurable."""

    flags: int
    amplitude_mv: float = math.nan
    stretch: float = math.nan
    fatigue: float = math.nan
    mdf_hz: float = math.nan
    voluntary_rms_mv: float = math.nan
    fatigue_age_s: float = math.nan


@dataclass(frozen=True, slots=True)
class Feedback:
    """The response to one pulse, from the host.

    Attributes:
        sequence: Counts pulses, modulo 2**32.
        sample: The stimulus, modulo 2**32; on the acquisition port, by the device's own counter.
        age_ms: From the stimulus to the sending of this frame, up to 65535.
        figures: One per channel, from `first_channel` on.
        train: The series of stimuli that the pulse belongs to, counted from 0 in order of appearance.
        output: The stimulator's output that gave it, counted from 1; 0 where the host does not know.
    """

    sequence: int
    sample: int
    age_ms: int
    figures: tuple[Figures, ...]
    first_channel: int = 0
    train: int = 0
    output: int = 0


class Result(enum.IntEnum):
    """A stimulator's answer to a command. Anything but OK means that the command had no effect."""

    OK = 0
    NOT_ARMED = 1
    OUT_OF_RANGE = 2
    STALE = 3
    FAULT = 4
    UNSUPPORTED = 5


class Fault(enum.IntEnum):
    """Why a stimulator stopped by itself."""

    NONE = 0
    WATCHDOG = 1
    ELECTRODE = 2
    EMERGENCY_STOP = 3
    HARDWARE = 4


@dataclass(frozen=True, slots=True)
class Arm:
    """Allow stimulation, at zero output. `token` is that of the stimulator's latest `Ack` or `Status`."""

    sequence: int
    token: int
    watchdog_ms: int = 500


@dataclass(frozen=True, slots=True)
class Stimulate:
    """Start or change the train of an armed stimulator. With any setting at 0 it gives no pulses."""

    sequence: int
    current_ma: float
    width_us: float
    rate_hz: float
    channel: int = 0


@dataclass(frozen=True, slots=True)
class KeepAlive:
    """Restart the watchdog of an armed stimulator."""

    sequence: int


@dataclass(frozen=True, slots=True)
class Stop:
    """End all stimulation and disarm. It is always obeyed."""

    sequence: int


@dataclass(frozen=True, slots=True)
class Query:
    """Ask for the `Description` and, from a stimulator, the `Status`."""


@dataclass(frozen=True, slots=True)
class Ack:
    """The answer to the command numbered `sequence`, with the token as it is after that command."""

    sequence: int
    result: Result
    token: int


@dataclass(frozen=True, slots=True)
class Status:
    """A stimulator's state, and the settings that it really uses on `channel`."""

    armed: bool
    fault: Fault
    token: int
    current_ma: float = 0.0
    width_us: float = 0.0
    rate_hz: float = 0.0
    channel: int = 0


Command = Arm | Stimulate | KeepAlive | Stop
Event = Description | Samples | Gap | Reset | Sync | Message | Feedback | Command | Query | Ack | Status


def numbered_labels(channels: int) -> tuple[str, ...]:
    """Labels for a device that does not name its channels."""
    return tuple(f"ch{number}" for number in range(1, channels + 1))


def check_counts(counts: NDArray[Any], channels: int, limits: tuple[int, int] | None = None) -> None:
    """Refuse samples that an encoder would otherwise garble; `limits` are those of whole-number formats."""
    if counts.ndim != 2 or counts.shape[1] != channels or not channels:
        raise ProtocolError(f"samples have shape {counts.shape}; give (n, {channels})")
    if limits and counts.size:
        low, high = limits
        if counts.dtype.kind not in "iu" or counts.min() < low or counts.max() > high:
            raise ProtocolError(f"samples must be whole numbers from {low} to {high}")
