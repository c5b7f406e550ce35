"""What a policy is shown and what it answers, and the simplest one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from rtemg.control.recent import KEPT_S
from rtemg.control.settings import Dose
from rtemg.core.errors import InputError
from rtemg.core.results import Floats, Pulse
from rtemg.core.stream import Note


class _SituationFields(NamedTuple):
    time_s: float
    pulse: Pulse | None
    channel: int
    set_dose: Dose
    ceiling: Dose
    step: Dose
    output: Dose
    running: bool


class Situation(_SituationFields):
    """What a policy is shown: once for each pulse, and about every 20 ms without one.

    Attributes:
        time_s: Signal time, from the start of the stream.
        pulse: The pulse just reported, or None.
        channel: Index of the watched channel in the pulse's arrays.
        set_dose: The set current and width, as the device gives them. A step by hand changes it.
        ceiling: The most current now allowed at the set width, and the most width at the set current.
        step: The device's resolution. A demand is rounded down to it.
        output: What the device is giving.
        running: Current flows and its ramp is over. With a pulse, that was so when the pulse was given.
        rate_hz: The rate of `output`.
        refused: Why less was last given than the policy had asked for; empty if it was not.
        voluntary_mv: RMS of the voluntary EMG on the watched channel, with or without stimulation.
        latest: By each EMG channel's label, its muscle's latest pulse.
        other: By its label, the newest value of force, angle and each other channel.
        sample_rate_hz: That of `clean_mv`.

    It unpacks as the first eight, as released. The others are given and read by name.
    """

    rate_hz = voluntary_mv = sample_rate_hz = math.nan
    refused = ""
    latest: Mapping[str, Pulse] = MappingProxyType({})
    other: Mapping[str, float] = MappingProxyType({})
    clean: Sequence[Floats] = ()

    def __new__(
        cls,
        time_s: float,
        pulse: Pulse | None,
        channel: int,
        set_dose: Dose,
        ceiling: Dose,
        step: Dose,
        output: Dose,
        running: bool,
        *,
        rate_hz: float = math.nan,
        refused: str = "",
        voluntary_mv: float = math.nan,
        latest: Mapping[str, Pulse] | None = None,
        other: Mapping[str, float] | None = None,
        sample_rate_hz: float = math.nan,
        clean: Sequence[Floats] = (),
    ) -> Self:
        now = tuple.__new__(cls, (time_s, pulse, channel, set_dose, ceiling, step, output, running))
        now.rate_hz, now.refused, now.voluntary_mv = rate_hz, refused, voluntary_mv
        now.latest, now.other, now.sample_rate_hz, now.clean = (
            latest or {},
            other or {},
            sample_rate_hz,
            clean,
        )
        return now

    def _replace(self, /, **fields: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | fields)

    @property
    def clean_mv(self) -> Floats:
        """(samples, channels) of the last half second of clean EMG, with its M waves. It is the caller's."""
        clean_mv = np.concatenate(self.clean) if self.clean else np.empty((0, self.channel + 1))
        return clean_mv[-round(KEPT_S * self.sample_rate_hz) :] if self.sample_rate_hz > 0 else clean_mv

    def figure(self, name: str) -> float | None:
        """A figure of the watched channel, such as "fatigue"; None unless this is a valid pulse."""
        if self.pulse is None or not self.pulse.seen or self.pulse.flags[self.channel]:
            return None
        value = float(getattr(self.pulse, name)[self.channel])
        return value if math.isfinite(value) else None


class _DemandFields(NamedTuple):
    current_ma: float
    width_us: float | None
    reason: str


class Demand(_DemandFields):
    """A policy's answer. No current is a rest; no width is the set width. The reason goes in the log.

    Attributes:
        rate_hz: The train's rate, if not the set one.
        single: Give no train, but one pulse now.
        doublet_ms: Give no train, but two pulses now, 10 to 40 ms apart.
        note: For the log. A warning may be repeated, and is told once for each `cause` in its values.
        done: End this output for good.

    It unpacks as the first three, as released. The others are given and read by name.
    """

    rate_hz: float | None = None
    single: bool = False
    doublet_ms: float | None = None
    note: Note | None = None
    done: bool = False

    def __new__(
        cls,
        current_ma: float,
        width_us: float | None = None,
        reason: str = "",
        *,
        rate_hz: float | None = None,
        single: bool = False,
        doublet_ms: float | None = None,
        note: Note | None = None,
        done: bool = False,
    ) -> Self:
        demand = tuple.__new__(cls, (current_ma, width_us, reason))
        demand.rate_hz, demand.single, demand.doublet_ms = rate_hz, single, doublet_ms
        demand.note, demand.done = note, done
        return demand

    def _replace(self, /, **fields: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | fields)

    @property
    def features(self) -> set[str]:
        """What the policy's `asks_for` must list for this."""
        if self.doublet_ms is not None:
            return {"doublet"}
        return {"single"} if self.single else set() if self.rate_hz is None else {"rate"}


Policy = Callable[[Situation], Demand | float]
"""Any callable that answers with a `Demand` or a current in mA. docs/policies.md lists the attributes by
which it can declare what it needs."""


def same_run(now: Situation, asked_s: float) -> float:
    """`now.time_s`, unless time has gone back: state from an earlier run must not set this run's dose."""
    if now.time_s < asked_s:
        raise InputError("it remembers an earlier run; give each run a new instance")
    return now.time_s


def warning(trouble: tuple[str, str] | None) -> Note | None:
    """The note for a cause and its sentence."""
    return trouble and Note("warning", trouble[1], {"cause": trouble[0]})


@dataclass
class Constant:
    """Ramps to the set current and stays there."""

    needs_pulses = False

    def __call__(self, now: Situation) -> Demand:
        return Demand(now.set_dose.current_ma, reason="constant stimulation")
