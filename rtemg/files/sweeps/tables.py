"""Decides whether a file holds separate sweeps, and settles their axes, stimulus and doses."""

import dataclasses
from itertools import pairwise

import numpy as np

from rtemg.channels import timebase
from rtemg.channels.contents import HEAD_SAMPLES, Contents, Sweeps, from_memory
from rtemg.channels.options import CHANNELS, SWEEPS, Axes, ReadOptions, is_none
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import axes, columns, long, names, rows, stack, times


def recognise(contents: Contents, options: ReadOptions) -> Contents:
    """`contents`, or if they are sweeps, their signals with `sweeps` set as the options ask."""
    wanted, lists = None if options.axes is None else Axes.parse(options.axes), contents.lists
    if contents.replay or contents.format == "XDF":
        if wanted:
            raise InputError("--axes is for arrays and tables, and this file names its own")
    elif contents.sweeps:
        contents = stack.rearranged(contents, wanted) if wanted else contents
    else:
        contents = _as_told(contents, options, wanted) if wanted else _as_found(contents, options)
    if (sweeps := contents.sweeps) is None:
        if options.sweep_onset_ms is not None:
            raise InputError("--sweep-onset is for separate sweeps, and this is one continuous recording")
        if not (options.dose is None or isinstance(options.dose, str)):
            raise InputError(
                "a list of doses is for separate sweeps; give --sweep-onset, or --dose with a name"
            )
        return contents
    if sweeps.axes and not sweeps.grounds:
        raise InputError(_doubt(sweeps, len(contents.signals)))
    sweeps = _with_doses(dataclasses.replace(contents, lists=lists), sweeps, options)
    rate_hz = options.sample_rate_hz or contents.signals[-1].rate_hz
    if options.sweep_onset_ms is not None and rate_hz > 0:
        sweeps = sweeps._replace(onset=round(options.sweep_onset_ms * rate_hz / 1e3), onset_given=True)
    contents.notes.append(
        f"It holds {len(sweeps.lengths)} separate sweeps, so times are not those of the experiment."
    )
    if sweeps.axes and sweeps.grounds not in ("--axes", "--sweep-onset"):
        contents.notes.append(
            f"Its axes are taken for {','.join(sweeps.axes)}, from {sweeps.grounds}. If wrong, give --axes."
        )
    # The hum's phase jumps from one sweep to the next, so it cannot be followed.
    return dataclasses.replace(contents, sweeps=sweeps, events={}, settings={"mains_hz": "off"})


def _doubt(sweeps: Sweeps, channels: int) -> str:
    swapped = [{SWEEPS: CHANNELS, CHANNELS: SWEEPS}.get(name, name) for name in sweeps.axes]
    count = len(sweeps.lengths)
    return (
        f"nothing shows which of its axes has the sweeps; give --axes {','.join(sweeps.axes)} for {count} "
        f"sweeps of {channels} channels, or --axes {','.join(swapped)} for {channels} sweeps of {count}"
    )


def _as_found(contents: Contents, options: ReadOptions) -> Contents:
    signals, asked = contents.signals, options.sweep_onset_ms is not None
    heads = [s.head for s in signals if s.head is not None and len(s.head) == signals[0].samples]
    whole = axes.MIN_SAMPLES <= len(heads) == len(signals) and len(heads[0]) < HEAD_SAMPLES
    if whole and not signals[-1].row and rows.runs_along_rows(_labels(contents), np.column_stack(heads)):
        contents = _turned(contents)
    if contents.sweeps:
        return contents
    found = long.from_long(contents, options.sample_rate_hz, asked)
    found = found or (_from_blocks(contents, single=False) if asked else None)
    found = found or columns.from_columns(contents, options.sample_rate_hz, asked)
    if found is None:
        long.refuse_stacked_channels(contents.signals)
    return found or contents


def _as_told(contents: Contents, options: ReadOptions, wanted: Axes) -> Contents:
    if wanted.time_first == contents.signals[-1].row:
        contents = _turned(contents)
    if not contents.sweeps and SWEEPS in wanted.order:
        contents = columns.from_columns(contents, options.sample_rate_hz, asked=True) or contents
    if contents.sweeps:
        return stack.rearranged(contents, wanted) if contents.sweeps.axes else contents
    # With the time of a stimulus, these channels are those of a single sweep.
    return (options.sweep_onset_ms is not None and _from_blocks(contents, single=True)) or contents


def _labels(contents: Contents) -> list[str]:
    return [
        "" if not s.named else s.label if s.unit in s.label else f"{s.label} ({s.unit})"
        for s in contents.signals
    ]


def _turned(contents: Contents) -> Contents:
    """The table with its signals taken for samples."""
    signals, last = contents.signals, contents.signals[-1]
    kept = [index for index, signal in enumerate(signals) if signal.samples == last.samples]
    table = np.concatenate(list(contents.load(kept)))
    if last.row:
        turned = stack.nameless(len(table), last.unit, last.rate_hz)
        for signal, values in zip(turned, table, strict=True):
            signal.samples, signal.head = len(values), values
        return dataclasses.replace(contents, signals=turned, load=from_memory(list(table)))
    labels = _labels(contents)
    found = rows.from_rows(contents.format, [labels[index] for index in kept], table, {}, last)
    return dataclasses.replace(found, notes=[*contents.notes, *found.notes], lists=contents.lists)


def _from_blocks(contents: Contents, single: bool) -> Contents | None:
    """Each of the blocks that a reader has joined with gaps as a sweep. `single` allows just one."""
    signals = contents.signals
    longest, clocks = max(signals, key=lambda signal: signal.samples), times.time_columns(signals)
    kept = [i for i, signal in enumerate(signals) if signal.group == longest.group and i not in clocks]
    if not kept:
        return None
    table, rate_hz = np.concatenate(list(contents.load(kept))), longest.rate_hz
    if clocks and (stamps := signals[clocks[0]].head) is not None:
        rate_hz = times.rate_of(signals[clocks[0]], stamps, contents.notes)
    edges = np.flatnonzero(np.diff(np.isnan(table).all(axis=1), prepend=True, append=True)).tolist()
    runs = [table[start:stop] for start, stop in pairwise(edges)]
    joined = len(runs) > 2 and all(abs(len(gap) - timebase.JOINT_S * rate_hz) < 1 for gap in runs[1::2])
    parts: list[Floats] = runs[::2] if joined else [table]
    described = [dataclasses.replace(signals[index], rate_hz=rate_hz) for index in kept]
    return (
        stack.stacked(contents.format, described, parts, None, contents.notes) if joined or single else None
    )


def _with_doses(contents: Contents, sweeps: Sweeps, options: ReadOptions) -> Sweeps:
    """The user's doses, else those of the sweeps, else a single one that the file gives for all."""
    given, count = options.dose, len(sweeps.lengths)
    if given is None:
        single = [(name, values) for name, values in contents.lists.items() if len(values) == 1]
        if len(single) == 1 and not len(sweeps.doses):
            return sweeps._replace(
                doses=single[0][1].tolist() * count, dose_unit=names.dose_unit_in(single[0][0])
            )
        return sweeps
    if isinstance(given, str):
        return sweeps._replace(doses=()) if is_none(given) or len(contents.signals) > 1 else sweeps
    if np.shape(given) not in ((), (count,)):
        raise InputError(f"it has {count} sweeps, but {np.size(given)} doses were given")
    return sweeps._replace(doses=np.broadcast_to(given, count).astype(float).tolist(), dose_unit="mA")
