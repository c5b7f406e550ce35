"""Real-time EMG during electrical stimulation: artifact removal, M waves, fatigue and feedback."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rtemg.analysis import analyze
    from rtemg.config import Config
    from rtemg.engine import Engine
    from rtemg.errors import InputError, RunError
    from rtemg.files import Recording, read
    from rtemg.results import Flag, Layout, Output, Pulse
    from rtemg.session import Session, Stimulator
    from rtemg.sources import ArraySource, LslSource, ReplaySource, SerialSource
    from rtemg.stream import Stimulus
    from rtemg.trigger import TriggerDetector

__version__ = "0.1.0"
__all__ = [
    "ArraySource",
    "Config",
    "Engine",
    "Flag",
    "InputError",
    "Layout",
    "LslSource",
    "Output",
    "Pulse",
    "Recording",
    "ReplaySource",
    "RunError",
    "SerialSource",
    "Session",
    "Stimulator",
    "Stimulus",
    "TriggerDetector",
    "analyze",
    "read",
]

# Names load on first use, so that `rtemg --help` does not wait for numba.
_HOMES = {
    "Config": "config",
    "Engine": "engine",
    "Flag": "results",
    "InputError": "errors",
    "Layout": "results",
    "Output": "results",
    "Pulse": "results",
    "RunError": "errors",
    "Stimulus": "stream",
    "TriggerDetector": "trigger",
    "analyze": "analysis",
    "read": "files",
    "Recording": "files",
    "Session": "session",
    "Stimulator": "session",
    "ArraySource": "sources",
    "LslSource": "sources",
    "ReplaySource": "sources",
    "SerialSource": "sources",
}


def __getattr__(name: str) -> object:
    if name == "methods":
        return import_module("rtemg.methods")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtemg' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"rtemg.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "methods", "__version__"]
