"""A Hasomed RehaStim2, as its documents describe it."""

import itertools
import math

from firmware_bridge import sciencemode2 as sm2
from firmware_bridge.sciencemode import Damaged, Packet
from firmware_bridge.sciencemode2 import Command, Mode, Result
from hil_sim.stimulators.base import Change, Load, Single, Stimulator

_ERRORS = {
    "electrode": sm2.StimulationError.ELECTRODE_ERROR,
    "emergency stop": sm2.StimulationError.EMERGENCY_SWITCH,
    "hardware": sm2.StimulationError.STIMULATION_MODULE_ERROR,
}
_ANSWERED = (Command.GET_MODE, Command.INIT_LIST, Command.START_LIST, Command.STOP_LIST, Command.SINGLE_PULSE)


class RehaStim2(Stimulator):
    """An error on any channel of its list stops them all.

    In a train, a doublet or a triplet gives one pulse. In a one-shot list, either gives two.
    """

    errors = tuple(_ERRORS)

    def __init__(self, load: Load | None = None) -> None:
        super().__init__(load)
        self._decoder = sm2.Decoder()
        self._numbers = itertools.cycle(number for number in range(256) if number not in sm2.DISPUTED_NUMBERS)
        self._connected, self._called_s = False, -math.inf
        self._failed: str | None = None  # in a single pulse
        self._mode, self._list = Mode.START, sm2.ChannelList((), sm2.MIN_PERIOD_MS)

    def exchange(self, data: bytes, now_s: float) -> bytes:
        """What the device sends at this time, given what the host has sent since the last call."""
        packets = self._tick(now_s)
        for event in self._decoder.feed(b"" if self.deaf else data):
            packets += self._answer(event, now_s)
        return b"" if self.mute else b"".join(map(sm2.encode, packets))

    def _tick(self, now_s: float) -> list[Packet]:
        if self._connected and now_s - self.fed_s >= sm2.WATCHDOG_S:
            self._connected = False
            self._halt(now_s, "watchdog")
        if not self._connected and now_s - self._called_s >= sm2.INIT_INTERVAL_S:
            self._called_s = now_s
            return [Packet(next(self._numbers), Command.INIT, bytes([sm2.VERSION]))]
        errors = self._errors_on(self._list.channels) if self._mode is Mode.RUNNING else {}
        if error := errors[min(errors)] if errors else self._failed:
            self._failed = None
            self._halt(now_s, error)
            return [Packet(next(self._numbers), Command.STIMULATION_ERROR, bytes([_ERRORS[error]]))]
        return []

    def _answer(self, event: Packet | Damaged, now_s: float) -> list[Packet]:
        if isinstance(event, Damaged):
            known = self._connected and event.command in _ANSWERED
            return [Packet(event.number, event.command + 1, bytes([Result.TRANSFER_ERROR]))] if known else []
        self._connected |= event[1:] == (Command.INIT_ACK, bytes([Result.DONE]))
        if not self._connected:
            return []
        if event.command not in (*_ANSWERED, Command.INIT_ACK, Command.WATCHDOG):
            return [Packet(next(self._numbers), Command.UNKNOWN_COMMAND, bytes([event.command]))]
        self.fed_s = now_s
        if event.command not in _ANSWERED:
            return []
        try:
            data = bytes([self._obey(event, now_s)])
        except ValueError:
            data = bytes([Result.PARAMETER_ERROR])
        if event.command == Command.GET_MODE:
            data += bytes([self._mode])
        return [Packet(event.number, event.command + 1, data)]

    def _obey(self, packet: Packet, now_s: float) -> Result:
        match packet.command, self._mode:
            case Command.GET_MODE, _:
                pass
            case Command.STOP_LIST, _:
                self._halt(now_s, "stop")
            case Command.SINGLE_PULSE, Mode.START:
                channel, width_us, current_ma = sm2.unpack_single_pulse(packet.data)
                self._shoot(channel, sm2.Group(width_us, current_ma), now_s)
            case Command.INIT_LIST, Mode.START | Mode.INITIALISED:
                wanted = sm2.ChannelList.unpack(packet.data)
                wanted.pack()  # refuses values out of range
                if not wanted.channels or sm2.ONE_SHOT_PERIOD_MS < wanted.period_ms < sm2.MIN_PERIOD_MS:
                    return Result.PARAMETER_ERROR
                self._mode, self._list = Mode.INITIALISED, wanted
            case Command.START_LIST, Mode.INITIALISED | Mode.RUNNING:
                return self._start(sm2.unpack_groups(packet.data), now_s)
            case _:
                return Result.WRONG_MODE
        return Result.DONE

    def _start(self, groups: tuple[sm2.Group, ...], now_s: float) -> Result:
        if len(groups) != len(self._list.channels):
            return Result.PARAMETER_ERROR
        if self._list.period_ms == sm2.ONE_SHOT_PERIOD_MS:
            for channel, group in zip(self._list.channels, groups, strict=True):
                self._shoot(channel, group, now_s)
            return Result.DONE
        if max(group.pulses for group in groups) * self._list.spacing_ms > self._list.period_ms:
            return Result.PARAMETER_ERROR
        self._mode, channels = Mode.RUNNING, self._list.channels
        if not self._errors_on(channels):
            changes = {
                channel: self._output(channel, group, now_s)
                for channel, group in zip(channels, groups, strict=True)
            }
            self._give(changes, Change(now_s, "command"))
        return Result.DONE

    def _shoot(self, channel: int, group: sm2.Group, now_s: float) -> None:
        self._failed = self._errors_on([channel]).get(channel)
        if not self._failed:
            _, _, current_ma, width_us, _ = self._output(channel, group, now_s)
            doublet_ms = self._list.spacing_ms if group.pulses > 1 else None
            self._give_single(Single(now_s, channel, current_ma, width_us, doublet_ms))

    def _output(self, channel: int, group: sm2.Group, now_s: float) -> Change:
        # How the device rounds an odd current is not documented. Up is the case that a host must survive.
        current_ma = math.ceil(group.current_ma / sm2.CURRENT_STEP_MA) * sm2.CURRENT_STEP_MA
        periods = 1 + self._list.skipped_periods * (channel in self._list.slow_channels)
        rate_hz = 1000 / (periods * self._list.period_ms)
        return Change(now_s, "command", current_ma, max(group.width_us, sm2.MIN_WIDTH_US), rate_hz)

    def _halt(self, now_s: float, cause: str) -> None:
        self._mode = Mode.START
        self.give(Change(now_s, cause))
