"""A table with a column for each sweep, or for each channel of each sweep."""

import math
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, Signal, Sweeps
from rtemg.channels.options import SAMPLES, SWEEPS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.text import listed
from rtemg.files.sweeps import axes, names, stack, times

# A table of many nameless columns that is shorter than this is a set of sweeps.
_SHORT_S, _MANY = 0.25, 10
# Fewer numbered columns with one response are more likely the muscles of a single sweep.
_SEVERAL = 4


def from_columns(contents: Contents, given_hz: float | None, asked: bool) -> Contents | None:
    """The sweeps, whose doses may be their names, a first row, or a list beside them; None for channels.

    Args:
        asked: The user says that the columns are sweeps.
    """
    signals, notes = contents.signals, list[str]()
    clocks = times.time_columns(signals)
    kept = _measured(signals, clocks)
    if len(kept) < (1 if asked else 2):
        return None
    columns, longest = [signals[index] for index in kept], max(signals[index].samples for index in kept)
    time = next((index for index in clocks if signals[index].samples >= longest), None)
    stamps = None if time is None else signals[time].head
    rate_hz, dose_row = columns[0].rate_hz, False
    if time is not None and stamps is not None and len(stamps) > 8:
        dose_row = _has_dose_row(stamps, columns)
        stamps = stamps[int(dose_row) :]
        rate_hz = times.rate_of(signals[time], stamps, notes)
    grid = names.grid_of(columns)
    if grid is None or (asked and max(map(len, grid.columns.values())) == 1 and not grid.told):
        listing = any(len(values) == len(columns) for values in contents.lists.values())
        grid = names.Grid({"": list(range(len(columns)))}, False) if asked or listing else None
    known_hz, before = given_hz or rate_hz, stamps is not None and stamps[0] < 0
    grounds = "--sweep-onset"
    if grid and not asked:
        grounds = _grounds(contents, columns, grid, known_hz, stamps is not None, before or dose_row)
    if grid is None or not grounds:
        if len(columns) >= _MANY and longest / known_hz < axes.MAX_SWEEP_S:
            contents.notes.append(
                "Each column is taken for a channel. If each is a sweep, give --sweep-onset."
            )
        return None
    if len({len(indices) for indices in grid.columns.values()}) > 1:
        found = listed([f"{len(indices)} of {name or 'no name'}" for name, indices in grid.columns.items()])
        raise InputError(
            f"its channels differ in their number of sweeps ({found}); save the same of each, "
            "or give --axes samples,channels if the columns are no sweeps"
        )
    table = _table(contents, kept, time)
    places = np.array(list(grid.columns.values())).T
    doses, dose_unit = _doses(contents, grid, len(columns))
    if dose_row:
        doses, table = table[0, places[:, 0]].tolist(), table[1:]
    parts = [stack.trimmed(table[:, indices]) for indices in places]
    described = [
        Signal(_label(name, grid), _unit([columns[i] for i in indices], dose_unit), rate_hz)
        for name, indices in grid.columns.items()
    ]
    for signal in described:
        signal.rate_text = columns[0].rate_text
    if left := [column.label for index, column in enumerate(columns) if index not in places]:
        notes.append(f"Not taken for sweeps: {listed(left)}.")
    about = Sweeps((), None if stamps is None else times.onset_of(stamps), doses, dose_unit, (), grounds)
    if len(described) == 1:
        about = about._replace(axes=(SWEEPS, SAMPLES) if columns[0].row else (SAMPLES, SWEEPS))
        if (turns := axes.turns_taken(table[:, places[:, 0]].T)) > 1 and not asked:
            notes.append(
                f"Its sweeps alternate between {turns} kinds of response. If those are channels, "
                f"give --axes {','.join(about.axes).replace(SWEEPS, f'sweeps,channels={turns}')}."
            )
    return stack.stacked(contents.format, described, parts, about, [*contents.notes, *notes])


def _measured(signals: Sequence[Signal], clocks: Sequence[int]) -> list[int]:
    longest = max(signal.samples for signal in signals)
    return [
        index
        for index, s in enumerate(signals)
        if index not in clocks and s.kind != "comment"
        if s.samples == longest or (s.samples > longest / 2 and names.speaks_of_sweeps(s.label))
        if not (s.named and naming.is_counter(s.label))
        if s.head is None or np.isfinite(s.head).any()
    ]


def _grounds(
    contents: Contents, columns: Sequence[Signal], grid: names.Grid, rate_hz: float, timed: bool, marked: bool
) -> str:
    """What shows that the columns are sweeps; empty if nothing does.

    Args:
        timed, marked: There is a time column; it starts before 0, or below a row of doses.
    """
    count, length_s = max(map(len, grid.columns.values())), max(s.samples for s in columns) / rate_hz
    nameless, brief = not any(signal.named for signal in columns), not length_s > axes.MAX_SWEEP_S
    listing = any(len(values) in (count, len(columns)) for values in contents.lists.values())
    if count < 2 or length_s > axes.MAX_TRIGGERED_SWEEP_S:
        return ""
    channels = [_heads([columns[index] for index in indices]) for indices in grid.columns.values()]
    if grid.told and (brief or marked):
        return "the names"
    if listing and (brief or marked) and not any(axes.has_train(heads, rate_hz) for heads in channels):
        return "the list of doses"  # Beside a train, it has the current of each stimulator channel.
    if brief and marked and (count >= _SEVERAL or (nameless and count > 2)):
        return "the time column"
    if nameless and timed and count >= _MANY and length_s < _SHORT_S:
        return "the sizes"
    if contents.format == "array":  # A program's matrix is (samples, channels) unless it says otherwise.
        return ""
    enough = grid.told or listing or count >= (_MANY if length_s > 2 * axes.MAX_SWEEP_S else _SEVERAL)
    repeats = enough and any(axes.repeat_one_response(heads, rate_hz) for heads in channels)
    return "how the response repeats" if repeats else ""


def _heads(columns: Sequence[Signal]) -> Floats:
    """(columns, samples), which is empty for a format that says what its signals are."""
    heads = [column.head for column in columns if column.head is not None] or [np.empty(0)]
    shortest = min(map(len, heads))
    return np.array([head[:shortest] for head in heads])


def _has_dose_row(stamps: Floats, columns: Sequence[Signal]) -> bool:
    """The cell above the times is empty, a word, or out of step with them, and the rest are no samples."""
    with np.errstate(all="ignore"):
        if abs((stamps[1] - stamps[0]) / (stamps[2] - stamps[1]) - 1) < 0.6:
            return False
    heads = _heads(columns)[:, :9]
    if heads.shape[1] < 9 or not (heads[:, 0] >= 0).all():
        return False
    steps = np.abs(np.diff(heads))
    apart = np.median(steps[:, 0]) > 4 * np.median(steps[:, 1:]) + (heads % 1 == 0).all()
    return bool(apart or not (any(column.named for column in columns) or (heads > 0).all()))


def _table(contents: Contents, kept: Sequence[int], time: int | None) -> Floats:
    """(rows, kept), with NaN below a column that is shorter than others."""
    if len({contents.signals[index].samples for index in kept}) == 1:
        table = np.concatenate(list(contents.load([*kept, *([] if time is None else [time])])))
        return table[np.isfinite(table).any(axis=1), : len(kept)]
    columns = [np.concatenate(list(contents.load([index])))[:, 0] for index in kept]
    rows = max(map(len, columns))
    return np.column_stack([np.append(column, [math.nan] * (rows - len(column))) for column in columns])


def _doses(contents: Contents, grid: names.Grid, columns: int) -> tuple[Sequence[float], str]:
    first = next(iter(grid.columns.values()))
    for name, values in contents.lists.items():
        if len(values) in (len(first), columns):
            return (values[first] if len(values) == columns else values).tolist(), names.dose_unit_in(name)
    return grid.doses, grid.dose_unit


def _label(name: str, grid: names.Grid) -> str:
    """What is left of the columns' names, if that tells the channel."""
    telling = len(grid.columns) > 1 or naming.names_muscle(name)
    return (f"EMG {name}" if name.lstrip("#").isdecimal() else name or "EMG") if telling else "EMG"


def _unit(columns: Sequence[Signal], dose_unit: str) -> str:
    units = {s.unit for s in columns if not (dose_unit and s.unit == dose_unit and s.unit in s.label)}
    units -= {unit for unit in units if naming.milliamperes_per(unit) and unit == dose_unit}
    if len(units) > 1:
        raise InputError(
            f"its sweeps differ in unit ({', '.join(sorted(map(repr, units)))}); save them in one"
        )
    return "".join(units)
