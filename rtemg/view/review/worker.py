"""Takes the recording through the engine for the window, again after each edit, and updates the folder."""

import itertools
import shutil
import signal
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rtemg.analysis import rerun
from rtemg.core.config import Config
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Pulse
from rtemg.core.stream import ChannelWindows, Chunk, Step, StreamInfo
from rtemg.core.windows import GivenWindows
from rtemg.store.edits import Edits, WindowEdit
from rtemg.view.review.rows import Rows, from_pulses
from rtemg.view.review.signals import Signals

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

# Each batch of pulses costs the window a new drawing.
SEND_EVERY_S = 0.5
FIRST_CHUNKS = 16


class Measure(NamedTuple):
    """From the window, as are the next two: these are the edits now."""

    edits: Edits


class Update(NamedTuple):
    edits: Edits


class Close(NamedTuple):
    pass


class Opened(NamedTuple):
    """To the window, as are all that follow. This comes first, unless `Failed` does."""

    info: StreamInfo
    config: Config
    start: int
    sweeps: int
    summary: dict[str, object]


class Measured(NamedTuple):
    """The next pulses of pass number `made`, whose waves are in the `Signals`.

    Attributes:
        reached: The sample up to which the pass has come. `done` says that this is the recording's end.
        given: The windows that the run had without the edits, by their first sample and their channel.
    """

    made: int
    edits: Edits
    rows: Rows
    reached: int
    done: bool
    given: dict[tuple[int, int], ChannelWindows]


class Progress(NamedTuple):
    share: float


class Updated(NamedTuple):
    edits: Edits


class Damaged(NamedTuple):
    text: str


class Failed(NamedTuple):
    """`task` is None if the recording cannot be opened, which ends the worker."""

    task: Measure | Update | None
    text: str


class _Superseded(Exception):
    """The window no longer wants what this pass gives."""


def work(link: "Connection", folder: Path, file: Path | None, scratch: Path, edits: Edits) -> None:
    """Serve the window until it closes, or its process has gone."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the window, which then ends this.
    with suppress(ConnectionError):
        _Worker(link, folder, scratch, edits).serve(file)


class _Worker:
    def __init__(self, link: "Connection", folder: Path, scratch: Path, edits: Edits) -> None:
        self._link, self._folder, self._scratch = link, folder, scratch
        self._wanted, self._closing, self._news = edits, False, threading.Event()
        self._update: Update | None = None
        self._running: Edits | None = None
        # The edits, and the windows, with which all that the window has was made; None while it has a mix.
        self._finished: Edits | None = None
        self._windows: tuple[WindowEdit, ...] | None = None
        self._made = self._raw_until = 0
        self._given: dict[tuple[int, int], ChannelWindows] = {}
        self._told_s = 0.0
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        while not self._closing:
            try:
                wish = self._link.recv()
            except (EOFError, OSError):  # The window was killed, and cannot tidy up.
                wish = Close()
                shutil.rmtree(self._scratch, ignore_errors=True)
            if isinstance(wish, Measure):
                self._wanted = wish.edits
            elif isinstance(wish, Update):
                self._update = wish
            else:
                self._closing = True
            self._news.set()

    def serve(self, file: Path | None) -> None:
        try:
            if head := rerun.glimpse(self._folder, file, self._scratch):
                self._open(head)
                with suppress(_Superseded, InputError):
                    self._measure(head, Edits(self._wanted.windows), whole=False)
            origin = rerun.reopen(self._folder, file)
            self._open(origin, tell=not head)
        except (InputError, RunError, OSError) as error:
            self._link.send(Failed(None, str(error)))
            self._listener.join()  # The line must not be closed while it is being read.
            return
        failed: Edits | None = None
        while True:
            self._news.clear()
            wanted = self._wanted
            task: Measure | Update
            if self._update:
                task, self._update = self._update, None
            elif self._closing:
                return
            elif wanted in (self._finished, failed):
                self._news.wait()
                continue
            else:
                # Rejections cost a pass of their own and change no wave, so new windows go first, alone.
                task = Measure(wanted if wanted.windows == self._windows else Edits(wanted.windows))
            failed = None if self._do(origin, task) or isinstance(task, Update) else wanted

    def _do(self, origin: rerun.Origin, task: Measure | Update) -> bool:
        try:
            if isinstance(task, Measure):
                self._measure(origin, task.edits)
            else:
                self._write(origin, task.edits)
        except _Superseded:
            pass
        except (InputError, RunError, OSError) as error:
            self._link.send(Failed(task, str(error)))
            return False
        return True

    def _open(self, origin: rerun.Origin, tell: bool = True) -> None:
        """Everything that reads the recording from now on goes through `_chunks`."""
        recording, read = origin.recording, origin.recording.chunks
        self._signals = Signals(self._scratch, len(recording.info.labels), recording.start)
        recording.chunks = lambda: self._chunks(origin, read())  # type: ignore[method-assign]
        if tell:
            with suppress(InputError):  # So that the window opens with raw waves, while the engine loads.
                deque(itertools.islice(recording.chunks(), FIRST_CHUNKS), 0)
            self._link.send(
                Opened(recording.info, origin.config, recording.start, recording.sweeps, origin.summary)
            )

    def _chunks(self, origin: rerun.Origin, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """Keeps the raw signal as it is before any filter, and ends a pass that is no longer wanted."""
        recording, at = origin.recording, origin.recording.start
        given = GivenWindows(recording.info, origin.config, origin.windows, recording.settings)
        for chunk in chunks:
            if self._is_superseded():
                raise _Superseded
            changes = given.added_to(chunk).changes
            self._given |= {(at, c.channel): c for c in changes if isinstance(c, ChannelWindows)}
            if at + len(chunk.emg_mv) > self._raw_until:
                raw_mv = np.full_like(chunk.emg_mv, np.nan) if chunk.invented else chunk.emg_mv
                self._signals.write("raw", at, raw_mv)
                self._raw_until = at + len(raw_mv)
            at += len(chunk.emg_mv)
            if self._made and time.monotonic() > self._told_s + SEND_EVERY_S:
                self._told_s = time.monotonic()
                self._link.send(Progress((at - recording.start) / max(recording.expected_samples, 1)))
            yield chunk

    def _is_superseded(self) -> bool:
        running, wanted = self._running, self._wanted
        if running is None:  # An update is never given up.
            return False
        if self._closing or self._update or running.windows != wanted.windows:
            return True
        # A pass for the windows goes on, or a user who keeps rejecting would never see the late waves.
        return bool(running.rejects) and running != wanted

    def _measure(self, origin: rerun.Origin, edits: Edits, whole: bool = True) -> None:
        self._running, self._finished, self._made = edits, None, self._made + 1
        if edits.windows != self._windows:
            self._windows = None
        pulses: list[Pulse] = []
        channels, sent_s, reached = origin.config.channels, -np.inf, origin.recording.start

        def send(done: bool) -> None:
            rows = from_pulses(pulses, channels, self._made)
            self._link.send(Measured(self._made, edits, rows, reached, done, self._given))
            pulses.clear()

        for step in self._steps(origin, edits, whole):
            self._signals.write("clean", step.clean_start, step.output.clean_mv)
            self._signals.write("blanked", step.clean_start, step.output.blanked)
            pulses += step.output.pulses
            reached = step.start + len(step.chunk.emg_mv)
            if pulses and time.monotonic() > sent_s + SEND_EVERY_S:
                send(done=False)
                sent_s = time.monotonic()
        send(done=whole)
        if whole:
            self._finished, self._windows = edits, edits.windows

    def _steps(self, origin: rerun.Origin, edits: Edits, whole: bool) -> Iterator[Step]:
        run = origin.run(edits)
        try:
            for step in run.steps():
                if self._is_superseded():  # With another method, the chunks have all been read by now.
                    raise _Superseded
                yield step
        except InputError as damage:  # As in `rtemg analyze`, what came before it counts.
            self._link.send(Damaged(str(damage)))
        if whole:
            yield run.last_step()

    def _write(self, origin: rerun.Origin, edits: Edits) -> None:
        from rtemg.analysis.updating import update_folder
        from rtemg.view.report import Report

        self._running = None
        update_folder(self._folder, origin, edits, Report)
        self._link.send(Updated(edits))
