"""A recording analysed into memory, for notebooks."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtemg.analysis.run import Run
from rtemg.channels.options import KEYWORDS, ReadOptions
from rtemg.core.results import Bools, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo
from rtemg.core.windows import Windows
from rtemg.files import Recording, read
from rtemg.files.formats.arrays import open_object
from rtemg.files.reading import select
from rtemg.files.recording import reading
from rtemg.findings.recruitment import RECRUITMENT_COLUMNS
from rtemg.findings.summary import Tally
from rtemg.findings.twitches import TWITCH_COLUMNS, Twitches
from rtemg.store.edits import Edits, load
from rtemg.store.reference import Reference
from rtemg.store.tables import COLUMN_TYPES, pulse_columns, pulse_rows


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """All that the engine made of a recording.

    Attributes:
        clean_mv, blanked: (samples, channels). The unit of each channel is in `info.units`.
        summary: As in summary.json.
        recruitment: The columns of recruitment.csv. They are empty unless the dose varies.
        twitches: The columns of twitches.csv. They are empty without a force channel.
    """

    info: StreamInfo
    pulses: tuple[Pulse, ...]
    clean_mv: Floats
    blanked: Bools
    summary: dict[str, Any]
    recruitment: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    twitches: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)

    @cached_property
    def table(self) -> dict[str, NDArray[Any]]:
        """The columns of pulses.csv, for `pandas.DataFrame(analysis.table)`. Columns of 0 and 1 are bools."""
        info = self.info
        rows = [row for pulse in self.pulses for row in pulse_rows(pulse, info.labels, info)]
        return {
            name: np.array([row[column] for row in rows], COLUMN_TYPES.get(name, float))
            for column, name in enumerate(pulse_columns(info))
        }

    @cached_property
    def waves_mv(self) -> Floats:
        """(pulses, samples, channels) of clean signal from each stimulus on; NaN after a response's end."""
        longest = max((len(pulse.wave_mv) for pulse in self.pulses), default=0)
        waves_mv = np.full((len(self.pulses), longest, len(self.info.labels)), np.nan)
        for row, pulse in zip(waves_mv, self.pulses, strict=True):
            row[: len(pulse.wave_mv)] = pulse.wave_mv
        return waves_mv

    @property
    def wave_time_ms(self) -> Floats:
        """The time since the stimulus of each sample of `waves_mv`."""
        return np.arange(self.waves_mv.shape[1]) * 1e3 / self.info.sample_rate_hz

    def __repr__(self) -> str:
        valid = {label: channel["valid_pulses"] for label, channel in self.summary["channels"].items()}
        return f"Analysis({self.info.name!r}, {len(self.pulses)} pulses, valid={valid})"


def analyze(
    recording: Recording | str | os.PathLike[str] | ArrayLike,
    *,
    method: str = "engine",
    pre: str | Sequence[str] = (),
    reference: str | os.PathLike[str] | None = None,
    windows: Windows | None = None,
    edits: str | os.PathLike[str] | Edits | None = None,
    **settings: Any,
) -> Analysis:
    """Remove the artifacts from a recording and measure every pulse.

    Args:
        recording: From `rtemg.read`; or a path, a (samples, channels) array, a DataFrame or an MNE Raw.
        method: The artifact remover: "engine", "paper", "window" or "emd".
        pre: Filters to run first, in order: "baseline", "ecg", "cca", "denoise".
        reference: The folder of an earlier run's results, against whose waves fatigue is measured.
        windows: Those of single channels, by label or index, as in `{"soleus": {"m_window_ms": (4, 18)}}`.
        edits: An edits.toml, whose windows go before all others.
        settings: Keywords of `Config`, and unless `recording` comes from it, those of `rtemg.read`.
    """
    if not isinstance(recording, Recording):
        options = {name: settings.pop(name) for name in KEYWORDS if name in settings}
        if isinstance(recording, str | os.PathLike):
            recording = read(recording, **options)
        else:
            with reading(name := Path(f"the {type(recording).__name__}")):
                contents = open_object(recording)
            recording = select(name, contents, ReadOptions(**options))
    edits = load(edits) if isinstance(edits, str | os.PathLike) else edits
    run = Run(recording, recording.config(**settings), method, pre, windows, edits)
    run.start_from(None if reference is None else Reference(reference))
    outputs, twitches, force = [], [], Twitches(recording.info)
    for step in _all_steps(run):
        outputs.append(step.output)
        twitches += [twitch.row for twitch in force.add(step)]
    twitches += [twitch.row for twitch in force.finish()]
    tally = Tally(recording.info, run.config)
    pulses = tuple(pulse for output in outputs for pulse in output.pulses)
    for pulse in pulses:
        tally.add(pulse)
    curves = list(tally.recruitment.rows(recording.info))
    return Analysis(
        recording.info,
        pulses,
        np.concatenate([output.clean_mv for output in outputs]),
        np.concatenate([output.blanked for output in outputs]),
        tally.summary(run.engine, run.about(complete=True) | {"force": force.summary()}),
        {name: np.array([row[at] for row in curves]) for at, name in enumerate(RECRUITMENT_COLUMNS)},
        {name: np.array([row[name] for row in twitches]) for name in TWITCH_COLUMNS},
    )


def _all_steps(run: Run) -> Iterator[Step]:
    yield from run.steps()
    yield run.last_step()
