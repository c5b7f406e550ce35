"""A long closed loop in real time, through two ports: is nothing lost, is memory flat, are the waves valid?

    python -m tests.benchmarks.loop_soak [--minutes M]

`rtemg run` drives two simulated muscles through an emulated P24, in alternating bursts under `hold`, and
reads their EMG at 10 kHz with no trigger. Memory is read from /proc, so this needs Linux.
"""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

import hil_sim
from hil_sim.stimulators import Emulator
from tests.benchmarks.live import RATE_HZ, prepare, running, summary_in
from tests.benchmarks.soak import SETTLED_S, free_disk, resident_mb

RIG = """
[stimulator]
current_ma = 30
max_current_ma = 60
max_run_s = 1e6
stale_s = 0.6
on_s = 2
off_s = 2

[policy]
name = "hold"

[[output]]
channel = 1
emg_channel = "emg1"

[[output]]
channel = 2
emg_channel = "emg2"
phase_s = 2
"""


class Counting(hil_sim.Simulator):
    def __init__(self):
        muscle = hil_sim.Muscle(tire_s=60, recover_s=20)
        super().__init__(
            hil_sim.Scenario(
                RATE_HZ, 2, train=None, muscle=muscle, others=(hil_sim.Output((1,), None, muscle),)
            )
        )
        self.given = Counter()

    def step(self, samples):
        block = super().step(samples)
        self.given.update(pulse.output for pulse in block.pulses)
        return block


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=60)
    duration_s, muscles, memory_mb = 60 * parser.parse_args().minutes, Counting(), []
    prepare()
    with (
        tempfile.TemporaryDirectory() as folder,
        Emulator("p24", muscles) as p24,
        hil_sim.SerialDevice(muscles, sync=False) as amplifier,
    ):
        (rig := Path(folder) / "rig.toml").write_text(RIG)
        ports = "--serial", amplifier.port, "--stimulator", f"p24:{p24.port}"
        with running(*ports, "--config", rig, "--arm", "--duration", duration_s, "--out", folder) as process:
            while process.poll() is None:
                if SETTLED_S < amplifier.position / RATE_HZ < duration_s - 1:
                    memory_mb.append(resident_mb(process))
                free_disk(Path(folder) / "recording.xdf")
                time.sleep(0.5)
        summary = summary_in(folder)
    print(f"{summary['duration_s']:g} s; stimulation ended because {summary['stimulator']['reason']}")
    print(f"  {summary['link']['lost_samples']} samples lost, {summary['dropped_feedback']} messages dropped")
    for output, (label, channel) in enumerate(summary["channels"].items()):
        valid, given = channel["valid_pulses"], muscles.given[output]
        print(f"  {label}: {valid} valid of {given} stimuli, {valid / given:.1%}")
    if memory_mb:
        growth = max(memory_mb) / memory_mb[0] - 1
        print(f"  memory after the first minute: {memory_mb[0]:.0f} MB, at most {growth:+.1%} later")
    print(f"  latency in ms: {summary['latency_ms']}", *summary["warnings"][:10], sep="\n  ")


if __name__ == "__main__":
    main()
