"""Unsure pulses and a stored reference that does not fit: what is said of them, and what they must not do."""

import json
import shlex

import numpy as np
import pytest

import hil_sim
import rtemg
from rtemg import Flag
from rtemg.cli.options import EngineFlags
from rtemg.control import Dose, Situation, Staircase
from rtemg.control.safety.quality import ELSEWHERE_PULSES, SignalQuality
from rtemg.core.stream import StreamInfo
from rtemg.core.windows import channel_index, unsure_advice
from rtemg.findings.recruitment import responses_mv
from rtemg.findings.summary import Tally
from rtemg.view.report import Report
from tests.analysis.test_analysis import command
from tests.view.runs import made_pulse, quiet_step

INFO = StreamInfo("rig", 10_000, ("biceps", "triceps"), ("mV", "mV"))


def test_the_summary_and_the_report_name_the_channel_with_unsure_pulses_and_the_flag(tmp_path):
    config = rtemg.Config(10_000, 2)
    tally, report = Tally(INFO, config), Report(tmp_path / "report.html", INFO, config)
    pulses = [made_pulse(0.001, [0, Flag.UNSURE]), made_pulse(0.005, [0, 0], amplitude_mv=1.0)]
    report.publish(quiet_step(0, 2, pulses))
    for pulse in pulses:
        tally.add(pulse)
    summary = tally.summary(engine := rtemg.Engine(config), {})
    report.write(summary, engine)
    triceps, advice = summary["channels"]["triceps"], summary["advice"]["unsure"]
    assert (triceps["measured_pulses"], triceps["mean_amplitude_mv"], triceps["flags"]["unsure"]) == (1, 1, 1)
    assert "--m-window triceps=" in advice
    assert "biceps" not in advice
    assert advice in summary["warnings"]
    assert advice in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("label", ["soleus", "left soleus", "EMG #2 (uV)", "a=b", '"$(x)', "-x"])
def test_the_advised_flag_can_be_typed_as_it_stands(label):
    labels = ("ta", label)
    flag, value = shlex.split(unsure_advice(labels, {1: (3.25, 14.0)}).partition("here: ")[2])
    (table,) = EngineFlags(m_window=[value]).windows()
    assert (flag, channel_index(labels, table["channel"])) == ("--m-window", 1)
    assert table["m_window_ms"] == (3.25, 14)


def test_an_unsure_wave_is_on_no_recruitment_curve():
    assert responses_mv(made_pulse(0, [Flag.UNSURE, Flag.NO_WAVE]))[1][0].tolist() == [False, True]


@pytest.mark.parametrize(("flag", "doubted"), [(Flag.UNSURE, False), (Flag.NO_WAVE, True)])
def test_an_unsure_wave_does_not_pass_for_a_wave_on_the_wrong_channel(flag, doubted):
    watch = SignalQuality(INFO, 0)
    for _ in range(ELSEWHERE_PULSES):
        watch.compare_channels(made_pulse(0, [flag, 0]), ())
    assert bool(watch.doubt) == doubted


@pytest.mark.parametrize(
    ("unsure_ma", "curve_ma", "last_ma"), [((20, 30, 40), [10], 40), ((10, 20, 40, 50, 60), [30], 60)]
)
def test_a_staircase_leaves_out_unsure_stairs_and_ends_at_the_third_in_a_row(unsure_ma, curve_ma, last_ma):
    policy, top, asked_ma = Staircase(stairs=8), Dose(80, 300), [0.0]
    for time_s in np.arange(0, 12, 1 / 30):
        now_ma = asked_ma[-1]
        pulse = made_pulse(time_s, [Flag.UNSURE * (now_ma in unsure_ma)]) if now_ma else None
        now = Situation(time_s, pulse, 0, top, top, Dose(1, 1), Dose(now_ma, 300), True)
        asked_ma.append(policy(now).current_ma)
    assert (max(asked_ma), policy.result["curve"]) == (last_ma, [(ma, 3) for ma in curve_ma])
    assert f"unsure at {last_ma} mA" in policy.result["ended"]


def test_both_commands_warn_of_a_stored_reference_that_does_not_fit(tmp_path, capsys):
    time_ms = np.arange(200) / 5
    ringing_mv = np.sin(4 * time_ms) * np.exp(-(((time_ms - 9) / 4) ** 2))
    channels = {"emg1": {"unit": "mV", "wave_mv": ringing_mv.tolist()}}
    (tmp_path / "reference.json").write_text(
        json.dumps({"format_version": 1, "sample_rate_hz": 5000, "channels": channels})
    )
    with hil_sim.SerialDevice(hil_sim.Simulator(hil_sim.Scenario(5000))) as amplifier:
        flags = "--duration", 2, "--reference", tmp_path, "--out", tmp_path / "live"
        assert command("run", "--serial", amplifier.port, *flags) == 0
    words = "The stored reference does not fit"
    assert words in capsys.readouterr().err
    assert command("analyze", tmp_path / "live/recording.xdf", "--out", tmp_path / "again") == 0
    assert words in capsys.readouterr().err
    for folder in ("live", "again"):
        assert words in (tmp_path / folder / "report.html").read_text(encoding="utf-8")
