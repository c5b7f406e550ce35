"""The windows that a user gives to single channels, and the advice to give one."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from rtemg.core.config import Config, Window, checked_windows
from rtemg.core.errors import InputError
from rtemg.core.stream import Change, ChannelWindows, Chunk, StreamInfo

WINDOW_NAMES = ("m_window_ms", "h_window_ms")
# Advice names no more channels than this.
MAX_NAMED = 8

Windows = Mapping[str | int, Mapping[str, Window]]
"""By a channel's label or its index from 0: its `m_window_ms`, its `h_window_ms` or both."""


class GivenWindows:
    """Puts the user's windows on a run's first chunk, so that its recording has them too.

    In a replay, a window other than the one that the recording starts with replaces all its recorded changes.

    Args:
        stored: A recording's own settings. What `config` has from them was not given by the user.
        edited: Windows that go before `own`.
    """

    def __init__(
        self,
        info: StreamInfo,
        config: Config,
        own: Windows | None,
        stored: Mapping[str, Any] | None = None,
        edited: Windows | None = None,
    ) -> None:
        self._usual = {name: getattr(config, name) for name in WINDOW_NAMES}
        shared = {
            name: window
            for name, window in self._usual.items()
            if (window or ()) != tuple((stored or {}).get(name) or ())
        }
        self._given, self._started = [dict(shared) for _ in info.labels], False
        for channel, windows in (*_entries(own), *_entries(edited)):
            self._given[channel_index(info.labels, channel)] |= windows
        for index, given in enumerate(self._given):
            checked = channel_windows(info, index, **self._usual | given)
            given |= {name: getattr(checked, name) for name in given}

    def added_to(self, chunk: Chunk) -> Chunk:
        if not self._started:
            return self._first(chunk)
        return chunk._replace(changes=map(self._overridden, chunk.changes)) if chunk.changes else chunk

    def _first(self, chunk: Chunk) -> Chunk:
        self._started, changes = True, chunk.changes
        recorded = {change.channel: change for change in changes[::-1] if isinstance(change, ChannelWindows)}
        added = []
        for index, given in enumerate(self._given):
            if index in recorded:
                start = recorded[index]._asdict()
                self._given[index] = {name: window for name, window in given.items() if window != start[name]}
            elif given:
                added.append(ChannelWindows(index, **self._usual | given))
        return chunk._replace(changes=(*added, *map(self._overridden, changes)))

    def _overridden(self, change: Change) -> Change:
        return (
            change._replace(**self._given[change.channel]) if isinstance(change, ChannelWindows) else change
        )


def channel_windows(
    info: StreamInfo, channel: str | int, m_window_ms: Window, h_window_ms: Window
) -> ChannelWindows:
    """Raises `InputError` unless the channel exists and can be measured in these windows."""
    index = channel_index(info.labels, channel)
    try:
        return ChannelWindows(index, *checked_windows(info.sample_rate_hz, m_window_ms, h_window_ms))
    except InputError as error:
        raise InputError(f"on {info.labels[index]}, {error}") from None


def channel_index(labels: Sequence[str], channel: object) -> int:
    """A label goes before an index that is spelled the same."""
    if isinstance(channel, str) and channel in labels:
        return labels.index(channel)
    if isinstance(channel, str | Integral) and str(channel) in map(str, range(len(labels))):
        return int(channel)
    choices = ", ".join(f"{label} ({index})" for index, label in enumerate(labels))
    raise InputError(f"there is no EMG channel {channel!r}; choose from {choices}")


def window_text(window: Window, absent: str) -> str:
    return f"{window[0]:.3g} to {window[1]:.3g} ms" if window else absent


def unsure_advice(labels: Sequence[str], guesses: Mapping[int, Window]) -> str:
    """What to do about these channels' unsure pulses. `guesses` has the engine's M window for each."""
    named = list(guesses)[:MAX_NAMED]
    names = ", ".join(labels[index] for index in named)
    more = f" and {len(guesses) - len(named)} more channels" * (len(guesses) > len(named))
    flags = " ".join(_flag(labels[index], index, guesses[index]) for index in named)
    return (
        f"Pulses on {names}{more} are unsure, and do not count as measured: it is not clear where the "
        "artifact ends and the M wave lies. Look at the waves in the report or the monitor, and give the "
        f"times in ms between which you see the M wave, in place of those guessed here: {flags}"
    )


def _flag(label: str, index: int, window: Window) -> str:
    """As it can be typed in any shell."""
    times = f"{window[0]:.3g},{window[1]:.3g}" if window else "FROM,TO"
    name = label if re.fullmatch(r"\w[\w .()#:/+-]*", label) else str(index)
    return f"--m-window {name}={times}" if re.fullmatch(r"[\w.-]+", name) else f'--m-window "{name}={times}"'


def _entries(own: Windows | None) -> list[tuple[str | int, Mapping[str, Window]]]:
    if own is None:
        return []
    if isinstance(own, Mapping) and all(
        isinstance(windows, Mapping) and set(windows) <= set(WINDOW_NAMES) for windows in own.values()
    ):
        return list(own.items())
    raise InputError(
        f"windows is {own!r}; give each channel its m_window_ms, its h_window_ms or both, "
        'as in {"soleus": {"m_window_ms": (4, 18)}}'
    )
