"""The raw and the clean signal in scratch files, so that any pulse is at hand and memory stays flat."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rtemg.store.writing import writing

Kind = Literal["raw", "clean", "blanked"]
_TYPES: dict[Kind, np.dtype[Any]] = {"raw": np.dtype("f4"), "clean": np.dtype("f4"), "blanked": np.dtype("?")}


class Signals:
    """One process writes while another reads. Samples count from the start of the file, also in an excerpt.

    Args:
        start: The excerpt's first sample.
    """

    def __init__(self, folder: Path, channels: int, start: int) -> None:
        self._folder, self._channels, self._start = folder, channels, start
        for kind in _TYPES:
            (folder / kind).touch()

    def write(self, kind: Kind, first: int, rows: NDArray[Any]) -> None:
        """A later pass of the engine writes over the earlier one."""
        with writing(path := self._folder / kind), path.open("r+b") as file:
            file.seek((first - self._start) * self._channels * _TYPES[kind].itemsize)
            file.write(np.ascontiguousarray(rows, _TYPES[kind]).data)

    def read(self, kind: Kind, channel: int, first: int, stop: int) -> NDArray[Any]:
        """What has not been written is NaN, or not blanked."""
        stored, row_bytes = _TYPES[kind], self._channels * _TYPES[kind].itemsize
        values = np.zeros(stop - first, np.bool_) if kind == "blanked" else np.full(stop - first, np.nan)
        known = min(max(first, self._start), stop)
        with (self._folder / kind).open("rb") as file:
            file.seek(max(known - self._start, 0) * row_bytes)
            data = file.read((stop - known) * row_bytes)
        column = np.frombuffer(data, stored, len(data) // row_bytes * self._channels)[
            channel :: self._channels
        ]
        values[known - first : known - first + len(column)] = column
        return values
