"""A stored recording through the engine: into memory for notebooks, or into a folder of results."""

import contextlib
import dataclasses
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtemg.config import Config
from rtemg.engine import Engine
from rtemg.errors import InputError
from rtemg.files import Recording, ResultWriter, read, refuse_existing
from rtemg.files.export import check_export, open_export
from rtemg.files.formats.arrays import open_object
from rtemg.files.others import Others
from rtemg.files.reading import select
from rtemg.files.recording import reading
from rtemg.files.recruitment import RECRUITMENT_COLUMNS
from rtemg.files.reference import Reference, unmatched
from rtemg.files.summary import Tally
from rtemg.files.tables import COLUMN_TYPES, RESULT_FILES, pulse_columns, pulse_rows, writing
from rtemg.files.wishes import KEYWORDS, Wishes
from rtemg.results import Bools, Floats, Pulse
from rtemg.stream import Chunk, Sink, Step, StreamInfo
from rtemg.windows import GivenWindows, Windows

__all__ = ["Analysis", "analyze"]


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """All that the engine made of a recording.

    Attributes:
        clean_mv, blanked: (samples, channels). The unit of each channel is in `info.units`.
        summary: As in summary.json.
        recruitment: The columns of recruitment.csv. They are empty unless the dose varies.
    """

    info: StreamInfo
    pulses: tuple[Pulse, ...]
    clean_mv: Floats
    blanked: Bools
    summary: dict[str, Any]
    recruitment: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)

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
    **settings: Any,
) -> Analysis:
    """Remove the artifacts from a recording and measure every pulse.

    Args:
        recording: From `rtemg.read`; or a path, a (samples, channels) array, a DataFrame or an MNE Raw.
        method: The artifact remover: "engine", "paper", "window" or "emd".
        pre: Filters to run first, in order: "baseline", "ecg", "cca", "denoise".
        reference: The folder of an earlier run's results, against whose waves fatigue is measured.
        windows: Those of single channels, by label or index, as in `{"soleus": {"m_window_ms": (4, 18)}}`.
        settings: Keywords of `Config`, and unless `recording` comes from it, those of `rtemg.read`.
    """
    if not isinstance(recording, Recording):
        wishes = {name: settings.pop(name) for name in KEYWORDS if name in settings}
        if isinstance(recording, str | os.PathLike):
            recording = read(recording, **wishes)
        else:
            with reading(name := Path(f"the {type(recording).__name__}")):
                contents = open_object(recording)
            recording = select(name, contents, Wishes(**wishes))
    run = _Run(recording, recording.config(**settings), method, pre, windows)
    run.start_from(None if reference is None else Reference(reference))
    outputs, tally = (
        [step.output for step in (*run.steps(), run.last_step())],
        Tally(recording.info, run.config),
    )
    pulses = tuple(pulse for output in outputs for pulse in output.pulses)
    for pulse in pulses:
        tally.add(pulse)
    curves = list(tally.recruitment.rows())
    return Analysis(
        recording.info,
        pulses,
        np.concatenate([output.clean_mv for output in outputs]),
        np.concatenate([output.blanked for output in outputs]),
        tally.summary(run.engine, run.about(complete=True)),
        {name: np.array([row[at] for row in curves]) for at, name in enumerate(RECRUITMENT_COLUMNS)},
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
    reference: Reference | None = None,
    windows: Windows | None = None,
    go_on: Callable[[int], bool] = lambda samples: True,
) -> dict[str, Any]:
    """Write the tables, the summary, the report and clean.* in flat memory, and return the summary.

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
    run, info = _Run(recording, config, method, pre, windows), recording.info
    run.start_from(reference)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(ResultWriter(out_dir, info, config, overwrite)))
        report = Report(out_dir / "report.html", info, config)
        report.date_from(recording._contents.started)
        for note in recording._contents.log():
            report.note(note)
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


class _Run:
    """One pass of a recording through an engine, with another remover or filters before it if asked."""

    def __init__(
        self,
        recording: Recording,
        config: Config,
        method: str,
        pre: str | Sequence[str],
        windows: Windows | None,
    ) -> None:
        self._windows = GivenWindows(recording.info, config, windows, recording.settings)
        self.config, self._recording, self._method = config, recording, method
        self._pre = [name.strip() for name in pre.split(",") if name.strip()] if isinstance(pre, str) else pre
        self._blanked: Bools | None = None
        self._chunks = recording.chunks() if method == "engine" and not self._pre else self._prepare()
        # A file that has nothing to give is refused before any result is written.
        self._chunks = itertools.chain(list(itertools.islice(self._chunks, 1)), self._chunks)
        self._others = Others(recording.info)
        self._reference: str | None = None
        self.engine = Engine(config)

    def start_from(self, reference: Reference | None) -> None:
        """Give the engine these waves, or else those that a recorded run started with."""
        recording, stored = self._recording, self._recording._contents.reference
        if reference is not None:
            reference_mv, self._reference = reference.waves_mv(recording.info), str(reference.folder)
        elif stored is not None and max(recording._choice.emg) < stored.shape[1]:
            reference_mv, self._reference = stored[:, recording._choice.emg] * recording._to_mv, "as recorded"
        else:
            return
        self.engine.use_reference(reference_mv)
        recording.notes += [
            text for text in unmatched(recording.info, reference_mv) if text not in recording.notes
        ]

    def steps(self) -> Iterator[Step]:
        return (self._finished(self.engine.step(self._windows.added_to(chunk))) for chunk in self._chunks)

    def last_step(self) -> Step:
        return self._finished(self.engine.last_step())

    def about(self, complete: bool) -> dict[str, object]:
        """What the summary cannot learn from the engine."""
        recording = self._recording
        stopped = [] if complete else ["The analysis stopped before the end of the file."]
        return {
            "source": {"format": recording.format, "trigger": recording.trigger_name},
            "method": self._method,
            "pre": list(self._pre),
            "complete": complete,
            "start_s": recording.start / recording.info.sample_rate_hz,
            "reference": self._reference,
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
        stimuli, at = deque(sorted(done.stimuli)), 0
        chunks = []
        for chunk in recording.chunks():  # They carry the dose and the other channels.
            part = slice(at, at := at + len(chunk.emg_mv))
            due = []
            while stimuli and (stimuli[0].sample < at or at == len(done.emg_mv)):
                due.append(stimuli.popleft())
            trigger = None if done.trigger is None else done.trigger[part]
            chunks.append(chunk._replace(emg_mv=done.emg_mv[part], trigger=trigger, stimuli=tuple(due)))
        return iter(chunks)

    def _finished(self, step: Step) -> Step:
        """With the other channels at each pulse, and with times that count from the file's start."""
        step, start = self._others.tagged(self._marked(step)), self._recording.start
        if not start:
            return step
        pulses = tuple(
            dataclasses.replace(
                pulse,
                sample=pulse.sample + start,
                time_s=pulse.time_s + start / self.config.sample_rate_hz,
                reported_sample=pulse.reported_sample + start,
            )
            for pulse in step.output.pulses
        )
        return Step(
            step.start + start, step.chunk, step.clean_start + start, step.output._replace(pulses=pulses)
        )

    def _marked(self, step: Step) -> Step:
        """Add what the other remover cut out to what the engine did."""
        if self._blanked is None:
            return step
        output = step.output
        earlier = self._blanked[step.clean_start : step.clean_start + len(output.blanked)]
        return step._replace(output=output._replace(blanked=output.blanked | earlier))
