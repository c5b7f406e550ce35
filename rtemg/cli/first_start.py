"""Shortens a first start: a second process fills the caches that the command will need next.

The command compiles the engine's stages in their order. This process begins halfway, so the later kernels
are on disk when the command reaches them. If it fails or is late, the command compiles them itself.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def shortened() -> Iterator[None]:
    """Run that process beside the block, if the engine must be compiled and there is a second core."""
    from rtemg.engine import is_compiled

    if is_compiled() or (os.cpu_count() or 1) < 2:
        yield
        return
    command, nothing = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing) as process:
        try:
            yield
        finally:
            process.kill()


def compile_later_stages() -> None:
    from rtemg.core.config import Config
    from rtemg.engine.pipeline import Pipeline

    Pipeline(Config(10_000, 2)).responses.compile_measuring()


if __name__ == "__main__":
    compile_later_stages()
    import matplotlib.font_manager  # noqa: F401  # builds the font cache for the plots
