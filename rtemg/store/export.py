"""The clean signal as CSV, EDF or MAT."""

import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtemg.channels import naming
from rtemg.core.errors import InputError, RunError
from rtemg.core.extras import library
from rtemg.core.results import Bools, Floats
from rtemg.core.stream import Sink, Step, StreamInfo
from rtemg.findings.summary import FORMAT_VERSION
from rtemg.store.writing import text_cell, writing

EXPORTS = ("csv", "edf", "mat")
# Version 5 of MAT cannot hold a larger variable.
_MAX_MAT_BYTES = 2**31 - 2**10


def check_export(kind: str) -> None:
    """Refuse an export that could not be written, before any time is spent."""
    if kind not in EXPORTS:
        raise InputError(f"the export format is {kind!r}; choose from {', '.join(EXPORTS)}")
    if kind == "edf":
        library("edfio", "writing EDF")


def open_export(path: Path, info: StreamInfo) -> Sink:
    """A sink that writes the clean signal in the format that the ending of `path` names."""
    return _Csv(path, info) if path.suffix == ".csv" else _Whole(path, info)


class _Csv:
    def __init__(self, path: Path, info: StreamInfo) -> None:
        self._path, self._rate_hz = path, info.sample_rate_hz
        names = [
            label if unit != "mV" or naming.split_unit(label)[1] == "mV" else f"{label} (mV)"
            for label, unit in zip(info.labels, info.units, strict=True)
        ]
        self._row = "%.7f" + ",%.8g" * len(names) + "\n"
        with writing(path):
            self._file = path.open("w", encoding="utf-8", newline="")
            self._file.write(",".join(["time_s", *map(text_cell, names)]) + "\n")

    def publish(self, step: Step) -> None:
        clean_mv = step.output.clean_mv
        rows = np.column_stack(((step.clean_start + np.arange(len(clean_mv))) / self._rate_hz, clean_mv))
        with writing(self._path):
            self._file.write(self._row * len(rows) % tuple(rows.ravel().tolist()))

    def close(self) -> None:
        with writing(self._path):
            self._file.close()


class _Whole:
    """EDF needs each channel's range first, and MAT its length, so these are written at the end."""

    def __init__(self, path: Path, info: StreamInfo) -> None:
        self._path, self._info = path, info
        self._clean: list[Floats] = [np.empty((0, len(info.labels)))]
        self._blanked: list[Bools] = [np.empty((0, len(info.labels)), bool)]
        self._onsets_s: list[float] = []
        self._start_s = 0.0

    def publish(self, step: Step) -> None:
        if len(self._clean) == 1:  # These formats have no time axis, so theirs starts at the first sample.
            self._start_s = step.clean_start / self._info.sample_rate_hz
        self._clean.append(step.output.clean_mv)
        self._blanked.append(step.output.blanked)
        self._onsets_s += [pulse.time_s - self._start_s for pulse in step.output.pulses]

    def close(self) -> None:
        if self._clean:
            clean_mv, self._clean = np.concatenate(self._clean), []
            with writing(self._path):
                (self._write_mat if self._path.suffix == ".mat" else self._write_edf)(clean_mv)

    def _write_mat(self, clean_mv: Floats) -> None:
        from scipy.io import savemat

        if clean_mv.nbytes > _MAX_MAT_BYTES:
            raise RunError("the clean signal is over the 2 GiB that MAT can hold; use --export csv or edf")
        variables = {
            "format_version": FORMAT_VERSION,
            "clean": clean_mv,
            "blanked": np.concatenate(self._blanked),
            "sample_rate_hz": self._info.sample_rate_hz,
            "labels": np.array(self._info.labels, dtype=object),
            "units": np.array(self._info.units, dtype=object),
            "pulse_times_s": np.array(self._onsets_s),
        }
        savemat(self._path, variables, oned_as="column")

    def _write_edf(self, clean_mv: Floats) -> None:
        edfio, info = library("edfio", "writing EDF"), self._info
        per_record, record_s = _edf_record(info.sample_rate_hz)
        # EDF has whole records only, and no NaN. What is missing becomes 0, with an annotation.
        padding = -len(clean_mv) % per_record if len(clean_mv) else per_record
        lost = np.pad(np.isnan(clean_mv).any(axis=1), (0, padding), constant_values=True)
        edges_s = np.flatnonzero(np.diff(lost, prepend=False, append=False)) / info.sample_rate_hz
        notes: list[tuple[float, float | None, str]] = [
            (start, stop - start, "gap") for start, stop in edges_s.reshape(-1, 2).tolist()
        ]
        notes += [(time_s, None, "stimulus") for time_s in self._onsets_s]
        signals = [
            edfio.EdfSignal(
                np.pad(np.nan_to_num(values), (0, padding)),
                per_record / record_s,
                label=label,
                transducer_type="EMG",
                physical_dimension="mV" if unit == "mV" else "",
                physical_range=_edf_range(values),
            )
            for values, label, unit in zip(clean_mv.T, _edf_labels(info.labels), info.units, strict=True)
        ]
        annotations = [
            edfio.EdfAnnotation(round(at, 7), span and round(span, 7), text) for at, span, text in notes
        ]
        try:
            edfio.Edf(signals, data_record_duration=record_s, annotations=annotations).write(self._path)
        except ValueError as error:
            raise RunError(f"EDF cannot hold this signal ({error}); use --export csv or mat") from error


def _edf_labels(labels: Sequence[str]) -> list[str]:
    """Up to 16 ASCII characters. A label that would be empty or lose its identity gets its number."""
    short = [
        unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()[:16].strip() for text in labels
    ]
    return [
        text if any(map(str.isalnum, text)) and short.count(text) == 1 else f"ch{number} {text}"[:16].strip()
        for number, text in enumerate(short, 1)
    ]


def _edf_range(values: Floats) -> tuple[float, float]:
    """Limits that fit the header's eight characters."""
    top = float(np.abs(np.nan_to_num(values)).max(initial=0))
    if top >= 9_999_999:
        raise RunError(f"EDF cannot hold values as large as {top:g}; give --unit, or use --export csv or mat")
    scale = 10 ** min(5, 2 - math.floor(math.log10(top or 1)))
    top = min(round((math.floor(top * scale) + 1) / scale, 5), 9_999_999)
    return -top, top


def _edf_record(rate_hz: float) -> tuple[int, float]:
    """Samples and seconds of the record, 0.1 to 1 s, whose six decimals give the rate most exactly."""
    counts = np.arange(math.ceil(rate_hz / 10), math.ceil(rate_hz) + 1)
    durations_s = np.round(counts / rate_hz, 6)
    best = int(np.argmin(np.round(np.abs(counts / durations_s / rate_hz - 1), 12)))
    return int(counts[best]), float(durations_s[best])
