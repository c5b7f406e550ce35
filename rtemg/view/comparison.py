"""The picture that `rtemg compare` draws of the artifact removers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtemg.methods.comparison import Comparison, Trace
from rtemg.methods.masking import WaveletScore
from rtemg.view import style

# More responses than this on top of each other only blacken the picture.
MAX_RESPONSES = 40


def draw(comparison: Comparison, title: str, unit: str) -> Figure:
    """A row per remover, with the stretch, and its responses overlaid; then the ranking."""
    traces = comparison.traces
    figure = Figure(figsize=(13, 1 + 1.35 * len(traces)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    cells = figure.add_gridspec(len(traces), 3, width_ratios=(4, 4, 3))
    # The raw signal has a scale of its own; the others share that of the engine's result.
    top = 1.5 * np.abs(np.nan_to_num(traces[1].responses)).max(axis=1)
    limit = float(max(np.percentile(top, 90), top.max() / 1.4)) or 1.0
    for row, trace in enumerate(traces):
        whole = figure.add_subplot(cells[row, 0])
        close = figure.add_subplot(cells[row, 1], sharey=whole)
        _trace(whole, close, comparison, trace, style.CLEAN if row else style.RAW)
        whole.set_ylabel(trace.name.replace(", ", ",\n") + f"\n({unit})")
        if row:
            whole.set_ylim(-limit, limit)
        else:
            whole.set_title("The stretch")
            close.set_title("Responses overlaid; orange where cut out")
        last = row == len(traces) - 1
        whole.tick_params(labelbottom=last)
        close.tick_params(labelbottom=last, labelleft=False)
    whole.set_xlabel("Time (s)")
    close.set_xlabel("Since the stimulus (ms)")
    _ranking(figure.add_subplot(cells[:, 2]), comparison.ranking)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _trace(whole: Axes, close: Axes, comparison: Comparison, trace: Trace, colour: str) -> None:
    time_s = (comparison.start + np.arange(len(trace.clean))) / comparison.sample_rate_hz
    whole.plot(time_s, trace.clean, color=colour, linewidth=0.4)
    shown = trace.responses[:: -(-len(trace.responses) // MAX_RESPONSES)]
    close.plot(comparison.response_ms, shown.T, color=colour, linewidth=0.6, alpha=0.3)
    close.fill_between(
        comparison.response_ms,
        trace.cut_share,
        step="mid",
        transform=close.get_xaxis_transform(),
        color=style.BLANKED,
        alpha=0.3,
        linewidth=0,
    )
    whole.margins(x=0)
    close.margins(x=0)


def _ranking(axes: Axes, ranking: list[WaveletScore]) -> None:
    axes.set_title("Wavelets, best first")
    if not ranking:
        axes.text(0.5, 0.5, "No sharp artifacts to rank by", ha="center")
        axes.set_axis_off()
        return
    distances = [score.relative_distance for score in ranking]
    colours = [style.CLEAN if distance > 0 else style.FATIGUE for distance in distances]
    axes.barh([score.wavelet for score in ranking], distances, color=colours)
    for row, score in enumerate(ranking):
        at = (max(score.relative_distance, 0), row)
        axes.annotate(
            f"overlap {score.overlap:.2f}", at, (4, 0), textcoords="offset points", va="center", size=8
        )
    axes.axvline(0, color=style.RAW, linewidth=0.8)
    axes.set_xlim(right=1 + 0.45 * (1 - min(*distances, 0)))
    axes.invert_yaxis()
    axes.set_xlabel("Relative distance of artifact and wave\n(below 0 the wave is cut out)")
