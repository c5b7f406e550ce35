"""What a device plays: a `Simulator`, or a stored signal."""

import bisect
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.events import Description, Sync, numbered_labels
from hil_sim.tape import Floats


class Signal(Protocol):
    """`read` gives the next (n, channels) and the stimuli among them; fewer than asked for at the end."""

    description: Description
    span_mv: tuple[float, float]

    def read(self, samples: int) -> tuple[Floats, list[Sync]]: ...


class Playback:
    """A stored signal, to give to a device in place of a `Simulator`.

    Args:
        emg_mv: (samples, channels) or (samples,). NaN is a missing value.
        units: Per channel; anything but "mV" is presented as not calibrated.
        trigger: (samples,) bools; each rising edge is sent as a stimulus.
        stimuli: More stimuli, as (sample, current_ma, width_us).
    """

    def __init__(
        self,
        emg_mv: ArrayLike,
        sample_rate_hz: float,
        *,
        labels: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        trigger: ArrayLike | None = None,
        stimuli: Iterable[tuple[int, float, float]] = (),
    ) -> None:
        values = np.asarray(emg_mv, np.float64)
        self._emg_mv = values[:, None] if values.ndim == 1 else values
        if self._emg_mv.ndim != 2 or not self._emg_mv.size:
            raise ValueError(f"emg_mv has shape {values.shape}; give (samples, channels)")
        samples, channels = self._emg_mv.shape
        if labels is not None and len(labels) != channels:
            raise ValueError(f"there are {len(labels)} labels for {channels} channels")
        self.description = Description(
            tuple(labels or numbered_labels(channels)),
            sample_rate_hz,
            tuple(1.0 if unit == "mV" else None for unit in units or ("mV",) * channels),
            sample_format="float32",
            name="rtemg replay",
        )
        finite = np.isfinite(values)
        low, high = values.min(where=finite, initial=np.inf), values.max(where=finite, initial=-np.inf)
        self.span_mv = (float(low), float(high)) if low < high else (-1.0, 1.0)
        syncs = [Sync(*stimulus) for stimulus in stimuli]
        if trigger is not None:
            levels = np.asarray(trigger, bool)
            if levels.shape != (samples,):
                raise ValueError(f"trigger has shape {levels.shape}; give ({samples},)")
            syncs += map(Sync, np.flatnonzero(np.diff(levels, prepend=False) & levels).tolist())
        self._syncs = sorted(syncs, key=_sample)
        self._position = 0

    def read(self, samples: int) -> tuple[Floats, list[Sync]]:
        start, stop = self._position, min(self._position + samples, len(self._emg_mv))
        self._position = stop
        first, last = (bisect.bisect_left(self._syncs, at, key=_sample) for at in (start, stop))
        return self._emg_mv[start:stop], self._syncs[first:last]


def _sample(sync: Sync) -> int:
    return sync.sample
