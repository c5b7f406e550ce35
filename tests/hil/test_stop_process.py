"""What the emulated stimulator sees when a real `rtemg run` is interrupted, killed, frozen or cut off."""

import contextlib
import json
import signal
import subprocess
import sys

import pytest

import hil_sim
from hil_sim.stimulators import Emulator, RtemgStimulator

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals and POSIX signals")
TIMEOUT_S = 200  # the first start compiles the engine


class Run(contextlib.ExitStack):
    """A process that is stimulating at its set current. An rtemg stimulator shares the EMG's port."""

    def __init__(self, kind, folder):
        super().__init__()
        self.kind, self.folder = kind, folder

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            simulator = hil_sim.Simulator(hil_sim.Scenario(sample_rate_hz=4000, train=None))
            shared = RtemgStimulator(simulator) if self.kind == "rtemg" else None
            self.amplifier = stack.enter_context(hil_sim.SerialDevice(simulator, stimulator=shared))
            emulator = None if shared else stack.enter_context(Emulator(self.kind, simulator))
            self.device = shared or emulator.device
            (self.folder / "rig.toml").write_text("[stimulator]\nstale_s = 0.6\nmax_rise_ma_s = 100\n")
            command = [sys.executable, "-m", "rtemg", "run", "--serial", self.amplifier.port]
            command += ["--out", self.folder / "run", "--config", self.folder / "rig.toml"]
            command += ["--stimulator", f"{self.kind}:{'same' if shared else emulator.port}"]
            command += ["--current-ma", "20", "--max-current-ma", "30", "--arm"]
            self.process = stack.enter_context(subprocess.Popen(command))
            stack.callback(self.process.kill)
            self.on_s = self.device.wait_for(lambda change: change.current_ma == 20, TIMEOUT_S).time_s
            self.push(stack.pop_all())
        return self

    def off(self):
        return self.device.wait_for(lambda change: not change.current_ma, after_s=self.on_s)

    def assert_ended(self, code):
        assert self.process.wait(TIMEOUT_S) == code
        assert not any(
            change.current_ma for change in self.device.history if change.time_s > self.off().time_s
        )

    def log(self):
        return [
            json.loads(line)["text"] for line in (self.folder / "run/events.jsonl").read_text().splitlines()
        ]


@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [("rtemg", "SIGINT", "Ctrl-C"), ("p24", "SIGTERM", "SIGTERM"), ("p24", "SIGTSTP", "SIGTSTP")],
)
def test_a_request_to_end_sends_stop_and_is_logged(tmp_path, kind, name, words):
    with Run(kind, tmp_path) as run:
        run.process.send_signal(getattr(signal, name))
        assert run.off().cause == "stop"
        run.assert_ended(0)
    assert any(text.startswith("Stop: ") and words in text for text in run.log())


@pytest.mark.parametrize("kind", ["rtemg", "rehastim2"])
def test_a_killed_process_trips_the_watchdog(tmp_path, kind):
    with Run(kind, tmp_path) as run:
        run.process.kill()
        assert run.off().cause == "watchdog"


def test_a_frozen_process_trips_the_watchdog_and_does_not_go_on_when_it_thaws(tmp_path):
    # The P24 is the hard case: any update would start it again.
    with Run("p24", tmp_path) as run:
        run.process.send_signal(signal.SIGSTOP)
        assert run.off().cause == "watchdog"
        run.process.send_signal(signal.SIGCONT)
        run.device.wait_for(lambda change: change.cause == "stop", after_s=run.on_s)
        run.process.terminate()
        run.assert_ended(1)
    assert any(text.startswith("Stop: no fresh EMG") for text in run.log())


def test_losing_the_emgs_port_sends_stop_and_its_return_restarts_nothing(tmp_path):
    with Run("rehamove3", tmp_path) as run:
        run.amplifier.unplug()
        assert run.off().cause == "stop"
        run.amplifier.replug()
        with pytest.raises(TimeoutError):
            run.device.wait_for(lambda change: change.current_ma, timeout_s=1.5, after_s=run.off().time_s)
        run.process.terminate()
        run.assert_ended(1)
