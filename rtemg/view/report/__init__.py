"""One self-contained HTML page about a run."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rtemg.core.config import Config
from rtemg.core.stream import Note, Step, StreamInfo
from rtemg.view.report.digest import Digest
from rtemg.view.report.force import Force
from rtemg.view.report.timeline import Timeline

if TYPE_CHECKING:
    from rtemg.engine import Engine

__all__ = ["Report"]

_OUR_FIGURE = re.compile(
    r"((channel|recruitment|other)-\d+|force-(twitch|doublet|burst)|emg|dose|fatigue)\.svg"
)


class Report:
    """A sink that keeps what the page needs, in memory that does not grow with the run."""

    def __init__(self, path: str | PathLike[str], info: StreamInfo, config: Config) -> None:
        self._path = Path(path)
        self._config = config
        self._digest, self._timeline, self._force = Digest(info), Timeline(info), Force(info)

    def publish(self, step: Step) -> None:
        self._digest.add(step)
        self._timeline.add(step)
        self._force.add(step)

    def note(self, note: Note) -> None:
        """Take an entry of the run's log."""
        self._timeline.note(note)

    def date_from(self, started: str) -> None:
        """Say that a file is analysed, and when it was recorded, in ISO 8601; empty if that is unknown."""
        self._timeline.recorded = started

    def close(self) -> None:
        """There is nothing to release; `write` may still follow."""

    def write(self, summary: Mapping[str, object], engine: "Engine") -> None:
        """Write the page, and its pictures into figures/. `summary` is the content of summary.json."""
        from rtemg.view.report.page import render

        self._digest.settle()
        self._timeline.finish()
        self._force.finish()
        page, pictures = render(self._digest, self._timeline, self._config, summary, engine, self._force)
        # A file name that is not valid Unicode must not cost the report.
        self._path.write_text(page, encoding="utf-8", errors="replace")
        folder = self._path.parent / "figures"
        folder.mkdir(exist_ok=True)
        for path in folder.iterdir():
            if _OUR_FIGURE.fullmatch(path.name):  # An earlier run's must never pass for one of this run.
                path.unlink()
        for name, svg in pictures.items():
            (folder / f"{name}.svg").write_bytes(svg)
