"""`rtemg review`: look at a folder's pulses in a window, and correct them."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtemg.core.errors import InputError, RunError

if TYPE_CHECKING:
    from rtemg.view.review.results import Results

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out of `rtemg analyze` or `rtemg run`.")]
Moved = Annotated[
    Path | None, typer.Option("--recording", metavar="FILE", help="Where the recording is, if it has moved.")
]


def review(folder: Folder, recording: Moved = None) -> None:
    """Look at each pulse, drag its windows or reject it. The edits are saved to DIR/edits.toml."""
    from rtemg.store.edits import EDITS_FILE
    from rtemg.store.lock import refuse_locked
    from rtemg.view.desktop import check_desktop
    from rtemg.view.review.editing import read_edits
    from rtemg.view.review.link import Link
    from rtemg.view.review.results import Results

    check_desktop("`rtemg review`", "write edits.toml by hand for `rtemg analyze --edits`")
    folder = folder.expanduser()
    try:
        refuse_locked(folder)
    except InputError:
        raise InputError(f"a run is still writing to {folder}; review it when that has ended") from None
    # The worker loads the engine while this process loads Qt.
    with contextlib.closing(Link(folder, recording, read_edits(folder / EDITS_FILE))) as link:
        try:
            from PySide6.QtWidgets import QApplication

            from rtemg.view.review.window import ReviewWindow
        except ImportError as error:
            raise InputError(f"Qt cannot be loaded ({error}); docs/monitor.md lists what it needs") from None

        results = Results(folder, link)
        application = QApplication.instance() or QApplication(["rtemg"])
        window = ReviewWindow(results)
        window.show()
        with _closed_by_signals(window.close):
            application.exec()
        _finish(results)


@contextlib.contextmanager
def _closed_by_signals(close: Callable[[], object]) -> Iterator[None]:
    """Qt would swallow a Ctrl-C, and the scratch files would outlive a kill."""
    before = {n: signal.signal(n, lambda *_: close()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _finish(results: "Results") -> None:
    if results.is_updating:
        print("Finishing the tables and the report.", file=sys.stderr)
    while results.is_updating:
        results.poll(wait=True)
    if results.edits:
        print(f"Edits: {results.file.path}")
    if not results.is_published:
        print(
            f"Note: the tables and the report in {results.folder} are out of date. Review it again and press "
            f"U, or give --edits {results.file.path} to `rtemg analyze`.",
            file=sys.stderr,
        )
    if results.has_failed:
        raise RunError(results.trouble)
