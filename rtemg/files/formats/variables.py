"""Signals among named variables, as NPY, NPZ and MAT files hold them."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming
from rtemg.channels.contents import (
    HEAD_SAMPLES,
    Contents,
    Signal,
    Sweeps,
    as_floats,
    check_signal_count,
    from_memory,
)
from rtemg.channels.options import CHANNELS, SAMPLES, SWEEPS
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import axes, names, stack, times

_RATE = re.compile(
    r"(emg )?(f ?s|s ?r|s ?rate|s ?freq|f ?samp\w*|rate|samp\w* ?(rate|freq\w*))( emg)?( hz)?|hz"
)
_INTERVAL = re.compile(r"dt|(sampl\w* ?)?(interval|period)( s)?")
_LABELS = re.compile(r"((ch|chan|channel) ?)?(labels?|names)|channels|columns|titles|muscles|description")
_UNITS = re.compile(r"((ch|chan|channel|emg) ?)?units?")
_AXES = {
    SWEEPS: "(sweep|trial|epoch|frame|rpt|rep|repetition)s?",
    SAMPLES: "(sample|time|point|pnt)s?",
    CHANNELS: "(ch|chan|channel|muscle)s?",
}
_COUNTS = {axis: re.compile(rf"(n|nb|num|number of)? ?{word}( count)?") for axis, word in _AXES.items()}
_ORDER = re.compile(r"dim ?ord(er)?|dims|dimensions|axes|layout")
# Variables that say nothing of their contents lend no name to their columns.
_PLAIN = re.compile(r"data|arr \d+|x|y|values|signals?|")
# Fewer values than this are settings, not a signal.
_MIN_SAMPLES = 16


def is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def number(value: object) -> float:
    """A scalar, however it is wrapped; NaN for anything else."""
    array = np.asarray(value) if isinstance(value, int | float | np.generic | np.ndarray) else np.empty(0)
    return float(array.ravel()[0]) if array.size == 1 and is_numeric(array) else math.nan


def texts(value: object) -> list[str]:
    """The strings in a string, a character matrix or a cell array."""
    if isinstance(value, str | bytes):
        return [(value if isinstance(value, str) else value.decode(errors="replace")).strip()]
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind in "USO"):
        items = value if isinstance(value, list) else value.ravel().tolist()
        return [(texts(item) or [""])[0] for item in items]
    return []


def records(value: object) -> list[Mapping[str, Any]]:
    """The elements of a struct array. From MAT 7.3, it comes as one struct with a list in each field."""
    if not isinstance(value, dict):
        items = value if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim) else ()
        return [item for item in items if isinstance(item, dict)]
    if value and all(isinstance(field, list) and field for field in value.values()):
        return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=False)]
    return [value]


def in_rows(array: NDArray[Any], samples: Collection[int] = ()) -> bool:
    """Whether time runs along the rows. `samples` are the lengths of the time vectors beside the array."""
    array = array.squeeze()
    stated = [axis for axis, length in enumerate(array.shape) if length in samples]
    return array.ndim == 2 and axes.time_axis(array, stated) == 1


def time_first(name: str, array: NDArray[Any], row: bool | None = None) -> NDArray[Any]:
    """(samples, channels). `row` says whether the array has them the other way round."""
    array = np.atleast_1d(array.squeeze())
    if array.ndim > 2:
        raise InputError(f"{name or 'the array'} has the shape {array.shape}; save it as (samples, channels)")
    row = in_rows(array) if row is None else row
    array = array[:, None] if array.ndim == 1 else array.T if row else array
    check_signal_count(array.shape[1])
    return array


def describe(name: str, array: NDArray[Any], row: bool = False) -> list[Signal]:
    """A signal for each column of a (samples, channels) array."""
    label, unit = naming.split_unit(name)
    samples, columns = array.shape
    plain = bool(_PLAIN.fullmatch(naming.words(name)))
    return [
        Signal(
            label if columns == 1 and name else f"ch{column + 1}" if plain else f"{label}_{column + 1}",
            unit,
            samples=samples,
            group=samples,
            named=not plain,
            head=as_floats(np.asarray(array[:HEAD_SAMPLES, column])),
            row=row,
        )
        for column in range(columns)
    ]


def from_variables(format_name: str, variables: Mapping[str, object]) -> Contents:
    """Arrays become signals. Variables named like a rate, labels or units describe them."""
    signals: list[Signal] = []
    columns: list[NDArray[Any]] = []
    events: dict[str, Floats] = {}
    arrays = {name: v for name, v in variables.items() if isinstance(v, np.ndarray) and is_numeric(v)}
    longest = max((max(array.shape, default=0) for array in arrays.values()), default=0)
    if longest < _MIN_SAMPLES:
        raise InputError(f"it holds no signal, only: {', '.join(list(variables)[:20]) or 'nothing'}")
    largest = max(arrays, key=lambda name: arrays[name].size)
    if arrays[largest].squeeze().ndim == 3 and max(arrays[largest].shape) == longest:
        return from_cube(format_name, largest, arrays[largest].squeeze(), variables)
    flat = {name: array for name, array in arrays.items() if array.squeeze().ndim <= 2} or arrays
    timed = [array.size for name, array in flat.items() if array.squeeze().ndim == 1 and _is_time(name)]
    timed = [size for size in timed if size >= axes.MIN_SAMPLES]  # Fewer are the times of some events.
    rows = {name: in_rows(array, timed) for name, array in flat.items()}
    if largest in rows and arrays[largest].squeeze().ndim == 2 and max(arrays[largest].shape) == longest:
        longest = arrays[largest].squeeze().shape[rows[largest]]  # There may be more sweeps than samples.
    lists = {name: values for name, values in _dose_lists(variables).items() if len(values) != longest}
    for name, array in flat.items():
        if name in lists and array.size <= max(longest, *arrays[largest].shape):
            continue
        if array.size < longest / 4 and _lists_stimuli(name, array):
            events[name] = as_floats(array.ravel())
        elif max(array.shape, default=0) >= _MIN_SAMPLES:
            table = time_first(name, array, rows[name])
            described = describe(name, table, rows[name])
            signals += _labelled(described, name, variables, alone=len(table) == longest)
            columns += list(table.T)
            check_signal_count(len(signals))
    rate_hz = max((s.rate_hz for s in signals if s.samples == longest), default=math.nan)
    events = _in_seconds(events, rate_hz, longest)
    return Contents(format_name, signals, from_memory(columns), events, lists=lists)


def from_cube(format_name: str, name: str, cube: NDArray[Any], variables: Mapping[str, object]) -> Contents:
    """Sweeps of several channels, with their axes in any order."""
    lists = {key: values for key, values in _dose_lists(variables).items() if len(values) in (1, *cube.shape)}
    doses = next(((key, values) for key, values in lists.items() if len(values) > 1), None)
    clocks = (
        (key, as_floats(value.ravel()))
        for key, value in variables.items()
        if isinstance(value, np.ndarray) and is_numeric(value) and value.size in cube.shape and _is_time(key)
    )
    # The times of the sweeps within the session are no clock for their samples.
    clock = next((c for c in clocks if times.are_even(c[1]) and len(c[1]) >= max(cube.shape) / 16), None)
    sizes = {axis: number(_beside(pattern, name, variables)) for axis, pattern in _COUNTS.items()}
    sizes |= {SWEEPS: len(doses[1])} if doses else {}
    sizes |= {SAMPLES: len(clock[1])} if clock else {}
    sizes |= {CHANNELS: len(labels)} if (labels := texts(_beside(_LABELS, name, variables)))[1:] else {}
    order = _stated_order(_beside(_ORDER, name, variables)) or axes.infer(cube, sizes)
    cube = stack.in_order(cube, order.axes)
    check_signal_count(cube.shape[2])
    signals = _labelled(describe(name, cube[0]), name, variables, alone=True)
    about, notes = Sweeps(axes=order.axes, grounds=order.grounds), list[str]()
    if doses and len(doses[1]) == len(cube):
        about = about._replace(doses=doses[1].tolist(), dose_unit=names.dose_unit_in(doses[0]))
    if clock and len(clock[1]) == cube.shape[1]:
        time = Signal(*naming.split_unit(clock[0].rpartition(".")[2]), rate_hz=signals[0].rate_hz)
        rate_hz, about = times.rate_of(time, clock[1], notes), about._replace(onset=times.onset_of(clock[1]))
        signals = [dataclasses.replace(signal, rate_hz=rate_hz) for signal in signals]
    return dataclasses.replace(stack.stacked(format_name, signals, cube, about, notes), lists=lists)


def _stated_order(stated: object) -> axes.Order | None:
    """As in FieldTrip's "rpt_chan_time", or a list of three names."""
    words = naming.words(" ".join(texts(stated))).split()
    order = tuple(axis for word in words for axis, pattern in _AXES.items() if re.fullmatch(pattern, word))
    return axes.Order(order, "the names of its axes") if sorted(order) == sorted(_AXES) else None


def _is_time(name: str) -> bool:
    return naming.is_time(*naming.split_unit(name.rpartition(".")[2]))


def _dose_lists(variables: Mapping[str, object]) -> dict[str, Floats]:
    """Lists and numbers that are named like a dose. The numbers in a struct array's elements make a list."""
    lists: dict[str, Floats] = {}
    for name, value in variables.items():
        if not names.lists_doses(name):
            continue
        if not math.isnan(number(value)):
            shared = names.without_element(name)
            lists[shared] = np.append(lists.get(shared, ()), number(value))
        elif isinstance(value, np.ndarray) and is_numeric(value) and value.squeeze().ndim == 1:
            lists[name] = as_floats(value.ravel())
    return lists


def _lists_stimuli(name: str, array: NDArray[Any]) -> bool:
    named = naming.is_trigger(name) or re.search(r"\b(onsets?|events?)\b", naming.words(name))
    return bool(named and array.squeeze().ndim <= 1 and (np.diff(as_floats(array.ravel())) > 0).all())


def _in_seconds(events: Mapping[str, Floats], rate_hz: float, samples: int) -> dict[str, Floats]:
    """The name may give the unit. Otherwise it is s, or samples for whole numbers past the end."""
    converted = {}
    for name, values in events.items():
        unit_s = naming.seconds_per(naming.words(name).rpartition(" ")[2])
        if unit_s is None and np.array_equal(values, np.round(values)):
            unit_s = 1.0 if values.max(initial=0) <= samples / rate_hz else 1 / rate_hz
        if not math.isnan(unit_s or 1.0):
            converted[name] = values * (unit_s or 1.0)
    return converted


def _beside(pattern: re.Pattern[str], name: str, variables: Mapping[str, object]) -> object:
    """The variable that matches, in the same struct as `name` if there is one."""
    found = {key: v for key, v in variables.items() if pattern.fullmatch(_last_words(key))}
    near = [v for key, v in found.items() if key.rpartition(".")[0] == name.rpartition(".")[0]]
    return next(iter(near or found.values()), None)


@functools.lru_cache(maxsize=8192)
def _last_words(name: str) -> str:
    return naming.words(name.split(".")[-1])


def _labelled(signals: list[Signal], name: str, variables: Mapping[str, object], alone: bool) -> list[Signal]:
    beside = functools.partial(_beside, name=name, variables=variables)
    rate_hz = number(beside(_RATE))
    if math.isnan(rate_hz) and (interval_s := number(beside(_INTERVAL))) > 0:
        rate_hz = float(f"{1 / interval_s:.10g}") if interval_s < 0.02 else math.nan
    labels, units = texts(beside(_LABELS)), texts(beside(_UNITS))
    measured = alone and not (naming.is_time(name, signals[0].unit) or naming.is_trigger(name))
    measured = measured and not naming.is_other(name)
    for column, signal in enumerate(signals):
        signal.rate_hz, signal.group = rate_hz, (signal.samples, str(rate_hz))
        if measured and len(labels) == len(signals) and labels[column]:
            signal.kind = "EMG" if naming.says_emg(name) else ""
            signal.label, unit = naming.split_unit(labels[column])
            signal.unit, signal.named = unit or signal.unit, True
        if measured and len(units) in (1, len(signals)):
            signal.unit = signal.unit or units[column % len(units)]
    return signals
