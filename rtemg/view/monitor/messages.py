"""What passes between a run and its window.

The run pickles a `StreamInfo`, then any of `Health`, `Note` and the classes here, into the window's standard
input. The window answers on its standard output, a line per action: a word, and perhaps its arguments as
JSON. Both pipes are private.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.control import OutputStatus
from rtemg.core.config import Window
from rtemg.core.results import Bools, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo, other_values

READY, STOP, NEW_REFERENCE, MARK = "ready", "stop", "reference", "mark"
# With the arguments of `Session.adjust`, those of `set_windows`, a note's text, and whether to keep it.
ADJUST, WINDOWS, DRAFT, FINISH = "adjust", "windows", "draft", "finish"


class Signal(NamedTuple):
    """Consecutive steps as one; arrays are (samples, channels)."""

    start: int
    raw_mv: NDArray[np.float32]
    clean_start: int
    clean_mv: NDArray[np.float32]
    blanked: Bools
    pulses: tuple[Pulse, ...]
    other: NDArray[np.float32]


class Reference(NamedTuple):
    wave_mv: Floats


class Outputs(NamedTuple):
    status: tuple[OutputStatus, ...]


class Armed(NamedTuple):
    armed: bool


class Given(NamedTuple):
    """For each channel, the M window and the reflex window that the user has given."""

    windows: tuple[tuple[Window, Window], ...]


def encode(word: str, *arguments: object) -> bytes:
    return f"{word} {json.dumps(arguments)}\n".encode()


def decode(line: bytes) -> tuple[str, list[Any]]:
    """No word for anything else, such as what a library prints as it is imported."""
    word, _, arguments = line.decode(errors="replace").partition(" ")
    try:
        return word, list(json.loads(arguments))
    except (ValueError, TypeError):
        return "", []


def join(steps: Sequence[Step], info: StreamInfo) -> Signal:
    return Signal(
        steps[0].start,
        np.concatenate([step.chunk.emg_mv for step in steps], dtype=np.float32),
        steps[0].clean_start,
        np.concatenate([step.output.clean_mv for step in steps], dtype=np.float32),
        np.concatenate([step.output.blanked for step in steps]),
        tuple(pulse for step in steps for pulse in step.output.pulses),
        np.concatenate([other_values(step.chunk, info) for step in steps], dtype=np.float32),
    )
