"""The rate and the place of the stimulus, from the times of one sweep."""

import math
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming, timebase
from rtemg.channels.contents import Signal
from rtemg.channels.time_columns import assumed_unit
from rtemg.core.results import Floats


def time_columns(signals: Sequence[Signal]) -> list[int]:
    """Those that are named so, or a nameless first one."""
    named = [i for i, s in enumerate(signals) if s.named and naming.is_time(s.label, s.unit)]
    named = named or ([0] if naming.seconds_per(signals[0].label) else [])  # CED Signal calls it "s".
    if named or signals[0].named or signals[0].head is None:
        return [index for index in named if signals[index].head is not None]
    return [0] if are_even(signals[0].head[1:]) else []


def are_even(times: Floats) -> bool:
    """They rise by the same step, but for rounding and restarts."""
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        step = np.median(steps) if len(steps) > 8 else math.nan
        return bool(step > 0 and np.mean(np.abs(steps / step - 1) < 0.3) > 0.9)


def rate_of(time: Signal, times: Floats, notes: list[str]) -> float:
    """NaN if they only count samples."""
    step = timebase.step_of(times)
    if time.rate_hz > 0 or (step == 1 and not naming.is_time(time.label, time.unit)):
        return time.rate_hz
    if (unit_s := naming.time_unit(time.label, time.unit)) is None:
        unit_s = timebase.guess_unit(step)
        notes += [assumed_unit(time.label, unit_s)] if unit_s not in (None, 1) else []
    return timebase.rate_of(times, unit_s or math.nan)


def onset_of(times: Floats) -> int | None:
    """Time 0 is the stimulus if some time lies before it. A sweep that starts at 0 may have a baseline."""
    known = np.flatnonzero(np.isfinite(times))
    if not (len(known) and times[known[0]] < 0 <= times[known[-1]] and (step := timebase.step_of(times)) > 0):
        return None
    return int(known[0]) + round(-float(times[known[0]]) / step)
