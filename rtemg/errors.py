"""The released path of `rtemg.core.errors`."""

from rtemg.core.errors import *  # noqa: F403
