"""The released path of `rtemg.core.results`."""

from rtemg.core.results import *  # noqa: F403
