"""BrainVision recordings: a header (.vhdr) that names a file of samples and one of markers.

The samples may be binary or ASCII, multiplexed or vectorized. The header gives rate, units and resolutions.
Markers are events, by type or as TYPE:TEXT. Segments that were cut around a marker are sweeps, and a pause
in a continuous recording is a gap. Binary samples are read in blocks, and ASCII ones whole.

neo reads neither ASCII nor a header whose files have been renamed, and MNE is too heavy for this alone.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import timebase
from rtemg.channels.contents import BLOCK_SAMPLES, Contents, Signal, Sweeps, as_floats, check_signal_count
from rtemg.channels.time_columns import MAX_STATED_RATE_HZ
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_DATA_ENDINGS = (".eeg", ".dat", ".seg", ".avg")
_NEW_SEGMENT, _TIME_0 = "New Segment", "Time 0"

Entries = Mapping[str, str]


class _Marker(NamedTuple):
    kind: str
    text: str
    row: int


def open_file(path: Path) -> Contents:
    if not path.name.lower().endswith(".vhdr"):
        raise InputError(f"this is one part of a BrainVision recording; give its header, {path.stem}.vhdr")
    sections, notes = _sections(path), list[str]()
    header = sections["common infos"] | sections["binary infos"] | sections["ascii infos"]
    if header.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(f"it holds {header['datatype']} data; export the signal itself")
    check_signal_count(count := int(_number(header, "NumberOfChannels")))
    interval_us = _number(header, "SamplingInterval")
    if not interval_us > 1e6 / MAX_STATED_RATE_HZ:
        raise InputError(f"its header is damaged: SamplingInterval is {interval_us:g} µs")
    rate_hz = float(f"{1e6 / interval_us:.10g}")
    signals, resolutions = _channels(sections["channel infos"], count, rate_hz)

    if (data := _beside(path, header.get("datafile", ""), _DATA_ENDINGS, notes)) is None:
        raise InputError(
            "this is a BrainVision header, and the file of its samples is not beside it: "
            + (header.get("datafile") or f"{path.stem}.eeg")
        )
    if header.get("dataformat", "BINARY").upper() == "ASCII":
        stored = _ascii(data, header, [signal.label for signal in signals])
    else:
        stored = _binary(data, header, count)
    if len(stored) < (stated := _number(header, "DataPoints", 0)):
        notes.append(f"The file is cut short: {(stated - len(stored)) / rate_hz:.3f} s are missing.")

    markers = []
    if file := _beside(path, header.get("markerfile", ""), (".vmrk",), notes):
        markers = _markers(file, len(stored))
    elif header.get("markerfile"):
        notes.append(f"Its marker file, {header['markerfile']}, is not beside it, so it has no markers.")

    starts = _segment_starts(header, markers, len(stored))
    sweeps = _sweeps(header, markers, starts, len(stored))
    gap = 0 if sweeps else round(timebase.JOINT_S * rate_hz)
    if gap and starts[1:]:
        if gap * len(starts) > timebase.GAP_ALLOWANCE_S * rate_hz:
            raise InputError(f"it has {len(starts)} segments that are no sweeps; export it unsegmented")
        notes.append(f"Its {len(starts)} segments are joined with gaps of {timebase.JOINT_S:g} s.")
    for signal in signals:
        signal.samples = len(stored) + gap * (len(starts) - 1)

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        for first, last in pairwise([*starts, len(stored)]):
            for left in range(gap if first else 0, 0, -BLOCK_SAMPLES):
                yield np.full((min(left, BLOCK_SAMPLES), len(indices)), np.nan)
            for start in range(first, last, BLOCK_SAMPLES):
                block = stored[start : min(start + BLOCK_SAMPLES, last), list(indices)]
                yield as_floats(np.asarray(block)) * resolutions[list(indices)]

    events = _events(markers, starts, gap, rate_hz)
    return Contents("BrainVision", signals, load, events, notes, sweeps=sweeps)


def _sections(path: Path) -> defaultdict[str, dict[str, str]]:
    """An INI file with its names in lower case. configparser fails on the free text under [Comment]."""
    sections: defaultdict[str, dict[str, str]] = defaultdict(dict)
    name = ""
    for line in map(_decoded, path.read_bytes().splitlines()):
        key, equals, value = line.partition("=")
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].strip().lower()
        elif equals and not line.startswith(";"):
            sections[name][key.strip().lower()] = value.strip()
    return sections


def _decoded(line: bytes) -> str:
    """Older programs write in the Windows code page, also into a header that is otherwise in UTF-8."""
    try:
        return line.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace").strip()


def _fields(entry: str, count: int) -> list[str]:
    r"""Commas divide them, and \1 stands for a comma within one."""
    return [field.strip().replace(r"\1", ",") for field in [*entry.split(","), *[""] * count][:count]]


def _number(header: Entries, key: str, default: float | None = None) -> float:
    text = header.get(key.lower(), "")
    if not text and default is not None:
        return default
    if not re.fullmatch(r"\d+([.,]\d*)?([eE][+-]?\d\d?)?", text):
        raise InputError(f"its header is damaged: it gives no number for {key}")
    return float(text.replace(",", "."))


def _channels(entries: Entries, count: int, rate_hz: float) -> tuple[list[Signal], Floats]:
    """Each entry has a name, a reference, a resolution and a unit. By default that is 1 µV."""
    signals, resolutions = [], []
    for number in range(1, count + 1):
        name, _, resolution, unit = _fields(entries.get(f"ch{number}", ""), 4)
        # Where other channels have an entry, a lost one may have had any resolution.
        unit = unit or ("µV" if f"ch{number}" in entries or not entries else "")
        signals.append(Signal(name or f"ch{number}", unit, rate_hz, named=bool(name)))
        try:
            resolutions.append(float(resolution or 1))
        except ValueError:
            raise InputError(f"its header is damaged: Ch{number} has the resolution {resolution!r}") from None
    return signals, np.array(resolutions)


def _beside(header: Path, named: str, endings: Sequence[str], notes: list[str]) -> Path | None:
    """The file that the header names, in any letter case, or else the one that was renamed with it."""
    stem = header.name[: -len(".vhdr")]
    named = named.replace("$b", stem).replace("\0", "")
    if named and (header.parent / named).is_file():
        return header.parent / named
    wanted = PureWindowsPath(named)
    files = {file.name.casefold(): file for file in sorted(header.parent.iterdir()) if file != header}
    for name in (wanted.name, *(stem + ending for ending in (wanted.suffix, *endings) if ending)):
        if (file := files.get(name.casefold())) and file.is_file():
            if named and name != wanted.name:
                notes.append(f"Its header names {named}, which is missing; {file.name} was read instead.")
            return file
    return None


def _is_vectorized(header: Entries) -> bool:
    orientation = header.get("dataorientation", "MULTIPLEXED").upper()
    if orientation not in ("MULTIPLEXED", "VECTORIZED"):
        raise InputError(f"its header is damaged: DataOrientation is {orientation!r}")
    return orientation == "VECTORIZED"


def _binary(path: Path, header: Entries, channels: int) -> NDArray[Any]:
    """(samples, channels), mapped."""
    kind = header.get("binaryformat", "INT_16").upper()
    if kind not in _TYPES or _number(header, "SegmentHeaderSize", 0) or _number(header, "ChannelOffset", 0):
        raise InputError(f"the layout of its {kind} samples is unknown; export it as IEEE_FLOAT_32")
    big = header.get("usebigendianorder", "").upper() == "YES" and "INT" in kind
    dtype, offset = np.dtype((">" if big else "<") + _TYPES[kind]), int(_number(header, "DataOffset", 0))
    size = path.stat().st_size - offset - int(_number(header, "TrailerSize", 0))
    samples, rest = divmod(size, channels * dtype.itemsize)
    if samples < 1:
        raise InputError(f"{path.name} holds no samples")
    if not _is_vectorized(header):
        return np.memmap(path, dtype, "r", offset, (samples, channels))
    stated = int(_number(header, "DataPoints", 0))
    if samples < stated or (rest and not stated):
        raise InputError(f"{path.name} is cut short, and its channels follow one another; copy it again")
    return np.memmap(path, dtype, "r", offset, (channels, stated or samples)).T


def _ascii(path: Path, header: Entries, labels: Sequence[str]) -> Floats:
    """(samples, channels), from a line for each sample or, if vectorized, for each channel."""
    vectorized, comma = _is_vectorized(header), header.get("decimalsymbol") == ","
    lines, columns = (int(_number(header, key, 0)) for key in ("SkipLines", "SkipColumns"))
    rows: list[Floats] = []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in islice(enumerate(file, 1), lines, None):
            if not (line := line.strip(" \t\n\0\x1a;,")):
                continue
            skip = columns
            label = labels[len(rows)] if vectorized and len(rows) < len(labels) else ""
            if skip and " " in label and line.startswith(label):  # It is one column in spite of its spaces.
                line, skip = line.removeprefix(label).lstrip(" \t;,"), skip - 1
            line = line.replace(",", ".") if comma else line.replace(",", ";")
            try:
                rows.append(np.array(line.split(";" if ";" in line else None)[skip:], np.float64))
            except ValueError:
                raise InputError(
                    f"line {number} of {path.name} is not all numbers; "
                    "check DecimalSymbol, SkipLines and SkipColumns in the header"
                ) from None
            if len(rows[-1]) != (width := len(rows[0]) if vectorized else len(labels)):
                if not vectorized and not file.read(1):  # The last line, cut short.
                    del rows[-1]
                    break
                raise InputError(f"line {number} of {path.name} has {len(rows[-1])} numbers, not {width}")
    if not rows or not len(rows[0]) or (vectorized and len(rows) != len(labels)):
        raise InputError(f"{path.name} has {len(rows)} lines of numbers for {len(labels)} channels")
    return np.array(rows).T if vectorized else np.array(rows)


def _markers(path: Path, samples: int) -> list[_Marker]:
    """The first sample is number 1, though some writers put their first marker at 0."""
    entries = (_fields(entry, 3) for entry in _sections(path)["marker infos"].values())
    found = [_Marker(kind, text, max(0, int(at) - 1)) for kind, text, at in entries if at.isdecimal()]
    return sorted((marker for marker in found if marker.row < samples), key=lambda marker: marker.row)


def _segment_starts(header: Entries, markers: Sequence[_Marker], samples: int) -> list[int]:
    starts = sorted({0, *(marker.row for marker in markers if marker.kind == _NEW_SEGMENT)})
    length = int(_number(header, "SegmentDataPoints", 0))
    segmented = header.get("segmentationtype", "").upper() != "NOTSEGMENTED"
    return list(range(0, samples, length)) if length and segmented and len(starts) == 1 else starts


def _sweeps(
    header: Entries, markers: Sequence[_Marker], starts: Sequence[int], samples: int
) -> Sweeps | None:
    """None unless the segments were cut around a marker, which then lies equally far into each."""
    lengths = np.diff([*starts, samples]).tolist()
    declared = header.get("segmentationtype", "").upper() == "MARKERBASED"
    for kind in (_TIME_0, "Stimulus"):
        rows = np.array([marker.row for marker in markers if marker.kind == kind], np.int64)
        onsets = set((rows - starts).tolist()) if len(rows) == len(starts) else set()
        if len(onsets) > 1:
            return None
        if onsets and min(onsets) > 0 and (declared or (len(starts) > 1 and len(set(lengths[:-1])) == 1)):
            return Sweeps(lengths, min(onsets))
    return Sweeps(lengths) if declared else None


def _events(markers: Sequence[_Marker], starts: Sequence[int], gap: int, rate_hz: float) -> dict[str, Floats]:
    kinds: defaultdict[str, defaultdict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for kind, text, row in (marker for marker in markers if marker.kind != _NEW_SEGMENT):
        gaps = int(np.searchsorted(starts, row, "right")) - 1
        kinds[kind or text][text].append((row + gap * gaps) / rate_hz)
    events = {}
    for kind, texts in kinds.items():
        events[kind] = np.sort(np.concatenate(list(texts.values())))
        events |= {f"{kind}:{text}": np.array(times_s) for text, times_s in texts.items() if len(texts) > 1}
    return events
