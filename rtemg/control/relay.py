"""Hands items to a consumer that may be slow, without ever waiting for it."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")
# How long closing waits for a consumer that may be dead.
CLOSE_TIMEOUT_S = 2.0


class Relay(Generic[Item]):
    """A bounded queue and a thread that empties it. When it is full, the oldest item is dropped.

    Args:
        on_error: Told if `consume` raises. Nothing is consumed after that.

    Attributes:
        dropped: Items that the consumer never got.
    """

    def __init__(
        self,
        name: str,
        consume: Callable[[Item], object],
        capacity: int,
        on_error: Callable[[BaseException], None],
    ) -> None:
        self.dropped = 0
        self._consume, self._on_error = consume, on_error
        self._items: deque[Item] = deque(maxlen=capacity)
        self._changed = threading.Condition()
        self._open, self._busy = True, False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def put(self, item: Item) -> None:
        with self._changed:
            self.dropped += len(self._items) == self._items.maxlen
            self._items.append(item)
            self._changed.notify_all()

    def wait(self, timeout_s: float) -> bool:
        """Wait until the consumer has dealt with every item, or has failed. False on time-out."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._open and (self._items or self._busy)), timeout_s)

    def close(self) -> None:
        """Deliver what is queued, unless the consumer is stuck."""
        with self._changed:
            self._open = False
            self._changed.notify_all()
        if self._thread is not threading.current_thread():
            self._thread.join(CLOSE_TIMEOUT_S)
        with self._changed:
            self.dropped += len(self._items)
            self._items.clear()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._items or not self._open)
                if not self._items:
                    return
                item, self._busy = self._items.popleft(), True
            try:
                self._consume(item)
            except BaseException as error:
                self._on_error(error)
                with self._changed:
                    self._open = False
                    self._changed.notify_all()
                return
