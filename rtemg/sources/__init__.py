"""Where live samples come from. Each source yields chunks with their stimuli, and lost samples as NaN."""

from rtemg.sources.array import ArraySource
from rtemg.sources.base import Link, Source
from rtemg.sources.lsl import LslSource
from rtemg.sources.replay import ReplaySource
from rtemg.sources.serial import SerialSource
from rtemg.sources.trigno import TrignoSource

__all__ = ["ArraySource", "Link", "LslSource", "ReplaySource", "SerialSource", "Source", "TrignoSource"]
