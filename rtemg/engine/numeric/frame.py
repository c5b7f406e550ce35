"""One response, as the stages hand it on."""

from typing import NamedTuple

from rtemg.core.results import Bools, Floats
from rtemg.engine.numeric.jit import Counts

# A response is cut out from this long before its stimulus, to show what the artifact interrupted.
BEFORE_MS = 9.0
# Its artifact may begin this long before the stimulus is taken to have come.
LEAD_MS = 5.0
SCRATCH_ROWS = 9


class Response(NamedTuple):
    """The signal around one stimulus. Places count samples from `start`.

    Attributes:
        signal: (channels, room), of which `length` samples are in use. The first stages clean it in place.
        masked: Of the same shape: true in any stimulus's artifact, and where samples are missing.
        noise: (channels,) RMS of what is neither artifact nor response, in mV.
        flags, figures: Those of the pulse. Each stage's docstring names the ones that it sets.
        scratch: (SCRATCH_ROWS, more than room and channels), in which no stage leaves anything.
        start: The stream's sample at place 0.
        first: The first place that has not been released yet.
        onset: The stimulus, which has the same place in every response.
        interval: Samples since its train's last stimulus.
    """

    signal: Floats
    masked: Bools
    noise: Floats
    flags: Counts
    figures: Floats
    scratch: Floats
    start: int
    first: int
    onset: int
    length: int
    interval: int
    per_ms: float
