"""Real processes and ports for the live tests."""

import json
import math
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd

import hil_sim
import rtemg
from tests.sources.parts import unique_name

# Long enough to compile the engine on a loaded machine.
PATIENCE_S = 240
RATE_HZ = 10_000


@contextmanager
def started(*arguments, **options):
    """`rtemg` in a process of its own, which does not outlive the test."""
    command = [sys.executable, "-W", "error", "-m", "rtemg", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, text=True, encoding="utf-8", errors="replace", **pipes | options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def ended(process, code=0):
    out, err = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == code, err
    assert "Traceback" not in (err or "")
    return out, err


def command(*arguments, code=0, **options):
    with started(*arguments, **options) as process:
        return ended(process, code)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def events_in(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text(encoding="utf-8").splitlines()]


def table_in(folder):
    return pd.read_csv(folder / "pulses.csv")


def simulator(channels=2, **more):
    return hil_sim.Simulator(hil_sim.Scenario(RATE_HZ, channels, **more))


def truth(duration_s, channels=2):
    """The samples of the pulses that such a simulator gives."""
    return np.array([pulse.sample for pulse in simulator(channels).step(round(duration_s * RATE_HZ)).pulses])


@contextmanager
def connected(transport, faults=None, speed=math.inf, signal=None, **options):
    """A simulated device, and a source that is ready to read it."""
    signal = signal or simulator()
    if transport == "lsl":
        with hil_sim.LslDevice(
            signal, unique_name(), speed=min(speed, 5), faults=faults, **options
        ) as device:
            yield device, rtemg.LslSource(device.name, device.marker_name, wait_s=60)
    else:
        rate_hz = signal.description.sample_rate_hz if transport == "lines" else None
        with hil_sim.SerialDevice(signal, transport, speed=speed, faults=faults, **options) as device:
            yield device, rtemg.SerialSource(device.port, transport, sample_rate_hz=rate_hz, wait_s=60)


class Kept:
    """An output that keeps everything."""

    def __init__(self):
        self.steps = []

    def __call__(self, info):
        return self

    def publish(self, step):
        self.steps.append(step)

    def close(self):
        pass

    @property
    def pulses(self):
        return [pulse for step in self.steps for pulse in step.output.pulses]

    @property
    def emg_mv(self):
        return np.concatenate([step.chunk.emg_mv for step in self.steps])
