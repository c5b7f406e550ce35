"""The pulses of a run, for a loop on another thread."""

import threading
from collections import deque
from collections.abc import Iterator

from rtemg.core.results import Pulse
from rtemg.core.stream import Step

# Windows delivers Ctrl-C only between waits.
WAIT_S = 0.25
# Ten seconds of the fastest train, for a loop over the pulses that is slow for a while.
MAX_WAITING_PULSES = 1000


class PulseQueue:
    """A sink to loop over until `end` is called. A loop that falls too far behind misses the oldest."""

    def __init__(self) -> None:
        self.dropped = 0
        self._pulses: deque[Pulse] = deque(maxlen=MAX_WAITING_PULSES)
        self._changed, self._ended = threading.Condition(), False

    def publish(self, step: Step) -> None:
        for pulse in step.output.pulses:
            with self._changed:
                self.dropped += len(self._pulses) == MAX_WAITING_PULSES
                self._pulses.append(pulse)
                self._changed.notify_all()

    def wait(self, timeout_s: float) -> bool:
        """Wait until the loop has taken every pulse so far. False on time-out."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._pulses, timeout_s)

    def close(self) -> None:
        pass

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Pulse]:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._pulses or self._ended, WAIT_S):
                    continue
                if not self._pulses:
                    return
                pulse = self._pulses.popleft()
                self._changed.notify_all()
            yield pulse
