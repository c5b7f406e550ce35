"""The demo's picture: raw against clean, and fatigue against the simulator's truth."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from rtemg.results import Floats, Pulse
from rtemg.stream import Note, Step, StreamInfo
from rtemg.view import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Around a stimulus: two periods at 30 Hz.
BEFORE_S, AFTER_S = 0.005, 0.062
# A longer time without pulses breaks the lines.
REST_S = 0.2


class DemoPlot:
    """A sink that keeps the whole of the first channel."""

    def __init__(self, duration_s: float) -> None:
        self._duration_s = duration_s
        self._pulses: list[Pulse] = []
        self._currents: list[tuple[object, object]] = []

    def start(self, info: StreamInfo) -> Self:
        self._rate_hz = info.sample_rate_hz
        self._raw_mv, self._clean_mv = np.full((2, round(self._duration_s * self._rate_hz)), np.nan)
        return self

    def publish(self, step: Step) -> None:
        raw_mv, clean_mv = step.chunk.emg_mv[:, 0], step.output.clean_mv[:, 0]
        self._raw_mv[step.start : step.start + len(raw_mv)] = raw_mv
        self._clean_mv[step.clean_start : step.clean_start + len(clean_mv)] = clean_mv
        self._pulses += step.output.pulses

    def close(self) -> None:
        pass

    def command(self, note: Note) -> None:
        self._currents.append((note.values["sample"], note.values["current_ma"]))

    def fatigue_error(self, truth: Sequence[Sequence[float]]) -> float:
        """Mean absolute, over the valid pulses; NaN without any. `truth` is (time_s, fatigue) per pulse."""
        errors = np.array([pulse.fatigue[0] for pulse in self._valid()])
        if not len(errors) or not truth:
            return math.nan
        errors -= np.interp([pulse.time_s for pulse in self._valid()], *np.transpose(truth))
        return float(np.abs(errors).mean())

    def save(self, path: Path, truth: Sequence[Sequence[float]]) -> None:
        from matplotlib.figure import Figure

        rows = [["first", "last"], ["fatigue"] * 2] + [["loop"] * 2] * bool(self._currents)
        figure = Figure(figsize=(10, 2.9 * len(rows)), layout="constrained")
        axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
        valid = self._valid()
        if len(valid) > 3:
            self._draw_signal(axes["first"], valid[0], "First")
            self._draw_signal(axes["last"], valid[-3], "Last")
            axes["last"].sharey(axes["first"])
            axes["first"].legend(frameon=False, loc="lower right")
        fatigue = axes["fatigue"]
        if truth:
            fatigue.plot(*_broken(np.array(truth)), color=style.FLAGGED, lw=4, label="true")
        fatigue.plot(*self._course(lambda pulse: pulse.fatigue[0]), color=style.CLEAN, label="live, smoothed")
        fatigue.set(title="Fatigue", xlabel="Time (s)", ylabel="1 − 1/stretch", xlim=(0, self._duration_s))
        fatigue.legend(frameon=False, loc="upper left")
        if self._currents:
            self._draw_loop(axes["loop"])
        figure.savefig(path, dpi=110)

    def _valid(self) -> list[Pulse]:
        return [pulse for pulse in self._pulses if pulse.valid[0]]

    def _course(self, figure: Callable[[Pulse], float]) -> Floats:
        return _broken(np.array([(pulse.time_s, figure(pulse)) for pulse in self._pulses]).reshape(-1, 2))

    def _draw_signal(self, axes: "Axes", pulse: Pulse, which: str) -> None:
        first = max(0, pulse.sample - round(BEFORE_S * self._rate_hz))
        samples = np.arange(first, min(len(self._raw_mv), pulse.sample + round(AFTER_S * self._rate_hz)))
        time_ms = (samples - pulse.sample) / self._rate_hz * 1000
        axes.plot(time_ms, self._raw_mv[samples], color=style.RAW, lw=1, label="raw")
        axes.plot(time_ms, self._clean_mv[samples], color=style.CLEAN, label="clean")
        axes.set(title=f"{which} valid M waves, at {pulse.time_s:.1f} s", xlabel="Time (ms)", ylabel="mV")

    def _draw_loop(self, axes: "Axes") -> None:
        axes.plot(*self._course(lambda pulse: pulse.amplitude_mv[0]), color=style.CLEAN)
        axes.set(title="The closed loop", xlabel="Time (s)", xlim=(0, self._duration_s))
        axes.set_ylim(0, 1.5 * axes.get_ylim()[1])
        axes.set_ylabel("M wave (mV)", color=style.CLEAN)
        current = axes.twinx()
        samples, currents_ma = np.array(self._currents, float).T
        current.step(samples / self._rate_hz, currents_ma, where="post", color=style.FATIGUE)
        current.set_ylim(bottom=0)
        current.set_ylabel("Commanded current (mA)", color=style.FATIGUE)


def _broken(points: Floats) -> Floats:
    """(n, 2) times and values as (2, m), with NaN in each rest."""
    return np.insert(points, np.flatnonzero(np.diff(points[:, 0]) > REST_S) + 1, np.nan, axis=0).T
