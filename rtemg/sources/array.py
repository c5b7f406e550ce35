"""Any amplifier as a source: the user's own program pushes or yields its samples."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtemg.channels.contents import Signal
from rtemg.core.clock import POLL_S, monotonic
from rtemg.core.errors import InputError, RunError
from rtemg.core.results import Floats
from rtemg.core.stream import Stimulus, StreamInfo
from rtemg.sources.base import RECONNECT_S, WAIT_S, Source
from rtemg.sources.columns import Columns, DeviceOptions

# What may wait for the engine: this much signal, or 64 MB of it.
MAX_WAITING_S, MAX_WAITING_VALUES = 10.0, 8_000_000
# Blocks that wait are joined up to this length, so that catching up costs few calls of the engine.
JOIN_S = 0.1
# A driver that has hung may hand over its last buffer again and again. Noise never repeats for this long.
FROZEN_S = 0.1
# Time for a generator to run its own clean-up. One that is stuck in the vendor's library is left behind.
CLOSE_TIMEOUT_S = 2.0

_FULL = "the input buffer was full"


class _Block(NamedTuple):
    """`values`, or where that is None, a loss of `samples` for this `reason`."""

    samples: int
    values: Floats | None
    stimuli: tuple[Stimulus, ...] = ()
    received_s: float = 0.0
    reason: str = ""


class ArraySource(Source):
    """Samples from your own code. Give `blocks`, or call `push` from any one thread.

    A block is (samples, columns), or 1-D for one column. Rows of NaN stand for lost samples.

    Args:
        labels: One for each column.
        blocks: Iterated on a thread of its own once the run opens. The run ends with it, and fails with it.
        unit: "V", "mV" or "uV". Without it, amplitudes have an unknown unit.
        channels, trigger: The EMG columns and the trigger column, by label. By default, found as in a file.
        other: Force, angle and other columns to keep beside the EMG. By default those named so.
        wait_s, reconnect_s: How long to wait for the first block, and for the next one after a silence.
    """

    def __init__(
        self,
        sample_rate_hz: float,
        labels: Sequence[str],
        blocks: Iterable[ArrayLike] | None = None,
        *,
        unit: str | None = None,
        channels: Sequence[str | int] | None = None,
        trigger: str | None = None,
        other: Sequence[str | int] | None = None,
        name: str = "the amplifier",
        wait_s: float = WAIT_S,
        reconnect_s: float = RECONNECT_S,
    ) -> None:
        super().__init__(wait_s, reconnect_s)
        if not isinstance(labels, list | tuple) or not labels or not all(isinstance(s, str) for s in labels):
            raise InputError(f"labels is {labels!r}; give a name for each column, such as ['biceps']")
        if isinstance(blocks, np.ndarray) or not isinstance(blocks, Iterable | None):
            raise InputError(
                f"blocks is of type {type(blocks).__name__}; give an iterator of arrays. "
                "For one stored array, use rtemg.analyze"
            )
        if sample_rate_hz is None:
            raise InputError("sample_rate_hz is None; give the amplifier's rate")
        self._options = DeviceOptions(channels, trigger, unit, sample_rate_hz, other).checked()
        self._name, self._rate_hz, self._labels = name, sample_rate_hz, tuple(labels)
        self._capacity = min(MAX_WAITING_S * sample_rate_hz, MAX_WAITING_VALUES / len(labels))
        self._changed = threading.Condition()
        self._waiting: deque[_Block] = deque()
        self._waiting_samples = self._pushed = self._repeated = 0
        self._previous = np.empty((0, len(labels)))
        self._listening = self._finished = False
        self._error: RunError | None = None
        self._thread = None
        if blocks is not None:
            self._thread = threading.Thread(
                target=self._pull, args=(blocks,), name="rtemg-blocks", daemon=True
            )

    def push(self, samples: ArrayLike, stimuli: Iterable[Stimulus] = ()) -> bool:
        """Hand over the next block, which is copied. It never waits, and returns False once the run is over.

        What is pushed before the run has opened is dropped, as it would be old by then.

        Args:
            stimuli: Their `sample` counts from this block's first.

        Raises:
            InputError: It is not a block of this source. The run fails too, since a vendor's library may
                swallow what its callback raises.
        """
        received_s = monotonic()
        try:
            values, stimuli = _as_block(samples, len(self._labels)), _as_stimuli(stimuli)
        except InputError as error:
            self._finish(RunError(f"{self._name}: {error}"))
            raise
        with self._changed:
            if self._listening and not self._finished and (len(values) or stimuli):
                stimuli = tuple(one._replace(sample=one.sample + self._pushed) for one in stimuli)
                self._queue(_Block(len(values), values, stimuli, received_s, self._why_lost(values)))
            return not self._finished

    def end(self) -> None:
        """Say that nothing more will come, so that the run ends after what has been pushed."""
        self._finish(None)

    def open(self) -> StreamInfo:
        signals = [Signal(label, rate_hz=self._rate_hz) for label in self._labels]
        self._columns = self._adopt(Columns(self._name, signals, self._options))
        if self._listening:
            raise InputError("an ArraySource serves one run; make a new one")
        self._listening = True
        if self._thread is not None:
            self._thread.start()
        return self.info

    def close(self) -> None:
        self._finish(None)
        thread, self._thread = self._thread, None
        if thread is not None and thread.is_alive() and thread is not threading.current_thread():
            thread.join(CLOSE_TIMEOUT_S)

    def backlog_s(self) -> float:
        return self._waiting_samples / self._rate_hz

    def _pull(self, blocks: Iterable[ArrayLike]) -> None:
        try:
            iterator = iter(blocks)
            try:
                for block in iterator:
                    with self._changed:  # unlike a callback, an iterator can wait for room
                        self._changed.wait_for(
                            lambda: self._finished or self._waiting_samples < self._capacity
                        )
                    if not self.push(block):
                        break
            finally:
                getattr(iterator, "close", lambda: None)()
        except BaseException as error:
            failure = RunError(f"{self._name} raised {type(error).__name__}: {error}")
            failure.__cause__ = error
            self._finish(failure)
        self.end()

    def _finish(self, error: RunError | None) -> None:
        with self._changed:
            if not self._finished:
                self._finished, self._error = True, error
            self._changed.notify_all()

    def _why_lost(self, values: Floats) -> str:
        """Empty for a block that is good."""
        if not len(values):
            return ""
        repeats = np.array_equal(values, self._previous) and bool((values != values[0]).any())
        self._previous, self._repeated = values.copy(), self._repeated + len(values) if repeats else 0
        if self._repeated >= FROZEN_S * self._rate_hz:
            return "the same block came again and again"
        if self._waiting_samples >= self._capacity:
            return _FULL
        return "they came as NaN" if np.isnan(values).all() else ""

    def _queue(self, block: _Block) -> None:
        self._pushed += block.samples
        if not block.reason:
            self._waiting_samples += block.samples
        else:
            joins = bool(self._waiting) and self._waiting[-1].reason == block.reason
            samples = block.samples + (self._waiting.pop().samples if joins else 0)
            block = block._replace(samples=samples, values=None, stimuli=())
        self._waiting.append(block)
        self._changed.notify_all()

    def _poll(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._finished, POLL_S)
            blocks, finished = self._take(), self._finished
        if blocks:
            self._pass_on(blocks)
        elif self._error is not None:
            raise self._error
        else:
            self.ended = finished

    def _take(self) -> list[_Block]:
        """One loss, or the good blocks that come next."""
        if self._waiting and self._waiting[0].reason:
            return [self._waiting.popleft()]
        blocks, samples = [], 0
        while self._waiting and not self._waiting[0].reason and samples < JOIN_S * self._rate_hz:
            blocks.append(self._waiting.popleft())
            samples += blocks[-1].samples
        self._waiting_samples -= samples
        self._changed.notify_all()
        return blocks

    def _pass_on(self, blocks: list[_Block]) -> None:
        last = blocks[-1]
        if any(block.samples for block in blocks):
            self._heard(last.received_s)
        if last.reason:
            if last.reason == _FULL:
                self._overran()
            # A loss that goes on is told once, not with each block.
            self._lose(last.samples, "" if self.filling_gap else last.reason)
            return
        values = np.concatenate([block.values for block in blocks if block.values is not None])
        stimuli = tuple(one for block in blocks for one in block.stimuli if not self._options.ignores_sync)
        self._deliver(self._columns.chunk(values)._replace(stimuli=stimuli, received_s=last.received_s))


def _as_block(samples: ArrayLike, columns: int) -> Floats:
    try:
        values = np.asarray(samples)
    except ValueError:
        raise InputError("a block's rows differ in length") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"a block holds values of type {values.dtype}; give an array of real numbers")
    if values.ndim == 1 and (columns == 1 or not values.size):
        values = values.reshape(-1, columns)
    if values.ndim != 2 or values.shape[1] != columns:
        hint = ", so transpose it with .T" if values.ndim == 2 and len(values) == columns else ""
        raise InputError(f"a block has the shape {values.shape}; give (samples, {columns}){hint}")
    return values.astype(np.float64, order="C")


def _as_stimuli(stimuli: Iterable[Stimulus]) -> tuple[Stimulus, ...]:
    given = tuple(stimuli) if isinstance(stimuli, Iterable) else (None,)
    good = tuple(
        one for one in given if isinstance(one, Stimulus) and isinstance(one.sample, int | np.integer)
    )
    if len(good) < len(given):
        raise InputError(f"stimuli is {stimuli!r}; give a list such as [rtemg.Stimulus(12, current_ma=20)]")
    return good
