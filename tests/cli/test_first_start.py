import subprocess
import sys

from tests.hil.rig import PATIENCE_S


def loaded_by(code):
    """Each kernel that a new process has loaded after `code`, with its types."""
    code += """
import gc, numba
for kernel in gc.get_objects():
    if type(kernel) is numba.core.registry.CPUDispatcher and kernel.__module__.startswith("rtemg"):
        for signature in kernel.signatures:
            print(kernel.__module__, kernel.__name__, signature)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines())


def test_the_second_process_compiles_kernels_that_the_engine_will_ask_for():
    needed = loaded_by("import rtemg; rtemg.Engine(rtemg.Config())")
    ahead = loaded_by("from rtemg.cli import first_start; first_start.compile_later_stages()")
    assert len(ahead) >= 5
    assert ahead < needed
