"""What a simulated rig is made of. Every setting is checked when it is built."""

import math
from dataclasses import dataclass, field

from firmware_bridge.events import MAX_CHANNELS
from hil_sim.checks import check, check_whole

SHAPES = ("monophasic", "biphasic", "dual-biphasic", "absorbed-biphasic", "n-let")
MONTAGES = ("bipolar", "belly-tendon")
MAX_MA, MAX_OUTPUTS = 130, 8
# The pulse for which sizes are stated.
NOMINAL_MA, NOMINAL_US, NOMINAL_HZ = 30.0, 300.0, 30.0
ADC_RANGE_MV = 2500.0
_STIMULUS_LIMITS = {"current_ma": (0, MAX_MA), "width_us": (20, 2000), "rate_hz": (0.1, 100)}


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
        doublet_ms: Each burst has one more pulse, this long after its first.
        drift_ma_s: Added to the current for each second since `start_s`.
        swing, swing_s: The current swings by this share either way, as a sine of this period.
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
    doublet_ms: float | None = None
    drift_ma_s: float = 0.0
    swing: float = 0.0
    swing_s: float = 2.0

    def __post_init__(self) -> None:
        check(self, start_s=(0, 1e6), stop_s=(0, math.inf), ramp_s=(0, 1e6), **_STIMULUS_LIMITS)
        check(self, doublet_ms=(2, 50), drift_ma_s=(-100, 100), swing=(0, 1), swing_s=(0.1, 1e6))
        check_whole(self, spikes=(2, 8))
        if self.shape not in SHAPES:
            raise ValueError(f"shape is {self.shape!r}; choose from {', '.join(SHAPES)}")
        if self.burst_s is not None and not (len(self.burst_s) == 2 and min(self.burst_s) > 0):
            raise ValueError(f"burst_s is {self.burst_s!r}; give (on, off), both above 0")
        period_ms = 1e3 / max([self.rate_hz, *(change.rate_hz or 0 for change in self.changes)])
        if self.doublet_ms and self.doublet_ms >= period_ms:
            raise ValueError(
                f"doublet_ms is {self.doublet_ms:g}; give less than the period, {period_ms:g} ms"
            )


@dataclass(frozen=True)
class Fibres:
    """Fibres of finite length in a volume conductor, whose wave changes shape as well as width.

    Attributes:
        montage: "bipolar" is a pair along the fibres; "belly-tendon" gives a long second phase.
        unevenness: The units' slowing differs from its mean by up to this share of it.
        slide_mm: How far the muscle moves under the skin as it contracts in each burst.
    """

    montage: str = "bipolar"
    unevenness: float = 0.3
    slide_mm: float = 0.0

    def __post_init__(self) -> None:
        check(self, unevenness=(0, 1), slide_mm=(-20, 20))
        if self.montage not in MONTAGES:
            raise ValueError(f"montage is {self.montage!r}; choose from {', '.join(MONTAGES)}")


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
        fibres: None gives a wave of one shape, whose true stretch is exact.
        torque_nm: Of the fresh muscle in a fused tetanus of every unit; negative for an antagonist.
        twitch_ms: From a stimulus to the peak of its twitch.
        force_loss: Share of the force lost when exhausted. It goes sooner and returns later than the wave.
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
    fibres: Fibres | None = None
    torque_nm: float = 60.0
    twitch_ms: float = 60.0
    force_loss: float = 0.8

    def __post_init__(self) -> None:
        check(self, amplitude_mv=(-1e3, 1e3), half_ma=(0.1, 1e3), latency_ms=(0, 40), duration_ms=(2, 50))
        check(self, velocity_m_s=(1, 10), fresh_s=(0, math.inf), max_stretch=(1, 3), amplitude_loss=(-2, 1))
        check(self, tire_s=(0.1, math.inf), recover_s=(0.1, math.inf), potentiation=(0, 1))
        check(self, variability=(0, 0.3), h_reflex=(0, 10), h_latency_ms=(5, 60))
        check(self, torque_nm=(-1e3, 1e3), twitch_ms=(10, 200), force_loss=(0, 1))


@dataclass(frozen=True)
class Joint:
    """The joint that all muscles act on. Its sensors' torque and angle are two more channels.

    Attributes:
        deg_per_nm, settle_s: How far a steady torque turns it against a spring, and its time constant.
        noise_nm: RMS of the torque sensor's noise.
        sensor_until_s: From then on the torque sensor is gone, and its channel is NaN.
    """

    deg_per_nm: float = 1.0
    settle_s: float = 0.1
    noise_nm: float = 0.05
    sensor_until_s: float = math.inf

    def __post_init__(self) -> None:
        check(self, deg_per_nm=(0, 100), settle_s=(0.01, 10), noise_nm=(0, 100), sensor_until_s=(0, math.inf))


@dataclass(frozen=True)
class Electrodes:
    """A grid, filled column by column: `rows` channels in a row follow each other along the fibres.

    Attributes:
        silent: Channels on another muscle, which see the artifact but no wave.
        crosstalk: Up to this share of a muscle's wave reaches the channels of other outputs' muscles.
    """

    rows: int = 2
    spacing_mm: float = 8.0
    silent: tuple[int, ...] = ()
    crosstalk: float = 0.0

    def __post_init__(self) -> None:
        check_whole(self, rows=(1, 16))
        check(self, spacing_mm=(0, 50), crosstalk=(0, 1))


@dataclass(frozen=True)
class Artifact:
    """What the stimulus leaves at the amplifier's input. Sizes are for 30 mA and 300 µs.

    Attributes:
        size_mv: Height of the first phase. It follows the current.
        tail_mv, tail_ms: Height and time constant of the electrode's discharge. It follows the charge.
        neighbours: (delay in ms, relative size) of other stimulator channels that fire with each pulse.
        variability: Standard deviation of the size from pulse to pulse, as a share.
        blunt_ms: A smooth hump of this width, which follows the charge, replaces the current's shape.
        ringing, ringing_hz: A blunt artifact is followed by a damped sine of this relative size.
        reach: Up to this share of it reaches the channels of other outputs' muscles.
    """

    size_mv: float = 8.0
    tail_mv: float = 0.0
    tail_ms: float = 3.0
    neighbours: tuple[tuple[float, float], ...] = ()
    variability: float = 0.01
    blunt_ms: float | None = None
    ringing: float = 0.0
    ringing_hz: float = 250.0
    reach: float = 0.5

    def __post_init__(self) -> None:
        check(self, size_mv=(-1e5, 1e5), tail_mv=(-1e3, 1e3), tail_ms=(0.05, 100), variability=(0, 0.3))
        check(self, blunt_ms=(1, 20), ringing=(0, 1), ringing_hz=(50, 1000), reach=(0, 10))
        if self.ringing and not self.blunt_ms:
            raise ValueError("ringing needs blunt_ms; to make a sharp artifact ring, set Amplifier.resonance")
        if not all(0 <= delay_ms <= 50 and math.isfinite(size) for delay_ms, size in self.neighbours):
            raise ValueError(f"neighbours is {self.neighbours!r}; give (delay of 0 to 50 ms, size) pairs")


@dataclass(frozen=True)
class Amplifier:
    """Filters, gain and an ADC of ±2.5 V.

    Attributes:
        highpass_hz: Butterworth of `highpass_order`; 0 for none.
        lowpass_hz: Butterworth of `lowpass_order`. By default at 0.4 of the sample rate, up to 5 kHz.
        filters_emg: False leaves the EMG as it is, so that only the artifact has a tail.
        hold_ms: Each phase that overloads the amplifier lasts this much longer.
        resonance: Multiplies the Q of the low-pass's sharpest pair of poles, so that it rings.
    """

    gain: float = 200.0
    highpass_hz: float = 0.0
    lowpass_hz: float | None = None
    lowpass_order: int = 2
    filters_emg: bool = True
    hold_ms: float = 0.0
    bits: int = 16
    highpass_order: int = 1
    resonance: float = 1.0

    def __post_init__(self) -> None:
        check(self, gain=(0.1, 1e6), highpass_hz=(0, 100), lowpass_hz=(150, 50_000), hold_ms=(0, 20))
        check_whole(self, lowpass_order=(1, 8), bits=(8, 24), highpass_order=(1, 4))
        check(self, resonance=(1, 10))
        if self.resonance > 1 and self.lowpass_order == 1:
            raise ValueError("a first-order low-pass cannot ring; give a lowpass_order of at least 2")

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
        hum_spike_mv: Peak of narrow spikes in step with the mains, as a dimmer or a rectifier makes them.
        hum_spikes: In each cycle of the mains; two have opposite signs.
        hum_spike_channels: Those that pick them up; None for all.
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
    hum_spike_mv: float = 0.0
    hum_spikes: int = 1
    hum_spike_channels: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        check(self, **dict.fromkeys(("noise_mv", "drift_mv", "mains_mv", "voluntary_mv"), (0, 1e3)))
        check(self, **dict.fromkeys(("offset_mv", "ecg_mv", "glitch_mv", "hum_spike_mv"), (-1e3, 1e3)))
        check(self, mains_hz=(10, 400), heart_bpm=(30, 200))
        check(self, voluntary_start_s=(0, math.inf), effort_period_s=(0, math.inf))
        check_whole(self, hum_spikes=(1, 2))


@dataclass(frozen=True)
class Output:
    """A further output of the stimulator, and the muscle that it drives.

    Attributes:
        channels: Those that lie on this muscle; none for a muscle that is not recorded.
        train: None stimulates nothing until `Simulator.command` is called for this output.
    """

    channels: tuple[int, ...]
    train: Train | None = field(default_factory=Train)
    muscle: Muscle = field(default_factory=Muscle)
    artifact: Artifact = field(default_factory=Artifact)


@dataclass(frozen=True)
class Scenario:
    """A whole rig. With `train=None` nothing is stimulated until `Simulator.command` is called.

    Attributes:
        train, muscle, artifact: Of output 0, whose muscle lies under all channels that `others` leave.
        others: Outputs 1, 2 and so on.
        joint: None gives no torque and no angle.
    """

    sample_rate_hz: float = 10_000
    channels: int = 1
    seed: int = 0
    train: Train | None = field(default_factory=Train)
    muscle: Muscle = field(default_factory=Muscle)
    electrodes: Electrodes = field(default_factory=Electrodes)
    artifact: Artifact = field(default_factory=Artifact)
    amplifier: Amplifier = field(default_factory=Amplifier)
    background: Background = field(default_factory=Background)
    others: tuple[Output, ...] = ()
    joint: Joint | None = None

    def __post_init__(self) -> None:
        check(self, sample_rate_hz=(1_000, 50_000))
        check_whole(self, channels=(1, MAX_CHANNELS - 2 * bool(self.joint)), seed=(0, math.inf))
        if len(self.others) >= MAX_OUTPUTS:
            raise ValueError(f"others has {len(self.others)} outputs; give at most {MAX_OUTPUTS - 1}")
        taken = tuple(channel for output in self.others for channel in output.channels)
        for name, channels in (
            ("silent is", self.electrodes.silent),
            ("hum_spike_channels is", self.background.hum_spike_channels or ()),
            ("the other outputs' muscles lie under channels", taken),
        ):
            if not all(channel in range(self.channels) for channel in channels):
                raise ValueError(f"{name} {channels}; channels are 0 to {self.channels - 1}")
        if len(set(taken)) < len(taken):
            raise ValueError(f"the other outputs' muscles lie under channels {taken}; give each channel once")
