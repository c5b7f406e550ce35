"""MATLAB files up to version 7.3: plain variables and structs, and what lab software exports."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.files.formats import ced, labchart, toolboxes
from rtemg.files.formats.variables import from_variables, is_numeric, number, texts
from rtemg.files.isolation import open_apart

# Structs deeper than this hold settings, not signals.
_MAX_DEPTH = 4


def open_file(path: Path) -> Contents:
    if _is_hdf5(path):
        library("pymatreader", "reading MAT 7.3")
    return open_apart(__name__, path)


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10) == b"MATLAB 7.3"


def parse(path: Path) -> Contents:
    if _is_hdf5(path):
        library("h5py", "reading MAT 7.3")
        loaded = _in_order(library("pymatreader", "reading MAT 7.3").read_mat(path))
    else:
        from scipy.io import loadmat

        loaded = loadmat(path, appendmat=False, simplify_cells=True)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    if any(name.startswith(("hgS_", "hgM_")) for name in variables):
        raise InputError("this is a MATLAB figure, not a recording; save the data that it shows")
    if {"format_version", "clean", "blanked"} <= set(variables):  # Our own export: the rest of it is no EMG.
        kept = ("clean", "sample_rate_hz", "labels", "units", "pulse_times_s")
        variables = {name: variables[name] for name in kept if name in variables}
    structs = [variables, *(value for value in variables.values() if isinstance(value, dict))]
    for struct in structs:
        if set(struct) >= ced.FRAME_FIELDS:
            return ced.from_frames(struct)
        if set(struct) >= toolboxes.EEGLAB_FIELDS:
            return toolboxes.from_eeglab(struct, path)
        if set(struct) >= toolboxes.FIELDTRIP_FIELDS:
            return toolboxes.from_fieldtrip(struct)
    if any(set(struct) >= ced.WAVEFORM_FIELDS for struct in structs[1:]):
        return ced.from_structs(variables)
    if set(variables) >= labchart.VECTOR_FIELDS:
        return labchart.from_vector(variables)
    if set(variables) >= labchart.BLOCK_FIELDS:
        return labchart.from_matrices(variables)
    if {"data", "isi", "isi_units"} <= set(variables):
        unit_s = naming.seconds_per("".join(texts(variables["isi_units"]))) or np.nan
        variables["fs"] = float(f"{1 / (number(variables['isi']) * unit_s):.10g}")
        return from_variables("BIOPAC MAT", variables)
    return from_variables("MAT", dict(_flattened(variables, "", _MAX_DEPTH)))


def _in_order(struct: Mapping[str, Any]) -> dict[str, Any]:
    """By name, with 2 before 10. The library gives the fields of MAT 7.3 in another order on each run."""
    names = sorted(struct, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return {
        name: _in_order(struct[name]) if isinstance(struct[name], dict) else struct[name] for name in names
    }


def _flattened(struct: Mapping[str, object], prefix: str, depth: int) -> Iterator[tuple[str, object]]:
    for name, value in struct.items():
        if isinstance(value, dict) and depth:
            yield from _flattened(value, f"{prefix}{name}.", depth - 1)
        elif depth and (parts := _parts(value)):
            yield from _flattened(parts, f"{prefix}{name}.", depth - 1)
        elif isinstance(value, list) and value and all(isinstance(item, int | float) for item in value):
            yield prefix + name, np.array(value)  # One field of a struct array, from MAT 7.3.
        else:
            yield prefix + name, value


def _parts(value: object) -> dict[str, object]:
    """The elements of a struct array, or of a cell array of signals, by their names or numbers."""
    if not (isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)):
        return {}
    parts: dict[str, object] = {}
    for place, item in enumerate(value, 1):
        if isinstance(item, dict):
            name = "".join(texts(item.get("name", item.get("label", item.get("title")))))
            parts[name if name and name not in parts else str(place)] = item
        elif is_numeric(item):
            parts[str(place)] = item
    return parts
