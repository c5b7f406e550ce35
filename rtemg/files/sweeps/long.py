"""The long format: a table in which the sweeps, and perhaps their channels, lie below one another."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming, timebase, waveforms
from rtemg.channels.contents import Contents, Signal, Sweeps
from rtemg.core.config import MAX_CHANNELS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import axes, names, stack, times


def from_long(contents: Contents, given_hz: float | None, asked: bool) -> Contents | None:
    """The sweeps, if the time starts again with each or a column numbers them. `asked` allows any length."""
    signals, notes = contents.signals, list[str]()
    number, channel = _named(signals, names.SWEEP_NUMBER), _named(signals, names.CHANNEL_COLUMN)
    time = next(iter(times.time_columns(signals)), None)
    if number is not None and naming.words(signals[number].label) == "frame" and time is None:
        return None  # A camera's frames.
    if time is None and number is not None:
        time = next((i for i, s in enumerate(signals) if i != number and naming.is_counter(s.label)), None)
    if len({s.group for s in signals}) > 1 or not len(first := _first_sweep(signals, time, number)):
        return None
    rate_hz = signals[-1].rate_hz if time is None else times.rate_of(signals[time], first, notes)
    onset, known_hz = None if time is None else times.onset_of(first), given_hz or rate_hz
    length_s = (len(first) - 1) / np.fmax(known_hz, 1000)
    if length_s > axes.MAX_TRIGGERED_SWEEP_S and not asked:
        return None
    table = np.concatenate(list(contents.load(range(len(signals)))))
    table = table[np.isfinite(table).any(axis=1)]
    if number is not None and _are_interleaved(table[:, number]):
        table = table[np.argsort(table[:, number], kind="stable")]
    channels = {"": table} if channel is None else _by_channel(table, signals, channel)
    lead = next(iter(channels.values()))
    starts = _restarts(lead[:, time]) if time is not None else _changes(lead[:, number or 0])
    described, columns = [], []
    for index, signal in enumerate(signals):
        if index in (time, number, channel) or signal.kind == "comment":
            continue
        # What is the same throughout each sweep is a setting, however it is named.
        setting = all(len(np.unique(sweep)) == 1 for sweep in np.split(lead[:, index], starts))
        if setting and (naming.is_trigger(signal.label) or names.lists_doses(signal.label)):
            unit = signal.unit or names.dose_unit_in(signal.label)
            signal = dataclasses.replace(signal, kind="intensity", unit=unit)
        for name, rows in [("", lead)] if setting else channels.items():
            label = f"{signal.label} {name}" if name and len(channels) > 1 else signal.label
            described.append(dataclasses.replace(signal, label=label, rate_hz=rate_hz))
            columns.append(rows[:, index])
    parts = np.split(np.column_stack(columns), starts)
    brief = onset is not None or np.median(list(map(len, parts))) <= np.fmax(known_hz, 1000) + 1
    if not (asked or brief or axes.are_sweeps(parts, np.fmax(known_hz, 1000), triggered=False)):
        return None
    if time is not None and onset is not None:
        onsets = [times.onset_of(stamps) for stamps in np.split(lead[:, time], starts)]
        parts, onset = stack.aligned(parts, [onset if own is None else own for own in onsets])
    about = Sweeps((), onset, grounds="the column of their numbers" if time is None else "the time column")
    return stack.stacked(contents.format, described, parts, about, [*contents.notes, *notes])


def refuse_stacked_channels(signals: Sequence[Signal]) -> None:
    """A continuous table in long form, read row by row, would be one channel at a multiple of the rate."""
    if (channel := _named(signals, names.CHANNEL_COLUMN)) is None or (head := signals[channel].head) is None:
        return
    count = len(_words_of(signals, channel)) or len(np.unique(head))
    clocks = (s.head for s in signals if s.head is not None and naming.is_time(s.label, s.unit))
    repeats = any(len(np.unique(stamps)) <= 0.55 * len(stamps) for stamps in clocks)
    if repeats and (np.isnan(head).all() or 1 < count <= MAX_CHANNELS):
        raise InputError(
            f"its column {signals[channel].label!r} stacks several channels; save a column for each"
        )


def _named(signals: Sequence[Signal], pattern: re.Pattern[str]) -> int | None:
    return next(
        (i for i, s in enumerate(signals) if s.named and pattern.fullmatch(naming.words(s.label))), None
    )


def _first_sweep(signals: Sequence[Signal], time: int | None, number: int | None) -> Floats:
    """Its times, or without any its row numbers. Empty if the head of the table shows no sweeps."""
    nothing, numbers = np.empty(0), None if number is None else signals[number].head
    if time is None:
        if numbers is None or not np.isfinite(numbers).all() or len(np.unique(numbers)) < 2:
            return nothing
        first = np.arange(float(np.count_nonzero(numbers == numbers[0])))
        return first if len(first) >= axes.MIN_SAMPLES else nothing
    if (head := signals[time].head) is None:
        return nothing
    counts = waveforms.count_of(head)
    if number is None and counts and counts.modulus > 0 and head[0] >= 0 and not signals[time].named:
        return nothing  # A counter that wraps.
    if numbers is not None and _are_interleaved(numbers):
        head = head[np.argsort(numbers, kind="stable")]
    starts = _restarts(head if number is not None else timebase.unwrapped(head, None))
    first = np.unique(head[: starts[0]][np.isfinite(head[: starts[0]])]) if len(starts) else nothing
    return nothing if len(first) < 8 or (len(starts) < 2 and number is None and first[0] >= 0) else first


def _are_interleaved(numbers: Floats) -> bool:
    """The table is sorted by time, and not by sweep."""
    return bool(np.isfinite(numbers).all() and len(_changes(numbers)) > 8 * len(np.unique(numbers)))


def _changes(numbers: Floats) -> list[int]:
    return list((np.flatnonzero(np.diff(numbers)) + 1).tolist())


def _restarts(stamps: Floats) -> list[int]:
    known = np.flatnonzero(np.isfinite(stamps))
    with np.errstate(all="ignore"):
        back = np.diff(stamps[known]) < -0.5 * np.ptp(stamps[known]) if len(known) else np.empty(0, bool)
    return list(known[1:][back].tolist())


def _words_of(signals: Sequence[Signal], column: int) -> dict[str, int]:
    """A column of words comes with one more signal for each word, which is 1 on its rows."""
    prefix = f"{signals[column].label}:"
    return {s.label.removeprefix(prefix): i for i, s in enumerate(signals) if s.label.startswith(prefix)}


def _by_channel(table: Floats, signals: Sequence[Signal], channel: int) -> dict[str, Floats]:
    codes = np.unique(table[:, channel])
    parts = {word: table[table[:, column] == 1] for word, column in _words_of(signals, channel).items()}
    parts = parts or {f"{code:g}": table[table[:, channel] == code] for code in codes[: MAX_CHANNELS + 1]}
    if np.isnan(codes).any() or len(codes) > MAX_CHANNELS or len(set(map(len, parts.values()))) > 1:
        raise InputError(
            f"its column {signals[channel].label!r} stacks channels by name or unevenly; "
            "save a column for each"
        )
    return parts
