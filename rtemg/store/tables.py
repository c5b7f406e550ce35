"""The columns and rows of pulses.csv."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from rtemg.core.results import FIGURES, LATE_FIGURES, TORQUE, Flag, Pulse
from rtemg.core.stream import StreamInfo
from rtemg.findings.other_channels import other_names
from rtemg.findings.torque import force_channel

# Stored columns never move, so the figures that were added after these stand further back.
FIRST_FIGURES = FIGURES.index("overlap") + 1
_COLUMNS = (
    "pulse", "time_s", "channel", "valid", "flags", *FIGURES[:FIRST_FIGURES],
    "unit", "sample", "seen", "current_ma", "width_us", "measured", "train",
    *FIGURES[FIRST_FIGURES:LATE_FIGURES],
)  # fmt: skip
# The columns that are not listed hold floats.
COLUMN_TYPES = {
    "pulse": int, "channel": str, "valid": bool, "flags": str, "unit": str, "sample": int, "seen": bool,
    "measured": bool, "train": int, "edit": str,
}  # fmt: skip

_REASONS = tuple(str(Flag(bits)) for bits in range(2 ** len(Flag)))


def pulse_columns(info: StreamInfo) -> list[str]:
    """The prefix keeps the name of another channel apart from ours."""
    others = (f"other:{name}" for name in other_names(info))
    return [*_COLUMNS, *others, *FIGURES[LATE_FIGURES:], *_torque_columns(info), "edit"]


def _torque_columns(info: StreamInfo) -> tuple[str, ...]:
    return () if force_channel(info) is None else TORQUE


def pulse_rows(
    pulse: Pulse, labels: Sequence[str], info: StreamInfo, cell: Callable[[str], str] = str
) -> list[tuple[Any, ...]]:
    """One row for each channel, in the order of `pulse_columns`. The user's words pass through `cell`."""
    edits = map(cell, pulse.edits) if pulse.edits else ("",) * len(labels)
    other = pulse.other or (math.nan,) * len(info.other_labels)
    torque = [getattr(pulse, name) for name in _torque_columns(info)]
    stimulus = (pulse.sample, pulse.seen, pulse.current_ma, pulse.width_us)
    return [
        (
            pulse.index, pulse.time_s, label, not bits, _REASONS[bits], *figures[:FIRST_FIGURES],
            unit, *stimulus, measured, pulse.train, *figures[FIRST_FIGURES:LATE_FIGURES],
            *other, *figures[LATE_FIGURES:], *torque, edit,
        )
        for label, unit, bits, measured, figures, edit in zip(
            labels, info.units, pulse.flags.tolist(), pulse.measured.tolist(), pulse._figures.T.tolist(),
            edits, strict=True,
        )
    ]  # fmt: skip
