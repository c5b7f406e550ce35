"""The engine: samples in, clean samples and pulses out. docs/engine.md says how it works."""

from rtemg.engine.engine import Engine
from rtemg.engine.pipeline import is_compiled

__all__ = ["Engine", "is_compiled"]
