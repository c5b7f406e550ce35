"""What a notebook holds: an array, a pandas DataFrame or Series, or an MNE Raw or Epochs."""

from collections import defaultdict
from typing import Any

import numpy as np

from rtemg.channels import naming
from rtemg.channels.contents import (
    HEAD_SAMPLES,
    Contents,
    Signal,
    Sweeps,
    as_floats,
    check_signal_count,
    from_memory,
)
from rtemg.core.errors import InputError
from rtemg.files.formats.variables import describe, from_cube, in_rows, is_numeric, time_first
from rtemg.files.sweeps import stack, times


def open_object(data: Any) -> Contents:
    """Neither library is imported: whoever has such an object has done that."""
    if hasattr(data, "ch_names") and hasattr(data, "annotations") and hasattr(data, "first_time"):
        return _from_raw(data)
    if hasattr(data, "ch_names") and hasattr(data, "event_id"):
        cube, about = data.get_data().swapaxes(1, 2), Sweeps(onset=times.onset_of(data.times))
        return stack.stacked("MNE Epochs", _mne_signals(data, 0), cube, about)
    if hasattr(data, "iloc"):
        return _from_frame(data if hasattr(data, "columns") else data.to_frame())
    try:
        array = np.asarray(data)
    except ValueError:
        raise InputError("its rows differ in length; give (samples, channels) real numbers") from None
    if not is_numeric(array) or not array.ndim or not array.size:
        raise InputError(
            f"it holds {array.dtype} of shape {array.shape}; give a path, (samples, channels) real numbers, "
            "a DataFrame or an MNE Raw"
        )
    if array.squeeze().ndim == 3:
        return from_cube("array", "", array.squeeze(), {})
    table = time_first("", array, row := in_rows(array))
    return Contents("array", describe("", table, row), from_memory(list(table.T)))


def _from_frame(frame: Any) -> Contents:
    signals, columns = [], []
    index = frame.index
    # An index that only numbers the rows says nothing; one of fractions or of times is the clock.
    indexed = (
        [("time" if index.name is None else index.name, index)]
        if index.name or index.dtype.kind in "fmM"
        else []
    )
    for number, (name, series) in enumerate([*indexed, *frame.items()], 1):
        label, unit = naming.split_unit(name) if isinstance(name, str) else (f"ch{number - len(indexed)}", "")
        if series.dtype.kind in "mM":
            stamps = np.asarray(series.values)
            label, unit, values = "time", "s", (stamps - stamps[:1]) / np.timedelta64(1, "s")
        elif series.dtype.kind in "biuf":
            values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            continue
        named = isinstance(name, str) or label == "time"
        signals.append(Signal(label, unit, samples=len(values), named=named, head=values[:HEAD_SAMPLES]))
        columns.append(values)
    if not signals or not len(frame):
        raise InputError("it has no rows of numbers")
    check_signal_count(len(signals))
    return Contents("DataFrame", signals, from_memory(columns))


def _mne_signals(data: Any, samples: int) -> list[Signal]:
    volt, rate_hz, signals = 107, float(data.info["sfreq"]), []  # FIFF_UNIT_V
    for channel, kind in zip(data.info["chs"], data.get_channel_types(), strict=True):
        unit = "V" if channel["unit"] == volt and kind != "stim" else ""
        signals.append(
            Signal(channel["ch_name"], unit, rate_hz, samples, kind="" if kind == "misc" else kind)
        )
    check_signal_count(len(signals))
    return signals


def _from_raw(raw: Any) -> Contents:
    values = raw.get_data()
    signals = _mne_signals(raw, values.shape[1])
    events = defaultdict(list)
    for onset_s, text in zip(raw.annotations.onset, raw.annotations.description, strict=True):
        events[str(text)].append(onset_s - raw.first_time)
    return Contents(
        "MNE Raw", signals, from_memory(values), {n: as_floats(np.array(t)) for n, t in events.items()}
    )
