"""A serial port that is drained even while its reader is busy, and never blocks a writer."""

import errno
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import serial

if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    PORT_ERRORS = (OSError, termios.error)  # the second is no OSError

from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError
from rtemg.ports.discovery import describe_ports, permission_hint

DEFAULT_BAUD = {"rtemg": 1_000_000, "spikerbox": 230_400, "lines": 115_200}
# The system's buffer holds 40 ms at 1 Mbit/s and overflows silently, so it is emptied more often than that.
DRAIN_S = 0.01
READ_BYTES = 16_384
# 80 s at 1 Mbit/s. Past that we stop reading, and the protocol shows what the system then drops.
MAX_WAITING_BYTES = 8_000_000
# More than this waiting to go out means that the device does not read, and what it got later would be stale.
MAX_OUTGOING_BYTES = 8_192
# A few frames of feedback, for ports that are written from the second thread. 10 ms at 1 Mbit/s.
MAX_EXPENDABLE_BYTES = 1_024


class Port:
    """An open port or pyserial URL. Raises `InputError` if it cannot be opened.

    The caller of `read` takes bytes straight from the system, which spares a hand-over between threads.
    A second thread steps in only while that caller is busy.

    Attributes:
        taps: Each is shown every byte as it is taken from the system, on either thread.
        waiting_bytes: Taken from the system and not yet read.
        overruns: Times that these reached their limit.
    """

    def __init__(
        self, name: str, baud: int, *, parity: str = "N", stopbits: int = 1, rtscts: bool = False
    ) -> None:
        self._serial = _open(name, baud, parity, stopbits, rtscts)
        self._fd = _descriptor(self._serial)
        self._plain = self._fd is not None and sys.platform != "win32"
        self.taps: list[Callable[[bytes], None]] = []
        self.waiting_bytes = self.overruns = 0
        self._waiting: deque[tuple[bytes, float]] = deque()
        self._outgoing = b""
        self._failure: Exception | None = None
        self._read_s = monotonic()
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._keeper = threading.Thread(target=self._keep, name="rtemg port", daemon=True)
        self._keeper.start()

    def read(self, timeout_s: float = POLL_S) -> tuple[bytes, float]:
        """Bytes, if any come in time, and their `time.monotonic()`. Raises one of `PORT_ERRORS`."""
        with self._reading:
            if self._waiting:
                data, received_s = self._waiting.popleft()
                self.waiting_bytes -= len(data)
                return data, received_s
            if self._failure:
                raise self._failure
            data = self._take(timeout_s)
            self._read_s = monotonic()
            return data, self._read_s

    def write(self, data: bytes, *, expendable: bool = False) -> bool:
        """Send all of `data` or, if the port is lost or clogged, none of it. From any thread.

        What is `expendable` is dropped much sooner, so that it never keeps a Stop out, or waiting for long.
        """
        most_bytes = MAX_EXPENDABLE_BYTES if expendable else MAX_OUTGOING_BYTES
        with self._writing:
            if self._closed or self._failure or len(self._outgoing) > most_bytes:
                return False
            self._outgoing += data
            if self._plain:
                self._send_at_once()
            else:
                self._wake.set()
            return self._failure is None

    def close(self) -> None:
        with self._writing:
            self._closed = True
        self._wake.set()
        self._keeper.join()
        with suppress(*PORT_ERRORS):
            if self._outgoing:
                self._send_rest()
        with suppress(*PORT_ERRORS):
            self._serial.close()

    def _take(self, timeout_s: float) -> bytes:
        data = self._read_system(timeout_s)
        if data:
            for tap in self.taps:
                tap(data)
        return data

    def _read_system(self, timeout_s: float) -> bytes:
        if self._fd is None:
            if timeout_s and timeout_s != self._serial.timeout:  # setting it reconfigures the port
                self._serial.timeout = timeout_s
            count = self._serial.in_waiting
            return self._serial.read(min(max(1, count), READ_BYTES)) if count or timeout_s else b""
        if not select.select([self._fd], [], [], timeout_s)[0]:
            return b""
        if not self._plain:
            return self._serial.read(READ_BYTES)
        try:
            data = os.read(self._fd, READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise serial.SerialException("the other end has closed")
        return data

    def _send_at_once(self) -> None:
        assert self._fd is not None
        try:
            self._outgoing = self._outgoing[os.write(self._fd, self._outgoing) :]
        except BlockingIOError:
            pass
        except OSError as error:
            self._failure = error

    def _keep(self) -> None:
        full = False
        while not self._closed and not self._failure:
            if self._wake.wait(DRAIN_S):
                self._wake.clear()
            try:
                if self._outgoing:
                    self._send_rest()
                was_full, full = full, self.waiting_bytes >= MAX_WAITING_BYTES * (0.5 if full else 1)
                self.overruns += full and not was_full
                if not full and monotonic() - self._read_s > DRAIN_S:
                    self._drain()
            except PORT_ERRORS as error:
                self._failure = error

    def _send_rest(self) -> None:
        with self._writing:
            if self._plain:
                self._send_at_once()
                return
            data, self._outgoing = self._outgoing, b""
        with suppress(serial.SerialTimeoutException):
            self._serial.write(data)

    def _drain(self) -> None:
        if self._reading.acquire(blocking=False):
            try:
                data = b""
                while len(data) < READ_BYTES and (more := self._take(0)):
                    data += more
            finally:
                if data:
                    self._waiting.append((data, monotonic()))
                    self.waiting_bytes += len(data)
                self._reading.release()


def _open(name: str, baud: int, parity: str, stopbits: int, rtscts: bool) -> serial.Serial:
    try:
        port = serial.serial_for_url(
            name,
            baud,
            parity=parity,
            stopbits=stopbits,
            rtscts=rtscts,
            timeout=0,
            write_timeout=POLL_S,
            exclusive=True,
        )
    except (*PORT_ERRORS, ValueError, OverflowError) as error:
        raise InputError(f"cannot open {name}: {_why(name, error)}") from None
    # Each exists on some systems and ports only. Without the first, an FTDI chip holds bytes for 16 ms.
    with suppress(AttributeError, ValueError, NotImplementedError):
        port.set_low_latency_mode(True)  # type: ignore[attr-defined, unused-ignore]
    with suppress(AttributeError):
        port.set_buffer_size(rx_size=1 << 20)  # type: ignore[attr-defined, unused-ignore]
    return port


def _why(name: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return f"there is no such port. {describe_ports()}"
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:  # the latter is how Windows says it
        return "another program is using it. Close that one first."
    if code == errno.EACCES:
        return f"permission denied. {permission_hint(name)}"
    if "Could not configure port" in text:
        return f"it is not a serial port. {describe_ports()}"
    return text


def _descriptor(port: serial.Serial) -> int | None:
    try:
        return port.fileno()
    except OSError:  # a Windows port, or a URL without a socket
        return None
