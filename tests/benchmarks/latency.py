"""From writing the last sample that a pulse needs to reading its feedback, beside a bare echo.

    python -m tests.benchmarks.latency [--duration S] [--transport serial|lsl] [--no-monitor]
                                       [--against PYTHON_OR_FOLDER]

This process is the amplifier: 8 channels at 10 kHz in 1 ms frames, 30 Hz, no trigger. The other is
`rtemg run` with its recorder and monitor, or an echo that only reads the same frames and answers the same
ones. The serial part needs pseudo-terminals.
"""

import gc
import multiprocessing
import os
import select
import tempfile
import time
import uuid
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge import events, native
from tests.benchmarks import versions
from tests.benchmarks.live import CHANNELS, RATE_HZ, prepare, running, summary_in

FRAME = RATE_HZ // 1000
# The monitor's window opens in this time, while samples pile up.
WARM_UP_S = 4
# Well under the 1 % of pulses that the tail is about.
MAX_STOLEN = 0.005


class Serial:
    def __init__(self, simulator, block):
        from hil_sim.link import Link

        self.link, self.decoder = Link(), native.Decoder()
        encoder = native.Encoder(simulator.description)
        hello = encoder.encode(simulator.description)
        parts = np.split(block.counts, len(block.counts) // FRAME)
        self.frames = [encoder.encode(events.Samples(part)) for part in parts]
        self.frames[0] = hello + self.frames[0]
        self.flags = "--serial", self.link.port, "--feedback-serial", "same"

    def echo(self, needed):
        return echo_serial, (
            self.link.port,
            np.cumsum([len(frame) for frame in self.frames])[needed].tolist(),
        )

    def connect(self):
        while not self.link.connected:
            self.link.read(0.1)

    def send(self, index):
        self.link.write(self.frames[index])

    def receive(self, timeout_s):
        data = self.link.read(timeout_s)
        now_s = time.perf_counter()
        return now_s, [
            event.sequence for event in self.decoder.feed(data) if isinstance(event, events.Feedback)
        ]

    def close(self):
        self.link.close()


def echo_serial(name, ends):
    import serial

    figures = np.zeros(CHANNELS, int), np.zeros((CHANNELS, 5))
    answers = [native.encode_feedback(index, 0, 0, *figures) for index in range(len(ends))]
    with serial.Serial(name) as port:
        total = answered = 0
        while select.select([port.fd], [], [], 60)[0]:
            total += len(os.read(port.fd, 16_384))
            while answered < len(ends) and total >= ends[answered]:
                os.write(port.fd, answers[answered])
                answered += 1


class Lsl:
    def __init__(self, simulator, block):
        import pylsl

        self.name = f"latency-{uuid.uuid4().hex[:8]}"
        self.outlet = pylsl.StreamOutlet(
            pylsl.StreamInfo(self.name, "EMG", CHANNELS, RATE_HZ, "double64", "a")
        )
        self.frames = np.split(block.emg_mv, len(block.emg_mv) // FRAME)
        self.flags = "--lsl", self.name, "--feedback-lsl", self.name

    def echo(self, needed):
        return echo_lsl, (self.name, ((needed + 1) * FRAME).tolist())

    def connect(self):
        import pylsl

        (found,) = pylsl.resolve_byprop("name", f"{self.name}-pulses", timeout=120)
        self.inlet = pylsl.StreamInlet(found, as_numpy=True)
        self.inlet.info(10)
        self.inlet.open_stream(10)
        self.origin_s = pylsl.local_clock()

    def send(self, index):
        self.outlet.push_chunk(self.frames[index], self.origin_s + (index + 1) * FRAME / RATE_HZ)

    def receive(self, timeout_s):
        sample, _ = self.inlet.pull_sample(timeout_s)
        return time.perf_counter(), [] if sample is None else [int(sample[0])]

    def close(self):
        self.inlet = self.outlet = None


def echo_lsl(name, ends):
    import pylsl

    (found,) = pylsl.resolve_byprop("name", name, timeout=60)
    inlet = pylsl.StreamInlet(found)
    inlet.info(10)
    inlet.open_stream(10)
    answer = np.zeros(6 + 22 * CHANNELS)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-pulses", "MWave", len(answer), 0, "double64", "b"))
    total = answered = 0
    while count := len(inlet.pull_chunk(60, 2048, min_samples=1, as_numpy=True)[1]):
        total += count
        while answered < len(ends) and total >= ends[answered]:
            answer[0] = answered
            outlet.push_chunk(answer)
            answered += 1


@contextmanager
def echoing(function, arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.terminate()
        process.join()


def stolen_s():
    """For how long the host of a virtual machine has kept its cores from it; 0 where that is not known."""
    stat = Path("/proc/stat")
    return int(stat.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if stat.exists() else 0


def play(transport, needed):
    """The latency in ms of each pulse after the warm-up; NaN if its feedback never came."""
    transport.connect()
    stolen_before_s = stolen_s()
    sent_s, answered_s = np.empty(len(transport.frames)), np.full(len(needed), np.nan)
    start_s = time.perf_counter()
    for index in range(len(sent_s)):
        sent_s[index] = time.perf_counter()
        transport.send(index)
        while True:
            now_s, pulses = transport.receive(
                max(0, start_s + (index + 1) * FRAME / RATE_HZ - time.perf_counter())
            )
            for pulse in pulses:
                answered_s[pulse : pulse + 1] = now_s
            if now_s >= start_s + (index + 1) * FRAME / RATE_HZ:
                break
    if (share := (stolen_s() - stolen_before_s) / (now_s - start_s)) > MAX_STOLEN:
        print(f"  WARNING: the host took {share:.1%} of a core from the next run, which spoils its tail")
    settled_s = max(start_s + WARM_UP_S, np.nanmin(answered_s) + 1)
    return ((answered_s - sent_s[needed]) * 1000)[sent_s[needed] > settled_s]


def describe(name, latency_ms):
    median, tail, worst = np.nanpercentile(latency_ms, [50, 99, 100])
    missing = f"; {np.isfinite(latency_ms).sum()} of {len(latency_ms)} answered"
    print(f"  {name:6} median {median:.3f} ms, 99 % {tail:.3f} ms, worst {worst:.1f} ms{missing}")
    return median, tail


def needed_frames(version, emg_mv):
    """The frame with which each pulse can be reported, and the median time from its stimulus to then."""
    with tempfile.TemporaryDirectory() as folder, version.engine() as engine:
        path = str(Path(folder) / "signal.npz")
        np.savez(path, emg_mv=emg_mv, rate_hz=RATE_HZ)
        samples, reported = np.array([row[:2] for row in engine(path)[1] if row[1] <= len(emg_mv)]).T
    return (reported - 1) // FRAME, np.median(reported - samples) / RATE_HZ * 1000


def added_ms(version, connect, needed, monitor):
    """What a version adds to the echo's median and 99th percentile."""
    with closing(connect()) as transport, echoing(*transport.echo(needed)):
        echo = describe("echo", play(transport, needed))
    with tempfile.TemporaryDirectory() as folder:
        with (
            closing(connect()) as transport,
            running(*transport.flags, "--out", folder, *["--gui"] * monitor, version=version),
        ):
            ours = describe("rtemg", play(transport, needed))
        own = summary_in(folder)["pulse_latency_ms"]
    median, tail = np.subtract(ours, echo)
    print(f"  added  median {median:+.3f} ms, 99 % {tail:+.3f} ms ({versions.load()})")
    print(f"  (by its own clock: median {own['p50']} ms, 99 % {own['p99']} ms)")
    return median, tail


def main():
    parser = versions.parser_for(__doc__)
    parser.add_argument("--duration", type=int, default=30, help="measured seconds of each of the runs")
    parser.add_argument("--transport", choices=("serial", "lsl"), help="by default both")
    parser.add_argument("--no-monitor", action="store_true")
    options = parser.parse_args()
    prepare(versions.chosen(options))
    import hil_sim

    simulator = hil_sim.Simulator(hil_sim.Scenario(RATE_HZ, CHANNELS))
    block = simulator.step((WARM_UP_S + options.duration + 1) * RATE_HZ)
    gc.freeze()
    for name, kind in {"serial": Serial, "lsl": Lsl}.items():
        if options.transport not in (None, name):
            continue
        # The serial protocol carries its scale as a float32, and the engine must see just what rtemg will.
        emg_mv = (
            block.emg_mv
            if name == "lsl"
            else block.counts * float(np.float32(simulator.description.mv_per_count[0]))
        )
        added = []
        for version in versions.chosen(options):
            needed, signal_ms = needed_frames(version, emg_mv[:-RATE_HZ])
            print(
                f"{name}, {version.name}: from the last sample needed, {signal_ms:.1f} ms after the stimulus:"
            )
            added.append(added_ms(version, partial(kind, simulator, block), needed, not options.no_monitor))
        if options.against:
            median, tail = np.divide(*added)
            print(f"{name}: this adds {median:.2f}× as much as other to the median, {tail:.2f}× to the 99 %")


if __name__ == "__main__":
    main()
