"""Builds the reference firmware and runs it on an emulated Uno."""

import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import serial

import firmware_bridge
from firmware_bridge import events as ev
from firmware_bridge import native

SOURCE = Path(firmware_bridge.__file__).with_name("firmware")
TIMEOUT_S = 90


def make(folder, target, *variables, tools=()):
    """Build one of the Makefile's targets, or skip the test for want of a tool."""
    if sys.platform == "win32":
        pytest.skip("the firmware's tests need a POSIX system")
    if missing := [tool for tool in ("make", "cc", *tools) if not shutil.which(tool)]:
        pytest.skip(f"the firmware's toolchain is not installed: no {', '.join(missing)}")
    command = ["make", "-C", SOURCE, f"BUILD={folder}", *variables, folder / target]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if "simavr/avr_adc.h" in done.stderr:
        pytest.skip("the firmware's toolchain is not installed: no libsimavr-dev")
    assert done.returncode == 0, done.stderr
    return folder / target


class Trigger(NamedTuple):
    time_us: float
    width_us: float
    level: int


class Uno:
    """The emulator's process, and what it has seen on the pins."""

    def __init__(self, emulator, firmware, folder, pin_mv=(2500,), sync=False):
        signal = folder / "signal.u16"
        (np.round(pin_mv).astype(np.uint16) | np.asarray(sync, np.uint16) << 15).tofile(signal)
        self._process = subprocess.Popen(
            [emulator, firmware, signal], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.port = self._process.stdout.readline().strip()
        self.triggers, self.outputs = [], [(0, 0, 0)]
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        for line in self._process.stdout:
            time_us, kind, *values = line.split()
            if kind == "trigger":
                self.triggers.append(Trigger(float(time_us), float(values[0]), int(values[1])))
            else:
                self.outputs.append(tuple(map(int, values)))

    def tell(self, letter):
        self._process.stdin.write(letter)
        self._process.stdin.flush()

    def close(self):
        """Ends the emulation; `triggers` and `outputs` are complete after this."""
        self._process.stdin.close()
        code = self._process.wait(TIMEOUT_S)
        self._reader.join()
        self._process.stdout.close()
        assert code == 0


class Host:
    """A bare host on the Uno's port, which keeps time by the Uno's samples."""

    def __init__(self, port):
        self.serial = serial.Serial(port, 1_000_000, timeout=0.02)
        self.decoder, self.events, self._sequence = native.Decoder(), [], 0
        self.send(ev.Query())
        self.until(lambda: self.all(ev.Status))

    def all(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def send(self, event):
        self.serial.write(native.encode(event))

    def until(self, condition):
        deadline = time.monotonic() + TIMEOUT_S
        while not (found := condition()):
            assert time.monotonic() < deadline, "the Uno did not get there in time"
            self.events += self.decoder.feed(self.serial.read(max(1, self.serial.in_waiting)))
        return found

    def listen(self, duration_s):
        end = self.decoder.position + duration_s * 10_000
        self.until(lambda: self.decoder.position >= end)

    def command(self, kind, *fields, sequence=None):
        """Send a command and return its Ack."""
        self._sequence += 1
        count = len(self.all(ev.Ack))
        self.send(kind(self._sequence if sequence is None else sequence, *fields))
        return self.until(lambda: self.all(ev.Ack)[count:])[0]

    def arm(self, watchdog_ms=2000):
        token = self.command(ev.Stop).token
        assert self.command(ev.Arm, token, watchdog_ms).result == ev.Result.OK
        return token

    def fault(self):
        return self.until(lambda: [status for status in self.all(ev.Status) if status.fault])[0]
