"""Plain HDF5, through h5py. It is read whole.

Datasets, in groups or not, and the fields of compound ones are variables, as in a MAT file. Rate, units,
labels and scale are attributes of a dataset or of its group, or small datasets beside it. A list such as
`stim_times` is an event channel. Tables that pandas has stored keep their names.
"""

import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming
from rtemg.channels.contents import Contents, as_floats
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.files.formats.hdf5.tree import Node, Settings, setting, states_rate, walk
from rtemg.files.formats.variables import from_variables, is_numeric, number, texts
from rtemg.files.isolation import open_apart
from rtemg.files.sweeps.names import lists_doses

_PURPOSE = "reading HDF5"
_LABELS = re.compile(r"((ch|chan|channel|column|signal) ?)?(labels?|names?)|channels|columns|muscles?")
_UNITS = re.compile(r"((ch|chan|channel|physical|y) ?)?units?")
_SCALE = re.compile(r"conversion|scale( factor)?")
# These may multiply or divide, and may have been applied already.
_GAIN = re.compile(r"(\w+ )?(gains?|lsb)")
_OFFSET = re.compile(r"(add )?offset")


def open_file(path: Path) -> Contents:
    library("h5py", _PURPOSE)
    return open_apart(__name__, path)


def parse(path: Path) -> Contents:
    h5py = library("h5py", _PURPOSE)
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(f"it is cut short, damaged or no HDF5 file ({error})") from None
    with file:
        nodes = list(walk(file, h5py, set()))
    arrays = [(node, node.values) for node in nodes if node.values is not None]
    if not arrays:
        names = [name for node in nodes for name in node.settings]
        raise InputError(f"it holds no signal, only: {', '.join(names[:20]) or 'nothing'}")
    main, main_values = max(arrays, key=lambda pair: pair[1].size * len(pair[1].dtype.names or "1"))
    # The rate may be in a group of settings beside that of the signals.
    elsewhere = {node.rate_hz for node in nodes if node.rate_hz > 0}
    if all(math.isnan(node.rate_hz) for node, _ in arrays) and len(elsewhere) == 1:
        main = main._replace(rate_hz=elsewhere.pop())
    # Groups that hold all the signals tell none from another.
    levels = zip(*(node.place[:-1] for node, _ in arrays), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))

    common: dict[str, Any] = {}
    alone = len(arrays) == 1
    by_rate: defaultdict[float, dict[str, Any]] = defaultdict(dict)
    for node, values in arrays:
        apart = node.rate_hz > 0 and node.rate_hz != main.rate_hz and values.squeeze().ndim < 3
        own = dict(node.settings)
        if values.dtype.kind in "iu" and not _is_no_emg(node.place[-1]):
            above = _above(node, nodes)
            if setting(above, _SCALE)[0] and not setting(own, _SCALE)[0]:
                own |= dict(setting(above, pattern) for pattern in (_SCALE, _OFFSET))
        columns = _columns(node.place[shared:], values.squeeze(), own, values is main_values, alone)
        (by_rate[node.rate_hz] if apart else common).update(columns)
    common = common | _settings(nodes, main, shared, alone) | _dose_lists(nodes)
    parts = [
        from_variables("HDF5", variables | ({"fs": np.array(rate_hz)} if rate_hz > 0 else {}))
        for rate_hz, variables in [(main.rate_hz, common), *by_rate.items()]
    ]
    about_main = {**_above(main, nodes), **main.settings}
    if main_values.dtype.kind in "iu" and not setting(about_main, _SCALE)[0]:
        name, gain = setting(about_main, _GAIN)
        if is_numeric(gain) and (gain != 1).any():
            parts[0].notes.append(f"Its {name} was not applied to the counts, so their unit is unknown.")
            for signal in (signal for signal in parts[0].signals if naming.millivolts_per(signal.unit)):
                signal.unit = ""
    return _side_by_side(parts) if parts[1:] and not parts[0].sweeps else parts[0]


def _above(node: Node, nodes: Sequence[Node]) -> Settings:
    """The settings of the groups in which it lies. Those of the nearest prevail."""
    groups = (n for n in nodes if n.values is None and n.place == node.place[: len(n.place)])
    return {name: value for group in groups for name, value in group.settings.items()}


def _settings(nodes: Sequence[Node], main: Node, shared: int, alone: bool) -> dict[str, Any]:
    """Those of the main dataset and of the groups, as variables. The nearest come first."""
    assert main.values is not None
    # As variables, its labels and units would be taken for those of other datasets too.
    used = () if alone or main.values.squeeze().ndim > 2 else (_LABELS, _UNITS)
    own = {name: v for name, v in main.settings.items() if not any(setting({name: v}, p)[0] for p in used)}
    groups = sorted(
        (node for node in nodes if node.values is None),
        key=lambda node: (node.place != main.place[: len(node.place)], -len(node.place)),
    )
    found: dict[str, Any] = {}
    for place, settings in [(main.place[:-1], own), *((node.place, node.settings) for node in groups)]:
        for name, value in settings.items():
            if not states_rate(name):
                listed = isinstance(value, list) and any(
                    setting({name: value}, p)[0] for p in (_LABELS, _UNITS)
                )
                found.setdefault(".".join((*place[shared:], name)), _listed(value) if listed else value)
    return found


def _dose_lists(nodes: Sequence[Node]) -> dict[str, Floats]:
    """Where each sweep is a dataset or a group, each may state its own dose."""
    found = defaultdict(list)
    for name, value in (pair for node in nodes for pair in node.settings.items()):
        if lists_doses(name) and not math.isnan(number(value)):
            found[name].append(number(value))
    return {name: np.array(doses) for name, doses in found.items() if len(doses) > 1}


def _listed(value: Any) -> list[str]:
    """A list of texts, which may be written as one: "TA,SOL", or in JSON."""
    words = texts(value)
    if len(words) != 1 or not re.search(r"[,;]|^\[[\"']", words[0]):
        return words
    return [word.strip(" \"'") for word in re.split("[,;]", words[0].strip("[]"))]


def _columns(
    place: Sequence[str], array: NDArray[Any], own: Settings, main: bool, alone: bool
) -> dict[str, NDArray[Any]]:
    """The dataset as variables, with the unit in the name: one for each column, if it describes them."""
    labels, units = (_listed(setting(own, pattern)[1]) for pattern in (_LABELS, _UNITS))
    scale, offset = (setting(own, pattern)[1] for pattern in (_SCALE, _OFFSET))
    count, columns = max(len(labels), len(units), np.size(scale)), [array]
    if array.dtype.names:
        labels, columns = list(array.dtype.names), [array[field] for field in array.dtype.names]
    elif array.ndim == 2 and count in array.shape:
        columns = list(array.T if array.shape[1] == count else array)
    if is_numeric(scale) and not array.dtype.names:
        if scale.size not in (1, len(columns)) or np.size(offset) not in (1, len(columns)):
            raise InputError(f"{'/'.join(place)} has {scale.size} scale factors, which fit none of its axes")
        scales = np.resize(scale, len(columns))
        offsets = np.resize(offset if is_numeric(offset) else 0, len(columns))
        columns = [as_floats(column) * s + o for column, s, o in zip(columns, scales, offsets, strict=True)]
    found: dict[str, NDArray[Any]] = {}
    for index, column in enumerate(columns):
        name = ".".join(place) + (f"_{index + 1}" if columns[1:] else "")
        if len(labels) == len(columns) and labels[index] and array.ndim < 3:
            within = place[:-1] if not columns[1:] else () if main and len(place) == 1 else place
            name = ".".join((*within, labels[index]))
        unit = units[index] if len(units) == len(columns) else units[0] if len(units) == 1 else ""
        if len(units) < len(columns) and _is_no_emg(name):
            unit = ""  # One unit for all columns is that of the EMG.
        name = f"{name} #{index + 1}" if any(key.partition(" [")[0] == name for key in found) else name
        if unit and naming.is_unit(unit) and (columns[1:] or not alone) and not naming.split_unit(name)[1]:
            name = f"{name} [{unit}]"
        if is_numeric(column):
            found[name] = column
    return found


def _is_no_emg(name: str) -> bool:
    return naming.is_time(name.rpartition(".")[2], "") or naming.is_other(name) or naming.is_trigger(name)


def _side_by_side(parts: Sequence[Contents]) -> Contents:
    """Signals of several rates. Those that are loaded together share theirs."""
    where = [(part, index) for part in parts for index in range(len(part.signals))]

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        return where[indices[0]][0].load([where[index][1] for index in indices])

    return dataclasses.replace(parts[0], signals=[part.signals[index] for part, index in where], load=load)
