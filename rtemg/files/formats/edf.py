"""EDF, EDF+ and BDF through edfio, a few records at a time."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels.contents import Contents, Signal, check_signal_count
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats

# The standard recommends records of at most 60 kB; some writers put minutes of signal in one.
MAX_RECORD_BYTES = 256 * 2**20
_BLOCK_BYTES = 2**18


def open_file(path: Path) -> Contents:
    records = _Records(path)
    first = next(records.blocks())[0]
    signals = [
        Signal(
            signal.label,
            signal.physical_dimension,
            float(f"{signal.sampling_frequency:.10g}"),
            records.count * signal.samples_per_data_record,
            group=signal.samples_per_data_record,
            kind="EMG" if "EMG" in signal.transducer_type else "",
        )
        for signal in first.signals
    ]
    stored = len(signals)
    if records.interrupted:  # Each record has its own time, from which a clock is made for each rate.
        rates = {signal.group: signal for signal in signals}.values()
        signals += [Signal("time", "s", signal.rate_hz, signal.samples, signal.group) for signal in rates]

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        for block, onsets_s in records.blocks():
            yield np.column_stack(
                [
                    _values(block.signals[index], records.bdf)
                    if index < stored
                    else _times_s(signals[index], block, onsets_s)
                    for index in indices
                ]
            )

    notes = ["The file is cut short; its incomplete last part was dropped."] if records.cut else []
    # In our own exports, a note such as "trigger cable loose" must not pass for the trigger.
    events = {text: times_s for text, times_s in records.events().items() if not text.startswith("note: ")}
    return Contents("BDF" if records.bdf else "EDF", signals, load, events, notes, started=_started(first))


def _started(edf: Any) -> str:
    """Empty if the date is hidden or damaged. 1 January 1985 is what EDF writes for none."""
    try:
        started = datetime.combine(edf.startdate, edf.starttime)
    except (ValueError, LookupError):
        return ""
    return "" if started < datetime(1985, 1, 2) else started.isoformat(timespec="seconds")


def _values(signal: Any, bdf: bool) -> Floats:
    """BioSemi's Status has the trigger inputs in its low 16 bits, and the amplifier's state above them."""
    values: Floats = (signal.digital & 0xFFFF) * 1.0 if bdf and signal.label == "Status" else signal.data
    return values


def _times_s(clock: Signal, block: Any, onsets_s: Floats) -> Floats:
    within_s = np.arange(round(clock.rate_hz * block.data_record_duration)) / clock.rate_hz
    return np.add.outer(onsets_s, within_s).ravel()


class _Records:
    """edfio would keep all that it has read in memory, so it is handed each block as a file of its own."""

    def __init__(self, path: Path) -> None:
        edfio = library("edfio", "reading EDF and BDF")
        with path.open("rb") as file:
            fixed = file.read(256)
            if len(fixed) < 256 or not fixed[252:].strip().isdigit():
                raise InputError("this is not an EDF or BDF file")
            check_signal_count(signals := int(fixed[252:]))
            self._header = fixed + (fields := file.read(256 * signals))
        self._path, self.bdf, self.interrupted = path, fixed[0] == 0xFF, fixed[193:197] == b"DF+D"
        self._read = edfio.read_bdf if self.bdf else edfio.read_edf
        sizes = [int(fields[216 * signals + 8 * i :][:8]) * (3 if self.bdf else 2) for i in range(signals)]
        self._record_bytes = sum(sizes)
        if min(sizes) <= 0 or self._record_bytes > MAX_RECORD_BYTES:
            raise InputError(
                f"its records must hold samples, and at most {MAX_RECORD_BYTES >> 20} MiB of them"
            )
        self._annotations = [
            slice(sum(sizes[:i]), sum(sizes[: i + 1]))
            for i in range(signals)
            if fields[16 * i + 1 : 16 * i + 15] == b"DF Annotations"
        ]
        self.count, rest = divmod(path.stat().st_size - len(self._header), self._record_bytes)
        self.cut = bool(rest) or self.count < int(fixed[236:244])
        if self.count < 1:
            raise InputError("it holds no whole record of samples")
        self._start_s = float(self._onsets_s(next(self._raw()))[0])

    def blocks(self) -> Iterator[tuple[Any, Floats]]:
        """Each block as edfio reads it, and the times of its records if the file has interruptions."""
        for records in self._raw():
            header = self._header[:236] + b"%-8d" % len(records) + self._header[244:]
            onsets_s = self._onsets_s(records) - self._start_s if self.interrupted else np.empty(0)
            yield self._read(header + b"".join(records), header_encoding="latin-1"), onsets_s

    def events(self) -> dict[str, Floats]:
        """The annotations' onsets from the first sample, by their text."""
        found = defaultdict(list)
        for records in self._raw() if self._annotations else ():
            for record in records:
                for entry in b"\0".join(record[part] for part in self._annotations).split(b"\0"):
                    timing, *texts = entry.split(b"\x14")
                    for text in filter(None, texts):
                        onset_s = float(timing.partition(b"\x15")[0])
                        found[text.decode(errors="replace")].append(onset_s - self._start_s)
        return {text: np.array(onsets_s) for text, onsets_s in found.items()}

    def _raw(self) -> Iterator[list[bytes]]:
        per_block = max(1, _BLOCK_BYTES // self._record_bytes)
        with self._path.open("rb") as file:
            file.seek(len(self._header))
            for left in range(self.count, 0, -per_block):
                yield [file.read(self._record_bytes) for _ in range(min(left, per_block))]

    def _onsets_s(self, records: Sequence[bytes]) -> Floats:
        part = self._annotations[0] if self._annotations else slice(0)
        found = (re.match(rb"[+-]\d+(\.\d*)?", record[part]) for record in records)
        return np.array([float(onset[0]) if onset else 0.0 for onset in found])
