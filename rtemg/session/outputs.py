"""The sinks that take a run's feedback."""

from collections.abc import Callable

from rtemg.control import CallbackFeedback
from rtemg.core.stream import Sink, Step
from rtemg.session.pulses import PulseQueue

# How soon a run that waits for a consumer notices that it has been stopped.
WAIT_S = 0.05


class Outputs:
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
            while (
                self._patient() and isinstance(sink, CallbackFeedback | PulseQueue) and not sink.wait(WAIT_S)
            ):
                pass

    def close(self) -> None:
        for sink in self._sinks:
            sink.close()
