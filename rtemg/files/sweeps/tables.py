"""Recognises a table of separate sweeps, and gives it as sweeps in turn with a column for each channel."""

import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming, timebase, waveforms
from rtemg.channels.contents import Contents, Signal, Sweeps, from_memory
from rtemg.channels.options import ReadOptions, is_none
from rtemg.channels.time_columns import assumed_unit
from rtemg.core.config import MAX_CHANNELS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

# Longer parts are blocks of a continuous recording, unless their time starts before a stimulus.
_MAX_SWEEP_S, _MAX_TRIGGERED_SWEEP_S = 1.0, 5.0
# A table of many nameless columns that is shorter than this is a set of sweeps.
_SHORT_S, _MANY = 0.25, 10
_SWEEP = re.compile(r"\b(sweep|trial|trace|epoch|episode|rep|repetition)s?\b")
_SWEEP_NUMBER = re.compile(
    r"(sweep|trial|trace|epoch|episode|rep|recording|frame)( (index|id|no|nr|num|number))?"
)
_CHANNEL = re.compile(r"(channel|muscle|sensor|electrode)( (index|id|name|no|number))?")
_DOSE_NAME = re.compile(
    r"(?:.*?[ _=])??(\d+(?:[.,]\d+)?)[ _]?((?i:[muµ] ?A)|V|%)(?:[ _.#(]+\d+\)?)?|(\d+(?:\.\d+)?)(?:\.\d+)?"
)


def recognise(contents: Contents, options: ReadOptions) -> Contents:
    """`contents`, or if they are sweeps, their signals with `sweeps` set as the options ask."""
    if not contents.sweeps and not contents.replay and contents.format != "XDF":
        contents = _from_rows(contents) or _from_columns(contents, options) or contents
        if not contents.sweeps:
            _refuse_stacked_channels(contents.signals)
    given = None if options.dose is None or isinstance(options.dose, str) else options.dose
    if (sweeps := contents.sweeps) is None:
        if options.sweep_onset_ms is not None:
            raise InputError("--sweep-onset is for separate sweeps, and this is one continuous recording")
        if given is not None:
            raise InputError(
                "a list of doses is for separate sweeps; give --sweep-onset, or --dose with a name"
            )
        return contents
    if given is not None:
        if np.shape(given) != (len(sweeps.lengths),):
            raise InputError(f"it has {len(sweeps.lengths)} sweeps, but {np.size(given)} doses were given")
        sweeps = sweeps._replace(doses=[float(dose) for dose in given], dose_unit="mA")
    elif options.dose is not None:
        sweeps = sweeps._replace(doses=()) if is_none(options.dose) or len(contents.signals) > 1 else sweeps
    rate_hz = options.sample_rate_hz or contents.signals[-1].rate_hz
    if options.sweep_onset_ms is not None and rate_hz > 0:
        sweeps = sweeps._replace(onset=round(options.sweep_onset_ms * rate_hz / 1e3))
    contents.notes.append(
        f"It holds {len(sweeps.lengths)} separate sweeps, so times are not those of the experiment."
    )
    # The hum's phase jumps from one sweep to the next, so it cannot be followed.
    return dataclasses.replace(contents, sweeps=sweeps, events={}, settings={"mains_hz": "off"})


def _time_column(signals: Sequence[Signal]) -> int | None:
    """The one that is named so, or a nameless first one."""
    named = [i for i, s in enumerate(signals) if s.named and naming.is_time(s.label, s.unit)]
    if named or signals[0].named or signals[0].head is None:
        return named[0] if len(named) == 1 and signals[named[0]].head is not None else None
    with np.errstate(all="ignore"):
        steps = np.diff(signals[0].head[1:])
        step = np.median(steps) if len(steps) > 8 else math.nan
        return 0 if step > 0 and np.mean(np.abs(steps / step - 1) < 0.3) > 0.9 else None


def _rate_hz(time: Signal, times: Floats, notes: list[str]) -> float:
    """From the time column of one sweep. NaN if it only counts samples."""
    step = timebase.step_of(times)
    if time.rate_hz > 0 or (step == 1 and not naming.is_time(time.label, time.unit)):
        return time.rate_hz
    if (unit_s := naming.time_unit(time.label, time.unit)) is None:
        unit_s = timebase.guess_unit(step)
        notes += [assumed_unit(time.label, unit_s)] if unit_s not in (None, 1) else []
    return timebase.rate_of(times, unit_s or math.nan)


def _onset(times: Floats) -> int | None:
    """Time 0 is the stimulus if some time lies before it. A sweep that starts at 0 may have a baseline."""
    return round(-times[0] / timebase.step_of(times)) if times[0] < 0 <= times[-1] else None


def _named(signals: Sequence[Signal], pattern: re.Pattern[str]) -> int | None:
    return next(
        (i for i, s in enumerate(signals) if s.named and pattern.fullmatch(naming.words(s.label))), None
    )


def _from_rows(contents: Contents) -> Contents | None:
    """The long format: the time starts again with each sweep, and perhaps with each of its channels."""
    signals, notes = contents.signals, list[str]()
    number, channel, time = _named(signals, _SWEEP_NUMBER), _named(signals, _CHANNEL), _time_column(signals)
    if time is None and number is not None and naming.words(signals[number].label) != "frame":
        time = next((i for i, s in enumerate(signals) if i != number and naming.is_counter(s.label)), None)
    if time is None or (head := signals[time].head) is None or len({s.group for s in signals}) > 1:
        return None
    counts = waveforms.count_of(head)
    if number is None and counts and counts.modulus > 0 and head[0] >= 0 and not signals[time].named:
        return None  # A counter that wraps.
    starts = _restarts(head if number is not None else timebase.unwrapped(head, None))
    first = np.unique(head[: starts[0]][np.isfinite(head[: starts[0]])]) if len(starts) else head[:0]
    if len(first) < 8 or (len(starts) < 2 and number is None and first[0] >= 0):
        return None
    rate_hz = _rate_hz(signals[time], first, notes)
    length = np.median(np.diff(starts)) * len(first) / starts[0] if len(starts) > 1 else len(first)
    if length > (_MAX_TRIGGERED_SWEEP_S if first[0] < 0 else _MAX_SWEEP_S) * np.fmax(rate_hz, 1000) + 1:
        return None
    table = np.concatenate(list(contents.load(range(len(signals)))))
    table = table[np.isfinite(table).any(axis=1)]
    kept = [i for i in range(len(signals)) if i not in (time, number, channel)]
    parts = [table] if channel is None else _by_channel(table, channel, signals[channel].label)
    lengths = np.diff([0, *_restarts(parts[0][:, time]), len(parts[0])]).tolist()
    described, columns = [], []
    for index in kept:
        signal = signals[index]
        # What is the same throughout each sweep is a setting, however it is named.
        sweeps = np.split(parts[0][:, index], np.cumsum(lengths)[:-1])
        setting = all(len(np.unique(sweep)) == 1 for sweep in sweeps)
        if setting and naming.is_trigger(signal.label):
            signal = dataclasses.replace(signal, kind="intensity")
        for part in parts[:1] if setting else parts:
            suffix = f" {part[0, channel]:g}" if len(parts) > 1 and not setting else ""
            described.append(dataclasses.replace(signal, label=signal.label + suffix))
            columns.append(part[:, index])
    return _stacked(contents, described, columns, rate_hz, Sweeps(lengths, _onset(first)), notes)


def _restarts(times: Floats) -> list[int]:
    known = np.flatnonzero(np.isfinite(times))
    with np.errstate(all="ignore"):
        back = np.diff(times[known]) < -0.5 * np.ptp(times[known]) if len(known) else np.empty(0, bool)
    return list(known[1:][back].tolist())


def _by_channel(table: Floats, channel: int, label: str) -> list[Floats]:
    names = np.unique(table[:, channel])
    parts = [table[table[:, channel] == name] for name in names[: MAX_CHANNELS + 1]]
    if np.isnan(names).any() or len(names) > MAX_CHANNELS or len(set(map(len, parts))) > 1:
        raise InputError(f"its column {label!r} stacks channels by name or unevenly; save a column for each")
    return parts


def _refuse_stacked_channels(signals: Sequence[Signal]) -> None:
    """A continuous table in long form, read row by row, would be one channel at a multiple of the rate."""
    if (channel := _named(signals, _CHANNEL)) is None or (head := signals[channel].head) is None:
        return
    names = np.unique(head)
    clocks = (s.head for s in signals if s.head is not None and naming.is_time(s.label, s.unit))
    repeats = any(len(np.unique(times)) <= 0.55 * len(times) for times in clocks)
    if repeats and (np.isnan(names).all() or 1 < len(names) <= MAX_CHANNELS):
        raise InputError(
            f"its column {signals[channel].label!r} stacks several channels; save a column for each"
        )


def _from_columns(contents: Contents, options: ReadOptions) -> Contents | None:
    """A column for each sweep. Their intensities may be their names, a first row, or a list beside them."""
    signals, notes = contents.signals, list[str]()
    asked = options.sweep_onset_ms is not None
    time, longest = _time_column(signals), max(signal.samples for signal in signals)
    if time is not None and signals[time].samples < longest:
        time = None
    kept = [i for i, s in enumerate(signals) if i != time and s.samples == longest]
    kept = [i for i in kept if not (signals[i].named and naming.is_counter(signals[i].label))]
    kept = [i for i in kept if (head := signals[i].head) is None or np.isfinite(head).any()]
    if len(kept) < (1 if asked else 2):
        return None
    columns, times = [signals[index] for index in kept], None if time is None else signals[time].head
    rate_hz, dose_row = columns[0].rate_hz, False
    if time is not None and times is not None and len(times) > 8:
        # The cell above the times is empty, a word, or a number that is out of step with them.
        with np.errstate(all="ignore"):
            dose_row = not abs((times[1] - times[0]) / (times[2] - times[1]) - 1) < 0.6
        dose_row = dose_row and all(not s.named and s.head is not None and s.head[0] >= 0 for s in columns)
        times = times[int(dose_row) :]
        rate_hz = _rate_hz(signals[time], times, notes)
    doses, dose_unit = _doses_in_names(columns)
    listed = [s for s in contents.lists.items() if len(s[1]) == len(columns)]
    length_s, nameless = (
        longest / (options.sample_rate_hz or rate_hz),
        not any(signal.named for signal in columns),
    )
    before = times is not None and times[0] < 0
    told = bool(doses or listed) or all(_SWEEP.search(naming.words(signal.label)) for signal in columns)
    if not (
        asked
        or (told and not length_s > (_MAX_TRIGGERED_SWEEP_S if before else _MAX_SWEEP_S))
        or (nameless and (before or dose_row) and len(columns) > 2 and length_s <= _MAX_SWEEP_S)
        or (nameless and times is not None and len(columns) >= _MANY and length_s < _SHORT_S)
    ):
        if len(columns) >= _MANY and length_s < _MAX_SWEEP_S:
            contents.notes.append(
                "Each column is taken for a channel. If each is a sweep, give --sweep-onset."
            )
        return None
    table = np.concatenate(list(contents.load([*kept, *([] if time is None else [time])])))
    table = table[np.isfinite(table).any(axis=1), : len(kept)]
    if dose_row:
        doses, table = table[0].tolist(), table[1:]
    elif listed:
        doses, dose_unit = listed[0][1].tolist(), naming.split_unit(listed[0][0])[1]
    units = {signal.unit for signal in columns if not (doses and dose_unit and signal.unit == dose_unit)}
    if len(units) > 1:
        raise InputError(
            f"its sweeps differ in unit ({', '.join(sorted(map(repr, units)))}); save them in one"
        )
    sweeps = Sweeps([len(table)] * len(kept), None if times is None else _onset(times), doses, dose_unit)
    return _stacked(contents, [Signal("EMG", "".join(units))], [table.T.ravel()], rate_hz, sweeps, notes)


def _doses_in_names(columns: Sequence[Signal]) -> tuple[list[float], str]:
    """Names such as "12.5 mA" or "20". Whole numbers in a row are those of channels."""
    names = (
        f"{s.label} {s.unit}" if naming.milliamperes_per(s.unit) and s.unit not in s.label else s.label
        for s in columns
    )
    found = [match for name in names if (match := _DOSE_NAME.fullmatch(name))]
    units = {match[2] or "" for match in found}
    if len(found) < len(columns) or len(units) > 1:
        return [], ""
    doses = [float((match[1] or match[3]).replace(",", ".")) for match in found]
    numbered = units == {""} and (np.diff(doses) == 1).all()
    return ([], "") if numbered else (doses, units.pop())


def _stacked(
    contents: Contents, signals: list[Signal], columns: Sequence[Floats], rate_hz: float, sweeps: Sweeps,
    notes: Sequence[str],
) -> Contents:  # fmt: skip
    signals = [
        dataclasses.replace(signal, rate_hz=rate_hz, samples=len(column), group=None, head=None)
        for signal, column in zip(signals, columns, strict=True)
    ]
    contents.notes.extend(notes)
    return Contents(contents.format, signals, from_memory(columns), notes=contents.notes, sweeps=sweeps)
