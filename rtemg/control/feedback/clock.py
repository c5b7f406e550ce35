"""When each sample was taken, so that feedback can say how old it is."""

import math

from rtemg.core.clock import monotonic
from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.stream import Chunk, Step

# Samples that keep arriving this late show a loss of samples and not a delay, so the clock is set anew.
MAX_LATENESS_S = 1.0
# LSL keeps no more than this, so an older first stamp is on some other clock.
MAX_STAMP_AGE_S = 60.0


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


class StampClock:
    """Dates a chunk by its LSL stamp, which unlike its arrival shows a sender that has fallen behind."""

    def __init__(self) -> None:
        self._from_lsl_s: float | None = None

    def taken_s(self, chunk: Chunk) -> float:
        """When its last sample was taken, by `monotonic`; NaN if the chunk does not say."""
        if math.isnan(chunk.stamp_s):
            return chunk.received_s
        if self._from_lsl_s is None:
            self._from_lsl_s = -lsl_lead_s()
            if not abs(monotonic() - chunk.stamp_s - self._from_lsl_s) < MAX_STAMP_AGE_S:
                self._from_lsl_s = monotonic() - chunk.stamp_s  # its stamps can still show a lag that grows
        stamp_s = chunk.stamp_s + self._from_lsl_s
        return chunk.received_s if chunk.received_s < stamp_s else stamp_s


def lsl_lead_s() -> float:
    """LSL's clock minus `monotonic`: a constant, measured best by the read that was delayed least."""
    import pylsl

    return min(-monotonic() + float(pylsl.local_clock()) for _ in range(9))


def age_ms(taken_s: float) -> float:
    return max(0.0, (monotonic() - taken_s) * 1000)
