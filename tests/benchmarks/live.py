"""What the live benchmarks share."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.benchmarks.versions import THIS

RATE_HZ, CHANNELS = 10_000, 8
BUILD_ENGINE = "import rtemg; rtemg.Engine(rtemg.Config())"


def prepare(versions=(THIS,)):
    """Keep LSL on this computer, open no window, and have the kernels in the cache."""
    os.environ["LSLAPICFG"] = str(Path(__file__).resolve().parents[1] / "lsl_api.cfg")
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    for version in versions:
        subprocess.run([version.python, "-c", BUILD_ENGINE], env=version.environment(), check=True)


@contextmanager
def running(*arguments, version=THIS, **options):
    """`rtemg run`, which is ended as by Ctrl-C if it has not ended by itself."""
    command = [version.python, "-m", "rtemg", "run", *map(str, arguments)]
    options = {"stderr": subprocess.DEVNULL, "env": version.environment()} | options
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def summary_in(folder):
    return json.loads((Path(folder) / "summary.json").read_text())
