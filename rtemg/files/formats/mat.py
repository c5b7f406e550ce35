"""MATLAB files up to version 7.3: plain variables and structs, and Spike2, BIOPAC and LabChart exports."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import Contents, Signal, Sweeps, as_floats, from_memory
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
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
        loaded = library("pymatreader", "reading MAT 7.3").read_mat(path)
    else:
        from scipy.io import loadmat

        loaded = loadmat(path, appendmat=False, simplify_cells=True)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    if any(name.startswith(("hgS_", "hgM_")) for name in variables):
        raise InputError("this is a MATLAB figure, not a recording; save the data that it shows")
    for value in variables.values():
        if isinstance(value, dict) and {"values", "interval", "frames", "chaninfo"} <= set(value):
            return _signal_frames(value)
    if any(isinstance(value, dict) and {"values", "interval"} <= set(value) for value in variables.values()):
        return _spike2(variables)
    if {"data", "datastart", "dataend", "titles", "samplerate"} <= set(variables):
        return _labchart(variables)
    if {"data", "isi", "isi_units"} <= set(variables):
        unit_s = naming.seconds_per("".join(texts(variables["isi_units"]))) or np.nan
        variables["fs"] = float(f"{1 / (number(variables['isi']) * unit_s):.10g}")
        return from_variables("BIOPAC MAT", variables)
    return from_variables("MAT", dict(_flattened(variables, "", _MAX_DEPTH)))


def _flattened(struct: Mapping[str, object], prefix: str, depth: int) -> Iterator[tuple[str, object]]:
    for name, value in struct.items():
        if isinstance(value, dict) and depth:
            yield from _flattened(value, f"{prefix}{name}.", depth - 1)
        elif depth and (parts := _parts(value)):
            yield from _flattened(parts, f"{prefix}{name}.", depth - 1)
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


def _spike2(variables: Mapping[str, Any]) -> Contents:
    """A struct for each channel: waveforms have `values` and `interval`, events only `times`."""
    signals: list[Signal] = []
    columns, events = [], {}
    for name, channel in variables.items():
        if not isinstance(channel, dict):
            continue
        title = "".join(texts(channel.get("title"))) or name
        if "interval" in channel and is_numeric(values := channel.get("values", ())) and values.ndim == 1:
            if values.dtype == np.int16:  # Exported as converter counts, with their calibration beside them.
                values = values * number(channel.get("scale", 1)) + number(channel.get("offset", 0))
            interval_s, start_s = number(channel["interval"]), number(channel.get("start", 0))
            rate_hz = float(f"{1 / interval_s:.10g}")
            # Channels are sampled in turn, so they start within one interval and may differ by a sample.
            group = next(
                (s.group for s in signals if s.rate_hz == rate_hz and abs(s.start_s - start_s) <= interval_s),
                name,
            )
            unit = "".join(texts(channel.get("units")))
            signals.append(Signal(title, unit, rate_hz, len(values), group, start_s=start_s))
            columns.append(values)
        elif is_numeric(times_s := np.atleast_1d(channel.get("times", ""))):
            level = np.atleast_1d(channel.get("level", ()))
            events[title] = as_floats(
                times_s[level != 0] if level.shape == times_s.shape else times_s
            ).ravel()
    return Contents("Spike2 MAT", signals, from_memory(columns), events)


def _signal_frames(export: Mapping[str, Any]) -> Contents:
    """CED Signal: (points, channels, frames), in which each frame's time starts at `start`."""
    described = export["chaninfo"]
    if isinstance(described, dict) and isinstance(described.get("title"), list):  # As MAT 7.3 is loaded.
        described = [dict(zip(described, row, strict=True)) for row in zip(*described.values(), strict=True)]
    described = [described] if isinstance(described, dict) else list(described)
    frames = int(number(export["frames"]))
    values = np.reshape(export["values"], (-1, len(described), frames))
    interval = number(export["interval"])
    unit_s = naming.seconds_per("".join(texts(export.get("xunits")))) or 1.0
    rate_hz, start = float(f"{1 / (interval * unit_s):.10g}"), number(export.get("start", 0))
    signals = [
        Signal("".join(texts(c.get("title"))), "".join(texts(c.get("units"))), rate_hz, len(values) * frames)
        for c in described
    ]
    columns = [values[:, channel].T.ravel() for channel in range(len(described))]
    sweeps = Sweeps([len(values)] * frames, round(-start / interval) if start < 0 else None)
    # A single long frame is a continuous recording.
    continuous = frames == 1 and len(values) > rate_hz
    return Contents("CED Signal MAT", signals, from_memory(columns), sweeps=None if continuous else sweeps)


def _labchart(variables: Mapping[str, Any]) -> Contents:
    """One long vector, cut into (channels, blocks) by indices that count from 1."""
    titles, units = texts(variables["titles"]), texts(variables.get("unittext"))
    starts, ends, rates_hz, unit_numbers = (
        np.reshape(variables[name], (len(titles), -1))
        for name in ("datastart", "dataend", "samplerate", "unittextmap")
    )
    signals, columns = [], []
    for channel, title in enumerate(titles):
        blocks = np.flatnonzero(starts[channel] > 0)
        if not len(blocks):
            continue
        rate_hz, unit_number = float(rates_hz[channel, blocks[0]]), int(unit_numbers[channel, blocks[0]])
        if np.ptp(rates_hz[channel, blocks]) or np.ptp(unit_numbers[channel, blocks]) or rate_hz > 1e6:
            raise InputError(f"the blocks of {title!r} differ in rate or unit; export them one by one")
        joint, parts = np.full(round(timebase.JOINT_S * rate_hz), np.nan), []
        for block in blocks:
            parts += [joint, variables["data"][int(starts[channel, block]) - 1 : int(ends[channel, block])]]
        columns.append(np.concatenate(parts[1:]))
        calibrated = unit_number > 0 and "scaleunits" not in variables  # Else `data` holds converter counts.
        unit = units[unit_number - 1] if calibrated else ""
        signals.append(Signal(title, unit, rate_hz, len(columns[-1]), (rate_hz, tuple(blocks))))
    notes = [f"Its {starts.shape[1]} blocks are joined with gaps of {timebase.JOINT_S:g} s."]
    events = _labchart_comments(variables, (ends - starts + 1) / np.where(starts > 0, rates_hz, np.inf))
    return Contents(
        "LabChart MAT", signals, from_memory(columns), events, notes if starts.shape[1] > 1 else []
    )


def _labchart_comments(variables: Mapping[str, Any], lengths_s: Floats) -> dict[str, Floats]:
    """Each row of `com` has a channel, a block, a tick within it, a type and the number of a text."""
    comments, words = (
        np.reshape(variables.get("com", ()), (-1, 5)).astype(int),
        texts(variables.get("comtext")),
    )
    if not len(comments) or "tickrate" not in variables:
        return {}
    starts_s = np.cumsum([0, *(lengths_s.max(axis=0) + timebase.JOINT_S)])
    blocks = comments[:, 1] - 1
    times_s = starts_s[blocks] + comments[:, 2] / np.ravel(variables["tickrate"])[blocks]
    return {text: times_s[comments[:, 4] == number] for number, text in enumerate(words, 1)}
