"""The compiled firmware, on an emulated ATmega328P."""

import contextlib
import csv
import itertools
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import hil_sim
import rtemg
from firmware_bridge import events as ev
from firmware_bridge import native
from tests.hil.rig import ended, started, wait_until
from tests.hil.uno import TIMEOUT_S, Host, Uno, make

GAIN = 400
MV_PER_COUNT = 5000 / 1024 / GAIN


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    firmware = make(folder, "uno.elf", f"SETTINGS=-DMV_PER_COUNT={MV_PER_COUNT}", tools=["avr-gcc"])
    return make(folder, "emulate"), firmware


@pytest.fixture
def power_up(programs, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *signal: stack.enter_context(contextlib.closing(Uno(*programs, tmp_path, *signal)))


@pytest.fixture
def uno(power_up):
    return power_up()


@pytest.fixture
def host(uno):
    host = Host(uno.port)
    with host.serial:
        yield host


def run_rtemg(uno, out, *options):
    command = [sys.executable, "-m", "rtemg", "run", "--serial", uno.port, "--out", out, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=3 * TIMEOUT_S, check=False)
    assert done.returncode == 0, done.stderr
    with (out / "pulses.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file)), json.loads((out / "summary.json").read_text())


def test_every_sample_and_sync_edge_arrives_in_its_place(power_up):
    pin_mv = np.random.default_rng(0).uniform(0, 5000, 10_000)
    edges = np.arange(100, 10_000, 333)
    sync = np.isin(np.arange(10_000), [edges, edges + 3])  # each edge bounces once
    host = Host(power_up(pin_mv, sync).port)
    with host.serial:
        host.listen(0.7)

    description, first = host.decoder.description, host.decoder.counter_at(0)
    counts = np.concatenate([samples.counts for samples in host.all(ev.Samples)])[:7000]
    assert description.sample_rate_hz == 10_000
    expected_mv = (np.roll(pin_mv, -first)[:7000] - 2500) / GAIN
    np.testing.assert_allclose(description.to_mv(counts)[:, 0], expected_mv, atol=2.2 * MV_PER_COUNT)
    syncs = [sync for sync in host.all(ev.Sync) if sync.sample < 7000]
    assert [sync.sample for sync in syncs] == [edge for edge in edges - first if 0 <= edge < 7000]
    assert all(math.isnan(sync.current_ma) for sync in syncs)
    assert (host.all(ev.Gap), host.decoder.bad_frames) == ([], 0)


def test_rtemg_finds_the_simulated_muscles_pulses_through_the_uart(power_up, tmp_path):
    muscle = hil_sim.Muscle(amplitude_mv=5, tire_s=2)
    truth = hil_sim.simulate(hil_sim.Scenario(train=hil_sim.Train(start_s=1), muscle=muscle), 5)
    uno = power_up(np.clip(2500 + GAIN * truth.emg_mv[:, 0], 0, 5000), truth.trigger)

    rows, summary = run_rtemg(uno, tmp_path / "out", "--duration", "3")

    engine = rtemg.Engine(rtemg.Config())
    direct = engine.process(truth.emg_mv, truth.trigger).pulses[: len(rows)]
    assert len(rows) >= 59
    assert (summary["gaps"], summary["bad_frames"]) == (0, 0)
    # The run begins at the first description that the host hears, so only the offset is free.
    offsets = [int(row["sample"]) - pulse.sample for row, pulse in zip(rows, truth.pulses, strict=False)]
    assert np.ptp(offsets) <= 2
    assert -5_002 <= offsets[0] <= 2
    valid = [(row, pulse) for row, pulse in zip(rows[:-1], direct, strict=False) if row["valid"] == "1"]
    assert len(valid) > len(rows) / 2
    for row, pulse in valid:
        assert float(row["amplitude_mv"]) == pytest.approx(pulse.amplitude_mv[0], rel=0.03)
        assert float(row["stretch"]) == pytest.approx(truth.pulses[pulse.index].stretch, rel=0.1)


def test_rtemg_ramps_the_trigger_box_up_and_stops_it(uno, tmp_path):
    dose = ["--current-ma", "10", "--max-current-ma", "12", "--policy", "constant", "--arm"]
    # On a busy machine the emulator falls behind for a moment, which must not count as stale EMG.
    (tmp_path / "rig.toml").write_text("[stimulator]\nstale_s = 0.6\n")
    options = ["--config", tmp_path / "rig.toml", "--stimulator", f"rtemg:{uno.port}", *dose]
    with started("run", "--serial", uno.port, "--out", tmp_path / "out", *options) as process:
        wait_until(lambda: process.poll() is not None or any(trigger.level == 20 for trigger in uno.triggers))
        process.terminate()
        ended(process)
    uno.close()

    levels = [trigger.level for trigger in uno.triggers]
    assert levels == sorted(levels)
    assert levels[0] < 10
    assert levels[-1] == 20
    assert uno.outputs[-1][0] == 0


@pytest.mark.parametrize(("width_us", "rate_hz", "period_us"), [(300, 30, 33_400), (30, 100, 10_000)])
def test_a_command_makes_pulses_never_stronger_wider_or_faster_than_asked(
    uno, host, width_us, rate_hz, period_us
):
    host.arm()
    assert host.command(ev.Stimulate, 20.4, width_us, rate_hz).result == ev.Result.OK
    while len(host.all(ev.Sync)) < 12:
        # Traffic makes interrupts collide, and repeating the command must not restart the period.
        host.command(ev.Stimulate, 20.4, width_us, rate_hz)
    host.command(ev.Stop)
    host.listen(0.1)
    uno.close()

    time_us, widths_us, levels = np.transpose(uno.triggers)
    np.testing.assert_allclose(np.diff(time_us), period_us, atol=20)
    assert width_us - 20 <= widths_us.min() <= widths_us.max() <= width_us
    assert set(levels) == {40}
    syncs = host.all(ev.Sync)
    assert {(sync.current_ma, sync.width_us) for sync in syncs} == {(20, width_us)}
    assert np.diff([sync.sample for sync in syncs]).tolist() == [period_us / 100] * (len(time_us) - 1)
    stopped = max(index for index, event in enumerate(host.events) if isinstance(event, ev.Ack))
    assert sum(isinstance(event, ev.Sync) for event in host.events[stopped:]) <= 1  # one may be on its way
    assert (host.all(ev.Gap), uno.outputs[-1][0]) == ([], 0)


def test_a_pulse_that_ends_during_another_interrupt_is_still_not_too_wide(power_up):
    uno = power_up([2500, 2500], [False, True])
    host, widths_us = Host(uno.port), range(296, 330)
    with host.serial:
        host.arm()
        # Each width has its own current, which names it on the amplitude output.
        for width_us in widths_us:
            host.command(ev.Stimulate, (width_us - 290) / 2, width_us, 100)
            for _ in range(2):
                host.serial.write(bytes(200))
                host.listen(0.01)
    uno.close()
    assert {290 + trigger.level for trigger in uno.triggers} == set(widths_us)
    excess_us = [trigger.width_us - 290 - trigger.level for trigger in uno.triggers]
    assert -20 <= min(excess_us) <= max(excess_us) <= 0


def test_the_watchdog_stops_the_pulses_and_no_late_frame_restarts_them(uno, host):
    token = host.command(ev.Stop).token
    frames = [ev.Arm(10, token, 205), ev.Stimulate(11, 20, 300, 100)]
    host.serial.write(b"".join(map(native.encode, frames)))

    status = host.fault()
    assert (status.armed, status.fault, status.current_ma) == (False, ev.Fault.WATCHDOG, 0)
    assert host.command(ev.Stimulate, 20, 300, 100, sequence=12).result == ev.Result.NOT_ARMED
    assert host.command(ev.Arm, token, 205).result == ev.Result.STALE
    host.listen(0.1)
    uno.close()
    assert len(uno.triggers) in (20, 21)
    assert uno.outputs[-1][0] == 0


def test_keep_alives_feed_the_watchdog(host):
    host.arm(watchdog_ms=2000)  # the longest, in case this process is held up
    for _ in range(22):
        host.listen(0.1)
        assert host.command(ev.KeepAlive).result == ev.Result.OK


def test_commands_that_are_unarmed_stale_or_out_of_range_make_no_pulse(uno, host):
    assert host.command(ev.Stimulate, 20, 300, 30).result == ev.Result.NOT_ARMED
    token = host.command(ev.Stop).token
    assert host.command(ev.Arm, token + 1, 500).result == ev.Result.STALE
    for watchdog_ms in (0, 2001):
        assert host.command(ev.Arm, token, watchdog_ms).result == ev.Result.OUT_OF_RANGE
    host.arm()
    for train in [
        (128, 300, 30),
        (20, 1001, 30),
        (20, 10, 30),
        (20, 300, 101),
        (20, 300, 0.1),
        (20, 300, 30, 1),
    ]:
        assert host.command(ev.Stimulate, *train).result == ev.Result.OUT_OF_RANGE
    assert host.command(ev.Stimulate, 20, 300, 30, sequence=1).result == ev.Result.STALE
    for train in [(0.4, 300, 30), (20, 0, 30), (20, 300, 0)]:
        assert host.command(ev.Stimulate, *train).result == ev.Result.OK
        host.listen(0.04)
    uno.close()
    assert uno.triggers == []


def test_stop_is_heard_after_a_frame_that_was_cut_off(host):
    host.serial.write(native.encode(ev.Feedback(0, 0, 0, (ev.Figures(0),) * 8))[:20])
    host.listen(0.5)
    assert host.command(ev.Stop).result == ev.Result.OK


def test_the_emergency_switch_stops_the_pulses_until_the_host_arms_again(uno, host):
    host.arm()
    host.command(ev.Stimulate, 20, 300, 100)
    host.until(lambda: host.all(ev.Sync))
    uno.tell("e")
    status = host.fault()
    assert status.fault == ev.Fault.EMERGENCY_STOP
    assert host.command(ev.Arm, status.token, 500).result == ev.Result.FAULT
    host.listen(0.01)
    pulses = len(host.all(ev.Sync))

    uno.tell("c")
    host.until(lambda: host.command(ev.Arm, status.token, 500).result == ev.Result.OK)
    host.listen(0.1)
    uno.close()
    assert len(uno.triggers) == pulses


def test_a_hung_program_resets_the_chip_which_comes_back_disarmed(uno, host):
    token = host.arm()
    host.command(ev.Stimulate, 20, 300, 100)
    host.until(lambda: host.all(ev.Sync))
    uno.tell("h")
    host.until(lambda: host.all(ev.Reset))
    assert host.command(ev.KeepAlive).result == ev.Result.NOT_ARMED
    assert host.command(ev.Arm, token, 500).result == ev.Result.STALE
    host.listen(0.1)
    uno.close()
    # The tick runs on, unreported, for the 30 ms until the reset.
    assert 1 <= len(uno.triggers) - len(host.all(ev.Sync)) <= 4


def test_feedback_shows_on_the_pins_while_it_is_valid_and_fresh(uno, host):
    def feed(flags, fatigue, age_ms):
        host.send(ev.Feedback(0, 0, age_ms, (ev.Figures(flags, fatigue=fatigue, fatigue_age_s=0),)))
        host.command(ev.Stop)
        host.listen(0.005)

    for bad in [(1, 0.4, 20), (0, math.nan, 20), (0, 0.4, 600)]:
        feed(*bad)
    feed(0, 0.2, 400)
    feed(rtemg.Flag.OTHER_MUSCLE, 0.2, 20)
    feed(0, 0.2, 400)
    host.listen(0.15)
    uno.close()
    _, fatigue, led = ([level for level, _ in itertools.groupby(pin)] for pin in np.transpose(uno.outputs))
    assert (fatigue, led) == ([0, 51, 0], [0, 1, 0])
