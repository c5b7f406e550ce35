"""The released path of `rtemg.core.config`."""

from rtemg.core.config import *  # noqa: F403
