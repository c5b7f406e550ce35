"""BrainVision recordings, through neo: a header (.vhdr) that names a file of samples and one of markers."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rtemg.channels.contents import BLOCK_SAMPLES, Contents, Signal, check_signal_count
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats

_MAX_HEADER_BYTES = 2**22


def open_file(path: Path) -> Contents:
    if path.suffix.lower() != ".vhdr":
        raise InputError(f"this is one part of a BrainVision recording; give its header, {path.stem}.vhdr")
    with path.open("rb") as file:
        header = file.read(_MAX_HEADER_BYTES).decode(errors="replace")
    for key, what in (("DataFile", "samples"), ("MarkerFile", "markers")):
        named = re.search(rf"^{key}=(.*?)\s*$", header, re.MULTILINE)
        if not named or not (path.parent / named[1]).is_file():
            raise InputError(
                f"this is a BrainVision header, and the file of its {what} is not beside it"
                + (f": {named[1]}" if named else "")
            )
    reader = library("neo.rawio.brainvisionrawio", "reading BrainVision").BrainVisionRawIO(str(path))
    reader.parse_header()
    channels, samples = reader.header["signal_channels"], int(reader.get_signal_size(0, 0, 0))
    check_signal_count(len(channels))
    rate_hz = float(channels[0]["sampling_rate"])
    signals = [Signal(str(channel["name"]), str(channel["units"]), rate_hz, samples) for channel in channels]

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        for start in range(0, samples, BLOCK_SAMPLES):
            counts = reader.get_analogsignal_chunk(0, 0, start, min(start + BLOCK_SAMPLES, samples), 0)
            yield reader.rescale_signal_raw_to_float(counts, "float64", 0)[:, indices]

    events: dict[str, Floats] = {}
    for index, channel in enumerate(reader.header["event_channels"]):
        positions, _, texts = reader.get_event_timestamps(0, 0, index)
        times_s, by_text = (positions - 1) / rate_hz, defaultdict(list)  # The first sample is number 1.
        for time_s, text in zip(times_s, texts, strict=True):
            by_text[f"{channel['name']}:{text}"].append(time_s)
        if channel["name"] != "New Segment":
            events[str(channel["name"])] = times_s
            events |= {name: np.array(times) for name, times in by_text.items() if len(by_text) > 1}
    return Contents("BrainVision", signals, load, events)
