import subprocess
import sys

import pytest

from firmware_bridge import events as ev
from firmware_bridge import sciencemode2 as sm2
from firmware_bridge import sciencemode4 as sm4
from firmware_bridge.sciencemode import Packet
from hil_sim.stimulators import Emulator, RtemgStimulator
from hil_sim.stimulators.p24 import P24
from hil_sim.stimulators.rehastim2 import RehaStim2

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")

PYSCIENCEMODE = """
import sys
from pysciencemode import Channel, Device, Modes, Rehastim2

def channels(current_ma):
    return [Channel(Modes.SINGLE, 2, current_ma, 240, device_type=Device.Rehastim2)]

device = Rehastim2(sys.argv[1])
device.init_channel(25, channels(10), inter_pulse_interval=8)
device.start_stimulation(upd_list_channels=channels(10))
device.start_stimulation(upd_list_channels=channels(24))
device.end_stimulation()
device.disconnect()
"""

SCIENCE_MODE_4 = """
import asyncio, sys
from science_mode_4 import ChannelPoint, DeviceP24, MidLevelChannelConfiguration, SerialPortConnection
from science_mode_4 import Channel, Connector, LowLevelHighVoltageSource, LowLevelMode

async def main():
    connection = SerialPortConnection(sys.argv[1])
    connection.open()
    device = DeviceP24(connection)
    layer = device.get_layer_mid_level()
    await layer.init(True)
    for current_ma in (10, 24.5):
        points = [ChannelPoint(240, current_ma), ChannelPoint(100, 0), ChannelPoint(240, -current_ma)]
        await layer.update([None, MidLevelChannelConfiguration(True, 0, 25, points)])
    print("=", (await device.get_layer_general().get_stim_status()).stim_status.name)
    print("=", (await layer.get_current_data()).is_stimulation_active_per_channel.index(True), flush=True)
    input()
    print("=", (await layer.get_current_data()).channel_error[1].name)
    await layer.stop()
    low = device.get_layer_low_level()
    await low.init(LowLevelMode.NO_MEASUREMENT, LowLevelHighVoltageSource.STANDARD)
    low.send_channel_config(True, Channel.BLUE, Connector.GREEN, points)
    await low.stop()

asyncio.run(main())
"""


def outputs(device):
    return [change[1:] for change in device.history if change.current_ma]


# Both clients run in child processes, since they can spin or hang for ever.
@needs_pty
def test_pysciencemode_can_run_the_rehastim2():
    with Emulator("rehastim2") as emulator:
        subprocess.run([sys.executable, "-c", PYSCIENCEMODE, emulator.port], check=True, timeout=60)
    assert outputs(emulator.device) == [("command", 10, 240, 40), ("command", 24, 240, 40)]
    causes = [change.cause for change in emulator.device.history]
    assert causes[causes.index("command") + 2] == "stop"


@needs_pty
def test_science_mode_4_can_run_the_p24_and_sees_its_electrode_error():
    with Emulator("p24") as emulator:
        command = [sys.executable, "-c", SCIENCE_MODE_4, emulator.port]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
            try:
                said = (line[2:].strip() for line in client.stdout if line.startswith("= "))
                assert [next(said), next(said)] == ["MID_LEVEL_RUNNING", "1"]
                emulator.device.fail("electrode", 1)
                assert "= ELECTRODE_ERROR" in client.communicate("\n", timeout=60)[0]
            finally:
                client.kill()
    assert outputs(emulator.device) == [("command", 10, 240, 40), ("command", 24.5, 240, 40)]
    assert [change.cause for change in emulator.device.history[-3:]] == ["electrode", "stop", "power off"]
    assert [single[1:] for single in emulator.device.singles] == [(5, 24.5, 240, None)]


def say(codec, device, now_s, command=None, data=b""):
    frame = b"" if command is None else codec.encode(Packet(1, command, data))
    return [packet[1:] for packet in codec.Decoder().feed(device.exchange(frame, now_s))]


def test_a_rehastim2_keeps_to_its_modes_and_calls_again_after_its_watchdog():
    device, start = RehaStim2(), sm2.pack_groups([sm2.Group(5, 15)])
    assert say(sm2, device, 0, sm2.Command.STOP_LIST) == [(sm2.Command.INIT, b"\x01")]
    assert say(sm2, device, 0, sm2.Command.INIT_ACK, b"\0") == []
    assert say(sm2, device, 0, sm2.Command.START_LIST, start) == [(33, b"\xfd")]
    assert say(sm2, device, 0, sm2.Command.INIT_LIST, b"\0") == [(31, b"\xfe")]
    assert say(sm2, device, 0, 99) == [(sm2.Command.UNKNOWN_COMMAND, b"\x63")]
    assert say(sm2, device, 0, sm2.Command.INIT_LIST, sm2.ChannelList((0,), 25).pack()) == [(31, b"\0")]
    assert say(sm2, device, 0, sm2.Command.START_LIST, start) == [(33, b"\0")]
    assert say(sm2, device, 1, sm2.Command.WATCHDOG) == []
    damaged = bytearray(sm2.encode(Packet(1, sm2.Command.STOP_LIST)))
    damaged[2] ^= 1
    assert sm2.Decoder().feed(device.exchange(bytes(damaged), 2.19)) == [Packet(1, 35, b"\xff")]
    assert device.output[1:] == ("command", 16, 20, 40)
    assert say(sm2, device, 2.21) == [(sm2.Command.INIT, b"\x01")]
    assert device.output[1:3] == ("watchdog", 0)


def test_a_late_update_starts_a_p24_again_after_its_watchdog():
    device, update = P24(), sm4.pack_update({0: sm4.Train.biphasic(25, 300, 20)})
    assert say(sm4, device, 0, sm4.Command.UPDATE, update) == [(33, b"\x07")]
    say(sm4, device, 0, sm4.Command.INIT, b"\x01")
    assert say(sm4, device, 0, sm4.Command.UPDATE, update[:-1]) == [(33, b"\x02")]
    for now_s, command, current_ma in [(0, 32, 20), (1.99, None, 20), (2.01, None, 0), (3, 32, 20)]:
        say(sm4, device, now_s, command, update)
        assert device.output.current_ma == current_ma


def test_no_repeated_frame_restarts_an_rtemg_stimulator_after_its_watchdog():
    device = RtemgStimulator()
    arm = ev.Arm(2, device.handle(ev.Stop(1), 0)[0].token, 500)
    stimulate = ev.Stimulate(3, 20, 300, 30)
    results = [device.handle(command, 0)[0].result for command in (stimulate, arm, stimulate, stimulate)]
    assert results == [ev.Result.NOT_ARMED, ev.Result.OK, ev.Result.OK, ev.Result.STALE]
    assert device.tick(0.49) == []
    assert device.tick(0.51)[0].fault is ev.Fault.WATCHDOG
    assert [device.handle(command, 1)[0].result for command in (arm, stimulate)] == [
        ev.Result.STALE,
        ev.Result.NOT_ARMED,
    ]
    assert device.output.current_ma == 0
