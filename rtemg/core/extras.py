"""Libraries that come with one of the package's extras."""

import sys
from importlib import import_module
from types import ModuleType

from rtemg.core.errors import InputError


def install_hint(extra: str) -> str:
    """The command, with this interpreter: another one's pip would look for rtemg on the package index."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f'{python} -m pip install "rtemg[{extra}]"'


def library(module: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import `module`, or say that `purpose` needs it and how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise InputError(f"{purpose} needs {name}; install it with: {install_hint(extra)}") from error
