"""The arrays in an HDF5 file, each with what the file says about it."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming
from rtemg.files.formats.variables import is_numeric, number, texts

_RATE = re.compile(
    r"(emg )?(f ?s|s ?r|s ?rate|s ?freq|f ?samp\w*|rate|samp\w* ?(rate|freq\w*))( emg)?( k?hz)?|hz"
)
_INTERVAL = re.compile(r"(dt|sampl\w* ?(interval|period)|wf increment)( (s|ms|us))?")
# A dataset of such a name stands for its group.
_NAMELESS = ("data", "value", "values", "signal", "samples")
# A dataset of fewer values than this is a setting of its group.
_MIN_SAMPLES = 16

Place = tuple[str, ...]
Settings = Mapping[str, Any]


class Node(NamedTuple):
    """A dataset, or a group, which has no `values`.

    Attributes:
        settings: Its attributes and, in a group, its small datasets. Each is an array or a list of texts.
        rate_hz: Its own, or that of the nearest group above it; NaN if none has one.
    """

    place: Place
    values: NDArray[Any] | None
    settings: Settings
    rate_hz: float


def walk(
    group: Any, h5py: Any, seen: set[Any], place: Place = (), rate_hz: float = math.nan
) -> Iterator[Node]:
    """The group and all below it, with sweep 2 before sweep 10. None is read twice, or from another file."""
    seen.add(group.id)
    names = sorted(group, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    items = {name: group[name] for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    if "pandas_type" in group.attrs:
        rate_hz = _rate_hz(_attributes(group), rate_hz)
        yield from (Node((*place, name), values, {}, rate_hz) for name, values in _pandas_columns(items))
        return
    settings, arrays = _attributes(group), {}
    for name, item in items.items():
        if isinstance(item, h5py.Dataset) and item.size and not (item.external or item.is_virtual):
            for key, value in _parts(name, item[()]):
                if isinstance(value, np.ndarray) and value.size >= _MIN_SAMPLES:
                    arrays[key] = value, _attributes(item)
                else:
                    settings[key] = value
            if name == "starting_time":  # NWB states the rate there.
                settings["rate"] = _attributes(item).get("rate")
    rate_hz = _rate_hz(settings, rate_hz)
    whole = next((name for name in arrays if place and name.lower() in _NAMELESS), None)
    if whole is None:
        yield Node(place, None, settings, rate_hz)
    for name, (values, attributes) in arrays.items():
        own = (settings if name == whole else {}) | attributes
        yield Node(place if name == whole else (*place, name), values, own, _rate_hz(own, rate_hz))
    for name, item in items.items():
        if isinstance(item, h5py.Group) and item.id not in seen:
            yield from walk(item, h5py, seen, (*place, name), rate_hz)


def setting(settings: Settings, pattern: re.Pattern[str]) -> tuple[str, Any]:
    """The first whose name matches: that name in words, and its value."""
    worded = ((naming.words(name), value) for name, value in settings.items())
    return next(((name, value) for name, value in worded if pattern.fullmatch(name)), ("", None))


def states_rate(name: str) -> bool:
    return any(pattern.fullmatch(naming.words(name)) for pattern in (_RATE, _INTERVAL))


def _rate_hz(settings: Settings, otherwise: float) -> float:
    name, value = setting(settings, _RATE)
    if spelt := re.fullmatch(r"(\d+(?:\.\d+)?) ?(k?hz)", "".join(texts(value)).lower()):
        name, value = spelt[2], float(spelt[1])
    if number(value) > 0:
        return number(value) * (1e3 if name.endswith("khz") else 1)
    name, value = setting(settings, _INTERVAL)
    interval_s = number(value) * (naming.seconds_per(name.rpartition(" ")[2]) or 1)
    # A longer interval is in another unit, or is that of the stimuli.
    return float(f"{1 / interval_s:.10g}") if 0 < interval_s < 0.02 else otherwise


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        try:
            found[name] = _plain(item.attrs[name])
        except (OSError, TypeError):  # Of a type that h5py cannot convert.
            continue
    return found


def _parts(name: str, stored: Any) -> list[tuple[str, Any]]:
    """A compound of few rows is no table of samples. Its fields are settings, lists of events, or sweeps."""
    array = np.asarray(stored)
    if not array.dtype.names or array.size >= _MIN_SAMPLES:
        return [(name, _plain(array))]
    return [
        (f"{name}.{field}" if array.size > 1 else field, _plain(array[field])) for field in array.dtype.names
    ]


def _plain(value: Any) -> NDArray[Any] | list[str]:
    """Numbers as an array, also one that was stored as text, and other text as a list."""
    array = np.asarray(value)
    if is_numeric(array) or array.dtype.names:
        return array
    words = texts(array)
    try:
        return np.array(float(words[0])) if len(words) == 1 else words
    except ValueError:
        return words


def _pandas_columns(items: Mapping[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """pandas keeps its columns in blocks of one type. An index of fractions is the clock."""
    for name, item in items.items():
        if name == "axis1" and item.dtype.kind == "f":
            yield "time", item[()]
        elif name.endswith("values") and is_numeric(block := item[()]):
            labels = texts(items[key][()]) if (key := name.replace("_values", "_items")) != name else []
            yield from _labelled(block, labels)
        elif name == "table":
            for field in item.dtype.names:
                # These names are pickled as plain text, which can be read without unpickling it.
                labels = re.findall(r"(?m)^a?V(.*)$", "".join(texts(item.attrs.get(f"{field}_kind"))))
                if is_numeric(block := item[field]) and (field != "index" or block.dtype.kind == "f"):
                    yield from _labelled(block, ["time"] if field == "index" else labels)


def _labelled(block: NDArray[Any], labels: list[str]) -> Iterator[tuple[str, NDArray[Any]]]:
    for index, column in enumerate(block.reshape(len(block), -1).T):
        yield labels[index] if index < len(labels) else f"ch{index + 1}", column
