"""What to stimulate with, what never to exceed, and what a device can do."""

import math
from dataclasses import KW_ONLY, dataclass, fields
from typing import NamedTuple

from rtemg.core import checks
from rtemg.core.errors import InputError

# Half the shortest watchdog time of a Hasomed device, so that the host always acts first.
MAX_STALE_S = 0.6
BURST_RAMP_S = 0.1
# A burst with fewer pulses at its full dose gives nothing to judge the muscle or the electrodes by.
LEAST_BURST_PERIODS = 3
# What a policy may ask for beyond a train at the set rate, by the names in its `asks_for`.
FEATURES = {"rate": "change the rate", "single": "give single pulses", "doublet": "give doublets"}
# The intervals that every device with doublets can give.
DOUBLET_MS = (10.0, 40.0)
# Keeps 0.3 / 0.1 from rounding down to 2.
_ROUNDING_SLACK = 1e-9


class Dose(NamedTuple):
    """One pulse's current and the width of each of its phases. No current means no stimulation."""

    current_ma: float
    width_us: float

    @property
    def charge_uc(self) -> float:
        """Per phase."""
        return self.current_ma * self.width_us / 1000


class Drive(NamedTuple):
    """A dose and its rate: all that a policy can set, and so all that a rule can bound."""

    current_ma: float
    width_us: float
    rate_hz: float

    @property
    def dose(self) -> Dose:
        return Dose(self.current_ma, self.width_us)


class Single(NamedTuple):
    """One pulse outside a train, or two that are `doublet_ms` apart."""

    dose: Dose
    doublet_ms: float | None = None


def lesser(one: Drive, other: Drive) -> Drive:
    return Drive(*map(min, one, other))


def greater(one: Drive, other: Drive) -> Drive:
    return Drive(*map(max, one, other))


@dataclass(frozen=True)
class Stimulation:
    """The set train of one output, which its policy starts from.

    Attributes:
        current_ma, width_us: The set dose. Only valid M waves can lead the output past it.
        rate_hz: Unless the policy asks for another. Single pulses come no faster either.
        channel: The stimulator's output, counted from 1 as on its panel.
        emg_channel: The EMG channel on the stimulated muscle: its label, or its index from 0.
        on_s, off_s: The length of each burst, ramp included, and of the pause after it. By default the
            train has no pauses.
        ramp_s: After a pause, the current returns in this time to where it was. By default that is 0.1 s
            with `on_s`. Without either, every start is as slow as the first.
        phase_s: How long after the start of stimulation this output's first burst begins.
        bursts: The output ends after this many. By default it does not.
    """

    current_ma: float
    _: KW_ONLY
    width_us: float = 300
    rate_hz: float = 30
    channel: int = 1
    emg_channel: int | str = 0
    on_s: float | None = None
    off_s: float | None = None
    ramp_s: float | None = None
    phase_s: float = 0
    bursts: int | None = None

    def __post_init__(self) -> None:
        for name in ("current_ma", "width_us", "rate_hz"):
            checks.positive(name, getattr(self, name))
        checks.whole("channel", self.channel, 1)
        if not isinstance(self.emg_channel, str):
            checks.whole("emg_channel", self.emg_channel, 0)
        checks.seconds("phase_s", self.phase_s)
        if self.ramp_s is not None:
            checks.seconds("ramp_s", self.ramp_s)
        if (self.on_s, self.off_s, self.bursts) != (None, None, None):
            self._check_bursts()

    def _check_bursts(self) -> None:
        if self.on_s is None or self.off_s is None:
            raise InputError("bursts need both on_s and off_s")
        checks.positive("on_s", self.on_s)
        checks.positive("off_s", self.off_s)
        if self.bursts is not None:
            checks.whole("bursts", self.bursts, 1)
        ramp_s = BURST_RAMP_S if self.ramp_s is None else self.ramp_s
        if self.on_s < (least_s := ramp_s + LEAST_BURST_PERIODS / self.rate_hz):
            raise InputError(
                f"on_s is {self.on_s:g}, but a ramp of {ramp_s:g} s and {LEAST_BURST_PERIODS} pulses at "
                f"{self.rate_hz:g} Hz take {least_s:.2g} s; give a longer on_s or a shorter ramp_s"
            )


@dataclass(frozen=True)
class Limits:
    """What no policy can exceed. The maximum current has no default, as it depends on the person.

    Attributes:
        max_charge_uc: Per phase.
        max_rise_ma_s, max_rise_us_s: How fast current and width may grow. They may fall at once.
        max_step_ma: How much the current may grow from one pulse to the next.
        max_run_s: From the first pulse, rests included.
        stale_s: Stimulation stops when the newest EMG is this old. At most 0.6.
    """

    max_current_ma: float
    _: KW_ONLY
    max_width_us: float = 500
    max_rate_hz: float = 100
    max_charge_uc: float = 50
    max_rise_ma_s: float = 20
    max_rise_us_s: float = 200
    max_run_s: float = 600
    stale_s: float = 0.25
    max_step_ma: float = 20

    def __post_init__(self) -> None:
        for limit in fields(self):
            checks.positive(limit.name, getattr(self, limit.name))
        if self.stale_s > MAX_STALE_S:
            raise InputError(f"stale_s is {self.stale_s:g}; give at most {MAX_STALE_S:g}")


class Scale(NamedTuple):
    """The values that a device can give for one setting: multiples of `step` from `low` to `high`."""

    low: float
    high: float
    step: float

    def floor(self, value: float) -> float:
        """The greatest step that exceeds neither `value` nor `high`."""
        return round(math.floor(min(value, self.high) / self.step + _ROUNDING_SLACK) * self.step, 9)

    def ceil(self, value: float) -> float:
        return round(math.ceil(value / self.step - _ROUNDING_SLACK) * self.step, 9)


class Capabilities(NamedTuple):
    """What a stimulator can give. `current_ma.low` is its smallest current above zero.

    Attributes:
        features: Those of `FEATURES` that it has.
    """

    name: str
    channels: int
    current_ma: Scale
    width_us: Scale
    period_ms: Scale
    features: frozenset[str] = frozenset()


def fit(stimulation: Stimulation, limits: Limits, device: Capabilities) -> tuple[Dose, float]:
    """The set dose and period in ms as the device will give them: never more, nor more often, than asked.

    Raises:
        InputError: The set train is past a limit or outside the device's range.
    """
    asked = Dose(stimulation.current_ma, stimulation.width_us)
    for name, value, limit in (
        ("current_ma", asked.current_ma, "max_current_ma"),
        ("width_us", asked.width_us, "max_width_us"),
        ("rate_hz", stimulation.rate_hz, "max_rate_hz"),
        ("the charge per phase in µC", asked.charge_uc, "max_charge_uc"),
    ):
        if value > getattr(limits, limit):
            raise InputError(f"{name} is {value:g}, which is above {limit} = {getattr(limits, limit):g}")
    for name, value, low, high in (
        ("channel", stimulation.channel, 1, device.channels),
        ("current_ma", asked.current_ma, device.current_ma.low, device.current_ma.high),
        ("width_us", asked.width_us, device.width_us.low, device.width_us.high),
        ("rate_hz", stimulation.rate_hz, 1000 / device.period_ms.high, 1000 / device.period_ms.low),
    ):
        if not low <= value <= high:
            raise InputError(f"{name} is {value:g}, but the {device.name} gives only {low:g} to {high:g}")
    if limits.max_step_ma < (least_ma := max(device.current_ma.low, device.current_ma.step)):
        raise InputError(
            f"max_step_ma is {limits.max_step_ma:g}, but the {device.name} steps by {least_ma:g}"
        )
    dose = Dose(device.current_ma.floor(asked.current_ma), device.width_us.floor(asked.width_us))
    return dose, device.period_ms.ceil(1000 / stimulation.rate_hz)
