"""The clean signal as CSV, EDF or MAT, with the other channels, each stimulus's dose and the user's notes."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtemg.channels import naming
from rtemg.core.errors import InputError, RunError
from rtemg.core.extras import library
from rtemg.core.results import Bools, Floats
from rtemg.core.stream import Note, Sink, Step, StreamInfo, other_values
from rtemg.findings.other_channels import other_names
from rtemg.findings.summary import FORMAT_VERSION
from rtemg.store import edf
from rtemg.store.events import Event, date_at, notes_in, one_line, stretches
from rtemg.store.writing import Table, text_cell, writing

EXPORTS = ("csv", "edf", "mat")
# Version 5 of MAT cannot hold a larger variable.
_MAX_MAT_BYTES = 2**31 - 2**10


def check_export(kind: str) -> None:
    """Refuse an export that could not be written, before any time is spent."""
    if kind not in EXPORTS:
        raise InputError(f"the export format is {kind!r}; choose from {', '.join(EXPORTS)}")
    if kind == "edf":
        library("edfio", "writing EDF")


def export_files(path: Path) -> list[Path]:
    """All that the export at `path` writes. A CSV's events lie beside it, so that it holds only numbers."""
    return [path, path.with_stem(f"{path.stem}_events")] if path.suffix == ".csv" else [path]


def open_export(path: Path, info: StreamInfo, log: Sequence[Note] = (), started: str = "") -> Sink:
    """A sink that writes the clean signal in the format that the ending of `path` names.

    Args:
        log, started: The recording's notes, and its date and time in ISO 8601, if it has them.
    """
    return _Csv(path, info, log) if path.suffix == ".csv" else _Whole(path, info, log, started)


class _Beside:
    """Keeps the events, and holds back the other channels until the clean signal has caught up."""

    def __init__(self, info: StreamInfo, log: Sequence[Note]) -> None:
        self.start = self._samples = 0
        self._info, self._log = info, log
        self._waiting = np.empty((0, len(info.other_labels)))
        self._events: list[Event] = []

    def add(self, step: Step) -> Floats:
        """The other channels at this step's clean samples."""
        if not self._samples:
            self.start = step.clean_start
        count = len(step.output.clean_mv)
        self._samples += count
        self._events += [
            Event(pulse.sample, "stimulus", pulse.current_ma, pulse.width_us, pulse.train)
            for pulse in step.output.pulses
        ]
        if step.chunk.invented:
            self._events.append(Event(step.start, "rest", samples=len(step.chunk.emg_mv)))
        other, self._waiting = np.split(
            np.concatenate((self._waiting, other_values(step.chunk, self._info))), [count]
        )
        return other

    def events(self) -> list[Event]:
        notes = notes_in(self._log, self.start, self.start + self._samples)
        return sorted(self._events + notes, key=lambda event: event.sample)


class _Csv:
    def __init__(self, path: Path, info: StreamInfo, log: Sequence[Note]) -> None:
        self._path, self._info, self._beside = path, info, _Beside(info, log)
        names = [
            label if unit != "mV" or naming.split_unit(label)[1] == "mV" else f"{label} (mV)"
            for label, unit in zip(info.labels, info.units, strict=True)
        ] + other_names(info)
        self._row = "%.7f" + ",%.8g" * len(names) + "\n"
        with writing(path):
            export_files(path)[1].unlink(missing_ok=True)  # Earlier events must not pass for this signal's.
            self._file = path.open("w", encoding="utf-8", newline="")
            self._file.write(",".join(["time_s", *map(text_cell, names)]) + "\n")

    def publish(self, step: Step) -> None:
        clean_mv = step.output.clean_mv
        times_s = (step.clean_start + np.arange(len(clean_mv))) / self._info.sample_rate_hz
        rows = np.column_stack((times_s, clean_mv, self._beside.add(step)))
        with writing(self._path):
            self._file.write(self._row * len(rows) % tuple(rows.ravel().tolist()))

    def close(self) -> None:
        with writing(self._path):
            self._file.close()
        rate_hz, unit = self._info.sample_rate_hz, self._info.dose_unit
        columns = ("time_s", "duration_s", "event", "dose", "dose_unit", "width_us", "train", "note")
        with contextlib.closing(Table(export_files(self._path)[1], columns)) as table:
            table.write(
                (f"{event.sample / rate_hz:.7f}", event.samples / rate_hz, event.kind)
                + ((None, None) if math.isnan(event.dose) else (event.dose, unit))
                + (None if math.isnan(event.width_us) else event.width_us, event.train, event.text)
                for event in self._beside.events()
            )


class _Whole:
    """EDF needs each channel's range first, and MAT its length, so these are written at the end."""

    def __init__(self, path: Path, info: StreamInfo, log: Sequence[Note], started: str) -> None:
        self._path, self._info, self._started = path, info, started
        self._beside = _Beside(info, log)
        self._clean: list[Floats] = [np.empty((0, len(info.labels)))]
        self._other: list[Floats] = [np.empty((0, len(info.other_labels)))]
        self._blanked: list[Bools] = [np.empty((0, len(info.labels)), bool)]

    def publish(self, step: Step) -> None:
        self._clean.append(step.output.clean_mv)
        self._other.append(self._beside.add(step))
        self._blanked.append(step.output.blanked)

    def close(self) -> None:
        if self._clean:
            clean_mv, self._clean = np.concatenate(self._clean), []
            other, self._other = np.concatenate(self._other), []
            with writing(self._path):
                (self._write_mat if self._path.suffix == ".mat" else self._write_edf)(clean_mv, other)

    def _time_s(self, event: Event) -> float:
        """These formats have no time axis, so theirs starts at the first sample."""
        return (event.sample - self._beside.start) / self._info.sample_rate_hz

    def _write_mat(self, clean_mv: Floats, other: Floats) -> None:
        from scipy.io import savemat

        if max(clean_mv.nbytes, other.nbytes) > _MAX_MAT_BYTES:
            raise RunError("the clean signal is over the 2 GiB that MAT can hold; use --export csv or edf")
        info, events = self._info, self._beside.events()
        stimuli, notes, rests = (
            [e for e in events if e.kind == kind] for kind in ("stimulus", "note", "rest")
        )
        date = date_at(self._started, self._beside.start / info.sample_rate_hz)
        variables = {
            "format_version": FORMAT_VERSION,
            "clean": clean_mv,
            "blanked": np.concatenate(self._blanked),
            "sample_rate_hz": info.sample_rate_hz,
            "labels": np.array(info.labels, dtype=object),
            "units": np.array(info.units, dtype=object),
            "pulse_times_s": np.array([self._time_s(event) for event in stimuli]),
            "pulse_doses": np.array([event.dose for event in stimuli], float),
            "dose_unit": info.dose_unit,
            "pulse_widths_us": np.array([event.width_us for event in stimuli], float),
            "pulse_trains": np.array([event.train for event in stimuli], float),
            "other": other,
            "other_labels": np.array(info.other_labels, dtype=object),
            "other_units": np.array(info.other_units, dtype=object),
            "note_times_s": np.array([self._time_s(event) for event in notes]),
            "notes": np.array([event.text for event in notes], dtype=object),
            "rest_times_s": np.array([self._time_s(event) for event in rests]),
            "rest_durations_s": np.array([event.samples / info.sample_rate_hz for event in rests]),
            "started": date.isoformat() if date else "",
        }
        savemat(self._path, variables, oned_as="column")

    def _write_edf(self, clean_mv: Floats, other: Floats) -> None:
        edfio, info = library("edfio", "writing EDF"), self._info
        per_record, record_s = edf.record_size(info.sample_rate_hz)
        # EDF has whole records only, and no NaN. What is missing becomes 0, with an annotation.
        padding = -len(clean_mv) % per_record if len(clean_mv) else per_record
        names = (*info.labels, *info.other_labels)
        units = [*("mV" if unit == "mV" else "" for unit in info.units), *info.other_units]
        # EDF+ starts a label with the kind of signal, and MNE can take a channel's type from that.
        labels = edf.short_labels(names, ["EMG "] * len(info.labels) + ["MISC "] * len(info.other_labels))
        signals = [
            edfio.EdfSignal(
                np.pad(np.nan_to_num(values), (0, padding)),
                per_record / record_s,
                label=label,
                transducer_type=edf.in_ascii(f"{label.split()[0]}: {name}", edf.TRANSDUCER_CHARACTERS),
                physical_dimension=edf.in_ascii(unit, edf.UNIT_CHARACTERS),
                physical_range=edf.physical_range(
                    float(np.abs(np.nan_to_num(values)).max(initial=0)),
                    name,
                    "give --unit, or use --export csv or mat",
                ),
            )
            for values, name, label, unit in zip((*clean_mv.T, *other.T), names, labels, units, strict=True)
        ]
        annotations = [
            edfio.EdfAnnotation(round(at_s, 7), span_s and round(span_s, 7), text)
            for at_s, span_s, text in self._annotations(clean_mv, other, padding)
        ]
        date = edf.dated(edfio, date_at(self._started, self._beside.start / info.sample_rate_hz))
        try:
            edfio.Edf(signals, data_record_duration=record_s, annotations=annotations, **date).write(
                self._path
            )
        except ValueError as error:
            raise RunError(f"EDF cannot hold this signal ({error}); use --export csv or mat") from error

    def _annotations(
        self, clean_mv: Floats, other: Floats, padding: int
    ) -> list[tuple[float, float | None, str]]:
        info, lost = self._info, np.isnan(clean_mv).any(axis=1)
        gaps = {"gap": np.pad(lost, (0, padding), constant_values=True)}
        for label, values in zip(info.other_labels, other.T, strict=True):
            gaps[f"gap in {one_line(label)}"] = np.isnan(values) & ~lost
        found: list[tuple[float, float | None, str]] = [
            (start / info.sample_rate_hz, samples / info.sample_rate_hz, text)
            for text, missing in gaps.items()
            for start, samples in stretches(missing)
        ]
        unit = "" if info.dose_unit == "unknown" else f" {info.dose_unit}"
        for event in self._beside.events():
            at_s, span_s = self._time_s(event), event.samples / info.sample_rate_hz or None
            found.append((at_s, span_s, f"note: {event.text}" if event.kind == "note" else event.kind))
            parts = ((event.dose, unit), (event.width_us, " us"))
            if dose := [f"{value:g}{symbol}" for value, symbol in parts if not math.isnan(value)]:
                found.append((at_s, None, f"dose {', '.join(dose)}"))
        return found
