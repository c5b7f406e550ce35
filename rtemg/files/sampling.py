"""Turns the chosen signals of a file into chunks for the engine."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import BLOCK_SAMPLES, MAX_VALUE, Contents
from rtemg.channels.markers import Events, level_reader
from rtemg.channels.roles import Role
from rtemg.channels.selection import Choice
from rtemg.channels.waveforms import Waveform
from rtemg.core.errors import InputError
from rtemg.core.results import Floats
from rtemg.core.stream import Chunk, part_of
from rtemg.files.sweeps import joining, stack

# A stimulus takes the dose from within this time of it, as the dose column may be a few rows early or late.
_DOSE_REACH_S = 0.002
# A measured current is never steady. It counts as changed when it has moved by this share of its largest.
_DOSE_STEP = 0.01


class Sampler:
    """One pass through a file."""

    def __init__(self, contents: Contents, choice: Choice, to_mv: Floats) -> None:
        self._contents, self._choice, self._to_mv = contents, choice, to_mv
        signals = contents.signals
        self._first = first = signals[choice.emg[0]]
        self._followers = {
            index: _Follower(contents, choice, index)
            for index in choice.other
            if signals[index].group != first.group or signals[index].samples < first.samples
        }
        trigger = choice.trigger
        self._line = trigger if isinstance(trigger, int) and signals[trigger].group == first.group else None
        beside = [i for i in choice.other if i not in self._followers]
        beside += [i for i in (self._line, choice.current, choice.width) if i is not None]
        # A signal may have two uses, and then has two columns.
        self._columns = [*(clock.signal for clock in choice.clocks), *choice.emg, *beside]
        self._emg = slice(len(choice.clocks), len(choice.clocks) + len(choice.emg))
        self._at = {index: column for column, index in enumerate(beside, self._emg.stop)}

    def chunks(self) -> Iterator[Chunk]:
        contents, choice = self._contents, self._choice
        blocks = timebase.fill_gaps(
            contents.load(self._columns), choice.clocks, choice.rate_hz, contents.jitter_s, contents.notes
        )
        if contents.sweeps:
            return self._sweeps(np.concatenate(list(blocks)))
        return self._continuous(blocks)

    def _continuous(self, blocks: Iterable[Floats]) -> Iterator[Chunk]:
        choice, signals = self._choice, self._contents.signals
        events = Events(self._event_times_s() if self._line is None else np.empty(0))
        # Events are on the file's own clock, whatever rate the user gives.
        rate_hz = self._first.rate_hz if self._first.rate_hz > 0 else choice.rate_hz
        levels_of = None
        if self._line is not None:
            levels_of = level_reader(signals[self._line], choice.verdicts[self._line], choice.rate_hz)
        dosed = choice.current is not None or choice.width is not None
        start, doses = 0, _Doses()
        for whole in self._with_doses(blocks) if dosed else blocks:
            for rows in (whole[at : at + BLOCK_SAMPLES] for at in range(0, len(whole), BLOCK_SAMPLES)):
                if choice.clocks and choice.clocks[-1].unit_s > 0:
                    times_s = rows[:, len(choice.clocks) - 1] * choice.clocks[-1].unit_s
                else:
                    times_s = self._first.start_s + np.arange(start, start + len(rows)) / rate_hz
                levels = levels_of and levels_of(rows[:, self._at[self._line or 0]])
                stimuli = events.among(times_s, start, 0.5 / rate_hz)
                chunk = Chunk(self._emg_mv(rows), levels, stimuli, other=self._other(rows, times_s))
                yield from doses.cut(chunk, rows[:, -2:]) if dosed else [chunk]
                start += len(rows)

    def _sweeps(self, rows: Floats) -> Iterator[Chunk]:
        contents, choice = self._contents, self._choice
        assert contents.sweeps is not None
        parts = np.split(rows, np.cumsum(contents.sweeps.lengths)[:-1])
        doses = np.full((len(parts), 2), np.nan)
        for row, part in zip(doses, parts, strict=True):
            row[:] = np.fmax.reduce(self._dose_columns(part), axis=0, initial=np.nan)
        if len(contents.sweeps.doses):
            doses[:, 0] = np.multiply(
                contents.sweeps.doses, naming.milliamperes_per(contents.sweeps.dose_unit) or 1
            )
        onset = contents.sweeps.onset
        if self._line is not None and not contents.sweeps.onset_given and (rows_at := self._triggers(parts)):
            parts, onset = stack.aligned(parts, rows_at)
        cut = [
            Chunk(self._emg_mv(part), other=self._other(part, np.full(len(part), np.nan))) for part in parts
        ]
        return joining.joined(cut, onset, doses, choice.rate_hz, contents.notes)

    def _triggers(self, parts: Sequence[Floats]) -> list[int]:
        """The row at which the trigger leaves its rest in each sweep; the usual row where it does not."""
        lines = (np.nan_to_num(part[:, self._at[self._line or 0]]) for part in parts)
        swings = [np.abs(line - np.median(line)) for line in lines]
        # Its height may follow the dose, so each sweep is held against its own noise.
        rows = [int(np.argmax(s > s.max() / 2)) if s.max() > 10 * np.median(s) else None for s in swings]
        fired = sorted(row for row in rows if row is not None)
        return [fired[len(fired) // 2] if row is None else row for row in rows] if fired else []

    def _emg_mv(self, rows: Floats) -> Floats:
        emg_mv = np.multiply(rows[:, self._emg], self._to_mv, order="C")
        emg_mv[np.abs(emg_mv) > MAX_VALUE] = np.nan
        return emg_mv

    def _other(self, rows: Floats, times_s: Floats) -> Floats | None:
        if not self._choice.other:
            return None
        shared_s = times_s + self._first.offset_s
        other = np.column_stack(
            [
                self._followers[index].at(shared_s) if index in self._followers else rows[:, self._at[index]]
                for index in self._choice.other
            ]
        )
        other[np.abs(other) > MAX_VALUE] = np.nan
        return other

    def _dose_columns(self, rows: Floats) -> Floats:
        """(n, 2): the current in mA, or in the file's unit if that is no current, and the width in µs."""
        signals, current, width = self._contents.signals, self._choice.current, self._choice.width
        doses = np.full((len(rows), 2), np.nan)
        if current is not None:
            doses[:, 0] = rows[:, self._at[current]] * (naming.milliamperes_per(signals[current].unit) or 1)
        if width is not None:
            to_us = (naming.seconds_per(signals[width].unit) or 1e-6) / 1e-6
            doses[:, 1] = rows[:, self._at[width]] * to_us
        doses[np.abs(doses) > MAX_VALUE] = np.nan
        return np.where(doses < 0, -doses, doses)

    def _with_doses(self, blocks: Iterable[Floats]) -> Iterator[Floats]:
        """The rows with two more columns: the dose that a stimulus at each of them would have."""
        from scipy.ndimage import maximum_filter1d

        choice, reach = self._choice, math.ceil(_DOSE_REACH_S * self._choice.rate_hz)
        for rows, first, last in timebase.overlapping(blocks):
            doses = self._dose_columns(rows)
            for dose, index in zip(doses.T, (choice.current, choice.width), strict=True):
                if index is None:
                    continue
                known = np.nan_to_num(dose)
                active = known > known.max() / 20
                brief = active.sum() < 2 * reach * np.count_nonzero(np.diff(active))
                if (
                    brief or choice.verdicts[index].waveform is Waveform.SPARSE
                ):  # It shows each pulse, not a setting.
                    peaks = maximum_filter1d(known, 2 * reach + 1)
                    dose[:] = np.where(peaks > known.max() / 200, peaks, np.nan)
                else:
                    dose[:-reach] = dose[reach:]
            yield np.column_stack((rows, doses))[first:last]

    def _event_times_s(self) -> Floats:
        """The stimuli of an event channel, or of a trigger signal with another rate than the EMG."""
        trigger = self._choice.trigger
        if not isinstance(trigger, int):
            return np.empty(0) if trigger is None else self._contents.events[trigger]
        signal = self._contents.signals[trigger]
        if not signal.rate_hz > 0:
            raise InputError(
                f"{signal.label} has another length than the EMG and no rate; give another --trigger"
            )
        levels_of = level_reader(signal, self._choice.verdicts[trigger], signal.rate_hz)
        high, edges_s = False, [np.empty(0)]
        for times_s, values in _timed_blocks(self._contents, self._choice, trigger):
            levels = levels_of(values)
            edges_s.append(times_s[np.diff(levels, prepend=high) & levels])
            high = bool(levels[-1])
        return np.concatenate(edges_s) - self._first.offset_s


def _timed_blocks(contents: Contents, choice: Choice, index: int) -> Iterator[tuple[Floats, Floats]]:
    """Times on the shared clock and values of one signal, which has a rate or a time column of its own."""
    signals, start = contents.signals, 0
    signal = signals[index]
    clocks = [
        (clock, unit_s)
        for clock, other in enumerate(signals)
        if other.group == signal.group and choice.verdicts[clock].role is Role.TIME
        if (unit_s := naming.time_unit(other.label, other.unit))
    ][:1]
    for block in contents.load([*(clock for clock, _ in clocks), index]):
        if clocks:
            block = block[np.isfinite(block[:, 0])]
            times_s = block[:, 0] * clocks[0][1] + signal.offset_s
        else:
            times_s = signal.start_s + np.arange(start, start + len(block)) / signal.rate_hz
        start += len(block)
        if len(block):
            yield times_s, block[:, -1]


class _Follower:
    """Reads a signal of another rate along with the EMG, and interpolates it to the EMG's times."""

    def __init__(self, contents: Contents, choice: Choice, index: int) -> None:
        self._blocks = _timed_blocks(contents, choice, index)
        self._step_s = 1 / contents.signals[index].rate_hz
        self._times_s = self._values = np.empty(0)

    def at(self, times_s: Floats) -> Floats:
        if not np.isfinite(times_s).all():
            return np.full(len(times_s), np.nan)
        while not len(self._times_s) or self._times_s[-1] < times_s[-1]:
            if (block := next(self._blocks, None)) is None:
                break
            kept = max(0, int(np.searchsorted(self._times_s, times_s[0])) - 1)
            self._times_s = np.maximum.accumulate(np.append(self._times_s[kept:], block[0]))
            self._values = np.append(self._values[kept:], block[1])
        if not len(self._times_s):
            return np.full(len(times_s), np.nan)
        outside = (times_s < self._times_s[0] - self._step_s) | (times_s > self._times_s[-1] + self._step_s)
        return np.where(outside, np.nan, np.interp(times_s, self._times_s, self._values))


class _Doses:
    """Cuts chunks where the dose changes, since the engine takes a dose at the start of a chunk."""

    def __init__(self) -> None:
        self._told = [math.nan, math.nan]
        self._largest = np.zeros(2)

    def cut(self, chunk: Chunk, doses: Floats) -> Iterator[Chunk]:
        self._largest = np.fmax(self._largest, np.fmax.reduce(doses, axis=0))
        moved = np.count_nonzero(np.diff(np.nan_to_num(doses, nan=-1), axis=0, prepend=-2), axis=1) > 0
        # A setting that is held for some rows is exact, however little it has changed.
        held = np.append(~moved[1:], False).tolist()
        least, changes = (_DOSE_STEP * self._largest).tolist(), {}
        rows = np.flatnonzero(moved)
        for row, dose in zip(rows.tolist(), doses[rows].tolist(), strict=True):
            for which, value in enumerate(dose):
                tolerance = 0 if held[row] else least[which]
                if not math.isnan(value) and not abs(value - self._told[which]) <= tolerance:
                    self._told[which] = value
                    changes[row] = (self._told[0], self._told[1])
        for start, stop in pairwise(sorted({0, *changes, len(doses)})):
            stimuli = () if start else chunk.stimuli
            yield part_of(chunk, start, stop)._replace(stimuli=stimuli, dose=changes.get(start))
