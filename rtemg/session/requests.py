"""New references and windows that other threads ask of a running engine."""

from collections import deque
from collections.abc import Callable, Sequence

from rtemg.core.config import Config, Window
from rtemg.core.stream import ChannelWindows, Chunk, Note
from rtemg.core.windows import window_text


class Requests:
    """They reach the engine with the next chunk, so that the recording has them at the same sample.

    Attributes:
        given: For each channel, the M window and the reflex window in force; None for one that is found.
    """

    def __init__(self, on_note: Callable[[Note], None]) -> None:
        self.new_reference, self.windows, self._on_note = False, deque[ChannelWindows](), on_note
        self.given: tuple[tuple[Window, Window], ...] = ()

    def start_from(self, config: Config) -> None:
        self.given = ((config.m_window_ms, config.h_window_ms),) * config.channels

    def added_to(self, chunk: Chunk, labels: Sequence[str]) -> Chunk:
        if self.new_reference:
            self.new_reference = False
            self._on_note(Note("state", "A new reference wave is taken.", {"new_reference": True}))
            chunk = chunk._replace(new_reference=True)
        while self.windows:
            change = self.windows.popleft()
            m_text, h_text = (window_text(window, "found") for window in change[1:])
            label = labels[change.channel]
            text = f"On {label}, the M window is now {m_text}, and the reflex window is {h_text}."
            self._on_note(Note("state", text, change._asdict()))
            chunk = chunk._replace(changes=(*chunk.changes, change))
        for made in chunk.changes:
            if isinstance(made, ChannelWindows):
                self.given = (*self.given[: made.channel], made[1:], *self.given[made.channel + 1 :])
        return chunk
