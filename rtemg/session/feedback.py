"""The sinks that take a run's feedback, among them the queue behind `for pulse in session`."""

import threading
from collections import deque
from collections.abc import Callable, Iterator

from rtemg.control import CallbackFeedback
from rtemg.core.results import Pulse
from rtemg.core.stream import Sink, Step

# How soon a run that waits for a consumer notices that it has been stopped.
WAIT_S = 0.05
# Windows delivers Ctrl-C only between waits.
INTERRUPT_S = 0.25
# Ten seconds of the fastest train, for a loop over the pulses that is slow for a while.
MAX_WAITING_PULSES = 1000


class Feedback:
    """One sink for them all.

    Args:
        patient: Whether `let_catch_up` should still wait for consumers that have pulses queued.
    """

    def __init__(self, patient: Callable[[], bool]) -> None:
        self._patient = patient
        self._sinks: list[Sink] = []

    def add(self, sink: Sink) -> Sink:
        self._sinks.append(sink)
        return sink

    @property
    def dropped(self) -> int:
        return sum(getattr(sink, "dropped", 0) for sink in self._sinks)

    def publish(self, step: Step) -> None:
        for sink in self._sinks:
            sink.publish(step)

    def let_catch_up(self) -> None:
        for sink in self._sinks:
            queued = isinstance(sink, CallbackFeedback | PulseQueue) and sink
            while queued and self._patient() and not queued.wait(WAIT_S):
                pass

    def close(self) -> None:
        for sink in self._sinks:
            sink.close()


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
                if not self._changed.wait_for(lambda: self._pulses or self._ended, INTERRUPT_S):
                    continue
                if not self._pulses:
                    return
                pulse = self._pulses.popleft()
                self._changed.notify_all()
            yield pulse
