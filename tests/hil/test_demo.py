import os
import re
import subprocess
import sys
from contextlib import suppress

import pytest

import rtemg
from tests.hil.rig import command, ended, events_in, started, summary_in


def test_the_demo_needs_no_flags_keeps_an_earlier_one_and_follows_the_true_fatigue(tmp_path):
    (tmp_path / "rtemg-demo").mkdir()
    out, _ = command("demo", "--duration", 4, "--gui", cwd=tmp_path)
    folder = tmp_path / "rtemg-demo-2"
    assert not list((tmp_path / "rtemg-demo").iterdir())
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert (summary_in(folder)["pulses"], summary_in(folder)["gaps"]) == (105, 0)
    true, error = map(float, re.findall(r"\d\.\d+", out)[:2])
    assert error < 0.03 < true


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_closed_loop_demo_shows_its_policy_acting_in_the_terminal(tmp_path):
    terminal, far_end = os.openpty()
    flags = "--closed-loop", "--policy", "rest", "--duration", 6, "--out", tmp_path
    with started("demo", *flags, stderr=far_end, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(far_end)
        screen = b""
        with suppress(OSError):
            while data := os.read(terminal, 65_536):
                screen += data
        os.close(terminal)
        ended(process)
    states = [event["state"] for event in events_in(tmp_path) if "state" in event]
    assert states[:5] == ["waiting", "resting", "ramping", "running", "resting"]
    for words in (
        rb"stimulation running, 30 mA",
        rb"emg2  fatigue 0\.\d\d",
        rb"latency \d",
        rb"fatigue has reached",
    ):
        assert re.search(words, screen)


def test_two_muscles_take_turns_in_bursts_and_the_fatigue_of_each_is_followed(tmp_path):
    out, _ = command("demo", "--closed-loop", "--muscles", 2, "--duration", 8, "--out", tmp_path)
    figures = re.findall(r"emg\d: .* (\d\.\d+);.* (\d\.\d+)", out)
    assert [float(error) < 0.03 < float(true) for true, error in figures] == [True, True]
    ends = [event["output"] for event in events_in(tmp_path) if event["text"].endswith("the burst is over")]
    assert ends[:10] == [1, 2] * 5
    assert [output["muscle"] for output in summary_in(tmp_path)["stimulator"]["outputs"]] == ["emg1", "emg2"]


def test_help_and_version_load_no_numba():
    code = (
        "import atexit, sys; from rtemg.cli import main; atexit.register(lambda: print(*sys.modules)); main()"
    )
    for flag, expected in (("--help", "devices"), ("--version", rtemg.__version__)):
        out = subprocess.run([sys.executable, "-c", code, flag], capture_output=True, check=True).stdout
        assert expected.encode() in out
        assert not {b"numba", b"scipy", b"matplotlib", b"pylsl"} & set(out.split())
