"""What summary.json says of force: mean twitches, fatigue index, low over high frequency, and activation."""

import math
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtemg.findings.twitch_shape import FLAGS, Figures

KINDS = ("twitch", "doublet", "burst")
# Contractions are alike if these differ by no more than such a share.
TOLERANCES = {"current_ma": 0.05, "width_us": 0.05, "rate_hz": 0.1, "pulses": 0.2}
# Of more kinds of stimulation, as in a closed loop, the rarest is forgotten.
MAX_GROUPS = 64
# The fatigue index compares this many bursts at either end, but at most a third of all.
ENDS = 3
# Low and high rates, with room for a clock's error, and how far apart in time they may be compared.
LOW_HZ, HIGH_HZ, PAIRED_S = 21.0, 47.5, 60.0
# The twitch at rest follows that on a contraction within this time.
CONTROL_S = 15.0

Row = Mapping[str, Any]


def alike(one: Row, other: Row, *but: str) -> bool:
    """Whether they had the same stimulation. What is unknown of both counts as the same."""
    return (one["kind"], one["train"]) == (other["kind"], other["train"]) and all(
        math.isclose(one[name], other[name], rel_tol=share)
        or (math.isnan(one[name]) and math.isnan(other[name]))
        for name, share in TOLERANCES.items()
        if name not in but
    )


class _Group:
    """Like contractions at rest whose peak was measured."""

    def __init__(self, row: Row) -> None:
        self.row, self.count, self.latest_s = row, 0, -math.inf
        self._sums, self._counts = np.zeros((2, len(Figures._fields)))
        self.first: list[float] = []
        self.last: deque[float] = deque(maxlen=ENDS)
        # For a group at a low rate: the sum, the count and the latest time of its ratios to each high one.
        self.ratios: dict[_Group, tuple[float, int, float]] = {}

    def add(self, row: Row) -> None:
        figures = np.array([row[name] for name in Figures._fields])
        self._sums += np.nan_to_num(figures)
        self._counts += np.isfinite(figures)
        self.count, self.latest_s = self.count + 1, row["start_s"]
        self.first = [*self.first, row["peak"]][:ENDS]
        self.last.append(row["peak"])

    def means(self) -> dict[str, Any]:
        means = (self._sums / np.where(self._counts, self._counts, np.nan)).tolist()
        stimulation = {name: self.row[name] for name in ("train", "pulses", "rate_hz", "current_ma")}
        return {"count": self.count, **stimulation, **dict(zip(Figures._fields, means, strict=True))}

    @property
    def strength(self) -> tuple[float, ...]:
        """Ranks twitches and doublets by their stimulation, and bursts first by their number."""
        stimulation = np.nan_to_num([self.row[name] for name in ("current_ma", "width_us", "rate_hz")])
        # On a logarithmic scale in steps of a tenth, so that a measured current's scatter decides nothing.
        steps = np.round(10 * np.log1p(np.abs(stimulation))).tolist()
        return self.count * (self.row["kind"] == "burst"), *steps, self.count


class ForceSummary:
    def __init__(self) -> None:
        self._groups: list[_Group] = []
        self._flags, self._count = Counter[str](), 0
        self._superimposed: Row | None = None
        self._activation = self._voluntary = math.nan

    def add(self, row: Row) -> float:
        """Take a row of twitches.csv. Returns the voluntary activation, if this is the twitch at rest."""
        self._count += 1
        self._flags.update(row["flags"].split("|"))
        if row["voluntary"]:
            self._superimposed = row
        elif math.isfinite(row["peak"]):
            self._group(row)
            return self._control(row)
        return math.nan

    def _group(self, row: Row) -> None:
        groups = self._groups
        if (group := next((group for group in groups if alike(group.row, row)), None)) is None:
            if len(groups) == MAX_GROUPS:
                groups.remove(rarest := min(groups, key=lambda group: group.count))
                for other in groups:
                    other.ratios.pop(rarest, None)
            groups.append(group := _Group(row))
        group.add(row)
        # Each is compared once, with its neighbour in time, so that fatigue between them counts little.
        for other in groups:
            low, high = sorted((group, other), key=lambda group: group.row["rate_hz"])
            is_pair = low.row["rate_hz"] <= LOW_HZ and high.row["rate_hz"] >= HIGH_HZ
            total, count, paired_s = low.ratios.get(high, (0.0, 0, -math.inf))
            is_free = other.latest_s > max(paired_s, group.latest_s - PAIRED_S)
            if is_pair and is_free and alike(row, other.row, "rate_hz", "pulses"):
                low.ratios[high] = total + low.last[-1] / high.last[-1], count + 1, group.latest_s

    def _control(self, row: Row) -> float:
        """The interpolated twitch technique."""
        laid = self._superimposed
        if laid is None or not alike(laid, row):
            return math.nan
        self._superimposed = None
        if row["start_s"] - laid["stop_s"] > CONTROL_S or laid["voluntary"] < row["peak"] / 2:
            return math.nan
        activation = float(1 - laid["peak"] / row["peak"])
        if math.isfinite(activation) and not laid["voluntary"] <= self._voluntary:
            self._activation, self._voluntary = activation, laid["voluntary"]
        return activation

    def figures(self) -> dict[str, Any]:
        chosen = {
            kind: max(
                (group for group in self._groups if group.row["kind"] == kind),
                key=lambda group: group.strength,
                default=None,
            )
            for kind in KINDS
        }
        bursts, index = chosen["burst"], math.nan
        if bursts and (ends := min(ENDS, bursts.count // 3)):
            index = sum(list(bursts.last)[-ends:]) / sum(bursts.first[:ends])
        pairs = [
            (low.row["rate_hz"], high.row["rate_hz"], total / count)
            for low in self._groups
            for high, (total, count, _) in low.ratios.items()
        ]
        low_hz, high_hz, ratio = max(
            pairs, key=lambda pair: np.rint(pair[:2]).tolist(), default=[math.nan] * 3
        )
        return {
            "contractions": self._count,
            "flags": {flag: self._flags[flag] for flag in FLAGS},
            **{kind: group and group.means() for kind, group in chosen.items()},
            "fatigue_index": index,
            "low_high_ratio": ratio,
            "low_hz": low_hz,
            "high_hz": high_hz,
            "voluntary_activation": self._activation,
            "voluntary_force": self._voluntary,
        }
