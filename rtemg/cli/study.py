"""`rtemg study`: a table of files into one tidy table, with each figure against its subject's baseline."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtemg.cli import options as o
from rtemg.cli.analyze import compiled_once, progress_bar
from rtemg.core.errors import InputError, RunError
from rtemg.core.text import printable
from rtemg.store import rig

if TYPE_CHECKING:
    from rtemg.store.study_table import Entry

TABLE_FILE, REPORT_FILE = "study.csv", "report.html"


def study(
    *,
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="CSV with the columns file, subject, condition and time.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets study.csv, report.html, and a folder for each file.")
    ],
    baseline: Annotated[
        str | None,
        o.option(
            "--baseline", "NAME", "Its time or condition. By default baseline, pre, before or the first."
        ),
    ] = None,
    channels: o.Channels = None,
    trigger: o.Trigger = None,
    sample_rate_hz: o.SampleRate = None,
    unit: o.Unit = None,
    other: o.Other = None,
    dose: o.Dose = None,
    sweep_onset_ms: o.SweepOnset = None,
    axes: o.Axes = None,
    config: o.RigFile = None,
    jobs: Annotated[
        int | None, o.option("--jobs", "N", "Files at a time. By default one for each core.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Analyse every file again, even if it is up to date.")
    ] = False,
    engine: o.EngineFlags,
) -> None:
    """Analyse the files of a study, and give each figure as a percentage of that subject's baseline."""
    from rtemg.analysis.batch import Job
    from rtemg.analysis.study.study import Study
    from rtemg.analysis.study.table import write_table
    from rtemg.store.study_table import load
    from rtemg.view.report import Report
    from rtemg.view.report.study import write as write_report

    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}; give at least 1")
    entries, settings = load(table), rig.load(config)
    _refuse_to_replace(table, entries, out, overwrite)
    windows = settings.overridden(engine.windows(), engine=engine.settings()).windows()
    job = Job(
        settings,
        source={"channels": channels, "trigger": trigger, "unit": unit, "other": other},
        engine={"sample_rate_hz": sample_rate_hz, **engine.settings()},
        reading={"dose": o.dose_in(dose), "sweep_onset_ms": sweep_onset_ms, "axes": axes},
        options={"new_report": Report, "windows": windows},
    )
    found, done = Study(entries, table, out, job, baseline), list[str]()
    column, label = found.baselines.column, printable(found.baselines.label)
    about = f"The baseline is the {column} {label!r}." if label else "No time point is a baseline."
    print(about, file=sys.stderr)
    compiled_once()
    with progress_bar(len(found.names)) as go_on:

        def progress(name: str, fate: str) -> bool:
            done.append(fate)
            print(f"[{len(done)}/{len(found.names)}] {printable(name)}: {fate}", file=sys.stderr)
            return go_on(len(done))

        go_on(0)
        found.update(progress, overwrite, jobs)
    rows = found.rows()
    out.mkdir(parents=True, exist_ok=True)
    write_table(out / TABLE_FILE, rows)
    write_report(out / REPORT_FILE, rows, str(table), about)
    for path in found.folders.unused_edits():
        print(f"Note: {path} belongs to no file that was found, and was not used.", file=sys.stderr)
    errors = {row["line"]: row for row in rows if row["error"]}
    for line, row in errors.items():
        error = "".join(filter(str.isprintable, row["error"]))
        print(f"Line {line}: {printable(row['file'])}: {error}", file=sys.stderr)
    warned = len({row["line"] for row in rows if row.get("warnings")})
    print(
        f"{done.count('analysed')} analysed, {done.count('up to date')} up to date, {warned} with warnings."
    )
    print(f"Table: {out / TABLE_FILE}\nReport: {out / REPORT_FILE}")
    if errors:
        raise (RunError if any("results" in row for row in rows) else InputError)(
            f"{len(errors)} of {len(entries)} rows have errors; the others are complete in {out / TABLE_FILE}"
        )


def _refuse_to_replace(table: Path, entries: Sequence["Entry"], out: Path, overwrite: bool) -> None:
    """Only what an earlier study wrote is replaced unasked, and what this one reads never is."""
    from rtemg.analysis.study.table import is_ours
    from rtemg.store.writing import refuse_existing

    inputs = [table, *filter(os.path.exists, (entry.path for entry in entries))]
    for path in (out / TABLE_FILE, out / REPORT_FILE):
        if path.exists() and (same := next((file for file in inputs if path.samefile(file)), None)):
            raise InputError(f"the results would replace {same} itself; give another --out")
    is_study = (out / TABLE_FILE).is_file() and is_ours(out / TABLE_FILE)
    refuse_existing(out, (TABLE_FILE, REPORT_FILE), overwrite or is_study)
