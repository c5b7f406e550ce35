"""A stimulator that speaks the rtemg protocol."""

import random

from firmware_bridge import events as ev
from firmware_bridge import native
from hil_sim.stimulators.base import Change, Load, Stimulator

MAX_CURRENT_MA, MAX_WIDTH_US, MAX_RATE_HZ, CHANNELS = 100, 2000, 100, 8
MAX_WATCHDOG_MS = 2000
_ERRORS = {
    "electrode": ev.Fault.ELECTRODE,
    "emergency stop": ev.Fault.EMERGENCY_STOP,
    "hardware": ev.Fault.HARDWARE,
}
_DESCRIPTION = ev.Description((), name="emulated stimulator")


class RtemgStimulator(Stimulator):
    """It gives one train, on the channel last named.

    Give it to a `SerialDevice`, which calls `handle` and `tick`, to have it share the acquisition port.
    """

    errors = tuple(_ERRORS)

    def __init__(self, load: Load | None = None) -> None:
        super().__init__(load)
        self._decoder, self._encoder = native.Decoder(), native.Encoder(_DESCRIPTION)
        self._armed, self._fault, self._token = False, ev.Fault.NONE, random.getrandbits(16)
        self._sequence = self._channel = 0
        self._watchdog_s = 0.0

    def exchange(self, data: bytes, now_s: float) -> bytes:
        """On its own port: what it sends now, given what the host has sent since the last call."""
        answers = self.tick(now_s)
        for event in self._decoder.feed(data):
            if isinstance(event, ev.Query) and not (self.deaf or self.mute):
                answers.append(_DESCRIPTION)
            answers += self.handle(event, now_s)
        return b"".join(map(self._encoder.encode, answers))

    def tick(self, now_s: float) -> list[ev.Event]:
        """What it has to say unasked."""
        if self._armed and (error := self._errors_on([self._channel]).get(self._channel)):
            self._disarm(now_s, error, _ERRORS[error])
        elif self._armed and now_s - self.fed_s >= self._watchdog_s:
            self._disarm(now_s, "watchdog", ev.Fault.WATCHDOG)
        else:
            return []
        return [] if self.mute else [self._status()]

    def handle(self, event: ev.Event, now_s: float) -> list[ev.Event]:
        """Its answers to one event from the host."""
        answers = self.tick(now_s)
        if self.deaf:
            return answers
        was_armed = self._armed
        if isinstance(event, ev.Command):
            result = self._obey(event, now_s)
            if result is ev.Result.OK and self._armed:
                self._sequence, self.fed_s = event.sequence, now_s
            answers.append(ev.Ack(event.sequence, result, self._token))
        if isinstance(event, ev.Query) or was_armed != self._armed:
            answers.append(self._status())
        return [] if self.mute else answers

    def _obey(self, command: ev.Command, now_s: float) -> ev.Result:
        match command:
            case ev.Stop():
                self._disarm(now_s, "stop", self._fault)
            case ev.Arm(_, token, watchdog_ms):
                if self._armed or token != self._token:
                    return ev.Result.STALE
                if not 1 <= watchdog_ms <= MAX_WATCHDOG_MS:
                    return ev.Result.OUT_OF_RANGE
                if self._error and self._failing is None:
                    return ev.Result.FAULT
                self._armed, self._fault, self._watchdog_s = True, ev.Fault.NONE, watchdog_ms / 1000
            case _ if not self._armed:
                return ev.Result.NOT_ARMED
            case _ if not 1 <= (command.sequence - self._sequence) & 0xFFFF <= 0x7FFF:
                return ev.Result.STALE
            case ev.Stimulate(_, current_ma, width_us, rate_hz, channel):
                too_much = current_ma > MAX_CURRENT_MA or width_us > MAX_WIDTH_US or rate_hz > MAX_RATE_HZ
                if too_much or channel >= CHANNELS:
                    return ev.Result.OUT_OF_RANGE
                self._channel = channel
                change = Change(
                    now_s, "command", current_ma if width_us and rate_hz else 0, width_us, rate_hz
                )
                self._give({channel: change}, change)
        return ev.Result.OK

    def _disarm(self, now_s: float, cause: str, fault: ev.Fault) -> None:
        self._token = (self._token + self._armed) & 0xFFFF
        self._armed, self._fault = False, fault
        self.give(Change(now_s, cause))

    def _status(self) -> ev.Status:
        _, _, current_ma, width_us, rate_hz = self.output
        return ev.Status(self._armed, self._fault, self._token, current_ma, width_us, rate_hz, self._channel)
