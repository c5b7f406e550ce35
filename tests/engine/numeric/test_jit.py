"""Kernels read their arguments rightly, and their cache is never stale or fatal."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rtemg
from rtemg.engine.layout import view


@pytest.mark.parametrize(
    "change", [np.float32, np.int16, lambda x: np.repeat(x, 2)[::2]], ids=["f4", "i2", "strided"]
)
def test_a_kernel_does_not_misread_another_dtype_or_order(change):
    values = np.random.default_rng(0).integers(-99, 99, 590).astype(float)
    expected = view.resample(values, 90, 10.0)
    np.testing.assert_allclose(view.resample(change(values), 90, 10.0), expected)


KERNEL = """
from rtemg.engine.numeric.jit import kernel
{}

@kernel
def answer():
    return {}
"""


@pytest.fixture
def package(tmp_path):
    shutil.copytree(
        Path(rtemg.__file__).parent, tmp_path / "rtemg", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "rtemg/far.py").write_text("VALUE = 1\n")
    (tmp_path / "rtemg/near.py").write_text("from rtemg.far import (\n    VALUE,\n)\n")
    return tmp_path / "rtemg"


def answer(package):
    env = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    program = "from rtemg.probe import answer; print(answer(), sum(answer.stats.cache_hits.values()))"
    return subprocess.check_output(
        [sys.executable, "-c", program], cwd=package.parent, env=env, text=True
    ).split()


@pytest.mark.parametrize(
    ("line", "name"),
    [("from rtemg.near import VALUE", "VALUE"), ("from rtemg import errors, near as n", "n.VALUE")],
)
def test_the_cache_notices_a_change_to_any_file_behind_a_kernel(package, line, name):
    (package / "probe.py").write_text(KERNEL.format(line, name))
    assert [answer(package), answer(package)] == [["1", "0"], ["1", "1"]]
    (package / "far.py").write_text("VALUE = 2\n")
    assert answer(package) == ["2", "0"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_written_again(package, suffix):
    (package / "probe.py").write_text(KERNEL.format("", 7))
    answer(package)
    (path,) = package.parent.glob(f"cache/**/*.{suffix}")
    path.write_bytes(b"")
    assert [answer(package), answer(package)] == [["7", "0"], ["7", "1"]]
