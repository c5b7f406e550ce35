"""Settings shared by all tests: LSL stays on this machine, and nothing opens a window."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# liblsl reads this once per process, and child processes inherit it.
os.environ["LSLAPICFG"] = str(Path(__file__).with_name("lsl_api.cfg").resolve())
os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("repeatable", deadline=None, derandomize=True, database=None)
settings.load_profile("repeatable")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill the caches of kernels and fonts once, before parallel workers would each do it."""
    if session.config.getoption("numprocesses", None) and not hasattr(session.config, "workerinput"):
        code = "import matplotlib.font_manager, rtemg; rtemg.Engine(rtemg.Config(10_000, 1))"
        subprocess.run([sys.executable, "-c", code], check=True)


def pytest_collection_finish():
    """Emulated devices run in this process, and miss deadlines while the collector walks every test."""
    gc.freeze()


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are not part of the project."""
    folder = os.environ.get("RTEMG_RECORDINGS")
    if not folder:
        pytest.skip("RTEMG_RECORDINGS does not name a folder of public recordings")
    return Path(folder)
