"""One pass of a recording through an engine."""

import copy
import dataclasses
import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from rtemg.analysis.editing import Editor
from rtemg.core.config import Config
from rtemg.core.results import Bools
from rtemg.core.stream import Chunk, Step
from rtemg.core.windows import GivenWindows, Windows
from rtemg.files import Recording
from rtemg.findings.other_channels import OtherChannels
from rtemg.store.edits import Edits
from rtemg.store.reference import Reference, unmatched


class Run:
    """Steps the engine through a recording, with another remover or filters before it if asked."""

    def __init__(
        self,
        recording: Recording,
        config: Config,
        method: str,
        pre: str | Sequence[str],
        windows: Windows | None,
        edits: Edits | None = None,
    ) -> None:
        self._editor, self._given = Editor(edits or Edits(), recording.info), windows
        self._windows = GivenWindows(
            recording.info, config, windows, recording.settings, self._editor.windows
        )
        self.config, self._recording, self._method = config, recording, method
        self._pre = [name.strip() for name in pre.split(",") if name.strip()] if isinstance(pre, str) else pre
        self._blanked: Bools | None = None
        prepared = None if method == "engine" and not self._pre else self._prepare()
        self._chunks = recording.chunks() if prepared is None else iter(prepared)
        # A file that has nothing to give is refused before any result is written.
        self._chunks = itertools.chain(list(itertools.islice(self._chunks, 1)), self._chunks)
        self._others = OtherChannels(recording.info)
        self._reference: str | None = None
        self._reference_path: str | None = None
        from rtemg.engine import Engine  # numba is slow to load, so a bad file is refused first

        self.engine = Engine(config)
        if self._editor.edits.rejects:  # Which pulse is the nearest to a time shows only after the next one.
            scout, given = Engine(config), copy.deepcopy(self._windows)
            self._editor.reject_in(
                self.engine, scout, map(given.added_to, prepared or recording.chunks()), recording.start
            )

    def start_from(self, reference: Reference | None) -> None:
        """Give the engine these waves, or else those that a recorded run started with."""
        recording, stored = self._recording, self._recording._contents.reference
        if reference is not None:
            reference_mv, self._reference = reference.waves_mv(recording.info), str(reference.folder)
            self._reference_path = str(reference.folder.resolve())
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
            "source": {
                "format": recording.format,
                "trigger": recording.trigger_name,
                "sweeps": recording.sweeps,
            },
            "method": self._method,
            "pre": list(self._pre),
            "complete": complete,
            "start_s": recording.start / recording.info.sample_rate_hz,
            "reference": self._reference,
            "origin": self._origin(),
            "edits": self._editor.described(),
            "warnings": [*stopped, *recording.notes, *self._editor.warnings],
        }

    def _origin(self) -> dict[str, object] | None:
        """What `rerun.reopen` needs beyond the settings."""
        recording = self._recording
        if not recording.path.is_file():
            return None
        options = dataclasses.asdict(recording._options)
        return {
            "path": str(recording.path.resolve()),
            "bytes": recording.path.stat().st_size,
            "reading": {name: value for name, value in options.items() if value is not None},
            "windows": [{"channel": channel, **own} for channel, own in (self._given or {}).items()],
            "reference": self._reference_path,
        }

    def _prepare(self) -> list[Chunk]:
        from rtemg.methods import pipeline

        pipeline.check(self._method, self._pre)
        recording, rate_hz = self._recording, self._recording.info.sample_rate_hz
        marks: dict[str, Any] = {"trigger": recording.trigger, "stimuli": recording.stimuli}
        done = pipeline.apply(recording.emg_mv, rate_hz, self._method, self._pre, **marks)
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
        return chunks

    def _finished(self, step: Step) -> Step:
        """With the other channels at each pulse, and with times that count from the file's start."""
        step, start = self._others.tagged(self._editor.tagged(self._marked(step))), self._recording.start
        if not start:
            return step
        start_s, pulses = start / self.config.sample_rate_hz, []
        for pulse in step.output.pulses:
            moved = dataclasses.replace(pulse, sample=pulse.sample + start, time_s=pulse.time_s + start_s)
            pulses.append(dataclasses.replace(moved, reported_sample=pulse.reported_sample + start))
        output = step.output._replace(pulses=tuple(pulses))
        return Step(step.start + start, step.chunk, step.clean_start + start, output)

    def _marked(self, step: Step) -> Step:
        """Add what the other remover cut out to what the engine did."""
        if self._blanked is None:
            return step
        output = step.output
        earlier = self._blanked[step.clean_start : step.clean_start + len(output.blanked)]
        return step._replace(output=output._replace(blanked=output.blanked | earlier))
