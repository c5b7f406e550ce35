"""A stored recording through the engine: into memory for notebooks, or into a folder of results."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtemg.config import Config
from rtemg.engine import Engine
from rtemg.errors import InputError
from rtemg.files import Recording, ResultWriter, read, refuse_existing
from rtemg.files.contents import BLOCK_SAMPLES
from rtemg.files.export import check_export, open_export
from rtemg.files.summary import Tally
from rtemg.files.tables import COLUMN_TYPES, COLUMNS, RESULT_FILES, pulse_rows, writing
from rtemg.results import Bools, Floats, Pulse
from rtemg.stream import Chunk, Sink, Step, StreamInfo

__all__ = ["Analysis", "analyze"]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """All that the engine made of a recording.

    Attributes:
        clean_mv, blanked: (samples, channels). The unit of each channel is in `info.units`.
        summary: As in summary.json.
    """

    info: StreamInfo
    pulses: tuple[Pulse, ...]
    clean_mv: Floats
    blanked: Bools
    summary: dict[str, Any]

    @cached_property
    def table(self) -> dict[str, NDArray[Any]]:
        """The columns of pulses.csv, for `pandas.DataFrame(analysis.table)`. Columns of 0 and 1 are bools."""
        rows = [row for pulse in self.pulses for row in pulse_rows(pulse, self.info.labels, self.info.units)]
        return {
            name: np.array([row[column] for row in rows], COLUMN_TYPES.get(name, float))
            for column, name in enumerate(COLUMNS)
        }

    def __repr__(self) -> str:
        valid = {label: channel["valid_pulses"] for label, channel in self.summary["channels"].items()}
        return f"Analysis({self.info.name!r}, {len(self.pulses)} pulses, valid={valid})"


def analyze(
    recording: Recording | str | os.PathLike[str],
    *,
    method: str = "engine",
    pre: str | Sequence[str] = (),
    **settings: Any,
) -> Analysis:
    """Remove the artifacts from a recording and measure every pulse.

    Args:
        recording: From `rtemg.read`, or a path.
        method: The artifact remover: "engine", "paper", "window" or "emd".
        pre: Filters to run first, in order: "baseline", "ecg", "cca", "denoise".
        settings: Keywords of `Config`. With a path, also those of `rtemg.read`.
    """
    if not isinstance(recording, Recording):
        if not isinstance(recording, str | os.PathLike):
            raise InputError("analyze takes a path or what rtemg.read returns; for arrays, use rtemg.Engine")
        names = ("channels", "trigger", "sample_rate_hz", "unit")
        recording = read(recording, **{name: settings.pop(name) for name in names if name in settings})
    run = _Run(recording, recording.config(**settings), method, pre)
    outputs, tally = (
        [step.output for step in (*run.steps(), run.last_step())],
        Tally(recording.info, run.config),
    )
    pulses = tuple(pulse for output in outputs for pulse in output.pulses)
    for pulse in pulses:
        tally.add(pulse)
    return Analysis(
        recording.info,
        pulses,
        np.concatenate([output.clean_mv for output in outputs]),
        np.concatenate([output.blanked for output in outputs]),
        tally.summary(run.engine, run.about(complete=True)),
    )


def analyze_to_folder(
    recording: Recording,
    out_dir: Path,
    config: Config,
    *,
    method: str = "engine",
    pre: str | Sequence[str] = (),
    exports: Sequence[str] = (),
    overwrite: bool = False,
    go_on: Callable[[int], bool] = lambda samples: True,
) -> dict[str, Any]:
    """Write pulses.csv, summary.json, report.html and clean.* in flat memory, and return the summary.

    Args:
        go_on: Is told the samples done so far. If it says no, or the file turns out to be damaged, the
            results up to there are written, with `complete` false in the summary.
    """
    from rtemg.view.report import Report

    for kind in exports:
        check_export(kind)
    clean_files = [f"clean.{kind}" for kind in dict.fromkeys(exports)]
    for path in (out_dir / name for name in (*RESULT_FILES, *clean_files)):
        if path.exists() and path.samefile(recording.path):
            raise InputError(f"the results would replace {recording.path} itself; give another --out")
    refuse_existing(out_dir, (*RESULT_FILES, *clean_files), overwrite)
    run, info = _Run(recording, config, method, pre), recording.info
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(ResultWriter(out_dir, info, config, overwrite)))
        report = Report(out_dir / "report.html", info, config)
        sinks: list[Sink] = [writer, report]
        sinks += [
            stack.enter_context(contextlib.closing(open_export(out_dir / n, info))) for n in clean_files
        ]
        complete, damage = False, None
        try:
            go_on(0)
            for step in run.steps():
                for sink in sinks:
                    sink.publish(step)
                if not go_on(step.start + len(step.chunk.emg_mv)):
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


class _Run:
    """One pass of a recording through an engine, with another remover or filters before it if asked."""

    def __init__(self, recording: Recording, config: Config, method: str, pre: str | Sequence[str]) -> None:
        self.config, self._recording, self._method = config, recording, method
        self._pre = [name.strip() for name in pre.split(",") if name.strip()] if isinstance(pre, str) else pre
        self._blanked: Bools | None = None
        self._chunks = recording.chunks() if method == "engine" and not self._pre else self._prepare()
        self.engine = Engine(config)

    def steps(self) -> Iterator[Step]:
        return (self._marked(self.engine.step(chunk)) for chunk in self._chunks)

    def last_step(self) -> Step:
        return self._marked(self.engine.last_step())

    def about(self, complete: bool) -> dict[str, object]:
        """What the summary cannot learn from the engine."""
        recording = self._recording
        stopped = [] if complete else ["The analysis stopped before the end of the file."]
        return {
            "source": {"format": recording.format, "trigger": recording.trigger_name},
            "method": self._method,
            "pre": list(self._pre),
            "complete": complete,
            "warnings": [*stopped, *recording.notes],
        }

    def _prepare(self) -> Iterator[Chunk]:
        from rtemg.methods import pipeline

        pipeline.check(self._method, self._pre)
        recording = self._recording
        done = pipeline.apply(
            recording.emg_mv,
            recording.info.sample_rate_hz,
            self._method,
            self._pre,
            trigger=recording.trigger,
            stimuli=recording.stimuli,
        )
        self._blanked = done.blanked
        due: list[list[Any]] = [[] for _ in range(0, len(done.emg_mv), BLOCK_SAMPLES)]
        for stimulus in done.stimuli:
            due[min(max(stimulus.sample, 0) // BLOCK_SAMPLES, len(due) - 1)].append(stimulus)
        parts = (slice(block * BLOCK_SAMPLES, (block + 1) * BLOCK_SAMPLES) for block in range(len(due)))
        return (
            Chunk(done.emg_mv[part], None if done.trigger is None else done.trigger[part], tuple(stimuli))
            for part, stimuli in zip(parts, due, strict=True)
        )

    def _marked(self, step: Step) -> Step:
        """Add what the other remover cut out to what the engine did."""
        if self._blanked is None:
            return step
        output = step.output
        earlier = self._blanked[step.clean_start : step.clean_start + len(output.blanked)]
        return step._replace(output=output._replace(blanked=output.blanked | earlier))
