"""A signal as the TCP server of a Delsys Trigno, on 127.0.0.1."""

import math
import re
import select
import socket
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress

import numpy as np

from firmware_bridge import trigno
from firmware_bridge.events import Sync
from hil_sim.device import Device
from hil_sim.faults import Faults
from hil_sim.playback import Signal
from hil_sim.tape import Floats

HOST = "127.0.0.1"
GREETING = "Delsys Trigno System Digital Protocol Version 3.6.0 (rtemg's emulator)"
# The maker's figure for the analogue outputs.
DELAY_S = 0.048
KEPT_COMMANDS, MAX_PACKET_BYTES = 1000, 65_536


class TrignoDevice(Device):
    """Plays a `Simulator` or `Playback` to one client, from its START on, in frames of about 13.5 ms.

    Each channel is a sensor of its own. NaN is sent as zeros, as from a sensor that has dropped out.

    Args:
        speed, duration_s: As in `SerialDevice`.
        slots: Of the sensors, from 1 to 16. By default the first.
        port: For commands, with the EMG three above it. By default both are free ones.
        legacy: An older server: its EMG port is one above, and it knows no rates but its two fixed ones.
        delay_s: From the muscle to the server. Zeros fill it after each START.
        replies: Answers to give in place of its own, by command. It acts on `ENDIANNESS?` and on `START`.

    Attributes:
        address: What to open, as "127.0.0.1:COMMAND_PORT:EMG_PORT".
        commands: The latest that it got.
    """

    def __init__(
        self,
        signal: Signal,
        *,
        speed: float = 1.0,
        duration_s: float | None = None,
        faults: Faults | None = None,
        slots: Sequence[int] | None = None,
        port: int = 0,
        legacy: bool = False,
        delay_s: float = DELAY_S,
        replies: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(signal, speed, duration_s, faults)
        description = signal.description
        slots = range(1, description.channels + 1) if slots is None else slots
        if not len(slots) == len(set(slots) & set(range(1, trigno.COLUMNS + 1))) == description.channels:
            raise ValueError(
                f"a Trigno has the slots 1 to 16, and each of {description.channels} channels needs one"
            )
        if not (0 <= delay_s <= 1 and 0 <= port < 2**16 - trigno.TO_EMG_PORT):
            raise ValueError("give a delay from 0 to 1 s, and a port from 0 to 65532")
        self._frame, self._delay = round(trigno.FRAME_S * self._rate_hz), round(delay_s * self._rate_hz)
        self._columns = [slot - 1 for slot in slots]
        self._scale = np.array([1e-3 if scale else 1.0 for scale in description.mv_per_count])
        self._replies = self._own_replies(slots, legacy) | dict(replies or {})
        self._kind = ">f4" if self._replies["ENDIANNESS?"] == "BIG" else "<f4"
        self._rng = np.random.default_rng(self._faults.seed)
        self.commands: deque[str] = deque(maxlen=KEPT_COMMANDS)
        self._clients: list[socket.socket | None] = [None, None]  # for commands, and for EMG
        self._heard, self._unsent, self._kept = b"", bytearray(), 0
        self._streaming, self._in_flight = False, np.zeros((0, trigno.COLUMNS))
        self._listeners = _listen(port, trigno.TO_LEGACY_PORT if legacy else trigno.TO_EMG_PORT)
        self.address = ":".join([HOST, *(str(listener.getsockname()[1]) for listener in self._listeners)])
        self._thread.start()

    def trigger(self, start: bool) -> None:
        """A pulse on the base station's start input, or on its stop input."""
        self._request(self._start if start else self._stop_by_trigger)

    def _own_replies(self, slots: Sequence[int], legacy: bool) -> dict[str, str]:
        upsampled = self._rate_hz == trigno.fixed_rate_hz(upsampling=True, legacy=legacy)
        replies = {"START": "OK", "STOP": "OK", "QUIT": "BYE", "ENDIANNESS?": "LITTLE"}
        replies["UPSAMPLING?"] = f"UPSAMPLING {'ON' if upsampled else 'OFF'}"
        for slot in range(1, trigno.COLUMNS + 1):
            replies[f"SENSOR {slot} PAIRED?"] = "YES" if slot in slots else "NO"
        if legacy:
            if not math.isclose(
                self._rate_hz, trigno.fixed_rate_hz(upsampling=upsampled, legacy=True), rel_tol=1e-4
            ):
                raise ValueError("a legacy server sends 2000 or 1925.93 samples a second")
            return replies
        replies["BACKWARDS COMPATIBILITY?"] = "NO"
        replies["MAX SAMPLES EMG?"] = str(self._frame)
        replies["FRAME INTERVAL?"] = f"{self._frame / self._rate_hz:.15g}"
        for slot, label, scale in zip(slots, self._signal.description.labels, self._scale, strict=True):
            own = re.search(r"\(([ -~]+)\)$", label)
            unit = "V" if scale != 1 else own[1] if own else "unknown"
            answers = {"ACTIVE": "YES", "STARTINDEX": slot, "EMGCHANNELCOUNT": 1, "CHANNEL 1 UNITS": unit}
            replies |= {f"SENSOR {slot} {question}?": str(answer) for question, answer in answers.items()}
        return replies

    def _start(self) -> None:
        if not self._streaming:
            self._streaming, self._in_flight = True, np.zeros((self._delay, trigno.COLUMNS))

    def _stop_by_trigger(self) -> None:
        self._streaming = False
        self._say("STOPPED")

    def _send(self, emg_mv: Floats, syncs: list[Sync]) -> None:
        rows = np.zeros((len(emg_mv), trigno.COLUMNS))
        rows[:, self._columns] = np.nan_to_num(emg_mv * self._scale, posinf=0, neginf=0)
        rows = np.concatenate((self._in_flight, rows))
        self._in_flight = rows[len(emg_mv) :]
        # A part that is kept for the next frame makes sure that the reader sees the cut.
        self._unsent += rows[: len(emg_mv)].astype(self._kind).tobytes()
        self._kept = int(self._rng.integers(1, 3 * trigno.ROW_BYTES)) if self._faults.split_packets else 0
        self._write()

    def _write(self) -> None:
        try:
            if self._clients[1] is not None and self._busy():
                del self._unsent[: self._clients[1].send(self._unsent[: len(self._unsent) - self._kept])]
        except BlockingIOError:
            pass
        except OSError:
            self._hang_up()

    def _say(self, text: str) -> None:
        data = trigno.packet(text)
        cut = int(self._rng.integers(1, len(data))) if self._faults.split_packets else 0
        with suppress(OSError):  # The next read finds out about a client that has gone.
            for part in (data[:cut], data[cut:]):
                if self._clients[0] is not None:
                    self._clients[0].sendall(part)

    def _serve(self, timeout_s: float) -> None:
        clients = [client for client in self._clients if client is not None]
        writing = [self._clients[1]] if self._clients[1] and self._busy() else []
        ready = select.select([*self._listeners, *clients], writing, [], timeout_s)[0]
        for client in clients:
            if client in ready and client in self._clients:
                self._read(client)
        for which, listener in enumerate(self._listeners):
            if listener in ready:
                self._accept(which)
        self._write()

    def _accept(self, which: int) -> None:
        with suppress(OSError):
            client = self._listeners[which].accept()[0]
            # The ports stay bound while it is away, so that nothing else can take them.
            if self._clients[which] or not self._plugged or self.position < self._down_until:
                client.close()
                return
            self._clients[which] = client
            client.setblocking(False)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            if which == 0:
                self._say(GREETING)

    def _read(self, client: socket.socket) -> None:
        data = b""
        with suppress(OSError):
            data = client.recv(4096)
        if not data or len(self._heard) > MAX_PACKET_BYTES:
            self._hang_up()
        elif client is self._clients[0]:
            # Nothing is done before the empty line that ends a packet.
            packets, _, self._heard = (self._heard + data).rpartition(b"\r\n\r\n")
            for command in filter(None, packets.decode("latin-1").upper().split("\r\n")):
                self._obey(command)

    def _obey(self, command: str) -> None:
        self.commands.append(command)
        self._say(reply := self._replies.get(command, "INVALID COMMAND"))
        if (command, reply) == ("START", "OK"):
            self._start()
        elif command == "STOP":
            self._streaming = False
        elif command == "QUIT":
            self._hang_up()

    def _hang_up(self) -> None:
        for client in filter(None, self._clients):
            client.close()
        self._clients, self._heard, self._unsent, self._kept = [None, None], b"", bytearray(), 0
        self._streaming = False

    def _unplug(self) -> None:
        super()._unplug()
        self._hang_up()

    def _reset(self) -> None:
        super()._reset()
        self._hang_up()

    def _has_reader(self) -> bool:
        return self._streaming and self._clients[1] is not None

    def _busy(self) -> bool:
        return len(self._unsent) > self._kept

    def _drained(self) -> bool:
        if self.position >= self._end and self._has_reader():
            self._unsent += self._in_flight.astype(self._kind).tobytes()
            self._in_flight, self._kept = self._in_flight[:0], 0
        return not self._busy()

    def _shut(self) -> None:
        self._hang_up()
        for listener in self._listeners:
            listener.close()


def _listen(port: int, step: int) -> list[socket.socket]:
    """On `port` and `step` above it. For 0, on a free pair."""
    for tries_left in range(0 if port else 20, -1, -1):
        with ExitStack() as stack:
            try:
                commands = stack.enter_context(socket.create_server((HOST, port)))
                emg = stack.enter_context(socket.create_server((HOST, commands.getsockname()[1] + step)))
            except (OSError, OverflowError) as error:
                if tries_left:
                    continue
                raise ValueError(f"cannot listen on the ports {port} and {port + step}: {error}") from None
            stack.pop_all()
            break
    return [commands, emg]
