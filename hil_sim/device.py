"""What serial, LSL and Trigno devices share: a thread that paces a signal and plays out the faults."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Self

from firmware_bridge.events import Sync
from hil_sim.faults import Faults
from hil_sim.playback import Signal
from hil_sim.tape import Floats

FRAME_S = 0.001  # as a USB device sends
MAX_FRAMES = 50  # sent at once when behind or faster than real time
IDLE_S = 0.005


class Device(ABC):
    """Starts to play when a reader is there, and stays until it is closed.

    From then on time passes whether or not anybody reads, except at infinite speed, where it waits.

    Attributes:
        position: Samples played so far, lost ones included.
        lost_samples: Those played while unplugged, resetting or without a reader.
    """

    def __init__(self, signal: Signal, speed: float, duration_s: float | None, faults: Faults | None) -> None:
        if not speed > 0:
            raise ValueError(f"speed is {speed}; give a number above 0, or inf")
        if duration_s is not None and not duration_s > 0:
            raise ValueError(f"duration_s is {duration_s}; give a number above 0")
        self._signal, self._speed, self._faults = signal, speed, faults or Faults()
        faults, description = self._faults, signal.description
        if not all(0 <= c < description.channels for c in (*faults.nan_channels, *faults.railed_channels)):
            raise ValueError(f"a faulty channel does not exist; channels are 0 to {description.channels - 1}")
        assert description.sample_rate_hz
        self._rate_hz = description.sample_rate_hz
        self._true_rate_hz = self._rate_hz * (1 + faults.clock_error)
        self._frame = max(1, round(FRAME_S * self._rate_hz))
        self._end = math.inf if duration_s is None else self._sample(duration_s)
        self._stalls = [(self._sample(start_s), self._sample(stop_s)) for start_s, stop_s in faults.stalled_s]
        script = [(self._sample(time_s), self._reset) for time_s in faults.reset_at_s]
        for start_s, stop_s in faults.unplugged_s:
            script += (self._sample(start_s), self._unplug_when_read), (self._sample(stop_s), self._replug)
        self._script = deque(sorted(script, key=lambda step: step[0]))
        self._requests: deque[tuple[Callable[[], None], threading.Event]] = deque()
        self.position = self.lost_samples = 0
        self._plugged = True
        self._down_until = 0.0  # the sample at which a reset is over
        self._error: Exception | None = None
        self._started, self._finished, self._closing = threading.Event(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="simulated device", daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def started(self) -> bool:
        """A reader has come, and the signal has begun."""
        return self._started.is_set()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until the whole signal has been played and handed over. False after the time-out."""
        finished = self._finished.wait(timeout_s)
        self._raise_error()
        return finished

    def unplug(self) -> None:
        """Take the port or outlet away now. The signal goes on, and is lost."""
        self._request(self._unplug)

    def replug(self) -> None:
        """Bring it back under the same name."""
        self._request(self._replug)

    def reset(self) -> None:
        """Start again now, as after a brown-out."""
        self._request(self._reset)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._raise_error()

    def _raise_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error

    def _sample(self, time_s: float) -> float:
        return round(time_s * self._rate_hz) if time_s < math.inf else math.inf

    def _request(self, action: Callable[[], None]) -> None:
        done = threading.Event()
        self._requests.append((action, done))
        while not done.wait(IDLE_S) and self._thread.is_alive():
            pass

    def _run(self) -> None:
        try:
            while not self._has_reader() and self._pause(IDLE_S):
                pass
            if not self._closing.is_set():
                self._started.set()
                self._play()
                self._drain()
                self._finished.set()
            while self._pause(IDLE_S):
                pass
        except Exception as error:
            self._error = error
        finally:
            self._shut()
            self._finished.set()

    def _pause(self, timeout_s: float) -> bool:
        """Serve the host and other threads for at most this long. False once the device is being closed."""
        self._serve(timeout_s)
        while self._requests:
            action, done = self._requests.popleft()
            action()
            done.set()
        return not self._closing.is_set()

    def _drain(self) -> None:
        while not self._drained() and self._pause(IDLE_S):
            pass

    def _play(self) -> None:
        start_s, per_s, wait_s = time.monotonic(), self._true_rate_hz * self._speed, 0.0
        while self.position < self._end and self._pause(wait_s):
            while self._script and self._script[0][0] <= self.position:
                self._script.popleft()[1]()
            down = self.position < self._down_until
            stop = min(self._end, (self.position // self._frame + MAX_FRAMES) * self._frame)
            stop = min(stop, self._script[0][0] if self._script else stop, self._down_until if down else stop)
            heard = self._plugged and not down and self._has_reader()
            if self._speed < math.inf:
                taken = (time.monotonic() - start_s) * per_s
                held = (first for first, last in self._stalls if first <= taken < last)
                stop = min(stop, taken // self._frame * self._frame, *held)
                wait_s = min(IDLE_S, (self._frame - taken % self._frame) / per_s)
            elif not (heard or down or (not self._plugged and self._script)):
                stop, wait_s = self.position, IDLE_S
            if self._busy():
                wait_s = IDLE_S
            elif stop > self.position:
                self._advance(int(stop) - self.position, heard)
                wait_s = 0.0

    def _advance(self, count: int, heard: bool) -> None:
        emg_mv, syncs = self._signal.read(count)
        if len(emg_mv) < count:
            self._end = self.position + len(emg_mv)
        if heard and len(emg_mv):
            self._send(
                self._faults.spoil(emg_mv, self.position, self._rate_hz, self._signal.span_mv[1]), syncs
            )
        else:
            self.lost_samples += len(emg_mv)
        self.position += len(emg_mv)

    def _unplug_when_read(self) -> None:
        self._drain()  # so that a scripted fault loses just what it says
        self._unplug()

    def _unplug(self) -> None:
        self._plugged = False

    def _replug(self) -> None:
        self._plugged = True

    def _reset(self) -> None:
        self._down_until = self.position + self._sample(self._faults.reset_s)

    @abstractmethod
    def _has_reader(self) -> bool: ...

    @abstractmethod
    def _send(self, emg_mv: Floats, syncs: list[Sync]) -> None:
        """Hand over the samples from `position` on."""

    @abstractmethod
    def _serve(self, timeout_s: float) -> None: ...

    @abstractmethod
    def _busy(self) -> bool:
        """The reader must take what was sent before there is more."""

    @abstractmethod
    def _drained(self) -> bool: ...

    @abstractmethod
    def _shut(self) -> None: ...
