"""How soon `rtemg review` shows a long run, how fast it steps, and how much memory it takes.

python -m tests.benchmarks.review_speed [SECONDS]

Each figure is given as time on the clock, and as the processor time of the window's and the worker's process.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RATE_HZ, CHANNELS, PIECE_S, STEPS = 10_000, 8, 5, 100
# A live run writes its recording in pieces of this length, and their number sets the time to read it.
BATCH_SAMPLES = 250


def make_runs(folder, seconds):
    """The folder of a live run, and that of `rtemg analyze` on an NPY file."""
    import numpy as np

    import hil_sim
    import rtemg
    from rtemg.core.stream import Chunk, StreamInfo
    from rtemg.store.recorder import Recorder
    from rtemg.store.results import ResultWriter

    scenario = hil_sim.Scenario(sample_rate_hz=RATE_HZ, channels=CHANNELS, seed=0)
    emg_mv = np.resize(hil_sim.simulate(scenario, PIECE_S).emg_mv, (seconds * RATE_HZ, CHANNELS))
    info = StreamInfo("rig", RATE_HZ, tuple(f"emg{c}" for c in range(CHANNELS)), ("mV",) * CHANNELS)
    engine = rtemg.Engine(config := rtemg.Config(RATE_HZ, CHANNELS))
    writer = ResultWriter(folder / "live", info, config)
    recorder = Recorder(folder / "live/recording.xdf", info, config, sys.exit)
    for start in range(0, len(emg_mv), BATCH_SAMPLES):
        writer.publish(step := engine.step(Chunk(emg_mv[start : start + BATCH_SAMPLES])))
        recorder._write(recorder._encoder.batch([step]))
    writer.publish(engine.last_step())
    writer.finish(engine, {"ended": "the time is up"})
    recorder.close()
    np.save(folder / "emg.npy", emg_mv)
    analyze = ["analyze", folder / "emg.npy", "--sample-rate", str(RATE_HZ), "--out", folder / "file"]
    subprocess.run([sys.executable, "-m", "rtemg", *analyze], check=True, capture_output=True)


def used(pid):
    """Processor seconds and peak MiB."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak_kib = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak_kib) / 1024


def user(window, started_s):
    """Yields whenever it waits for the window."""
    import numpy as np
    from PySide6.QtGui import QKeySequence
    from PySide6.QtTest import QTest
    from PySide6.QtWidgets import QApplication

    results, pids = window.results, (os.getpid(), window.results._link._runner.pid)

    def timed(what, is_done, since=None):
        clock_s, *before_s = since or (time.time(), *(used(pid)[0] for pid in pids))
        while not is_done():
            yield
        own_s, worker_s = (used(pid)[0] - then for pid, then in zip(pids, before_s, strict=True))
        print(f"  {what}: {time.time() - clock_s:.2f} s (window {own_s:.2f} s, worker {worker_s:.2f} s)")

    def steps(what, key):
        spent_ms = []
        for _ in range(STEPS):
            before = time.perf_counter(), time.process_time()
            QTest.keySequence(window, QKeySequence(key))
            QApplication.processEvents()
            QApplication.processEvents()  # The first asks for the painting, and this does it.
            spent_ms.append(1e3 * (np.array([time.perf_counter(), time.process_time()]) - before))
            yield
        (clock, own), (_, slow) = np.percentile(spent_ms, [50, 95], axis=0)
        print(f"  {what}: median {clock:.0f} ms (window {own:.0f} ms, 95 % within {slow:.0f} ms)")

    start = started_s, 0, 0
    yield from timed("window with figures and raw waves", lambda: len(results.rows), start)
    yield from timed("first clean waves", lambda: not window.plots.is_waiting, start)
    window.activateWindow()
    yield from steps("a step while the engine works", "Right")
    yield from timed("every wave", lambda: not results.is_measuring, start)
    yield from steps("a step", "Right")
    yield from steps("25 pulses on", "PgDown")
    QTest.keySequence(window, QKeySequence("O"))
    yield from steps("a step with an overlay", "Right")
    QTest.keySequence(window, QKeySequence("Home"))
    window.plots.waves.give(0, 3, 19)
    yield from timed("first figures after an edit", lambda: results.made_with(0) == results.edits)
    yield from timed("and then all of them", lambda: not results.is_measuring)
    scratch_mib = sum(path.stat().st_size for path in results._link.scratch.iterdir()) / 2**20
    window_mib, worker_mib = (used(pid)[1] for pid in pids)
    print(
        f"  peak memory: window {window_mib:.0f} MiB, worker {worker_mib:.0f} MiB; disk {scratch_mib:.0f} MiB"
    )
    QTest.keySequence(window, QKeySequence("Ctrl+Z"))
    window.close()


def review(folder, started_s):
    """The command itself, with the user let in once it has started the worker and loaded Qt."""
    from rtemg.cli import main as rtemg
    from rtemg.view.review.results import Results

    build = Results.__init__

    def build_and_watch(*arguments):
        from PySide6.QtCore import QTimer

        from rtemg.view.review.window import ReviewWindow

        def show(window):
            super(ReviewWindow, window).show()
            script, timer = user(window, started_s), QTimer(window, interval=10)
            timer.timeout.connect(lambda: script.gi_running or next(script, None))
            timer.start()

        ReviewWindow.show = show
        build(*arguments)

    Results.__init__ = build_and_watch
    rtemg(["review", folder])


def main(seconds=600):
    if sys.platform != "linux":
        print("review_speed reads its figures from /proc, which only Linux has")
        return
    print(f"review, {CHANNELS} channels at {RATE_HZ} Hz for {seconds} s; load {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as name:
        make_runs(Path(name), seconds)
        for run, what in (("live", "A live run"), ("file", "An NPY file")):
            print(what, flush=True)
            code = f"from {__spec__.name} import review; review({f'{name}/{run}'!r}, {time.time()})"
            environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
            subprocess.run([sys.executable, "-c", code], check=True, env=environment)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
