import math
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge import events as ev
from firmware_bridge import native
from hil_sim import Faults, Playback, Scenario, SerialDevice, Simulator, Train, simulate
from hil_sim.stimulators import RtemgStimulator
from tests.hil_sim.hosts import Host

RIG = Scenario(channels=2, train=Train(start_s=0.05))
TRUTH = simulate(RIG, 1)
TRANSPORTS = pytest.mark.parametrize("use_socket", [False, True], ids=["terminal", "socket"])


def played(protocol="rtemg", signal=None, **options):
    options = {"speed": math.inf, "duration_s": 1} | options
    with (
        SerialDevice(signal or Simulator(RIG), protocol, **options) as device,
        Host(device.port, protocol) as host,
    ):
        host.read_until(lambda: device.wait(0))
        if not Path(device.port).exists():  # a socket does not tell when it has been read
            host.read_until(lambda: host.decoder.position >= device.position - device.lost_samples)
    host.byte_faults = device.byte_faults
    return host


@TRANSPORTS
@pytest.mark.parametrize("protocol", ["rtemg", "lines"])
def test_every_sample_arrives_unchanged(protocol, use_socket):
    host = played(protocol, use_socket=use_socket)
    np.testing.assert_array_equal(host.emg_mv, TRUTH.emg_mv)
    assert host.decoder.description.labels == ("emg1", "emg2")
    assert host.decoder.bad_frames == 0


def test_stimuli_arrive_with_their_settings_unless_sync_is_off():
    assert played().all(ev.Sync) == [ev.Sync(pulse.sample, 30, 300) for pulse in TRUTH.pulses]
    assert not played(sync=False).all(ev.Sync)


def test_a_spikerbox_gives_ten_bits_and_names_a_board_of_its_rate():
    host = played("spikerbox")
    assert host.decoder.description.sample_rate_hz == 10_000
    step_mv = 2 * RIG.amplifier.range_mv / 1023
    np.testing.assert_allclose((host.emg_mv + 0.5) * step_mv, TRUTH.emg_mv, atol=0.51 * step_mv)


def test_a_spikerbox_of_another_rate_claims_no_board():
    assert played("spikerbox", Simulator(Scenario(3000))).decoder.description.sample_rate_hz is None


def test_a_playback_keeps_labels_units_gaps_and_triggers():
    values = np.arange(2006.0).reshape(-1, 2)
    values[100:110, 1] = np.nan
    trigger = np.isin(np.arange(1003), (0, 1, 500, 1002))
    playback = Playback(values, 2000, labels=("a", "b"), units=("mV", "unknown"), trigger=trigger)
    host = played(signal=playback, duration_s=None)
    np.testing.assert_array_equal(host.emg_mv, values)
    assert host.decoder.description.mv_per_count == (1, None)
    assert [sync.sample for sync in host.all(ev.Sync)] == [0, 500, 1002]


def test_nothing_is_played_before_a_reader_comes():
    with SerialDevice(Simulator(RIG), speed=math.inf, duration_s=1) as device:
        assert not device.wait(0.1)
        assert (device.started, device.position) == (False, 0)


@pytest.mark.parametrize(
    ("options", "least_s"),
    [
        ({"speed": 4}, 0.25),
        ({"speed": 8, "faults": Faults(clock_error=-0.5)}, 0.25),
        ({"speed": 4, "duration_s": 0.3, "faults": Faults(stalled_s=((0.1, 1.0),))}, 0.25),
    ],
)
def test_samples_never_come_early_and_late_ones_are_not_lost(options, least_s):
    start_s = time.monotonic()
    host = played(**options)
    assert time.monotonic() - start_s >= least_s
    np.testing.assert_array_equal(host.emg_mv, TRUTH.emg_mv[: round(options.get("duration_s", 1) * 10_000)])


@pytest.mark.parametrize("fault", ["flip_bytes", "drop_bytes", "repeat_bytes"])
def test_damaged_bytes_become_gaps_and_the_rest_keeps_its_time(fault):
    host = played(faults=Faults(**{fault: 5e-4}, seed=1))
    emg_mv = host.emg_mv
    kept = ~np.isnan(emg_mv)
    assert 0.9 < kept.mean() < 1
    assert 0 < host.decoder.bad_frames <= host.byte_faults
    np.testing.assert_array_equal(emg_mv[kept], TRUTH.emg_mv[: len(emg_mv)][kept])


def test_boot_text_repeats_and_a_wrapping_counter_lose_nothing():
    host = played(faults=Faults(boot_text=b"StartUp!\r\n", repeat_frames=0.1, counter=2**32 - 5003))
    np.testing.assert_array_equal(host.emg_mv, TRUTH.emg_mv)
    assert len(host.all(ev.Sync)) == len(TRUTH.pulses)
    assert host.decoder.dropped_bytes == 10
    assert host.decoder.repeated_frames > 50


def test_a_reset_shows_and_costs_its_time():
    host = played(faults=Faults(reset_at_s=(0.4,)))
    assert len(host.all(ev.Reset)) == 1
    np.testing.assert_array_equal(host.emg_mv, np.delete(TRUTH.emg_mv, slice(4000, 5000), axis=0))
    assert host.all(ev.Sync)[-1].sample == TRUTH.pulses[-1].sample - 1000


@TRANSPORTS
def test_the_port_returns_under_its_name_after_unplugging(use_socket):
    faults = Faults(unplugged_s=((0.3, 0.55),))
    device = SerialDevice(Simulator(RIG), speed=math.inf, duration_s=1, faults=faults, use_socket=use_socket)
    with device, Host(device.port) as host:
        host.read_until(lambda: host.decoder.position == 10_000)
    assert (host.all(ev.Gap), host.opened, device.lost_samples) == ([ev.Gap(2500)], 2, 2500)
    np.testing.assert_array_equal(host.emg_mv[5500:], TRUTH.emg_mv[5500:])


def test_in_real_time_the_signal_goes_on_while_unplugged():
    with SerialDevice(Simulator(RIG)) as device, Host(device.port) as host:
        host.read_until(lambda: host.decoder.position)
        device.unplug()
        host.read_until(lambda: device.lost_samples > 100)
        lost = device.lost_samples
        device.replug()
        host.read_until(lambda: host.all(ev.Gap))
    assert host.all(ev.Gap)[0].samples >= lost


def test_bad_channels_are_nan_or_at_the_rail_for_their_time():
    emg_mv = played(faults=Faults(nan_channels=(0,), railed_channels=(1,), bad_s=(0.2, 0.3))).emg_mv
    expected = TRUTH.emg_mv.copy()
    expected[2000:3000] = np.nan, RIG.amplifier.range_mv
    np.testing.assert_array_equal(emg_mv, expected)


def test_feedback_is_kept_and_commands_are_refused_without_a_stimulator():
    feedback = ev.Feedback(1, 2, 3, (ev.Figures(0, 1, 1, 0, 90, 0),))
    with SerialDevice(Simulator(RIG)) as device, Host(device.port) as host:
        host.read_until(lambda: host.port)
        host.port.write(native.encode(feedback))
        assert host.ask(ev.Stop(9)).result == ev.Result.UNSUPPORTED
    assert list(device.feedback) == [feedback]


def test_commands_on_the_port_drive_the_muscle_until_the_device_resets():
    simulator = Simulator(Scenario(train=None))
    with SerialDevice(simulator, stimulator=RtemgStimulator(simulator)) as device, Host(device.port) as host:
        host.ask(ev.Arm(2, host.ask(ev.Stop(1)).token, 2000))
        assert host.ask(ev.Stimulate(3, 21, 250, 50)).result == ev.Result.OK
        host.read_until(lambda: host.all(ev.Sync))
        device.reset()
        host.read_until(lambda: host.all(ev.Reset))
        assert host.ask(ev.KeepAlive(4)).result == ev.Result.NOT_ARMED
    assert {(sync.current_ma, sync.width_us) for sync in host.all(ev.Sync)} == {(21, 250)}


@pytest.mark.skipif(sys.platform == "win32", reason="no pseudo-terminals")
def test_closing_leaves_no_file_behind():
    with SerialDevice(Simulator()) as device:
        assert Path(device.port).exists()
    assert not Path(device.port).parent.exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "cyton"}, "choose from rtemg, spikerbox, lines"),
        ({"protocol": "spikerbox"}, "1 to 6 channels, not 8"),
        ({"speed": 0}, "speed is 0"),
        ({"duration_s": math.nan}, "duration_s is nan"),
        ({"faults": Faults(nan_channels=(8,))}, "channels are 0 to 7"),
    ],
)
def test_bad_settings_name_the_choices(options, message):
    with pytest.raises(ValueError, match=message):
        SerialDevice(Simulator(Scenario(channels=8)), **options)
