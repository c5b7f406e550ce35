"""When each sample was taken, so that feedback can say how old it is."""

import math

from rtemg._clock import monotonic
from rtemg.config import CLOCK_TOLERANCE
from rtemg.stream import Step

# Samples that stay later than this were not delayed: time is missing from the stream.
MAX_LATENESS_S = 1.0


class SampleClock:
    """Maps sample counts to `time.monotonic()`. Delivery is never early, so it follows the earliest."""

    def __init__(self, sample_rate_hz: float) -> None:
        self._period_s = 1 / sample_rate_hz
        self._sample, self._taken_s = -1, math.inf

    def advance(self, step: Step) -> None:
        newest = step.start + len(step.chunk.emg_mv) - 1
        if newest <= self._sample:
            return
        received_s = monotonic() if math.isnan(step.chunk.received_s) else step.chunk.received_s
        latest_s = self._taken_s + (newest - self._sample) * self._period_s * (1 + CLOCK_TOLERANCE)
        late = 0 < received_s - latest_s < MAX_LATENESS_S
        self._sample, self._taken_s = newest, latest_s if late else received_s

    def taken_s(self, sample: int) -> float:
        return self._taken_s + (sample - self._sample) * self._period_s


def age_ms(taken_s: float) -> float:
    return max(0.0, (monotonic() - taken_s) * 1000)
