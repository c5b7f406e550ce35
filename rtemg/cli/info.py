"""`rtemg info`: what a file holds, and what `analyze` would make of it."""

from pathlib import Path
from typing import Annotated

import typer

from rtemg.core.errors import InputError

FORMATS = "Text, WAV, NPY, NPZ, MAT, XDF, EDF, BDF, C3D, AcqKnowledge, Spike2 or BrainVision."
File = Annotated[Path, typer.Argument(metavar="FILE", help=FORMATS)]
Channels = Annotated[
    str | None, typer.Option(metavar="A,B", help="The EMG channels. By default, those that look like EMG.")
]
Trigger = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The signal or event channel that marks the stimuli, or 'none'."),
]
SampleRate = Annotated[
    float | None, typer.Option("--sample-rate", metavar="HZ", help="If the file gives none, or a wrong one.")
]
Unit = Annotated[str | None, typer.Option(metavar="V|mV|uV", help="If the file gives none, or a wrong one.")]
Other = Annotated[
    str | None,
    typer.Option(
        metavar="A,B", help="Force, angle and the like, kept beside the EMG; or 'none'. Found by default."
    ),
]
Dose = Annotated[
    str | None,
    typer.Option(metavar="NAME|MA,MA", help="The signal with the current, 'none', or each sweep's current."),
]
SweepOnset = Annotated[
    float | None,
    typer.Option(
        "--sweep-onset", metavar="MS", help="The columns are sweeps, with the stimulus this far into each."
    ),
]


def dose_in(text: str | None) -> str | list[float] | None:
    """The `dose` of `rtemg.read`."""
    try:
        return [float(word) for word in text.split(",")] if text and "," in text else text
    except ValueError:
        return text


def info(
    file: File,
    channels: Channels = None,
    trigger: Trigger = None,
    sample_rate_hz: SampleRate = None,
    unit: Unit = None,
    other: Other = None,
    dose: Dose = None,
    sweep_onset_ms: SweepOnset = None,
) -> None:
    """Show a file's signals, rate and units, and which of them would be analysed."""
    from rtemg.channels.options import ReadOptions
    from rtemg.files.overview import overview

    found = overview(
        file, ReadOptions(channels, trigger, unit, sample_rate_hz, other, dose_in(dose), sweep_onset_ms)
    )
    print_table(found.facts)
    print()
    print_table([("Signal", "Rate", "Unit", "Used as"), *found.signals])
    if found.notes:
        print("", *found.notes, sep="\n")
    if found.problem:
        raise InputError(found.problem)


def print_table(rows: list[tuple[str, ...]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
