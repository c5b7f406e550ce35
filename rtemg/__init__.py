"""Real-time EMG during electrical stimulation: artifact removal, M waves, fatigue and feedback."""

from importlib import import_module
from typing import TYPE_CHECKING

from rtemg.core.version import __version__ as __version__

if TYPE_CHECKING:
    from rtemg.analysis import analyze
    from rtemg.channels.trigger import TriggerDetector
    from rtemg.core.config import Config
    from rtemg.core.errors import InputError, RunError
    from rtemg.core.results import Flag, Layout, Output, Pulse
    from rtemg.core.stream import Stimulus
    from rtemg.engine import Engine
    from rtemg.files import Recording, read
    from rtemg.session import Session, Stimulator
    from rtemg.sources import ArraySource, LslSource, ReplaySource, SerialSource, TrignoSource

__all__ = [
    "ArraySource", "Config", "Engine", "Flag", "InputError", "Layout", "LslSource", "Output", "Pulse",
    "Recording", "ReplaySource", "RunError", "SerialSource", "Session", "Stimulator", "Stimulus",
    "TriggerDetector", "TrignoSource", "analyze", "read",
]  # fmt: skip

# Names load on first use, so that `rtemg --help` does not wait for numba.
_MODULES = {
    "analysis": ("analyze",),
    "channels.trigger": ("TriggerDetector",),
    "core.config": ("Config",),
    "core.errors": ("InputError", "RunError"),
    "core.results": ("Flag", "Layout", "Output", "Pulse"),
    "core.stream": ("Stimulus",),
    "engine": ("Engine",),
    "files": ("Recording", "read"),
    "session": ("Session", "Stimulator"),
    "sources": ("ArraySource", "LslSource", "ReplaySource", "SerialSource", "TrignoSource"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> object:
    if name == "methods":
        return import_module("rtemg.methods")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtemg' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"rtemg.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "methods", "__version__"]
