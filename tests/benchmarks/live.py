"""What the live benchmarks share."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

RATE_HZ, CHANNELS = 10_000, 8


def prepare():
    """Keep LSL on this computer, open no window, and have the kernels in the cache."""
    os.environ["LSLAPICFG"] = str(Path(__file__).resolve().parents[1] / "lsl_api.cfg")
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    import rtemg

    rtemg.Engine(rtemg.Config())


@contextmanager
def running(*arguments, **options):
    """`rtemg run`, which is ended as by Ctrl-C if it has not ended by itself."""
    command = [sys.executable, "-m", "rtemg", "run", *map(str, arguments)]
    with subprocess.Popen(command, text=True, **{"stderr": subprocess.DEVNULL} | options) as process:
        try:
            yield process
        finally:
            process.terminate()


def summary_in(folder):
    return json.loads((Path(folder) / "summary.json").read_text())
