"""Each cause of a stop, as the emulated device on its port sees it. A thread stands in for the engine."""

import contextlib
import itertools
import math
import sys
import threading
import time

import pytest

from hil_sim.stimulators import KINDS, Emulator
from rtemg import Flag, InputError
from rtemg.control import Constant, Controller, Hold, Limits, Rest, State, Stimulation, open_stimulator
from rtemg.control.safety.baseline import LISTEN_S
from tests.control.parts import INFO, RATE_HZ, pulse, step

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
every_kind = pytest.mark.parametrize("kind", KINDS)
every_driver = pytest.mark.parametrize("kind", ["rtemg", "rehastim2", "p24"])
# The ramp is quick, and a loaded test machine gets the longest time to deliver EMG.
LIMITS = Limits(30, max_rise_ma_s=200, stale_s=0.6)


class Rig(contextlib.ExitStack):
    def __init__(self, kind="p24", policy=None, limits=LIMITS, *, current_ma=20, arm=True, on_note=None):
        super().__init__()
        self.notes, self.flowing, self.value, self.seen = [], True, 0.0, True
        self.others, self.steps = [], 0
        self.emulator = self.enter_context(Emulator(kind))
        self.device = self.emulator.device
        self.driver = open_stimulator(kind, self.emulator.port)
        self.controller = Controller(
            self.driver,
            INFO,
            Stimulation(current_ma),
            limits,
            policy,
            arm=arm,
            on_note=on_note or self.notes.append,
        )
        self.done = threading.Event()
        engine = threading.Thread(target=self.publish)
        engine.start()
        self.callback(engine.join)
        self.callback(self.done.set)
        self.enter_context(self.controller)

    def publish(self):
        began_s, start = time.monotonic() - LISTEN_S, 0  # as if it had been listening already
        while not self.done.wait(0.02):
            samples = round((time.monotonic() - began_s) * RATE_HZ) - start
            pulses = [pulse(0, start, seen=self.seen)] if self.device.output.current_ma else []
            pulses += self.others
            if self.flowing:
                self.steps += 1
                self.controller.publish(step(start, samples, pulses, value=self.value))
            start += samples

    def running(self):
        """Wait for the set current, and return when it came."""
        return self.device.wait_for(lambda change: change.current_ma >= 20).time_s

    def ends(self, state, words, cause="stop"):
        """The device went off by `cause`, for good, and the log says why."""
        off = self.device.wait_for(lambda change: not change.current_ma, after_s=self.running())
        assert self.controller.wait(30)
        self.close()
        assert off.cause == cause
        assert not any(change.current_ma for change in self.device.history if change.time_s > off.time_s)
        assert self.controller.state is state
        assert words in self.controller.reason
        assert self.controller.current_ma == 0
        return off


@every_kind
def test_a_run_ramps_from_zero_and_ends_with_stop_and_all_of_it_is_logged(kind):
    with Rig(kind) as rig:
        rig.running()
        rig.controller.close()
        rig.ends(State.STOPPED, "the run has ended")
    given = [change for change in rig.device.history if change.current_ma]
    assert [change.current_ma for change in given] == sorted({change.current_ma for change in given})
    assert given[0].current_ma < 20 == given[-1].current_ma
    assert all(change.width_us == 300 and 29.8 < change.rate_hz <= 30 for change in given)
    commands = [note for note in rig.notes if note.kind == "command"]
    assert [note.values["current_ma"] for note in commands] == [*(change.current_ma for change in given), 0]
    for before, after in itertools.pairwise(note.values for note in commands[:-1]):
        # The note is made just after the decision, so its time may be a little late.
        assert after["current_ma"] - before["current_ma"] <= 200 * (
            after["monotonic_s"] - before["monotonic_s"] + 0.05
        )
    assert commands[-1].text == "Stop: the run has ended"
    states = [note.values["state"] for note in rig.notes if "state" in note.values]
    assert states == ["waiting", "resting", "ramping", "running", "stopped"]


def test_a_rehastim2_is_never_left_an_odd_current_to_round_up():
    with Rig("rehastim2", lambda now: 99, Limits(23, max_rise_ma_s=200, stale_s=0.6), current_ma=21) as rig:
        rig.device.wait_for(lambda change: change.current_ma >= 22)
    assert max(change.current_ma for change in rig.device.history) == 22


def test_without_arming_the_device_hears_nothing_but_stop():
    with Rig(arm=False) as rig, pytest.raises(TimeoutError):
        rig.device.wait_for(lambda change: change.current_ma, timeout_s=0.5)
    assert [change.cause for change in rig.device.history] == ["power on", "stop", "stop", "power off"]


@every_driver
def test_a_stalled_engine_ends_the_keep_alives_and_returning_data_restarts_nothing(kind):
    with Rig(kind) as rig:
        rig.running()
        keep_alive, fed_at = rig.driver.keep_alive, []
        rig.driver.keep_alive = lambda must_stop: fed_at.append(rig.steps) or keep_alive(must_stop)
        rig.flowing = False
        assert rig.controller.wait(30)
        last_step, rig.flowing = rig.steps, True
        rig.ends(State.FAULT, "no fresh EMG")
    # Six would be due. One answers the last step, and one that answers the step before may be under way.
    assert fed_at.count(last_step) <= 2


def test_rows_of_nan_are_not_fresh_emg():
    with Rig() as rig:
        rig.running()
        rig.value = math.nan
        rig.ends(State.FAULT, "only gaps")


@pytest.mark.parametrize("policy", [Rest, Hold])
def test_pulses_that_do_not_show_stop_a_closed_loop(policy):
    with Rig(policy=policy()) as rig:
        rig.running()
        rig.seen = False
        rig.ends(State.FAULT, "do not show in the EMG")


def test_pulses_for_another_muscle_neither_block_a_rise_nor_pass_for_our_train():
    asked = []
    with Rig(policy=lambda now: asked.append(now.pulse) or 25) as rig:
        rig.others = [pulse(flags=[Flag.OTHER_MUSCLE, 0], train=1, blanked_ms=1)]
        rig.device.wait_for(lambda change: change.current_ma == 25)
        rig.seen = False
        rig.ends(State.FAULT, "do not show in the EMG")
    assert {pulse.train for pulse in asked if pulse} == {0}


def test_pulses_that_do_not_show_give_constant_a_warning():
    warned = threading.Event()
    with Rig(
        policy=Constant(), on_note=lambda note: note.values.get("cause") == "unseen" and warned.set()
    ) as rig:
        rig.running()
        rig.seen = False
        assert warned.wait(30)
        assert rig.device.output.current_ma == 20


@pytest.mark.parametrize(
    ("kind", "error", "words"),
    [
        *((kind, "electrode", "electrode") for kind in KINDS),
        ("rehastim2", "emergency stop", "emergency switch"),
        ("rtemg", "emergency stop", "emergency stop"),
        ("p24", "hardware", "pulse time out"),
    ],
)
def test_a_device_error_latches_although_its_cause_goes_away(kind, error, words):
    with Rig(kind) as rig:
        rig.running()
        rig.device.fail(error)
        failed_s = rig.device.wait_for(lambda change: change.cause == error).time_s
        rig.device.fail(None)
        rig.device.wait_for(lambda change: change.cause == "stop", after_s=failed_s)
        rig.ends(State.FAULT, words, cause=error)


@every_driver
def test_a_lost_port_is_a_fault_and_the_watchdog_ends_the_train(kind):
    with Rig(kind) as rig:
        rig.running()
        rig.emulator.unplug()
        rig.ends(State.FAULT, "lost its port", cause="watchdog")
    assert any("Stop was not confirmed" in note.text for note in rig.notes)


def test_a_device_that_stops_answering_is_still_sent_stop():
    with Rig("rehastim2") as rig:
        rig.running()
        rig.device.mute = True
        rig.ends(State.FAULT, "did not answer")


def test_a_stop_that_is_not_confirmed_is_a_fault():
    with Rig("rtemg") as rig:
        rig.running()
        rig.device.deaf = True
        rig.controller.stop("enough")
        rig.ends(State.FAULT, "Stop was not confirmed", cause="watchdog")


@pytest.mark.parametrize(
    ("misdeed", "words"),
    [
        (lambda rig: math.nan, "asked for nan mA"),
        (lambda rig: 1 / 0, "the policy raised ZeroDivisionError"),
        (lambda rig: sys.exit(), "the policy raised SystemExit"),
        (lambda rig: None, "the policy raised TypeError"),
        (lambda rig: rig.done.wait() and 20, "the policy has not answered"),
    ],
)
def test_a_policy_that_fails_or_hangs_is_a_fault(misdeed, words):
    due = threading.Event()
    with Rig(policy=lambda now: misdeed(rig) if due.is_set() else 20) as rig:
        rig.running()
        due.set()
        rig.ends(State.FAULT, words)


def test_an_exception_in_the_users_program_is_a_fault():
    with contextlib.suppress(KeyError), Rig() as rig:
        rig.running()
        raise KeyError("typo")
    rig.ends(State.FAULT, "the program raised KeyError")


def test_a_log_that_fails_is_a_fault():
    def write(note):
        if note.values.get("current_ma") == 20:
            rig.running()
            raise OSError("the disk is full")

    with Rig(on_note=write) as rig:
        rig.ends(State.FAULT, "the disk is full")


def test_a_log_that_hangs_does_not_delay_stop():
    released = threading.Event()
    with Rig(on_note=lambda note: released.wait()) as rig:
        rig.running()
        rig.controller.stop("the button")
        assert rig.controller.wait(30)
        released.set()
        rig.ends(State.STOPPED, "the button")


def test_the_run_time_limit_stops_it():
    with Rig(limits=Limits(30, max_rise_ma_s=200, max_run_s=1, stale_s=0.6)) as rig:
        rig.ends(State.STOPPED, "run time limit")


@every_kind
def test_a_rest_is_a_stop_after_which_the_train_can_start_again(kind):
    resting = threading.Event()
    with Rig(kind, lambda now: 0 if resting.is_set() else 20) as rig:
        on_s = rig.running()
        resting.set()
        off_s = rig.device.wait_for(lambda change: change.cause == "stop", after_s=on_s).time_s
        resting.clear()
        assert rig.device.wait_for(lambda change: change.current_ma, after_s=off_s).current_ma < 20
        rig.device.wait_for(lambda change: change.current_ma == 20, after_s=off_s)


def test_the_wrong_kind_of_stimulator_is_reported_and_gives_nothing():
    with (
        Emulator("rehastim2") as emulator,
        pytest.raises(InputError, match=r"P24 did not answer.*switched on"),
    ):
        open_stimulator("p24", emulator.port)
    assert not any(change.current_ma for change in emulator.device.history)
    with pytest.raises(InputError, match="choose from rtemg, rehastim2, p24, rehamove3"):
        open_stimulator("ds8r", "COM1")
