"""The device's end of a cable: a pseudo-terminal, or a loopback socket where there is none."""

import os
import select
import socket
import struct
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

# pyserial throws away what came before it finished opening a port. A pseudo-terminal reports that moment
# and most hosts then speak; a reader that does neither is taken to be ready after this long.
SETTLE_S = 0.5
IDLE_S = 0.005  # between looks for a reader
# The system refills a terminal 4 kB at a time, so one that looks empty may only be between two fills.
EMPTY_LOOKS = 10
READ_BYTES = 65_536
MAX_BACKLOG_BYTES = 1 << 22


class _Cable(Protocol):
    port: str
    fd: int | None  # None while nobody is there to wait for
    flushed: bool

    def plug(self) -> None: ...
    def unplug(self) -> None: ...
    def close(self) -> None: ...
    def receive(self) -> bytes | None: ...  # None without a reader
    def send(self, data: bytes) -> int: ...
    def unread(self) -> bool: ...


class Link:
    """A port that programs open like a serial device. Use it from one thread. It never blocks in `write`.

    Args:
        use_socket: A `socket://` URL on 127.0.0.1 instead of a pseudo-terminal. Windows always gets one.

    Attributes:
        port: What to open. It stays the same over `unplug` and `replug`.
        connected: A reader has the port open and is ready. Without one, what is written is lost.
    """

    def __init__(self, *, use_socket: bool = False) -> None:
        self._cable: _Cable
        if sys.platform != "win32" and not use_socket:
            self._cable = _Terminal()
        else:
            self._cable = _Socket()
        self.port = self._cable.port
        self.connected = False
        self._opened_s: float | None = None
        self._backlog = bytearray()
        self._empty_looks = 0

    @property
    def backlog(self) -> int:
        """Bytes that wait because the reader is slow."""
        return len(self._backlog)

    def write(self, data: bytes) -> None:
        if self.connected and len(self._backlog) < MAX_BACKLOG_BYTES:
            self._backlog += data
            self._empty_looks = 0
            self._send()

    def read(self, timeout_s: float) -> bytes:
        """What the host has sent, waiting at most this long for it or for room to send the backlog."""
        fd = self._cable.fd
        if fd is None or self._opened_s is None:
            time.sleep(min(timeout_s, IDLE_S))
        else:
            select.select([fd], [fd] if self._backlog else [], [], timeout_s)
        data = self._cable.receive()
        self._look(data)
        self._send()
        return data or b""

    def drained(self) -> bool:
        """The reader has taken everything, as far as the system tells, or has gone. Ask every few ms."""
        waiting = self.connected and (self._backlog or self._cable.unread())
        self._empty_looks = 0 if waiting else self._empty_looks + 1
        return not self.connected or self._empty_looks >= EMPTY_LOOKS

    def unplug(self) -> None:
        """The reader gets an error, and the port cannot be opened."""
        self._cable.unplug()
        self._look(None)

    def replug(self) -> None:
        self._cable.plug()

    def close(self) -> None:
        self._cable.close()
        self._look(None)

    def _look(self, data: bytes | None) -> None:
        if data is None:
            self.connected, self._opened_s, self._cable.flushed = False, None, False
            self._backlog.clear()
        elif not self.connected:
            self._opened_s = self._opened_s or time.monotonic()
            self.connected = bool(data) or self._cable.flushed or time.monotonic() > self._opened_s + SETTLE_S

    def _send(self) -> None:
        # A full buffer is tried again later, and the next read finds out about a reader that has gone.
        with suppress(OSError):
            while self._backlog:
                del self._backlog[: self._cable.send(bytes(self._backlog[:READ_BYTES]))]


class _Socket:
    def __init__(self) -> None:
        self._listener: socket.socket | None = None
        self._peer: socket.socket | None = None
        self._number = 0
        self.fd: int | None = None
        self.flushed = False
        self.plug()
        self.port = f"socket://127.0.0.1:{self._number}"

    def plug(self) -> None:
        if self._listener is None:
            self._listener = socket.create_server(("127.0.0.1", self._number))
            self._listener.setblocking(False)
            self._number = self._listener.getsockname()[1]

    def unplug(self) -> None:
        self._hang_up()
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def close(self) -> None:
        self.unplug()

    def receive(self) -> bytes | None:
        if self._peer is None:
            if self._listener is None or not select.select([self._listener], [], [], 0)[0]:
                return None
            self._peer = self._listener.accept()[0]
            self._peer.setblocking(False)
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.fd = self._peer.fileno()
        try:
            if data := self._peer.recv(READ_BYTES):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self._hang_up()
        return None

    def send(self, data: bytes) -> int:
        assert self._peer is not None
        return self._peer.send(data)

    def unread(self) -> bool:
        return False  # unlike a terminal, a socket still delivers after it is closed

    def _hang_up(self) -> None:
        if self._peer is not None:
            self._peer.close()
            self._peer = self.fd = None


if sys.platform != "win32":
    import fcntl
    import termios
    import tty

    class _Terminal:
        """Only the master end is kept open, so that reading it fails exactly while there is no reader."""

        def __init__(self) -> None:
            # Like a link in /dev/serial/by-id, the path outlives the terminal behind it.
            self._path = Path(tempfile.mkdtemp(prefix="rtemg-")) / "port"
            self.port = str(self._path)
            self.fd: int | None = None
            self.flushed = False
            self.plug()

        def plug(self) -> None:
            if self.fd is None:
                self.fd, slave = os.openpty()
                self._name = os.ttyname(slave)
                tty.setraw(slave)
                os.close(slave)
                os.set_blocking(self.fd, False)
                fcntl.ioctl(self.fd, termios.TIOCPKT, struct.pack("i", 1))  # reads begin with a status byte
                self._path.symlink_to(self._name)

        def unplug(self) -> None:
            if self.fd is not None:
                self._path.unlink(missing_ok=True)
                os.close(self.fd)
                self.fd = None

        def close(self) -> None:
            self.unplug()
            with suppress(OSError):
                self._path.parent.rmdir()

        def receive(self) -> bytes | None:
            if self.fd is None:
                return None
            try:
                packet = os.read(self.fd, READ_BYTES)
            except BlockingIOError:
                return b""
            except OSError:
                return None
            if not packet:
                return None
            self.flushed |= bool(packet[0] & termios.TIOCPKT_FLUSHREAD)
            return packet[1:]

        def send(self, data: bytes) -> int:
            assert self.fd is not None
            return os.write(self.fd, data)

        def unread(self) -> bool:
            try:
                slave = os.open(self._name, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
            except OSError:  # the reader has locked it
                return False
            try:
                return bool(select.select([slave], [], [], 0)[0])
            finally:
                os.close(slave)
