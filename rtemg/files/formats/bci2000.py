"""BCI2000's .dat files, versions 1.0 and 1.1, as EPOCS writes them too. They are read in blocks.

A header of text defines states and parameters. Then each sample has its channels, as int16, int32 or
float32, and a vector of state bits. The parameters give rate, names, gains and offsets, and in EPOCS the
trigger. Each state that changes is a signal, which may be the trigger or the dose but is never EMG.

neo has a reader, but it drops the fraction of a gain, so that 0.03 becomes 0.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from rtemg.channels import naming
from rtemg.channels.contents import BLOCK_SAMPLES, Contents, Signal, as_floats, check_signal_count
from rtemg.channels.roles import STATE, TRIGGER
from rtemg.core.errors import InputError
from rtemg.core.results import Floats

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
# These stamp each block with the computer's clock, which says nothing of when a sample was taken.
_CLOCKS = ("SourceTime", "StimulusTime")
# EPOCS keeps its stimulator's setting in a state.
_STATE_UNITS = {"CurrentAmplitude": "uA"}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\D*)")

Parameters = Mapping[str, list[str]]


class _State(NamedTuple):
    name: str
    bits: int
    first_bit: int

    def values(self, vectors: NDArray[np.uint8]) -> Floats:
        """From (samples, bytes), in which the lowest bit comes first."""
        byte, shift = divmod(self.first_bit, 8)
        bits = np.unpackbits(vectors[:, byte : byte + 9], axis=1, count=shift + self.bits, bitorder="little")
        values: Floats = bits[:, shift:] @ 2.0 ** np.arange(self.bits)
        return values


def open_file(path: Path) -> Contents:
    header_bytes, row = _layout(path)
    samples, rest = divmod(path.stat().st_size - header_bytes, row.itemsize)
    if samples < 1:
        raise InputError("it holds no samples")
    with path.open("rb") as file:
        states, parameters = _definitions(file.read(header_bytes).decode("latin-1"), row["states"].itemsize)

    def blocks() -> Iterator[NDArray[Any]]:
        with path.open("rb") as file:
            file.seek(header_bytes)
            for left in range(samples, 0, -BLOCK_SAMPLES):
                yield np.frombuffer(file.read(min(left, BLOCK_SAMPLES) * row.itemsize), row)

    signals, gains, offsets = _channels(parameters, row["channels"].shape[0])
    states = _telling(states, blocks())
    signals += [Signal(state.name, _STATE_UNITS.get(state.name, ""), kind=STATE) for state in states]
    rate, unit = _quantity("".join(parameters.get("SamplingRate", ())))
    for signal in signals:
        signal.rate_hz, signal.samples = rate * (1e3 if unit.lower() == "khz" else 1), samples
    _mark_trigger(signals, parameters, len(gains))

    def column(block: NDArray[Any], index: int) -> Floats:
        if index >= len(gains):
            return states[index - len(gains)].values(block["states"])
        return (as_floats(block["channels"][:, index]) - offsets[index]) * gains[index]

    def load(indices: Sequence[int]) -> Iterator[Floats]:
        return (np.column_stack([column(block, index) for index in indices]) for block in blocks())

    notes = ["The file is cut short; its incomplete last sample was dropped."] if rest else []
    return Contents("BCI2000", signals, load, notes=notes)


def _layout(path: Path) -> tuple[int, np.dtype[Any]]:
    """From the first line: the length of the header, and the type of a sample. Version 1.0 is all int16."""
    with path.open("rb") as file:
        fields = dict(re.findall(r"(\w+)= *(\S+)", file.readline(256).decode("latin-1").lower()))
    try:
        header_bytes, channels = int(fields["headerlen"]), int(fields["sourcech"])
        state_bytes = int(fields.get("statevectorlen") or fields["statevectorlength"])
        kind = _TYPES[fields.get("dataformat", "int16")]
    except (KeyError, ValueError):
        raise InputError("its first line is damaged, or of a version of BCI2000 after 1.1") from None
    check_signal_count(channels)
    return header_bytes, np.dtype([("channels", kind, (channels,)), ("states", "u1", (state_bytes,))])


def _definitions(header: str, state_bytes: int) -> tuple[list[_State], Parameters]:
    """A state is `Name bits value byte bit`, and a parameter `Section type Name= values // comment`."""
    parts = re.split(r"\[ *Parameter Definition *\]", header, maxsplit=1, flags=re.IGNORECASE)
    if len(parts) < 2 or not header.rstrip(" \0").endswith(("\n", "\r")):
        raise InputError("its header is damaged: it has no parameters, or not the length that it states")
    defined = re.findall(r"^(\S+)[ \t]+(\d+)[ \t]+\S+[ \t]+(\d+)[ \t]+(\d+)\s*$", parts[0], re.MULTILINE)
    states = [_State(name, int(bits), 8 * int(byte) + int(bit)) for name, bits, byte, bit in defined]
    if any(state.first_bit + state.bits > 8 * state_bytes for state in states):
        raise InputError("its header is damaged: a state lies outside the state vector")
    parameters = {}
    for kind, name, rest in re.findall(r"^\S+[ \t]+(\w+)[ \t]+(\w+)=(.*)", parts[1], re.MULTILINE):
        words, count = re.split(r"(?:^|\s)//", rest)[0].split(), 1
        if kind.endswith("list") and (labelled := re.match(r"\s*[{\[(<](.*?)[}\])>](.*)", rest)):
            words, count = labelled[2].split(), len(labelled[1].split())
        elif kind.endswith("list") and words and words[0].isdecimal():
            count = int(words.pop(0))
        # The default and the range follow the values. A lone % is an empty one.
        parameters[name] = ["" if word == "%" else unquote(word) for word in words[:count]]
    return [state for state in states if state.name not in _CLOCKS and 0 < state.bits <= 64], parameters


def _quantity(text: str) -> tuple[float, str]:
    """The number and the unit in "0.1muV". NaN for "auto" and the like."""
    found = _QUANTITY.fullmatch(text)
    return (float(found[1]), found[2]) if found else (np.nan, "")


def _channels(parameters: Parameters, count: int) -> tuple[list[Signal], list[float], list[float]]:
    """A value is (stored - offset) * gain, in µV unless the gain has a unit. No gain, no unit."""
    listed = (
        [*parameters.get(key, ()), *[""] * count]
        for key in ("ChannelNames", "SourceChGain", "SourceChOffset")
    )
    signals, gains, offsets = [], [], []
    for number, name, gain_text, offset_text in zip(range(1, count + 1), *listed, strict=False):
        gain, unit = _quantity(gain_text)
        known = abs(gain) > 0
        unit = (re.sub("^mu", "u", unit) or "uV") if known else ""
        signals.append(Signal(name or f"ch{number}", unit, named=bool(name)))
        gains.append(gain if known else 1.0)
        offsets.append(float(np.nan_to_num(_quantity(offset_text)[0])))
    return signals, gains, offsets


def _telling(states: Sequence[_State], blocks: Iterator[NDArray[Any]]) -> list[_State]:
    """Those that change, and a dose that is set. A file defines dozens that its experiment never uses."""
    ends = np.array(
        [[np.bitwise_or.reduce(block["states"]), np.bitwise_and.reduce(block["states"])] for block in blocks]
    )
    ever, always = np.bitwise_or.reduce(ends[:, 0])[None], np.bitwise_and.reduce(ends[:, 1])[None]
    return [
        state
        for state in states
        if state.values(ever if naming.is_dose(state.name, "") else ever ^ always).any()
    ]


def _mark_trigger(signals: Sequence[Signal], parameters: Parameters, channels: int) -> None:
    """EPOCS names the channel or state that shows the stimulator firing. `EnableTrigger` only permits it."""
    source, channel, state = (
        "".join(parameters.get(key, ())) for key in ("TriggerSource", "TriggerChannel", "TriggerState")
    )
    labels = [signal.label for signal in signals]
    if channel not in labels and channel.isdecimal() and 0 < int(channel) <= channels:
        channel = labels[int(channel) - 1]
    for name in (state, channel) if source == "2" else (channel, state):
        if name in labels:
            signals[labels.index(name)].kind = TRIGGER
            return
