"""`rtemg analyze`: files through the engine, into folders of results."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtemg.cli import first_start
from rtemg.cli import options as o
from rtemg.cli.info import print_table
from rtemg.core.errors import InputError, RunError
from rtemg.store import rig

if TYPE_CHECKING:
    from rtemg.analysis.batch import Job

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help=f"Files or folders. {o.FORMATS}")]
Out = Annotated[
    Path,
    typer.Option(metavar="DIR", help="Gets the results; for several files, a folder each and summary.csv."),
]
Start = Annotated[float | None, typer.Option("--start", metavar="S", help="Leave out what comes before.")]
Stop = Annotated[float | None, typer.Option("--stop", metavar="S", help="Leave out what comes after.")]
Export = Annotated[
    list[str] | None, typer.Option(metavar="csv|edf|mat", help="Also write the clean signal, as clean.*.")
]
EditsFile = Annotated[
    Path | None,
    o.option("--edits", "edits.toml", "One file's windows and rejected pulses, from `rtemg review`."),
]
Method = Annotated[str, typer.Option(metavar="engine|paper|window|emd", help="The artifact remover.")]
Pre = Annotated[
    str, typer.Option(metavar="A,B", help="Filters to run first, in order: baseline, ecg, cca, denoise.")
]


def analyze(
    *,
    files: Files,
    out: Out,
    channels: o.Channels = None,
    trigger: o.Trigger = None,
    sample_rate_hz: o.SampleRate = None,
    unit: o.Unit = None,
    other: o.Other = None,
    dose: o.Dose = None,
    sweep_onset_ms: o.SweepOnset = None,
    axes: o.Axes = None,
    start_s: Start = None,
    stop_s: Stop = None,
    reference: o.ReferenceFolder = None,
    edits: EditsFile = None,
    export: Export = None,
    method: Method = "engine",
    pre: Pre = "",
    config: o.RigFile = None,
    overwrite: o.Overwrite = False,
    engine: o.EngineFlags,
) -> None:
    """Remove the artifacts from recordings, measure their M waves and fatigue, and write reports."""
    from rtemg.analysis.batch import Job
    from rtemg.store.edits import load
    from rtemg.store.reference import Reference
    from rtemg.view.report import Report

    settings = rig.load(config)
    windows = settings.overridden(engine.windows(), engine=engine.settings()).windows()
    part = {"start_s": start_s, "stop_s": stop_s}
    job = Job(
        settings,
        source={"channels": channels, "trigger": trigger, "unit": unit, "other": other},
        engine={"sample_rate_hz": sample_rate_hz, **engine.settings()},
        reading={"dose": o.dose_in(dose), "sweep_onset_ms": sweep_onset_ms, "axes": axes, **part},
        options={
            "new_report": Report,
            "method": method,
            "pre": pre,
            "exports": [kind.strip().lower() for kinds in export or () for kind in kinds.split(",")],
            "overwrite": overwrite,
            "reference": reference and Reference(reference),
            "windows": windows,
            "edits": edits and load(edits),
        },
    )
    if len(files) == 1 and not files[0].is_dir():
        _analyze_one(job, files[0], out)
    elif edits:
        raise InputError("edits belong to one recording; give one file, or use `rtemg study`")
    else:
        _analyze_several(job, files, out)


def _analyze_one(job: "Job", file: Path, out: Path) -> None:
    from rtemg.analysis.folder import analyze_to_folder

    recording, config = job.open(file)
    with _compiling(), progress_bar(recording.expected_samples) as go_on:
        summary = analyze_to_folder(recording, out, config, go_on=go_on, **job.options)
    _print_summary(summary, out)
    if not summary["complete"]:
        raise RunError(f"interrupted; the results for the first {summary['duration_s']:.1f} s are in {out}")


def _analyze_several(job: "Job", paths: Sequence[Path], out: Path) -> None:
    from rtemg.analysis import batch
    from rtemg.store.writing import refuse_existing

    folders, table = batch.result_folders(batch.find_files(paths, out), out), out / batch.SUMMARY_FILE
    if table.exists() and any(file.exists() and table.samefile(file) for file in folders):
        raise InputError(f"the results would replace {table} itself; give another --out")
    refuse_existing(out, [table.name], job.options["overwrite"])
    compiled_once()
    outcomes: dict[Path, batch.Outcome] = {}
    with progress_bar(len(folders)) as go_on:
        go_on(0)
        tasks = [batch.Task(job, file, folder) for file, folder in folders.items()]
        for outcome in batch.analyze_all(tasks, lambda: go_on(len(outcomes))):
            outcomes[outcome.file] = outcome
            if outcome.error:
                print(f"Failed: {outcome.file}: {outcome.error}", file=sys.stderr)
    out.mkdir(parents=True, exist_ok=True)
    batch.write_table(table, [outcomes[file] for file in folders])
    done = [outcomes[file] for file in folders if not outcomes[file].error]
    rows = [(o.folder.name, *row) for o in done for row in _channel_rows(o.summary["channels"])[1:]]
    if done:
        print_table([("File", *_channel_rows({})[0]), *rows])
    for outcome in done:
        for advice in outcome.summary["advice"].values():
            print(f"Note: {outcome.folder.name}: {advice}", file=sys.stderr)
    print(f"{len(done)} of {len(folders)} files were analysed. Table, with each file's notes: {table}")
    if failed := len(folders) - len(done):
        raise (RunError if done else InputError)(
            f"{failed} of {len(folders)} files failed; {table} has the causes"
        )


def compiled_once() -> None:
    """Or each process would do it."""
    from rtemg.core.config import Config
    from rtemg.engine import Engine, is_compiled

    if not is_compiled():
        with _compiling():
            Engine(Config())


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    from rtemg.engine import is_compiled

    if not is_compiled():
        print("Compiling the engine. This happens only once.", file=sys.stderr)
    with first_start.shortened():
        yield


@contextlib.contextmanager
def progress_bar(expected: int) -> Iterator[Callable[[int], bool]]:
    """Show a bar. Once there are results, Ctrl-C only asks the analysis to stop, so that it writes them."""
    from rich.console import Console
    from rich.progress import Progress

    console, stop = Console(stderr=True), threading.Event()
    before: dict[signal.Signals, Any] = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Analysing", total=None)

        def go_on(done: int) -> bool:
            if not before and threading.current_thread() is threading.main_thread():
                before.update(
                    {n: signal.signal(n, lambda *_: stop.set()) for n in (signal.SIGINT, signal.SIGTERM)}
                )
            bar.update(task, completed=done, total=max(done, expected))
            return not stop.is_set()

        try:
            yield go_on
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _print_summary(summary: Mapping[str, Any], out: Path) -> None:
    from rtemg.view.style import train_text

    trigger, rate_hz = summary["source"]["trigger"], summary["source"]["sample_rate_hz"]
    extent = (
        f"{sweeps} sweeps" if (sweeps := summary["source"]["sweeps"]) else f"{summary['duration_s']:.1f} s"
    )
    print(
        f"{summary['pulses']} pulses in {extent} at {rate_hz:g} Hz"
        + (f", marked by {trigger}" if trigger else "")
        + (f"; {summary['gaps']} gaps" if summary["gaps"] else "")
    )
    if summary["pulses"]:
        for train in summary["trains"] if len(summary["trains"]) > 1 else ():
            name, rate = train_text(train["train"]), _shown(train["rate_hz"], ".4g")
            print(f"Train {name}: {train['pulses']} pulses at {rate} Hz")
        print_table(_channel_rows(summary["channels"]))
        for label, channel in summary["channels"].items():
            for finding in _findings(channel):
                print(f"{label}: {finding}")
        if force := summary["force"]:
            print(f"{force['channel']}: {', '.join(_force_findings(force))}")
    else:
        print("No stimuli were found, so the report follows RMS and median frequency, as for voluntary EMG.")
    if edits := summary["edits"]:
        print(f"Edited: {len(edits['windows'])} channels' windows, {len(edits['rejected'])} rejections")
    print(f"Report: {out / 'report.html'}")
    for warning in summary["warnings"]:
        print(f"Note: {warning}", file=sys.stderr)


def _findings(channel: Mapping[str, Any]) -> Iterator[str]:
    def size(key: str) -> str:
        return _shown(channel[key], ".3g") + (" mV" if channel["unit"] == "mV" else "")

    if "m_max_mv" in channel:
        unit = "" if channel["dose_unit"] == "unknown" else f" {channel['dose_unit']}"
        parts = [f"threshold {channel['threshold']:.3g}{unit}"] if channel["threshold"] is not None else []
        if channel["m_max_mv"] is None:
            parts.append(f"largest late response {size('h_max_mv')}, at {channel['h_max_dose']:.3g}{unit}")
        else:
            parts.append(f"M-max {size('m_max_mv')}" + ("" if channel["plateau"] else " (no plateau yet)"))
        if channel["h_m_ratio"] is not None:
            parts += [f"H-max {size('h_max_mv')}", f"H/M {channel['h_m_ratio']:.2f}"]
        yield ", ".join(parts)
    if channel["late_response"]:
        yield (
            f"{channel['h_pulses']} late responses with no M wave before them, mean "
            f"{size('mean_h_amplitude_mv')} from {channel['mean_h_latency_ms']:.1f} ms on"
        )
    elif (
        "m_max_mv" not in channel and 4 * channel["h_pulses"] > channel["pulses"]
    ):  # Fewer are in the tables, but make no headline.
        yield f"{channel['h_pulses']} H reflexes, mean {size('mean_h_amplitude_mv')}"
    for found in channel.get("paired", ()):
        yield (
            f"{found['pairs']} pairs {found['interval_ms']:g} ms apart; second over first: "
            f"M {_shown(found['m_ratio'], '.2f')}, H {_shown(found['h_ratio'], '.2f')}"
        )


def _force_findings(force: Mapping[str, Any]) -> Iterator[str]:
    yield f"{force['contractions']} contractions"
    for kind in ("twitch", "doublet", "burst"):
        if force[kind]:
            yield f"{kind} peak {force[kind]['peak']:.3g} {force['unit']}".rstrip()
    for key in ("fatigue_index", "low_high_ratio", "voluntary_activation"):
        if force[key] is not None:
            yield f"{key.replace('_', ' ')} {force[key]:.2f}"
    yield from (f"{count} flagged {flag}" for flag, count in force["flags"].items() if count)


def _channel_rows(channels: Mapping[str, Any]) -> list[tuple[str, ...]]:
    from rtemg.view.style import train_text

    header = (
        "Channel", "Train", "Pulses", "Measured", "Valid", "Last fatigue", "Amplitude loss",
        "Not valid because",
    )  # fmt: skip
    return [header] + [
        (
            label,
            "-" if channel["train"] is None else train_text(channel["train"]),
            *(str(channel[key]) for key in ("pulses", "measured_pulses", "valid_pulses")),
            _shown(channel["fatigue"], ".2f"),
            _shown(channel["amplitude_loss"], "z.2f"),
            ", ".join(f"{flag} {count}" for flag, count in channel["flags"].items() if count),
        )
        for label, channel in channels.items()
    ]


def _shown(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
