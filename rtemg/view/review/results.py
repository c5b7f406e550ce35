"""A folder's pulses as far as they are known, kept in step with the edits."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.core.config import Window
from rtemg.core.errors import InputError
from rtemg.core.results import Bools, Flag, Floats
from rtemg.core.stream import ChannelWindows
from rtemg.core.windows import channel_index
from rtemg.store.edits import EDITS_FILE, Edits, Reject, WindowEdit
from rtemg.view.review import doubts, worker
from rtemg.view.review.editing import EditsFile, edited_windows
from rtemg.view.review.link import Link
from rtemg.view.review.rows import FROM_TABLE, Rows, from_table, joined, new_rows
from rtemg.view.review.signals import Signals

Places = NDArray[np.intp]
# Two passes, or two releases, may put the same stimulus this far apart.
SAME_PULSE_MS = 2.0


class Channel(NamedTuple):
    """One channel's view of the rows. Each array has a value for each row.

    Attributes:
        own: The pulse was not meant for another muscle.
        rejects: The edits that reject each row, by its place.
    """

    own: Bools
    rejected: Bools
    outlier: Bools
    doubtful: Bools
    rejects: dict[int, list[Reject]]


class Results:
    """pulses.csv is shown at once, and each pass of the engine then replaces it from the start on.

    Attributes:
        rows, samples: In order of time, and the sample of each.
        revision: Rises whenever the rows or the edits change.
        share: How far the worker has come in what it is doing.
        trouble: The last thing that has gone wrong, until the next edit.
        differs: With the same edits, the engine now gives other figures than pulses.csv has.

    Raises:
        InputError: The recording or the edits cannot be read.
    """

    def __init__(self, folder: Path, link: Link) -> None:
        self.folder, self._link = folder, link
        while (opened := next(link.news(wait=True), None)) is None:
            pass
        if isinstance(opened, worker.Failed):
            raise InputError(opened.text)
        assert isinstance(opened, worker.Opened)
        self.info, self._config, self._start, self.sweeps, summary = opened
        channels = len(self.info.labels)
        self.file = EditsFile(folder / EDITS_FILE, self.info)
        self.signals = Signals(link.scratch, channels, self._start)
        self.rows, self.revision, self.share, self.trouble = new_rows(0, channels), 0, 0.0, ""
        self.samples: NDArray[Any] = self.rows["sample"]
        self.is_updating = self.differs = self._update_failed = False
        self._published = _summary_edits(summary) if summary else None
        self._table: Iterator[Rows] = from_table(folder / "pulses.csv", channels)
        self._tabled: list[tuple[Floats, NDArray[Any]]] | None = []
        self._passes: dict[int, Edits] = {}
        self._finished: Edits | None = None
        self._failed: Edits | None = None
        self._end: int | None = None
        self._given: dict[tuple[int, int], ChannelWindows] = {}
        self._known: dict[object, Any] = {}
        self.edited()

    @property
    def edits(self) -> Edits:
        return self.file.edits

    @property
    def is_measuring(self) -> bool:
        """Whether some rows are not yet what `rtemg analyze` would give with the edits."""
        return not self._link.is_lost and self.edits not in (self._finished, self._failed)

    @property
    def has_failed(self) -> bool:
        """Whether the worker has gone, or the last update that was asked for was not made."""
        return self._link.is_lost or self._update_failed

    @property
    def is_published(self) -> bool:
        """Whether the folder's tables and report were made with these edits."""
        if "published" not in self._known:
            old, new = self._published, self.edits
            self._known["published"] = old is not None and (
                old == new or self._effect(old) == self._effect(new)
            )
        return bool(self._known["published"])

    def edited(self) -> None:
        """To be called after each use of `file`."""
        self._link.send(worker.Measure(self.edits))
        self.trouble = self.trouble if self.has_failed else ""
        self._changed()

    def update_folder(self) -> None:
        if not (self.is_updating or self._link.is_lost):
            self.is_updating, self.trouble, self.share = True, "", 0.0
            self._update_failed = False
            self._link.send(worker.Update(self.edits))

    def poll(self, wait: bool = False) -> None:
        """Take in what the worker has sent, and the next piece of pulses.csv."""
        self._read_table()
        for message in self._link.news(wait):
            if isinstance(message, worker.Measured):
                self._take(message)
            elif isinstance(message, worker.Progress):
                self.share = min(message.share, 1)
            elif isinstance(message, worker.Updated):
                self._published, self.is_updating, self.differs, self._tabled = (
                    message.edits,
                    False,
                    False,
                    None,
                )
                self._changed()
            elif isinstance(message, worker.Damaged):
                self.trouble = message.text
            elif isinstance(message, worker.Failed):
                self.trouble = message.text
                if isinstance(message.task, worker.Measure):
                    self._failed = self.edits if message.task.edits.windows == self.edits.windows else None
                else:
                    self._update_failed, self.is_updating = self.is_updating, False

    def made_with(self, place: int) -> Edits | None:
        """The edits behind a row, if they are known."""
        made = int(self.rows["made"][place])
        return self._published if made == FROM_TABLE else self._passes[made]

    def unedited_windows(self, channel: int, sample: int) -> tuple[Window, Window]:
        """Those that were given to `rtemg analyze` or during the run."""
        windows = self._config.m_window_ms, self._config.h_window_ms
        for (first, own), given in self._given.items():
            windows = given[1:] if own == channel and first <= sample else windows
        return windows

    def doses(self) -> tuple[list[tuple[float, float]], Places]:
        """The currents and widths in rising order, NaN where unknown, and which of them each row has."""
        if "doses" not in self._known:
            # A current that was measured never comes twice, so three digits must do.
            current, width = (_rounded(self.rows[name]) for name in ("current_ma", "width_us"))
            found, places = np.unique(current + 1j * width, return_inverse=True)
            pairs = np.column_stack([found.real, found.imag])
            self._known["doses"] = (
                [(a, b) for a, b in np.where(pairs < _UNKNOWN, pairs, np.nan).tolist()],
                places,
            )
        return self._known["doses"]  # type: ignore[no-any-return]

    def channel(self, channel: int) -> Channel:
        if channel not in self._known:
            flags = self.rows["flags"][:, channel]
            own, rejects = flags & Flag.OTHER_MUSCLE == 0, self._rejects(self.edits, channel)
            rejected, outlier = np.zeros((2, len(flags)), np.bool_)
            rejected[list(rejects)] = True
            sizes_mv = np.where(flags & Flag.NO_WAVE, 0, self.rows["amplitude_mv"][:, channel])
            counted = own & ~rejected & np.isfinite(sizes_mv)
            outlier[counted] = doubts.outliers(sizes_mv[counted], self.doses()[1][counted])
            doubtful = own & ~rejected & (outlier | (flags & doubts.DOUBTFUL != 0))
            self._known[channel] = Channel(own, rejected, outlier, doubtful, rejects)
        return self._known[channel]  # type: ignore[no-any-return]

    def _rejects(self, edits: Edits, channel: int) -> dict[int, list[Reject]]:
        """As in the analysis, each takes the nearest pulse unless it lies outside the recording."""
        samples, labels = self.samples, self.info.labels
        names = {
            name
            for name in {r.channel for r in edits.rejects}
            if name is None or channel_index(labels, name) == channel
        }
        own = [reject for reject in edits.rejects if reject.channel in names]
        found: dict[int, list[Reject]] = {}
        if own and len(samples):
            wanted = np.array([reject.time_s for reject in own]) * self.info.sample_rate_hz
            inside = (wanted >= self._start) & (wanted <= (self._end or samples[-1] + 1))
            for reject, place, counts in zip(own, nearest(samples, wanted).tolist(), inside, strict=True):
                if counts:
                    found.setdefault(place, []).append(reject)
        return found

    def _effect(self, edits: Edits) -> list[object]:
        """What is the same for edits that are spelled differently."""
        return [
            (
                edited_windows(edits, self.info, channel),
                {place: rejects[-1].reason for place, rejects in self._rejects(edits, channel).items()},
            )
            for channel in range(len(self.info.labels))
        ]

    def _read_table(self) -> bool:
        if (rows := next(self._table, None)) is None:
            return False
        if self._tabled is not None:
            self._tabled.append((rows["amplitude_mv"].copy(), rows["flags"].copy()))
        if self._end is None:
            after = self._after(self.samples[self.rows["made"] != FROM_TABLE])
            self._set_rows(self.rows, rows[rows["sample"] >= after])
        return True

    def _take(self, news: worker.Measured) -> None:
        self._passes[news.made], self._given = news.edits, news.given
        # Each pass begins at the start, so its rows come before all older ones.
        fresh = np.count_nonzero(self.rows["made"] == news.made)
        after = math.inf if news.done else self._after(np.append(self.samples[:fresh], news.rows["sample"]))
        self._set_rows(self.rows[:fresh], news.rows, self.rows[np.searchsorted(self.samples, after) :])
        self._finished = news.edits if news.done else None
        if news.done:
            self._end, self._passes = news.reached, {news.made: news.edits}
            self._compare(news.edits)

    def _compare(self, edits: Edits) -> None:
        while self._read_table():
            pass
        if (
            self._tabled
            and self._published is not None
            and self._effect(edits) == self._effect(self._published)
        ):
            amplitudes_mv, flags = (np.concatenate(column) for column in zip(*self._tabled, strict=True))
            order = np.argsort(self.rows["index"])
            self.differs = not (
                np.array_equal(flags, self.rows["flags"][order])
                and np.allclose(
                    amplitudes_mv, self.rows["amplitude_mv"][order], rtol=1e-4, atol=0, equal_nan=True
                )
            )

    def _after(self, samples: NDArray[Any]) -> float:
        """From this sample on, a pulse is none of these."""
        last = float(samples.max()) if len(samples) else -math.inf
        return last + SAME_PULSE_MS * self.info.sample_rate_hz / 1e3

    def _set_rows(self, *parts: Rows) -> None:
        self.rows = joined(*parts)
        self.samples = self.rows["sample"].copy()
        self._changed()

    def _changed(self) -> None:
        self.revision += 1
        self._known.clear()


_UNKNOWN = 1e30


def _rounded(values: NDArray[Any]) -> Floats:
    found, places = np.unique(np.where(np.isfinite(values), values, 2 * _UNKNOWN), return_inverse=True)
    return np.array([float(f"{value:.3g}") for value in found.tolist()])[places]


def nearest(rising: NDArray[Any], wanted: Any) -> Places:
    """The place of the nearest value to each that is wanted; of two, the earlier."""
    places: Places = np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)
    return places


def _summary_edits(summary: dict[str, Any]) -> Edits | None:
    """The edits that a summary says it was made with; None if it does not make sense."""
    try:
        described = summary.get("edits") or {"windows": (), "rejected": ()}
        windows = (
            WindowEdit(own["channel"], *(own.get(n) and tuple(own[n]) for n in WindowEdit._fields[1:]))
            for own in described["windows"]
        )
        rejects = (Reject(*(own[name] for name in Reject._fields)) for own in described["rejected"])
        return Edits(tuple(windows), tuple(rejects))
    except (KeyError, TypeError):
        return None
