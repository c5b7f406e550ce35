"""The pulses of a run, for a loop on another thread."""

import queue
from collections.abc import Iterator
from contextlib import suppress

from rtemg.results import Pulse
from rtemg.stream import Step

# Windows delivers Ctrl-C only between waits.
WAIT_S = 0.25
# Ten seconds of the fastest train, for a loop over the pulses that is slow for a while.
MAX_WAITING_PULSES = 1000


class PulseQueue:
    """Passes pulses to a loop on another thread. If that falls too far behind, it misses the oldest."""

    def __init__(self) -> None:
        self.queue: queue.SimpleQueue[Pulse | None] = queue.SimpleQueue()
        self.dropped = 0

    def publish(self, step: Step) -> None:
        for pulse in step.output.pulses:
            self.queue.put(pulse)
            if self.queue.qsize() > MAX_WAITING_PULSES:
                with suppress(queue.Empty):
                    self.queue.get_nowait()
                    self.dropped += 1

    def close(self) -> None:
        pass

    def __iter__(self) -> Iterator[Pulse]:
        while True:
            with suppress(queue.Empty):
                pulse = self.queue.get(timeout=WAIT_S)
                if pulse is None:
                    return
                yield pulse
