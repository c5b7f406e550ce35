"""What a simulated rig is made of. Every setting is checked when it is built."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real

from firmware_bridge.events import MAX_CHANNELS

SHAPES = ("monophasic", "biphasic", "dual-biphasic", "absorbed-biphasic", "n-let")
# The pulse for which sizes are stated.
NOMINAL_MA, NOMINAL_US, NOMINAL_HZ = 30.0, 300.0, 30.0
ADC_RANGE_MV = 2500.0
_STIMULUS_LIMITS = {"current_ma": (0, 130), "width_us": (20, 2000), "rate_hz": (0.1, 100)}


def check(owner: object, **limits: tuple[float, float]) -> None:
    """Refuse attributes of `owner` that lie outside their limits. None passes."""
    _check(owner, limits, whole=False)


def check_whole(owner: object, **limits: tuple[float, float]) -> None:
    """As `check`, for whole numbers."""
    _check(owner, limits, whole=True)


def _check(owner: object, limits: dict[str, tuple[float, float]], *, whole: bool) -> None:
    for name, (low, high) in limits.items():
        value = getattr(owner, name)
        if value is None:
            continue
        if not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
            span = f"from {low:.10g} to {high:.10g}" if high < math.inf else f"of at least {low:g}"
            raise ValueError(f"{name} is {value!r}; give a {'whole ' * whole}number {span}")


@dataclass(frozen=True)
class Change:
    """New stimulator settings from `time_s` on; None keeps the old one."""

    time_s: float
    current_ma: float | None = None
    width_us: float | None = None
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        check(self, time_s=(0, math.inf), **_STIMULUS_LIMITS)


@dataclass(frozen=True)
class Train:
    """A scripted stimulator.

    Attributes:
        width_us: Of one phase.
        shape: One of `SHAPES`. An absorbed pulse returns its charge in a phase four times as long.
        spikes: In an N-let.
        ramp_s: The current rises from zero for this long, in each burst.
        burst_s: (on, off) times; None for one long train.
        locked: Pulses begin on a sample, as if one clock ran both. Otherwise the phase moves.
    """

    current_ma: float = NOMINAL_MA
    width_us: float = NOMINAL_US
    rate_hz: float = NOMINAL_HZ
    shape: str = "biphasic"
    spikes: int = 3
    start_s: float = 0.5
    stop_s: float = math.inf
    ramp_s: float = 0.0
    burst_s: tuple[float, float] | None = None
    changes: tuple[Change, ...] = ()
    locked: bool = False

    def __post_init__(self) -> None:
        check(self, start_s=(0, 1e6), stop_s=(0, math.inf), ramp_s=(0, 1e6), **_STIMULUS_LIMITS)
        check_whole(self, spikes=(2, 8))
        if self.shape not in SHAPES:
            raise ValueError(f"shape is {self.shape!r}; choose from {', '.join(SHAPES)}")
        if self.burst_s is not None and not (len(self.burst_s) == 2 and min(self.burst_s) > 0):
            raise ValueError(f"burst_s is {self.burst_s!r}; give (on, off), both above 0")


@dataclass(frozen=True)
class Muscle:
    """A pool of motor units. The wave's shape comes from the scenario's seed.

    Attributes:
        amplitude_mv: Peak to peak of the fresh M wave with every unit recruited; negative turns it over.
        half_ma: The current that recruits half of the pool with 300 µs pulses.
        latency_ms, duration_ms, velocity_m_s: Of the fresh wave.
        fresh_s: Stimulation that passes before anything changes.
        tire_s: Time constant of fatigue at 30 Hz with half of the pool active; inf for none.
        recover_s: Time constant of recovery at rest.
        max_stretch: The wave's time scale when exhausted.
        amplitude_loss: Share of the amplitude lost when exhausted; negative if it grows.
        potentiation: Share of the amplitude gained within the first seconds.
        variability: Standard deviation of the amplitude from pulse to pulse, as a share.
        h_reflex: Size of the H reflex over that of the M wave.
    """

    amplitude_mv: float = 8.0
    half_ma: float = NOMINAL_MA
    latency_ms: float = 4.0
    duration_ms: float = 14.0
    velocity_m_s: float = 4.0
    fresh_s: float = 2.0
    tire_s: float = 6.0
    recover_s: float = 10.0
    max_stretch: float = 1.5
    amplitude_loss: float = 0.65
    potentiation: float = 0.12
    variability: float = 0.005
    h_reflex: float = 0.0
    h_latency_ms: float = 30.0

    def __post_init__(self) -> None:
        check(self, amplitude_mv=(-1e3, 1e3), half_ma=(0.1, 1e3), latency_ms=(0, 40), duration_ms=(2, 50))
        check(self, velocity_m_s=(1, 10), fresh_s=(0, math.inf), max_stretch=(1, 3), amplitude_loss=(-2, 1))
        check(self, tire_s=(0.1, math.inf), recover_s=(0.1, math.inf), potentiation=(0, 1))
        check(self, variability=(0, 0.3), h_reflex=(0, 10), h_latency_ms=(5, 60))


@dataclass(frozen=True)
class Electrodes:
    """A grid, filled column by column: `rows` channels in a row follow each other along the fibres.

    Attributes:
        silent: Channels on another muscle, which see the artifact but no wave.
    """

    rows: int = 2
    spacing_mm: float = 8.0
    silent: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        check_whole(self, rows=(1, 16))
        check(self, spacing_mm=(0, 50))


@dataclass(frozen=True)
class Artifact:
    """What the stimulus leaves at the amplifier's input. Sizes are for 30 mA and 300 µs.

    Attributes:
        size_mv: Height of the first phase. It follows the current.
        tail_mv, tail_ms: Height and time constant of the electrode's discharge. It follows the charge.
        neighbours: (delay in ms, relative size) of other stimulator channels that fire with each pulse.
        variability: Standard deviation of the size from pulse to pulse, as a share.
    """

    size_mv: float = 8.0
    tail_mv: float = 0.0
    tail_ms: float = 3.0
    neighbours: tuple[tuple[float, float], ...] = ()
    variability: float = 0.01

    def __post_init__(self) -> None:
        check(self, size_mv=(-1e5, 1e5), tail_mv=(-1e3, 1e3), tail_ms=(0.05, 100), variability=(0, 0.3))
        if not all(0 <= delay_ms <= 50 and math.isfinite(size) for delay_ms, size in self.neighbours):
            raise ValueError(f"neighbours is {self.neighbours!r}; give (delay of 0 to 50 ms, size) pairs")


@dataclass(frozen=True)
class Amplifier:
    """Filters, gain and an ADC of ±2.5 V.

    Attributes:
        highpass_hz: First order; 0 for none.
        lowpass_hz: Butterworth of `lowpass_order`. By default at 0.4 of the sample rate, up to 5 kHz.
        filters_emg: False leaves the EMG as it is, so that only the artifact has a tail.
        hold_ms: Each phase that overloads the amplifier lasts this much longer.
    """

    gain: float = 200.0
    highpass_hz: float = 0.0
    lowpass_hz: float | None = None
    lowpass_order: int = 2
    filters_emg: bool = True
    hold_ms: float = 0.0
    bits: int = 16

    def __post_init__(self) -> None:
        check(self, gain=(0.1, 1e6), highpass_hz=(0, 100), lowpass_hz=(150, 50_000), hold_ms=(0, 20))
        check_whole(self, lowpass_order=(1, 8), bits=(8, 24))

    @property
    def range_mv(self) -> float:
        """The input at which it clips."""
        return ADC_RANGE_MV / self.gain


@dataclass(frozen=True)
class Background:
    """Everything that does not follow the stimulus.

    Attributes:
        noise_mv: RMS of white noise.
        offset_mv, drift_mv, mains_mv, ecg_mv, glitch_mv: Peak values on the first channel.
        harmonics: Size of the second, third, ... harmonic over the fundamental's.
        voluntary_mv: RMS of voluntary EMG at full effort.
        voluntary_start_s: The muscle rests until then.
        effort_period_s: Effort rises from nothing and falls again with this period; 0 for steady effort.
        glitch_times_s: When a spike of one sample hits every channel.
    """

    noise_mv: float = 0.01
    offset_mv: float = 0.0
    drift_mv: float = 0.0
    mains_mv: float = 0.0
    mains_hz: float = 50.0
    harmonics: tuple[float, ...] = (0.1, 0.3, 0.0, 0.1)
    voluntary_mv: float = 0.0
    voluntary_start_s: float = 0.0
    effort_period_s: float = 0.0
    ecg_mv: float = 0.0
    heart_bpm: float = 70.0
    glitch_mv: float = 8.0
    glitch_times_s: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check(self, **dict.fromkeys(("noise_mv", "drift_mv", "mains_mv", "voluntary_mv"), (0, 1e3)))
        check(self, **dict.fromkeys(("offset_mv", "ecg_mv", "glitch_mv"), (-1e3, 1e3)))
        check(self, mains_hz=(10, 400), heart_bpm=(30, 200))
        check(self, voluntary_start_s=(0, math.inf), effort_period_s=(0, math.inf))


@dataclass(frozen=True)
class Scenario:
    """A whole rig. With `train=None` nothing is stimulated until `Simulator.command` is called."""

    sample_rate_hz: float = 10_000
    channels: int = 1
    seed: int = 0
    train: Train | None = field(default_factory=Train)
    muscle: Muscle = field(default_factory=Muscle)
    electrodes: Electrodes = field(default_factory=Electrodes)
    artifact: Artifact = field(default_factory=Artifact)
    amplifier: Amplifier = field(default_factory=Amplifier)
    background: Background = field(default_factory=Background)

    def __post_init__(self) -> None:
        check(self, sample_rate_hz=(1_000, 50_000))
        check_whole(self, channels=(1, MAX_CHANNELS), seed=(0, math.inf))
        if not all(0 <= channel < self.channels for channel in self.electrodes.silent):
            raise ValueError(f"silent is {self.electrodes.silent}; channels are 0 to {self.channels - 1}")
