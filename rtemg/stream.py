"""The released path of `rtemg.core.stream`."""

from rtemg.core.stream import *  # noqa: F403
