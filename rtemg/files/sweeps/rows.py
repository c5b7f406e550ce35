"""A table that runs along its rows: each row is a sweep, or a whole channel."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import HEAD_SAMPLES, Contents, Signal, Sweeps, check_signal_count, from_memory
from rtemg.channels.options import SAMPLES, SWEEPS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import axes, names, stack, times

# As in "-9.75 ms", "t=0.001", "s12" or "SOL_12 (mV)".
_SAMPLE = re.compile(
    r"(.*?)[ _=]*((?<!\w)[+-])?(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?)[ _]?\(?((?i:[mµμu]?s(?:ec)?))?\)?"
)
_TIME_STEMS = ("", "t", "time", "ms")


def runs_along_rows(labels: Sequence[str], values: Floats) -> bool:
    """Whether time runs along the rows of a (rows, columns) table. An empty label is no name."""
    if values.shape[1] < axes.MIN_SAMPLES:
        return False
    columns, stamps, time = _named_samples(labels)
    if stamps is not None and (time.unit or stamps[0] < 0):
        return True
    even = [(labels[c], column[1:]) for c, column in enumerate(values[:, :2].T) if times.are_even(column[1:])]
    if any(naming.is_time(*naming.split_unit(label)) or np.ptp(column % 1) > 0 for label, column in even):
        return False  # A time column.
    if (
        any(names.speaks_of_sweeps(label) or naming.names_muscle(label) for label in labels[-1:])
        and not columns
    ):
        return False
    if any(names.speaks_of_sweeps(stem) or names.speaks_of_channels(stem) for stem in columns):
        return False
    block = values[:, next(iter(columns.values()), slice(None))]
    timed = stamps is not None or (times.are_even(block[0, 2:]) and (not even or block[0, 2] < 0))
    # Rising numbers above a response that runs down the columns are doses.
    return not axes.repeat_one_response(block[1:].T, math.nan) if timed else axes.time_axis(block) == 1


def has_times(labels: Sequence[str]) -> bool:
    return _named_samples(labels)[1] is not None


def from_rows(
    format_name: str,
    labels: Sequence[str],
    values: Floats,
    words: Mapping[int, Sequence[str]],
    like: Signal,
) -> Contents:
    """The rows as sweeps if they carry doses, numbers or a stimulus time; otherwise as signals.

    Args:
        words: The cells of those columns that hold text.
        like: Has the unit and the rate that the file states.
    """
    notes = list[str]()
    columns, stamps, time = _named_samples(labels)
    if not columns:
        columns = {"": _nameless_samples(labels, values, words)}
    lead = next(iter(columns.values()))
    if stamps is None and len(values) > 1 and times.are_even(values[0, lead]):
        stamps = values[0, lead]
        label, unit = naming.split_unit(next((cells[0] for cells in words.values()), ""))
        time = Signal(label, unit) if naming.is_time(label, unit) else Signal("The first row")
        values, words = values[1:], {column: cells[1:] for column, cells in words.items()}
    rate_hz = like.rate_hz if like.rate_hz > 0 or stamps is None else times.rate_of(time, stamps, notes)
    onset = None if stamps is None else times.onset_of(stamps)
    unit = naming.split_unit(labels[lead[0]])[1]
    unit = next((unit for unit in (unit, like.unit) if naming.millivolts_per(unit)), "")
    like = Signal("EMG", unit, rate_hz, rate_text=like.rate_text)
    beside = sorted(set(range(len(labels))).difference(*columns.values()))
    doses, dose_unit = _doses(labels, values, words, beside)
    channels = _by_channel(labels, values, words, beside)
    told = any(names.SWEEP_NUMBER.fullmatch(naming.words(labels[column])) for column in beside)
    cube = values[:, np.array(list(columns.values())).T]
    brief = not cube.shape[1] / rate_hz > axes.MAX_TRIGGERED_SWEEP_S
    repeated = bool(channels) and len(channels) < len(values)
    if brief and (told or len(doses) or repeated or len(columns) > 1 or (onset and not channels)):
        about = Sweeps((), onset, doses.tolist(), dose_unit, (SWEEPS, SAMPLES), "the header")
        described = list(columns) if len(columns) > 1 else ["EMG"]
        if len(channels) > 1 and len(columns) == 1:
            if len(set(map(len, channels.values()))) > 1:
                raise InputError("its channels differ in their number of rows; save the same sweeps of each")
            places, described = np.array(list(channels.values())).T, list(channels)
            cube = cube[places, :, 0].swapaxes(1, 2)
            about = about._replace(doses=doses[places[:, 0]].tolist() if len(doses) else ())
        signals = [dataclasses.replace(like, label=label) for label in described]
        about = about._replace(axes=() if signals[1:] else about.axes)
        return stack.stacked(format_name, signals, list(map(stack.trimmed, cube)), about, notes)
    check_signal_count(len(values))
    signals, traces = stack.nameless(len(values), like.unit, rate_hz), list(cube[:, :, 0])
    for signal, title, trace in zip(signals, _titles(labels, values, words, beside), traces, strict=True):
        if title:
            (signal.label, unit), signal.named = naming.split_unit(title), True
            signal.unit = unit or signal.unit
        signal.samples, signal.head, signal.row = len(trace), trace[:HEAD_SAMPLES], True
        signal.rate_text = like.rate_text
    return Contents(format_name, signals, from_memory(traces), notes=notes)


def _named_samples(labels: Sequence[str]) -> tuple[dict[str, list[int]], Floats | None, Signal]:
    """The columns of each channel's samples, and their times if the names are those and no mere count."""
    runs: dict[str, list[int]] = {}
    numbers, unit = {}, ""
    for column, label in enumerate(labels):
        if found := _SAMPLE.fullmatch(re.sub(r" ?[(\[][mµμu]?V[)\]]$", "", label.replace("−", "-"))):
            stem = re.sub(r"(?<=[a-zA-Z]_)-$", "", found[1])
            runs.setdefault(stem.strip("_ "), []).append(column)
            sign = "-" if stem != found[1] else found[2] or ""
            numbers[column], unit = float(sign + found[3].replace(",", ".")), found[4] or unit
    longest = max(map(len, runs.values()), default=0)
    runs = {
        stem: sorted(run, key=numbers.__getitem__)
        for stem, run in runs.items()
        if len(run) == longest >= axes.MIN_SAMPLES
    }
    if not runs:
        return {}, None, Signal("")
    stem, run = next(iter(runs.items()))
    stamps = np.array([numbers[column] for column in run])
    timed = unit or stamps[0] < 0 or (stem.lower() in _TIME_STEMS and np.ptp(stamps % 1) > 0)
    time = Signal("The header's time", unit or ("ms" if stem == "ms" else ""))
    if not unit and stamps[1] - stamps[0] == 1:
        time = Signal("The header")  # It may count samples.
    return runs, stamps if timed and times.are_even(stamps) else None, time


def _nameless_samples(labels: Sequence[str], values: Floats, words: Mapping[int, Sequence[str]]) -> list[int]:
    """All columns but the first few, where those hold names, a count or round doses."""
    found = [c for c, label in enumerate(labels) if c not in words and np.isfinite(values[:, c]).any()]
    found = [column for column in found if not labels[column]] or found
    for _ in range(2):
        first, later = values[int(len(values) > 2) :, found[0]], values[1:, found[2:10]]
        counts = len(first) > 2 and (np.diff(first) == 1).all()
        round_ = (first >= 0).all() and np.allclose(20 * first, np.round(20 * first))
        with np.errstate(all="ignore"):
            apart = later.size and np.median(abs(first - np.median(later))) > 10 * np.median(
                abs(np.diff(later))
            )
        if counts or (round_ and apart and not np.allclose(20 * later, np.round(20 * later))):
            found = found[1:]
    return found


def _titles(
    labels: Sequence[str], values: Floats, words: Mapping[int, Sequence[str]], beside: Sequence[int]
) -> Sequence[str]:
    """A name for each row, or empty ones."""
    named = [c for c in beside if names.CHANNEL_COLUMN.fullmatch(naming.words(labels[c]))]
    column = next(
        (c for c in (*named, *beside) if c in words and (c in named or len(set(words[c])) > 1)), None
    )
    return [""] * len(values) if column is None else words[column]


def _doses(
    labels: Sequence[str], values: Floats, words: Mapping[int, Sequence[str]], beside: Sequence[int]
) -> tuple[Floats, str]:
    for column in beside:
        if column in words:
            doses, unit = names.doses_in(words[column])
            if doses:
                return np.array(doses), unit
        elif labels[column] and names.lists_doses(labels[column]):
            return values[:, column], names.dose_unit_in(labels[column])
    # Without a name, a column of round numbers before the samples, unless it counts the rows.
    for column in (c for c in beside if not labels[c] and c not in words):
        if np.isfinite(values[:, column]).all() and not (np.diff(values[:, column]) == 1).all():
            return values[:, column], ""
    return np.empty(0), ""


def _by_channel(
    labels: Sequence[str], values: Floats, words: Mapping[int, Sequence[str]], beside: Sequence[int]
) -> dict[str, list[int]]:
    """The rows of each channel, if a column names or numbers the channels."""
    for column in beside:
        muscles = column in words and all(
            (naming.names_muscle(cell) or naming.says_emg(cell)) and not names.speaks_of_sweeps(cell)
            for cell in words[column]
        )
        if muscles or names.CHANNEL_COLUMN.fullmatch(naming.words(labels[column])):
            cells = words.get(column) or [f"EMG {code:g}" for code in values[:, column]]
            return {name: [row for row, cell in enumerate(cells) if cell == name] for name in cells}
    return {}
