"""The window's process, as `Monitor` starts it."""

import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import NoReturn

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication

from rtemg.view.monitor import messages
from rtemg.view.monitor.history import History
from rtemg.view.monitor.priority import give_way
from rtemg.view.monitor.window import Window

# Smooth to the eye, and leaves a small computer's cores to the engine.
FRAME_MS = 50
# When this many messages wait, reading stops and the run's own queue drops the excess.
INBOX_MESSAGES = 64


def _crash(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> NoReturn:
    """Qt would print the error and carry on, showing stale figures as if they were live."""
    traceback.print_exception(kind, error, trace)
    sys.stderr.flush()
    os._exit(1)


def _receive(inbox: queue.Queue[object]) -> NoReturn:
    try:
        while True:
            inbox.put(pickle.load(sys.stdin.buffer))
    finally:
        # The run has ended, however it did.
        os._exit(0)


def main(on_frame: Callable[[Window], object] = lambda _: None) -> NoReturn:
    """Show the run that arrives on standard input. With `on_frame` a script can drive the window."""
    sys.excepthook = _crash
    # Ctrl-C in the terminal is for the run, which then ends the window.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    give_way()
    answers = os.dup(1)
    os.dup2(2, 1)

    inbox: queue.Queue[object] = queue.Queue(INBOX_MESSAGES)
    application = QApplication(["rtemg"])
    history = History(pickle.load(sys.stdin.buffer))
    window = Window(history, lambda *words: os.write(answers, messages.encode(*words)))
    threading.Thread(target=_receive, args=(inbox,), daemon=True).start()

    def frame() -> None:
        for _ in range(inbox.qsize()):
            history.add(inbox.get())
        window.refresh()
        on_frame(window)

    timer = QTimer(interval=FRAME_MS)
    timer.timeout.connect(frame)
    timer.start()
    window.show()
    os.write(answers, messages.encode(messages.READY))
    # The run learns of a closed window from the end of the pipe, so there is no time for Qt's tidying up.
    os._exit(application.exec())


if __name__ == "__main__":
    main()
