"""The examples of docs/languages.md, fed by a live run."""

import shutil
import subprocess

import pytest

import hil_sim
import rtemg
from rtemg.control import SerialFeedback
from tests.hil.rig import PATIENCE_S, started
from tests.test_docs import ROOT, blocks


def example(language, path, tool):
    if shutil.which(tool) is None:
        pytest.skip(f"needs {tool}")
    ((text, _),) = blocks(ROOT / "docs/languages.md", language)
    path.write_text(text, encoding="utf-8")
    return path


def amplifier():
    return hil_sim.SerialDevice(hil_sim.Simulator(hil_sim.Scenario(2000)), speed=5)


def assert_follows_a_tiring_muscle(output):
    fatigue = [float(line.split()[1]) for line in output.splitlines() if line != "stop"]
    assert fatigue[0] < 0.05 < 0.1 < fatigue[-1]
    assert output.endswith("stop\n")


def test_the_javascript_example_follows_json_lines(tmp_path):
    script = example("js", tmp_path / "follow.js", "node")
    flags = ("--out", tmp_path / "run", "--duration", 5, "--feedback-json")
    with amplifier() as device, started("run", "--serial", device.port, *flags) as run:
        output = subprocess.check_output(["node", script], stdin=run.stdout, text=True, timeout=PATIENCE_S)
    assert_follows_a_tiring_muscle(output)


def test_the_c_example_follows_serial_frames(tmp_path):
    source, codec = example("c", tmp_path / "follow.c", "gcc"), ROOT / "firmware_bridge/firmware"
    subprocess.run(
        ["gcc", "-Wall", "-Werror", "-I", codec, source, codec / "rtemg_codec.c", "-o", tmp_path / "follow"],
        check=True,
    )

    class Port(bytearray):
        def write(self, data, *, expendable=False):
            self.extend(data)
            return True

        def counter_at(self, sample):
            return sample

    port = Port()
    with amplifier() as device:
        outputs = [lambda info: SerialFeedback(info, port)]
        rtemg.Session(rtemg.SerialSource(device.port), duration_s=5, outputs=outputs).run()
    output = subprocess.check_output([tmp_path / "follow"], input=bytes(port), timeout=PATIENCE_S)
    assert_follows_a_tiring_muscle(output.decode().replace("\r", ""))
