"""Which columns tell the time of the EMG's rows, and at what rate they were sampled."""

import math
from collections.abc import Sequence

import numpy as np

from rtemg.channels import naming, timebase, waveforms
from rtemg.channels.contents import Contents, Signal
from rtemg.channels.roles import Role, Verdict
from rtemg.channels.timebase import Clock
from rtemg.core.config import CLOCK_TOLERANCE
from rtemg.core.errors import InputError

# A higher rate comes from a damaged header.
MAX_STATED_RATE_HZ = 1e6


def find_clocks(
    contents: Contents, verdicts: Sequence[Verdict], emg: Sequence[int], given_hz: float | None
) -> tuple[tuple[Clock, ...], float]:
    """The columns that show lost rows, with a time column last, and the sample rate."""
    signals, stated_hz = contents.signals, contents.signals[emg[0]].rate_hz
    # The nearest to the left comes first, as some exports have a time column for each signal.
    order = [*range(emg[0] - 1, -1, -1), *range(emg[0] + 1, len(signals))]
    usable = [index for index in order if signals[index].group == signals[emg[0]].group and index not in emg]
    if contents.sweeps:  # Their time starts again by design.
        usable = []
    counters = (_counter(signals[i], i) for i in usable if verdicts[i].role is Role.COUNTER)
    clocks = [clock for clock in counters if clock]
    clocks = sorted(clocks, key=lambda clock: math.isnan(clock.modulus))[:1]
    times = [i for i in usable if verdicts[i].role is Role.TIME and _advances(signals[i])]
    if times:
        head = signals[times[0]].head
        if head is not None:
            head = timebase.unwrapped(head, naming.time_unit(signals[times[0]].label, signals[times[0]].unit))
        if head is None or timebase.is_exact(head):
            clocks = []
        elif clocks and (counts := signals[clocks[0].signal].head) is not None:
            rows = timebase.fill_gaps([np.column_stack((counts, head))], clocks, 1e3, 0.0, [])
            head = np.concatenate([head[:0], *(block[:, 1] for block in rows)])
        clock, stated_hz = _timing(contents, times[0], head, stated_hz, asked=given_hz is not None)
        clocks += [clock] if clock.step > 0 else []
    return tuple(clocks), _rate(contents, signals[emg[0]].rate_text, stated_hz, given_hz)


def _advances(time: Signal) -> bool:
    if time.head is None:
        return True
    return timebase.step_of(time.head) > 0 or (time.rate_hz > 0 and bool(np.isfinite(time.head).any()))


def _counter(signal: Signal, index: int) -> Clock | None:
    """A column that counts every row, so that a jump in it is a loss."""
    if signal.head is None:
        return None
    count = waveforms.count_of(signal.head)
    if count and count.modulus > 0:
        return Clock(index, count.step, math.nan, count.modulus)
    head = timebase.unwrapped(signal.head, None)
    if timebase.looks_like_time(head) and (np.diff(head) != 0).all() and (step := timebase.step_of(head)) > 0:
        return Clock(index, step, math.nan)
    return None


def _timing(
    contents: Contents, index: int, head: np.ndarray | None, rate_hz: float, asked: bool
) -> tuple[Clock, float]:
    """The clock, and the rate: `rate_hz` if the file states it, else the clock's. NaN where unknown."""
    time = contents.signals[index]
    step = math.nan if head is None else timebase.step_of(head)
    unit_s = naming.time_unit(time.label, time.unit)
    if unit_s is None and rate_hz > 0:
        unit_s = 1 / (step * rate_hz)
    elif unit_s is None:
        unit_s = timebase.guess_unit(step)
        if unit_s not in (None, 1) and not asked:
            contents.notes.append(assumed_unit(time.label, unit_s))
    if head is not None:
        measured_hz = timebase.rate_of(head, unit_s or math.nan)
        if abs(measured_hz / rate_hz - 1) > CLOCK_TOLERANCE if rate_hz > 0 else False:
            contents.notes.append(
                f"The file states {rate_hz:g} Hz, but its time stamps give {measured_hz:.5g} Hz."
            )
        rate_hz = rate_hz if rate_hz > 0 else measured_hz
    if math.isnan(step) and unit_s and rate_hz > 0:
        step = 1 / (rate_hz * unit_s)
    return Clock(index, step, unit_s or math.nan), rate_hz


def assumed_unit(label: str, unit_s: float | None) -> str:
    return (
        f"{label} has no unit; {'ms' if unit_s == 1e-3 else 'µs'} was assumed. If wrong, give --sample-rate."
    )


def _rate(contents: Contents, doubted: str, stated_hz: float, given_hz: float | None) -> float:
    """`doubted` is a rate such as "2.000", for which `stated_hz` is what the time column gives."""
    readings_hz = (float(doubted), float(doubted.replace(".", ""))) if doubted else ()
    stated_hz = next((hz for hz in readings_hz if abs(stated_hz / hz - 1) < 1e-3), stated_hz)
    if given_hz is None:
        if readings_hz and not stated_hz > 0:
            raise InputError(
                f"its rate is written {doubted}, which may be {readings_hz[0]:g} or {readings_hz[1]:g} Hz; "
                "give --sample-rate HZ"
            )
        if not 0 < stated_hz < MAX_STATED_RATE_HZ:
            raise InputError("it does not give a usable sample rate; give --sample-rate HZ")
        return float(stated_hz)
    if abs(stated_hz / given_hz - 1) > 1e-3:
        contents.notes.append(f"The file gives {stated_hz:g} Hz; {given_hz:g} Hz was used, as asked.")
    return float(given_hz)
