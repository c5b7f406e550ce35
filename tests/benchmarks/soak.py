"""Long runs of `rtemg run` through a port: is memory flat, is no sample lost, do pulse times stay right?

    python -m tests.benchmarks.soak [--fast-hours H] [--real-minutes M] [--folder DIR]

Both runs have 8 channels at 10 kHz, no trigger, and write all their files. Four muscles lie under two
channels each, and are stimulated at 30 Hz in overlapping bursts, as in cycling. The recording would take
2.5 GB for each hour of signal, so what has been written of it is thrown away as the run goes. Memory is read
from /proc, so this needs Linux.
"""

import argparse
import csv
import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.live import CHANNELS, RATE_HZ, prepare, running, summary_in

# Whole cycles of the bursts, so that the signal can be played again and again. Simulating all of it would
# take longer than processing it.
LOOP_S, TRAIN_HZ = 20, 30
MUSCLES, BURST_S = 4, (0.39, 0.61)
# From one muscle's burst to the next one's. Their pulses then lie a quarter of a period apart.
TURN_S = 7.25 / TRAIN_HZ
# A reported pulse is a stimulus's if it lies this near.
NEAR_MS = 2
SETTLED_S = 60
MAX_RECORDING_BYTES = 200_000_000


class Looped:
    def __init__(self):
        import hil_sim

        muscle = hil_sim.Muscle(tire_s=math.inf, potentiation=0)
        # The last burst ends before the loop does.
        first, *trains = (
            hil_sim.Train(rate_hz=TRAIN_HZ, start_s=0.05 + k * TURN_S, stop_s=LOOP_S - 0.1, burst_s=BURST_S)
            for k in range(MUSCLES)
        )
        others = tuple(hil_sim.Output((2 * k, 2 * k + 1), train, muscle) for k, train in enumerate(trains, 1))
        scenario = hil_sim.Scenario(RATE_HZ, CHANNELS, train=first, muscle=muscle, others=others)
        simulator = hil_sim.Simulator(scenario)
        block = simulator.step(LOOP_S * RATE_HZ)
        self.description, self.span_mv = simulator.description, simulator.span_mv
        self.emg_mv, self.position = block.emg_mv, 0
        self.times_s = np.sort([pulse.time_s for pulse in block.pulses])

    def stimuli_s(self, duration_s):
        times_s = np.add.outer(np.arange(0, duration_s, LOOP_S), self.times_s).ravel()
        return times_s[times_s < duration_s]

    def read(self, samples):
        self.position += samples
        return self.emg_mv.take(np.arange(self.position - samples, self.position), axis=0, mode="wrap"), []


def resident_mb(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / 1e6


def free_disk(recording):
    """The recorder goes on at its own offset, so the file keeps its length, with a hole for its past."""
    if recording.exists() and recording.stat().st_blocks * 512 > MAX_RECORDING_BYTES:
        os.truncate(recording, 0)


def soak(duration_s, speed, parent):
    import hil_sim

    signal, memory = Looped(), []
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        recording = Path(folder) / "recording.xdf"
        with (
            hil_sim.SerialDevice(signal, speed=speed, duration_s=duration_s) as device,
            running("--serial", device.port, "--duration", duration_s, "--out", folder) as process,
        ):
            start_s = time.monotonic()
            while not device.wait(0.2) and process.poll() is None:
                memory.append((time.monotonic() - start_s, device.position / RATE_HZ, resident_mb(process)))
                free_disk(recording)
            elapsed_s = time.monotonic() - start_s
            if process.wait():
                raise SystemExit(f"the run failed: {summary_in(folder)['error']}")
        summary, recorded = summary_in(folder), recording.stat().st_size
        with (Path(folder) / "pulses.csv").open() as file:
            times_s, valid = [], 0
            for row in csv.reader(file):
                valid += row[3] == "1"
                if row[2] == "emg1":
                    times_s.append(float(row[1]))

    print(f"{duration_s:g} s of signal in {elapsed_s:.0f} s, {duration_s / elapsed_s:.1f} times real time")
    link = summary["link"]
    print(f"  samples: {summary['samples']} of {round(duration_s * RATE_HZ)}, {link['lost_samples']} lost")
    print(f"  recording: {recorded / 1e9:.2f} GB, {recorded / summary['samples']:.1f} bytes for each sample")
    true_s = signal.stimuli_s(duration_s)
    nearest = np.searchsorted((true_s[1:] + true_s[:-1]) / 2, times_s)
    error_ms = (times_s - true_s[nearest]) * 1000
    near = np.abs(error_ms) < NEAR_MS
    found, error_ms = len(np.unique(nearest[near])), error_ms[near]
    print(f"  pulses: {found} of {len(true_s)} stimuli found, and {len(times_s) - found} that were none")
    print(f"  waves: {valid} valid, of {len(true_s) * CHANNELS // MUSCLES} on the muscles' own channels")
    loop = len(signal.times_s)
    first, last = np.median(error_ms[:loop]), np.median(error_ms[-loop:])
    middle, worst = np.percentile(np.abs(error_ms), (50, 100))
    print(f"  pulse times: drift {last - first:+.4f} ms, median error {middle:.3f} ms, worst {worst:.3f} ms")
    settled = [mb for _, signal_s, mb in memory if signal_s >= SETTLED_S]
    if settled:
        growth = (max(settled) / settled[0] - 1) * 100
        print(
            f"  memory after the first minute of signal: {settled[0]:.0f} MB, at most {growth:+.1f} % later"
        )
    if speed == 1:
        print(f"  latency in ms: {summary['latency_ms']}\n  backlog in ms: {summary['backlog_ms']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--fast-hours", type=float, default=4, help="of signal, as fast as it is read")
    parser.add_argument("--real-minutes", type=float, default=10, help="in real time")
    parser.add_argument("--folder", help="where the files go meanwhile")
    options = parser.parse_args()
    prepare()
    for duration_s, speed in ((options.fast_hours * 3600, math.inf), (options.real_minutes * 60, 1)):
        if round(duration_s):
            soak(round(duration_s), speed, options.folder)


if __name__ == "__main__":
    main()
