"""What we read: other labs' formats, and our own recordings."""

from importlib import import_module
from typing import Any

from rtemg.files.reading import read
from rtemg.files.recording import Recording

# These were released here, and belong to the layer above.
_IN_STORE = {"Recorder": "recorder", "ResultWriter": "results", "refuse_existing": "writing"}

__all__ = ["Recorder", "Recording", "ResultWriter", "read", "refuse_existing"]


def __getattr__(name: str) -> Any:
    if name not in _IN_STORE:
        raise AttributeError(f"module 'rtemg.files' has no attribute {name!r}")
    return getattr(import_module(f"rtemg.store.{_IN_STORE[name]}"), name)
