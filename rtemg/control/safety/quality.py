"""Tells a recording that is failing, or is of another muscle, from a muscle that tires."""

import statistics
from collections import Counter, deque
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
# Fatigue leaves the artifact and the hum alone, so a change in them beside a fading wave means a loose
# electrode. The artifact must change both for its current and outright, as a clipped one does not grow.
FADED_SHARE, SHRUNK_SHARE = 0.85, 0.95
# The hum must double, and grow by this share of the first wave.
HUM_FACTOR, HUM_SHARE = 2.0, 0.02
# A wave this many times larger on another channel, over this many pulses, is not the watched muscle's.
ELSEWHERE_FACTOR, ELSEWHERE_PULSES = 2.5, 7
# Where another output drives that channel, its wave must be this much larger and correlate like this.
COPY_FACTOR, COPY_CORRELATION = 1.25, 0.98


class _Size(NamedTuple):
    wave_mv: float
    artifact_mv: float
    hum_mv: float
    current_ma: float
    width_us: float


class SignalQuality:
    """Watches one channel's responses.

    Attributes:
        doubt: A short name and a clause for what is wrong, for good; None until then.
    """

    def __init__(self, info: StreamInfo, channel: int) -> None:
        self.doubt: tuple[str, str] | None = None
        self._info, self._channel, self._label = info, channel, info.labels[channel]
        self._recent: deque[_Size] = deque(maxlen=RECENT_PULSES)
        self._first: _Size | None = None
        self._largest_artifact_mv, self._first_mv_ma, self._drops = 0.0, 0.0, 0
        self._sizes_mv: list[Floats] = []
        self._copies = Counter[int]()
        self._unasked_mv: deque[float] = deque(maxlen=ELSEWHERE_PULSES)

    @property
    def suspicious(self) -> bool:
        """The latest wave fell suddenly, though it is too early to say that this lasts."""
        return self._drops > 0

    def overhear(self, pulse: Pulse) -> None:
        """A pulse has come while the output gave nothing."""
        if not int(pulse.flags[self._channel]) & Flag.OTHER_MUSCLE:
            self._unasked_mv.append(
                float(pulse.amplitude_mv[self._channel]) if pulse.measured[self._channel] else 0.0
            )

    def compare_channels(self, pulse: Pulse, driven: Collection[int]) -> None:
        """`driven` are the channels on muscles that other outputs are driving."""
        info, channel = self._info, self._channel
        # A wave that is clipped, cut off or unsure may be there, but its size is unknown.
        unknown = Flag.CLIPPED | Flag.CUT_OFF | Flag.GAP | Flag.UNSURE
        alike = pulse.measured & [unit == info.units[channel] for unit in info.units]
        if self.doubt or int(pulse.flags[channel]) & unknown:
            return
        if pulse.measured[channel]:
            self._look_for_copy(pulse, [other for other in driven if alike[other]])
        alike[list(driven)] = False
        if len(self._sizes_mv) < ELSEWHERE_PULSES and alike.any():
            self._sizes_mv.append(np.where(alike, np.nan_to_num(pulse.amplitude_mv), 0.0))
            sizes = np.median(self._sizes_mv, axis=0)
            largest = int(sizes.argmax())
            if len(self._sizes_mv) == ELSEWHERE_PULSES and sizes[largest] > ELSEWHERE_FACTOR * sizes[channel]:
                self._not_its_own(
                    f"the M wave is on {info.labels[largest]} ({sizes[largest]:.2g}), not on the watched "
                    f"{self._label} ({sizes[channel]:.2g})"
                )

    def _look_for_copy(self, pulse: Pulse, driven: list[int]) -> None:
        """Crosstalk follows a larger wave sample by sample."""
        channel = self._channel
        for other in driven:
            if pulse.amplitude_mv[other] > COPY_FACTOR * pulse.amplitude_mv[channel]:
                per_ms = self._info.sample_rate_hz / 1e3
                window = slice(round(pulse.m_from_ms[other] * per_ms), round(pulse.m_to_ms[other] * per_ms))
                alike = _correlation(*pulse.wave_mv[window, [channel, other]].T) > COPY_CORRELATION
                self._copies[other] = max(self._copies[other] + (1 if alike else -1), 0)
                if self._copies[other] >= ELSEWHERE_PULSES:
                    self._not_its_own(
                        f"{self._label} shows a smaller copy of the wave on {self._info.labels[other]}"
                    )

    def follow(self, pulse: Pulse, dose: Dose, hum_mv: float, is_full: bool) -> None:
        """One of the output's own pulses, at a steady dose. It `is_full` at the set current or more."""
        channel = self._channel
        if self.doubt or not pulse.measured[channel]:
            return
        artifact_mv = float(np.nan_to_num(pulse.artifact_mv[channel]))
        size = _Size(float(pulse.amplitude_mv[channel]), artifact_mv, hum_mv, *dose)
        if len(self._recent) >= SUDDEN_PULSES:
            usual = _Size(*map(statistics.median, zip(*self._recent, strict=True)))
            no_lower = all(now >= SAME_DOSE * was for now, was in zip(dose, usual[-2:], strict=True))
            self._drops = (self._drops + 1) * (no_lower and size.wave_mv < SUDDEN_SHARE * usual.wave_mv)
            if self._drops >= SUDDEN_PULSES:
                self._fail(f"its M wave fell at once to {size.wave_mv / usual.wave_mv:.0%}")
            elif len(self._recent) == RECENT_PULSES:
                self._follow_electrode(usual)
            unasked_mv = (
                statistics.median(self._unasked_mv) if len(self._unasked_mv) == ELSEWHERE_PULSES else 0
            )
            if is_full and COPY_FACTOR * unasked_mv > usual.wave_mv:
                self._not_its_own(f"{self._label} shows as large a wave while this output gives nothing")
        if not self._drops:
            self._recent.append(size)

    def _follow_electrode(self, usual: _Size) -> None:
        # An artifact's size varies with the sampling phase, which a mean evens out and a median does not.
        mv_ma = statistics.fmean(size.artifact_mv / size.current_ma for size in self._recent)
        # The first steady stretch at the highest current so far is the measure, until the wave has faded.
        if self._first is None or (
            usual.current_ma > self._first.current_ma and not self._is_faded(usual, 1.0)
        ):
            self._first, self._first_mv_ma = usual, mv_ma
        first, self._largest_artifact_mv = self._first, max(self._largest_artifact_mv, usual.artifact_mv)
        if usual.width_us < SAME_DOSE * first.width_us or usual.current_ma < SAME_DOSE * first.current_ma:
            return
        current, width = usual.current_ma / first.current_ma, usual.width_us / first.width_us
        if not self._is_faded(usual, SHRUNK_SHARE * width**0.5):
            return
        at_rail = min(size.artifact_mv for size in self._recent) >= SHRUNK_SHARE * self._largest_artifact_mv
        kept = mv_ma / self._first_mv_ma if self._first_mv_ma else 1.0
        # The more of the artifact has gone, the less of the wave need have.
        if kept < FADED_SHARE and not at_rail and self._is_faded(usual, FADED_SHARE**2 / max(kept, 0.01)):
            self._fail("its artifact has shrunk along with its M wave")
        elif FADED_SHARE * kept > width:
            self._fail("its artifact has grown as its M wave has shrunk")
        elif usual.hum_mv > HUM_FACTOR * current * width * first.hum_mv + HUM_SHARE * first.wave_mv:
            self._fail("its hum has grown as its M wave has shrunk")

    def _is_faded(self, usual: _Size, share: float) -> bool:
        """Whether the wave has under this share of the first one's size for its current."""
        assert self._first is not None
        return usual.wave_mv / usual.current_ma < share * self._first.wave_mv / self._first.current_ma

    def _not_its_own(self, sign: str) -> None:
        self.doubt = "wrong_channel", f"{sign}; check emg_channel and the leads"

    def _fail(self, sign: str) -> None:
        self.doubt = (
            "failing_recording",
            f"the recording of {self._label} is failing: {sign}; check its electrodes",
        )


def _correlation(one: Floats, other: Floats) -> float:
    """Pearson's, without its sign. It is 0 where it cannot be told."""
    if len(one) < 2:
        return 0.0
    one, other = one - one.mean(), other - other.mean()
    power = float((one @ one) * (other @ other))
    return abs(float(one @ other)) / power**0.5 if power > 0 else 0.0
