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
    import numpy as np

    from rtemg.config import Config
    from rtemg.dsp.mwave import Frame
    from rtemg.engine import Engine
    from rtemg.results import FIGURES

    engine = Engine.__new__(Engine)  # Its constructor would begin with the first stage.
    engine._build(Config(10_000, 2))
    responses, residual = engine._responses, engine._baseline.residual
    clean, frame = responses._clean, Frame(0, 300, 10, 10, 10, 10, 10)
    flags, figures = np.zeros(2, np.int64), np.full((len(FIGURES), 2), np.nan)
    responses._measure(clean, frame, 0.0, np.nan, flags, figures)
    responses._voluntary.measure(clean, frame, residual, 0, responses._mask.blanks, flags, figures)
    engine._mains.learn(residual, 0, 0)


if __name__ == "__main__":
    compile_later_stages()
    import matplotlib.font_manager  # noqa: F401  # builds the font cache for the plots
