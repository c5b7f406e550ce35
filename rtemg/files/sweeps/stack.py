"""The one form in which readers hand over sweeps: (samples, channels) for each, with stimulus and doses."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming, timebase
from rtemg.channels.contents import Contents, Signal, Sweeps, as_floats, check_signal_count, from_memory
from rtemg.channels.options import CHANNELS, SAMPLES, SWEEPS, Axes
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.files.sweeps import axes, names


class Page(NamedTuple):
    """A part of a file with a header of its own: a sweep, or a block of a continuous recording.

    Attributes:
        values: (samples, signals).
        start_s: The time of the first sample. If it is negative, the stimulus lies at 0.
        marks: The row and the text of each comment or event.
    """

    signals: Sequence[Signal]
    values: Floats
    start_s: float = 0.0
    marks: Sequence[tuple[int, str]] = ()


def stacked(
    format_name: str,
    signals: Sequence[Signal],
    parts: Sequence[NDArray[Any]] | NDArray[Any],
    about: Sweeps | None = None,
    notes: Sequence[str] = (),
) -> Contents:
    """A file of sweeps. `parts` has (samples, signals) for each, and `about` all but their lengths."""
    check_signal_count(len(signals))
    table = np.concatenate(list(parts))
    signals = [dataclasses.replace(s, samples=len(table), group=None, head=None) for s in signals]
    sweeps = (about or Sweeps())._replace(lengths=[len(part) for part in parts])
    if len(set(sweeps.lengths)) > 1:  # They make no array that could be turned.
        sweeps = sweeps._replace(axes=())
    return Contents(format_name, signals, from_memory(list(table.T)), notes=list(notes), sweeps=sweeps)


def trimmed(part: Floats) -> Floats:
    """Without the empty rows that fill a table after a shorter sweep."""
    return part[: len(part) - int(np.isfinite(part[::-1]).any(axis=1).argmax())]


def aligned(parts: Sequence[Floats], onsets: Sequence[int]) -> tuple[list[Floats], int]:
    """The sweeps with their baselines cut to the shortest, and the row of the stimulus in all."""
    least = min(onsets)
    return [part[onset - least :] for part, onset in zip(parts, onsets, strict=True)], least


def from_pages(format_name: str, pages: Sequence[Page], known: bool = False) -> Contents | None:
    """The pages as sweeps; None if they are blocks. If `known`, the format has only sweeps."""
    kinds = [tuple((s.label, f"{s.rate_hz:.5g}") for s in page.signals) for page in pages]
    usual, _ = Counter(kinds).most_common(1)[0]
    kept = [page for page, kind in zip(pages, kinds, strict=True) if kind == usual]
    signals = kept[0].signals
    parts = [page.values * list(map(_factor, page.signals, signals)) for page in kept]
    rate_hz, onsets = signals[0].rate_hz, _onsets(kept)
    if not known and (2 * len(kept) <= len(pages) or not axes.are_sweeps(parts, rate_hz, bool(onsets))):
        return None
    onset = None
    if onsets:
        parts, onset = aligned(parts, onsets)
    doses, dose_unit = names.doses_in([" ".join(text for _, text in page.marks) for page in kept])
    others = len(pages) - len(kept)
    notes = [f"Sweeps with another rate or other channels were not read: {others}."] if others else []
    return stacked(format_name, signals, parts, Sweeps((), onset, doses, dose_unit), notes)


def with_gaps(format_name: str, pages: Sequence[Page]) -> Contents:
    """Like pages as one continuous recording."""
    signals = pages[0].signals
    if any([s.rate_hz for s in page.signals] != [s.rate_hz for s in signals] for page in pages):
        raise InputError("its blocks differ in rate or channels; export them one by one")
    joint = np.full((round(timebase.JOINT_S * signals[0].rate_hz), len(signals)), np.nan)
    scaled = (page.values * list(map(_factor, page.signals, signals)) for page in pages)
    contents = stacked(format_name, signals, [part for one in scaled for part in (joint, one)][1:])
    if pages[1:]:
        contents.notes.append(f"Its {len(pages)} blocks are joined with gaps of {timebase.JOINT_S:g} s.")
    events: dict[str, Floats] = {}
    starts = np.cumsum([0, *(len(page.values) + len(joint) for page in pages)])
    for start, page in zip(starts, pages, strict=False):
        for row, text in page.marks:
            events[text] = np.append(events.get(text, ()), (start + row) / signals[0].rate_hz)
    return dataclasses.replace(contents, sweeps=None, events=events)


def _factor(signal: Signal, like: Signal) -> float:
    """To the unit of `like`, as the range may have been changed between sweeps."""
    if signal.unit == like.unit:
        return 1.0
    own, wanted = naming.millivolts_per(signal.unit), naming.millivolts_per(like.unit)
    if not (own and wanted):
        raise InputError(f"the blocks of {signal.label!r} differ in unit; export them one by one")
    return own / wanted


def _onsets(pages: Sequence[Page]) -> list[int]:
    """The row of each page's stimulus: time 0, or else a mark that is named so. Empty if any has none."""
    if all(page.start_s < 0 for page in pages):
        rows = [round(-page.start_s * page.signals[0].rate_hz) for page in pages]
    else:
        # A comment on the first row is about the whole page, and one that was typed comes at any time.
        marked = [[row for row, text in page.marks if row and naming.is_trigger(text)] for page in pages]
        rows = [min(found, default=-1) for found in marked]
        rows = rows if np.ptp(rows) <= 2 else [-1] * len(pages)
    return rows if all(0 <= row < len(page.values) for row, page in zip(rows, pages, strict=True)) else []


def in_order(array: NDArray[Any], order: Sequence[str]) -> NDArray[Any]:
    """(sweeps, samples, channels) of an array with these axes. Two axes of sweeps become one."""
    places = [axis for name in (SWEEPS, SAMPLES, CHANNELS) for axis, its in enumerate(order) if its == name]
    channels = array.shape[order.index(CHANNELS)] if CHANNELS in order else 1
    return array.transpose(places).reshape(-1, array.shape[order.index(SAMPLES)], channels)


def rearranged(contents: Contents, wanted: Axes) -> Contents:
    """Sweeps whose axes were inferred, with the axes that the user gives."""
    assert contents.sweeps is not None
    about, signals = contents.sweeps, contents.signals
    if not about.axes:
        raise InputError("the file itself says which are its sweeps and channels; leave out --axes")
    usual = [name for name in (SWEEPS, SAMPLES, CHANNELS) if name in about.axes]
    table = np.concatenate(list(contents.load(range(len(signals)))))
    cube = table.reshape([len(about.lengths), -1, len(signals)][: len(usual)])
    stored = cube.transpose([usual.index(name) for name in about.axes])
    cube = in_order(wanted.fitted(stored), wanted.order)
    before, after = (dict(enumerate(order)) for order in (about.axes, wanted.order))
    moved = {name for axis, name in before.items() if after.get(axis) != name}
    if CHANNELS in moved or cube.shape[2] != len(signals):
        unit = signals[0].unit if len({signal.unit for signal in signals}) == 1 else ""
        signals = nameless(cube.shape[2], unit, signals[0].rate_hz)
    doses = as_floats(np.array(about.doses))
    if wanted.channels and len(doses) == len(cube) * wanted.channels:
        by_sweep = wanted.order.index(SWEEPS) < wanted.order.index(CHANNELS)
        doses = doses[:: wanted.channels] if by_sweep else doses[: len(cube)]
    elif SWEEPS in moved or not len(doses):
        doses = doses[:0]
    elif wanted.order.count(SWEEPS) == 2:  # Each dose was given several times.
        first = wanted.order.index(SWEEPS) == list(about.axes).index(SWEEPS)
        doses = (np.repeat if first else np.tile)(doses, len(cube) // len(doses))
    if wanted.channels and wanted.time_first == (about.axes[0] == SAMPLES):
        moved.discard(SAMPLES)
    onset = None if SAMPLES in moved else about.onset
    about = Sweeps((), onset, doses.tolist(), about.dose_unit, wanted.order, "--axes")
    contents = stacked(contents.format, signals, cube, about, contents.notes)
    return contents if SWEEPS in wanted.order else dataclasses.replace(contents, sweeps=None)


def nameless(count: int, unit: str = "", rate_hz: float = math.nan) -> list[Signal]:
    return [Signal(f"ch{number}", unit, rate_hz, named=False) for number in range(1, count + 1)]
