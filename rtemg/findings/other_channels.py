"""Force, angle and the other channels, at the moments that pulses and bursts ask for."""

import dataclasses
from collections import deque

import numpy as np

from rtemg.core.results import Floats
from rtemg.core.stream import Step, StreamInfo, other_values
from rtemg.findings.torque import TorqueModel, force_channel

# Longer than a pulse takes to be reported, and than a burst takes to be known to have ended.
_KEPT_S = 1.0


def other_names(info: StreamInfo) -> list[str]:
    """Each label with its unit, for the head of a column or a chart."""
    return [
        label if not unit or label.endswith((unit, f"({unit})", f"[{unit}]")) else f"{label} ({unit})"
        for label, unit in zip(info.other_labels, info.other_units, strict=True)
    ]


class OtherChannels:
    """The latest values of the other channels."""

    def __init__(self, info: StreamInfo) -> None:
        self._info, self._kept = info, _KEPT_S * info.sample_rate_hz
        self._parts: deque[tuple[int, Floats]] = deque()
        self._force, self._torque = force_channel(info), TorqueModel(len(info.labels))

    def add(self, step: Step) -> None:
        if self._info.other_labels and len(step.chunk.emg_mv):
            while len(self._parts) > 1 and self._parts[1][0] < step.start - self._kept:
                self._parts.popleft()
            self._parts.append((step.start, other_values(step.chunk, self._info)))

    def between(self, start: int, stop: int) -> Floats:
        """(n, channels): as many of these samples as have come."""
        found = [np.empty((0, len(self._info.other_labels)))]
        for first, values in reversed(self._parts):
            if first < stop:
                found.append(values[max(start - first, 0) : stop - first])
            if first <= start:
                break
        return np.concatenate(found[::-1])

    def tagged(self, step: Step) -> Step:
        """Take in a step, and give it back with each pulse's `other` values and its predicted torque."""
        self.add(step)
        if not (self._info.other_labels and step.output.pulses):
            return step
        pulses = []
        for pulse in step.output.pulses:
            values = self.between(pulse.sample, pulse.sample + 1)
            other = values[0] if len(values) else np.full(values.shape[1], np.nan)
            torque = (
                {} if self._force is None else self._torque.add(pulse, float(other[self._force]))._asdict()
            )
            pulses.append(dataclasses.replace(pulse, other=tuple(other.tolist()), **torque))
        return step._replace(output=step.output._replace(pulses=tuple(pulses)))
