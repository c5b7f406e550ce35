"""Feedback on Lab Streaming Layer."""

import math
import struct
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtemg.control.feedback.clock import SampleClock, age_ms, lsl_lead_s
from rtemg.core.errors import InputError
from rtemg.core.results import FIGURES, LATE_FIGURES, TORQUE
from rtemg.core.stream import Step, StreamInfo, other_values

LSL_FORMAT = 1
PULSE_FIELDS = ("pulse", "time_s", "age_ms", "seen", "current_ma", "width_us")
TRAIN_FIELDS = ("train", "output", "muscle")
# What an outlet keeps for a stalled reader, in seconds or hundreds of pulses. liblsl's default is 360.
BUFFERED = 5
# liblsl sends from other threads and forgets what is unsent when an outlet goes.
LINGER_S = 0.1


class LslFeedback:
    """Two outlets: `NAME-pulses`, a sample per pulse stamped with its stimulus, and `NAME-clean`, the EMG.

    With force, angle or other channels there is a third, `NAME-other`.

    A push only copies into liblsl's own bounded queues, so it is done on the caller's thread.

    Attributes:
        dropped: Always 0, as liblsl does not tell what a reader has missed.
    """

    dropped = 0

    def __init__(self, info: StreamInfo, name: str = "rtemg") -> None:
        if not name.strip():
            raise InputError("the LSL feedback streams need a name")
        self._clock, self._period_s = SampleClock(info.sample_rate_hz), 1 / info.sample_rate_hz
        self._to_lsl_s = lsl_lead_s()
        self._first_stamp_s = math.nan  # of sample 0, by the source's newest stamp
        # What is added goes last, for readers that count channels instead of finding them by label.
        kinds = ("valid", "flags", *FIGURES[:LATE_FIGURES], "measured")
        labels = [
            *PULSE_FIELDS,
            *(f"{kind}:{label}" for kind in kinds for label in info.labels),
            *TRAIN_FIELDS,
            *(f"{kind}:{label}" for kind in FIGURES[LATE_FIGURES:] for label in info.labels),
            *TORQUE,
        ]
        self._pulses = _outlet(f"{name}-pulses", "MWave", labels, 0, "double64")
        self._channels = {label: index for index, label in enumerate(info.labels)}
        # One row, filled in place, as this lies between a sample and its feedback.
        self._row = np.empty(len(labels))
        head = len(PULSE_FIELDS) + 2 * len(info.labels)
        train = len(PULSE_FIELDS) + len(kinds) * len(info.labels)
        ends = [head, train, train + len(TRAIN_FIELDS), len(labels) - len(TORQUE)]
        _, early, self._train, late, self._torque = np.split(self._row, ends)
        rows, self._late = early.reshape(-1, len(info.labels)), late.reshape(-1, len(info.labels))
        self._head, self._figures, self._measured = struct.Struct(f"{head}d"), rows[:-1], rows[-1]
        units = ["millivolts" if unit == "mV" else unit for unit in info.units]
        self._clean = _outlet(f"{name}-clean", "EMG", info.labels, info.sample_rate_hz, "float32", units)
        self._info, other = info, (info.other_labels, info.sample_rate_hz, "double64", info.other_units)
        self._other = _outlet(f"{name}-other", "Misc", *other) if info.other_labels else None

    def publish(self, step: Step) -> None:
        self._clock.advance(step)
        if not math.isnan(step.chunk.stamp_s) and len(step.chunk.emg_mv):
            self._first_stamp_s = (
                step.chunk.stamp_s - (step.start + len(step.chunk.emg_mv) - 1) * self._period_s
            )
        for pulse in step.output.pulses:
            age = age_ms(self._clock.taken_s(pulse.sample))
            head = pulse.index, pulse.time_s, age, pulse.seen, pulse.current_ma, pulse.width_us
            flags = pulse.flags.tolist()
            self._head.pack_into(self._row.data, 0, *head, *[not bits for bits in flags], *flags)
            self._figures[...] = pulse._figures[:LATE_FIGURES]
            self._late[...] = pulse._figures[LATE_FIGURES:]
            self._measured[...] = pulse.measured
            self._train[...] = pulse.train, pulse.output, self._channels.get(pulse.muscle, -1)
            self._torque[...] = pulse.torque, pulse.torque_error, pulse.torque_age_s
            self._pulses.push_chunk(self._row, self._stamp_s(pulse.sample))
        if count := len(step.output.clean_mv):
            self._clean.push_chunk(step.output.clean_mv, self._stamp_s(step.clean_start + count - 1))
        if self._other is not None and (count := len(step.chunk.emg_mv)):
            values = np.array(other_values(step.chunk, self._info), np.float64, order="C")
            self._other.push_chunk(values, self._stamp_s(step.start + count - 1))

    def close(self) -> None:
        outlets = self._pulses, self._clean, self._other
        if any(outlet is not None and outlet.have_consumers() for outlet in outlets):
            time.sleep(LINGER_S)
        self._pulses = self._clean = self._other = None

    def _stamp_s(self, sample: int) -> float:
        if math.isnan(self._first_stamp_s):
            return self._clock.taken_s(sample) + self._to_lsl_s
        return self._first_stamp_s + sample * self._period_s


def _outlet(
    name: str, kind: str, labels: Sequence[str], rate_hz: float, number_format: str, units: Sequence[str] = ()
) -> Any:
    import pylsl

    description = pylsl.StreamInfo(name, kind, len(labels), rate_hz, number_format, source_id=f"rtemg:{name}")
    description.set_channel_labels(list(labels))
    if units:
        description.set_channel_units(list(units))
    description.desc().append_child_value("rtemg_format", str(LSL_FORMAT))
    return pylsl.StreamOutlet(description, max_buffered=BUFFERED)
