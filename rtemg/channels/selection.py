"""Decides which of a file's signals are the EMG, its trigger, its dose and the other channels."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents, Signal
from rtemg.channels.options import ReadOptions, is_none, names_in
from rtemg.channels.roles import STATE, TRIGGER, Role, Verdict, is_marked_emg, judge
from rtemg.channels.time_columns import find_clocks
from rtemg.channels.timebase import Clock
from rtemg.channels.waveforms import Waveform
from rtemg.core.config import CLOCK_TOLERANCE, MIN_SAMPLE_RATE_HZ
from rtemg.core.errors import InputError
from rtemg.core.stream import StreamInfo
from rtemg.core.text import listed, printable

# Each gets a column in the tables and a chart in the report.
MAX_OTHER_CHANNELS = 16


@dataclass(frozen=True)
class Choice:
    """Indices into `Contents.signals`.

    Attributes:
        trigger: The index of a signal or the name of an event channel.
        other: Kept beside the EMG, and never searched for stimuli.
        current, width: The signals that hold the stimulator's settings.
    """

    emg: tuple[int, ...]
    trigger: int | str | None
    clocks: tuple[Clock, ...]
    rate_hz: float
    other: tuple[int, ...]
    current: int | None
    width: int | None
    verdicts: Sequence[Verdict]

    def info(self, name: str, signals: Sequence[Signal], to_mv: Sequence[float | None]) -> StreamInfo:
        """`to_mv` has each EMG channel's factor, or None where its unit is unknown."""
        return StreamInfo(
            name,
            self.rate_hz,
            tuple(signals[index].label for index in self.emg),
            tuple("mV" if factor else "unknown" for factor in to_mv),
            tuple(signals[index].label for index in self.other),
            tuple(signals[index].unit for index in self.other),
        )


def choose(contents: Contents, options: ReadOptions) -> Choice:
    """Follow the user's options, decide the rest, and add what was decided to the notes."""
    signals = contents.signals
    _make_labels_unique(signals)
    verdicts = judge(contents)
    trigger = None if options.trigger is None else _named_trigger(contents, options.trigger)
    other = _named(signals, () if is_none(options.other) else options.other or (), "other channel")
    dose = options.dose if isinstance(options.dose, str) and not is_none(options.dose) else None
    current = None if dose is None else _find(signals, dose, "dose column", ["none"])
    for index in (*other, *([] if current is None else [current])):
        verdicts[index].role, verdicts[index].by_values = Role.OTHER, False
    if isinstance(trigger, int):
        verdicts[trigger].role, verdicts[trigger].by_values = Role.TRIGGER, False
    if options.channels is None:
        emg = _usual_channels(contents, verdicts)
    else:
        emg = _named(signals, options.channels, "channel")
        _check_channels(signals, emg)
    events = contents.events_for(signals[emg[0]]) if contents.events_for else contents.events
    contents.events = {printable(name): times_s for name, times_s in events.items()}
    clocks, rate_hz = find_clocks(contents, verdicts, emg, options.sample_rate_hz)
    if options.trigger is None:
        trigger = _usual_trigger(contents, verdicts, emg)
    if options.other is None:
        other = _usual_others(signals, verdicts, emg)
    elif len(other) > MAX_OTHER_CHANNELS:
        raise InputError(f"--other names {len(other)} channels; give at most {MAX_OTHER_CHANNELS}")
    width = None
    if not is_none(options.dose) and not contents.replay:
        current, width = _dose_columns(contents, emg, current)
    choice = Choice(tuple(emg), trigger, clocks, rate_hz, tuple(other), current, width, verdicts)
    if options.channels is None and not contents.replay:
        _note_what_is_left_out(contents, choice)
    return choice


def _make_labels_unique(signals: Sequence[Signal]) -> None:
    taken: Counter[str] = Counter()
    for number, signal in enumerate(signals, 1):
        label = wanted = printable(signal.label) or f"ch{number}"
        while taken[label] and not naming.is_time(wanted, signal.unit):
            taken[wanted] += 1
            label = f"{wanted} #{taken[wanted]}"
        taken[label] += 1
        signal.label, signal.unit = label, printable(signal.unit)


def _usual_channels(contents: Contents, verdicts: Sequence[Verdict]) -> list[int]:
    signals = contents.signals
    found = [index for index, verdict in enumerate(verdicts) if verdict.role is Role.EMG]
    found = found or _next_best(contents, verdicts)
    if marked := [i for i in found if naming.says_emg(f"{signals[i].label} {signals[i].kind}")]:
        found = [index for index in found if index in marked or naming.names_muscle(signals[index].label)]

    def likelihood(signal: Signal) -> tuple[bool, bool, bool, float, int]:
        fast = not signal.rate_hz < MIN_SAMPLE_RATE_HZ * (1 - CLOCK_TOLERANCE)
        volts = naming.millivolts_per(signal.unit) is not None
        return fast, is_marked_emg(signal), volts, np.nan_to_num(signal.rate_hz), signal.samples

    best = max((signals[index] for index in found), key=likelihood)
    return [index for index in found if signals[index].group == best.group]


def _next_best(contents: Contents, verdicts: Sequence[Verdict]) -> list[int]:
    """If no signal passes for EMG, those that come closest."""
    signals = contents.signals
    volts = [i for i, s in enumerate(signals) if not naming.is_other_quantity(s.unit) and s.kind != STATE]
    waves = [
        i for i in volts if verdicts[i].waveform in (None, Waveform.LIVELY, Waveform.SLOW, Waveform.ENVELOPE)
    ]
    nameless = [i for i in volts if not signals[i].named and verdicts[i].role in (Role.TIME, Role.COUNTER)]
    doubted = [i for i in volts if verdicts[i].by_values and verdicts[i].waveform is not Waveform.EMPTY]
    for found in (
        [index for index in waves if verdicts[index].by_values],
        [index for index in doubted if is_marked_emg(signals[index])],
        [index for index in waves if verdicts[index].role in (Role.OTHER, Role.SPARE)],
        [] if any(v.role is Role.SPARE and not v.by_values for v in verdicts) else doubted or nameless,
    ):
        if found:
            contents.notes.append(
                "No signal looks like EMG, so others were taken. Give --channels to choose."
            )
            return found
    names = listed([signal.label for signal in signals])
    raise InputError(f"no signal looks like EMG; give --channels with some of: {names}")


def _usual_others(signals: Sequence[Signal], verdicts: Sequence[Verdict], emg: Sequence[int]) -> list[int]:
    """What was measured beside the EMG, on its clock or at a known rate. Force and movement go first."""
    found = [
        index
        for index, (signal, verdict) in enumerate(zip(signals, verdicts, strict=True))
        if verdict.role is Role.OTHER and verdict.waveform is not Waveform.EMPTY and index not in emg
        if signal.group == signals[emg[0]].group or signal.rate_hz > 0
        if not naming.is_dose(f"{signal.label} {signal.kind}", signal.unit) or verdict.waveform is None
    ]
    found.sort(key=lambda index: not naming.is_mechanical(signals[index].label, signals[index].unit))
    return sorted(found[:MAX_OTHER_CHANNELS])


def _dose_columns(
    contents: Contents, emg: Sequence[int], current: int | None
) -> tuple[int | None, int | None]:
    """The current and the pulse width, where only one signal can be each."""
    signals = contents.signals
    beside = [
        i for i, s in enumerate(signals) if s.named and s.group == signals[emg[0]].group and i not in emg
    ]
    currents = [
        i for i in beside if naming.is_current(f"{signals[i].label} {signals[i].kind}", signals[i].unit)
    ]
    widths = [i for i in beside if naming.is_width(signals[i].label, signals[i].unit)]
    if current is None and len(currents) > 1:
        names = listed([signals[index].label for index in currents])
        contents.notes.append(f"To take the dose from one of {names}, give --dose.")
    elif current is None and currents:
        current = currents[0]
    return current, widths[0] if len(widths) == 1 and widths[0] != current else None


def _note_what_is_left_out(contents: Contents, choice: Choice) -> None:
    used = {*choice.emg, choice.trigger, choice.current, choice.width}
    # Force and movement are measured too.
    used |= {
        i for i in choice.other if naming.is_mechanical(contents.signals[i].label, contents.signals[i].unit)
    }
    group, by_reason = contents.signals[choice.emg[0]].group, defaultdict(list)
    for index, (signal, verdict) in enumerate(zip(contents.signals, choice.verdicts, strict=True)):
        timing = verdict.role in (Role.TIME, Role.COUNTER) and not verdict.by_values
        if index not in used and not timing and signal.kind not in ("comment", STATE):
            unmarked = "not named as EMG" if signal.group == group else "another rate or length"
            by_reason[verdict.why or ("as asked" if verdict.role is Role.OTHER else unmarked)].append(
                signal.label
            )
    if by_reason:
        parts = "; ".join(f"{listed(labels)} ({why})" for why, labels in by_reason.items())
        contents.notes.append(f"Not analysed: {parts}. Give --channels to choose.")


def _named(signals: Sequence[Signal], given: str | Sequence[str | int], what: str) -> list[int]:
    return [_find(signals, name, what) for name in names_in(given, [signal.label for signal in signals])]


def _check_channels(signals: Sequence[Signal], emg: Sequence[int]) -> None:
    if not emg:
        raise InputError(f"--channels is empty; choose from: {listed([s.label for s in signals])}")
    first = signals[emg[0]]
    for index in emg[1:]:
        if emg.count(index) > 1:
            raise InputError(f"--channels names {signals[index].label} twice")
        if signals[index].group != first.group:
            raise InputError(
                f"{first.label} and {signals[index].label} differ in rate, length or clock; "
                "give --channels that were sampled together"
            )


def _find(signals: Sequence[Signal], name: str | int, what: str, others: Sequence[str] = ()) -> int:
    labels = [signal.label for signal in signals]
    if not isinstance(name, str):
        if 0 <= name < len(labels):
            return int(name)
        raise InputError(f"there is no {what} {name}; indices run from 0 to {len(labels) - 1}")
    name = name.strip()
    if name in labels:
        return labels.index(name)
    bare = naming.split_unit(name)[0].casefold()
    stems = [s.label.removesuffix(s.unit).rstrip(" _./-") for s in signals]
    for spellings, wanted in ((labels, bare), (stems, bare), (labels, f"ch{name}")):
        if len(found := [i for i, label in enumerate(spellings) if label.casefold() == wanted]) == 1:
            return found[0]
    choices = list(dict.fromkeys([*labels, *others]))
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" (did you mean {close[0]}?)" if close else ""
    raise InputError(f"there is no {what} {name!r}{hint}; choose from: {listed(choices)}")


def _named_trigger(contents: Contents, name: str) -> int | str | None:
    for event in contents.events:
        if printable(event).casefold() == name.casefold():
            return printable(event)
    if name.casefold() == "none":
        return None
    return _find(contents.signals, name, "trigger", [*map(printable, contents.events), "none"])


def _usual_trigger(contents: Contents, verdicts: Sequence[Verdict], emg: Sequence[int]) -> int | str | None:
    if contents.replay:
        return next(iter(contents.events), None)
    signals = contents.signals
    beside = [i for i, signal in enumerate(signals) if i not in emg and signal.group == signals[emg[0]].group]
    found: dict[str, int | str] = {signals[i].label: i for i in beside if verdicts[i].role is Role.TRIGGER}
    time_locked = [
        signals[i].label for i in beside if verdicts[i].role is Role.TRIGGER and verdicts[i].time_locked
    ]
    events = [name for name, times_s in contents.events.items() if len(times_s)]
    found |= {name: name for name in events if naming.is_trigger(name) or naming.names_response(name)}
    # A name that says "trigger" beats "stim" or "sync", which may also mark a whole train or trial.
    named = [name for name in found if naming.is_trigger(name)]
    declared = [signals[i].label for i in beside if signals[i].kind == TRIGGER and signals[i].label in found]
    for names in (
        declared,
        [name for name in found if "trig" in name.lower()],
        named,
        time_locked,
        list(found),
    ):
        if len(names) == 1:
            return found[names[0]]
    marks = [signals[i].label for i in beside if verdicts[i].waveform in (Waveform.PULSES, Waveform.SPARSE)]
    if (unused := list(dict.fromkeys([*found, *events, *marks]))) and not contents.sweeps:
        contents.notes.append(
            f"Stimuli are found in the EMG. To take them from one of {listed(unused)}, give --trigger."
        )
    return None
