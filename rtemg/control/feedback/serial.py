"""Feedback frames in the rtemg protocol."""

from collections.abc import Callable

from firmware_bridge import native
from rtemg.control.drivers import SharedPort
from rtemg.control.feedback.clock import SampleClock, age_ms
from rtemg.core.results import FIGURES
from rtemg.core.stream import Step, StreamInfo
from rtemg.ports.serial import DEFAULT_BAUD, Port

_ROWS = [FIGURES.index(name) for name in ("amplitude_mv", "stretch", "fatigue", "mdf_hz", "voluntary_rms_mv")]


class SerialFeedback:
    """Sends a frame for each pulse. The write never waits, so it is done on the caller's thread.

    Args:
        port: The name of a port of its own, or the serial source whose port it shares.
        on_error: Told of the first frame that the port would not take.

    Attributes:
        dropped: Frames not sent because the port was lost or clogged.
    """

    def __init__(
        self,
        info: StreamInfo,
        port: str | SharedPort,
        baud: int | None = None,
        on_error: Callable[[str], None] | None = None,
    ) -> None:
        self.dropped = 0
        self._clock, self._on_error = SampleClock(info.sample_rate_hz), on_error
        self._port = Port(port, baud or DEFAULT_BAUD["rtemg"]) if isinstance(port, str) else port

    def publish(self, step: Step) -> None:
        self._clock.advance(step)
        for pulse in step.output.pulses:
            sample = pulse.sample if isinstance(self._port, Port) else self._port.counter_at(pulse.sample)
            age = round(age_ms(self._clock.taken_s(pulse.sample)))
            frames = native.encode_ages(pulse.index, pulse.train, pulse.fatigue_age_s, pulse.output)
            frames += native.encode_feedback(
                pulse.index, sample, age, pulse.flags, pulse._figures.take(_ROWS, 0).T
            )
            if not self._port.write(frames, expendable=True):
                self.dropped += 1
                if self.dropped == 1 and self._on_error:
                    self._on_error(
                        "feedback frames are being dropped: the port is lost, or its device does not read"
                    )

    def close(self) -> None:
        if isinstance(self._port, Port):
            self._port.close()
