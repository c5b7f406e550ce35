"""Several outputs, from the driver through the wire format to the simulated muscles."""

import contextlib
import time

import numpy as np
import pytest

import hil_sim
from hil_sim.stimulators import RtemgStimulator
from hil_sim.stimulators.p24 import P24, RehaMove3
from hil_sim.stimulators.rehastim2 import RehaStim2
from rtemg import InputError, RunError
from rtemg.control import Dose, Limits, Stimulation
from rtemg.control.drivers import hasomed
from rtemg.control.drivers.base import Interrupted, never
from rtemg.control.drivers.native import Native
from rtemg.control.settings import fit

PAIRS = {
    "rehastim2": (hasomed.RehaStim2, RehaStim2),
    "p24": (hasomed.P24, P24),
    "rehamove3": (hasomed.RehaMove3, RehaMove3),
    "rtemg": (Native, RtemgStimulator),
}
hasomeds = pytest.mark.parametrize("kind", ["rehastim2", "p24", "rehamove3"])


class Cable:
    """Joins a driver to an emulated device whose clock stands still."""

    def __init__(self, device):
        self.device, self.sent, self.now_s = device, b"", time.monotonic()

    def write(self, data):
        self.sent += data
        return True

    def read(self, timeout_s):
        sent, self.sent = self.sent, b""
        return self.device.exchange(sent, self.now_s), self.now_s

    def close(self):
        pass


def connected(kind, muscles=3):
    others = tuple(hil_sim.Output((n,), train=None) for n in range(1, muscles))
    simulator = hil_sim.Simulator(hil_sim.Scenario(4000, muscles, train=None, others=others))
    device = PAIRS[kind][1](simulator)
    driver = PAIRS[kind][0](Cable(device))
    driver.connect()
    return driver, device, simulator


def trains(*currents_ma, period_ms=25):
    return {channel: (Dose(ma, 300), period_ms) for channel, ma in enumerate(currents_ma)}


def given(simulator):
    return {pulse.output: pulse.current_ma for pulse in simulator.step(400).pulses}


@hasomeds
def test_each_output_drives_its_own_muscle_and_can_fall_silent_alone(kind):
    driver, device, simulator = connected(kind)
    for currents_ma in [(20, 0, 30), (0, 24, 30), (0, 24, 0), (0, 0, 0), (22, 0, 0)]:
        driver.stimulate_outputs(trains(*currents_ma), never)
        driver.keep_alive(never)
        assert given(simulator) == {output: ma for output, ma in enumerate(currents_ma) if ma}
        assert bool(device.output.current_ma) == any(currents_ma)
    assert [change.current_ma for change in device.history_of(0)] == [20, 0, 22]
    assert device.wait_for(lambda change: change.current_ma, 0, channel=2).current_ma == 30
    driver.stop()
    assert given(simulator) == {}


@hasomeds
def test_an_output_that_joins_later_keeps_to_its_slot(kind):
    driver, _, simulator = connected(kind)
    simulator.step(37)
    driver.stimulate_outputs(trains(20, 0, 0), never)
    first = simulator.step(133).pulses
    driver.stimulate_outputs(trains(20, 20, 20), never)
    pulses = first + simulator.step(400).pulses
    assert first[0].sample == 37
    assert {pulse.output for pulse in pulses} == {0, 1, 2}
    periods = np.array([pulse.time_s - first[0].time_s - 1.5e-3 * pulse.output for pulse in pulses]) / 0.025
    assert periods == pytest.approx(periods.round())


@pytest.mark.parametrize("kind", ["p24", "rehamove3"])
def test_outputs_can_have_their_own_rates(kind):
    driver, _, simulator = connected(kind)
    driver.stimulate_outputs({2: (Dose(10.5, 200), 50), 0: (Dose(20, 300), 20)}, never)
    pulses = [(pulse.output, pulse.current_ma, pulse.width_us) for pulse in simulator.step(3990).pulses]
    assert sorted(pulses) == [(0, 20, 300)] * 50 + [(2, 10.5, 200)] * 20


@hasomeds
@pytest.mark.parametrize("next_ma", [(20, 22), (20, 0), (0, 0), None])
def test_an_error_on_one_output_is_raised_by_whatever_comes_next(kind, next_ma):
    driver, device, simulator = connected(kind)
    driver.stimulate_outputs(trains(20, 20), never)
    device.fail("electrode", channel=1)
    with pytest.raises(RunError, match="electrode error" if kind == "rehastim2" else "channel 2: electrode"):
        driver.stimulate_outputs(trains(*next_ma), never) if next_ma else driver.keep_alive(never)
    # Only the RehaMove3 leaves it to the host to stop the other outputs.
    assert given(simulator) == ({0: 20} if kind == "rehamove3" else {})
    driver.stop()
    assert given(simulator) == {}


def test_a_p24_that_stimulates_on_a_silent_output_is_a_fault():
    driver, device, _ = connected("p24")
    driver.stimulate_outputs(trains(20, 0), never)
    other_program = hasomed.P24(Cable(device))
    other_program.stimulate_outputs(trains(20, 20), never)
    with pytest.raises(RunError, match="channel 2, which should be off"):
        driver.keep_alive(never)


def test_a_running_rehastim2_refuses_another_list_until_it_is_stopped():
    driver, _, simulator = connected("rehastim2")
    driver.stimulate_outputs(trains(20, 20), never)
    with pytest.raises(RunError, match="must be stopped"):
        driver.stimulate_outputs({1: (Dose(40, 300), 25), 2: (Dose(40, 300), 25)}, never)
    assert given(simulator) == {0: 20, 1: 20}
    driver.stop()
    driver.stimulate_outputs(trains(20, 20, 20, period_ms=50), never)
    assert len(given(simulator)) == 3


@pytest.mark.parametrize(
    ("kind", "asked", "words"),
    [
        ("rtemg", trains(20, 20), "one output at a time"),
        ("rehastim2", {0: (Dose(20, 300), 25), 1: (Dose(20, 300), 50)}, "one rate.*20 and 40 Hz"),
        ("rehastim2", trains(*[20] * 8, period_ms=20), "with 8 outputs.*40 Hz at most"),
        ("p24", {0: (Dose(5, 3000), 10), 1: (Dose(5, 3000), 50)}, "takes 12.32 ms"),
    ],
)
def test_trains_that_do_not_go_together_are_refused_before_any_current(kind, asked, words):
    driver, device, _ = connected(kind)
    with pytest.raises(InputError, match=words):
        driver.check_outputs(asked)
    with pytest.raises(InputError, match=words):
        driver.stimulate_outputs(asked, never)
    assert not any(change.current_ma for change in device.history)


@pytest.mark.parametrize("kind", PAIRS)
@pytest.mark.parametrize(("muscles", "output"), [(1, 0), (3, 2)])
def test_one_output_works_by_either_call_and_a_lone_muscle_takes_any_channel(kind, muscles, output):
    driver, _, simulator = connected(kind, muscles)
    driver.stimulate(2, Dose(20, 300), 25, never)
    assert given(simulator) == {output: 20}
    driver.stimulate_outputs({2: (Dose(24, 300), 25)}, never)
    assert given(simulator) == {output: 24}
    driver.stimulate_outputs({2: (Dose(0, 300), 25)}, never)
    assert given(simulator) == {}


@hasomeds
def test_singles_and_doublets_reach_their_muscle_between_trains(kind):
    driver, device, simulator = connected(kind)
    for doublet_ms in (None, 12, 40, None, 10):
        driver.give_single(2, Dose(20, 300), doublet_ms, never)
        driver.keep_alive(never)
        pulses = simulator.step(400).pulses
        assert {(pulse.output, pulse.current_ma, pulse.width_us) for pulse in pulses} == {(2, 20, 300)}
        assert np.diff([pulse.time_s for pulse in pulses]) * 1e3 == pytest.approx(
            [doublet_ms] * bool(doublet_ms)
        )
    driver.stimulate_outputs(trains(22), never)
    assert given(simulator) == {0: 22}
    driver.stimulate_outputs(trains(0), never)
    device.fail("electrode")
    with pytest.raises(RunError, match="electrode error"):
        driver.give_single(0, Dose(20, 300), None, never) or driver.listen()
    assert given(simulator) == {}


@hasomeds
def test_a_stop_that_comes_while_a_doublet_is_prepared_prevents_it(kind):
    driver, device, _ = connected(kind)
    with contextlib.suppress(Interrupted):
        driver.give_single(0, Dose(20, 300), 10, lambda: True)
    driver.stop()
    assert not device.singles


@pytest.mark.parametrize("damaged", [1, 2, 3])
def test_a_rehastim2_is_sent_a_damaged_command_again_but_not_for_ever(damaged):
    driver, device, simulator = connected("rehastim2")
    driver.stimulate_outputs(trains(20), never)
    exchange, left = device.exchange, iter(range(damaged))

    def noisy(data, now_s):
        is_hit = data and next(left, None) is not None
        return exchange(data[:2] + bytes([data[2] ^ 1]) + data[3:] if is_hit else data, now_s)

    device.exchange = noisy
    with pytest.raises(RunError, match="transfer error") if damaged == 3 else contextlib.nullcontext():
        driver.stimulate_outputs(trains(22), never)
    assert given(simulator) == {0: 20 if damaged == 3 else 22}


def test_the_load_counts_each_pulses_overhead_and_a_rehamove3_gives_nothing_under_20_us():
    fits, overruns = ({c: (Dose(5, width_us), 10) for c in range(4)} for width_us in (1170, 1171))
    hasomed.RehaMove3(None).check_outputs(fits)
    with pytest.raises(InputError, match="more than a period"):
        hasomed.RehaMove3(None).check_outputs(overruns)
    with pytest.raises(InputError, match="gives only 20 to 4095"):
        fit(Stimulation(5, width_us=19), Limits(5), hasomed.RehaMove3.capabilities)
