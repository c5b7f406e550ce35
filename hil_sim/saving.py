"""A simulated run as a file, laid out as a lab's would be."""

import math
import wave
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from hil_sim.settings import Scenario
from hil_sim.simulator import Block, Simulator

FORMAT_VERSION = 1
BLOCK_SAMPLES = 10_000
MAX_WHOLE_BYTES = 2**31 - 2**20  # the most that a MAT variable holds, and these formats are built in memory
MAX_WAV_BYTES = 2**32 - 2**10


def save(scenario: Scenario, duration_s: float, path: Path, *, trigger: bool = True) -> int:
    """Write CSV, NPZ, MAT or WAV, as the name ends, and return the number of pulses.

    WAV holds the ADC's counts alone. The file appears only once it is whole.
    """
    kind = path.suffix.lower()
    if kind not in _WRITERS:
        raise ValueError(f"cannot tell the format of {path.name}; end the name with {', '.join(_WRITERS)}")
    if scenario.joint and kind != ".csv":
        raise ValueError(f"only CSV holds a joint's torque and angle; end {path.name} with .csv")
    if not 0.1 <= duration_s < math.inf:
        raise ValueError(f"duration_s is {duration_s}; give a number of at least 0.1")
    run = _Run(scenario, round(duration_s * scenario.sample_rate_hz), trigger)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            _WRITERS[kind](run, file)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return run.pulses


class _Run:
    def __init__(self, scenario: Scenario, samples: int, trigger: bool) -> None:
        self.scenario, self.samples, self.trigger, self.pulses = scenario, samples, trigger, 0
        self._simulator = Simulator(scenario)
        labels = self._simulator.description.labels
        self.labels, self.sensors = labels[: scenario.channels], labels[scenario.channels :]

    def __iter__(self) -> Iterator[Block]:
        for start in range(0, self.samples, BLOCK_SAMPLES):
            block = self._simulator.step(min(BLOCK_SAMPLES, self.samples - start))
            self.pulses += len(block.pulses)
            yield block

    def check_size(self, value_bytes: int, limit: int) -> None:
        if self.samples * self.scenario.channels * value_bytes > limit:
            raise ValueError(
                f"this format holds at most {limit / 2**30:.0f} GiB; write CSV, or a shorter run"
            )


def _write_csv(run: _Run, file: IO[bytes]) -> None:
    names = ["time_s", *(f"{label} (mV)" for label in run.labels), *run.sensors, *["trigger"] * run.trigger]
    # Enough digits to give back the very numbers that a port would.
    row = "%.7f" + ",%r" * len(run.labels + run.sensors) + ",%d" * run.trigger + "\n"
    file.write(f"{','.join(names)}\n".encode())
    for block in run:
        time_s = (block.start + np.arange(len(block.emg_mv))) / run.scenario.sample_rate_hz
        sensors = [] if block.sensors is None else [block.sensors]
        table = np.column_stack((time_s, block.emg_mv, *sensors, *[block.trigger] * run.trigger))
        file.write((row * len(table) % tuple(table.ravel().tolist())).encode())


def _variables(run: _Run) -> dict[str, Any]:
    run.check_size(8, MAX_WHOLE_BYTES)
    emg_mv, trigger = np.empty((run.samples, len(run.labels))), np.empty(run.samples, np.uint8)
    for block in run:
        rows = slice(block.start, block.start + len(block.emg_mv))
        emg_mv[rows], trigger[rows] = block.emg_mv, block.trigger
    return {
        "format_version": FORMAT_VERSION,
        "emg_mv": emg_mv,
        "sample_rate_hz": float(run.scenario.sample_rate_hz),
        "labels": np.array(run.labels),
    } | ({"trigger": trigger} if run.trigger else {})


def _write_npz(run: _Run, file: IO[bytes]) -> None:
    np.savez(file, **_variables(run))


def _write_mat(run: _Run, file: IO[bytes]) -> None:
    from scipy.io import savemat

    savemat(file, _variables(run), oned_as="column")


def _write_wav(run: _Run, file: IO[bytes]) -> None:
    rate_hz, width = run.scenario.sample_rate_hz, 2 if run.scenario.amplifier.bits <= 16 else 4
    if rate_hz != round(rate_hz):
        raise ValueError(f"WAV cannot hold a rate of {rate_hz:g} Hz; give a whole number, or another format")
    run.check_size(width, MAX_WAV_BYTES)
    with wave.open(file, "wb") as sound:
        sound.setparams((len(run.labels), width, round(rate_hz), run.samples, "NONE", ""))
        for block in run:
            sound.writeframesraw(block.counts.astype(f"i{width}").tobytes())


_WRITERS: dict[str, Callable[[_Run, IO[bytes]], None]] = {
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".wav": _write_wav,
}
