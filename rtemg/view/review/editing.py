"""The folder's edits.toml, which is saved at each change, with undo."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from rtemg.core.config import Window
from rtemg.core.errors import InputError
from rtemg.core.stream import StreamInfo
from rtemg.core.windows import channel_index, channel_windows
from rtemg.store.edits import Edits, Reject, WindowEdit, load, save


class Change(NamedTuple):
    """`place` is the channel and the sample at which the user stood."""

    before: Edits
    after: Edits
    text: str
    place: tuple[int, int]


def read_edits(path: Path) -> Edits:
    return load(path) if path.exists() else Edits()


def edited_windows(edits: Edits, info: StreamInfo, channel: int) -> tuple[Window, Window]:
    m_window_ms = h_window_ms = None
    for edit in edits.windows:
        if channel_index(info.labels, edit.channel) == channel:
            m_window_ms, h_window_ms = edit.m_window_ms or m_window_ms, edit.h_window_ms or h_window_ms
    return m_window_ms, h_window_ms


class EditsFile:
    """An edit that cannot be saved is not made: the methods then raise `InputError` or `RunError`.

    Attributes:
        done, undone: The changes that `undo` and `redo` would take, the next one last.
    """

    def __init__(self, path: Path, info: StreamInfo) -> None:
        self.path, self._info = path, info
        self.done: list[Change] = []
        self.undone: list[Change] = []
        self.edits, self._stamp = Edits(), b""
        self._reload()

    def set_windows(self, place: tuple[int, int], m_window_ms: Window, h_window_ms: Window) -> None:
        """Those of the channel in `place`. None takes that window's edit away."""
        labels, channel = self._info.labels, place[0]
        channel_windows(self._info, channel, m_window_ms, h_window_ms)

        def changed(edits: Edits) -> Edits:
            if edited_windows(edits, self._info, channel) == (m_window_ms, h_window_ms):
                return edits
            others = [edit for edit in edits.windows if channel_index(labels, edit.channel) != channel]
            own = [WindowEdit(self._name(channel), m_window_ms, h_window_ms)] * bool(
                m_window_ms or h_window_ms
            )
            return dataclasses.replace(edits, windows=(*others, *own))

        self._change(changed, f"the change of {labels[channel]}'s windows", place)

    def reject(self, place: tuple[int, int], samples: Iterable[int], everywhere: bool, reason: str) -> None:
        """The pulses at these samples, on the channel in `place` or on all."""
        name, rate_hz = None if everywhere else self._name(place[0]), self._info.sample_rate_hz
        new = [Reject(round(sample / rate_hz, 6), name, reason.strip()) for sample in samples]
        replaced = {reject[:2] for reject in new}

        def changed(edits: Edits) -> Edits:
            kept = (reject for reject in edits.rejects if reject[:2] not in replaced)
            return dataclasses.replace(edits, rejects=(*kept, *new))

        self._change(changed, f"the rejection of {pulses_text(len(new))}", place)

    def restore(self, place: tuple[int, int], rejects: Collection[Reject]) -> None:
        def changed(edits: Edits) -> Edits:
            return dataclasses.replace(edits, rejects=tuple(r for r in edits.rejects if r not in rejects))

        self._change(changed, f"the return of {pulses_text(len({r.time_s for r in rejects}))}", place)

    def undo(self) -> Change | None:
        return self._move(self.done, self.undone, lambda change: change.before)

    def redo(self) -> Change | None:
        return self._move(self.undone, self.done, lambda change: change.after)

    def _move(
        self, source: list[Change], to: list[Change], state: Callable[[Change], Edits]
    ) -> Change | None:
        self._reload()
        if not source:
            return None
        self._save(state(source[-1]))
        to.append(source.pop())
        return to[-1]

    def _change(self, changed: Callable[[Edits], Edits], text: str, place: tuple[int, int]) -> None:
        self._reload()
        before = self.edits
        if (after := changed(before)) != before:
            self._save(after)
            self.done.append(Change(before, after, text, place))
            self.undone.clear()

    def _save(self, edits: Edits) -> None:
        save(self.path, edits)
        self.edits, self._stamp = edits, self._contents()

    def _reload(self) -> None:
        """What someone else has written meanwhile is built upon, and no undo may wipe it out."""
        if (stamp := self._contents()) == self._stamp:
            return
        edits = read_edits(self.path)
        try:
            for name in {*(w.channel for w in edits.windows), *(r.channel for r in edits.rejects)} - {None}:
                channel = channel_index(self._info.labels, name)
                channel_windows(self._info, channel, *edited_windows(edits, self._info, channel))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self.edits, self._stamp = edits, stamp
        self.done.clear()
        self.undone.clear()

    def _contents(self) -> bytes:
        return self.path.read_bytes() if self.path.is_file() else b""

    def _name(self, channel: int) -> str | int:
        """The label, unless an earlier channel has the same."""
        labels = self._info.labels
        return labels[channel] if labels.index(labels[channel]) == channel else channel


def pulses_text(count: int) -> str:
    return f"{count:,} pulse{'s' * (count != 1)}"
