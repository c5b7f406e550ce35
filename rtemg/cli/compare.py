"""`rtemg compare`: the artifact removers side by side, and the wavelets ranked, for one recording."""

from pathlib import Path
from typing import Annotated

import typer

from rtemg.cli.options import Channels, File, Overwrite, SampleRate, Trigger, Unit

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def compare(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="A .png, .pdf or .svg file, or a folder for compare.png. By default NAME-compare.png, here.",
        ),
    ] = None,
    channels: Channels = None,
    trigger: Trigger = None,
    sample_rate_hz: SampleRate = None,
    unit: Unit = None,
    start_s: Annotated[
        float | None,
        typer.Option("--start", metavar="S", help="Of the stretch. By default, where the most stimuli are."),
    ] = None,
    duration_s: Annotated[float, typer.Option("--duration", metavar="S", help="Of the stretch.")] = 6.0,
    overwrite: Overwrite = False,
) -> None:
    """Draw the artifact removers side by side, and rank the wavelets, on the clearest channel."""
    from rtemg.files import read
    from rtemg.methods import comparison
    from rtemg.store.writing import refuse_existing
    from rtemg.view.comparison import draw
    from rtemg.view.style import unit_text

    picture = out or Path(f"{file.stem}-compare.png")
    if picture.suffix.lower() not in PICTURE_SUFFIXES:
        picture /= "compare.png"
    refuse_existing(picture.parent, [picture.name], overwrite)
    recording = read(file, channels=channels, trigger=trigger, sample_rate_hz=sample_rate_hz, unit=unit)
    rate_hz = recording.config().sample_rate_hz
    emg_mv, levels, stimuli = recording.emg_mv, recording.trigger, recording.stimuli
    found = comparison.compare(emg_mv, rate_hz, levels, stimuli, start_s=start_s, duration_s=duration_s)
    raw, unit = found.traces[0], unit_text(recording.info.units[found.channel])
    title = (
        f"{file.name}, {recording.info.labels[found.channel]}: {len(raw.responses)} stimuli "
        f"from {found.start / rate_hz:.1f} to {(found.start + len(raw.clean)) / rate_hz:.1f} s"
    )
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(found, title, unit).savefig(picture, dpi=120)

    print(f"{title}\n\n{'Remover':22}{'Cut out':>9}{'Edge left':>11}  Peak to peak ({unit})")
    for trace in found.traces:
        print(f"{trace.name:22}{trace.cut.mean():9.1%}{trace.edge_left:11.1%}{trace.peak_to_peak:14.3g}")
    if found.ranking:
        print(f"\n{'Wavelet':10}{'Scale':>7}{'Distance':>10}{'Relative':>10}{'Overlap':>9}")
    for name, scale, distance, relative, overlap in found.ranking:
        print(f"{name:10}{scale:7.0f}{distance:10.3g}{relative:10.2f}{overlap:9.3f}")
    print("", *recording.notes, *found.notes, f"Wrote {picture}", sep="\n")
