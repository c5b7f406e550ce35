"""A recording's samples as BDF, whose 24 bits keep a wave of microvolts beside its artifact."""

import bisect
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk, other_values
from rtemg.files import Recording
from rtemg.store import edf
from rtemg.store.events import Event, stretches

# Where the header gives the number of records.
_RECORDS_AT = 236
_DIGITAL_TOP = 2**23 - 1


class RawSignal:
    """Reads the recording once to learn its ranges and gaps, and again to write it, in flat memory.

    Sweeps follow one another directly, without the rest that the analysis puts between them.

    Attributes:
        analysed, samples: How many the engine was given, and how many of those were recorded.
        labels, types, units: Of the EMG, the other channels and the trigger; the types are those of BIDS.
        names: The labels as the header can hold them.
        sweeps: The first sample and the length of each.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording, info = recording, recording.info
        self.rate_hz, self.analysed, self.samples = info.sample_rate_hz, 0, 0
        self.labels = [*info.labels, *info.other_labels]
        self.types = ["EMG"] * len(info.labels) + ["MISC"] * len(info.other_labels)
        self.units = [*("mV" if unit == "mV" else "" for unit in info.units), *info.other_units]
        self.sweeps: list[tuple[int, int]] = []
        self._tops = np.zeros(len(self.labels))
        self._lost: dict[str, list[tuple[int, int]]] = {}
        self._left_out = [(0, 0)]  # From each of these analysed samples on, so many are not written.
        self._triggered = False
        self.names = edf.short_labels([*self.labels, "trigger"])
        for chunk in recording.chunks():
            self._survey(chunk)
        if not self.samples:
            raise InputError(f"{recording.path} holds no samples")
        if self._triggered:
            self.labels, self.types = [*self.labels, "trigger"], [*self.types, "TRIG"]
            self.units.append("")
        else:
            self.names = edf.short_labels(self.labels)
        self._per_record, self._record_s = edf.record_size(self.rate_hz, self.samples)
        self.padding = -self.samples % self._per_record

    def place(self, sample: int) -> int:
        """Where a sample of the results lies in the written signal."""
        sample -= self._recording.start
        at = bisect.bisect_right(self._left_out, sample, key=lambda part: part[0])
        return sample - self._left_out[max(at - 1, 0)][1]

    def gaps(self) -> list[Event]:
        """What is written as 0 but was not recorded, by its place in the written signal."""
        names = dict(zip(self.labels, self.names, strict=True)) | {"": ""}
        lost = [(*span, names[label]) for label, spans in self._lost.items() for span in spans]
        lost += [(self.samples, self.padding, "")] * bool(self.padding)
        return [Event(start, "gap", samples=length, channel=name) for start, length, name in lost]

    def write(self, path: Path, date: datetime | None) -> None:
        """edfio wants a whole signal, so each block is made a file, and their records are joined."""
        edfio = library("edfio", "writing BIDS")
        limits = [
            {
                "physical_range": edf.physical_range(
                    top, label, "analyse it with --unit, or without that channel"
                )
            }
            for top, label in zip(self._tops.tolist(), self.labels, strict=False)
        ]
        # Readers take a trigger's digital values as they are.
        limits += [{"physical_range": (-_DIGITAL_TOP, _DIGITAL_TOP)}] * self._triggered
        with path.open("wb") as file:
            for block in self._records():
                signals = [
                    edfio.BdfSignal(
                        values,
                        self._per_record / self._record_s,
                        label=name,
                        transducer_type=edf.in_ascii(f"{kind}: {label}", edf.TRANSDUCER_CHARACTERS),
                        physical_dimension=edf.in_ascii(unit, edf.UNIT_CHARACTERS),
                        digital_range=(-_DIGITAL_TOP, _DIGITAL_TOP),
                        **limit,
                    )
                    for values, name, label, kind, unit, limit in zip(
                        block.T, self.names, self.labels, self.types, self.units, limits, strict=True
                    )
                ]
                part = edfio.Bdf(signals, data_record_duration=self._record_s, **edf.dated(edfio, date))
                file.write(part.to_bytes()[part.bytes_in_header_record if file.tell() else 0 :])
            file.seek(_RECORDS_AT)
            file.write(b"%-8d" % ((self.samples + self.padding) // self._per_record))

    def _values(self, chunk: Chunk) -> Floats:
        return np.hstack((chunk.emg_mv, other_values(chunk, self._recording.info)))

    def _survey(self, chunk: Chunk) -> None:
        count = len(chunk.emg_mv)
        self.analysed += count
        if chunk.invented:
            self._left_out.append((self.analysed, self.analysed - self.samples))
        elif count:
            values = self._values(chunk)
            lost = ~np.isfinite(values)
            self._tops = np.maximum(self._tops, np.abs(np.where(lost, 0, values)).max(axis=0))
            self._triggered |= chunk.trigger is not None
            if lost.any():
                everywhere = np.asarray(lost.all(axis=1))
                for label, missing in zip(
                    ("", *self.labels), (everywhere, *(lost.T & ~everywhere)), strict=True
                ):
                    for start, length in stretches(missing):
                        _extend(self._lost.setdefault(label, []), self.samples + start, length)
            if self._recording.sweeps:
                follows = self._left_out[-1][0] < self.analysed - count
                start, before = self.sweeps.pop() if follows else (self.samples, 0)
                self.sweeps.append((start, before + count))
            self.samples += count

    def _records(self) -> Iterator[Floats]:
        """Blocks of whole records, with 0 for what is missing."""
        held = np.empty((0, len(self.labels)))
        for chunk in self._recording.chunks():
            if not chunk.invented:
                values = np.nan_to_num(self._values(chunk), posinf=0, neginf=0)
                if self._triggered:
                    levels = np.zeros(len(values)) if chunk.trigger is None else chunk.trigger
                    values = np.column_stack((values, levels))
                held = np.concatenate((held, values))
                if whole := len(held) - len(held) % self._per_record:
                    yield held[:whole]
                    held = held[whole:]
        if len(held):
            yield np.pad(held, ((0, self._per_record - len(held)), (0, 0)))


def _extend(spans: list[tuple[int, int]], start: int, length: int) -> None:
    if spans and sum(spans[-1]) == start:
        start, length = spans[-1][0], spans.pop()[1] + length
    spans.append((start, length))
