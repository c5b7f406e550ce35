"""Feedback for consumers that can block: a Python function, and JSON lines."""

import io
import json
import math
import os
import sys
import time
from collections.abc import Callable
from typing import TextIO

from rtemg.control.feedback.clock import SampleClock, age_ms
from rtemg.control.relay import Relay
from rtemg.core.errors import RunError
from rtemg.core.results import FIGURES, LATE_FIGURES, TORQUE, Pulse
from rtemg.core.stream import Step, StreamInfo

# A few seconds of a train. A consumer that is further behind is better served by newer pulses.
MAX_QUEUED_PULSES = 256
JSON_FORMAT = 1


class CallbackFeedback:
    """Calls `callback(pulse, age_ms)` for each pulse, on a thread of its own.

    Args:
        callback: `age_ms` is the time from the stimulus to the call.
        on_error: Told if the callback raises, which ends the calls. Without it, `close` raises `RunError`.
    """

    def __init__(
        self,
        info: StreamInfo,
        callback: Callable[[Pulse, float], object],
        on_error: Callable[[str], None] | None = None,
    ) -> None:
        self._clock, self._on_error = SampleClock(info.sample_rate_hz), on_error
        self._error: BaseException | None = None
        self._relay: Relay[tuple[Pulse, float]] = Relay(
            "rtemg-feedback", lambda item: callback(item[0], age_ms(item[1])), MAX_QUEUED_PULSES, self._failed
        )

    @property
    def dropped(self) -> int:
        """Pulses that the consumer never got."""
        return self._relay.dropped

    def publish(self, step: Step) -> None:
        self._clock.advance(step)
        for pulse in step.output.pulses:
            self._relay.put((pulse, self._clock.taken_s(pulse.sample)))

    def wait(self, timeout_s: float) -> bool:
        """Wait until the consumer has had every pulse so far, or has failed. False on time-out."""
        return self._relay.wait(timeout_s)

    def close(self) -> None:
        self._relay.close()
        error, self._error = self._error, None
        if error is not None:
            raise RunError(_describe(error)) from error

    def _failed(self, error: BaseException) -> None:
        if self._on_error:
            self._on_error(_describe(error))
        else:
            self._error = error


class JsonFeedback(CallbackFeedback):
    """Writes a line of JSON for each pulse, by default to standard output."""

    def __init__(
        self, info: StreamInfo, file: TextIO | None = None, on_error: Callable[[str], None] | None = None
    ) -> None:
        self._labels, self._others, self._file = info.labels, info.other_labels, file or sys.stdout
        super().__init__(info, self._write, on_error)

    def _write(self, pulse: Pulse, age_ms: float) -> None:
        rows = ([_number(value) for value in row] for row in pulse._figures.tolist())
        figures = list(zip(FIGURES, rows, strict=True))
        record = {
            "format": JSON_FORMAT,
            "pulse": pulse.index,
            "time_s": pulse.time_s,
            "unix_s": round(time.time() - age_ms / 1000, 4),
            "age_ms": round(age_ms, 2),
            "seen": bool(pulse.seen),
            "current_ma": _number(pulse.current_ma),
            "width_us": _number(pulse.width_us),
            "train": int(pulse.train),
            "output": pulse.output or None,
            "muscle": pulse.muscle or None,
            "channel": self._labels,
            "valid": pulse.valid.tolist(),
            "measured": pulse.measured.tolist(),
            "flags": pulse.reasons,
            **dict(figures[:LATE_FIGURES]),
            "other": {label: _number(value) for label, value in zip(self._others, pulse.other, strict=False)},
            **dict(figures[LATE_FIGURES:]),
            **{name: _number(getattr(pulse, name)) for name in TORQUE},
        }
        line = json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n"
        try:
            descriptor = self._file.fileno()
        except io.UnsupportedOperation:
            self._file.write(line)
            self._file.flush()
            return
        # Past the file's buffer: a write stuck inside it would hold a lock that Python needs to exit.
        data = line.encode()
        while data:
            data = data[os.write(descriptor, data) :]


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _describe(error: BaseException) -> str:
    return f"feedback has ended, since its consumer failed with {type(error).__name__}: {error}"
