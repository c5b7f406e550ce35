"""The window's end of the line to the worker."""

import multiprocessing
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtemg.store.edits import Edits
from rtemg.view.review import worker

_WAIT_S = 0.1
_PROCESS = multiprocessing.get_context("spawn").Process


class Link:
    """Starts the worker, and owns the scratch folder.

    Args:
        runner: `threading.Thread` does in place of a process, but then the window stutters during a pass.
    """

    def __init__(
        self,
        folder: Path,
        file: Path | None,
        edits: Edits,
        runner: Callable[..., Any] = _PROCESS,
    ) -> None:
        self.scratch, self.is_lost = Path(tempfile.mkdtemp(prefix="rtemg-review-")), False
        self._near, self._far = multiprocessing.Pipe()
        self._runner = runner(
            target=worker.work, args=(self._far, folder, file, self.scratch, edits), daemon=True
        )
        self._runner.start()
        if hasattr(self._runner, "kill"):  # The process has its own copy, which closes if it dies.
            self._far.close()

    def send(self, wish: worker.Measure | worker.Update | worker.Close) -> None:
        with suppress(ConnectionError):  # `news` tells of that.
            self._near.send(wish)

    def news(self, wait: bool = False) -> Iterator[object]:
        """What has come. With `wait`, a moment is given for the first."""
        if self.is_lost:
            return
        was_alive, message = self._runner.is_alive(), None
        with suppress(EOFError, OSError):
            while self._near.poll(_WAIT_S if wait and message is None else 0):
                message = self._near.recv()
                self.is_lost |= isinstance(message, worker.Failed) and message.task is None
                yield message
        if not (was_alive or self.is_lost):
            self.is_lost = True
            yield worker.Failed(
                None, "the analysis has crashed; the edits are saved, so start the review again"
            )

    def close(self) -> None:
        if hasattr(self._runner, "kill"):  # It may be deep in a reader, or compiling.
            self._runner.kill()
        else:
            self.send(worker.Close())
            while self._runner.is_alive():
                list(self.news())
                self._runner.join(0.01)
        self._runner.join()
        self._near.close()
        self._far.close()
        shutil.rmtree(self.scratch, ignore_errors=True)
