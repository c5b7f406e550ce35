"""A live run in the terminal: a status that redraws itself, messages above it, and a closing summary."""

import math
import sys
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol

from rtemg.control import OutputStatus
from rtemg.core.results import Pulse
from rtemg.core.stream import Health, Note, Step, StreamInfo
from rtemg.findings.torque import force_channel
from rtemg.view import style
from rtemg.view.muscles import Muscles, Reading, age_text, dose_text, output_text

if TYPE_CHECKING:
    from rich.live import Live
    from rich.text import Text

# How often the status is drawn: in a terminal, and in a log file or pipe, where each time adds a line.
REDRAW_S, LINE_S = 0.25, 5.0
# How soon a typed letter shows.
ECHO_S = 0.05
BAR_CELLS = 5
# More would scroll a small terminal.
MAX_ROWS = 12
# Room for more pulses than eight outputs at 100 Hz give between two redraws.
QUEUE_PULSES = 256


class Prompted(Protocol):
    prompt: str


class Run(Protocol):
    """What the status reads of a `Session`."""

    info: StreamInfo | None
    samples: int
    last_pulse: Pulse | None
    health: Health

    @property
    def output_status(self) -> tuple[OutputStatus, ...]: ...

    @property
    def _notebook(self) -> Prompted: ...


class _Pulses:
    """A sink that keeps the pulses until the next redraw."""

    def __init__(self, capacity: int) -> None:
        self.waiting: deque[Pulse] = deque(maxlen=capacity)

    def publish(self, step: Step) -> None:
        self.waiting.extend(step.output.pulses)

    def close(self) -> None:
        pass


class Status:
    """Draws from a thread of its own, so a stalled terminal delays nothing else."""

    def __init__(self, duration_s: float | None = None, in_place: bool = True) -> None:
        self._duration_s, self._file = duration_s, sys.stderr
        self._in_place = in_place and self._file is not None and self._file.isatty()
        self._pulses = _Pulses(QUEUE_PULSES if self._in_place else 0)
        self._live: Live | None = None
        self._done = threading.Event()
        self._thread: threading.Thread | None = None
        self._run: Run | None = None

    def sink(self, info: StreamInfo) -> _Pulses:
        """For the run's `outputs`. Its last pulse alone would tell of only one muscle."""
        return self._pulses

    def watch(self, run: Run) -> None:
        self._run = run
        self._thread = threading.Thread(target=self._draw, args=(run,), name="rtemg-status", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._done.set()
        if self._thread is not None:
            self._thread.join(LINE_S)

    def note(self, note: Note) -> None:
        """Show a note, unless it is one of the many that the status sums up."""
        if note.kind == "command" or "lost_samples" in note.values:
            return
        if note.values.get("ended"):
            self.close()
        text, state = style.note_text(note), note.state
        if note.kind == "note" and self._run is not None and self._run.info is not None:
            text = style.own_note_text(note, self._run.info.sample_rate_hz)
        with suppress(OSError, ValueError):  # a terminal that has gone must not end the run
            if live := self._live:
                colour = "bold red" if state == "fault" else "yellow" if note.kind == "warning" else None
                live.console.print(text, style=colour, markup=False, highlight=False)
            else:
                print(text, file=self._file, flush=True)

    def _draw(self, run: Run) -> None:
        with suppress(OSError, ValueError):
            if self._in_place:
                self._draw_in_place(run)
            while not self._done.wait(LINE_S):
                if run.info is not None:
                    line = f"{_progress(run, run.info, self._duration_s)}  {_link(run.health)}"
                    print(line, file=self._file, flush=True)

    def _draw_in_place(self, run: Run) -> None:
        while not run.samples:  # importing rich would delay the first sample
            if self._done.wait(REDRAW_S):
                return
        from rich.console import Console
        from rich.live import Live

        assert run.info is not None
        console, muscles = Console(file=self._file), Muscles(len(run.info.labels))
        with Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as self._live:
            while not self._done.is_set():
                while self._pulses.waiting:
                    muscles.add(self._pulses.waiting.popleft())
                screen, prompt = self._screen(run, muscles, "utf" in console.encoding), run._notebook.prompt
                self._live.update(screen.append(f"\n{prompt}" if prompt else "", "bold yellow"), refresh=True)
                for _ in range(round(REDRAW_S / ECHO_S)):
                    if self._done.wait(ECHO_S) or run._notebook.prompt != prompt:
                        break
        self._live = None

    def _screen(self, run: Run, muscles: Muscles, unicode: bool) -> "Text":
        from rich.text import Text

        info, pulse, health = run.info, run.last_pulse, run.health
        assert info is not None
        text = Text(no_wrap=True, overflow="crop")
        text.append(f"\n{_progress(run, info, self._duration_s)}", "bold")
        text.append("   Ctrl-C ends the run\n", "dim")
        text.append(_link(health), "dim" if health.connected else "bold red")
        for status in run.output_status:
            text.append(
                f"\noutput {status.output} ({status.muscle}): {output_text(status)}, {dose_text(status)}"
            )
        if pulse is None:
            return text.append("\nNo stimulus yet.")
        if math.isfinite(pulse.torque) and (force := force_channel(info)) is not None:
            figures = pulse.torque, pulse.torque_error, pulse.torque_age_s
            text.append(f"\n{_torque(info.other_labels[force], info.other_units[force], *figures)}")
        width = min(16, max(map(len, info.labels)))
        for channel, label in enumerate(info.labels[:MAX_ROWS]):
            reading = muscles.reading(channel, run.samples / info.sample_rate_hz)
            text.append(f"\n{label[:width]:<{width}}  ")
            for words, colour in _row(reading, info.units[channel], "█·" if unicode else "#."):
                text.append(words, colour if health.connected else "dim")
        if len(info.labels) > MAX_ROWS:
            text.append(f"\nand {len(info.labels) - MAX_ROWS} more channels", "dim")
        return text


def _row(reading: Reading, unit: str, cells: str) -> list[tuple[str, str]]:
    """A muscle's figures, as pieces of text with their styles."""
    full = round(reading.bar * BAR_CELLS)
    amplitude = f"{_figure(reading.amplitude_mv, '6.2f')} {'mV' if unit == 'mV' else '  '}"
    aged = "dim" * reading.fatigue_old
    return [
        (f"fatigue {_figure(reading.fatigue, '4.2f')} ", aged),
        (cells[0] * full + cells[1] * (BAR_CELLS - full), aged or "cyan"),
        (f" loss {_figure(reading.amplitude_loss, 'z5.2f')} {age_text(reading.fatigue_age_s):<8}", aged),
        (f"{amplitude} {_figure(reading.mdf_hz, '4.0f')} Hz ", "dim" if reading.old else ""),
        (reading.state, "dim" if reading.old else "yellow" if reading.recent[-1] else ""),
    ]


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    """A live run's summary.json in a few lines."""
    link, latency = summary["link"], summary["latency_ms"]
    lines = [
        f"{summary['duration_s']:.1f} s, {summary['pulses']} pulses, {link['gaps']} gaps "
        f"({link['lost_samples']} samples lost), {link['bad_frames']} bad frames"
    ]
    if latency["p50"] is not None:
        lines.append(
            f"From a sample's arrival to its feedback: median {latency['p50']:.2f} ms, "
            f"99 % within {latency['p99']:.2f} ms"
        )
    channels = list(summary["channels"].items()) if summary["pulses"] else []
    for label, channel in channels[:MAX_ROWS]:
        fatigue = "not measured" if channel["fatigue"] is None else f"{channel['fatigue']:.2f}"
        if channel["amplitude_loss"] is not None:
            fatigue += f", amplitude loss {channel['amplitude_loss']:z.2f}"
        flags = ", ".join(
            f"{count} {name.replace('_', ' ')}" for name, count in channel["flags"].items() if count
        )
        why = f" ({flags})" if flags else ""
        lines.append(f"{label}: fatigue {fatigue}, {channel['valid_pulses']} valid pulses{why}")
    if len(channels) > MAX_ROWS:
        lines.append(f"and {len(channels) - MAX_ROWS} more channels in summary.json")
    if unknown := [label for label, channel in channels if channel["unit"] != "mV"]:
        lines.append(
            f"Amplitudes of {len(unknown)} channels are in the device's own unit; give --unit if known"
        )
    if torque := summary.get("torque"):
        lines.append(_torque(*(torque[key] for key in ("channel", "unit", "predicted", "error", "age_s"))))
    return [*lines, *summary["advice"].values()]


def _torque(label: str, unit: str, predicted: float, error: float, age_s: float) -> str:
    unaided = f"; no sensor for {age_s:.0f} s, so the error may be larger" * (age_s >= 1)
    return f"{label} from the M waves: {predicted:.3g} ± {error:.2g} {unit}".rstrip() + unaided


def _progress(run: Run, info: StreamInfo, duration_s: float | None) -> str:
    pulse, health = run.last_pulse, run.health
    text = f"{run.samples / info.sample_rate_hz:.1f}" + (f" of {duration_s:g} s" if duration_s else " s")
    text += f"   {0 if pulse is None else pulse.index + 1} pulses"
    return text + (f"   stimulation {health.state}, {health.current_ma:g} mA" if health.state else "")


def _link(health: Health) -> str:
    rate = f"{_figure(health.rate_hz, '.0f')} Hz" if health.connected else "NO SIGNAL"
    latency, backlog = _figure(health.latency_ms, ".1f"), _figure(health.backlog_ms, ".0f")
    return (
        f"{rate}   latency {latency} ms"
        f"   backlog {backlog} ms   gaps {health.gaps}   bad frames {health.bad_frames}"
    )


def _figure(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-".rjust(len(format(0, form)))
