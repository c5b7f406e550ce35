"""What CED's programs export: Signal's frames, and Spike2's channels, which come as MAT or as text."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming, timebase
from rtemg.channels.contents import Contents, Signal, Sweeps, as_floats, from_memory
from rtemg.channels.markers import leading_edges
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.variables import is_numeric, number, records, texts
from rtemg.files.sweeps import axes, names, stack

FRAME_FIELDS = {"values", "interval", "frames", "chaninfo"}
WAVEFORM_FIELDS = {"values", "interval"}


class Waveform(NamedTuple):
    """A channel of Spike2. It has several sections if sampling was paused, or triggered by each stimulus.

    Attributes:
        sections: The time of the first sample in seconds, and the values.
    """

    title: str
    unit: str
    rate_hz: float
    sections: Sequence[tuple[float, NDArray[Any]]]


def from_frames(export: Mapping[str, Any]) -> Contents:
    """CED Signal: (points, channels, frames), in which each frame's time starts at `start`."""
    described, frames = records(export["chaninfo"]), int(number(export["frames"]))
    values = np.reshape(export["values"], (-1, len(described), frames))
    interval = number(export["interval"])
    unit_s = naming.seconds_per("".join(texts(export.get("xunits")))) or 1.0
    rate_hz, start = float(f"{1 / (interval * unit_s):.10g}"), number(export.get("start", 0))
    signals = [
        Signal("".join(texts(c.get("title"))), "".join(texts(c.get("units"))), rate_hz) for c in described
    ]
    labels = ["".join(texts(frame.get("label"))) for frame in records(export.get("frameinfo"))]
    doses, dose_unit = names.doses_in(labels if len(labels) == frames else [])
    about = Sweeps((), round(-start / interval) if start < 0 else None, doses, dose_unit)
    contents = stack.stacked("CED Signal MAT", signals, values.transpose(2, 0, 1), about)
    if frames == 1 and len(values) > rate_hz:  # A single long frame is a continuous recording.
        contents.sweeps = None
    return contents


def from_structs(variables: Mapping[str, Any]) -> Contents:
    """Spike2 has a struct for each channel: waveforms have `values` and `interval`, events only `times`."""
    waveforms, events = [], {}
    for name, channel in variables.items():
        if not isinstance(channel, dict):
            continue
        title, times_s = "".join(texts(channel.get("title"))) or name, np.atleast_1d(channel.get("times", ""))
        if "interval" in channel and is_numeric(values := channel.get("values", ())) and values.ndim == 1:
            if values.dtype == np.int16:  # Exported as converter counts, with their calibration beside them.
                values = values * number(channel.get("scale", 1)) + number(channel.get("offset", 0))
            interval_s, sections = number(channel["interval"]), [(number(channel.get("start", 0)), values)]
            if is_numeric(times_s) and times_s.shape == values.shape:
                # Times in single precision are coarse, late in a long recording.
                jumps = np.flatnonzero(np.diff(times_s) > 1.5 * interval_s + np.spacing(times_s[1:])) + 1
                sections = list(zip(times_s[[0, *jumps]].tolist(), np.split(values, jumps), strict=True))
            unit = "".join(texts(channel.get("units")))
            waveforms.append(Waveform(title, unit, float(f"{1 / interval_s:.10g}"), sections))
        elif is_numeric(times_s):
            times_s = as_floats(times_s).ravel()
            levels = np.ravel(channel.get("level", ()))  # After each edge, or only before the first.
            both = len(levels) == 1 or len(set(levels.tolist())) > 1
            events[title] = leading_edges(times_s) if both else times_s
    return from_channels("Spike2 MAT", waveforms, events)


def from_channels(format_name: str, waveforms: Sequence[Waveform], events: Mapping[str, Floats]) -> Contents:
    """Sweeps if the sections are such, and otherwise a continuous recording with gaps between them."""
    if not waveforms:
        raise InputError("it holds no waveform; export the EMG channels too")
    if contents := _as_sweeps(format_name, waveforms, events):
        return contents
    signals: list[Signal] = []
    columns = []
    for title, unit, rate_hz, sections in waveforms:
        start_s, parts, length = sections[0][0], [], 0
        for at_s, values in sections:
            lost = max(0, round((at_s - start_s) * rate_hz) - length)
            if lost > timebase.GAP_ALLOWANCE_S * rate_hz:
                raise InputError(f"{title} pauses for {lost / rate_hz:.0f} s; export its parts one by one")
            parts += [np.full(lost, np.nan), values]
            length += lost + len(values)
        # Channels are sampled in turn, so they start within one interval and may differ by a sample.
        alike = (s.group for s in signals if s.rate_hz == rate_hz and abs(s.start_s - start_s) * rate_hz <= 1)
        signals.append(Signal(title, unit, rate_hz, length, next(alike, len(signals)), start_s=start_s))
        columns.append(np.concatenate(parts))
    return Contents(format_name, signals, from_memory(columns), events)


def _as_sweeps(
    format_name: str, waveforms: Sequence[Waveform], events: Mapping[str, Floats]
) -> Contents | None:
    lead = max(waveforms, key=lambda waveform: (len(waveform.sections), waveform.rate_hz))
    alike = [waveform for waveform in waveforms if len(waveform.sections) == len(lead.sections)]
    rate_hz, longest = lead.rate_hz, max(len(values) for _, values in lead.sections)
    if len(lead.sections) < 2 or longest > axes.MAX_TRIGGERED_SWEEP_S * rate_hz:
        return None
    signals, pages = [Signal(waveform.title, waveform.unit, rate_hz) for waveform in alike], []
    for section, (start_s, values) in enumerate(lead.sections):
        rows = np.arange(len(values))
        columns = [
            np.interp(rows, np.arange(len(own)) * (rate_hz / waveform.rate_hz), own)
            for waveform in alike
            for _, own in waveform.sections[section : section + 1]
        ]
        marks = [
            (row, name)
            for name, times_s in events.items()
            for row in np.round((times_s - start_s) * rate_hz).astype(int).tolist()
            if 0 <= row < len(values)
        ]
        pages.append(stack.Page(signals, np.column_stack(columns), marks=marks))
    contents = stack.from_pages(format_name, pages)
    if contents and (left := [w.title for w in waveforms if len(w.sections) != len(lead.sections)]):
        contents.notes.append(f"Not cut into the same sweeps, and not read: {', '.join(left)}.")
    return contents
