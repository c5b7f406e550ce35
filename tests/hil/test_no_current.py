"""Paths on which stimulation must not start, resume or go on, as the emulated device sees them."""

import math
import sys
import time
from contextlib import closing

import numpy as np
import pylsl
import pytest

import hil_sim
import rtemg
from firmware_bridge import events as ev
from firmware_bridge import native
from hil_sim.link import Link
from hil_sim.stimulators import Emulator
from rtemg.control import Dose, Hold, Limits, Rest, SerialFeedback, State, Stimulation, open_stimulator
from rtemg.control.drivers.base import never
from rtemg.control.drivers.native import Native
from rtemg.ports.serial import Port
from rtemg.view import monitor
from tests.control.parts import INFO, pulse, step
from tests.control.policies.test_policies import play
from tests.hil.rig import Kept, simulator
from tests.hil.test_session import Window
from tests.hil.test_stop_causes import Rig
from tests.sources.parts import unique_name

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")


def armed(emulator, policy=None):
    limits = Limits(30, max_rise_ma_s=200, stale_s=0.6)
    return rtemg.Stimulator("p24", emulator.port, Stimulation(20), limits, policy, arm=True)


def most_ma(emulator):
    return max(change.current_ma for change in emulator.device.history)


def test_samples_that_waited_in_lsls_buffer_start_nothing():
    """The amplifier dies while the outputs are still being opened."""
    name = unique_name()
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EMG", 1, 2000, "float32", name))

    def slow_output(info):
        outlet.push_chunk(np.random.default_rng(0).normal(size=(2200, 1)))
        time.sleep(0.8)
        return Kept()

    with Emulator("p24") as emulator:
        source = rtemg.LslSource(name, wait_s=60, reconnect_s=0)
        session = rtemg.Session(source, outputs=[slow_output], stimulator=armed(emulator))
        with pytest.raises(rtemg.RunError, match="sent nothing"):
            session.run()
    assert session.samples == 2200
    assert most_ma(emulator) == 0


def test_samples_whose_stamps_are_old_start_nothing_however_promptly_they_arrive():
    name, notes = unique_name(), []
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EMG", 1, 2000, "float32", name))
    first_s = pylsl.local_clock() - 5

    class Echo(Kept):
        """Sends the next 0.1 s whenever the last has been taken in."""

        sent = 0

        def publish(self, step=None):
            if step is None or self.sent == step.start + len(step.chunk.emg_mv) < 6400:
                stamps_s = first_s + np.arange(self.sent, self.sent + 200) / 2000
                outlet.push_chunk(np.random.default_rng(self.sent).normal(size=(200, 1)), stamps_s.tolist())
                self.sent += 200

    with Emulator("p24") as emulator:
        echo = Echo()
        rtemg.Session(
            rtemg.LslSource(name, wait_s=60),
            duration_s=3.2,
            on_note=notes.append,
            outputs=[lambda info: echo.publish() or echo],
            stimulator=armed(emulator),
        ).run()
    assert most_ma(emulator) == 0
    assert any("has not started, as the EMG is" in note.text for note in notes)


def test_a_monitor_closed_while_the_stimulator_connects_starts_nothing(monkeypatch):
    class Closed(Window):
        def __call__(self, info, **buttons):
            buttons["on_closed"]()
            return self

    monkeypatch.setattr(monitor, "Monitor", Closed())
    with Emulator("p24") as emulator, hil_sim.SerialDevice(simulator(train=None)) as amplifier:
        source = rtemg.SerialSource(amplifier.port)
        with pytest.raises(rtemg.RunError, match="the monitor was closed"):
            rtemg.Session(source, duration_s=1.5, stimulator=armed(emulator), gui=True).run()
    assert most_ma(emulator) == 0


def test_a_stored_recording_cannot_drive_a_stimulator(tmp_path):
    np.save(tmp_path / "emg.npy", simulator().step(5000).emg_mv)
    source = rtemg.ReplaySource(rtemg.read(tmp_path / "emg.npy", sample_rate_hz=10_000))
    with Emulator("p24") as emulator, pytest.raises(rtemg.InputError, match="recording"):
        rtemg.Session(source, stimulator=armed(emulator, Hold())).run()
    assert most_ma(emulator) == 0


def test_hold_stops_when_only_other_channels_show_its_pulses():
    class Loose(hil_sim.Simulator):
        def read(self, samples):
            emg_mv, syncs = super().read(samples)
            emg_mv[:, 0] = np.random.default_rng(self.position).normal(0, 0.01, samples)
            return emg_mv, syncs

    muscle = Loose(hil_sim.Scenario(5000, 2, train=None))
    with Emulator("p24", muscle) as emulator, hil_sim.SerialDevice(muscle) as amplifier:
        session = rtemg.Session(
            rtemg.SerialSource(amplifier.port),
            duration_s=3,
            on_note=lambda note: note.values.get("state") == "fault" and session.stop(),
            stimulator=armed(emulator, Hold()),
        )
        with pytest.raises(rtemg.RunError, match="do not show in the EMG"):
            session.run()


@pytest.mark.parametrize("kind", ["p24", "rehamove3"])
def test_an_update_does_not_restart_a_device_that_an_electrode_has_stopped(kind):
    with Emulator(kind) as emulator, closing(open_stimulator(kind, emulator.port)) as driver:
        driver.stimulate(0, Dose(10, 300), 30, never)
        emulator.device.fail("electrode")
        emulator.device.wait_for(lambda change: change.cause == "electrode")
        emulator.device.fail(None)
        with pytest.raises(rtemg.RunError, match="electrode"):
            driver.stimulate(0, Dose(11, 300), 30, never)
    assert most_ma(emulator) == 10


def test_a_computer_that_has_slept_does_not_go_on(monkeypatch):
    """The monotonic clock stands still meanwhile on Linux and macOS, so only the date shows it."""
    with Rig() as rig:
        rig.running()
        unix_s = time.time
        monkeypatch.setattr(time, "time", lambda: unix_s() + 60)
        rig.device.wait_for(lambda change: change.cause == "stop", 30, rig.running())
        rig.ends(State.FAULT, "slept")


@pytest.mark.parametrize("kind", [Hold, Rest])
def test_a_policy_that_remembers_an_earlier_run_starts_nothing(kind):
    policy = kind()
    play(policy, 60, lambda time_s, dose: {"amplitude_mv": 2 - time_s / 100})
    with Rig(policy=policy) as rig:
        assert rig.controller.wait(30)
    assert "new instance" in rig.controller.reason
    assert most_ma(rig.emulator) == 0


def test_feedback_that_clogs_a_shared_port_leaves_room_for_stop():
    with closing(Link()) as device, closing(Port(device.port, 115_200)) as port:
        port.counter_at = int
        feedback = SerialFeedback(INFO, port)
        while feedback.dropped < 10:
            feedback.publish(step(pulses=[pulse(fatigue=math.nan)]))
        assert port.write(native.encode(ev.Stop(7)))
        decoder, deadline_s = native.Decoder(), time.monotonic() + 60
        while ev.Stop(7) not in decoder.feed(device.read(0.1)):
            assert time.monotonic() < deadline_s
    assert decoder.bad_frames == 0


def test_a_driver_that_breaks_while_it_stops_is_a_fault(monkeypatch):
    with Rig("rtemg") as rig:
        rig.running()
        monkeypatch.setattr(Native, "stop", lambda driver: 1 / 0)
    assert rig.controller.state is State.FAULT
    assert "Stop was not confirmed" in rig.controller.reason
