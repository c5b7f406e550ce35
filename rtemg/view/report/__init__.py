"""One self-contained HTML page about a run."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rtemg.config import Config
from rtemg.stream import Step, StreamInfo
from rtemg.view.report.digest import Digest

if TYPE_CHECKING:
    from rtemg.engine import Engine

__all__ = ["Report"]


class Report:
    """A sink that keeps what the page needs, in memory that does not grow with the run."""

    def __init__(self, path: str | PathLike[str], info: StreamInfo, config: Config) -> None:
        self._path = Path(path)
        self._config = config
        self._digest = Digest(info)

    def publish(self, step: Step) -> None:
        self._digest.add(step)

    def close(self) -> None:
        """There is nothing to release; `write` may still follow."""

    def write(self, summary: Mapping[str, object], engine: "Engine") -> None:
        """Write the page. `summary` is the content of summary.json; its "warnings" go at the top."""
        from rtemg.view.report.page import render

        self._digest.settle()
        page = render(self._digest, self._config, summary, engine)
        # A file name that is not valid Unicode must not cost the report.
        self._path.write_text(page, encoding="utf-8", errors="replace")
