"""A live run: the one place that joins a source, the engine and its outputs."""

from rtemg.session.session import Session
from rtemg.session.stimulator import Stimulator

__all__ = ["Session", "Stimulator"]
