"""The structs that EEGLAB and FieldTrip save in MAT files, continuous or cut into trials."""

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import timebase
from rtemg.channels.contents import Contents, Signal, Sweeps, as_floats, from_memory
from rtemg.core.errors import InputError
from rtemg.files.formats.variables import is_numeric, number, records, texts
from rtemg.files.sweeps import names, stack

EEGLAB_FIELDS = {"data", "srate", "nbchan", "pnts", "trials"}
FIELDTRIP_FIELDS = {"trial", "time", "label"}


def from_eeglab(eeg: Mapping[str, Any], path: Path) -> Contents:
    """`data` is (channels, samples, epochs) in µV, or names the file that holds it."""
    shape = [int(number(eeg[name])) for name in ("nbchan", "pnts", "trials")]
    values = eeg["data"] if is_numeric(eeg["data"]) else _samples_beside(path, eeg["data"])
    if values.size != math.prod(shape):
        raise InputError(
            f"it has {values.size} values for {shape[0]} channels, {shape[1]} samples and {shape[2]} epochs; "
            "save it from EEGLAB again"
        )
    cube, rate_hz = values.reshape(shape, order="F"), number(eeg["srate"])
    signals = stack.nameless(shape[0], "µV", rate_hz)
    for signal, channel in zip(signals, records(eeg.get("chanlocs")), strict=False):
        if label := "".join(texts(channel.get("labels"))):
            signal.label, signal.named = label, True
        signal.kind = "".join(texts(channel.get("type")))
    events, start_s = records(eeg.get("event")), number(eeg.get("xmin", 0))
    if shape[2] > 1 or start_s < 0:
        onset = round(-start_s * rate_hz) if 0 < -start_s * rate_hz < shape[1] else None
        doses, dose_unit = _doses_of(events, shape[2])
        return stack.stacked("EEGLAB", signals, cube.T, Sweeps((), onset, doses, dose_unit))
    times_s = defaultdict(list)
    for event in events:
        kind = "".join(texts(event.get("type"))) or f"{number(event.get('type')):g}"
        times_s[kind].append((number(event.get("latency")) - 1) / rate_hz)
    for signal in signals:
        signal.samples = shape[1]
    return Contents(
        "EEGLAB", signals, from_memory(list(cube[:, :, 0])), {k: np.array(t) for k, t in times_s.items()}
    )


def _samples_beside(path: Path, stated: object) -> NDArray[Any]:
    """The .fdt file. After a rename or a copy from Windows, it may not be spelt as the .set file says."""
    name = "".join(texts(stated)).replace("\\", "/").rpartition("/")[2]
    beside = {file.name.casefold(): file for file in path.parent.iterdir()}
    for wanted in (path.with_suffix(".fdt").name, name):
        if wanted.casefold().endswith(".fdt") and (file := beside.get(wanted.casefold())):
            return np.fromfile(file, "<f4")
    raise InputError(f"this is an EEGLAB data set, and the .fdt file of its samples is not beside it: {name}")


def _doses_of(events: list[Mapping[str, Any]], epochs: int) -> tuple[list[float], str]:
    """From a field of the events that is named like a dose, or from their types, such as "20 mA"."""
    by_epoch = defaultdict(list)
    for event in events:
        by_epoch[number(event.get("epoch", 1))].append(event)
    groups = [by_epoch[epoch] for epoch in range(1, epochs + 1)]
    for field in filter(names.lists_doses, events[0] if events else ()):
        doses = [np.fmax.reduce([number(e.get(field)) for e in own], initial=np.nan) for own in groups]
        return list(map(float, doses)), names.dose_unit_in(field)
    return names.doses_in([" ".join(t for e in own for t in texts(e.get("type"))) for own in groups])


def from_fieldtrip(data: Mapping[str, Any]) -> Contents:
    """`trial` has (channels, samples) for each trial, and `time` their seconds from the trigger."""
    labels, trials, clocks = texts(data["label"]), data["trial"], data["time"]
    if is_numeric(clocks):  # One trial, or all of them in one array with the same times.
        trials, clocks = np.reshape(trials, (-1, len(labels), clocks.shape[-1])), np.atleast_2d(clocks)
        clocks = np.broadcast_to(clocks, (len(trials), clocks.shape[-1]))
    rate_hz = number(data.get("fsample"))
    rate_hz = rate_hz if rate_hz > 0 else timebase.rate_of(as_floats(np.ravel(clocks[0])), 1.0)
    header = data["hdr"] if isinstance(data.get("hdr"), dict) else {}
    units, kinds = (
        dict(zip(texts(header.get("label")), texts(header.get(field)), strict=False))
        for field in ("chanunit", "chantype")
    )
    signals = [Signal(label, units.get(label, ""), rate_hz, kind=kinds.get(label, "")) for label in labels]
    pages = [
        stack.Page(signals, as_floats(np.reshape(trial, (len(labels), -1)).T), float(np.ravel(times_s)[0]))
        for trial, times_s in zip(trials, clocks, strict=True)
    ]
    return stack.from_pages("FieldTrip", pages) or stack.with_gaps("FieldTrip", pages)
