"""Stimuli from a trigger signal or from the times of events."""

from collections.abc import Callable

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import Signal
from rtemg.channels.roles import STATE, Verdict
from rtemg.channels.waveforms import Waveform
from rtemg.core.results import Bools, Floats
from rtemg.core.stream import Stimulus


def level_reader(signal: Signal, verdict: Verdict, rate_hz: float) -> Callable[[Floats], Bools]:
    """Turns the values of a trigger, block by block, into bools that are true during a mark."""
    if verdict.waveform in (Waveform.SPARSE, Waveform.EMPTY):
        return lambda values: np.nan_to_num(values) != 0
    from rtemg.channels.trigger import TriggerDetector  # a stimulator's port needs this package, but no numba

    detector = TriggerDetector(rate_hz)
    codes = verdict.waveform is Waveform.STEPS or naming.is_code(signal.label) or signal.kind == STATE
    if not (verdict.held and codes):
        return detector.process
    rest: list[float] = []

    def coded(values: Floats) -> Bools:
        """Any event code other than the resting one is a mark, whatever its size."""
        if not rest and np.isfinite(values).any():
            seen = values if signal.head is None else np.append(signal.head, values)
            rest.append(float(np.nanmedian(seen)))
        return np.isfinite(values) & (values != rest[:1]) if rest else np.zeros(len(values), np.bool_)

    return coded


def leading_edges(edges: Floats) -> Floats:
    """Of the times at which a line changes level, those that start a pulse, whatever its polarity."""
    spans = np.diff(edges)
    # It starts at rest, unless that would make its pulses far longer than the rests between them.
    starts_in_pulse = len(spans) > 1 and np.median(spans[::2]) > 4 * np.median(spans[1::2])
    return edges[int(starts_in_pulse) :: 2]


class Events:
    """Hands out each event once, with the sample nearest to it."""

    def __init__(self, times_s: Floats) -> None:
        self._times_s = np.sort(times_s[np.isfinite(times_s)])
        self._waiting = np.ones(len(self._times_s), bool)

    def among(self, times_s: Floats, start: int, half_step_s: float) -> tuple[Stimulus, ...]:
        if not len(self._times_s) or np.isnan(times_s[0]):
            return ()
        # The margin catches events that rounding or jitter puts between two blocks.
        margin_s = 2 * half_step_s + 1e-3
        low, high = np.searchsorted(self._times_s, (times_s[0] - margin_s, times_s[-1] + half_step_s))
        found = self._times_s[low:high][self._waiting[low:high]]
        self._waiting[low:high] = False
        rows = np.searchsorted(np.maximum.accumulate(times_s), found - half_step_s)
        return tuple(Stimulus(start + row) for row in np.unique(np.minimum(rows, len(times_s) - 1)).tolist())
