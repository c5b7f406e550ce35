"""The figures that a study takes from each file's results, and their percentages of the baseline."""

import csv
import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from rtemg.findings.force_summary import KINDS
from rtemg.findings.twitch_shape import Figures
from rtemg.store.reference import REFERENCE_FILE

# Means over the measured waves in pulses.csv.
_OF_PULSES = ("amplitude_mv", "area_mv_ms", "latency_ms", "duration_ms", "mdf_hz")
# Our name for each key of a channel's summary.
_OF_CHANNEL = {
    "h_amplitude_mv": "mean_h_amplitude_mv",
    "h_latency_ms": "mean_h_latency_ms",
    **{name: name for name in ("threshold", "m_max_mv", "h_max_mv", "h_m_ratio")},
}
_OF_FORCE = ("fatigue_index", "low_high_ratio", "voluntary_activation")
EMG_FIGURES = (*_OF_PULSES, *_OF_CHANNEL)
FORCE_FIGURES = (*(f"{kind}_{name}" for kind in KINDS for name in Figures._fields), *_OF_FORCE)
# These are measured against the baseline's waves, so they need no percentage.
FATIGUE_FIGURES = ("fatigue", "amplitude_loss")
COUNTS = ("pulses", "measured_pulses", "valid_pulses")
# A percentage is in doubt if one of these differs from the baseline's by more than this share.
STIMULATION, _SAME_SHARE = ("current_ma", "doublet_rate_hz", "burst_rate_hz"), 0.05
# Figures are compared only if these are the same.
_UNITS = {"unit": EMG_FIGURES, "dose_unit": ("threshold",), "force_unit": FORCE_FIGURES}

Row = dict[str, Any]


def read_figures(folder: Path, summary: Mapping[str, Any]) -> dict[str, Any]:
    """`channels` has a row for each, with the file's force in all of them."""
    force = summary["force"] or {}
    shared = {"force_channel": force.get("channel"), "force_unit": force.get("unit")}
    shared |= {
        f"{kind}_{name}": (force.get(kind) or {}).get(name)
        for kind in KINDS
        for name in (*Figures._fields, "rate_hz")
    }
    shared |= {name: force.get(name) for name in _OF_FORCE}
    waves = json.loads((folder / REFERENCE_FILE).read_bytes())["channels"]
    means, channels = _means(folder / "pulses.csv", len(summary["channels"])), {}
    for (label, found), own in zip(summary["channels"].items(), means, strict=True):
        own |= {name: found.get(name) for name in ("unit", "dose_unit", *COUNTS, *FATIGUE_FIGURES)}
        own |= {name: found.get(key) for name, key in _OF_CHANNEL.items()}
        channels[label] = own | shared | {"has_wave": waves[label]["wave_mv"] is not None}
    warnings = [*summary["warnings"], *([] if summary["pulses"] else ["No stimuli were found."])]
    if flagged := [f"{flag} {count}" for flag, count in force.get("flags", {}).items() if count]:
        warnings.append(f"Of {force['contractions']} contractions, some are flagged: {', '.join(flagged)}.")
    return {
        "channels": channels,
        "warnings": warnings,
        "edited": summary["edits"] is not None,
        "unreferenced": summary.get("unreferenced", ""),
    }


def _means(path: Path, channels: int) -> list[Row]:
    sums: list[dict[str, float]] = [defaultdict(float) for _ in range(channels)]
    counts = [Counter[str]() for _ in range(channels)]
    with path.open(encoding="utf-8", newline="") as file:
        for row, channel in zip(csv.DictReader(file), itertools.cycle(range(channels))):
            for name in (*_OF_PULSES, "current_ma") if row["measured"] == "1" else ():
                if math.isfinite(value := float(row[name])):
                    sums[channel][name] += value
                    counts[channel][name] += 1
    return [{name: own[name] / count[name] for name in own} for own, count in zip(sums, counts, strict=True)]


def percentages(row: Row, baselines: Sequence[Row], names: Sequence[str]) -> tuple[Row, list[str]]:
    """Each of these figures as `NAME_pct` of its mean in the baselines, and why some cannot be given."""
    found, problems = {}, []
    for name in (name for name in names if row.get(name) is not None):
        known = [base for base in baselines if base.get(name) is not None]
        units = [unit for unit, figures in _UNITS.items() if name in figures]
        if differing := [(base[u], row[u]) for base in known for u in units if base[u] != row[u]]:
            problems.append("the baseline is in the unit {!r} and this file in {!r}".format(*differing[0]))
        elif known and (mean := fmean(base[name] for base in known)):
            found[f"{name}_pct"] = 100 * row[name] / mean
    return found, problems


def doubts(row: Row, baselines: Sequence[Row]) -> list[str]:
    """Why a main percentage is missing, or shows the stimulation as well as the muscle."""
    lacking = [
        f"The baseline has no {name}, so that has no percentage."
        for name in ("amplitude_mv", *(f"{kind}_peak" for kind in KINDS))
        if baselines and row.get(name) and not any(base.get(name) for base in baselines)
    ]
    return lacking + [
        f"{name} is {row[name]:.3g} here and {base[name]:.3g} in the baseline."
        for name in STIMULATION
        for base in baselines
        if row.get(name) and base.get(name) and not math.isclose(row[name], base[name], rel_tol=_SAME_SHARE)
    ]
