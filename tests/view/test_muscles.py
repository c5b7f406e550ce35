"""What the terminal, the monitor and the demo's picture make of several muscles' pulses."""

import io
import math
import re
import sys
from types import SimpleNamespace

import pytest

from rtemg import Flag
from rtemg.core.stream import Health, StreamInfo
from rtemg.view.demo import DemoPlot
from rtemg.view.muscles import RECENT_PULSES, Muscles
from rtemg.view.status import Status
from tests.hil.rig import wait_until
from tests.view.runs import made_output, made_pulse, quiet_step

OTHER = Flag.OTHER_MUSCLE
INFO = StreamInfo("rig", 10_000, ("biceps", "triceps", "calf"), ("mV",) * 3)


def test_another_muscles_pulses_leave_a_reading_as_it_was_but_older():
    muscles = Muscles(2)
    muscles.add(made_pulse(1.0, [0, OTHER]))
    for number in range(3 * RECENT_PULSES):
        muscles.add(made_pulse(2 + number / 100, [OTHER | Flag.NO_WAVE, number % 4 == 0], amplitude_mv=1.0))
    resting, working = muscles.reading(0, 5.0), muscles.reading(1, 5.0)
    assert (resting.amplitude_mv, resting.fatigue_age_s, resting.valid, resting.flagged) == (3, 4, 1, [])
    assert (working.state, working.valid, working.flagged) == ("valid", 75, [(Flag.NO_WAVE, 25)])
    assert resting.old
    assert not working.old


@pytest.mark.parametrize(("flag", "shown"), [(Flag.POOR_FIT, True), (Flag.CLIPPED, False)])
def test_a_measured_wave_keeps_its_amplitude_while_its_fatigue_grows_old(flag, shown):
    muscles = Muscles(1)
    muscles.add(made_pulse(10.0, [flag], fatigue_age_s=7.0))
    reading = muscles.reading(0, 10.5)
    assert (reading.fatigue_age_s, reading.fatigue_old, reading.old) == (7.5, True, False)
    assert math.isfinite(reading.amplitude_mv) == shown


def test_the_terminal_shows_each_muscles_own_last_pulse(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    pulses = [
        made_pulse(1.0, [OTHER, OTHER, 0]),
        made_pulse(8.9, [0, OTHER, OTHER]),
        made_pulse(
            9.0,
            [OTHER, Flag.POOR_FIT, OTHER],
            amplitude_mv=1.5,
            fatigue=0.1,
            fatigue_age_s=5.0,
            amplitude_loss=0.45,
        ),
    ]
    status = Status()
    status.sink(INFO).publish(quiet_step(0, 3, pulses))
    run = SimpleNamespace(info=INFO, samples=90_000, last_pulse=pulses[-1], health=Health())
    run.output_status = made_output(1, 0, bursts=4), made_output(3, 1, paused=True)
    run._notebook = SimpleNamespace(prompt="")
    status.watch(run)
    wait_until(lambda: "calf" in terminal.getvalue())
    status.close()
    shown = " ".join(re.sub(r"\x1b\[[\d;?]*\w|[█·#]+\.*", "", terminal.getvalue()).split())
    assert "output 1 (m0): burst 4, 12.5 / 20 mA output 3 (m1): paused, 0 / 20 mA" in shown
    assert "biceps fatigue 0.20 loss - now 3.00 mV 80 Hz valid" in shown
    assert "triceps fatigue 0.10 loss 0.45 5 s ago 1.50 mV 80 Hz poor fit" in shown
    assert "calf fatigue 0.20 loss - 8 s ago 3.00 mV 80 Hz no recent pulse" in shown


def test_the_demo_judges_each_muscle_by_its_own_pulses(tmp_path):
    plot = DemoPlot(1).start(INFO)
    turns = [([0, OTHER, OTHER], 0.1), ([OTHER, 0, OTHER], 0.3)] * 5
    pulses = [made_pulse(0.1 + n / 20, flags, fatigue=value) for n, (flags, value) in enumerate(turns)]
    plot.publish(quiet_step(0, 3, pulses))
    truths = [[(0, value), (1, value)] for value in (0.1, 0.25, 0)]
    errors = [plot.fatigue_error(truth, muscle) for muscle, truth in enumerate(truths)]
    assert errors == pytest.approx([0, 0.05, math.nan], nan_ok=True)
    plot.save(tmp_path / "demo.png", *truths)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
