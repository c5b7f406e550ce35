"""The report's pictures, as SVG.

No text from a file is drawn here: names stay in the HTML, where `$` is no formula and any script has a font.
"""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rtemg.core.results import Flag, Floats, Layout, Trend
from rtemg.findings.recruitment import Curve
from rtemg.view import style
from rtemg.view.bins import Envelope, Means
from rtemg.view.report.digest import PLOTTED, Digest
from rtemg.view.report.voluntary import Line, fit_lines

# The page is laid out in inches by hand, because matplotlib's own layout takes longer than the drawing.
WIDTH, LEFT, RIGHT, BETWEEN = 11.5, 0.75, 0.15, 0.9
PLOT_HEIGHT, ABOVE, BELOW = 1.45, 0.3, 0.45

_SETTINGS = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "rtemg",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.xmargin": 0.01,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0,
}
# On top of the defaults, not of the user's own settings.
_STYLE: Any = ["default", _SETTINGS]
# Without its palest end, which vanishes on white.
_EARLY_TO_LATE = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, 64)))
# Title, axis label and colour of each plotted figure; {} stands for the channel's unit.
_LOOKS = {
    "fatigue": ("Fatigue", "1 − 1/stretch", style.FATIGUE),
    "amplitude_loss": ("Loss of amplitude", "1 − amplitude/fresh", style.AMPLITUDE),
    "amplitude_mv": ("Amplitude", "{}", style.AMPLITUDE),
    "mdf_hz": ("Median frequency", "Hz", style.FREQUENCY),
    "latency_ms": ("Latency", "ms", style.CLEAN),
}


def channel_charts(
    digest: Digest,
    channels: Sequence[int],
    trends: Mapping[str, Trend],
    reference_mv: Floats,
    layouts: Sequence[Layout],
    tiring: bool = True,
) -> list[bytes]:
    """For each channel: the signal before and after, its M waves and trends, or its voluntary figures."""
    rows: list[tuple[float, ...]] = [(3, 2), (3, 2), (3, 2, 2)] if digest.pulses else [(1,), (1,)]
    if tiring or not digest.measured.any():
        rows.append((1, 1, 1) if tiring else (1, 1))
    charts = []
    with matplotlib.style.context(_STYLE):
        # One figure serves all channels, because making axes and ticks takes half of the time.
        figure, axes = _grid(rows)
        for channel in channels:
            unit = style.unit_text(digest.info.units[channel])
            _wipe(figure)
            _envelope(axes[0][0], digest, digest.raw, channel, style.RAW, "Before", unit)
            _envelope(axes[1][0], digest, digest.clean, channel, style.CLEAN, "After", unit)
            if digest.pulses:
                _close_up(axes[0][1], axes[1][1], digest, channel, unit)
                _waves(axes[2][0], digest, channel, reference_mv, unit)
                _layout(axes[2][0], layouts[channel])
                for place, name in zip(axes[2][1:], ("amplitude_mv", "latency_ms"), strict=True):
                    _trend(place, digest, channel, name, trends)
            if tiring:
                for place, name in zip(axes[-1], ("fatigue", "amplitude_loss", "mdf_hz"), strict=True):
                    _trend(place, digest, channel, name, trends)
            elif not digest.measured.any():
                _voluntary(axes[-1], digest, channel, unit)
            charts.append(_svg(figure))
    return charts


def sweep_charts(
    digest: Digest, channels: Sequence[int], reference_mv: Floats, layouts: Sequence[Layout], tiring: bool
) -> list[bytes]:
    """For each channel: one sweep before and after, all waves, and their figures; fatigue if `tiring`."""
    names = ("amplitude_mv", "latency_ms", *("fatigue", "amplitude_loss", "mdf_hz") * tiring)
    charts = []
    with matplotlib.style.context(_STYLE):
        figure, (first, second, *third) = _grid([(1, 1), (3, 2, 2), *[(1, 1, 1)] * tiring])
        for channel in channels:
            unit = style.unit_text(digest.info.units[channel])
            _wipe(figure)
            _close_up(first[0], first[1], digest, channel, unit)
            _waves(second[0], digest, channel, reference_mv, unit)
            _layout(second[0], layouts[channel])
            for place, name in zip((*second[1:], *(third[0] if third else ())), names, strict=True):
                _trend(place, digest, channel, name, {})
            charts.append(_svg(figure))
    return charts


def overview_chart(digest: Digest) -> bytes:
    """The fatigue of all channels over time, as a colour map."""
    samples, fatigue, _ = digest.valid_figures.read(PLOTTED.index("fatigue"))
    time_s, channels = samples / digest.info.sample_rate_hz, fatigue.shape[1]
    # Each bin is drawn only as wide as is usual, so that a pause stays blank.
    half_s = float(np.median(np.diff(time_s))) / 2 if len(time_s) > 1 else 0.5
    starts_s = time_s - half_s
    following_s = np.append(starts_s[1:], np.inf)
    stops_s = np.where(following_s - time_s < 3 * half_s, following_s, time_s + half_s)
    cells = np.full((channels, 2 * len(time_s) - 1), np.nan)
    cells[:, ::2] = fatigue.T
    with matplotlib.style.context(_STYLE):
        figure, ((axes,),) = _grid([(1,)], plot_height=2.6)
        mesh = axes.pcolormesh(
            np.column_stack([starts_s, stops_s]).ravel(),
            np.arange(channels + 1) + 0.5,
            cells,
            norm=Normalize(0, max(style.MIN_FATIGUE_TOP, np.nanmax(fatigue, initial=0))),
            rasterized=True,
        )
        axes.invert_yaxis()
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
        _name(axes, "Fatigue on every channel (blank: no valid pulse)", "channel number")
        figure.colorbar(mesh, ax=axes, fraction=0.04, pad=0.015)
        return _svg(figure)


def run_charts(digest: Digest, channel: int) -> dict[str, bytes]:
    """Strips with one time axis: the clean EMG of `channel`, the dose, and each other channel."""
    info, charts = digest.info, {}
    with matplotlib.style.context(_STYLE):
        figure, ((axes,),) = _grid([(1,)], plot_height=1.0)
        _envelope(axes, digest, digest.clean, channel, style.CLEAN, "", style.unit_text(info.units[channel]))
        charts["emg"] = _svg(figure)
        if digest.doses:
            _wipe(figure)
            for place, (giver, means) in enumerate(sorted(digest.doses.items())):
                samples, currents_ma, _ = means.read(0)
                axes.plot(samples / info.sample_rate_hz, currents_ma, "o", color=f"C{place}", label=giver)
            if len(digest.doses) > 1:
                axes.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=8, frameon=False, fontsize=8)
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
            _span_run(axes, digest)
            _name(axes, "", _dose_text(info.dose_unit))
            charts["dose"] = _svg(figure)
        for other in range(len(info.other_labels)):
            _wipe(figure)
            _envelope(axes, digest, digest.other, other, style.FATIGUE, "", "")
            axes.collections[0].set_linewidth(1)
            charts[f"other-{other + 1}"] = _svg(figure)
    return charts


def recruitment_chart(curve: Curve, unit: str, dose_unit: str) -> bytes:
    """M and H against the dose, with their spread where a dose was repeated."""
    with matplotlib.style.context(_STYLE):
        figure, ((axes,),) = _grid([(1,)], plot_height=2.4)
        for name, size_mv, spread_mv, colour in (
            ("M wave", curve.m_mv, curve.m_sd_mv, style.CLEAN),
            (
                "H reflex" if np.isfinite(curve.m_mv).any() else "late response",
                curve.h_mv,
                curve.h_sd_mv,
                style.FATIGUE,
            ),
        ):
            if np.isfinite(size_mv).any():
                axes.plot(curve.dose, size_mv, "o-", color=colour, label=name, markersize=5)
                axes.vlines(curve.dose, size_mv - spread_mv, size_mv + spread_mv, color=colour)
        if math.isfinite(threshold := curve.figures()["threshold"]):
            axes.axvline(threshold, color=style.RAW, linestyle=":", label="motor threshold")
        axes.set_ylim(bottom=0)
        axes.legend(loc="best", frameon=False)
        _name(axes, "Peak to peak, mean and standard deviation", style.unit_text(unit), _dose_text(dose_unit))
        return _svg(figure)


def _dose_text(unit: str) -> str:
    known = {"mA": "current (mA)", "us": "pulse width (µs)", "V": "intensity (V)", "%": "intensity (%)"}
    return known.get(unit, "intensity")


def _grid(rows: list[tuple[float, ...]], plot_height: float = PLOT_HEIGHT) -> tuple[Figure, list[list[Axes]]]:
    """A figure whose rows of axes have the given relative widths."""
    row_height = ABOVE + plot_height + BELOW
    height = len(rows) * row_height
    figure = Figure((WIDTH, height))
    grid: list[list[Axes]] = []
    for number, shares in enumerate(rows, 1):
        bottom, left = height - number * row_height + BELOW, LEFT
        grid.append([])
        for share in shares:
            width = (WIDTH - LEFT - RIGHT - BETWEEN * (len(shares) - 1)) * share / sum(shares)
            axes = figure.add_axes((left / WIDTH, bottom / height, width / WIDTH, plot_height / height))
            axes.xaxis.set_major_locator(MaxNLocator(max(5, int(1.5 * width)), steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            axes.xaxis.set_label_coords(0.5, -0.25 / plot_height)
            axes.yaxis.set_label_coords(-0.54 / width, 0.5)
            grid[-1].append(axes)
            left += width + BETWEEN
    return figure, grid


def _wipe(figure: Figure) -> None:
    for axes in figure.axes:
        for artist in (*axes.lines, *axes.collections, *axes.patches, *axes.texts, axes.get_legend()):
            if artist is not None:
                artist.remove()
        axes.relim()
        axes.set(xlim=(0, 1), ylim=(0, 1))  # An empty plot would keep the last one's limits.
        axes.set_ymargin(0.05)
        axes.yaxis.set_major_formatter(_short)
        axes.autoscale()


def _short(value: float, position: float) -> str:
    """Tick labels that leave room for the axis label, also for an amplifier's raw counts."""
    scale, suffix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e3 else (1, "")
    return f"{round(value / scale, 14) + 0:g}{suffix}".replace("-", "−")


def _svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def _name(axes: Axes, title: str, y_label: str, x_label: str = "time (s)") -> None:
    axes.set(title=title, ylabel=y_label, xlabel=x_label)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=style.RAW)
    axes.yaxis.set_major_formatter("")


def _span_run(axes: Axes, digest: Digest) -> None:
    ends = digest.first_sample, max(digest.samples, digest.first_sample + 1)
    axes.set_xlim(*digest.places(np.array(ends, float)))


def _envelope(
    axes: Axes, digest: Digest, envelope: Envelope, channel: int, colour: str, title: str, unit: str
) -> None:
    time_s = envelope.low.centres / digest.info.sample_rate_hz
    low, high = envelope.low.values[:, channel], envelope.high.values[:, channel]
    axes.fill_between(time_s, low, high, color=colour, linewidth=0.5)
    if not np.isfinite(low).any():
        _say(axes, "no samples")
    _span_run(axes, digest)
    _name(axes, title, unit)


def _close_up(before: Axes, after: Axes, digest: Digest, channel: int, unit: str) -> None:
    close_up, rate_hz = digest.close_ups[channel], digest.info.sample_rate_hz
    time_ms = np.arange(len(close_up.raw_mv)) * 1e3 / rate_hz
    edges = np.flatnonzero(np.diff(close_up.blanked, prepend=False, append=False))
    spans_ms = (edges.reshape(-1, 2) - 0.5) * 1e3 / rate_hz
    largest = "largest M wave" if digest.measured[channel] else "largest artifact"
    which = "first valid pulse" if digest.valid[channel] else largest
    for axes, values, colour, title in (
        (before, close_up.raw_mv, style.RAW, f"Before, up to the {which}"),
        (after, close_up.clean_mv, style.CLEAN, "After (shaded: cut out)"),
    ):
        axes.plot(time_ms, values, color=colour)
        for start_ms, stop_ms in spans_ms:
            axes.axvspan(start_ms, stop_ms, color=style.BLANKED, alpha=0.3, linewidth=0)
        _name(
            axes,
            title,
            unit,
            f"ms {'in' if digest.sweep_starts else 'from'} {_when(digest, close_up.start, 3)}",
        )


def _when(digest: Digest, sample: float, digits: int) -> str:
    place = digest.places(np.array([sample]))[0]
    return f"sweep {place:.0f}" if digest.sweep_starts else f"{place:.{digits}f} s"


def _waves(axes: Axes, digest: Digest, channel: int, reference_mv: Floats, unit: str) -> None:
    rate_hz, trusted = digest.info.sample_rate_hz, bool(digest.measured[channel])
    if trusted and digest.flagged[Flag.UNSURE][channel]:  # The reader is told to look at them.
        for number, wave_mv in enumerate(_mean_waves(digest.flagged_waves, channel)[1]):
            axes.plot(digest.wave_ms, wave_mv, color=style.FLAGGED, label=None if number else "flagged")
    samples, waves_mv = _mean_waves(digest.measured_waves if trusted else digest.flagged_waves, channel)
    colours = _EARLY_TO_LATE(np.linspace(0, 1, len(samples)))
    for number, (wave_mv, colour) in enumerate(zip(waves_mv, colours, strict=True)):
        label = _when(digest, samples[number], 1) if number in (0, len(samples) - 1) else None
        axes.plot(digest.wave_ms, wave_mv, color=colour, label=label)
    if trusted and np.isfinite(reference_mv[:, channel]).any():
        time_ms = np.arange(len(reference_mv)) * 1e3 / rate_hz
        axes.plot(time_ms, reference_mv[:, channel], "k--", linewidth=0.8, label="reference")
    if len(samples):
        axes.legend(loc="best", frameon=False, fontsize=7, handlelength=1.2, borderaxespad=0)
    _name(
        axes,
        "M waves over time" if trusted else "Responses (no M wave measured)",
        unit,
        "ms after the stimulus",
    )


def _mean_waves(waves: Means, channel: int) -> tuple[Floats, Floats]:
    """The sample and the mean wave of each part of the run that has one."""
    samples, waves_mv, counts = waves.read(slice(None), channel)
    # Only a burst's last pulses reach further, and their mean would not join up with the rest.
    waves_mv[counts < counts.max(axis=1, keepdims=True) / 2] = np.nan
    shown = counts.any(axis=1)
    return samples[shown], waves_mv[shown]


def _layout(axes: Axes, layout: Layout) -> None:
    """Shade the mask and the windows, and name them in room that is made above the waves."""
    axes.set_ymargin(0.15)
    axes.xaxis.set_major_locator(MaxNLocator(12, steps=[1, 2, 5, 10]))  # to read a window from
    for name, window, colour, doubted in (
        ("", (0, layout.mask_ms), style.BLANKED, False),
        ("M", layout.m_window_ms, style.CLEAN, not layout.sure),
        ("reflex", layout.h_window_ms, style.AMPLITUDE, False),
    ):
        if window and window[1] > window[0]:
            alpha, hatch = 0.15 if name else 0.3, "///" if doubted else None
            axes.axvspan(*window, facecolor=colour, edgecolor=colour, alpha=alpha, linewidth=0, hatch=hatch)
            place = axes.get_xaxis_transform()
            axes.text(sum(window) / 2, 0.99, name, transform=place, ha="center", va="top", fontsize=7)
    axes.set_title(f"{axes.get_title('left')}; layout {style.layout_text(layout)}")


def _trend(axes: Axes, digest: Digest, channel: int, name: str, trends: Mapping[str, Trend]) -> None:
    rate_hz, index, (title, label, colour) = digest.info.sample_rate_hz, PLOTTED.index(name), _LOOKS[name]
    samples, valid, counts = digest.valid_figures.read(index, channel)
    time_s, flagged = digest.places(samples), digest.flagged_figures.read(index, channel)[1]
    lines: list[Line] = []
    slopes_pct_s = []
    if name in ("fatigue", "amplitude_loss"):
        # A pulse that is not valid only repeats the last figure.
        flagged = np.full_like(flagged, np.nan)
        bottom = 1.1 * np.nanmin(valid, initial=0) - 0.005
        axes.set_ylim(bottom, max(style.MIN_FATIGUE_TOP, 1.1 * np.nanmax(valid, initial=0)))
    else:
        measured = digest.measured_figures.read(index, channel)[1]
        axes.plot(time_s, measured, "o", color=colour, fillstyle="none", markeredgewidth=0.7)
    if name in trends and math.isfinite(slope_pct_s := float(trends[name].slope_pct_s[channel])):
        lines = fit_lines(time_s, valid, counts * (samples >= digest.reference_sample))
        slopes_pct_s = [line.slope_pct_s for line in lines] if len(lines) > 1 else [slope_pct_s]
    if name == "amplitude_mv":  # The largest waves are in view, even if they are flagged.
        axes.update_datalim([(0, np.nanmax(flagged))] if np.isfinite(flagged).any() else [], updatex=False)
    _series(axes, time_s, valid, flagged, lines, colour)
    if digest.reference_sample:
        axes.axvline(digest.reference_sample / rate_hz, color=style.RAW, linestyle=":")
    _span_run(axes, digest)
    label = label.format(style.unit_text(digest.info.units[channel]))
    _name(axes, _with_slopes(title, slopes_pct_s), label, "sweep" if digest.sweep_starts else "time (s)")


def _voluntary(row: list[Axes], digest: Digest, channel: int, unit: str) -> None:
    looks = (("RMS", unit, style.AMPLITUDE), ("Median frequency", "Hz", style.FREQUENCY))
    for axes, course, (title, label, colour) in zip(
        row, digest.voluntary.courses(channel), looks, strict=True
    ):
        _series(axes, course.time_s, course.active, course.resting, [course.line], colour)
        _span_run(axes, digest)
        _name(axes, _with_slopes(title, [course.line.slope_pct_s]), label)
    row[0].set_ylim(bottom=0)


def _series(
    axes: Axes, time_s: Floats, counted: Floats, left_out: Floats, lines: Sequence[Line], colour: str
) -> None:
    axes.plot(time_s, counted, "o", color=colour)
    for line in lines:
        axes.plot(line.time_s, line.value, color="black")
    if any(np.isfinite(drawn.get_ydata()).any() for drawn in axes.lines):
        # Fixed now, or a ramp or one wild value would flatten the trend.
        axes.margins(y=0.15)
        axes.set_ylim(axes.get_ylim())
    axes.plot(time_s, left_out, "o", color=style.FLAGGED, markersize=2.5, zorder=1)
    if not any(np.isfinite(drawn.get_ydata()).any() for drawn in axes.lines):
        _say(axes, "not measurable")


def _with_slopes(title: str, slopes_pct_s: Sequence[float]) -> str:
    """Of many, the first and the last."""
    texts = [f"{slope:+.2f}".replace("-", "−") for slope in slopes_pct_s if math.isfinite(slope)]
    shown = f"{texts[0]} … {texts[-1]}" if len(texts) > 2 else ", ".join(texts)
    return f"{title}: {shown} %/s" if texts else title
