"""BIOPAC AcqKnowledge files, through bioread."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rtemg.channels.contents import Contents, Signal, from_memory
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.files.isolation import open_apart


def open_file(path: Path) -> Contents:
    library("bioread", "reading AcqKnowledge files")
    return open_apart(__name__, path)


def parse(path: Path) -> Contents:
    bioread = library("bioread", "reading AcqKnowledge files")
    with path.open("rb") as file:
        recording = bioread.read(file)
    if recording is None or not recording.channels or any(c.raw_data is None for c in recording.channels):
        raise InputError("this is not a whole AcqKnowledge file")
    signals = [
        Signal(c.name, c.units, float(f"{c.samples_per_second:.10g}"), len(c.data), c.frequency_divider)
        for c in recording.channels
    ]
    events = defaultdict(list)
    for marker in recording.event_markers or ():
        if not marker.text.startswith("Segment"):
            events[marker.text or marker.type].append(marker.sample_index / recording.samples_per_second)
    load = from_memory([channel.data for channel in recording.channels])
    return Contents("AcqKnowledge", signals, load, {name: np.array(times) for name, times in events.items()})
