"""A Hasomed P24 or RehaMove3, as its documents describe it."""

from firmware_bridge import sciencemode4 as sm4
from firmware_bridge.sciencemode import Damaged, Packet
from firmware_bridge.sciencemode4 import Command, Result
from hil_sim.stimulators.base import Change, Load, Single, Stimulator

_ERRORS = {"electrode": Result.ELECTRODE_ERROR, "hardware": Result.PULSE_TIME_OUT}
# The states and voltage codes in the answer to GET_STIM_STATUS.
_IDLE, _LOW, _READY, _RUNNING = bytes([0, 1]), bytes([1, 6]), bytes([2, 6]), bytes([3, 6])


class P24(Stimulator):
    """As on the device, errors show only when polled, and an update after the watchdog starts it again.

    An error stops only its own channel, unless INIT asked a P24 to stop all.
    The device's own ramp of up to 15 pulses is not emulated.
    """

    errors: tuple[str, ...] = tuple(_ERRORS)
    _model = sm4.P24

    def __init__(self, load: Load | None = None) -> None:
        super().__init__(load)
        self._decoder = sm4.Decoder()
        self._ready = self._low = self._stops_all = False
        self._running: dict[int, Change] = {}
        self._failed: dict[int, Result] = {}

    def exchange(self, data: bytes, now_s: float) -> bytes:
        """What the device sends at this time, given what the host has sent since the last call."""
        if self._running and now_s - self.fed_s >= sm4.WATCHDOG_S:
            self._halt(now_s, "watchdog")
        if errors := self._errors_on(self._running):
            self._break(errors, now_s)
        packets = [self._answer(event, now_s) for event in self._decoder.feed(b"" if self.deaf else data)]
        return b"" if self.mute else b"".join(map(sm4.encode, packets))

    def _answer(self, event: Packet | Damaged, now_s: float) -> Packet:
        if isinstance(event, Damaged):
            return Packet(event.number, Command.GENERAL_ERROR, bytes([Result.TRANSFER_ERROR]))
        result, details = Result.DONE, b""
        match event.command:
            case Command.INIT if self._low:  # One level at a time.
                result = Result.PARAMETER_ERROR
            case Command.LOW_INIT:
                self._low, result = not self._ready, Result.PARAMETER_ERROR if self._ready else Result.DONE
            case Command.LOW_STOP:
                self._low = False
            case Command.LOW_PULSE:
                result = self._pulse(event.data, now_s) if self._low else Result.NOT_INITIALISED
                details = bytes(2)  # the channel of an error, and no measurement
            case Command.INIT:
                self._ready, self._failed = True, {}
                self._stops_all = self._model == sm4.P24 and event.data == sm4.P24.init_data
            case Command.STOP:
                self._ready = False
                self._halt(now_s, "stop")
            case Command.GET_STIM_STATUS:
                details = (
                    _RUNNING if self._running else _READY if self._ready else _LOW if self._low else _IDLE
                )
            case Command.UPDATE:
                result = self._update(event.data, now_s) if self._ready else Result.NOT_INITIALISED
            case Command.GET_CURRENT_DATA if event.data == self._model.selection:
                self.fed_s = now_s
                details = sm4.CurrentData(tuple(self._running), self._failed).pack(self._model)
            case Command.GET_CURRENT_DATA:
                result = Result.PARAMETER_ERROR
            case _:
                return Packet(event.number, Command.UNKNOWN_COMMAND, bytes([Result.UNKNOWN_COMMAND]))
        return Packet(event.number, event.command + 1, bytes([result]) + details)

    def _update(self, data: bytes, now_s: float) -> Result:
        try:
            trains = sm4.unpack_update(data)
        except ValueError:
            return Result.PARAMETER_ERROR
        if any(channel >= self._model.channels for channel in trains):
            return Result.PARAMETER_ERROR
        self.fed_s = now_s
        self._running = {channel: _output(train, now_s) for channel, train in trains.items()}
        if errors := self._errors_on(self._running):
            self._break(errors, now_s)
        else:
            self._give(self._running, Change(now_s, "command"))
        return Result.DONE

    def _pulse(self, data: bytes, now_s: float) -> Result:
        try:
            channel, points = sm4.unpack_pulse(data)
        except ValueError:
            return Result.PARAMETER_ERROR
        if channel >= self._model.channels:
            return Result.PARAMETER_ERROR
        if errors := self._errors_on([channel]):
            return _ERRORS[errors[channel]]
        width_us, current_ma = max(points, key=lambda point: abs(point[1]))
        starts_us = [
            sum(us for us, _ in points[:at]) for at, point in enumerate(points) if point[1] == current_ma
        ]
        doublet_ms = (starts_us[1] - starts_us[0]) / 1000 if len(starts_us) > 1 else None
        self._give_single(Single(now_s, channel, abs(current_ma), width_us, doublet_ms))
        return Result.DONE

    def _break(self, errors: dict[int, str], now_s: float) -> None:
        self._failed |= {channel: _ERRORS[error] for channel, error in errors.items()}
        cause = Change(now_s, errors[min(errors)])
        self._running = {
            channel: change._replace(time_s=now_s)
            for channel, change in self._running.items()
            if not (self._stops_all or channel in errors)
        }
        self._give(self._running, cause)

    def _halt(self, now_s: float, cause: str) -> None:
        self._running = {}
        self.give(Change(now_s, cause))


def _output(train: sm4.Train, now_s: float) -> Change:
    width_us, current_ma = max(train.points, key=lambda point: abs(point[1]))
    return Change(now_s, "command", abs(current_ma), width_us, 1000 / train.period_ms)


class RehaMove3(P24):
    errors = ("electrode",)
    _model = sm4.REHAMOVE3
