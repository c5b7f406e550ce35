"""One response, as the stages hand it on."""

from typing import NamedTuple

from rtemg.engine.numeric.jit import Counts
from rtemg.results import Bools, Floats

# A response is cut out with this much of the signal before its mask, to show what the artifact interrupted.
BEFORE_MS = 3.5


class Response(NamedTuple):
    """The signal around one stimulus. Places count samples from `start`.

    Attributes:
        signal: (channels, room), of which `length` samples are in use. The first stages clean it in place.
        masked: Of the same shape: true in any stimulus's artifact.
        noise: (channels,) RMS of what is neither artifact nor response, in mV.
        flags, figures: Those of the pulse. Each stage's docstring names the ones that it sets.
        start: The stream's sample at place 0.
        first, onset: Where the artifact may begin, and the stimulus.
        interval: Samples since its train's last stimulus.
    """

    signal: Floats
    masked: Bools
    noise: Floats
    flags: Counts
    figures: Floats
    start: int
    first: int
    onset: int
    length: int
    interval: int
    per_ms: float


class Windows(NamedTuple):
    """Where the user says that the M wave and the reflex lie, in samples after the stimulus; else 0."""

    m_from: int
    m_to: int
    h_from: int
    h_to: int
