"""`rtemg check`: say whether each channel of an amplifier or a recording is fit for a run."""

import math
import sys
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtemg.cli import first_start
from rtemg.cli import options as o
from rtemg.cli.info import print_table
from rtemg.cli.source import SourceFlags
from rtemg.core.errors import InputError
from rtemg.core.text import listed, printable
from rtemg.store import rig

if TYPE_CHECKING:
    from rtemg.analysis.checking import Checked, Heard
    from rtemg.findings.signal_check import ChannelCheck

LIVE_S, MIN_S, MAX_S = 5.0, 1.0, 60.0
# The settings of [source] that a recording takes too.
_OF_A_FILE = ("channels", "trigger", "other", "unit")


def check(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A recording, in place of a live source.")
    ] = None,
    *,
    duration: Annotated[
        float | None, o.option("--duration", "S", "From 1 to 60. By default 5, or up to 60 of a recording.")
    ] = None,
    start: Annotated[float | None, o.option("--start", "S", "Where to begin in a recording.")] = None,
    config: o.RigFile = None,
    amplifier: SourceFlags,
) -> None:
    """Check each channel's noise, hum, offset, clipping and rate. Nothing is armed."""
    from rtemg.analysis.checking import checked, listen

    if duration is not None and not MIN_S <= duration <= MAX_S:
        raise InputError(f"--duration is {duration:g}; give {MIN_S:g} to {MAX_S:g} s")
    flags = amplifier.settings()
    settings = rig.load(config).overridden(source=flags, engine={"sample_rate_hz": amplifier.sample_rate_hz})
    if file is None:
        if start is not None:
            raise InputError("--start needs a recording")
        from rtemg.cli import wiring

        heard = listen(wiring.source_of(settings), duration or LIVE_S)
    elif live := [name for name, value in flags.items() if value is not None and name not in _OF_A_FILE]:
        raise InputError(f"--{live[0].removesuffix('_s').replace('_', '-')} does not go with a recording")
    else:
        heard = _read(file, settings, start, duration or MAX_S)
    from rtemg.engine import is_compiled

    if not is_compiled():
        print("Compiling the engine. Only the first start takes this long.", file=sys.stderr)
    mains_hz = settings.engine.get("mains_hz")
    with first_start.shortened():
        found = checked(heard, (mains_hz,) if mains_hz in (50, 60) else (50, 60))
    _print(heard, found, start)
    if not found.is_fit:
        raise typer.Exit(1)


def _read(file: Path, settings: rig.Rig, start_s: float | None, duration_s: float) -> "Heard":
    from rtemg.analysis.checking import excerpt
    from rtemg.files import read

    choices = {name: settings.source.get(name) for name in _OF_A_FILE}
    rate_hz = settings.engine.get("sample_rate_hz")
    return excerpt(read(file, sample_rate_hz=rate_hz, start_s=start_s, **choices), duration_s)


def _print(heard: "Heard", found: "Checked", start_s: float | None) -> None:
    info = heard.info
    span = f"{heard.samples / info.sample_rate_hz:.1f} s" + (f" from {start_s:g} s on" if start_s else "")
    stimuli = {0: "no stimulus", 1: "1 stimulus"}.get(found.stimuli, f"{found.stimuli} stimuli")
    print(f"{printable(info.name)}: {span} at {info.sample_rate_hz:g} Hz, with {stimuli}.")
    busy = not all(channel.background.at_rest for channel in found.channels)
    print("The noise is taken from between the stimuli, and may read too high.\n" * busy)
    rate = f"{info.sample_rate_hz:g} Hz" if math.isnan(heard.rate_hz) else f"{heard.rate_hz:.0f} Hz"
    heading = ("Channel", "Noise", "Hum", "Offset", "Clipped", "Lost", "Rate", "M wave", "Verdict")
    shared = [finding.name for finding in found.findings if finding.fault]
    print_table([heading, *(_row(channel, rate, shared) for channel in found.channels)])
    labels = defaultdict(list)
    for channel in found.channels:
        for finding in channel.findings:
            labels[finding].append(printable(channel.label))
    lines = [(finding.fault, finding.text) for finding in found.findings]
    lines += [(finding.fault, f"{listed(names)}: {finding.text}") for finding, names in labels.items()]
    print(end="\n" * bool(lines))
    for fault, text in sorted(lines, key=lambda line: not line[0]):
        print(
            textwrap.fill(
                text, 110, initial_indent="Fault  " if fault else "Note   ", subsequent_indent=" " * 7
            )
        )
    print("\nNo fault was found." if found.is_fit else "\nPut the faults right, and check again.")


def _row(channel: "ChannelCheck", rate: str, shared_faults: list[str]) -> tuple[str, ...]:
    from rtemg.findings.signal_check import in_words, share_in_words

    found, unit = channel.background, channel.unit
    faults = [finding.name for finding in channel.findings if finding.fault] + shared_faults
    return (
        printable(channel.label),
        in_words(found.noise, unit),
        in_words(found.hum, unit) + ("" if math.isnan(found.mains_hz) else f" at {found.mains_hz:g} Hz"),
        in_words(found.offset, unit),
        share_in_words(channel.clipped),
        share_in_words(channel.lost),
        rate,
        "none" if math.isnan(channel.wave) else in_words(channel.wave, unit),
        ", ".join(faults) or "ok",
    )
