"""`rtemg analyze`: a file through the engine, into a folder of results."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from rtemg import rig
from rtemg.cli import first_start
from rtemg.cli import options as o
from rtemg.cli.info import Channels, File, SampleRate, Trigger, Unit, print_table
from rtemg.errors import RunError

Out = Annotated[Path, typer.Option(metavar="DIR", help="Gets pulses.csv, summary.json and report.html.")]
Export = Annotated[
    list[str] | None, typer.Option(metavar="csv|edf|mat", help="Also write the clean signal, as clean.*.")
]
Method = Annotated[str, typer.Option(metavar="engine|paper|window|emd", help="The artifact remover.")]
Pre = Annotated[
    str, typer.Option(metavar="A,B", help="Filters to run first, in order: baseline, ecg, cca, denoise.")
]


def analyze(
    *,
    file: File,
    out: Out,
    channels: Channels = None,
    trigger: Trigger = None,
    sample_rate_hz: SampleRate = None,
    unit: Unit = None,
    export: Export = None,
    method: Method = "engine",
    pre: Pre = "",
    config: o.RigFile = None,
    overwrite: o.Overwrite = False,
    engine: o.EngineFlags,
) -> None:
    """Remove the artifacts from a recording, measure its M waves and fatigue, and write a report."""
    from rtemg.files.reading import open_contents, select
    from rtemg.files.wishes import Wishes

    settings, contents = rig.load(config), open_contents(file)
    if contents.replay:  # The rig's channels, trigger and unit were applied when this was recorded.
        settings = rig.Rig(engine=settings.engine_settings())
    settings = settings.overridden(
        source={"channels": channels, "trigger": trigger, "unit": unit},
        engine={"sample_rate_hz": sample_rate_hz, **engine.settings()},
    )
    source, rate_hz = settings.source, settings.engine.get("sample_rate_hz")
    recording = select(
        file, contents, Wishes(source.get("channels"), source.get("trigger"), source.get("unit"), rate_hz)
    )
    engine_config = recording.config(**settings.engine_settings())

    from rtemg.analysis import analyze_to_folder
    from rtemg.engine import is_compiled

    if not is_compiled():
        print("Compiling the engine. This happens only once.", file=sys.stderr)
    with first_start.shortened(), _progress(recording.expected_samples) as go_on:
        summary = analyze_to_folder(
            recording,
            out,
            engine_config,
            method=method,
            pre=pre,
            exports=[kind.strip().lower() for kinds in export or () for kind in kinds.split(",")],
            overwrite=overwrite,
            go_on=go_on,
        )
    _print_summary(summary, out)
    if not summary["complete"]:
        raise RunError(f"interrupted; the results for the first {summary['duration_s']:.1f} s are in {out}")


@contextlib.contextmanager
def _progress(expected_samples: int) -> Iterator[Callable[[int], bool]]:
    """Show a bar. Once there are results, Ctrl-C only asks the analysis to stop, so that it writes them."""
    from rich.console import Console
    from rich.progress import Progress

    console, stop = Console(stderr=True), threading.Event()
    before: dict[signal.Signals, Any] = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Analysing", total=None)

        def go_on(samples: int) -> bool:
            if not before and threading.current_thread() is threading.main_thread():
                before.update(
                    {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
                )
            bar.update(task, completed=samples, total=max(samples, expected_samples))
            return not stop.is_set()

        try:
            yield go_on
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _print_summary(summary: Mapping[str, Any], out: Path) -> None:
    trigger, rate_hz = summary["source"]["trigger"], summary["source"]["sample_rate_hz"]
    print(
        f"{summary['pulses']} pulses in {summary['duration_s']:.1f} s at {rate_hz:g} Hz"
        + (f", marked by {trigger}" if trigger else "")
        + (f"; {summary['gaps']} gaps" if summary["gaps"] else "")
    )
    if summary["pulses"]:
        for train in summary["trains"] if len(summary["trains"]) > 1 else ():
            print(f"Train {train['train']}: {train['pulses']} pulses at {_shown(train['rate_hz'], '.4g')} Hz")
        print_table(_channel_rows(summary["channels"]))
    else:
        print("No stimuli were found, so the report follows RMS and median frequency, as for voluntary EMG.")
    print(f"Report: {out / 'report.html'}")
    for warning in summary["warnings"]:
        print(f"Note: {warning}", file=sys.stderr)


def _channel_rows(channels: Mapping[str, Any]) -> list[tuple[str, ...]]:
    header = ("Channel", "Train", "Pulses", "Measured", "Valid", "Last fatigue", "Not valid because")
    return [header] + [
        (
            label,
            *(_shown(channel[key], "d") for key in ("train", "pulses", "measured_pulses", "valid_pulses")),
            _shown(channel["fatigue"], ".2f"),
            ", ".join(f"{flag} {count}" for flag, count in channel["flags"].items() if count),
        )
        for label, channel in channels.items()
    ]


def _shown(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
