"""Fits labels, units, ranges, rates and dates into the headers of EDF and BDF, which edfio then writes."""

import math
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from types import ModuleType
from typing import Any

import numpy as np

from rtemg.core.errors import RunError

LABEL_CHARACTERS, UNIT_CHARACTERS, TRANSDUCER_CHARACTERS = 16, 8, 80
# The largest number that fits a field of eight characters with its sign.
_MAX_VALUE = 9_999_999
# The header's year has two digits.
_YEARS = range(1985, 2085)
_SPELT = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "·": ".", "Ω": "Ohm"})


def in_ascii(text: str, characters: int) -> str:
    plain = unicodedata.normalize("NFKD", text.translate(_SPELT))
    return "".join(c for c in plain if " " <= c <= "~")[:characters].strip()


def short_labels(labels: Sequence[str], prefixes: Sequence[str] | None = None) -> list[str]:
    """A label that would be empty or lose its identity gets its number. None gets its prefix twice."""
    parts = [
        (prefix, in_ascii(label.removeprefix(prefix), LABEL_CHARACTERS - len(prefix)))
        for label, prefix in zip(labels, prefixes or [""] * len(labels), strict=True)
    ]
    texts = [text for _, text in parts]
    numbered = [not any(map(str.isalnum, text)) or texts.count(text) > 1 for text in texts]
    # A numbered label may happen to equal one that is not.
    for wanted in (numbered, [True] * len(parts)):
        short = [
            (f"{prefix}ch{at + 1} {text}" if wanted[at] else prefix + text)[:LABEL_CHARACTERS].strip()
            for at, (prefix, text) in enumerate(parts)
        ]
        if len(set(short)) == len(short):
            break
    return short


def physical_range(top: float, label: str, remedy: str) -> tuple[float, float]:
    """Limits just beyond the largest absolute value, which fit the header's eight characters."""
    if top >= _MAX_VALUE:
        raise RunError(f"EDF and BDF cannot hold values as large as {top:g}, which {label} has; {remedy}")
    scale = 10 ** min(5, 2 - math.floor(math.log10(top or 1)))
    top = min(round((math.floor(top * scale) + 1) / scale, 5), _MAX_VALUE)
    return -top, top


def record_size(rate_hz: float, samples: int = 0) -> tuple[int, float]:
    """Samples and seconds of the record, 0.1 to 1 s, whose six decimals give the rate most exactly.

    Of several, it is the one that leaves the least to pad after `samples`.
    """
    counts = np.arange(math.ceil(rate_hz / 10), math.ceil(rate_hz) + 1)
    durations_s = np.round(counts / rate_hz, 6)
    errors = np.abs(counts / durations_s / rate_hz - 1)
    best = int(np.lexsort((-samples % counts, errors > 0, np.round(errors, 12)))[0])
    return int(counts[best]), float(durations_s[best])


def dated(edfio: ModuleType, date: datetime | None) -> dict[str, Any]:
    """Keywords of `Edf` and `Bdf`, in local time. Without them, the header says "Startdate X"."""
    if date is None or date.year not in _YEARS:
        return {}
    return {"recording": edfio.Recording(startdate=date.date()), "starttime": date.time()}
