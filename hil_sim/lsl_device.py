"""A signal as an LSL outlet, with a marker stream beside it."""

import heapq
import json
import math
import time
from typing import Any

import numpy as np

from firmware_bridge.events import Sync
from hil_sim.device import Device
from hil_sim.faults import Faults
from hil_sim.joint import LABELS
from hil_sim.playback import Signal
from hil_sim.tape import Floats

# LSL drops what a reader does not take in time, so "as fast as possible" has to be a speed.
MAX_SPEED = 20.0
# For a reader that opens the markers just after the signal.
MARKER_PATIENCE_S = 0.1
# An outlet does not tell when its samples have left, and drops the rest when it is closed.
LINGER_S = 1.0


class LslDevice(Device):
    """Plays a `Simulator` or `Playback` as the stream `name`. Stamps are in signal time at any speed.

    Args:
        speed, duration_s: As in `SerialDevice`, but no faster than 20 times real time.
        markers: Give the stimuli as a second stream, each a JSON object with the known settings.
        marker_delay_ms, marker_jitter_ms: A marker is stamped and sent late by the first, and by up to the
            second more.

    Attributes:
        name, marker_name: The streams to open; the second is None without markers.
    """

    def __init__(
        self,
        signal: Signal,
        name: str,
        *,
        speed: float = 1.0,
        duration_s: float | None = None,
        faults: Faults | None = None,
        markers: bool = True,
        marker_delay_ms: float = 0.0,
        marker_jitter_ms: float = 0.0,
    ) -> None:
        super().__init__(signal, min(speed, MAX_SPEED), duration_s, faults)
        if not name.strip():
            raise ValueError("the stream needs a name")
        if not (0 <= marker_delay_ms <= 1000 and 0 <= marker_jitter_ms <= 1000):
            raise ValueError("a marker's delay and jitter must be from 0 to 1000 ms")
        import pylsl

        self._lsl = pylsl
        self.name, self.marker_name = name, f"{name}-markers" if markers else None
        self._delay_s, self._jitter_s = marker_delay_ms / 1e3, marker_jitter_ms / 1e3
        self._rng = np.random.default_rng(self._faults.seed)
        self._pending: list[tuple[float, str]] = []  # a heap of markers by their time stamp
        self._origin_s = self._sent_s = 0.0
        self._outlet: Any = None
        self._markers: Any = None
        self._open()
        self._thread.start()

    def _open(self) -> None:
        lsl, description = self._lsl, self._signal.description
        if self.marker_name:
            source_id = f"rtemg-sim-{self.marker_name}"
            self._markers = lsl.StreamOutlet(
                lsl.StreamInfo(self.marker_name, "Markers", 1, 0, "string", source_id)
            )
        # Only doubles carry every signal unchanged.
        source_id = f"rtemg-sim-{self.name}"
        info = lsl.StreamInfo(self.name, "EMG", description.channels, self._rate_hz, "double64", source_id)
        info.set_channel_labels(list(description.labels))
        info.set_channel_types(["Misc" if label in LABELS else "EMG" for label in description.labels])
        info.set_channel_units(["millivolts" if scale else "unknown" for scale in description.mv_per_count])
        self._outlet = lsl.StreamOutlet(info)

    def _play(self) -> None:
        until_s = time.monotonic() + MARKER_PATIENCE_S
        while self._markers and not self._markers.have_consumers() and time.monotonic() < until_s:
            self._pause(0.01)
        self._origin_s = self._lsl.local_clock()
        super()._play()

    def _send(self, emg_mv: Floats, syncs: list[Sync]) -> None:
        stamps_s = [self._stamp(self.position + row) for row in range(len(emg_mv))]
        for sync in syncs if self._markers else ():
            settings = {"current_ma": sync.current_ma, "width_us": sync.width_us}
            text = json.dumps({key: value for key, value in settings.items() if not math.isnan(value)})
            late_s = self._delay_s + self._jitter_s * self._rng.random()
            heapq.heappush(self._pending, (self._stamp(sync.sample) + late_s, text))
        self._push_markers(stamps_s[-1])
        self._outlet.push_chunk(np.array(emg_mv, order="C"), stamps_s if len(stamps_s) > 1 else stamps_s[0])
        self._sent_s = time.monotonic()

    def _stamp(self, sample: int) -> float:
        return self._origin_s + sample / self._true_rate_hz

    def _push_markers(self, until_s: float) -> None:
        while self._pending and self._pending[0][0] <= until_s:
            stamp_s, text = heapq.heappop(self._pending)
            self._markers.push_sample([text], stamp_s)

    def _serve(self, timeout_s: float) -> None:
        if self._plugged and self._outlet is None and self.position >= self._down_until:
            self._open()
        time.sleep(timeout_s)

    def _unplug(self) -> None:
        super()._unplug()
        self._shut()

    def _reset(self) -> None:
        super()._reset()
        self._shut()

    def _has_reader(self) -> bool:
        return self._outlet is not None and bool(self._outlet.have_consumers())

    def _busy(self) -> bool:
        return False

    def _drained(self) -> bool:
        if self.position < self._end:
            return True  # waiting before a fault would be a fault of its own
        self._push_markers(math.inf)
        return not self._has_reader() or time.monotonic() > self._sent_s + LINGER_S

    def _shut(self) -> None:
        self._outlet = self._markers = None  # pylsl closes an outlet when it is dropped
        self._pending.clear()
