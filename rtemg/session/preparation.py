"""What a session settles about its engine before a port is opened: the settings and the kernels."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from rtemg.core.config import MAX_CHANNELS, MAX_SAMPLE_RATE_HZ, Config, check_setting_names
from rtemg.core.errors import InputError
from rtemg.core.stream import Note
from rtemg.session.process import keeping_interrupts

# Loading cached kernels takes far less. Longer means that some are being compiled, and the user is told.
LOADING_S = 4.0


def require_source(source: object) -> None:
    methods = ("prepare", "open", "read", "close")
    if isinstance(source, type) or not all(hasattr(source, name) for name in methods):
        given = f"the class {source.__name__}" if isinstance(source, type) else f"a {type(source).__name__}"
        raise InputError(
            f"a Session needs a source, but was given {given}. Use SerialSource(port), LslSource(name), "
            "TrignoSource(host), ReplaySource(rtemg.read(path)), or ArraySource(sample_rate_hz, labels) for "
            "your own samples"
        )


def checked_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse engine settings that would be wrong with any source."""
    if misplaced := [name for name in ("sample_rate_hz", "channels") if name in settings]:
        raise InputError(f"{misplaced[0]} is a setting of the source; give it there")
    check_setting_names(settings)
    trains = settings.get("evoked_by")
    channels = min(len(trains), MAX_CHANNELS) if isinstance(trains, tuple | list) and trains else MAX_CHANNELS
    Config(MAX_SAMPLE_RATE_HZ, channels, **settings)
    return dict(settings)


def load_kernels(settings: Mapping[str, Any], on_note: Callable[[Note], None]) -> None:
    """Build a small engine and drop it, so that the real one is ready at once."""
    from rtemg.channels.trigger import TriggerDetector
    from rtemg.engine import Engine, is_compiled

    note = Note("state", "Compiling the engine. Only the first start takes this long.", {})
    notice = threading.Timer(LOADING_S, on_note, [note])
    if is_compiled():
        notice.start()
    else:
        on_note(note)
    try:
        pair = settings.get("conduction_pair") and (0, 1)
        with keeping_interrupts():
            Engine(Config(MAX_SAMPLE_RATE_HZ, 2, **{**settings, "conduction_pair": pair, "evoked_by": None}))
            TriggerDetector(MAX_SAMPLE_RATE_HZ)
    finally:
        notice.cancel()
