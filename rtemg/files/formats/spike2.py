"""CED Spike2 files (.smr), through neo. They are read whole.

The header gives rates and units. Event and marker channels are events. A level channel stores both edges of
each pulse, and only the leading ones are its events.
"""

from pathlib import Path

import numpy as np

from rtemg.channels import timebase
from rtemg.channels.contents import Contents, Signal, from_memory
from rtemg.channels.markers import leading_edges
from rtemg.core.errors import InputError
from rtemg.core.extras import library
from rtemg.core.results import Floats
from rtemg.files.isolation import open_apart

_PURPOSE = "reading Spike2 files"
# The kind of channel that CED calls EventBoth.
_LEVEL = 4


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        if file.read(12)[2:] != b"(C) CED 87":
            raise InputError("this is not a Spike2 file")
    library("neo.rawio.spike2rawio", _PURPOSE)
    return open_apart(__name__, path)


def parse(path: Path) -> Contents:
    reader = library("neo.rawio.spike2rawio", _PURPOSE).Spike2RawIO(str(path), try_signal_grouping=False)
    reader.parse_header()
    segments = range(reader.segment_count(0))
    # Sampling may have been paused. Long pauses are cut short, and later events move with their samples.
    starts_s, shifts_s = [reader.segment_t_start(0, segment) for segment in segments], [0.0]
    for segment in segments[1:]:
        pause_s = starts_s[segment] - reader.segment_t_stop(0, segment - 1)
        shifts_s.append(
            shifts_s[-1] + (pause_s - timebase.JOINT_S if pause_s > timebase.GAP_ALLOWANCE_S else 0)
        )
    signals: list[Signal] = []
    columns: list[Floats] = []
    for stream, channel in enumerate(reader.header["signal_channels"]):
        rate_hz, first_s = float(channel["sampling_rate"]), float(reader.get_signal_t_start(0, 0, stream))
        parts, length = [], 0
        for segment in segments:
            start_s = reader.get_signal_t_start(0, segment, stream) - shifts_s[segment]
            counts = reader.get_analogsignal_chunk(0, segment, None, None, stream)
            parts.append(np.full(max(0, round((start_s - first_s) * rate_hz) - length), np.nan))
            parts.append(reader.rescale_signal_raw_to_float(counts, "float64", stream)[:, 0])
            length += len(parts[-2]) + len(parts[-1])
        # Channels are sampled in turn, so they start within one interval and may differ by a sample.
        alike = (s.group for s in signals if s.rate_hz == rate_hz and abs(s.start_s - first_s) <= 1 / rate_hz)
        unit = str(channel["units"]).strip()
        signals.append(
            Signal(str(channel["name"]), unit, rate_hz, length, next(alike, stream), start_s=first_s)
        )
        columns.append(np.concatenate(parts))
    events = {}
    for index, channel in enumerate(reader.header["event_channels"]):
        ticks = [reader.get_event_timestamps(0, segment, index)[0] for segment in segments]
        if reader._channel_infos[int(channel["id"])]["kind"] == _LEVEL:  # neo has no public word for it.
            # Edges during a pause count too, or those after it would be taken the wrong way round.
            edges = reader.get_event_timestamps(0, 0, index, 0.0, 1e12)[0]
            ticks = [part[np.isin(part, leading_edges(edges))] for part in ticks]
        times_s = [reader.rescale_event_timestamp(part, "float64", index) for part in ticks]
        events[str(channel["name"])] = np.concatenate([t - s for t, s in zip(times_s, shifts_s, strict=True)])
    notes = [f"Sampling was paused {len(segments) - 1} times; the pauses are gaps."] if segments[1:] else []
    return Contents("Spike2", signals, from_memory(columns), events, notes)
