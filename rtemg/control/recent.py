"""The last half second of a run, for the policies and the gate to look back on."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Flag, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo

KEPT_S = 0.5
# A whole cycle of the mains.
HUM_S = 0.02
# The voluntary level is taken over this long. A pulse within twice that is part of a train.
VOLUNTARY_S = 0.1


class _Pieces:
    """The arrays that the latest steps have brought. None is copied or changed, so a snapshot is cheap."""

    def __init__(self, kept: int) -> None:
        self.arrays: deque[NDArray[Any]] = deque()
        self.stop, self._start, self._kept = 0, 0, kept

    def add(self, start: int, rows: NDArray[Any]) -> None:
        if not len(rows):
            return
        if start != self.stop:
            self.arrays.clear()
            self._start = start
        self.arrays.append(rows)
        self.stop = start + len(rows)
        while self.stop - self._start - len(self.arrays[0]) >= self._kept:
            self._start += len(self.arrays.popleft())

    def column(self, start: int, stop: int, channel: int) -> NDArray[Any]:
        """As many of these samples as are there."""
        found, end = [], self.stop
        for rows in reversed(self.arrays):
            if end <= start:
                break
            end -= len(rows)
            if end < stop:
                found.append(rows[max(start - end, 0) : stop - end, channel])
        return np.concatenate(found[::-1]) if found else np.empty(0)


class Recent:
    """Attributes:
    latest: By each EMG channel's label, the latest pulse that was not another muscle's.
    """

    def __init__(self, info: StreamInfo) -> None:
        self._info, self._kept = info, round(KEPT_S * info.sample_rate_hz)
        self._raw, self._clean, self._blanked = (_Pieces(self._kept) for _ in range(3))
        self._other: Floats | None = None
        self._last: Pulse | None = None
        self.latest: dict[str, Pulse] = {}

    def add(self, step: Step) -> None:
        self._raw.add(step.start, step.chunk.emg_mv)
        self._clean.add(step.clean_start, step.output.clean_mv)
        self._blanked.add(step.clean_start, step.output.blanked)
        if len(step.chunk.emg_mv):
            self._other = step.chunk.other
        for pulse in step.output.pulses:
            pairs = zip(self._info.labels, pulse.flags.tolist(), strict=True)
            # Replaced whole, as a policy may be reading the last.
            self.latest = self.latest | {
                label: pulse for label, bits in pairs if not bits & Flag.OTHER_MUSCLE
            }
            self._last = pulse

    def clean(self) -> Sequence[Floats]:
        """The pieces that make up the clean EMG of at least the last `KEPT_S`."""
        return tuple(self._clean.arrays) or (np.empty((0, len(self._info.labels))),)

    def other(self) -> dict[str, float]:
        """The newest value of force, angle and each other channel; NaN in a gap."""
        labels = self._info.other_labels
        values = [math.nan] * len(labels) if self._other is None else self._other[-1].tolist()
        return dict(zip(labels, values, strict=False))

    def voluntary_mv(self, channel: int) -> float:
        """RMS of the voluntary EMG: from the latest pulse in a train, and else of the clean signal."""
        stop, count = self._clean.stop, round(VOLUNTARY_S * self._info.sample_rate_hz)
        if (own := self.latest.get(self._info.labels[channel])) and own.sample > stop - 2 * count:
            # The background is the surer figure, unless a tail is left in it. A policy would feed on that.
            return float(np.fmin(own.background_rms_mv[channel], 2 * own.voluntary_rms_mv[channel]))
        if (pulse := self._last) and pulse.sample > stop - 2 * count:
            return float(pulse.background_rms_mv[channel])
        clean_mv = self._clean.column(stop - count, stop, channel)
        return float(clean_mv.std()) if len(clean_mv) else math.nan

    def hum_mv(self, pulse: Pulse, channel: int) -> float:
        """RMS of what the engine took out just before this pulse, apart from spikes and the offset."""
        span = pulse.sample - round(HUM_S * self._info.sample_rate_hz), pulse.sample, channel
        raw_mv, clean_mv, blanked = (
            pieces.column(*span) for pieces in (self._raw, self._clean, self._blanked)
        )
        if len(raw_mv) != len(clean_mv):
            return 0.0
        free: Bools = (blanked == 0) & np.isfinite(raw_mv) & np.isfinite(clean_mv)
        return float((raw_mv - clean_mv)[free].std()) if free.any() else 0.0
