"""Each muscle's last responses, with the raw samples and the mask that a pulse does not carry."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.results import Bools, Floats, Pulse
from rtemg.core.stream import StreamInfo
from rtemg.view.monitor.messages import Signal
from rtemg.view.muscles import own

WAVES_KEPT = 5
# Enough to show the level before the artifact.
BEFORE_S = 0.002


class Response(NamedTuple):
    """The arrays are (samples, channels) from sample `start` on, a little before the stimulus."""

    pulse: Pulse
    start: int
    raw_mv: Floats
    blanked: Bools

    @property
    def stop(self) -> int:
        return self.start + len(self.raw_mv)


class Responses:
    """Attributes:
    kept: For each channel those of its own muscle, oldest first.
    newest: The last pulse, whichever muscle it was for.
    """

    def __init__(self, info: StreamInfo) -> None:
        self.kept: list[deque[Response]] = [deque(maxlen=WAVES_KEPT) for _ in info.labels]
        self.newest: Pulse | None = None
        self._before = round(BEFORE_S * info.sample_rate_hz)
        self._unfinished: list[Response] = []

    def add(self, signals: Sequence[Signal]) -> None:
        """Take the last of these signals. The mask trails the pulses, so it is filled in as it comes."""
        for pulse in signals[-1].pulses:
            shape, self.newest = (self._before + len(pulse.wave_mv), len(self.kept)), pulse
            start = pulse.sample - self._before
            response = Response(pulse, start, np.full(shape, np.nan), np.zeros(shape, np.bool_))
            self._unfinished.append(response)
            for channel in np.flatnonzero(own(pulse)):
                self.kept[channel].append(response)
        for response in self._unfinished:
            for signal in reversed(signals):
                fill(response.raw_mv, response.start, [(signal.start, signal.raw_mv)])
                fill(response.blanked, response.start, [(signal.clean_start, signal.blanked)])
                if signal.start <= response.start:  # the mask's start is earlier still
                    break
        released = signals[-1].clean_start + len(signals[-1].blanked)
        self._unfinished = [response for response in self._unfinished if response.stop > released]


def fill(target: NDArray[Any], start: int, pieces: Iterable[tuple[int, NDArray[Any]]]) -> None:
    """Copy what overlaps into `target`, which begins at sample `start`. Each piece has its own start."""
    for first, values in pieces:
        low, high = max(first, start), min(first + len(values), start + len(target))
        if low < high:
            target[low - start : high - start] = values[low - first : high - first]
