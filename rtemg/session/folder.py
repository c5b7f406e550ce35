"""The files of a live run, and the thread that keeps their writing off the engine's."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtemg.core.config import Config
from rtemg.core.errors import InputError, RunError
from rtemg.core.stream import Note, Step, StreamInfo
from rtemg.core.text import plain
from rtemg.findings.summary import Tally
from rtemg.session.notes import time_text
from rtemg.store.recorder import Recorder
from rtemg.store.reference import Reference
from rtemg.store.results import RESULT_FILES, ResultWriter
from rtemg.store.writing import writing
from rtemg.view.report import Report

if TYPE_CHECKING:
    from rtemg.engine import Engine

RUN_FILES = (*RESULT_FILES, "recording.xdf", "events.jsonl")
# Raised when a key of events.jsonl changes its meaning or goes.
EVENTS_FORMAT = 1
# Files are written in batches just after a pulse's feedback has left, when the next pulse is furthest away.
BATCH_S, AFTER_FEEDBACK_S, IDLE_S = 0.05, 0.001, 0.25
# How far the files may lag before the engine waits for them: a minute of 1 ms steps, or about 70 MB.
MAX_WAITING_STEPS, MAX_WAITING_VALUES = 60_000, 4_000_000
# A disk that takes nothing for this long has failed.
STUCK_S = 10.0


class Tallied:
    """What a run without a folder keeps: only the summary."""

    def __init__(self, info: StreamInfo, config: Config) -> None:
        self._tally = Tally(info, config)

    def publish(self, step: Step) -> None:
        for pulse in step.output.pulses:
            self._tally.add(pulse)

    def note(self, note: Note) -> None:
        pass

    def close(self) -> None:
        pass

    def finish(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        return self._tally.summary(engine, extra)


class RunFolder:
    """A sink for all the files of a live run.

    Args:
        on_error: Called from any thread when something cannot be written.
    """

    def __init__(
        self,
        folder: Path,
        info: StreamInfo,
        config: Config,
        overwrite: bool,
        on_error: Callable[[str], None],
        reference: Reference | None = None,
    ) -> None:
        self._folder, self._on_error = folder, on_error
        self._results = ResultWriter(folder, info, config, overwrite)
        self._report = Report(folder / "report.html", info, config)
        try:
            self._log = (folder / "events.jsonl").open("w", encoding="utf-8")
            self._recorder = Recorder(
                folder / "recording.xdf",
                info,
                config,
                on_error,
                overwrite,
                reference_mv=None if reference is None else reference.waves_mv(info),
            )
        except (OSError, InputError) as error:
            self._results.close()
            if hasattr(self, "_log"):
                self._log.close()
            raise InputError(f"cannot write to {folder}: {error}") from error
        self._steps: deque[Step] = deque()
        self._notes: deque[tuple[float, Note]] = deque(maxlen=MAX_WAITING_STEPS)
        self._max_lag = MAX_WAITING_VALUES // len(info.labels)
        self._written = 0
        self._due = self._closing = self._failed = False
        self._wake, self._progress = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="rtemg-results", daemon=True)
        self._thread.start()

    def publish(self, step: Step) -> None:
        """Queue a step. It waits only if the queue is full, when the source's buffer takes the strain."""
        self._recorder.publish(step)
        while not self._failed and (
            step.start - self._written > self._max_lag or len(self._steps) > MAX_WAITING_STEPS
        ):
            self._progress.clear()
            self._wake.set()
            if self._steps and not self._progress.wait(STUCK_S):
                self._fail(f"writing to {self._folder} has been stuck for {STUCK_S:g} s")
        if not self._failed:
            self._steps.append(step)
        if self._due and step.output.pulses:
            self._due = False
            self._wake.set()

    def note(self, note: Note) -> None:
        """Queue a note, from any thread."""
        self._recorder.note(note)
        self._notes.append((time.time(), note))

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._recorder.close()
        while self._thread.is_alive() and not self._failed:
            self._progress.clear()
            self._thread.join(STUCK_S)
            if self._thread.is_alive() and not self._progress.is_set():
                self._fail(f"writing to {self._folder} has been stuck for {STUCK_S:g} s")
        self._thread.join(STUCK_S if self._failed else None)

    def finish(self, engine: "Engine", extra: Mapping[str, object]) -> dict[str, Any]:
        """After `close`, write summary.json and report.html."""

        def write_report(summary: dict[str, Any]) -> None:
            with writing(self._folder / "report.html"):
                self._report.write(summary, engine)

        return self._results.finish(engine, extra, write_report)

    def _run(self) -> None:
        closing = False
        while not closing:
            self._due = True
            if self._wake.wait(IDLE_S):
                self._wake.clear()
                time.sleep(AFTER_FEEDBACK_S)  # lets the threads of queued feedback go first
            closing = self._closing
            # Each on its own, so that the log can still say why the results have ended.
            for write in (self._write_steps, self._write_notes):
                try:
                    write()
                except Exception as error:
                    self._fail(str(error) if isinstance(error, RunError) else f"writing failed: {error!r}")
            if not self._closing and not self._wake.is_set():
                time.sleep(BATCH_S)
        with suppress(OSError):
            self._log.close()

    def _write_steps(self) -> None:
        while self._steps and not self._failed:
            step = self._steps.popleft()
            self._results.publish(step)
            self._report.publish(step)
            self._written = step.start + len(step.chunk.emg_mv)
            if not self._progress.is_set():
                self._progress.set()

    def _write_notes(self) -> None:
        with writing(self._folder / "events.jsonl"):
            for _ in range(len(self._notes)):
                unix_s, note = self._notes.popleft()
                kind, text, values = note
                self._report.note(note)
                when = time_text(unix_s)
                record = {"format": EVENTS_FORMAT, "time": when, "kind": kind, "text": text, **plain(values)}
                self._log.write(json.dumps(record, ensure_ascii=False) + "\n")
            self._log.flush()

    def _fail(self, message: str) -> None:
        if not self._failed:
            self._failed = True
            self._progress.set()
            self._on_error(message)
