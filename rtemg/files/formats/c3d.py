"""The analogue channels of a C3D file, through ezc3d."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rtemg.channels.contents import Contents, Signal, from_memory
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.files.isolation import open_apart


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        if file.read(2)[1:] != b"P":
            raise InputError("this is not a C3D file")
    library("ezc3d", "reading C3D")
    return open_apart(__name__, path)


def parse(path: Path) -> Contents:
    trial = library("ezc3d", "reading C3D").c3d(str(path))
    values, parameters = trial["data"]["analogs"][0], trial["parameters"]
    if not values.size:
        raise InputError("it has no analogue channels")

    def each(group: str, name: str) -> list[str]:
        """Lists of more than 255 go on under a numbered name."""
        fields = parameters[group]
        return [str(v) for key in (name, f"{name}2") if key in fields for v in fields[key]["value"]]

    rate_hz = float(f"{parameters['ANALOG']['RATE']['value'][0]:.7g}")
    points = trial["header"]["points"]
    start_s = points["first_frame"] / points["frame_rate"] if points["frame_rate"] else 0.0
    labels, units = (each("ANALOG", name) + [""] * len(values) for name in ("LABELS", "UNITS"))
    signals = [
        Signal(labels[channel], units[channel], rate_hz, values.shape[1], start_s=start_s)
        for channel in range(len(values))
    ]
    events = defaultdict(list)
    if "EVENT" in parameters and "TIMES" in parameters["EVENT"]:
        minutes, seconds = np.reshape(parameters["EVENT"]["TIMES"]["value"], (2, -1))
        for label, time_s in zip(each("EVENT", "LABELS"), 60 * minutes + seconds, strict=False):
            events[label].append(time_s)
    return Contents("C3D", signals, from_memory(values), {name: np.array(t) for name, t in events.items()})
