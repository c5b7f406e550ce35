"""The demo's picture: raw against clean, and fatigue against the simulator's truth."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from rtemg.core.results import Floats, Pulse
from rtemg.core.stream import Note, Step, StreamInfo
from rtemg.view import style
from rtemg.view.muscles import own

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Around a stimulus: two periods at 30 Hz.
BEFORE_S, AFTER_S = 0.005, 0.062
# A longer time without pulses breaks the lines.
REST_S = 0.2
# A muscle each, in turn.
COLOURS = (style.CLEAN, style.FATIGUE, style.AMPLITUDE, style.FREQUENCY, style.BLANKED)

# (time_s, fatigue) at each of one muscle's pulses.
Truth = Sequence[Sequence[float]]


class DemoPlot:
    """A sink that keeps the whole of the first channel, and all pulses. Muscle `c` lies under channel `c`."""

    def __init__(self, duration_s: float) -> None:
        self._duration_s = duration_s
        self._pulses: list[Pulse] = []
        self._currents: dict[int, list[tuple[object, object]]] = {}

    def start(self, info: StreamInfo) -> Self:
        self._rate_hz, self._labels = info.sample_rate_hz, info.labels
        self._raw_mv, self._clean_mv = np.full((2, round(self._duration_s * self._rate_hz)), np.nan)
        return self

    def publish(self, step: Step) -> None:
        raw_mv, clean_mv = step.chunk.emg_mv[:, 0], step.output.clean_mv[:, 0]
        self._raw_mv[step.start : step.start + len(raw_mv)] = raw_mv
        self._clean_mv[step.clean_start : step.clean_start + len(clean_mv)] = clean_mv
        self._pulses += step.output.pulses

    def close(self) -> None:
        pass

    def command(self, note: Note, muscle: int = 0) -> None:
        self._currents.setdefault(muscle, []).append((note.values["sample"], note.values["current_ma"]))

    def fatigue_error(self, truth: Truth, muscle: int = 0) -> float:
        """Mean absolute, over the valid pulses; NaN without any."""
        valid = self._valid(muscle)
        if not valid or not truth:
            return math.nan
        true = np.interp([pulse.time_s for pulse in valid], *np.transpose(truth))
        return float(np.abs([pulse.fatigue[muscle] for pulse in valid] - true).mean())

    def save(self, path: Path, *truths: Truth) -> None:
        """Give a truth for each muscle."""
        from matplotlib.figure import Figure

        rows = [["first", "last"], ["fatigue"] * 2] + [["loop"] * 2] * bool(self._currents)
        figure = Figure(figsize=(10, 2.9 * len(rows)), layout="constrained")
        axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
        waves, kind = self._valid(0), "valid"
        if len(waves) <= 3:
            waves, kind = [pulse for pulse in self._pulses if pulse.measured[0]], "measured"
        if len(waves) > 3:
            self._draw_signal(axes["first"], waves[0], f"First {kind}")
            self._draw_signal(axes["last"], waves[-3], f"Last {kind}")
            axes["last"].sharey(axes["first"])
            axes["first"].legend(frameon=False, loc="lower right")
        self._draw_fatigue(axes["fatigue"], truths)
        if self._currents:
            self._draw_loop(axes["loop"], len(truths))
        figure.savefig(path, dpi=110)

    def _valid(self, muscle: int) -> list[Pulse]:
        return [pulse for pulse in self._pulses if pulse.valid[muscle]]

    def _course(self, figure: str, muscle: int) -> Floats:
        """Over the muscle's own pulses, with a hole wherever the figure cannot be trusted."""
        points = []
        for pulse in self._pulses:
            if own(pulse)[muscle]:
                trusted = pulse.valid if figure == "fatigue" else pulse.measured
                points.append((pulse.time_s, getattr(pulse, figure)[muscle] if trusted[muscle] else math.nan))
        return _broken(np.array(points).reshape(-1, 2))

    def _draw_fatigue(self, axes: "Axes", truths: Sequence[Truth]) -> None:
        for muscle, truth in enumerate(truths):
            if truth:
                name = None if muscle else "true"
                axes.plot(*_broken(np.array(truth, float)), color=style.FLAGGED, lw=4, label=name)
            label = self._labels[muscle] if len(truths) > 1 else "live, smoothed"
            axes.plot(*self._course("fatigue", muscle), color=_colour(muscle), label=label, zorder=3)
        axes.set(title="Fatigue", xlabel="Time (s)", ylabel="1 − 1/stretch", xlim=(0, self._duration_s))
        axes.legend(frameon=False, loc="upper left")

    def _draw_signal(self, axes: "Axes", pulse: Pulse, which: str) -> None:
        first = max(0, pulse.sample - round(BEFORE_S * self._rate_hz))
        samples = np.arange(first, min(len(self._raw_mv), pulse.sample + round(AFTER_S * self._rate_hz)))
        time_ms = (samples - pulse.sample) / self._rate_hz * 1000
        axes.plot(time_ms, self._raw_mv[samples], color=style.RAW, lw=1, label="raw")
        axes.plot(time_ms, self._clean_mv[samples], color=style.CLEAN, label="clean")
        axes.set(title=f"{which} M waves, at {pulse.time_s:.1f} s", xlabel="Time (ms)", ylabel="mV")

    def _draw_loop(self, axes: "Axes", muscles: int) -> None:
        current = axes.twinx()
        for muscle in range(muscles):
            axes.plot(*self._course("amplitude_mv", muscle), color=_colour(muscle))
            samples, currents_ma = np.array(self._currents.get(muscle, []), float).reshape(-1, 2).T
            current.step(samples / self._rate_hz, currents_ma, where="post", color=_colour(muscle), ls=":")
        axes.set(title="The closed loop", xlabel="Time (s)", ylabel="M wave (mV), solid")
        axes.set(xlim=(0, self._duration_s), ylim=(0, 1.5 * axes.get_ylim()[1]))
        current.set(ylabel="Commanded current (mA), dotted", ylim=(0, None))


def _colour(muscle: int) -> str:
    return COLOURS[muscle % len(COLOURS)]


def _broken(points: Floats) -> Floats:
    """(n, 2) times and values as (2, m), with NaN in each rest."""
    return np.insert(points, np.flatnonzero(np.diff(points[:, 0]) > REST_S) + 1, np.nan, axis=0).T
