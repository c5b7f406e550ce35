"""What the sheets of a workbook make together: channels, sweeps, one long table, or separate recordings."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import HEAD_SAMPLES, Contents, Signal, Sweeps, check_signal_count, from_memory
from rtemg.channels.options import ReadOptions, names_in
from rtemg.channels.roles import is_marked_emg
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.text import listed
from rtemg.files.sweeps import axes, names, stack, tables, times

# A table with less than this share of the values of the largest is a summary or a list.
_LEAST_SHARE = 0.02
_CHANNEL = re.compile(r"(ch|chan|channel) \d+|(left|right)( (side|leg|arm))?")
_NAMELESS = re.compile(r"emg|values?|data|signal|voltage|amplitude|[mu]?v|y")

Sheets = Mapping[str, Contents]


@dataclass
class Workbook(Contents):
    """Until its `sheets` are put together, its signals are those of the longest."""

    sheets: Sheets = field(default_factory=dict)


def together(book: Workbook, options: ReadOptions) -> tuple[Contents, ReadOptions]:
    """The recording in its sheets, and the options that are left to apply. `channels` may name sheets."""
    sheets, options = _chosen(book.sheets, options)
    contents, used, how = next(iter(sheets.values())), list(sheets)[:1], ""
    if len(sheets) > 1:
        found: Contents | None
        if _are_channels(sheets):
            found, how = _as_channels(sheets, options), "channels"
        else:
            first = next((name for name in sheets if _holds_emg(name, sheets[name])), used[0])
            contents, used = sheets[first], [first]
            sheets = {name: s for name, s in sheets.items() if _stem(name) == _stem(first)}
            found = _as_parts(sheets, options) if len(sheets) > 1 else None
            how = "sweeps" if found and found.sweeps else "one table"
        if found:
            contents, used = found, list(sheets)
            options = dataclasses.replace(options, axes=None) if found.sweeps else options
    notes = [*book.notes, *contents.notes]
    if used[1:]:
        notes.append(f"Its sheets {listed(used)} are read as {how}.")
    if left := [name for name in book.sheets if name not in used]:
        notes.append(f"Sheets not read: {listed(left)}. To read one, give its name in --channels.")
    return dataclasses.replace(contents, notes=notes), options


def _chosen(sheets: Sheets, options: ReadOptions) -> tuple[Sheets, ReadOptions]:
    """Those that the user names, or else all that are long enough to be a recording."""
    labels = {signal.label for sheet in sheets.values() for signal in sheet.signals}
    given = names_in(options.channels or (), [*sheets, *labels])
    spelt = {name.casefold(): name for name in sheets if name not in labels}
    named = {word: spelt[key] for word in given if (key := str(word).strip().casefold()) in spelt}
    rest = [word for word in given if word not in named]
    sizes = {name: sum(signal.samples for signal in sheet.signals) for name, sheet in sheets.items()}
    large = {name: sheets[name] for name in sheets if sizes[name] >= _LEAST_SHARE * max(sizes.values())}
    long = {name: sheet for name, sheet in large.items() if _size(sheet) >= axes.MIN_SAMPLES}
    usual = long or large
    if not named or (len(usual) > 1 and _are_channels(usual) and set(named.values()) <= set(usual)):
        return usual, options
    return {name: sheets[name] for name in named.values()}, dataclasses.replace(
        options, channels=rest or None
    )


def _size(sheet: Contents) -> int:
    """Its rows or, since sweeps may lie in rows, its columns."""
    return max(len(sheet.signals), *(signal.samples for signal in sheet.signals))


def _measured(sheet: Contents) -> list[int]:
    clocks = times.time_columns(sheet.signals)
    return [index for index in range(len(sheet.signals)) if index not in clocks]


def _holds_emg(name: str, sheet: Contents) -> bool:
    return naming.is_raw_emg(name) or any(map(is_marked_emg, sheet.signals))


def _stem(name: str) -> str:
    """What "Sweep 1" shares with "Sweep 2", and "20 mA" with "22.5 mA"."""
    return re.sub(r"[\d\W_]+|(?<=\d)p(?=\d)", "", name.casefold())


def _are_channels(sheets: Sheets) -> bool:
    """Each is named after a muscle or another signal, or has signals that no other has."""
    if any(map(names.speaks_of_sweeps, sheets)):
        return False
    kinds = (
        naming.is_raw_emg,
        naming.is_other,
        naming.is_trigger,
        lambda n: _CHANNEL.fullmatch(naming.words(n)),
    )
    if all(any(kind(name) for kind in kinds) for name in sheets):
        # "Soleus before" and "Soleus after" are two recordings of one channel.
        return not any(
            re.search(r"\b(pre|post|before|after|baseline|day|session)\b", naming.words(n)) for n in sheets
        )
    uses = Counter(sheet.signals[index].label for sheet in sheets.values() for index in _measured(sheet))
    lengths = {max(signal.samples for signal in sheet.signals) for sheet in sheets.values()}
    return max(uses.values(), default=0) == 1 and len(lengths) == 1


def _recognised(sheet: Contents, options: ReadOptions, onset: bool) -> Contents:
    """The sheet as sweeps, if it holds some. The rest of the options are for all sheets together."""
    own = ReadOptions(
        sample_rate_hz=options.sample_rate_hz,
        sweep_onset_ms=options.sweep_onset_ms if onset else None,
        axes=options.axes,
    )
    found = tables.recognise(dataclasses.replace(sheet, notes=list(sheet.notes)), own)
    return dataclasses.replace(found, notes=[note for note in found.notes if "separate sweeps" not in note])


def _values(sheet: Contents, indices: Sequence[int]) -> Floats:
    return np.concatenate(list(sheet.load(indices)))


def _notes(sheets: Sheets) -> list[str]:
    return list(dict.fromkeys(note for sheet in sheets.values() for note in sheet.notes))


def _as_channels(sheets: Sheets, options: ReadOptions) -> Contents:
    sheets = {name: _recognised(sheet, options, onset=True) for name, sheet in sheets.items()}
    lead, notes = next(iter(sheets.values())), _notes(sheets)
    shapes = {
        sheet.sweeps and (*sheet.sweeps.lengths, sheet.sweeps.onset, *sheet.sweeps.doses)
        for sheet in sheets.values()
    }
    if len(shapes) > 1:
        raise InputError(f"its sheets {listed(list(sheets))} do not hold the same sweeps; save them apart")
    uses = Counter(sheet.signals[index].label for sheet in sheets.values() for index in _measured(sheet))
    signals, columns, clocks = list[Signal](), list[Floats](), set[object]()
    for name, sheet in sheets.items():
        measured = _measured(sheet)
        clock = next((s for index, s in enumerate(sheet.signals) if index not in measured), None)
        stamps = np.empty(0) if clock is None or clock.head is None else clock.head
        rate_hz = sheet.signals[-1].rate_hz if clock is None else times.rate_of(clock, stamps, [])
        # Sheets with the same times, or without any, were sampled together.
        group = None if lead.sweeps else (sheet.signals[-1].samples, stamps.tobytes(), str(rate_hz))
        for index, signal in enumerate(sheet.signals):
            label = signal.label
            if index not in measured and group in clocks:
                continue
            if index in measured and not (lead.sweeps and naming.is_dose(label, signal.unit)):
                vague = not signal.named or uses[label] > 1 or _NAMELESS.fullmatch(naming.words(label))
                label = label if not vague else name if len(measured) == 1 else f"{name}: {label}"
            elif index in measured and sheet is not lead:
                continue
            named = signal.named or label != signal.label
            signals.append(
                dataclasses.replace(signal, label=label, named=named, group=group, rate_hz=rate_hz)
            )
            columns.append(_values(sheet, [index])[:, 0])
        clocks.add(group)
    check_signal_count(len(signals))
    sweeps = lead.sweeps and lead.sweeps._replace(axes=())
    return Contents(lead.format, signals, from_memory(columns), notes=notes, sweeps=sweeps)


def _doses(sheets: Sheets) -> tuple[list[float], str]:
    """Each sheet's dose, from its name or from a line above its table."""
    stated = [[pair for pair in sheet.lists.items() if len(pair[1]) == 1] for sheet in sheets.values()]
    if all(len(pairs) == 1 and pairs[0][0] == stated[0][0][0] for pairs in stated):
        return [float(pairs[0][1][0]) for pairs in stated], names.dose_unit_in(stated[0][0][0])
    return names.doses_in(list(sheets))


def _as_parts(sheets: Sheets, options: ReadOptions) -> Contents | None:
    """Numbered sheets, one after another. None if they are separate recordings."""
    told = all(map(names.speaks_of_sweeps, sheets))
    doses, dose_unit = _doses(sheets)
    sheets = {name: _recognised(sheet, options, onset=False) for name, sheet in sheets.items()}
    parts = list(sheets.values())
    lead, notes = parts[0], _notes(sheets)
    if len({(len(part.signals), part.sweeps is None) for part in parts}) > 1:
        return None
    for part in parts[1:]:
        # A sheet that only goes on with the table may lack the header.
        pairs = [(a, b) for a, b in zip(lead.signals, part.signals, strict=True) if b.named]
        if any((a.label, a.unit) != (b.label, b.unit) for a, b in pairs):
            return None
    values = [_values(part, range(len(lead.signals))) for part in parts]
    if lead.sweeps:
        return _pooled(parts, values, doses, dose_unit, notes) if told else None
    measured, clocks = _measured(lead), times.time_columns(lead.signals)
    rate_hz, onsets = lead.signals[-1].rate_hz, []
    if clocks:
        stamps = [rows[:, clocks[0]] for rows in values]
        steps = [timebase.step_of(one[:HEAD_SAMPLES]) for one in stamps]
        if not np.allclose(steps, steps[0], rtol=0.05, atol=0):
            return None
        if not told and all(0 < b[0] - a[-1] < 2 * steps[0] for a, b in pairwise(stamps)):
            table = np.concatenate(values)
            signals = [
                dataclasses.replace(signal, samples=len(table), head=table[:HEAD_SAMPLES, index])
                for index, signal in enumerate(lead.signals)
            ]
            return Contents(lead.format, signals, from_memory(list(table.T)), notes=notes)
        rate_hz = times.rate_of(lead.signals[clocks[0]], stamps[0], notes)
        onsets = [onset for one in stamps if (onset := times.onset_of(one)) is not None]
    values, triggered = [rows[:, measured] for rows in values], len(onsets) == len(values)
    marked = triggered or bool(doses)
    if options.sweep_onset_ms is None and not axes.are_sweeps(
        values, options.sample_rate_hz or rate_hz, marked
    ):
        return None
    values, onset = stack.aligned(values, onsets) if triggered else (values, None)
    signals = [dataclasses.replace(lead.signals[index], rate_hz=rate_hz) for index in measured]
    return stack.stacked(lead.format, signals, values, Sweeps((), onset, doses, dose_unit), notes)


def _pooled(
    parts: Sequence[Contents],
    values: Sequence[Floats],
    doses: Sequence[float],
    dose_unit: str,
    notes: list[str],
) -> Contents | None:
    """The sweeps of all sheets. Those that state no dose have that of their sheet."""
    abouts = [part.sweeps for part in parts if part.sweeps]
    if (
        len(
            {
                (about.onset, f"{part.signals[0].rate_hz:.4g}")
                for about, part in zip(abouts, parts, strict=True)
            }
        )
        > 1
    ):
        return None
    if all(len(about.doses) for about in abouts) and len({about.dose_unit for about in abouts}) == 1:
        doses, dose_unit = [dose for about in abouts for dose in about.doses], abouts[0].dose_unit
    elif doses:
        doses = np.repeat(doses, [len(about.lengths) for about in abouts]).tolist()
    sweeps = np.split(np.concatenate(values), np.cumsum([n for about in abouts for n in about.lengths])[:-1])
    about = Sweeps((), abouts[0].onset, doses, dose_unit)
    return stack.stacked(parts[0].format, parts[0].signals, sweeps, about, notes)
