"""The engine's settings, checked when they are built."""

import math
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Literal

from rtemg.core import checks
from rtemg.core.errors import InputError

MIN_SAMPLE_RATE_HZ, MAX_SAMPLE_RATE_HZ = 1_000, 50_000
MAX_CHANNELS = 128
MAX_TRAINS = 16
# A device clock may run this much off its nominal rate, also at the ends of the range.
CLOCK_TOLERANCE = 0.01
# A response must end this soon after its stimulus to be reported within 60 ms.
MAX_RESPONSE_MS = 50.0

Window = tuple[float, float] | None

WAVELETS = (
    "haar", "db2", "db3", "sym2", "sym3", "gaus1", "gaus2", "gaus3",
    "coif2", "coif3", "morl", "meyr", "dmey", "shan1-1",
)  # fmt: skip
DENOISE_WAVELETS = ("db2", "db6", "db8", "dmey")


@dataclass(frozen=True)
class Config:
    """Settings of an `Engine`. The defaults need no tuning from 1 to 50 kHz and at any gain.

    Attributes:
        sample_rate_hz: 1,000 to 50,000.
        channels: 1 to 128.
        fill: What replaces the artifact: a smooth "bridge", or "zero" as in the 2015 paper.
        mains_hz: 50 or 60, "auto" to find out, or "off" to leave the hum in.
        m_window_ms: Where the M wave lies, (from, to) after the stimulus. Found by default.
        h_window_ms: Where to measure the H reflex, (from, to) after the stimulus. Found by default.
        wavelet: Mother wavelet of the artifact mask.
        denoise: Wavelet with which each M wave is denoised before it is measured. None by default.
        smoothing_s: Time constant of `fatigue`; 0 for none.
        conduction_pair: Indices of two channels along the fibres, for conduction velocity.
        spacing_mm: Distance between those two channels.
        evoked_by: For each channel, the `Pulse.train` that evokes its wave, or "auto". Found by default.
            A train's name in the report also serves: "T1" is train 0.
    """

    sample_rate_hz: float = 10_000
    channels: int = 1
    _: KW_ONLY
    fill: Literal["bridge", "zero"] = "bridge"
    mains_hz: float | Literal["auto", "off"] = "auto"
    m_window_ms: tuple[float, float] | None = None
    h_window_ms: tuple[float, float] | None = None
    wavelet: str = "haar"
    denoise: str | None = None
    smoothing_s: float = 0.5
    conduction_pair: tuple[int, int] | None = None
    spacing_mm: float | None = None
    evoked_by: tuple[int | Literal["auto"], ...] | None = None

    def __post_init__(self) -> None:
        rate_hz = checks.number("sample_rate_hz", self.sample_rate_hz, 0, math.inf)
        highest_hz = MAX_SAMPLE_RATE_HZ * (1 + CLOCK_TOLERANCE)
        if not MIN_SAMPLE_RATE_HZ * (1 - CLOCK_TOLERANCE) <= rate_hz <= highest_hz:
            raise InputError(
                f"sample_rate_hz is {rate_hz:g}, but M waves can be analysed only "
                f"from {MIN_SAMPLE_RATE_HZ} to {MAX_SAMPLE_RATE_HZ} Hz"
            )
        self._set("sample_rate_hz", rate_hz)
        self._set("channels", checks.whole("channels", self.channels, 1, MAX_CHANNELS))
        self._set("smoothing_s", checks.number("smoothing_s", self.smoothing_s, 0, 60))
        _choice("fill", self.fill, ("bridge", "zero"))
        _choice("mains_hz", self.mains_hz, ("auto", "off", 50, 60))
        _choice("wavelet", self.wavelet, WAVELETS)
        _choice("denoise", self.denoise, (None, *DENOISE_WAVELETS))
        self._check_windows()
        self._check_conduction()
        self._check_trains()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_windows(self) -> None:
        m_window_ms, h_window_ms = checked_windows(self.sample_rate_hz, self.m_window_ms, self.h_window_ms)
        self._set("m_window_ms", m_window_ms)
        self._set("h_window_ms", h_window_ms)

    def _check_conduction(self) -> None:
        if (self.conduction_pair is None) != (self.spacing_mm is None):
            raise InputError("conduction velocity needs both conduction_pair and spacing_mm")
        if self.conduction_pair is not None:
            first, second = (
                checks.whole("a channel of conduction_pair", channel, 0, self.channels - 1)
                for channel in _pair("conduction_pair", self.conduction_pair)
            )
            if first == second:
                raise InputError(f"conduction_pair names channel {first} twice; give two different channels")
            self._set("conduction_pair", (first, second))
            self._set("spacing_mm", checks.number("spacing_mm", self.spacing_mm, 1, 200))

    def _check_trains(self) -> None:
        if (trains := self.evoked_by) is None:
            return
        if not isinstance(trains, tuple | list) or len(trains) != self.channels:
            raise InputError(
                f'evoked_by is {trains!r}; give a train or "auto" for each of the {self.channels} channels'
            )
        self._set("evoked_by", tuple(train if train == "auto" else _train_index(train) for train in trains))


SETTINGS = tuple(field.name for field in fields(Config) if field.kw_only)


def check_setting_names(names: Iterable[str]) -> None:
    if unknown := [name for name in names if name not in SETTINGS]:
        raise InputError(f"there is no setting {unknown[0]!r}; choose from {', '.join(SETTINGS)}")


def _train_index(train: object) -> int:
    names = [f"T{number}" for number in range(1, MAX_TRAINS + 1)]
    if isinstance(train, str) and train.upper() in names:
        return names.index(train.upper())
    return checks.whole("a train of evoked_by", train, 0, MAX_TRAINS - 1)


def checked_windows(sample_rate_hz: float, m_window_ms: object, h_window_ms: object) -> tuple[Window, Window]:
    """The M and H windows as floats, if they can be measured at this rate."""

    def checked(name: str, window: object) -> Window:
        if window is None:
            return None
        start, stop = (checks.number(name, edge, 0, MAX_RESPONSE_MS) for edge in _pair(name, window))
        if (stop - start) * sample_rate_hz < 3e3:
            raise InputError(f"{name} is {window!r}; give (from, to) at least 3 samples apart")
        return start, stop

    first, second = checked("m_window_ms", m_window_ms), checked("h_window_ms", h_window_ms)
    if first and second and second[0] < first[1]:
        raise InputError(f"h_window_ms {second} must start after m_window_ms {first}")
    return first, second


def checked_channel(channel: object, channels: int) -> int:
    return checks.whole("channel", channel, 0, channels - 1)


def _choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")


def _pair(name: str, value: object) -> tuple[object, object]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} is {value!r}; give two numbers")
    return value[0], value[1]
