"""Says, for each channel, which train evokes its wave.

A muscle's own train is followed by a wave of the right kind, and its artifact is large there. The product of
the two is each train's claim to a channel.
"""

from collections.abc import Collection

import numpy as np

from rtemg.core.config import MAX_TRAINS, Config
from rtemg.core.results import Floats
from rtemg.engine.layout.mean import SWEEP_MS
from rtemg.engine.numeric import figures as f
from rtemg.engine.numeric.frame import Response
from rtemg.engine.numeric.jit import Records, direct, kernel, part, records
from rtemg.engine.numeric.linear import LEARNING, larger

# A claim is the mean over this many pulses.
CLAIM_PULSES = 20
# A train with this share of the owner's claim evokes the wave too, while the owner is silent.
SHARED = 0.3
# Below this share of another channel's wave, a wave is crosstalk if it is faint beside its artifact too:
# that is, below FAINT times the other's wave over artifact, a ratio that no amplifier's gain changes.
CROSSTALK, FAINT = 0.12, 0.6
WAVE_FIGURES = (
    f.AMPLITUDE, f.FIRST_PHASE, f.SECOND_PHASE, f.LATENCY, f.DURATION, f.AREA, f.ARV, f.RMS, f.H_AMPLITUDE,
    f.H_LATENCY, f.M_FROM, f.M_TO, f.H_FROM, f.H_TO,
)  # fmt: skip


class Muscles:
    """Attributes:
    channels: For each, the train that is its `owner`, or -1; whether the user `stated` that; and the `ratio`
        of the owner's wave to its artifact, and the place of its `peak`.
    """

    def __init__(self, config: Config) -> None:
        self._claims, self._pulses = np.zeros((MAX_TRAINS, config.channels)), [0] * MAX_TRAINS
        self.channels = records(config.channels, owner=np.int64, stated=np.bool_, ratio=float, peak=float)
        self.channels["owner"] = [-1 if t == "auto" else t for t in config.evoked_by or ["auto"]]
        self.channels["stated"] = self.channels["owner"] >= 0

    def forget(self, train: int) -> None:
        self._claims[train], self._pulses[train] = 0.0, 0

    def judge(self, response: Response, waves: Records, train: int, firing: Collection[int]) -> None:
        """Set OTHER_MUSCLE, and take back such waves' figures. `firing` has the trains that fire nearby."""
        self._pulses[train] += 1
        near = sum(1 << other for other in firing)
        gain = 1 / min(self._pulses[train], CLAIM_PULSES)
        direct(_judge)(response, waves, self._claims, self.channels, near, train, gain)


@kernel
def _judge(
    response: Response,
    waves: Records,
    claims: Floats,
    channels: Records,
    near: int,
    train: int,
    gain: float,
) -> None:
    figures, flags = response.figures, response.flags
    largest = ratio = 0.0
    for c in range(len(channels)):
        if figures[f.AMPLITUDE, c] > largest:
            largest, ratio = figures[f.AMPLITUDE, c], figures[f.AMPLITUDE, c] / figures[f.ARTIFACT, c]
    for c in range(len(channels)):
        channel, claim = channels[c], 0.0
        # A channel with less gain has a smaller artifact too.
        faint = min(CROSSTALK * largest, FAINT * ratio * figures[f.ARTIFACT, c])
        if figures[f.AMPLITUDE, c] < faint:
            flags[c] = f.NO_WAVE
            _take_back(figures, waves, c)
        if figures[f.AMPLITUDE, c] > 0.0:  # A wave that is wholly cut off has none.
            claim = figures[f.AMPLITUDE, c] * (figures[f.ARTIFACT, c] + response.noise[c])
            claim *= SHARED if flags[c] & (f.CUT_OFF | f.UNSURE) else 1.0
        claims[train, c] += gain * (claim - claims[train, c])
        held = claims[channel.owner, c] if channel.owner >= 0 else 0.0
        if not channel.stated and channel.owner != train and claims[train, c] > 1.5 * held:
            channel.owner = train
        own = figures[f.AMPLITUDE, c] / (figures[f.ARTIFACT, c] + response.noise[c]) if claim else 0.0
        if channel.owner < 0 or channel.owner == train:
            step = (LEARNING if channel.ratio else 1.0) * (claim > 0.0)
            channel.ratio += step * (own - channel.ratio)
            channel.peak += step * (waves[c].peak - channel.peak)
            continue
        # With less gain, the owner's wave would keep its timing, and its size against the artifact.
        is_same = own > FAINT * channel.ratio and abs(waves[c].peak - channel.peak) < response.per_ms
        is_faint = max(claim, claims[train, c]) < SHARED * held and not is_same
        if channel.stated or near >> channel.owner & 1 or is_faint:
            flags[c] = f.OTHER_MUSCLE | flags[c] & f.GAP
            _take_back(figures, waves, c)
        else:  # It evokes the wave in the owner's place.
            claims[channel.owner, c] *= 1.0 - gain


@kernel
def doubt_strangers(response: Response, waves: Records, layouts: Records, references: Records) -> None:
    """Set UNSURE or OTHER_MUSCLE where the wave of a train is unlike the earlier ones.

    Evoked waves repeat, and voluntary EMG does not. One that is also far smaller than this muscle's own
    may be crosstalk, and is so beside a far larger wave.
    """
    figures, largest = response.figures, 0.0
    for c in range(len(waves)):
        largest = larger(largest, figures[f.AMPLITUDE, c])
    for c in range(len(waves) if response.interval < SWEEP_MS * response.per_ms else 0):
        known, amplitude = references[c], figures[f.AMPLITUDE, c]
        is_small = amplitude < SHARED * known.amplitude and not known.given
        is_remnant = is_small and response.flags[c] & f.POOR_FIT != 0
        if layouts[c].m_given or not (is_remnant or (known.is_stranger and not known.ready)):
            continue
        response.flags[c] |= f.UNSURE
        if is_remnant and amplitude < SHARED * largest:
            response.flags[c], figures[f.FIT, c] = f.OTHER_MUSCLE, np.nan
            _take_back(figures, waves, c)


@part
def _take_back(figures: Floats, waves: Records, c: int) -> None:
    waves[c].begin = waves[c].end = waves[c].reach = 0
    for row in WAVE_FIGURES:
        figures[row, c] = np.nan
