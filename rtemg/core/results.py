"""What the engine returns."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]


class Flag(enum.IntFlag):
    """Why a pulse's fatigue figures cannot be trusted on a channel."""

    NO_WAVE = 1
    CLIPPED = 2
    CUT_OFF = 4
    GAP = 8
    NO_REFERENCE = 16
    POOR_FIT = 32
    OTHER_MUSCLE = 64
    UNSURE = 128
    REJECTED = 256

    def __str__(self) -> str:
        """The reasons as written in tables, such as "clipped|gap"; empty for none."""
        return "|".join(str(flag.name).lower() for flag in self)


# These speak only of the comparison with the reference, so the wave's own figures still hold.
_UNCOMPARED = int(Flag.NO_REFERENCE | Flag.POOR_FIT)

# The per-channel figures of a pulse. New ones go last, as feedback and recordings keep this order.
FIGURES = (
    "amplitude_mv", "stretch", "fatigue", "first_phase_mv", "second_phase_mv", "latency_ms", "duration_ms",
    "area_mv_ms", "arv_mv", "rms_mv", "mnf_hz", "mdf_hz", "finsm5", "fit", "h_amplitude_mv",
    "voluntary_rms_mv", "velocity_m_s", "artifact_mv", "blanked_ms", "overlap", "fatigue_age_s",
    "h_latency_ms", "background_rms_mv", "amplitude_loss", "m_from_ms", "m_to_ms", "h_from_ms", "h_to_ms",
)  # fmt: skip
# In tables and feedback, the figures from this one on follow all other columns.
LATE_FIGURES = FIGURES.index("h_latency_ms")
# What is predicted of a force channel. It goes last in tables and feedback.
TORQUE = ("torque", "torque_error", "torque_age_s")
# The figures whose course over a run the engine follows.
TRENDED = (
    "amplitude_mv", "stretch", "area_mv_ms", "arv_mv", "rms_mv", "mnf_hz", "mdf_hz", "finsm5", "velocity_m_s",
)  # fmt: skip


class _Figure:
    """One row of a pulse's figures, cut out only when it is asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._row = FIGURES.index(name)

    def __get__(self, pulse: "Pulse", owner: type) -> Floats:
        if pulse is None:
            return self
        row: Floats = pulse._figures[self._row]
        return row


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Pulse:
    """One stimulus and the response to it. Arrays hold one value per channel; NaN was not measurable.

    Attributes:
        index: Pulses before this one.
        sample, time_s: Onset of the stimulus, from the start of the stream.
        reported_sample: How many samples the engine needed to have seen to report this pulse.
        seen: An artifact shows in the EMG. False for a trigger with nothing behind it.
        current_ma, width_us: As told by the stimulator, else NaN.
        flags: `Flag` bits; 0 where the pulse is valid.
        wave_mv: (samples, channels) of clean signal from the onset on.
        train: The series of stimuli that it belongs to, from 0 in order of appearance. Reports call 0 "T1".
        output, muscle: In a closed loop, the output that gave it, from 1, and its EMG channel's label.
        other: In a session or an analysis, each of `StreamInfo.other_labels` at the stimulus.
        torque, torque_error, torque_age_s: There, with a force channel: its value at the stimulus as the
            earlier M waves predict it, the RMS of that prediction's recent errors, and the time since the
            sensor last gave a value. The first two have the channel's unit.
        edits: In an analysis with edits, what the user has changed on each channel, in words.
    """

    index: int
    sample: int
    time_s: float
    reported_sample: int
    seen: bool
    current_ma: float
    width_us: float
    flags: NDArray[np.int64]
    wave_mv: Floats
    _figures: Floats
    train: int = 0
    output: int = 0
    muscle: str = ""
    other: tuple[float, ...] = ()
    torque: float = math.nan
    torque_error: float = math.nan
    torque_age_s: float = math.nan
    edits: tuple[str, ...] = ()

    amplitude_mv = _Figure()
    """Peak to peak of the M wave."""
    stretch = _Figure()
    """Time scale against the reference wave: 1 fresh, 1.25 a quarter wider."""
    fatigue = _Figure()
    """1 - 1/stretch, smoothed over valid pulses, within 0..1. An invalid pulse repeats the last value."""
    first_phase_mv = _Figure()
    """Signed peak of the earlier of the two main phases."""
    second_phase_mv = _Figure()
    """Signed peak of the later one."""
    latency_ms = _Figure()
    """From the stimulus to the start of the wave."""
    duration_ms = _Figure()
    """From the start of the wave to its end."""
    area_mv_ms = _Figure()
    """Rectified area."""
    arv_mv = _Figure()
    """Average rectified value, over a window of fixed length."""
    rms_mv = _Figure()
    """Root mean square, over the same window."""
    mnf_hz = _Figure()
    """Mean frequency."""
    mdf_hz = _Figure()
    """Median frequency."""
    finsm5 = _Figure()
    """Dimitrov's index: spectral moment -1 over moment 5, from 8 to 500 Hz."""
    fit = _Figure()
    """Correlation with the stretched reference wave, up to 1."""
    h_amplitude_mv = _Figure()
    """Peak to peak of a reflex, or of what lies within `Config.h_window_ms`."""
    voluntary_rms_mv = _Figure()
    """RMS of what earlier periods do not predict."""
    velocity_m_s = _Figure()
    """Conduction velocity, on both channels of `Config.conduction_pair`."""
    artifact_mv = _Figure()
    """Peak to peak of what was cut out."""
    blanked_ms = _Figure()
    """How much was cut out."""
    overlap = _Figure()
    """Overlap of the artifact's and the wave's wavelet maxima: 0 well apart, 1 inseparable."""
    fatigue_age_s = _Figure()
    """Time since the valid pulse that `fatigue` last learnt from: 0 on a valid one, NaN before the first."""
    h_latency_ms = _Figure()
    """From the stimulus to the start of the reflex."""
    background_rms_mv = _Figure()
    """RMS of the clean signal in the 50 ms before the stimulus, without earlier waves."""
    amplitude_loss = _Figure()
    """1 - amplitude over the fresh wave's at that dose, smoothed like `fatigue`. Negative if it has grown."""
    m_from_ms = _Figure()
    """Start of the window in which the M wave was measured."""
    m_to_ms = _Figure()
    """Its end."""
    h_from_ms = _Figure()
    """Start of the window in which the reflex was measured."""
    h_to_ms = _Figure()
    """Its end."""

    @property
    def measured(self) -> Bools:
        """Where the wave's own figures, such as amplitude, latency and area, can be trusted."""
        measured: Bools = self.flags & ~_UNCOMPARED == 0
        return measured

    @property
    def valid(self) -> Bools:
        """Where the fatigue figures can be trusted too."""
        valid: Bools = self.flags == 0
        return valid

    @property
    def reasons(self) -> tuple[str, ...]:
        """`flags` in words, such as "clipped|gap"; empty where valid."""
        return tuple(str(Flag(bits)) for bits in self.flags.tolist())

    def __repr__(self) -> str:
        with np.printoptions(precision=3):
            return (
                f"Pulse(index={self.index}, time_s={self.time_s:.4f}, valid={self.valid}, "
                f"amplitude_mv={self.amplitude_mv}, fatigue={self.fatigue})"
            )


class Output(NamedTuple):
    """What one call of the engine made final. The arrays are the caller's to keep.

    Attributes:
        clean_mv: (m, channels), following on from the previous output. NaN where the input had a gap.
        blanked: (m, channels), true where the artifact was cut out.
        pulses: One for each stimulus whose response is now complete.
    """

    clean_mv: Floats
    blanked: Bools
    pulses: tuple[Pulse, ...]


@dataclass(frozen=True)
class Layout:
    """Where artifact, M wave and reflex lie on one channel, in ms after the stimulus.

    Attributes:
        mask_ms: Where the stimulus's mask ends.
        m_window_ms, h_window_ms: (from, to), or None where there is no such wave.
        sure: False while the M window is in doubt. Its pulses then have `Flag.UNSURE`.
        given: The user has given a window.
    """

    mask_ms: float
    m_window_ms: tuple[float, float] | None
    h_window_ms: tuple[float, float] | None
    sure: bool
    given: bool


class Trend(NamedTuple):
    """The course of one figure over the valid pulses since the reference was taken, per channel.

    Attributes:
        start: Its mean over the first valid pulses.
        relative: Its smoothed present value over `start`.
        slope_pct_s: Slope of the straight line through it, in % of the line's first value per second.
        area_ratio: 1 - mean / start: 0 if level, positive if falling, negative if rising.
    """

    start: Floats
    relative: Floats
    slope_pct_s: Floats
    area_ratio: Floats


@dataclass(frozen=True)
class Stats:
    """What the engine has counted and measured so far.

    Attributes:
        samples, pulses: Taken in and reported.
        gaps, gap_samples: Stretches in which every channel was NaN, and their total length.
        bounced_triggers: Triggers ignored because they followed another too closely.
        missing_triggers: Pulses found in the EMG where a trigger was due but did not come.
        unseen_triggers: Triggers with no artifact in the EMG.
        trigger_offset_ms: From trigger to artifact; NaN until measured.
        mains_hz: The hum being removed; NaN if there is none.
    """

    samples: int
    pulses: int
    gaps: int
    gap_samples: int
    bounced_triggers: int
    missing_triggers: int
    unseen_triggers: int
    trigger_offset_ms: float
    mains_hz: float
