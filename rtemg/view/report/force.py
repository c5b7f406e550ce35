"""The report's section on force: twitches, doublets and bursts, beside their M waves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rtemg.core.results import Floats
from rtemg.core.stream import Step, StreamInfo
from rtemg.findings.force_summary import KINDS, alike
from rtemg.findings.twitch_shape import FLAGS
from rtemg.findings.twitches import Twitch, Twitches
from rtemg.view import style
from rtemg.view.report.markup import Pictures, folded, number, remark, table, tag, tiles

# Of more contractions than these, every second, fourth and so on is kept.
MAX_POINTS, MAX_TRACES = 400, 12
_TRACE_POINTS = 600
_HEADINGS = ("Peak", "Time to peak", "Half relaxation", "Rate of rise", "Force–time integral")


class Thinned:
    """Twitches at even steps through any number of them."""

    def __init__(self, most: int) -> None:
        self.kept: list[Twitch] = []
        self.stride, self._most, self._count = 1, most, 0

    def add(self, twitch: Twitch) -> None:
        if self._count % self.stride == 0:
            self.kept.append(twitch)
        self._count += 1
        if len(self.kept) > self._most:
            self.kept, self.stride = self.kept[::2], 2 * self.stride


class Force:
    """What the section needs, for each kind of contraction. Call `finish` before reading it."""

    def __init__(self, info: StreamInfo) -> None:
        self.info, self._finder, self.is_timed = info, Twitches(info), True
        self.points = {kind: Thinned(MAX_POINTS) for kind in KINDS}
        self.traces = {kind: Thinned(MAX_TRACES) for kind in KINDS}

    def add(self, step: Step) -> None:
        self.is_timed &= not step.chunk.invented
        self._keep(self._finder.add(step))

    def finish(self) -> None:
        self._keep(self._finder.finish())

    def _keep(self, twitches: Iterable[Twitch]) -> None:
        for twitch in twitches:
            self.points[twitch.row["kind"]].add(twitch._replace(trace=np.empty(0)))
            if len(twitch.trace):
                self.traces[twitch.row["kind"]].add(twitch)


def section(force: Force, found: Mapping[str, Any] | None, pictures: Pictures) -> Iterator[str]:
    """`found` is the summary's `force`."""
    if not found or not found["contractions"]:
        return
    unit = found["unit"]
    yield tag("h2", "Force")
    yield remark(
        f"From {found['channel']}, each over its own baseline. The means are of contractions at rest: "
        "twitches and doublets at the strongest stimulation, and the most frequent kind of burst. "
        "twitches.csv has every one."
    )
    if headline := list(_headline(found)):
        yield tiles(headline)
    rows = [
        [
            kind,
            mean["count"],
            mean["pulses"],
            number(mean["rate_hz"], ".3g", "Hz"),
            *_figures(mean, unit),
        ]
        for kind in KINDS
        if (mean := found[kind])
    ]
    if rows:
        yield table(rows, ["Kind", "Averaged", "Stimuli", "At", *_HEADINGS])
    for flag, count in found["flags"].items():
        if count:
            name = flag.replace("_", " ").capitalize()
            yield remark(f"{name}, {count:,} of {found['contractions']:,}: {FLAGS[flag]}.")
    for kind in KINDS:
        if force.traces[kind].kept:
            points = force.points[kind].kept
            channel = int(np.nansum([twitch.amplitudes_mv for twitch in points], axis=0).argmax())
            title = f"{kind.capitalize()} force, with the M wave of {force.info.labels[channel]}"
            yield tag("h3", title)
            svg = _chart(force, kind, channel)
            yield pictures.add(f"force-{kind}", svg, title)
    yield from _listed(force, unit)


def _headline(found: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if found["fatigue_index"] is not None:
        yield "fatigue index: last bursts over first", number(found["fatigue_index"], ".2f")
    if found["low_high_ratio"] is not None:
        name = f"force at {found['low_hz']:.0f} Hz over {found['high_hz']:.0f} Hz"
        yield name, number(found["low_high_ratio"], ".2f")
    if found["voluntary_activation"] is not None:
        yield "voluntary activation", number(100 * found["voluntary_activation"], ".1f", "%")


def _figures(found: Mapping[str, Any], unit: str) -> list[object]:
    return [
        number(found["peak"], unit=unit),
        number(found["time_to_peak_ms"], ",.0f", "ms"),
        number(found["half_relaxation_ms"], ",.0f", "ms"),
        number(found["rate_of_rise"], unit=f"{unit}/s"),
        number(found["integral"], unit=unit and f"{unit}·s"),
    ]


def _listed(force: Force, unit: str) -> Iterator[str]:
    kept = (twitch.row for points in force.points.values() for twitch in points.kept)
    rows = (
        [
            row["twitch"] + 1,
            row["kind"] + " on a contraction" * bool(row["voluntary"]),
            number(row["start_s"] if force.is_timed else None, ".2f"),
            *_figures(row, unit),
            row["flags"].replace("_", " ").replace("|", ", "),
        ]
        for row in sorted(kept, key=lambda row: row["twitch"])
    )
    is_whole = all(points.stride == 1 for points in force.points.values())
    title = "Each contraction" if is_whole else "A sample of the contractions"
    yield folded(title, table(rows, ["Number", "Kind", "From (s)", *_HEADINGS, "Flags"]))


def _chart(force: Force, kind: str, channel: int) -> bytes:
    import matplotlib.style

    from rtemg.view.report import charts

    traces, points = force.traces[kind].kept, force.points[kind].kept
    when = np.array([t.row["start_s"] if force.is_timed else t.row["twitch"] + 1 for t in points])
    peaks, emg_unit = (
        np.array([twitch.row["peak"] for twitch in points]),
        style.unit_text(force.info.units[channel]),
    )
    peaks[[bool(twitch.row["voluntary"]) for twitch in points]] = np.nan
    waves_mv = np.array([twitch.amplitudes_mv[channel] for twitch in points])
    with matplotlib.style.context(charts._STYLE):
        figure, ((shapes, course, against),) = charts._grid([(3, 3, 2)], plot_height=2.0)
        for twitch, colour in zip(traces, charts._EARLY_TO_LATE(np.linspace(0, 1, len(traces))), strict=True):
            row = twitch.row
            shown_ms = 1e3 * (row["stop_s"] - row["start_s"]) + (200 if row["voluntary"] else 600)
            time_ms = np.arange(0, min(len(twitch.trace), int(shown_ms)), 1 + int(shown_ms // _TRACE_POINTS))
            line = "--" if row["voluntary"] else "-"
            shapes.plot(time_ms, twitch.trace[time_ms], line, color=colour if row["valid"] else style.FLAGGED)
        charts._name(
            shapes, "From dark (early) to light (late); grey: flagged", "force", "ms after the stimulus"
        )
        for place, like in enumerate(_by_rate(points)):
            for values, colour, mark, name in (
                (peaks, style.FATIGUE, "o-", "peak force"),
                (waves_mv, style.CLEAN, "s-", "M wave"),
            ):
                course.plot(
                    when[like], _percent(values[like]), mark, color=colour, label=None if place else name
                )
        course.set_ylim(0, max(110, 1.05 * course.get_ylim()[1]))
        course.legend(loc="lower left", frameon=False)
        charts._name(course, "Force and M wave", "% of the first", "time (s)" if force.is_timed else "sweep")
        against.scatter(waves_mv, peaks, 14, when, cmap=charts._EARLY_TO_LATE)
        against.update_datalim([(0, 0)])
        against.margins(0.08)
        against.set(xlim=(0, None), ylim=(0, None))
        if not np.isfinite(waves_mv + peaks).any():
            charts._say(against, "not measurable")
        charts._name(against, "Force against M wave", "peak force", f"M wave ({emg_unit})")
        return charts._svg(figure)


def _by_rate(points: Sequence[Twitch]) -> list[list[int]]:
    """The places of those with one train and rate, since only they make a course."""
    series: list[list[int]] = []
    for at, twitch in enumerate(points):
        like = (
            own for own in series if alike(points[own[0]].row, twitch.row, "current_ma", "width_us", "pulses")
        )
        if (found := next(like, None)) is None:
            series.append(found := [])
        found.append(at)
    return series


def _percent(values: Floats) -> Floats:
    return np.asarray(100 * values / next(iter(values[values > 0]), np.nan))
