"""Whether a window can open. It does not import Qt."""

import os
import sys
from importlib.util import find_spec

from rtemg.core.errors import InputError
from rtemg.core.extras import install_hint


def check_desktop(user: str, otherwise: str) -> None:
    """Raise `InputError` if `user` lacks the extra `gui` or a display. `otherwise` is the way round that."""
    if missing := [name for name in ("pyqtgraph", "PySide6") if find_spec(name) is None]:
        raise InputError(
            f"{user} needs {' and '.join(missing)}; {otherwise}, "
            f"or install the extra with: {install_hint('gui')}"
        )
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform not in ("win32", "darwin") and not any(map(os.environ.get, screens)):
        raise InputError(
            f"{user} needs a display, but neither DISPLAY nor WAYLAND_DISPLAY is set: "
            f"run from a desktop or through `ssh -X`, or {otherwise}"
        )
