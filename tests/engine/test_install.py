"""An install that cannot be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import rtemg

# The trigger's kernel stands for all: they share one decorator, and it compiles in a second.
USE = """
import rtemg, rtemg.engine
assert not rtemg.engine.is_compiled()
print(rtemg.__file__, rtemg.TriggerDetector(1000).process([0] * 50 + [5, 0]).sum())
"""


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "rtemg"
    shutil.copytree(Path(rtemg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of each cache folder stops even root, whom permissions do not.
    for folder in (package / "channels", package / "engine" / "numeric"):
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"), str(home))
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", USE], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == f"{package.resolve() / '__init__.py'} 1"
