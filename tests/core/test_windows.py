"""Windows for single channels: from flags, a rig file, Python and a running session, and in a replay."""

import json
import math

import numpy as np
import pytest

import hil_sim
import rtemg
from tests.analysis.test_analysis import command, summary_in

RATE_HZ, LABELS = 4000, ("ta", "left soleus")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    truth = hil_sim.simulate(hil_sim.Scenario(RATE_HZ, 2, seed=1), 3)
    path = tmp_path_factory.mktemp("windows") / "emg.csv"
    columns = np.column_stack((np.arange(len(truth.emg_mv)) / RATE_HZ, truth.emg_mv, truth.trigger))
    np.savetxt(path, columns, "%.9g", ",", header=f"time_s,{','.join(LABELS)},trigger", comments="")
    return path


def read(file):
    return rtemg.read(file, channels=LABELS, unit="mV")


def replayed(recording, *arguments, **settings):
    return rtemg.Session(rtemg.ReplaySource(recording, speed=math.inf), *arguments, **settings)


def m_windows(summary):
    return [channel["layout"]["m_window_ms"] for channel in summary["channels"].values()]


def figures(pulses):
    return np.array([[pulse.flags, *pulse._figures] for pulse in pulses])


def m_ends(pulses, channel):
    """The ends of the M window, in the order in which they came into use."""
    ends_ms = (float(pulse.m_to_ms[channel]) for pulse in pulses)
    return list(dict.fromkeys(end_ms for end_ms in ends_ms if math.isfinite(end_ms)))


def test_a_channels_window_replaces_that_of_all_and_leaves_its_other_window(file):
    windows = {"left soleus": {"m_window_ms": (4, 18)}}
    result = rtemg.analyze(read(file), windows=windows, m_window_ms=(3, 20), h_window_ms=(24, 30))
    assert [m_ends(result.pulses, channel) for channel in (0, 1)] == [[20], [18]]
    layout = result.summary["channels"]["left soleus"]["layout"]
    assert [layout[key] for key in ("m_window_ms", "h_window_ms", "given")] == [[4, 18], [24, 30], True]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], [[3, 20], [4, 18]]),
        (["--m-window", "ta=2,16", "--m-window", "1=5,17"], [[2, 16], [5, 17]]),
        (["--m-window", "left soleus=5,17", "--m-window", "2,19"], [[2, 19], [5, 17]]),
        (["--m-window", "2,19"], [[2, 19], [2, 19]]),
    ],
)
def test_flags_go_before_the_rig_file(file, tmp_path, flags, expected):
    (rig := tmp_path / "rig.toml").write_text(
        '[engine]\nm_window_ms = [3, 20]\n[[window]]\nchannel = "left soleus"\nm_window_ms = [4, 18]'
    )
    channels = ",".join(LABELS)
    assert command("analyze", file, "--channels", channels, "--out", tmp_path, "--config", rig, *flags) == 0
    assert m_windows(summary_in(tmp_path)) == expected
    start_ms, stop_ms = expected[1]
    assert f"M window {start_ms} to {stop_ms} ms" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert b"layout given" in (tmp_path / "figures/channel-2.svg").read_bytes()


def test_run_takes_a_channels_window_and_stores_the_layouts(tmp_path):
    with hil_sim.SerialDevice(hil_sim.Simulator(hil_sim.Scenario(RATE_HZ, 2))) as amplifier:
        flags = "--duration", 1, "--m-window", "emg2=4,18", "--out", tmp_path
        assert command("run", "--serial", amplifier.port, *flags) == 0
    found, given = (channel["layout"] for channel in summary_in(tmp_path)["channels"].values())
    assert (found["given"], given["given"], given["m_window_ms"]) == (False, True, [4, 18])


@pytest.mark.parametrize(
    ("windows", "words"),
    [
        ({"calf": {"m_window_ms": (4, 18)}}, r"no EMG channel 'calf'.*ta \(0\), left soleus \(1\)"),
        ({2: {"m_window_ms": (4, 18)}}, "no EMG channel 2"),
        ({"ta": (4, 18)}, "give each channel its m_window_ms"),
        ({"ta": {"m_window": (4, 18)}}, "give each channel its m_window_ms"),
        ({"ta": {"m_window_ms": (4, 28)}}, "on ta, h_window_ms .* must start after"),
    ],
)
def test_wrong_windows_are_refused_before_anything_is_written(file, tmp_path, windows, words):
    with pytest.raises(rtemg.InputError, match=words):
        rtemg.analyze(read(file), windows=windows, h_window_ms=(25, 40))
    with pytest.raises(rtemg.InputError, match=words):
        replayed(read(file), tmp_path, windows=windows, h_window_ms=(25, 40)).run()
    assert not list(tmp_path.iterdir())


START = {"m_window_ms": (3, 20), "windows": {"left soleus": {"m_window_ms": (4, 18)}}}


@pytest.fixture(scope="module")
def changed(file, tmp_path_factory):
    """The folder and the pulses of a run in which another thread changes a window."""
    folder, pulses = tmp_path_factory.mktemp("changed"), []
    session = replayed(read(file), folder, **START)
    with pytest.raises(rtemg.InputError, match="not open yet"):
        session.set_windows("ta", (2, 16))
    for pulse in session:
        pulses.append(pulse)
        if pulse.index == 30:
            session.set_windows("left soleus", (5, 16))
            with pytest.raises(rtemg.InputError, match="on ta, m_window_ms"):
                session.set_windows(0, (2, 99))
    return folder, pulses


def test_a_change_during_a_run_takes_effect_on_its_channel_and_is_logged(changed):
    folder, pulses = changed
    assert [m_ends(pulses, channel) for channel in (0, 1)] == [[20], [18, 16]]
    events = map(json.loads, (folder / "events.jsonl").read_text(encoding="utf-8").splitlines())
    (logged,) = (event for event in events if "m_window_ms" in event)
    assert (logged["channel"], logged["m_window_ms"]) == (1, [5, 16])
    assert all((p.m_to_ms[1] == 16) == (p.reported_sample > logged["sample"]) for p in pulses[20:])
    assert logged["text"] in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("settings", [{}, START], ids=["alone", "with the run's own settings"])
def test_a_replay_repeats_the_windows_and_their_changes(changed, settings):
    folder, pulses = changed
    recording = rtemg.read(folder / "recording.xdf")
    for again in (rtemg.analyze(recording, **settings).pulses, list(replayed(recording, **settings))):
        np.testing.assert_array_equal(figures(again), figures(pulses))


def test_another_window_replaces_the_recorded_ones(changed):
    path = changed[0] / "recording.xdf"
    assert m_ends(rtemg.analyze(path, m_window_ms=(2, 19)).pulses, 1) == [19]
    assert m_ends(rtemg.analyze(path, windows={1: {"m_window_ms": (2, 17)}}).pulses, 1) == [17]
    found = rtemg.analyze(path, m_window_ms=None).summary["channels"].values()
    assert not any(channel["layout"]["given"] for channel in found)


def test_recorded_windows_follow_their_channel_into_a_selection_and_an_excerpt(changed):
    path = changed[0] / "recording.xdf"
    assert m_ends(rtemg.analyze(path, channels=["left soleus"]).pulses, 0) == [18, 16]
    assert m_ends(rtemg.analyze(path, channels=["ta"]).pulses, 0) == [20]
    assert m_windows(rtemg.analyze(path, start_s=2).summary) == [[3, 20], [5, 16]]
