"""What BIDS puts beside a raw signal: its sidecar, its channels and its events."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rtemg.store.bids.signal import RawSignal
from rtemg.store.bids.text import UNKNOWN, write_json, write_table
from rtemg.store.events import Event

_TRIAL_TYPES = {
    "stimulus": "A stimulus, at the onset that rtemg gave it.",
    "note": "A note or a marker that the user made during the run.",
    "sweep": "One sweep. The time between sweeps was not recorded.",
    # MNE keeps stretches whose name starts with BAD out of its epochs.
    "BAD_gap": "Samples that were lost, or that fill the file's last record. They are stored as 0.",
}
_OFFSETS = {"Offset removal": {"Description": "The median of each sweep's baseline was subtracted."}}


def signal_fields(signal: RawSignal) -> dict[str, Any]:
    """What the sidecar says of the samples."""
    return {
        "SamplingFrequency": signal.rate_hz,
        "RecordingDuration": signal.samples / signal.rate_hz,
        # Sweeps may differ in length, and mne-bids reads no "epoched" file as a raw signal.
        "RecordingType": "discontinuous" if signal.sweeps else "continuous",
        "EMGChannelCount": signal.types.count("EMG"),
        "TriggerChannelCount": signal.types.count("TRIG"),
    }


def software_filters(signal: RawSignal, known: object) -> object:
    """Those that the data set names, and ours. What the amplifier's own software did is not known here."""
    named = known if isinstance(known, dict) else {}
    theirs = {name: fields for name, fields in named.items() if fields != _OFFSETS.get(name)}
    return theirs | (_OFFSETS if signal.sweeps else {}) or UNKNOWN


def write_channels(path: Path, signal: RawSignal) -> None:
    rows = (
        (name, kind, unit, "1 while the trigger is on, else 0" if kind == "TRIG" else label)
        for name, kind, unit, label in zip(
            signal.names, signal.types, signal.units, signal.labels, strict=True
        )
    )
    write_table(path, ("name", "type", "units", "description"), rows)


def write_events(path: Path, signal: RawSignal, events: Iterable[Event], dose_unit: str) -> None:
    """The table and its sidecar. `events` count their samples as the results do."""
    placed = [event._replace(sample=signal.place(event.sample)) for event in events]
    placed += [Event(start, "sweep", samples=length) for start, length in signal.sweeps] + signal.gaps()
    dose = {"Description": "The intensity of the stimulus, as the stimulator or the file told it."}
    columns = {
        "trial_type": {"Description": "What happened.", "Levels": _TRIAL_TYPES},
        "sample": {"Description": "The onset in samples, counted from 0."},
        "current_ma" if dose_unit == "mA" else "dose": dose | units(dose_unit),
        "width_us": {"Description": "The width of the stimulus.", "Units": "us"},
        "train": {"Description": "The series of stimuli that it belongs to, from 0 in order of appearance."},
        "channel": {"Description": "The channel that a gap is in; n/a if it is in all."},
        "note": {"Description": "The text of a note."},
    }
    rows = (
        (
            e.sample / signal.rate_hz, e.samples / signal.rate_hz, "BAD_gap" if e.kind == "gap" else e.kind,
            e.sample, e.dose, e.width_us, e.train, e.channel, e.text,
        )
        for e in sorted(placed, key=lambda event: event.sample)
    )  # fmt: skip
    write_table(path, ("onset", "duration", *columns), rows)
    write_json(path.with_suffix(".json"), columns)


def units(unit: str) -> dict[str, str]:
    return {} if unit in ("", "unknown") else {"Units": unit}
