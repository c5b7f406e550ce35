"""Brings a folder of results up to date with its edits, and loses none of what it held."""

import contextlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg.analysis.folder import ReportSink, analyze_to_folder
from rtemg.analysis.rerun import Origin
from rtemg.core.config import Config
from rtemg.core.errors import InputError
from rtemg.core.stream import StreamInfo
from rtemg.store.edits import EDITS_FILE, Edits
from rtemg.store.export import EXPORTS
from rtemg.store.lock import refuse_locked
from rtemg.store.results import RESULT_FILES
from rtemg.store.writing import writing

if TYPE_CHECKING:
    from rtemg.engine import Engine

# The results from before the first update. Those of a live run or of another release cannot be remade.
KEPT_FOLDER = "before-review"


def update_folder(
    folder: Path, origin: Origin, edits: Edits, new_report: Callable[[Path, StreamInfo, Config], ReportSink]
) -> None:
    """Do what `rtemg analyze --edits` does, with the same exports. The old files stay till the end."""
    recording, old = origin.recording, origin.summary
    cleans = {kind: folder / f"clean.{kind}" for kind in EXPORTS}
    exports = [kind for kind, path in cleans.items() if path.is_file() and not path.samefile(recording.path)]

    def with_live(summary: Mapping[str, Any]) -> dict[str, Any]:
        """What only the live run could know, such as its latency and its stimulator."""
        live = {key: value for key, value in old.items() if key not in summary or key == "bad_frames"}
        return {**summary, **(live if "ended" in old else {})}

    def live_report(path: Path, info: StreamInfo, config: Config) -> ReportSink:
        report = new_report(path, info, config)
        write_report = report.write

        def write(summary: Mapping[str, object], engine: "Engine") -> None:
            write_report(with_live(summary), engine)

        report.write = write  # type: ignore[method-assign]
        return report

    with writing(folder), _draft(folder) as draft:
        notes = list(recording.notes)
        # The report knows which of these are its own, and takes them away.
        pictures = [path.relative_to(folder) for path in folder.glob("figures/*.svg")]
        for picture in pictures:
            (draft / picture).parent.mkdir(exist_ok=True)
            shutil.copy2(folder / picture, draft / picture)
        try:
            analyze_to_folder(
                recording,
                draft,
                origin.config,
                new_report=live_report,
                exports=exports,
                edits=edits,
                **origin.options(),
            )
        except InputError:
            if not (draft / "report.html").exists():  # Or the file is damaged, which the results say.
                raise
        finally:
            recording.notes[:] = notes  # What one pass has noted need not hold for the next.
        summary = with_live(json.loads((draft / "summary.json").read_bytes()))
        (draft / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        (draft / EDITS_FILE).unlink(missing_ok=True)  # The folder's own may be newer by now.
        refuse_locked(folder)
        _keep_first(folder, draft)
        _replace(folder, draft, [*map(Path, RESULT_FILES), *pictures])


@contextlib.contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    """Within the folder, so that its files can be moved there. One that a killed update has left goes."""
    refuse_locked(draft := folder / ".update")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _keep_first(folder: Path, draft: Path) -> None:
    if (folder / KEPT_FOLDER).exists():
        return
    (kept := draft / KEPT_FOLDER).mkdir()
    for name in RESULT_FILES:
        if (folder / name).is_file():
            shutil.copy2(folder / name, kept / name)
    kept.rename(folder / KEPT_FOLDER)


def _replace(folder: Path, draft: Path, old: Sequence[Path]) -> None:
    """The summary goes last, so it never speaks for a table that is open elsewhere and stays old."""
    new = {path.relative_to(draft) for path in draft.rglob("*") if path.is_file()}
    for name in sorted(new.union(old), key=lambda name: (name.name == "summary.json", name)):
        with writing(folder / name):
            if name in new:
                (folder / name).parent.mkdir(exist_ok=True)
                (draft / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
