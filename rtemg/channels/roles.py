"""What each signal is, by its name, its unit and its values. Files and live sources share these rules."""

import enum
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtemg.channels import naming, timebase, waveforms
from rtemg.channels.contents import HEAD_SAMPLES, Contents, Signal
from rtemg.channels.waveforms import Waveform
from rtemg.core.results import Floats

# A signal that shows nothing at first is followed for this many stretches: a trigger may start late.
_MAX_STRETCHES = 32
# In one stretch, so that a wide table takes no more memory than a narrow one.
_MAX_VALUES = 2**21
# A response to a digital line is looked for in about this many EMG channels.
_MAX_WITNESSES = 16
# Values of `Signal.kind`: a variable of the recording program, and what the file itself calls its trigger.
STATE, TRIGGER = "state", "trigger"
# A logic line swings by at least this many volts, or units if those are unknown.
_LOGIC_SWING = 0.9
_FLAT = (Waveform.EMPTY, Waveform.CONSTANT)
_MARKING = (Waveform.PULSES, Waveform.STEPS, Waveform.SPARSE)


class Role(enum.StrEnum):
    TIME = "time"
    COUNTER = "counter"
    TRIGGER = "trigger"
    EMG = "EMG"
    OTHER = "other"  # measured beside the EMG, such as force
    SPARE = "spare"


@dataclass
class Verdict:
    """The role given to one signal, and the grounds for it.

    Attributes:
        why: If it is not taken for EMG, the reason in a few words.
        by_values: Only its values rule it out as EMG, not its name or unit.
        waveform: None if its values were not seen.
        time_locked: The EMG responds at a fixed delay after its edges.
        held: Its values are exact levels, with no noise.
    """

    role: Role
    why: str = ""
    by_values: bool = False
    waveform: Waveform | None = None
    time_locked: bool = False
    held: bool = False


def judge(contents: Contents) -> list[Verdict]:
    """A verdict on each signal."""
    signals = contents.signals
    if contents.replay:  # What was analysed live is analysed again, whatever its name.
        return [Verdict(Role.OTHER if signal.kind == "Other" else Role.EMG) for signal in signals]
    verdicts = [
        _by_name(signal, first=index == 0 and len(signals) > 1) for index, signal in enumerate(signals)
    ]
    groups = defaultdict(list)
    for index, signal in enumerate(signals):
        if verdicts[index].role not in (Role.TIME, Role.COUNTER):
            groups[signal.group].append(index)
    for group in groups.values():
        _classify(contents, group, verdicts)
    for signal, verdict in zip(signals, verdicts, strict=True):
        _by_waveform(signal, verdict)
    return verdicts


def is_marked_emg(signal: Signal) -> bool:
    """Its name or its kind says so, or names a muscle."""
    named = signal.named and (naming.says_emg(signal.label) or naming.names_muscle(signal.label))
    return named or naming.says_emg(signal.kind)


def is_in_doubt(signal: Signal) -> bool:
    """Only its values can tell whether it is EMG."""
    return _by_name(signal, first=False).role is Role.EMG and not is_marked_emg(signal)


def _by_name(signal: Signal, first: bool) -> Verdict:
    label, head, described = signal.label, signal.head, f"{signal.label} {signal.kind}"
    timed = naming.seconds_per(signal.unit) or not (naming.is_other(label) or naming.is_bookkeeping(label))
    if signal.named and naming.is_time(label, signal.unit) and timed:
        return Verdict(Role.TIME)
    voltage = naming.says_emg(label) or naming.millivolts_per(signal.unit)
    could_count = not signal.named or (first and not voltage and not naming.is_other(label))
    if could_count and head is not None and timebase.looks_like_time(head):
        whole = np.array_equal(head, np.round(head), equal_nan=True)
        return Verdict(Role.COUNTER if whole and not naming.seconds_per(signal.unit) else Role.TIME)
    if signal.named and naming.is_counter(label):
        return Verdict(Role.COUNTER)
    if signal.kind == "comment":
        return Verdict(Role.SPARE, "a comment")
    if signal.kind == TRIGGER:
        return Verdict(Role.TRIGGER, "named as a trigger")
    if signal.kind == STATE:
        return Verdict(Role.TRIGGER if naming.is_trigger(label) else Role.SPARE, "a state")
    if naming.is_decomposition(label):
        return Verdict(Role.SPARE, "a decomposition's output")
    if naming.is_other_quantity(signal.unit) and not naming.is_bookkeeping(label):
        return Verdict(Role.OTHER, f"in {signal.unit}")
    if naming.is_derived(label):
        return Verdict(Role.SPARE, "computed from a signal")
    if naming.is_status(label) and not naming.is_trigger(label) and not naming.is_other(label):
        return Verdict(Role.SPARE, "named as a status or a mark")
    if signal.named and naming.says_emg(label):
        return Verdict(Role.EMG)
    if naming.is_trigger(described):
        return Verdict(Role.TRIGGER, "named as a trigger")
    if naming.is_other(described):
        return Verdict(Role.OTHER, "named as another quantity")
    if naming.is_bookkeeping(described):
        return Verdict(Role.SPARE, "named as a status or a mark")
    return Verdict(Role.EMG)


def _classify(contents: Contents, group: Sequence[int], verdicts: Sequence[Verdict]) -> None:
    """Set `waveform` and `time_locked` for these signals, which were sampled together."""
    signals = contents.signals
    rate_hz = _rough_rate_hz(signals, verdicts, signals[group[0]])
    waiting, swings = set(group), dict[int, float]()
    for stretch in itertools.islice(_stretches(contents, group), _MAX_STRETCHES):
        marking = []
        for index in waiting:
            verdict, values = verdicts[index], stretch[index]
            if verdict.waveform is Waveform.PULSES:  # They were artifacts if waves come to follow them.
                waves = waveforms.reach_of(values)[1] > swings[index] / 2 and waveforms.swings_both_ways(
                    values
                )
                if waves and waveforms.waveform_of(values, rate_hz) is Waveform.LIVELY:
                    verdict.waveform, verdict.time_locked = Waveform.LIVELY, False
                continue
            waveform = _waveform(signals[index], values, rate_hz)
            if waveform not in _FLAT or verdict.waveform in (None, Waveform.EMPTY):
                verdict.waveform, verdict.held = waveform, waveforms.is_held(values)
            if waveform in _MARKING:
                marking.append(index)
                swings[index] = waveforms.reach_of(values)[1]
        emg = [i for i in group if verdicts[i].role is Role.EMG and verdicts[i].waveform is Waveform.LIVELY]
        for index in marking:
            edges = waveforms.edges_of(stretch[index])
            witnesses = emg[:: max(1, len(emg) // _MAX_WITNESSES)]
            verdicts[index].time_locked = any(
                waveforms.is_time_locked(stretch[i], edges, rate_hz) for i in witnesses
            ) or (not signals[index].named and waveforms.are_regular(edges))
        waiting = {index for index in waiting if _may_change(signals[index], verdicts[index])}
        if not waiting:
            return


def _waveform(signal: Signal, values: Floats, rate_hz: float) -> Waveform:
    """A muscle that hardly responds shows only artifacts or its last bit, so its name must tell."""
    waveform = waveforms.waveform_of(values, rate_hz)
    flat = waveform in (Waveform.PULSES, Waveform.STEPS) or (
        waveform is Waveform.ENVELOPE and waveforms.rests_exactly(values)
    )
    if not flat or not naming.is_raw_emg(signal.label):
        return waveform
    to_mv, swing = naming.millivolts_per(signal.unit), waveforms.reach_of(values)[1]
    logic = waveform is Waveform.PULSES and swing * (to_mv or 1e3) / 1e3 >= _LOGIC_SWING
    if logic and (to_mv or not naming.names_muscle(signal.label)):
        return waveform
    return Waveform.LIVELY if waveforms.is_mostly_flat(values, rate_hz) else waveform


def _may_change(signal: Signal, verdict: Verdict) -> bool:
    """A later stretch could still show it to be EMG, a trigger or a dose."""
    if verdict.role is Role.EMG and verdict.waveform is Waveform.PULSES:
        return not verdict.held and not naming.is_trigger(signal.label)
    if verdict.role is Role.EMG:
        return verdict.waveform in (*_FLAT, Waveform.SLOW) and not is_marked_emg(signal)
    telling = naming.is_code(signal.label) or naming.is_dose(signal.label, signal.unit)
    return verdict.waveform in _FLAT and (telling or signal.kind in ("comment", STATE))


def _stretches(contents: Contents, group: Sequence[int]) -> Iterator[dict[int, Floats]]:
    """The values of these signals, a stretch at a time. The file is read only if its heads do not do."""
    heads = {index: head for index in group if (head := contents.signals[index].head) is not None}
    if len(heads) == len(group):
        yield heads
        if contents.signals[group[0]].samples <= len(heads[group[0]]):
            return
    size, held = min(HEAD_SAMPLES, _MAX_VALUES // len(group)), []
    noted = len(contents.notes)
    for block in contents.load(group):
        held.append(block)
        if sum(map(len, held)) >= size:
            yield dict(zip(group, np.concatenate(held).T, strict=True))
            held = []
    del contents.notes[noted:]  # They may concern signals that will not be analysed.
    if held:
        yield dict(zip(group, np.concatenate(held).T, strict=True))


def _rough_rate_hz(signals: Sequence[Signal], verdicts: Sequence[Verdict], one: Signal) -> float:
    if one.rate_hz > 0:
        return one.rate_hz
    for signal, verdict in zip(signals, verdicts, strict=True):
        if verdict.role is Role.TIME and signal.group == one.group and signal.head is not None:
            step = timebase.step_of(signal.head)
            unit_s = naming.time_unit(signal.label, signal.unit) or timebase.guess_unit(step) or math.nan
            return 1 / step / unit_s
    return math.nan


def _by_waveform(signal: Signal, verdict: Verdict) -> None:
    """Let the values overrule a name that allows EMG, and find triggers under other names."""
    waveform = verdict.waveform
    if verdict.role is Role.EMG and waveform not in (None, Waveform.LIVELY):
        # A loose electrode is flat and a DC amplifier drifts, and their channels are EMG all the same.
        excused = waveform in (Waveform.CONSTANT, Waveform.SLOW) or (
            waveform is Waveform.COUNTER and naming.says_emg(signal.label)
        )
        excused = excused or (waveform is Waveform.RAMP and naming.is_raw_emg(signal.label))
        if excused and is_marked_emg(signal):
            return
        verdict.why, verdict.by_values = str(waveform), True
        if waveform is Waveform.COUNTER:
            verdict.role = Role.COUNTER
        elif waveform in _MARKING and naming.is_trigger(signal.label):
            verdict.role = Role.TRIGGER
        else:
            measured = waveform in (Waveform.SLOW, Waveform.ENVELOPE) and not is_marked_emg(signal)
            verdict.role = Role.OTHER if measured else Role.SPARE
    if verdict.role is Role.SPARE and waveform is Waveform.COUNTER and naming.is_status(signal.label):
        verdict.role = Role.COUNTER
    if verdict.time_locked and not naming.is_decomposition(signal.label):
        dose = verdict.role is Role.OTHER and naming.is_dose(signal.label, signal.unit)
        coded = verdict.role is Role.SPARE and naming.is_code(signal.label)
        if coded or (waveform is not Waveform.STEPS and (dose or verdict.role is Role.SPARE)):
            verdict.role = Role.TRIGGER
