"""One self-contained HTML page about a study, with a line for each subject."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtemg.core.results import Floats
from rtemg.core.text import printable
from rtemg.core.version import __version__
from rtemg.store.writing import writing
from rtemg.view.report import charts
from rtemg.view.report.markup import document, folded, number, picture, remark, table, tag, tiles

Row = Mapping[str, Any]

# The figures that are drawn. The table has all.
_EMG = {
    "amplitude_mv": "M wave", "fatigue": "Fatigue", "mdf_hz": "Median frequency", "m_max_mv": "M-max",
    "h_amplitude_mv": "Reflex or late response", "h_m_ratio": "H/M",
}  # fmt: skip
_FORCE = {
    "twitch_peak": "Twitch", "twitch_half_relaxation_ms": "Half relaxation", "doublet_peak": "Doublet",
    "burst_peak": "Burst", "fatigue_index": "Fatigue index", "low_high_ratio": "Low over high frequency",
    "voluntary_activation": "Voluntary activation",
}  # fmt: skip
MAX_CHANNELS, MAX_IN_LEGEND, _LEGEND_COLUMNS, _PER_ROW = 8, 40, 8, 3


def write(path: Path, rows: Sequence[Row], name: str, baseline: str) -> None:
    """`rows` are those of study.csv, with their `line` in the table `name`."""
    entries = list({row["line"]: row for row in rows}.values())
    errors = list(dict.fromkeys((row["line"], row["file"], row["error"]) for row in rows if row["error"]))
    counts = {
        "subjects": len(_distinct(entries, "subject")),
        "files": len(entries),
        "edited": sum(bool(row.get("edited")) for row in entries),
        "with errors": len({line for line, _, _ in errors}),
    }
    parts = [
        tag("h1", "rtemg study"),
        remark(f"{name}. {baseline} study.csv has every figure."),
        tiles((title, str(count)) for title, count in counts.items()),
        *(tag("p", f"Line {line}, {file}: {error}", "warning") for line, file, error in errors),
    ]
    subjects = _distinct(rows, "subject")
    for channel in _distinct(rows, "channel")[:MAX_CHANNELS]:
        parts += _section(channel, [row for row in rows if row.get("channel") == channel], _EMG, subjects)
    parts += _section("Force", entries, _FORCE, subjects)
    files = (
        [row["file"], *_point(row), row["subject"], row.get("results", "–"), "yes" * bool(row.get("edited"))]
        for row in entries
    )
    notes = dict.fromkeys((row["file"], row["warnings"]) for row in rows if row.get("warnings"))
    parts += [
        tag("h2", "Files"),
        table(files, ["File", "Condition", "Time", "Subject", "Folder of results", "Edited"]),
        *([folded(f"Warnings ({len(notes)})", table(notes))] if notes else []),
        remark(f"rtemg {__version__} is research software, not a medical device."),
    ]
    with writing(path):
        path.write_text(document(f"rtemg study: {name}", parts), encoding="utf-8", errors="replace")


def _distinct(rows: Iterable[Row], column: str) -> list[str]:
    return list(dict.fromkeys(row[column] for row in rows if row.get(column)))


def _point(row: Row) -> tuple[str, str]:
    return row["condition"], row["time"]


def _section(
    title: str, rows: Sequence[Row], titles: Mapping[str, str], subjects: Sequence[str]
) -> Iterator[str]:
    """Fatigue is shown as it is, and every other figure as a percentage of the baseline."""
    columns = {name: name if name == "fatigue" else f"{name}_pct" for name in titles}
    shown = [name for name in titles if any(row.get(name) is not None for row in rows)]
    if not shown:
        return
    # Each condition's times follow each other, with its baseline first.
    conditions = list(
        dict.fromkeys(row["condition"] for row in sorted(rows, key=lambda row: not row["baseline"]))
    )
    ordered = sorted(rows, key=lambda row: (conditions.index(row["condition"]), not row["baseline"]))
    cells: dict[tuple[str, str], dict[str, list[Row]]] = {}
    for row in ordered:
        cells.setdefault(_point(row), {}).setdefault(row["subject"], []).append(row)
    labels = [", ".join(filter(None, point[len(conditions) < 2 :])) for point in cells]

    def values(column: str) -> Floats:
        """(subjects, points), with the mean of repeats."""
        return np.array([[_mean(cell.get(one, ()), column) for cell in cells.values()] for one in subjects])

    yield tag("h2", title)
    if drawn := {titles[n]: found for n in shown if np.isfinite(found := values(columns[n])).any()}:
        starts = [any(row["baseline"] for own in cell.values() for row in own) for cell in cells.values()]
        for svg in _chart(drawn, subjects, labels, starts):
            yield picture(svg, f"{title}: a line for each subject")
    lines: list[list[str]] = [[subject] for subject in subjects]
    for name in shown:
        for line, sizes, shares in zip(lines, values(name), values(f"{name}_pct"), strict=True):
            texts = (number(size, ".3f" if name == "fatigue" else "") for size in sizes)
            line += [f"{t} ({s:.0f} %)" if np.isfinite(s) else t for t, s in zip(texts, shares, strict=True)]
    header = (f"{titles[name]}{_unit(rows, name)}, {label}" for name in shown for label in labels)
    yield table(lines, ["Subject", *header])


def _mean(rows: Iterable[Row], column: str) -> float:
    return fmean([row[column] for row in rows if row.get(column) is not None] or [np.nan])


def _unit(rows: Sequence[Row], name: str) -> str:
    ending = name.rpartition("_")[2]
    fixed = {"hz": ["Hz"], "ms": ["ms"], "mv": _distinct(rows, "unit"), "peak": _distinct(rows, "force_unit")}
    return f" ({' or '.join(units)})" if (units := fixed.get(ending)) else ""


def _chart(
    drawn: Mapping[str, Floats], subjects: Sequence[str], labels: Sequence[str], starts: Sequence[bool]
) -> list[bytes]:
    """The charts, and their legend."""
    looks: list[dict[str, Any]] = [
        {"color": f"C{at % 10}", "marker": "osD^"[at // 10 % 4], "markersize": 5}
        for at in range(len(subjects))
    ]
    # Names from the table are drawn as they are. The browser finds the glyphs that this font lacks.
    with matplotlib.style.context([*charts._STYLE, {"text.parse_math": False}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        across = _PER_ROW if len(labels) <= 4 else 1
        figure, grid = charts._grid([(1,) * across] * math.ceil(len(drawn) / across), plot_height=2.0)
        for axes, title in itertools.zip_longest(itertools.chain(*grid), drawn):
            if title is None:
                axes.remove()
            else:
                _lines(axes, drawn[title], looks, starts)
                axes.set_xticks(range(len(labels)), [printable(label)[:24] for label in labels])
                charts._name(
                    axes, title, "1 − 1/stretch" if title == _EMG["fatigue"] else "% of baseline", ""
                )
        charted = [charts._svg(figure)]
        if len(subjects) <= MAX_IN_LEGEND:
            key = Figure((charts.WIDTH, 0.15 + 0.2 * math.ceil(len(subjects) / _LEGEND_COLUMNS)))
            names = [printable(subject)[:16] for subject in subjects]
            handles = [Line2D([], [], **look) for look in looks]
            key.legend(handles, names, loc="center", ncols=_LEGEND_COLUMNS, frameon=False)
            charted.append(charts._svg(key))
        return charted


def _lines(axes: Axes, values: Floats, looks: Sequence[Mapping[str, Any]], starts: Sequence[bool]) -> None:
    """A line ends where another baseline starts."""
    for part in np.split(np.arange(len(starts)), np.flatnonzero(starts)):
        for own, look in zip(values, looks, strict=True):
            known = part[np.isfinite(own[part])]
            axes.plot(known, own[known], **look)
    axes.update_datalim([(-0.3, 0), (len(starts) - 0.7, 0)])
    axes.autoscale_view()
