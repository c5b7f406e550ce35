"""A file described for people: what it holds, and how it would be analysed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Contents
from rtemg.channels.options import ReadOptions
from rtemg.channels.selection import Choice
from rtemg.core.errors import InputError
from rtemg.core.text import printable
from rtemg.files.reading import open_contents, select
from rtemg.files.recording import Recording


class Overview(NamedTuple):
    """What `rtemg info` prints.

    Attributes:
        facts: Name and value.
        signals: Name, rate, unit and use of each signal and event channel.
        problem: What the user must settle before the samples can be read; empty if nothing.
    """

    facts: list[tuple[str, ...]]
    signals: list[tuple[str, ...]]
    notes: list[str]
    problem: str = ""


def overview(path: Path, options: ReadOptions) -> Overview:
    """Read the file through."""
    contents = open_contents(path)
    facts: list[tuple[str, ...]] = [("File", str(path)), ("Format", contents.format)]
    try:
        recording = select(path, contents, options)
    except InputError as error:  # The list of signals is what the user needs to settle it.
        return Overview(facts, _signals(contents, None), contents.notes, str(error))
    facts += _measure(recording)
    try:
        recording.config()
    except InputError as error:
        recording.notes.append(str(error))
    if "unknown" in recording.info.units:
        recording.notes.append(
            "Values of unknown unit stay as they are stored. Give --unit to have them in mV."
        )
    return Overview(facts, _signals(recording._contents, recording._choice), recording.notes)


def _measure(recording: Recording) -> list[tuple[str, ...]]:
    samples = lost = stimuli = 0
    high = False
    for chunk in recording.chunks():
        samples += len(chunk.emg_mv)
        lost += int(np.isnan(chunk.emg_mv).any(axis=1).sum())
        stimuli += len(chunk.stimuli)
        if chunk.trigger is not None and len(chunk.trigger):
            stimuli += int((np.diff(chunk.trigger, prepend=high) & chunk.trigger).sum())
            high = bool(chunk.trigger[-1])
    rate_hz, trigger = recording.info.sample_rate_hz, recording.trigger_name
    unmarked = f"{recording.sweeps} sweeps" if recording.sweeps else "none: stimuli are found in the EMG"
    return [
        ("Sample rate", f"{rate_hz:.8g} Hz"),
        ("Length", f"{samples / rate_hz:.3f} s, {samples} samples" + (f", {lost} in gaps" if lost else "")),
        ("EMG channels", str(len(recording.info.labels))),
        ("Trigger", f"{trigger}, {stimuli} marks" if trigger else unmarked),
        *_sweeps(recording),
    ]


def _sweeps(recording: Recording) -> list[tuple[str, ...]]:
    if (sweeps := recording._contents.sweeps) is None:
        return []
    rate_hz, lengths = recording.info.sample_rate_hz, sweeps.lengths
    samples = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    facts: list[tuple[str, ...]] = [
        ("Sweeps", f"{len(lengths)} of {samples} samples, {1e3 * max(lengths) / rate_hz:.4g} ms")
    ]
    if sweeps.axes:
        facts.append(("Axes", f"{','.join(sweeps.axes)}, from {sweeps.grounds}"))
    if sweeps.onset is not None and (sweeps.onset_given or not recording.trigger_name):
        facts.append(("Stimulus", f"{1e3 * sweeps.onset / rate_hz:.4g} ms into each sweep"))
    if doses := {stimulus.current_ma for stimulus in recording.stimuli if stimulus.current_ma >= 0}:
        span = " to ".join(f"{dose:g}" for dose in sorted({min(doses), max(doses)}))
        facts.append(("Doses", f"{span} {recording.info.dose_unit.replace('unknown', '')}".strip()))
    return facts


def _signals(contents: Contents, choice: Choice | None) -> list[tuple[str, ...]]:
    uses: dict[object, str] = {}
    if choice:
        uses = {clock.signal: "time" for clock in choice.clocks}
        uses |= dict.fromkeys(choice.other, "other channel")
        uses |= {choice.current: "dose", choice.width: "pulse width", choice.trigger: "trigger"}
        uses |= dict.fromkeys(choice.emg, "EMG")
    rows: list[tuple[str, ...]] = []
    for index, signal in enumerate(contents.signals):
        rate_hz = signal.rate_hz
        if choice and signal.group == contents.signals[choice.emg[0]].group:
            rate_hz = choice.rate_hz
        if index in uses or not naming.is_time(signal.label, signal.unit):
            rate = f"{rate_hz:.8g} Hz" if rate_hz > 0 else "unknown"
            rows.append(
                (printable(signal.label), rate, printable(signal.unit) or "unknown", uses.get(index, ""))
            )
    for name, times_s in contents.events.items() if contents.replay is None else ():
        rows.append((printable(name)[:60], f"{len(times_s)} events", "", uses.get(name, "")))
    return rows
