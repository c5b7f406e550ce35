"""The results of a run: pulses.csv and summary.json."""

import contextlib
import dataclasses
import json
import math
import os
import platform
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtemg import __version__
from rtemg.config import Config
from rtemg.errors import InputError, RunError
from rtemg.results import FIGURES, Flag, Pulse
from rtemg.stream import Step, StreamInfo

if TYPE_CHECKING:
    from rtemg.engine import Engine

# Raised when a column or key changes its meaning or goes. New ones may be added without raising it.
FORMAT_VERSION = 1
RESULT_FILES = ("pulses.csv", "summary.json", "report.html")
COLUMNS = (
    "pulse", "time_s", "channel", "valid", "flags", *FIGURES,
    "unit", "sample", "seen", "current_ma", "width_us",
)  # fmt: skip

_ROW = "%d,%.6f,%s,%d,%s," + "%.7g," * len(FIGURES) + "%s,%d,%d,%.7g,%.7g\n"
_REASONS = tuple(str(Flag(bits)) for bits in range(2 ** len(Flag)))


def pulse_rows(pulse: Pulse, labels: Sequence[str], units: Sequence[str]) -> list[tuple[Any, ...]]:
    """One row for each channel, in the order of `COLUMNS`."""
    stimulus = (pulse.sample, int(pulse.seen), pulse.current_ma, pulse.width_us)
    return [
        (pulse.index, pulse.time_s, label, int(not bits), _REASONS[bits], *figures, unit, *stimulus)
        for label, unit, bits, figures in zip(
            labels, units, pulse.flags.tolist(), pulse._figures.T.tolist(), strict=True
        )
    ]


def text_cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows instead of running it as a formula."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text


def plain(value: object) -> Any:
    """`value` in the types of strict JSON, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else str(value)


def refuse_existing(out_dir: str | os.PathLike[str], names: Iterable[str], overwrite: bool = False) -> None:
    """Raise `InputError` if writing `names` would replace files that the user has not given up."""
    folder = Path(out_dir)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the results")
    if not overwrite and (found := [name for name in names if os.path.lexists(folder / name)]):
        raise InputError(f"{folder} already holds {', '.join(found)}; give another --out, or --overwrite")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into a `RunError`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error


class Tally:
    """Counts what the engine does not: each channel's valid pulses and flags. Builds the summary."""

    def __init__(self, info: StreamInfo, config: Config) -> None:
        self._info, self._config = info, config
        self._flags: Counter[tuple[int, int]] = Counter()
        self._fatigue = np.full(len(info.labels), np.nan)

    def add(self, pulse: Pulse) -> None:
        self._flags.update(enumerate(pulse.flags.tolist()))
        np.copyto(self._fatigue, pulse.fatigue, where=pulse.valid)

    def summary(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """The contents of summary.json. `extra` adds keys, and adds to `source` and `warnings`."""
        import numba

        info, stats, trends, more = self._info, engine.stats, engine.trends, plain(extra)
        warnings = list(more.pop("warnings", ()))
        if unknown := [label for label, unit in zip(info.labels, info.units, strict=True) if unit != "mV"]:
            warnings.append(
                f"The unit of {', '.join(unknown)} is unknown: figures named _mv are in the source's own "
                "unit, not in mV. Give --unit if you know it."
            )
        source = {"name": info.name, "sample_rate_hz": info.sample_rate_hz, "channels": info.labels}
        given = more.pop("source", {})
        source |= {"units": info.units} | (given if isinstance(given, dict) else {"name": given})
        channels = {
            label: {
                "unit": info.units[channel],
                "valid_pulses": self._flags[channel, 0],
                "flags": {str(flag): self._count(channel, flag) for flag in Flag},
                "fatigue": self._fatigue[channel],
                "trends": {
                    figure: {name: values[channel] for name, values in trend._asdict().items()}
                    for figure, trend in trends.items()
                },
            }
            for channel, label in enumerate(info.labels)
        }
        summary: dict[str, Any] = plain(
            {
                "format_version": FORMAT_VERSION,
                "versions": {
                    "rtemg": __version__,
                    "python": platform.python_version(),
                    "numpy": np.__version__,
                    "numba": numba.__version__,
                },
                "source": source,
                "settings": self._config,
                "duration_s": stats.samples / info.sample_rate_hz,
                **plain(stats),
                "bad_frames": 0,
                **more,
                "warnings": warnings,
                "channels": channels,
            }
        )
        return summary

    def _count(self, channel: int, flag: Flag) -> int:
        return sum(self._flags[channel, bits] for bits in range(len(_REASONS)) if bits & flag.value)


class ResultWriter:
    """A sink that writes pulses.csv as the pulses come, and summary.json at the end. It may block."""

    def __init__(
        self, out_dir: str | os.PathLike[str], info: StreamInfo, config: Config, overwrite: bool = False
    ) -> None:
        self._folder = Path(out_dir)
        self._path = self._folder / "pulses.csv"
        self._labels, self._units = [text_cell(label) for label in info.labels], info.units
        self._tally = Tally(info, config)
        try:
            refuse_existing(self._folder, RESULT_FILES, overwrite)
            self._folder.mkdir(parents=True, exist_ok=True)
            for name in RESULT_FILES[1:]:  # An earlier summary must never pass for that of the new pulses.
                (self._folder / name).unlink(missing_ok=True)
            self._file = self._path.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"cannot write to {self._folder}: {error.strerror or error}") from error
        self._file.write(",".join(COLUMNS) + "\n")

    def publish(self, step: Step) -> None:
        if not step.output.pulses:
            return
        with writing(self._path):
            for pulse in step.output.pulses:
                self._tally.add(pulse)
                self._file.writelines([_ROW % row for row in pulse_rows(pulse, self._labels, self._units)])
            self._file.flush()

    def close(self) -> None:
        with writing(self._path):
            self._file.close()

    def finish(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """Close pulses.csv, write summary.json, and return what it holds."""
        self.close()
        summary, path = self._tally.summary(engine, extra), self._folder / "summary.json"
        with writing(path):
            path.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        return summary
