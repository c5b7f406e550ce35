"""Drivers for the Hasomed RehaStim2, P24 and RehaMove3."""

import abc
import enum
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar

from firmware_bridge import sciencemode2 as sm2
from firmware_bridge import sciencemode4 as sm4
from firmware_bridge.sciencemode import Framer, Packet
from rtemg.control.drivers.base import (
    CONNECT_TIMEOUT_S,
    Interrupted,
    Link,
    MustStop,
    SerialDriver,
    Trains,
    never,
)
from rtemg.control.settings import FEATURES, Capabilities, Dose, Scale
from rtemg.core.errors import InputError, RunError

# The protocol goes to 130 mA, but the vendor's notes give 126 mA as the most that is delivered.
REHASTIM2_MAX_CURRENT_MA = 126
# The vendor rates eight channels at 40 Hz and says nothing of fewer, so each gets an eighth of that period.
REHASTIM2_SHARE_MS = 25 / 8
# A RehaStim2 does nothing with a packet that has come damaged, and says so. It is sent this often in all.
REHASTIM2_ATTEMPTS = 3
# A P24 or RehaMove3 takes this much longer for a pulse than its points add up to.
PULSE_OVERHEAD_US = 60


def _words(names: type[enum.IntEnum], data: bytes) -> str:
    """The name of the code that `data` begins with."""
    known = {code.value: code.name.lower().replace("_", " ") for code in names}
    return known.get(data[0], f"code {data[0]}") if data else "no code"


class _ScienceMode(SerialDriver[Packet]):
    def __init__(
        self,
        link: Link,
        decoder: Framer,
        encode: Callable[[Packet], bytes],
        numbers: Iterator[int],
        results: type[enum.IntEnum],
    ) -> None:
        super().__init__(link)
        self._decoder, self._encode, self._numbers, self._results = decoder, encode, numbers, results

    def stimulate(self, channel: int, dose: Dose, period_ms: float, must_stop: MustStop) -> None:
        self._update({channel: (dose, period_ms)}, must_stop)

    @abc.abstractmethod
    def _update(self, trains: Trains, must_stop: MustStop) -> None: ...

    def _decode(self, data: bytes) -> Iterable[Packet]:
        return [event for event in self._decoder.feed(data) if isinstance(event, Packet)]

    def _ask(
        self, command: enum.IntEnum, data: bytes = b"", must_stop: MustStop = never, *, also_fine: int = 0
    ) -> bytes:
        """The answer's data after its result byte."""
        answer = self._exchange(command, data, must_stop)
        if not answer or answer[0] not in (0, also_fine):
            raise self._error(f"answered {command.name} with: {_words(self._results, answer)}")
        return answer[1:]

    def _exchange(self, command: enum.IntEnum, data: bytes, must_stop: MustStop) -> bytes:
        number = next(self._numbers)
        self._send(self._encode(Packet(number, command, data)))
        return self._await(command.name, lambda packet: packet[:2] == (number, command + 1), must_stop).data


class RehaStim2(_ScienceMode):
    capabilities = Capabilities(
        "RehaStim2",
        sm2.CHANNELS,
        Scale(sm2.CURRENT_STEP_MA, REHASTIM2_MAX_CURRENT_MA, sm2.CURRENT_STEP_MA),
        Scale(sm2.MIN_WIDTH_US, sm2.MAX_WIDTH_US, 1),
        Scale(sm2.MIN_PERIOD_MS, sm2.MAX_PERIOD_MS, sm2.PERIOD_STEP_MS),
        frozenset({"single", "doublet"}),  # Another rate would take a Stop, and break the beat.
    )

    def __init__(self, link: Link) -> None:
        numbers = itertools.cycle(number for number in range(256) if number not in sm2.DISPUTED_NUMBERS)
        super().__init__(link, sm2.Decoder(), sm2.encode, numbers, sm2.Result)
        self._list: sm2.ChannelList | None = None

    def connect(self) -> None:
        # A device that an earlier program left running calls again when its watchdog has stopped it.
        call = self._await(
            "with Init", lambda packet: packet.command == sm2.Command.INIT, never, CONNECT_TIMEOUT_S
        )
        self._unasked(call)
        self.stop()

    def check_outputs(self, trains: Trains) -> None:
        periods_ms = sorted({period_ms for _, period_ms in trains.values()}, reverse=True)
        if len(periods_ms) > 1:
            rates = " and ".join(f"{1000 / period_ms:.3g}" for period_ms in periods_ms)
            raise InputError(f"the RehaStim2 gives all outputs one rate, but they are set to {rates} Hz")
        shortest_ms = len(trains) * REHASTIM2_SHARE_MS
        if periods_ms and periods_ms[0] < shortest_ms:
            raise InputError(
                f"rate_hz is {1000 / periods_ms[0]:.3g}, but with {len(trains)} outputs "
                f"the RehaStim2 is driven at {1000 / shortest_ms:.3g} Hz at most"
            )

    def _update(self, trains: Trains, must_stop: MustStop) -> None:
        # A silent output stays in the list at 0 mA, since the list cannot change without a Stop.
        channels = tuple(sorted(trains))
        wanted = sm2.ChannelList(channels, trains[channels[0]][1])
        if not self._running:
            self._begin_list(wanted, must_stop)
            self._running = True
        elif wanted != self._list:
            raise self._error("must be stopped before its outputs or its rate can change")
        doses = (trains[channel][0] for channel in channels)
        groups = [sm2.Group(round(dose.width_us), round(dose.current_ma)) for dose in doses]
        self._ask(sm2.Command.START_LIST, sm2.pack_groups(groups), must_stop)

    def give_single(self, channel: int, dose: Dose, doublet_ms: float | None, must_stop: MustStop) -> None:
        width_us, current_ma = round(dose.width_us), round(dose.current_ma)
        if doublet_ms is None:
            self._begin_list(None, must_stop)
            self._ask(
                sm2.Command.SINGLE_PULSE, sm2.pack_single_pulse(channel, width_us, current_ma), must_stop
            )
        else:
            self._begin_list(sm2.ChannelList((channel,), sm2.ONE_SHOT_PERIOD_MS, doublet_ms), must_stop)
            self._ask(
                sm2.Command.START_LIST, sm2.pack_groups([sm2.Group(width_us, current_ma, 2)]), must_stop
            )

    def _begin_list(self, wanted: sm2.ChannelList | None, must_stop: MustStop) -> None:
        """A doublet's list is ended only now, since a Stop straight after it could cut it short."""
        if self._list:
            self.stop()
        if wanted:
            self._list = wanted
            self._ask(sm2.Command.INIT_LIST, wanted.pack(), must_stop)
        if must_stop():
            raise Interrupted

    def _exchange(self, command: enum.IntEnum, data: bytes, must_stop: MustStop) -> bytes:
        for _ in range(REHASTIM2_ATTEMPTS):
            answer = super()._exchange(command, data, must_stop)
            if answer[:1] != bytes([sm2.Result.TRANSFER_ERROR]):
                break
            if must_stop():
                raise Interrupted
        return answer

    def keep_alive(self, must_stop: MustStop) -> None:
        # Any command feeds the watchdog, and this one, unlike WATCHDOG, is answered.
        mode = self._ask(sm2.Command.GET_MODE, b"", must_stop)
        if self._running and mode != bytes([sm2.Mode.RUNNING]):
            raise self._error("has stopped by itself")

    def _ask_to_stop(self) -> None:
        self._ask(sm2.Command.STOP_LIST)
        self._list = None

    def _unasked(self, message: Packet) -> None:
        match message.command:
            case sm2.Command.INIT:
                self._send(sm2.encode(Packet(message.number, sm2.Command.INIT_ACK, b"\0")))
                if self._running:
                    raise self._error("has stopped and started again, by its watchdog or a reset")
            case sm2.Command.STIMULATION_ERROR:
                raise self._error(f"reports: {_words(sm2.StimulationError, message.data)}")
            case sm2.Command.UNKNOWN_COMMAND:
                raise self._error(f"does not know the command {_words(sm2.Command, message.data)}")


def _capabilities(model: sm4.Model, least_width_us: int) -> Capabilities:
    # The protocol's periods go down to 0.5 ms. From 10 ms on, the widest pulse that it can describe fits.
    return Capabilities(
        model.name,
        model.channels,
        Scale(sm4.CURRENT_STEP_MA, sm4.MAX_CURRENT_MA, sm4.CURRENT_STEP_MA),
        Scale(least_width_us, sm4.MAX_POINT_US, 1),
        Scale(10, sm4.MAX_PERIOD_MS, sm4.PERIOD_STEP_MS),
        frozenset(FEATURES),
    )


class P24(_ScienceMode):
    _model: ClassVar[sm4.Model] = sm4.P24
    capabilities = _capabilities(_model, 10)

    def __init__(self, link: Link) -> None:
        super().__init__(
            link, sm4.Decoder(), sm4.encode, itertools.cycle(range(sm4.PACKET_NUMBERS)), sm4.Result
        )
        self._active: set[int] = set()
        self._gives_singles = False

    def connect(self) -> None:
        self.stop()

    def check_outputs(self, trains: Trains) -> None:
        busy_ms = (
            sum(2 * dose.width_us + sm4.GAP_US + PULSE_OVERHEAD_US for dose, _ in trains.values()) / 1000
        )
        if any(period_ms < busy_ms for _, period_ms in trains.values()):
            raise InputError(
                f"one pulse from each of the {self._model.name}'s outputs takes {busy_ms:g} ms, "
                "which is more than a period; give a lower rate or width"
            )

    def _update(self, trains: Trains, must_stop: MustStop) -> None:
        if self._running:
            self.keep_alive(must_stop)  # an update would restart a device that has stopped by itself
        else:
            self._end_singles()
            self._ask(sm4.Command.INIT, self._model.init_data, must_stop)
        if must_stop():
            return
        active = {
            channel: sm4.Train.biphasic(period_ms, round(dose.width_us), dose.current_ma)
            for channel, (dose, period_ms) in trains.items()
            if dose.current_ma
        }
        self._running, self._active = True, set(active)
        self._ask(sm4.Command.UPDATE, sm4.pack_update(active), must_stop)

    def give_single(self, channel: int, dose: Dose, doublet_ms: float | None, must_stop: MustStop) -> None:
        if not self._gives_singles:
            self._gives_singles = True
            self._ask(sm4.Command.LOW_INIT, sm4.LOW_INIT_DATA, must_stop)
        if not must_stop():
            doublet_us = None if doublet_ms is None else round(doublet_ms * 1000)
            points = sm4.biphasic(round(dose.width_us), dose.current_ma, doublet_us)
            self._ask(sm4.Command.LOW_PULSE, sm4.pack_pulse(channel, points), must_stop)

    def _end_singles(self) -> None:
        if self._gives_singles:
            self._ask(sm4.Command.LOW_STOP, also_fine=sm4.Result.NOT_INITIALISED)
            self._gives_singles = False

    def keep_alive(self, must_stop: MustStop) -> None:
        if not self._running:
            self._ask(sm4.Command.GET_STIM_STATUS, b"", must_stop)
            return
        # Electrode errors are told only in this answer.
        data = self._ask(sm4.Command.GET_CURRENT_DATA, self._model.selection, must_stop)
        try:
            status = sm4.CurrentData.unpack(data)
        except ValueError as error:
            raise RunError(f"from the {self._model.name}, {error}") from None
        for channel, result in status.errors.items():
            raise self._error(f"reports on channel {channel + 1}: {_words(sm4.Result, bytes([result]))}")
        if self._active.difference(status.running):
            raise self._error("has stopped by itself")
        if self._model == sm4.P24:  # the RehaMove3 does not say which of its channels run
            for channel in set(status.running) - self._active:
                raise self._error(f"stimulates on channel {channel + 1}, which should be off")

    def _ask_to_stop(self) -> None:
        self._end_singles()
        self._ask(sm4.Command.STOP, also_fine=sm4.Result.NOT_INITIALISED)

    def _unasked(self, message: Packet) -> None:
        if message.command in (sm4.Command.GENERAL_ERROR, sm4.Command.UNKNOWN_COMMAND):
            raise self._error(f"reports: {_words(sm4.Result, message.data)}")


class RehaMove3(P24):
    _model = sm4.REHAMOVE3
    capabilities = _capabilities(_model, 20)
