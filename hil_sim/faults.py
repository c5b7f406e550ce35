"""What can go wrong between the muscle and the host. Times are in seconds of signal."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_sim.checks import check, check_whole
from hil_sim.tape import Floats


@dataclass(frozen=True)
class Faults:
    """Faults of a device. The first six apply to serial devices only.

    Attributes:
        flip_bytes, drop_bytes, repeat_bytes: Each byte's chance to get a wrong bit, vanish or come twice.
        repeat_frames: The chance for each millisecond's bytes to come twice.
        boot_text: Sent at the start and after each reset.
        counter: The rtemg protocol's first counter; just under 2**32 makes it wrap.
        reset_at_s: When the device starts again, which costs `reset_s` of signal.
        unplugged_s: (from, to) times without a port or outlet.
        clock_error: 0.005 makes the device sample 0.5 % faster than it says.
        stalled_s: (from, to) times in which samples are held back, to come in one late burst.
        nan_channels, railed_channels: Give NaN, or their highest value, during `bad_s`.
        split_packets: A Trigno cuts its replies and frames at any byte.
    """

    flip_bytes: float = 0.0
    drop_bytes: float = 0.0
    repeat_bytes: float = 0.0
    repeat_frames: float = 0.0
    boot_text: bytes = b""
    counter: int = 0
    reset_at_s: tuple[float, ...] = ()
    reset_s: float = 0.1
    unplugged_s: tuple[tuple[float, float], ...] = ()
    clock_error: float = 0.0
    stalled_s: tuple[tuple[float, float], ...] = ()
    nan_channels: tuple[int, ...] = ()
    railed_channels: tuple[int, ...] = ()
    bad_s: tuple[float, float] = (0.0, math.inf)
    seed: int = 0
    split_packets: bool = False

    def __post_init__(self) -> None:
        check(self, flip_bytes=(0, 1), drop_bytes=(0, 1), repeat_bytes=(0, 1), repeat_frames=(0, 1))
        check(self, reset_s=(0, 60), clock_error=(-0.5, 0.5))
        check_whole(self, counter=(0, 2**32 - 1))
        for start_s, stop_s in (*self.unplugged_s, *self.stalled_s, self.bad_s):
            if not 0 <= start_s < stop_s:
                raise ValueError(f"({start_s}, {stop_s}) is no span of time; give (from, to)")

    def spoil(self, emg_mv: Floats, start: int, sample_rate_hz: float, rail_mv: float) -> Floats:
        """(n, channels) from sample `start` on, with the bad channels."""
        if not (self.nan_channels or self.railed_channels):
            return emg_mv
        time_s = (start + np.arange(len(emg_mv))) / sample_rate_hz
        rows = np.flatnonzero((self.bad_s[0] <= time_s) & (time_s < self.bad_s[1]))
        emg_mv = emg_mv.copy()
        for channels, value in ((self.nan_channels, np.nan), (self.railed_channels, rail_mv)):
            emg_mv[np.ix_(rows, np.array(channels, int))] = value
        return emg_mv


# For the command line.
_ON_ANY_LINK: dict[str, dict[str, Any]] = {
    "reset": {"reset_at_s": (3.0,)},
    "unplug": {"unplugged_s": ((4.0, 5.0),)},
    "clock": {"clock_error": 0.005},
    "late": {"stalled_s": ((2.0, 2.2), (6.0, 6.2))},
    "nan": {"nan_channels": (0,), "bad_s": (3.0, 4.0)},
    "railed": {"railed_channels": (0,), "bad_s": (3.0, 4.0)},
}
_ON_SERIAL: dict[str, dict[str, Any]] = {
    "flip": {"flip_bytes": 2e-5},
    "drop": {"drop_bytes": 2e-5},
    "repeat": {"repeat_bytes": 2e-5, "repeat_frames": 1e-3},
    "boot-text": {"boot_text": b"StartUp!\r\n"},
    "wrap": {"counter": 2**32 - 20_000},
}
_ON_TRIGNO: dict[str, dict[str, Any]] = {"split": {"split_packets": True}, "dropout": _ON_ANY_LINK["nan"]}


def named(names: Iterable[str], *, serial: bool, trigno: bool = False, seed: int = 0) -> Faults:
    """The ready-made faults with these names, together."""
    known = _ON_ANY_LINK | (_ON_SERIAL if serial else {}) | (_ON_TRIGNO if trigno else {})
    settings: dict[str, Any] = {}
    for name in names:
        if name not in known:
            raise ValueError(f"this link has no fault {name!r}; choose from {', '.join(known)}")
        settings |= known[name]
    return Faults(**settings, seed=seed)


class Wire:
    """Damages bytes. Where it does depends on the seed alone, not on how the bytes are split.

    Attributes:
        hits: Faults so far.
    """

    def __init__(self, faults: Faults) -> None:
        self._chances = np.cumsum([faults.flip_bytes, faults.drop_bytes, faults.repeat_bytes])
        self._repeat_frames = faults.repeat_frames
        self._byte_rng, self._frame_rng = np.random.default_rng(faults.seed).spawn(2)
        self.active = bool(self._chances[-1] or faults.repeat_frames)
        self.hits = 0

    def carry(self, frame: bytes) -> bytes:
        if not self.active or not frame:
            return frame
        if self._frame_rng.random() < self._repeat_frames:
            frame *= 2
            self.hits += 1
        data = np.frombuffer(frame, np.uint8).copy()
        luck, bit = self._byte_rng.random((len(data), 2)).T
        fate = np.searchsorted(self._chances, luck, side="right")  # flip, drop, repeat, nothing
        data[fate == 0] ^= (2 ** np.floor(8 * bit[fate == 0])).astype(np.uint8)
        self.hits += int((fate < 3).sum())
        return np.repeat(data, np.array([1, 0, 2, 1])[fate]).tobytes()
