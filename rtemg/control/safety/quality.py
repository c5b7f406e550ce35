"""Tells a recording that is failing, or is of another muscle, from a muscle that tires."""

import statistics
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rtemg.control.settings import Dose
from rtemg.core.results import Flag, Floats, Pulse
from rtemg.core.stream import StreamInfo

# The usual size of wave and artifact is the median over this many pulses.
RECENT_PULSES = 20
# Fatigue is too slow to take a quarter of the wave within them. This many such waves in a row are no chance.
SUDDEN_SHARE, SUDDEN_PULSES = 0.75, 4
# A dose within this share of another counts as no lower.
SAME_DOSE = 0.98
# Fatigue leaves the artifact alone, so one that fades with the wave means a loose electrode. It must fall
# both for its current and from its largest, as a clipped artifact does not grow with the current.
FADED_SHARE, SHRUNK_SHARE = 0.85, 0.95
# A wave this many times larger on another channel, over this many pulses, is not the watched muscle's.
ELSEWHERE_FACTOR, ELSEWHERE_PULSES = 2.5, 7


class _Size(NamedTuple):
    wave_mv: float
    artifact_mv: float
    current_ma: float
    width_us: float


class SignalQuality:
    """Watches one channel's responses to steady stimulation.

    Attributes:
        doubt: A short name and a clause for what is wrong, for good; None until then.
    """

    def __init__(self, info: StreamInfo, channel: int) -> None:
        self.doubt: tuple[str, str] | None = None
        self._info, self._channel = info, channel
        self._recent: deque[_Size] = deque(maxlen=RECENT_PULSES)
        self._first: _Size | None = None
        self._largest_artifact_mv, self._drops = 0.0, 0
        self._waves_mv: list[Floats] = []

    @property
    def suspicious(self) -> bool:
        """The latest wave fell suddenly, though it is too early to say that this lasts."""
        return self._drops > 0

    def compare_channels(self, pulse: Pulse, explained: Collection[int]) -> None:
        """`explained` are the channels on muscles that other outputs are driving."""
        if len(self._waves_mv) >= ELSEWHERE_PULSES:
            return
        info, channel = self._info, self._channel
        ours = pulse.measured & [unit == info.units[channel] for unit in info.units]
        ours[list(explained)] = False
        # A wave that is clipped, cut off or unsure may be there, but its size is unknown.
        unknown = Flag.CLIPPED | Flag.CUT_OFF | Flag.GAP | Flag.UNSURE
        if not ours.any() or int(pulse.flags[channel]) & unknown:
            return
        self._waves_mv.append(np.where(ours, np.nan_to_num(pulse.amplitude_mv), 0.0))
        if len(self._waves_mv) == ELSEWHERE_PULSES:
            sizes = np.median(self._waves_mv, axis=0)
            if sizes[largest := int(sizes.argmax())] > ELSEWHERE_FACTOR * sizes[channel]:
                self.doubt = self.doubt or (
                    "wrong_channel",
                    f"the M wave is on {info.labels[largest]} ({sizes[largest]:.2g}), not on the watched "
                    f"{info.labels[channel]} ({sizes[channel]:.2g}); check emg_channel and the leads",
                )

    def follow(self, pulse: Pulse, dose: Dose) -> None:
        channel = self._channel
        if self.doubt or not pulse.measured[channel]:
            return
        size = _Size(
            float(pulse.amplitude_mv[channel]), float(np.nan_to_num(pulse.artifact_mv[channel])), *dose
        )
        if len(self._recent) >= SUDDEN_PULSES:
            usual = _Size(*map(statistics.median, zip(*self._recent, strict=True)))
            no_lower = all(now >= SAME_DOSE * was for now, was in zip(dose, usual[2:], strict=True))
            self._drops = (self._drops + 1) * (no_lower and size.wave_mv < SUDDEN_SHARE * usual.wave_mv)
            if self._drops >= SUDDEN_PULSES:
                self._fail(f"its M wave fell at once to {size.wave_mv / usual.wave_mv:.0%}")
            elif len(self._recent) == RECENT_PULSES:
                self._follow_artifact(usual)
        if not self._drops:
            self._recent.append(size)

    def _follow_artifact(self, usual: _Size) -> None:
        self._first = first = self._first or usual
        self._largest_artifact_mv = max(self._largest_artifact_mv, usual.artifact_mv)
        faded = FADED_SHARE * usual.current_ma / first.current_ma
        if (
            usual.artifact_mv < min(faded * first.artifact_mv, SHRUNK_SHARE * self._largest_artifact_mv)
            and usual.wave_mv < faded * first.wave_mv
            and usual.width_us >= SAME_DOSE * first.width_us
        ):
            self._fail("its artifact has shrunk along with its M wave")

    def _fail(self, sign: str) -> None:
        label = self._info.labels[self._channel]
        self.doubt = "failing_recording", f"the recording of {label} is failing: {sign}; check its electrodes"
