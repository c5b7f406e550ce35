"""`rtemg info`: what a file holds, and what `analyze` would make of it."""

from rtemg.cli import options as o
from rtemg.core.errors import InputError


def info(
    file: o.File,
    channels: o.Channels = None,
    trigger: o.Trigger = None,
    sample_rate_hz: o.SampleRate = None,
    unit: o.Unit = None,
    other: o.Other = None,
    dose: o.Dose = None,
    sweep_onset_ms: o.SweepOnset = None,
    axes: o.Axes = None,
) -> None:
    """Show a file's signals, rate and units, and which of them would be analysed."""
    from rtemg.channels.options import ReadOptions
    from rtemg.files.overview import overview

    options = ReadOptions(
        channels, trigger, unit, sample_rate_hz, other, o.dose_in(dose), sweep_onset_ms, axes=axes
    )
    found = overview(file, options)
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
