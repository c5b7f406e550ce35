"""The run's side of the monitor: starts the window, feeds it without ever waiting, and hears its buttons."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, cast

import numpy as np

from rtemg.control import OutputStatus
from rtemg.control.safety.hand import Action
from rtemg.core.config import Window
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Health, Note, Step, StreamInfo
from rtemg.view.desktop import check_desktop
from rtemg.view.monitor import messages

# About two seconds of live chunks. Beyond that the oldest are dropped, and the window shows a hole.
QUEUE_STEPS = 2_000
QUEUE_NOTES = 100
# As often as the window draws.
SEND_EVERY_S = 0.04
# Joining this many steps holds the interpreter for some tens of microseconds.
BATCH_STEPS = 50
# Qt's first start from a cold disk can take this long.
START_TIMEOUT_S = 60.0

# A new interpreter rather than multiprocessing, which would import the user's script a second time.
_COMMAND = (sys.executable, "-P", "-m", "rtemg.view.monitor")
_QT_PACKAGES = "libegl1 libgl1 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxkbcommon-x11-0"


def check_monitor() -> None:
    """Raise `InputError` if the window cannot open for want of the extra `gui` or of a display."""
    check_desktop("the monitor", "leave out --gui")


class Monitor:
    """A sink that shows a live run in a window. Building it waits for the window; nothing after that waits.

    The callbacks run on a thread of the monitor's own.

    Args:
        on_stop: STOP or the space bar was pressed.
        on_reference: The user asked for a new reference wave.
        on_adjust: The user changed a dose; it is called as `Session.adjust` is.
        on_closed: The window was closed or crashed; `close` does not cause this call.
        on_windows: The user dragged a window; it is called as `Session.set_windows` is.
        on_mark: The user asked for a marker.
        on_draft, on_finish: The text of a note has changed; the note is to be kept, or not.
        armed: Current may flow, so the space bar stops it even in a note.

    Raises:
        InputError: The window cannot open.
    """

    def __init__(
        self,
        info: StreamInfo,
        *,
        on_stop: Callable[[], object],
        on_reference: Callable[[], object],
        on_closed: Callable[[], object],
        on_adjust: Callable[[Action, int], object] = lambda action, output: None,
        on_windows: Callable[[int, Window, Window], object] = lambda *windows: None,
        on_mark: Callable[[], object] = lambda: None,
        on_draft: Callable[[str], object] = lambda text: None,
        on_finish: Callable[[bool], object] = lambda keep: None,
        armed: bool = True,
    ) -> None:
        check_monitor()
        self._actions: dict[str, Callable[..., object]] = {
            messages.STOP: on_stop,
            messages.NEW_REFERENCE: on_reference,
            messages.ADJUST: on_adjust,
            messages.WINDOWS: on_windows,
            messages.MARK: on_mark,
            messages.DRAFT: on_draft,
            messages.FINISH: on_finish,
        }
        self._on_closed, self._armed = on_closed, armed
        self._given: deque[messages.Given] = deque(maxlen=1)
        self._outputs: deque[messages.Outputs] = deque(maxlen=1)
        self._steps: deque[Step] = deque(maxlen=QUEUE_STEPS)
        self._health: deque[Health] = deque(maxlen=1)
        self._reference: deque[messages.Reference] = deque(maxlen=1)
        self._notes: deque[Note] = deque(maxlen=QUEUE_NOTES)
        self._closing, self._answered, self._ready = threading.Event(), threading.Event(), False
        # Qt's remarks would garble the terminal status; they matter only when the window fails.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            _COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self._threads = (
            threading.Thread(target=self._send, args=(info,), name="monitor-send", daemon=True),
            threading.Thread(target=self._listen, name="monitor-listen", daemon=True),
        )
        for thread in self._threads:
            thread.start()
        try:
            self._await_window()
        except BaseException:
            self.close()
            raise

    def publish(self, step: Step) -> None:
        self._steps.append(step)

    def health(self, health: Health, outputs: tuple[OutputStatus, ...] = ()) -> None:
        """Show how the run and the stimulator's outputs are doing. Only the newest is kept."""
        self._health.append(health)
        if outputs:
            self._outputs.append(messages.Outputs(outputs))

    def reference(self, reference_mv: Floats) -> None:
        """Show the reference wave, (samples, channels). Only the newest is kept."""
        self._reference.append(messages.Reference(np.array(reference_mv)))

    def windows(self, given: tuple[tuple[Window, Window], ...]) -> None:
        """Show the windows that each channel has been given. Only the newest are kept."""
        self._given.append(messages.Given(given))

    def note(self, note: Note) -> None:
        """Show a warning, a note of the user's, or why stimulation has ended. Others are passed over."""
        if note.kind in ("warning", "note") or note.state in ("stopped", "fault"):
            self._notes.append(note)

    def close(self) -> None:
        """End the window at once. It holds nothing to save, and a frozen one would not hear a request."""
        self._closing.set()
        self._process.kill()
        self._process.wait()
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join()
        self._log.close()

    def _await_window(self) -> None:
        if not self._answered.wait(START_TIMEOUT_S):
            raise InputError(f"the monitor did not open within {START_TIMEOUT_S:g} s; leave out --gui")
        if not self._ready:
            self._process.wait()
            self._log.seek(0)
            raise InputError(_explain(self._log.read().decode(errors="replace")))

    def _send(self, info: StreamInfo) -> None:
        # A write blocks while the window is frozen, and fails once it is gone, which `_listen` reports.
        with contextlib.suppress(OSError), cast(IO[bytes], self._process.stdin) as pipe:
            pipe.write(pickle.dumps(info) + pickle.dumps(messages.Armed(self._armed)))
            pipe.flush()
            while not self._closing.wait(SEND_EVERY_S):
                for message in self._waiting(info):
                    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
                    pipe.flush()

    def _waiting(self, info: StreamInfo) -> Iterator[object]:
        for newest in (self._health, self._outputs, self._reference, self._given):
            if newest:
                yield newest.pop()
        while self._notes:
            yield self._notes.popleft()
        batch: list[Step] = []
        for _ in range(len(self._steps)):
            step = self._steps.popleft()
            if batch and (
                len(batch) == BATCH_STEPS or step.start != batch[-1].start + len(batch[-1].chunk.emg_mv)
            ):
                yield messages.join(batch, info)
                batch = []
            batch.append(step)
        if batch:
            yield messages.join(batch, info)

    def _listen(self) -> None:
        try:
            with cast(IO[bytes], self._process.stdout) as pipe:
                for word, arguments in map(messages.decode, pipe):
                    if word == messages.READY:
                        self._ready = True
                        self._answered.set()
                    elif word in self._actions:
                        self._actions[word](*arguments)
        finally:
            # Also after a callback has raised: a window whose STOP nobody hears must not stay open.
            self._process.kill()
            self._answered.set()
            if self._ready and not self._closing.is_set():
                self._on_closed()


def _explain(log: str) -> str:
    lines = [line.strip() for line in log.splitlines() if line.strip()] or ["it ended without a word"]
    # A Python traceback names its cause last, Qt first.
    cause = lines[-1] if "Traceback" in log else " ".join(lines[:2])
    hint = f" On Debian or Ubuntu, Qt needs: {_QT_PACKAGES}." if sys.platform == "linux" else ""
    return f"the monitor could not open: {cause.rstrip('.')}.{hint} Without --gui, no window is needed"
