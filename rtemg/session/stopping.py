"""Why a run and its stimulation end. Any thread may call any of this, and none of it waits."""

from rtemg.control import Controller, State
from rtemg.control.safety.states import LATCHED

MONITOR_CLOSED = "the monitor was closed"


class Stopping:
    """Passes each cause on to the stimulator, and keeps the first.

    Attributes:
        controller: None until a stimulator is connected.
        reason, failure: Why the run ends, and what went wrong; empty until then.
        cut_short: The run was stopped, so it no longer waits for slow consumers.
    """

    def __init__(self) -> None:
        self.controller: Controller | None = None
        self.reason = self.failure = ""
        self.cut_short = self._unwatched = False

    def attach(self, controller: Controller) -> None:
        self.controller = controller
        if self._unwatched:  # connecting can take seconds
            self.fault(MONITOR_CLOSED)

    def end(self, reason: str) -> None:
        """The run has done what it was to do."""
        self.reason = self.reason or reason
        if self.controller is not None:
            self.controller.stop(reason)

    def stop(self, reason: str) -> None:
        self.cut_short = True
        self.end(reason)

    def fault(self, reason: str) -> None:
        """End stimulation, if it is armed. The recording goes on."""
        if self.controller is not None and self.controller.state not in (State.DISARMED, *LATCHED):
            self.controller.fault(reason)

    def fail(self, message: str) -> None:
        """End stimulation with a fault, and the run with an error."""
        self.fault(message)
        self.failure = self.failure or message
        self.stop(message)

    def stop_pressed(self) -> None:
        # A second press must not end the recording of a run whose stimulation the first has stopped.
        (self.controller or self).stop("STOP was pressed")

    def monitor_closed(self) -> None:
        self._unwatched = True
        self.fault(MONITOR_CLOSED)
