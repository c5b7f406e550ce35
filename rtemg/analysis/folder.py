"""A recording analysed into a folder of results."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from rtemg.analysis.run import Run
from rtemg.core.config import Config
from rtemg.core.errors import InputError
from rtemg.core.stream import Note, Sink, StreamInfo
from rtemg.core.windows import Windows
from rtemg.files import Recording
from rtemg.store.edits import EDITS_FILE, Edits, load, save
from rtemg.store.export import check_export, export_files, open_export
from rtemg.store.reference import Reference
from rtemg.store.results import RESULT_FILES, ResultWriter
from rtemg.store.writing import refuse_existing, writing

if TYPE_CHECKING:
    from rtemg.engine import Engine


class ReportSink(Sink, Protocol):
    """What `rtemg.view.report.Report` does. Views lie above the analysis, so the caller hands it in."""

    def note(self, note: Note) -> None: ...

    def date_from(self, started: str) -> None: ...

    def write(self, summary: Mapping[str, object], engine: "Engine") -> None: ...


def analyze_to_folder(
    recording: Recording,
    out_dir: Path,
    config: Config,
    *,
    new_report: Callable[[Path, StreamInfo, Config], ReportSink],
    method: str = "engine",
    pre: str | Sequence[str] = (),
    exports: Sequence[str] = (),
    overwrite: bool = False,
    reference: Reference | None = None,
    windows: Windows | None = None,
    edits: Edits | None = None,
    go_on: Callable[[int], bool] = lambda samples: True,
) -> dict[str, Any]:
    """Write the tables, the summary, the report and clean.* in flat memory, and return the summary.

    Args:
        go_on: Is told the samples done so far. If it says no, or the file turns out to be damaged, the
            results up to there are written, with `complete` false in the summary.
    """
    for kind in exports:
        check_export(kind)
    clean_files = [out_dir / f"clean.{kind}" for kind in dict.fromkeys(exports)]
    names = [*RESULT_FILES, *(file.name for path in clean_files for file in export_files(path))]
    for path in (out_dir / name for name in names):
        if path.exists() and path.samefile(recording.path):
            raise InputError(f"the results would replace {recording.path} itself; give another --out")
    refuse_existing(out_dir, names, overwrite)
    run, info = Run(recording, config, method, pre, windows, edits), recording.info
    run.start_from(reference)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(ResultWriter(out_dir, info, config, overwrite)))
        recording.notes += _keep_edits(out_dir / EDITS_FILE, edits or Edits())
        report = new_report(out_dir / "report.html", info, config)
        started, log = recording._contents.started, list(recording._contents.log())
        report.date_from(started)
        for note in log:
            report.note(note)
        sinks: list[Sink] = [writer, report]
        sinks += [
            stack.enter_context(contextlib.closing(open_export(path, info, log, started)))
            for path in clean_files
        ]
        complete, damage = False, None
        try:
            go_on(0)
            for step in run.steps():
                for sink in sinks:
                    sink.publish(step)
                if not go_on(step.start + len(step.chunk.emg_mv) - recording.start):
                    break
            else:
                complete = True
        except InputError as error:
            damage = error
            recording.notes.append(str(error))
        last = run.last_step()
        for sink in sinks:
            sink.publish(last)
        summary = writer.finish(run.engine, run.about(complete))
        with writing(out_dir / "report.html"):
            report.write(summary, run.engine)
    if damage:
        raise InputError(
            f"{damage}. The results for the first {summary['duration_s']:.1f} s are in {out_dir}"
        )
    return summary


def _keep_edits(path: Path, edits: Edits) -> list[str]:
    """Put the edits beside the results. Others that lie there are the user's work, and stay."""
    if not path.exists():
        if edits:
            save(path, edits)
        return []
    with contextlib.suppress(InputError):
        if load(path) == edits:
            return []
    return [f"These results are not made with the edits in {path}. To use those, give --edits {path}."]
