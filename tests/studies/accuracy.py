"""The engine beside the 2015 method and a fixed window: the tables and the picture of docs/accuracy.md.

python -m tests.studies.accuracy [NAME ...] [--seeds N] [--write]
"""

import argparse
import os
import re
from pathlib import Path

import numpy as np
from scipy import stats

import hil_sim
from rtemg import methods
from rtemg.view import style
from tests.engine.runs import stream
from tests.engine.scoring import clean_error, envelopes, score
from tests.engine.test_recordings import WRIST, columns
from tests.studies.__main__ import markdown
from tests.studies.common import medians
from tests.studies.recordings import recordings
from tests.studies.rigs import rigs
from tests.studies.stages import draw_layouts, draw_stages

DOCS = Path(__file__).parents[2] / "docs"
DURATION_S = 8


def simulated(name, seeds):
    for seed in range(seeds):
        rig = hil_sim.scenario(name, seed)
        yield hil_sim.simulate(rig, DURATION_S), rig.sample_rate_hz


def stimulated():
    return [name for name in hil_sim.SCENARIOS if hil_sim.scenario(name).train]


def cleaned(truth, rate_hz):
    """By each method. The 2015 method sees the whole record, and the fixed window the true stimuli."""
    centred = truth.emg_mv - np.median(truth.emg_mv, axis=0)
    return {
        "Raw": centred,
        "Engine": stream(truth.emg_mv, rate_hz).clean_mv,
        "Engine, trigger": stream(truth.emg_mv, rate_hz, truth.trigger).clean_mv,
        "2015 method": methods.wavelet_mask(centred, rate_hz).clean,
        "Fixed window": methods.fixed_window(centred, rate_hz, truth.trigger),
    }


def errors(seeds):
    """Median over the seeds of the clean signal's error."""
    rows = []
    for name in stimulated():
        runs = []
        for truth, rate_hz in simulated(name, seeds):
            results = cleaned(truth, rate_hz)
            runs.append([clean_error(clean, truth, rate_hz) for clean in results.values()])
        rows.append([f"`{name}`", *medians(runs), f"{np.max(runs, axis=0)[1]:.3f}"])
    return [["Scenario", *results, "Engine, worst seed"], *rows]


def pulses(seeds):
    """Without a trigger: shares over all seeds, and the median and worst of each seed's error."""
    rows = [["Scenario", "Missed or invented", "Valid", "Stretch error (worst)", "Amplitude error (worst)"]]
    for name in stimulated():
        scores = [
            score(stream(truth.emg_mv, rate_hz), truth, rate_hz) for truth, rate_hz in simulated(name, seeds)
        ]
        shares = np.mean([(found.wrong, found.valid) for found in scores], axis=0)
        figures = np.transpose([(found.stretch, found.amplitude) for found in scores if found.valid])
        spreads = [f"{np.median(values):.1%} ({values.max():.1%})" for values in figures] or ["", ""]
        rows.append([f"`{name}`", *(f"{share:.1%}" for share in shares), *spreads])
    return rows


def correlations(emg_mv, voluntary_mv, rate_hz):
    """Of the RMS envelopes over 0.25 s, without a trigger. A few outliers do not sway the one by rank."""
    pair = envelopes(stream(emg_mv, rate_hz), voluntary_mv, rate_hz)
    return stats.pearsonr(*pair).statistic, stats.spearmanr(*pair).statistic


def voluntary(seeds):
    runs = [
        correlations(truth.emg_mv, truth.voluntary_mv[:, 0], rate_hz)
        for truth, rate_hz in simulated("voluntary", seeds)
    ]
    spreads = [f"{np.median(values):.3f} (lowest {values.min():.3f})" for values in np.transpose(runs)]
    rows = [
        ["Signal", "Against", "Correlation", "By rank"],
        [f"`voluntary`, {seeds} seeds", "The truth", *spreads],
    ]
    if folder := os.environ.get("RTEMG_RECORDINGS"):
        for muscle in ("edc", "fds"):
            raw, theirs = columns(Path(folder) / WRIST, f"{muscle}_raw_mV", f"{muscle}_author_vemg_mV").T
            found = (f"{value:.3f}" for value in correlations(raw, theirs, 1000))
            rows.append([f"`osuagwu-active-fes`, {muscle.upper()}", "Its authors' estimate", *found])
    else:
        print("The recorded rows need RTEMG_RECORDINGS to name the folder of public recordings.")
    return rows


def draw(path):
    """Two periods of three rigs, with seed 0, late in the run."""
    from matplotlib.figure import Figure

    titles = {
        "saturated": "Saturated amplifier",
        "both-tails": "Tail under the wave",
        "mains": "Mains, offset and drift",
    }
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for (before, after), name in zip(figure.subplots(2, 3, sharex="col").T, titles, strict=True):
        truth, rate_hz = next(simulated(name, 1))
        run = stream(truth.emg_mv, rate_hz)
        first, last = truth.pulses[-20].sample, truth.pulses[-18].sample
        shown = np.arange(first, last) - round(0.004 * rate_hz)
        time_ms = (shown - first) / rate_hz * 1e3
        before.plot(time_ms, truth.emg_mv[shown], color=style.RAW, linewidth=1, label="Recorded")
        after.plot(time_ms, truth.wanted_mv[shown], color=style.FLAGGED, linewidth=3.5, label="True EMG")
        after.plot(time_ms, run.clean_mv[shown], color=style.CLEAN, linewidth=1, label="Engine, no trigger")
        for axes in (before, after):
            axes.fill_between(
                time_ms, 0, 1, where=run.blanked[shown, 0], transform=axes.get_xaxis_transform(),
                color=style.BLANKED, alpha=0.25, linewidth=0, label="Cut out" if axes is after else None,
            )  # fmt: skip
            axes.spines[["top", "right"]].set_visible(False)
            axes.margins(x=0)
        before.set_title(titles[name], fontsize=11)
        after.set_xlabel("Time (ms)")
    before, after = figure.axes[0], figure.axes[3]
    before.set_ylabel("Before (mV)")
    after.set_ylabel("After (mV)")
    handles = [handle for axes in (before, after) for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


STUDIES = {"recordings": recordings, "rigs": rigs, "errors": errors, "pulses": pulses, "voluntary": voluntary}


def main():
    names = [*STUDIES, "picture"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument(
        "--write", action="store_true", help="also replace the tables and the picture in docs/"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(names)}")
    for name in args.names or (names if args.write else STUDIES):
        if name == "picture":
            draw(DOCS / "before-after.png")
            draw_stages(DOCS / "stages.png")
            draw_layouts(DOCS / "layout.png")
            continue
        table = f"<!-- study: {name} -->\n{markdown(STUDIES[name](args.seeds))}"
        table = table.replace("--:", "---") if name == "recordings" else table
        print(table, flush=True)
        if args.write:
            path = DOCS / "accuracy.md"
            page, count = re.subn(rf"<!-- study: {name} -->\n(\|.*\n)*", table, path.read_text("utf-8"))
            if count != 1:
                parser.error(f"{path} has {count} places for the table {name!r}")
            path.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
