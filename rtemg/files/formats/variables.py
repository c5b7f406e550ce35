"""Signals among named variables, as NPY, NPZ and MAT files hold them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming, timebase
from rtemg.channels.contents import (
    HEAD_SAMPLES,
    Contents,
    Signal,
    Sweeps,
    as_floats,
    check_signal_count,
    from_memory,
)
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

_RATE = re.compile(
    r"(emg )?(f ?s|s ?r|s ?rate|s ?freq|f ?samp\w*|rate|samp\w* ?(rate|freq\w*))( emg)?( hz)?|hz"
)
_INTERVAL = re.compile(r"dt|(sampl\w* ?)?(interval|period)( s)?")
_LABELS = re.compile(r"((ch|chan|channel) ?)?(labels?|names)|channels|columns|titles|muscles|description")
_UNITS = re.compile(r"((ch|chan|channel|emg) ?)?units?")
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


def time_first(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """(samples, channels), taking the longer axis for time."""
    array = np.atleast_1d(array.squeeze())
    if array.ndim > 2:
        raise InputError(f"{name or 'the array'} has the shape {array.shape}; save it as (samples, channels)")
    array = array[:, None] if array.ndim == 1 else array.T if array.shape[0] < array.shape[1] else array
    check_signal_count(array.shape[1])
    return array


def describe(name: str, array: NDArray[Any]) -> list[Signal]:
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
    lists = {
        name: as_floats(array.ravel())
        for name, array in arrays.items()
        if array.squeeze().ndim == 1 and array.size != longest and _lists_doses(name)
    }
    largest = max(arrays, key=lambda name: arrays[name].size)
    if arrays[largest].squeeze().ndim == 3 and max(arrays[largest].shape) == longest:
        return from_cube(format_name, largest, arrays[largest].squeeze(), variables)
    flat = {name: array for name, array in arrays.items() if array.squeeze().ndim <= 2} or arrays
    for name, array in flat.items():
        if name in lists and array.size < longest:
            continue
        if array.size < longest / 4 and _lists_stimuli(name, array):
            events[name] = as_floats(array.ravel())
        elif max(array.shape, default=0) >= _MIN_SAMPLES:
            table = time_first(name, array)
            signals += _labelled(describe(name, table), name, variables, alone=len(table) == longest)
            columns += list(table.T)
            check_signal_count(len(signals))
    rate_hz = max((s.rate_hz for s in signals if s.samples == longest), default=math.nan)
    events = _in_seconds(events, rate_hz, longest)
    return Contents(format_name, signals, from_memory(columns), events, lists=lists)


def from_cube(format_name: str, name: str, cube: NDArray[Any], variables: Mapping[str, object]) -> Contents:
    """Sweeps of several channels. Time is the longest axis; sweeps are first, or last if time is first."""
    time = int(np.argmax(cube.shape))
    cube = np.moveaxis(cube, (0 if time else 2, time), (0, 1))
    count, samples, channels = cube.shape
    check_signal_count(channels)
    table = cube.reshape(-1, channels)
    signals = _labelled(describe(name, table), name, variables, alone=True)
    sweeps = Sweeps([samples] * count)
    for key, value in variables.items():
        if isinstance(value, np.ndarray) and is_numeric(value):
            label, unit = naming.split_unit(key.rpartition(".")[2])
            values = as_floats(value.ravel()) if value.size in (count, samples) else np.empty(0)
            if len(values) == count and _lists_doses(key):
                sweeps = sweeps._replace(doses=values.tolist(), dose_unit=unit)
            elif len(values) == samples and naming.is_time(label, unit):
                unit_s = naming.time_unit(label, unit) or timebase.guess_unit(timebase.step_of(values))
                sweeps = sweeps._replace(onset=int(np.abs(values).argmin()) if values[0] < 0 else None)
                for signal in (signal for signal in signals if not signal.rate_hz > 0):
                    signal.rate_hz = timebase.rate_of(values, unit_s or math.nan)
    return Contents(format_name, signals, from_memory(list(table.T)), sweeps=sweeps)


def _lists_doses(name: str) -> bool:
    label, unit = naming.split_unit(name)
    return naming.is_current(label, unit)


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


def _labelled(signals: list[Signal], name: str, variables: Mapping[str, object], alone: bool) -> list[Signal]:
    def beside(pattern: re.Pattern[str]) -> object:
        """The variable that matches, in the same struct if there is one."""
        found = {
            key: v for key, v in variables.items() if pattern.fullmatch(naming.words(key.split(".")[-1]))
        }
        near = [v for key, v in found.items() if key.rpartition(".")[0] == name.rpartition(".")[0]]
        return next(iter(near or found.values()), None)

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
