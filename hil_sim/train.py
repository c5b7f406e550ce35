"""When the stimulator fires, and the shape of its current."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from hil_sim.settings import MAX_MA, Change, Train

INTERPHASE_S = 100e-6  # as in clinical stimulators
ABSORBED_RATIO = 4


class Setting(NamedTuple):
    current_ma: float
    width_us: float
    rate_hz: float


def phases(train: Train, width_s: float, hold_s: float = 0) -> list[tuple[float, float, float]]:
    """(start, end, level) of each phase of one pulse, each lengthened by `hold_s`."""
    up, down, gap = (width_s + hold_s, 1.0), (width_s + hold_s, -1.0), (INTERPHASE_S, 0.0)
    pause = (max(width_s / 2, 3 * INTERPHASE_S), 0.0)
    parts = {
        "monophasic": [up],
        "biphasic": [up, gap, down],
        "dual-biphasic": [up, down, pause, up, down],
        "absorbed-biphasic": [up, (ABSORBED_RATIO * width_s + hold_s, -1 / ABSORBED_RATIO)],
        "n-let": [up, pause] * train.spikes,
    }[train.shape]
    found, start = [], 0.0
    for length, level in parts:
        if level:
            found.append((start, start + length, level))
        start += length
    return found


class Pacer:
    """Follows the script until the first command, and commands from then on."""

    def __init__(self, train: Train | None, sample_rate_hz: float) -> None:
        self.commanded: Setting | None = None  # replaced whole, so any thread may set it
        self.singles: deque[tuple[Setting, float | None]] = deque()  # each with its doublet's interval in s
        self._due: list[tuple[float, Setting]] = []
        self._sample_rate_hz = sample_rate_hz
        self._locked = train is not None and train.locked
        self._script = _script(train) if train else iter(())
        self._next = next(self._script, None)
        self._last_s = -math.inf

    @property
    def obeying(self) -> bool:
        """Whether a command keeps it firing."""
        commanded = self.commanded
        return commanded is not None and min(commanded) > 0

    def pulses(
        self, start: int, stop: int, slot_s: float | None = None
    ) -> Iterator[tuple[int, float, Setting]]:
        """(first sample, onset in s, setting) of each pulse that begins to show in samples start to stop.

        With `slot_s`, commanded pulses fall a whole number of periods after that time.
        """
        yield from self._singles(start, stop)
        commanded = self.commanded
        while True:
            if commanded is None:
                due = self._next
            elif min(commanded) > 0:
                period_s = 1 / commanded.rate_hz
                time_s = max(self._last_s + period_s, (start - 0.5) / self._sample_rate_hz, 0)
                if slot_s is not None:
                    time_s = slot_s + max(math.ceil((time_s - slot_s) / period_s - 1e-9), 0) * period_s
                due = time_s, commanded
            else:
                due = None
            if due is None:
                return
            time_s, setting = due
            sample = math.ceil(time_s * self._sample_rate_hz - 1e-6)
            if sample >= stop:
                return
            self._last_s = time_s
            if commanded is None:
                self._next = next(self._script, None)
            if setting.current_ma > 0:
                yield sample, sample / self._sample_rate_hz if self._locked else time_s, setting

    def _singles(self, start: int, stop: int) -> Iterator[tuple[int, float, Setting]]:
        while self.singles:
            (setting, doublet_s), time_s = self.singles.popleft(), max(start - 0.5, 0) / self._sample_rate_hz
            self._due += [(time_s, setting)] + [(time_s + (doublet_s or 0), setting)] * bool(doublet_s)
            self._due.sort()
        while self._due and (sample := math.ceil(self._due[0][0] * self._sample_rate_hz - 1e-6)) < stop:
            self._last_s, setting = self._due.pop(0)
            yield sample, self._last_s, setting


def _script(train: Train) -> Iterator[tuple[float, Setting]]:
    setting = Setting(train.current_ma, train.width_us, train.rate_hz)
    changes = sorted(train.changes, key=lambda change: -change.time_s)
    on_s, off_s = train.burst_s or (math.inf, 0)
    burst_start_s = anchor_s = time_s = train.start_s
    count = 0  # times are counted from an anchor, as a running sum would drift
    while time_s < train.stop_s:
        while changes and changes[-1].time_s <= time_s + 1e-9:
            setting, anchor_s, count = _changed(setting, changes.pop()), time_s, 0
        risen = min(1, (time_s - burst_start_s + 1 / setting.rate_hz) / train.ramp_s) if train.ramp_s else 1
        pulse = setting._replace(current_ma=_wandered(train, setting.current_ma, time_s) * risen)
        yield time_s, pulse
        if train.doublet_ms and time_s == burst_start_s:
            second_s = time_s + train.doublet_ms / 1e3
            if second_s < min(train.stop_s, burst_start_s + on_s):
                yield second_s, pulse
        count += 1
        time_s = anchor_s + count / setting.rate_hz
        if time_s >= burst_start_s + on_s - 1e-9:
            burst_start_s = anchor_s = time_s = burst_start_s + on_s + off_s
            count = 0


def _wandered(train: Train, current_ma: float, time_s: float) -> float:
    """The current after drift and swing, within what a stimulator can give."""
    since_s = time_s - train.start_s
    swung = 1 + train.swing * math.sin(2 * math.pi * since_s / train.swing_s)
    return min(max((current_ma + train.drift_ma_s * since_s) * swung, 0), MAX_MA) if current_ma else 0


def _changed(setting: Setting, change: Change) -> Setting:
    new = change.current_ma, change.width_us, change.rate_hz
    return Setting(*(old if value is None else value for old, value in zip(setting, new, strict=True)))
