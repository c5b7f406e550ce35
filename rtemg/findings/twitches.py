"""Each twitch, doublet and burst in a force channel: the rows of twitches.csv.

All outputs act on one joint, so their stimuli are grouped together. Time moves in fixed blocks, so that the
rows do not depend on how the samples were handed over.
"""

import math
from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np

from rtemg.core.results import Flag, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo, other_values
from rtemg.findings.bursts import LONG_PAUSE_S, PAUSE_PERIODS, SHORT_PAUSE_S
from rtemg.findings.force_summary import ForceSummary
from rtemg.findings.force_trace import HEAD_MS, MARGIN_MS, Excerpt, Piece, Resampler
from rtemg.findings.torque import force_channel
from rtemg.findings.twitch_shape import BASELINE_MS, RELAXED_MS, SIGNIFICANT, Figures, Shape

TWITCH_COLUMNS = (
    "twitch", "kind", "train", "start_s", "stop_s", "pulses", "rate_hz", "current_ma", "width_us", "channel",
    "unit", "valid", "flags", "baseline", "sign", *Figures._fields, "voluntary", "activation", "emg_channel",
    "amplitude_mv",
)  # fmt: skip
# A block is taken up once its pulses have all been reported.
_BLOCK_MS, _REPORTED_MS = 500, 200
# A voluntary contraction shows as such when it ends, so each row waits this long.
VOLUNTARY_MS = 10_000
# With less force than this before it, a recording may have begun within the contraction.
_LEAD_IN_MS = 2_000


class Twitch(NamedTuple):
    """Attributes:
    row: By `TWITCH_COLUMNS`.
    amplitudes_mv: Each EMG channel's mean measured M wave.
    trace: The force over its baseline, in its direction, from the first stimulus; at one value a ms.
    """

    row: dict[str, Any]
    amplitudes_mv: Floats
    trace: Floats


class _Contraction:
    """The stimuli between two pauses, and their force. `extremes` are the levels that came before it."""

    def __init__(self, first: Pulse, start_ms: float, force: Piece, extremes: Floats) -> None:
        self.first, self.start_ms, self.last_ms, self.extremes = first, start_ms, start_ms, extremes
        self.zero_ms, self.excerpt = round(start_ms), Excerpt(force)
        self.trains, self.rejected = Counter[int](), 0
        self.spans_s: dict[int, tuple[float, float]] = {}
        self.dose = [math.nan, math.nan]
        self.sums_mv, self.measured = np.zeros((2, len(first.flags)))
        self._stimuli_ms: list[int] = []

    def add(self, pulse: Pulse, time_ms: float) -> None:
        self.last_ms = time_ms
        self.trains[pulse.train] += 1
        self.spans_s[pulse.train] = self.spans_s.get(pulse.train, (pulse.time_s,))[0], pulse.time_s
        self.dose = np.fmax(self.dose, (pulse.current_ma, pulse.width_us)).tolist()
        self.rejected += bool((pulse.flags & Flag.REJECTED).all())
        self.sums_mv += np.where(pulse.measured, pulse.amplitude_mv, 0)
        self.measured += pulse.measured
        if time_ms - self.start_ms < HEAD_MS:
            self._stimuli_ms.append(round(time_ms) - self.zero_ms)

    @property
    def train(self) -> int:
        return self.trains.most_common(1)[0][0]

    @property
    def pulses(self) -> int:
        return self.trains[self.train]

    @property
    def rate_hz(self) -> float:
        start_s, stop_s = self.spans_s[self.train]
        return (self.pulses - 1) / (stop_s - start_s) if stop_s > start_s else math.nan

    def goes_on_at(self, time_ms: float) -> bool:
        """By the pauses that end a burst in bursts.csv."""
        longest_s = np.fmin(LONG_PAUSE_S, np.maximum(SHORT_PAUSE_S, PAUSE_PERIODS / self.rate_hz))
        return bool(time_ms - self.last_ms <= 1e3 * longest_s)

    def shaped(self, next_ms: float) -> Shape:
        stop_ms = round(min(next_ms, self.last_ms + RELAXED_MS))
        pieces, between = self.excerpt.pieces(stop_ms)
        return Shape(
            [piece._replace(start_ms=piece.start_ms - self.zero_ms) for piece in pieces],
            between,
            [*self._stimuli_ms, round(self.last_ms) - self.zero_ms],
            1e3 / self.rate_hz if self.pulses > 2 else 0.0,
            next_ms < self.last_ms + RELAXED_MS,
        )


class Twitches:
    """Turns steps into twitches. Without a force channel there are none."""

    def __init__(self, info: StreamInfo) -> None:
        self._info, self._channel, self._per_ms = info, force_channel(info), info.sample_rate_hz / 1e3
        self._resampler: Resampler | None = None
        self._done_ms = self._samples = self._known_ms = self._count = 0
        self._pulses: list[Pulse] = []
        self._stimuli: deque[int] = deque(maxlen=64)
        self._sweep_ends_ms: deque[float] = deque()
        self._previous = np.full(_BLOCK_MS, np.nan)
        # The mean force over each baseline's length: the latest, and the lowest and highest so far.
        self._levels: deque[tuple[int, float]] = deque()
        self._extremes = np.full(2, np.nan)
        self._open: _Contraction | None = None
        self._waiting: deque[tuple[_Contraction, Shape]] = deque()
        self._directions: dict[int, float] = {}
        self._earlier_ms, self._is_unrelaxed = -math.inf, False
        self._summary = ForceSummary()

    def add(self, step: Step) -> list[Twitch]:
        """Those that are complete, in order of time."""
        if self._channel is None:
            return []
        if self._resampler is None:
            self._resampler = Resampler(self._info.sample_rate_hz, step.start)
            self._done_ms = math.floor(step.start / self._per_ms)
        if len(force := other_values(step.chunk, self._info)[:, self._channel]):
            self._resampler.add(np.full(len(force), np.nan) if step.chunk.invented else force)
        if step.chunk.invented:
            self._sweep_ends_ms.append(step.start / self._per_ms)
        self._samples = step.start + len(force)
        self._pulses += step.output.pulses
        return self._advance(self._samples / self._per_ms - _REPORTED_MS)

    def finish(self) -> list[Twitch]:
        found = self._advance(self._samples / self._per_ms + _BLOCK_MS + BASELINE_MS)
        self._close(math.inf)
        return found + self._judged(math.inf)

    def summary(self) -> dict[str, Any] | None:
        """The `force` of summary.json, after `finish`."""
        if (channel := self._channel) is None:
            return None
        about = {"channel": self._info.other_labels[channel], "unit": self._info.other_units[channel]}
        return about | self._summary.figures()

    def _advance(self, until_ms: float) -> list[Twitch]:
        found = []
        while self._resampler and self._done_ms + _BLOCK_MS <= until_ms:
            self._take_block(self._resampler)
            found += self._judged(self._done_ms - VOLUNTARY_MS)
        return found

    def _take_block(self, resampler: Resampler) -> None:
        start_ms, per_ms = self._done_ms, self._per_ms
        self._done_ms = stop_ms = start_ms + _BLOCK_MS
        self._pulses.sort(key=lambda pulse: pulse.sample)
        near = [pulse for pulse in self._pulses if pulse.sample < (stop_ms + MARGIN_MS) * per_ms]
        force = resampler.block(start_ms, stop_ms, [*self._stimuli, *(pulse.sample for pulse in near)])
        due = [pulse for pulse in near if round(pulse.sample / per_ms) < stop_ms]
        del self._pulses[: len(due)]
        self._stimuli.extend(pulse.sample for pulse in due)
        if self._open:
            self._open.excerpt.add(Piece(start_ms, force), self._open.last_ms)
        for pulse in due:
            self._add_pulse(pulse, Piece(start_ms - _BLOCK_MS, np.append(self._previous, force)))
        if self._open and stop_ms >= self._open.last_ms + RELAXED_MS:
            self._close(math.inf)
        for at, level in enumerate(force.reshape(-1, BASELINE_MS).mean(axis=1).tolist()):
            if math.isfinite(level):
                self._levels.append((start_ms + at * BASELINE_MS, level))
                self._extremes = np.fmin(self._extremes, (level, -level))
                self._known_ms += BASELINE_MS
        self._previous = force

    def _add_pulse(self, pulse: Pulse, recent: Piece) -> None:
        time_ms, is_new_sweep = max(pulse.sample / self._per_ms, recent.start_ms + BASELINE_MS), False
        while self._sweep_ends_ms and self._sweep_ends_ms[0] < time_ms:
            is_new_sweep = self._sweep_ends_ms.popleft() < time_ms
        if self._open is None or is_new_sweep or not self._open.goes_on_at(time_ms):
            self._close(time_ms)
            from_ms = round(time_ms) - BASELINE_MS
            force = Piece(from_ms, recent.force[from_ms - recent.start_ms :])
            extremes = self._extremes if self._known_ms >= _LEAD_IN_MS else np.full(2, -np.inf)
            self._open = _Contraction(pulse, time_ms, force, extremes)
        self._open.add(pulse, time_ms)

    def _close(self, next_ms: float) -> None:
        if contraction := self._open:
            self._open, shape, train = None, contraction.shaped(next_ms), contraction.train
            self._waiting.append((contraction, shape))
            self._directions[train] = self._directions.get(train, 0.0) + shape.early

    def _judged(self, before_ms: float) -> list[Twitch]:
        found = []
        while self._waiting and self._waiting[0][0].last_ms < before_ms:
            found.append(self._twitch(*self._waiting.popleft()))
        while self._levels and self._levels[0][0] < before_ms:
            self._levels.popleft()
        return found

    def _voluntary(self, contraction: _Contraction, shape: Shape, sign: int) -> float:
        """The prominence of its baseline: the force was lower both before and after. Drift has none."""
        stop_ms = contraction.last_ms + VOLUNTARY_MS
        after = (
            sign * (level - shape.drift * (time_ms - contraction.start_ms))
            for time_ms, level in self._levels
            if contraction.last_ms < time_ms < stop_ms
        )
        rest = max(float(contraction.extremes[int(sign < 0)]), min(after, default=math.inf))
        return sign * shape.baseline - rest

    def _twitch(self, contraction: _Contraction, shape: Shape) -> Twitch:
        figures, flags, voluntary, trace = Figures(), ["gap"], 0.0, np.empty(0)
        sign = 1 if shape.early >= 0 else -1
        if shape.is_whole:
            # A twitch on a contraction may be too small to show its direction, so the train's is taken.
            usual = 1 if self._directions[contraction.train] >= 0 else -1
            lift = self._voluntary(contraction, shape, usual)
            if self._is_unrelaxed:
                flags = ["overlap"]
            elif lift > max(2 * abs(shape.early), 4 * SIGNIFICANT * shape.noise):
                sign, voluntary = usual, lift
                figures, flags = shape.superimposed(sign, voluntary)
            else:
                figures, flags = shape.at_rest(contraction.start_ms - self._earlier_ms < RELAXED_MS)
            trace = sign * shape.change[(shape.time_ms >= 0) & (shape.time_ms < HEAD_MS)]
        self._is_unrelaxed = shape.is_unrelaxed and shape.ending == "overlap"
        self._earlier_ms = contraction.last_ms
        if 2 * contraction.rejected >= contraction.trains.total():
            figures, flags = Figures(), [*flags, "rejected"]
        # The first stimulus lies between two milliseconds.
        late_ms = contraction.start_ms - contraction.zero_ms
        figures = figures._replace(time_to_peak_ms=float(figures.time_to_peak_ms - late_ms))
        amplitudes_mv = contraction.sums_mv / np.where(contraction.measured, contraction.measured, np.nan)
        row = self._stimulation(contraction) | {"valid": not flags, "flags": "|".join(flags)}
        row |= {"baseline": shape.baseline, "sign": sign, **figures._asdict(), "voluntary": voluntary}
        row["activation"] = self._summary.add(row)
        best = int(np.nan_to_num(amplitudes_mv).argmax())
        row["emg_channel"] = self._info.labels[best] if contraction.measured.any() else ""
        row["amplitude_mv"] = float(amplitudes_mv[best])
        self._count += 1
        return Twitch(row, amplitudes_mv, trace)

    def _stimulation(self, contraction: _Contraction) -> dict[str, Any]:
        info, channel, pulses = self._info, self._channel or 0, contraction.pulses
        values = (
            self._count, ("twitch", "doublet", "burst")[min(pulses, 3) - 1], contraction.train,
            contraction.first.time_s, max(stop_s for _, stop_s in contraction.spans_s.values()), pulses,
            contraction.rate_hz, *contraction.dose, info.other_labels[channel], info.other_units[channel],
        )  # fmt: skip
        return dict(zip(TWITCH_COLUMNS, values, strict=False))
