"""Brainsight's export of a session: a row for each stimulus, with each channel's sweep in a single cell."""

import math
import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from rtemg.channels.contents import Contents, Signal
from rtemg.core.errors import InputError
from rtemg.files.formats.text.metadata import rate_of_interval
from rtemg.files.sweeps import stack

SIGN = re.compile(r"(?m)\A\W*Version:.*\n(?:.*\n){0,12}.*Brainsight|^\W*Sample Name\t.*\tEMG ")


def parse(text: str) -> Contents:
    lines = text.splitlines()
    first = next((i for i, line in enumerate(lines) if re.match(r"\W*Sample Name\t", line)), len(lines))
    names = "".join(lines[first : first + 1]).lstrip("# ").split("\t")
    below = takewhile(lambda line: not line.startswith("#"), lines[first + 1 :])
    samples = [dict(zip(names, line.split("\t"), strict=False)) for line in below if line.strip()]
    channels = [n for n in names if n.startswith("EMG Data") and any(";" in s.get(n, "") for s in samples)]
    kept = [sample for sample in samples if any(";" in sample.get(name, "") for name in channels)]
    if not kept or not {"EMG Start", "EMG Res."} <= set(names):
        raise InputError("this is a Brainsight export without EMG; export its samples with their EMG data")
    units = next((line.lower() for line in lines[:first] if re.match(r"\W*Units", line)), "")
    unit = next((unit for unit in ("microvolts", "millivolts") if unit in units), "")
    pages = []
    for sample in kept:
        rate_hz = rate_of_interval(sample["EMG Res."], 1e-3)
        sweeps = [_numbers(sample.get(name, "").strip("; ").split(";")) for name in channels]
        values = np.full((max(map(len, sweeps)), len(sweeps)), np.nan)
        for column, sweep in zip(values.T, sweeps, strict=True):
            column[: len(sweep)] = sweep
        (start_ms, power) = _numbers([sample["EMG Start"], sample.get("Stim. Power A", "")])
        marks = [(0, f"{power:g} %")] if power > 0 else []
        pages.append(stack.Page([Signal(n, unit, rate_hz) for n in channels], values, start_ms / 1e3, marks))
    contents = stack.from_pages("Brainsight text", pages, known=True)
    assert contents is not None
    if len(kept) < len(samples):
        contents.notes.append(f"Samples without EMG were not read: {len(samples) - len(kept)}.")
    return contents


def _numbers(cells: Sequence[str]) -> list[float]:
    """What was not measured is empty or "(null)"."""
    return [float(cell.replace(",", ".")) if re.search(r"\d", cell) else math.nan for cell in cells]
