import subprocess
import sys

import pytest

from rtemg.cli import COMMANDS, main


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_no_value_after_a_switch(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    out = capsys.readouterr().out
    assert "Show this message" in out
    assert "bool" not in out


def test_ctrl_c_inside_a_callback_from_c_still_ends_the_command():
    code = """
import ctypes, signal, time
import rtemg.cli.init

def init() -> None:
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    for _ in range(3000):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
rtemg.cli.init.init = init
rtemg.cli.main(["init"])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
