"""What passes between a run and its window.

The run pickles a `StreamInfo`, then any of `Signal`, `Health`, `Outputs`, `Reference` and `Note`, into the
window's standard input. The window answers on its standard output, a line per action. Both pipes are private.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtemg.control import OutputStatus
from rtemg.core.results import Bools, Floats, Pulse
from rtemg.core.stream import Step, StreamInfo, other_values

READY, STOP, NEW_REFERENCE = b"ready\n", b"stop\n", b"reference\n"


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


def adjustment(action: str, output: int) -> bytes:
    return f"{action} {output}\n".encode()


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
