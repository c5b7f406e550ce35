"""Decides which of a file's signals are the EMG, its clock and its trigger."""

import difflib
import enum
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtemg.config import CLOCK_TOLERANCE
from rtemg.errors import InputError
from rtemg.files import naming, timebase
from rtemg.files.contents import Contents, Signal

MAX_LABEL_CHARACTERS = 200
# A higher rate comes from a damaged header.
MAX_STATED_RATE_HZ = 1e6
# A longer list of names would bury the message around it.
_MAX_LISTED = 48


class Role(enum.StrEnum):
    TIME = "time"
    COUNTER = "counter"
    TRIGGER = "trigger"
    EMG = "EMG"
    OTHER = "other"


class Clock(NamedTuple):
    """A column of time stamps or counts.

    Attributes:
        step: One sample, in the column's unit.
        unit_s: That unit; NaN if unknown.
    """

    signal: int
    step: float
    unit_s: float


@dataclass(frozen=True)
class Choice:
    """Indices into `Contents.signals`.

    Attributes:
        trigger: The index of a signal or the name of an event channel.
    """

    emg: tuple[int, ...]
    trigger: int | str | None
    clock: Clock | None
    rate_hz: float


def choose(
    contents: Contents, channels: Sequence[str | int] | None, trigger: str | None, rate_hz: float | None
) -> Choice:
    """Follow the user's wishes, decide the rest, and add what was decided to the notes."""
    signals = contents.signals
    _make_labels_unique(signals)
    roles = [_role(signal, first=index == 0 and len(signals) > 1) for index, signal in enumerate(signals)]
    if contents.replay:  # What was analysed live is analysed again, whatever its name.
        roles = [Role.EMG] * len(signals)
    named = None if trigger is None else _named_trigger(contents, trigger)
    if isinstance(named, int):
        roles[named] = Role.TRIGGER
    if channels is None:
        emg = _usual_channels(contents, roles)
    else:
        emg = [_find(signals, name, "channel") for name in channels]
        _check_channels(signals, emg)
    events = contents.events_for(signals[emg[0]]) if contents.events_for else contents.events
    contents.events = {printable(name): times_s for name, times_s in events.items()}
    clock, stated_hz = None, signals[emg[0]].rate_hz
    if (index := _clock(signals, roles, emg)) is not None:
        clock, stated_hz = _timing(contents, index, roles[index], stated_hz, asked=rate_hz is not None)
    rate_hz = _rate(contents, stated_hz, rate_hz)
    if trigger is None:
        named = _usual_trigger(contents, roles, emg)
    if channels is None:
        rest = [
            signal.label
            for index, signal in enumerate(signals)
            if roles[index] not in (Role.TIME, Role.COUNTER) and index not in emg and index != named
        ]
        if rest:
            contents.notes.append(f"Not analysed: {listed(rest)}. Give --channels to choose.")
    return Choice(tuple(emg), named, clock if clock and clock.step > 0 else None, rate_hz)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + more


def printable(text: str) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return " ".join("".join(c if c.isprintable() else " " for c in text[:MAX_LABEL_CHARACTERS]).split())


def _make_labels_unique(signals: Sequence[Signal]) -> None:
    taken: Counter[str] = Counter()
    for number, signal in enumerate(signals, 1):
        label = wanted = printable(signal.label) or f"ch{number}"
        while taken[label] and not naming.is_time(wanted, signal.unit):
            taken[wanted] += 1
            label = f"{wanted} #{taken[wanted]}"
        taken[label] += 1
        signal.label, signal.unit = label, printable(signal.unit)


def _role(signal: Signal, first: bool) -> Role:
    label, head = signal.label, signal.head
    timed = naming.seconds_per(signal.unit) or not naming.is_other(label)
    if signal.named and naming.is_time(label, signal.unit) and timed:
        return Role.TIME
    voltage = naming.says_emg(label) or naming.millivolts_per(signal.unit)
    if (not signal.named or (first and not voltage)) and head is not None and timebase.looks_like_time(head):
        whole = np.array_equal(head, np.round(head), equal_nan=True)
        return Role.COUNTER if whole and not naming.seconds_per(signal.unit) else Role.TIME
    if naming.is_counter(label) if signal.named else _wraps_around(signal):
        return Role.COUNTER
    if naming.is_other_quantity(signal.unit):
        return Role.OTHER
    if signal.named and naming.says_emg(label) and not naming.is_trigger(label):
        return Role.EMG
    if naming.is_trigger(f"{label} {signal.kind}"):
        two_names = naming.says_emg(label) and not _two_levels(signal)
        return Role.EMG if two_names else Role.TRIGGER
    if naming.is_other(f"{label} {signal.kind}"):
        return Role.OTHER
    if head is not None and np.isnan(head).all():
        return Role.OTHER
    if not first and _two_levels(signal):  # With another name, it may be any switch.
        return Role.OTHER if signal.named else Role.TRIGGER
    return Role.EMG


def _wraps_around(signal: Signal) -> bool:
    """A packet counter of four bits or more."""
    with np.errstate(all="ignore"):
        return signal.head is not None and len(signal.head) > 32 and np.mean(np.diff(signal.head) == 1) > 0.9


def _two_levels(signal: Signal) -> bool:
    return signal.head is not None and len(np.unique(signal.head[np.isfinite(signal.head)])) == 2


def _usual_channels(contents: Contents, roles: Sequence[Role]) -> list[int]:
    signals = contents.signals
    found = [index for index, role in enumerate(roles) if role is Role.EMG]
    if not found:
        found = [index for index, role in enumerate(roles) if role is Role.OTHER]
        found = [index for index in found if not naming.is_other_quantity(signals[index].unit)]
        if not found:
            names = listed([signal.label for signal in signals])
            raise InputError(f"no signal looks like EMG; give --channels with some of: {names}")
        contents.notes.append("No signal is marked as EMG, so others were taken. Give --channels to choose.")
    if marked := [i for i in found if naming.says_emg(f"{signals[i].label} {signals[i].kind}")]:
        found = [index for index in found if index in marked or naming.names_muscle(signals[index].label)]
    # Of several rates or lengths, the fastest and longest is the likeliest to be the EMG.
    best = max((signals[index] for index in found), key=lambda s: (np.nan_to_num(s.rate_hz), s.samples))
    return [index for index in found if signals[index].group == best.group]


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


def _usual_trigger(contents: Contents, roles: Sequence[Role], emg: Sequence[int]) -> int | str | None:
    if contents.replay:
        return next(iter(contents.events), None)
    signals = contents.signals
    found: dict[str, int | str] = {
        signal.label: index
        for index, signal in enumerate(signals)
        if roles[index] is Role.TRIGGER and index not in emg and signal.group == signals[emg[0]].group
    }
    events = [name for name, times_s in contents.events.items() if len(times_s)]
    found |= {name: name for name in events if naming.is_trigger(name)}
    # A name that says "trigger" beats "stim" or "sync", which may also mark a whole train or trial.
    for names in ([name for name in found if "trig" in name.lower()], list(found)):
        if len(names) == 1:
            return found[names[0]]
    if unused := list(dict.fromkeys([*found, *events])):
        contents.notes.append(
            f"Stimuli are found in the EMG. To take them from one of {listed(unused)}, give --trigger."
        )
    return None


def _clock(signals: Sequence[Signal], roles: Sequence[Role], emg: Sequence[int]) -> int | None:
    """The nearest time column to the left, as some exports have one per signal; else any, or a counter."""
    order: list[int] = [*range(emg[0] - 1, -1, -1), *range(emg[0] + 1, len(signals))]
    usable = [index for index in order if signals[index].group == signals[emg[0]].group and index not in emg]
    for index in (index for index in usable if roles[index] is Role.TIME):
        head = signals[index].head
        if head is None or timebase.step_of(head) > 0 or signals[index].rate_hz > 0:
            return index
    for index in (index for index in usable if roles[index] is Role.COUNTER):
        head = signals[index].head
        if head is not None and timebase.looks_like_time(head) and (np.diff(head) != 0).all():
            return index
    return None


def _timing(contents: Contents, index: int, role: Role, rate_hz: float, asked: bool) -> tuple[Clock, float]:
    """The clock, and the rate: `rate_hz` if the file states it, else the clock's. NaN where unknown."""
    time = contents.signals[index]
    step = math.nan if time.head is None else timebase.step_of(time.head)
    unit_s = naming.time_unit(time.label, time.unit)
    if unit_s is None and rate_hz > 0:
        unit_s = 1 / (step * rate_hz)
    elif unit_s is None and role is Role.TIME:
        unit_s = timebase.guess_unit(step)
        if unit_s not in (None, 1) and not asked:
            name = "ms" if unit_s == 1e-3 else "µs"
            contents.notes.append(
                f"{time.label} has no unit; {name} was assumed. If wrong, give --sample-rate."
            )
    if time.head is not None:
        measured_hz = timebase.rate_of(time.head, unit_s or math.nan)
        if abs(measured_hz / rate_hz - 1) > CLOCK_TOLERANCE if rate_hz > 0 else False:
            contents.notes.append(
                f"The file states {rate_hz:g} Hz, but its time stamps give {measured_hz:.5g} Hz."
            )
        rate_hz = rate_hz if rate_hz > 0 else measured_hz
        timebase.refuse_sweeps(time.head, np.nan_to_num(rate_hz))
    if math.isnan(step) and unit_s and rate_hz > 0:
        step = 1 / (rate_hz * unit_s)
    return Clock(index, step, unit_s or math.nan), rate_hz


def _rate(contents: Contents, stated_hz: float, given_hz: float | None) -> float:
    if given_hz is None:
        if not 0 < stated_hz < MAX_STATED_RATE_HZ:
            raise InputError("it does not give a usable sample rate; give --sample-rate HZ")
        return float(stated_hz)
    if abs(stated_hz / given_hz - 1) > 1e-3:
        contents.notes.append(f"The file gives {stated_hz:g} Hz; {given_hz:g} Hz was used, as asked.")
    return float(given_hz)
