"""Settings shared by all tests: LSL stays on this machine, and nothing opens a window."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

# liblsl reads this once per process, and child processes inherit it.
os.environ["LSLAPICFG"] = str(Path(__file__).with_name("lsl_api.cfg").resolve())
os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("repeatable", deadline=None, derandomize=True, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are not part of the project."""
    folder = os.environ.get("RTEMG_RECORDINGS")
    if not folder:
        pytest.skip("RTEMG_RECORDINGS does not name a folder of public recordings")
    return Path(folder)
