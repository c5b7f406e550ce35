"""Cuts the waves of single pulses from the signals."""

import math
from collections.abc import Sequence

import numpy as np

from rtemg.core.config import MAX_RESPONSE_MS
from rtemg.core.results import Flag, Floats
from rtemg.view.review.results import Places, Results
from rtemg.view.review.rows import KEPT
from rtemg.view.waves import Wave

BEFORE_MS = 5.0
# A wave is drawn until this long before its muscle's next stimulus, whose artifact begins a little earlier.
AHEAD_MS = 1.0
# More would hide each other, and slow the stepping.
MOST_OVERLAID = 40
_UNTRUSTED = ~(Flag.NO_REFERENCE | Flag.POOR_FIT)


def waves(results: Results, channel: int, places: Sequence[int] | Places) -> list[Wave]:
    """A pulse that the engine has not reached has figures, but NaN for its samples."""
    rows, own = results.rows, results.channel(channel)
    per_ms, found = results.info.sample_rate_hz / 1e3, []
    before = math.ceil(BEFORE_MS * per_ms)
    for place, length_ms in zip(places, lengths_ms(results, channel, places).tolist(), strict=True):
        row = rows[place]
        first = int(row["sample"]) - before
        stop = first + (before + round(length_ms * per_ms))
        raw_mv, clean_mv = (results.signals.read(kind, channel, first, stop) for kind in ("raw", "clean"))
        clean_mv[np.isnan(raw_mv)] = np.nan  # Nothing was recorded between sweeps.
        blanked = results.signals.read("blanked", channel, first, stop) & ~np.isnan(raw_mv)
        # The row's own REJECTED lags behind the edits.
        measured = not (own.rejected[place] or row["flags"][channel] & _UNTRUSTED & ~Flag.REJECTED)
        figures = {name: float(row[name][channel]) for name in KEPT}
        found.append(Wave(clean_mv, raw_mv, blanked, before, figures, measured))
    return found


def lengths_ms(results: Results, channel: int, places: Sequence[int] | Places) -> Floats:
    """Until the muscle's next stimulus."""
    samples = results.samples
    own, starts = (
        np.append(samples[results.channel(channel).own], np.inf),
        samples[np.asarray(places, np.intp)],
    )
    apart_ms = (own[np.searchsorted(own, starts, "right")] - starts) * 1e3 / results.info.sample_rate_hz
    measured_ms = np.fmax(*(results.rows[name][places, channel] for name in ("m_to_ms", "h_to_ms")))
    wanted_ms: Floats = np.fmax(apart_ms - AHEAD_MS, np.fmin(measured_ms, apart_ms))
    return wanted_ms.clip(1, MAX_RESPONSE_MS)


def spread(places: Places) -> Places:
    """At most `MOST_OVERLAID` of them, evenly."""
    return places[np.linspace(0, len(places) - 1, min(len(places), MOST_OVERLAID)).round().astype(np.intp)]
