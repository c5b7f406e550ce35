"""LabChart's two kinds of MAT export. Their blocks are the pages of Scope View, or parts of a recording."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import timebase
from rtemg.channels.contents import Contents, Signal, as_floats, from_memory
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.formats.variables import texts
from rtemg.files.sweeps import axes, stack

VECTOR_FIELDS = {"data", "datastart", "dataend", "titles", "samplerate"}
BLOCK_FIELDS = {"data_block1", "ticktimes_block1"}
_FORMAT = "LabChart MAT"

Block = tuple[Signal, NDArray[Any]]


def from_vector(variables: Mapping[str, Any]) -> Contents:
    """One long vector, cut into (channels, blocks) by indices that count from 1."""
    channels = _blocks(variables)
    blocks = sorted({block for channel in channels for block in channel})
    lengths_s = [
        max((len(c[block][1]) / c[block][0].rate_hz for c in channels if block in c), default=0.0)
        for block in range(blocks[-1] + 1)
    ]
    comments = _comments(variables)
    if len(blocks) > 1 and max(lengths_s) <= axes.MAX_TRIGGERED_SWEEP_S:
        pages = [
            _page([c[block] for c in channels if block in c], [c[1:] for c in comments if c[0] == block])
            for block in blocks
        ]
        if contents := stack.from_pages(_FORMAT, pages):
            return contents
    signals, columns = [], []
    for channel in channels:
        first, _ = next(iter(channel.values()))
        if any((s.rate_hz, s.unit) != (first.rate_hz, first.unit) for s, _ in channel.values()):
            raise InputError(f"the blocks of {first.label!r} differ in rate or unit; export them one by one")
        joint = np.full(round(timebase.JOINT_S * first.rate_hz), np.nan)
        columns.append(np.concatenate([part for _, one in channel.values() for part in (joint, one)][1:]))
        first.samples, first.group = len(columns[-1]), (first.rate_hz, tuple(channel))
        signals.append(first)
    starts_s, events = np.cumsum([0, *np.add(lengths_s, timebase.JOINT_S)]), dict[str, Floats]()
    for text in dict.fromkeys(text for _, _, text in comments):
        events[text] = np.array([starts_s[block] + at_s for block, at_s, said in comments if said == text])
    notes = [f"Its {len(blocks)} blocks are joined with gaps of {timebase.JOINT_S:g} s."]
    return Contents(_FORMAT, signals, from_memory(columns), events, notes if blocks[1:] else [])


def _blocks(variables: Mapping[str, Any]) -> list[dict[int, Block]]:
    """For each channel that has any, its description and its values by the number of the block."""
    titles, units = texts(variables["titles"]), texts(variables.get("unittext"))
    starts, ends, rates_hz, unit_numbers = (
        np.reshape(variables[name], (len(titles), -1))
        for name in ("datastart", "dataend", "samplerate", "unittextmap")
    )
    channels: list[dict[int, Block]] = [{} for _ in titles]
    for channel, block in np.argwhere(starts > 0).tolist():
        at = channel, block
        values = variables["data"][int(starts[at]) - 1 : int(ends[at])]
        if "scaleunits" in variables:  # Exported as converter counts.
            scale, offset = (
                np.reshape(variables[n], starts.shape)[at] for n in ("scaleunits", "scaleoffset")
            )
            values = (as_floats(values) + offset) * scale
        if not 0 < rates_hz[at] <= 1e6:
            raise InputError(f"it is damaged: {titles[channel]!r} has a rate of {rates_hz[at]:g} Hz")
        unit = units[int(unit_numbers[at]) - 1] if unit_numbers[at] > 0 else ""
        channels[channel][block] = Signal(titles[channel], unit, float(rates_hz[at])), values
    return [channel for channel in channels if channel]


def _comments(variables: Mapping[str, Any]) -> list[tuple[int, float, str]]:
    """Block, seconds within it and text. A row of `com` has channel, block, tick, type and text's number."""
    if "tickrate" not in variables:
        return []
    words, ticks_hz = texts(variables.get("comtext")), np.ravel(variables["tickrate"])
    return [
        (block - 1, tick / ticks_hz[block - 1], words[text - 1])
        for _, block, tick, _, text in np.reshape(variables.get("com", ()), (-1, 5)).astype(int).tolist()
        if 0 < text <= len(words)
    ]


def _page(channels: list[Block], comments: list[tuple[float, str]]) -> stack.Page:
    """Slower channels are interpolated to the rate of the fastest."""
    fastest, values = max(channels, key=lambda channel: channel[0].rate_hz)
    times_s = np.arange(len(values)) / fastest.rate_hz
    columns = [np.interp(times_s, np.arange(len(own)) / s.rate_hz, own) for s, own in channels]
    signals = [Signal(s.label, s.unit, fastest.rate_hz) for s, _ in channels]
    marks = [(round(at_s * fastest.rate_hz), text) for at_s, text in comments]
    return stack.Page(signals, np.column_stack(columns), marks=marks)


def from_matrices(variables: Mapping[str, Any]) -> Contents:
    """The older export, with variables such as `data_block1` and `ticktimes_block1` for each block."""
    pages = []
    for block in takewhile(lambda block: f"data_block{block}" in variables, count(1)):
        own = {name.removesuffix(f"_block{block}"): value for name, value in variables.items()}
        values, times_s = as_floats(np.atleast_2d(own["data"])).T, as_floats(np.ravel(own["ticktimes"]))
        if "scale" in own:
            scale, offset = np.reshape(own["scale"], (-1, 2)).T
            values = (values + offset) * scale
        signals = stack.nameless(values.shape[1], rate_hz=timebase.rate_of(times_s, 1.0))
        for signal, title in zip(signals, texts(own.get("titles")), strict=False):
            signal.label, signal.named = title, True
        for signal, unit in zip(signals, texts(own.get("units")), strict=False):
            signal.unit = unit
        ticks = np.ravel(own.get("comtick", ())).astype(int) - 1
        marks = list(zip(ticks.tolist(), texts(own.get("comtext")), strict=False))
        pages.append(stack.Page(signals, values, float(times_s[0]), marks))
    return stack.from_pages(_FORMAT, pages) or stack.with_gaps(_FORMAT, pages)
