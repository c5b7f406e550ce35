"""Public recordings. The counts of pulses are model-labelled: peaks at the known rate, evenly spaced."""

import numpy as np
import pytest
from scipy import io, signal

import rtemg
from tests.engine.runs import stream

TSCS, CYCLING = "verma-tscs/SingleCh_StimON.mat", "ceglia-fes-cycling/test_fes_extracted.csv"
WRIST = "osuagwu-active-fes/AP8_extracted.csv"


def columns(path, *names):
    with path.open() as file:
        titles = file.readline().strip().split(",")
        return np.loadtxt(file, delimiter=",", usecols=[titles.index(name) for name in names], ndmin=2)


def test_spinal_stimulation_is_counted_and_removed_and_has_no_wave(recordings):
    raw = io.loadmat(recordings / TSCS)["raw_on"].ravel() / 1e3
    run = stream(raw, 4000)
    assert len(run.pulses) == pytest.approx(3904, abs=20)
    assert run["valid"].mean() <= 0.01
    peaks = signal.find_peaks(np.abs(np.diff(raw, 2)), height=0.13, distance=93)[0][:-1]
    around = peaks[:, None] + np.arange(-8, 13)
    assert np.median(np.ptp(run.clean_mv[around, 0], axis=1) / np.ptp(raw[around], axis=1)) <= 0.05
    assert run.blanked[peaks[0] :].mean() <= 0.12


@pytest.mark.parametrize(
    ("name", "column", "rate_hz", "count", "within"),
    [(CYCLING, "bic_g", 2000, 141, 7), (WRIST, "fds_raw_mV", 1000, 1073, 20)],
)
def test_fes_pulses_are_counted(recordings, name, column, rate_hz, count, within):
    assert len(stream(columns(recordings / name, column), rate_hz).pulses) == pytest.approx(count, abs=within)


def test_a_muscle_that_only_sees_its_neighbours_artifacts_is_not_valid(recordings):
    run = stream(columns(recordings / CYCLING, "delt_med_g", "bic_g", "delt_ant_g", "delt_post"), 2000)
    assert len(run.pulses) > 100
    assert run["valid"][:, 0].mean() <= 0.01


@pytest.mark.parametrize("name", ["S6_EMG_calf_sustained.wav", "S8_EMG_bicep_sustained.wav"])
def test_voluntary_emg_has_no_pulses(recordings, name):
    rate_hz, counts = io.wavfile.read(recordings / "byb-wav" / name)
    assert len(stream(counts / 1e4, rate_hz).pulses) == 0


def test_the_spinal_recording_without_stimulation_has_no_pulses(recordings):
    raw = io.loadmat(recordings / "verma-tscs/SingleCh_StimOFF.mat")["raw_off"].ravel()
    assert len(stream(raw / 1e3, 4000).pulses) == 0


def test_events_on_voluntary_emg_are_the_only_pulses(recordings):
    (path,) = (recordings / "fmt-spike2-mat").glob("*.mat")
    recording = rtemg.read(path, channels=["EMG"], trigger="trig")
    engine = rtemg.Engine(recording.config())
    for chunk in recording.chunks():
        engine.step(chunk)
    engine.flush()
    assert engine.stats.pulses == 13


@pytest.mark.parametrize(
    "windows", [{}, {"m_window_ms": (8.1, 15.9), "h_window_ms": (34.6, 42.4)}], ids=["found", "set"]
)
def test_a_recruitment_curve_matches_its_authors_windows(recordings, windows):
    table = np.loadtxt(recordings / "ncan-hreflex/example-waveforms.csv", delimiter=",")[1:]
    time_ms, sweeps = table[:, 0], table[:, 1:].T
    emg_mv, trigger = np.random.default_rng(0).normal(0, 0.002, (41, 3200)), np.zeros((41, 3200), bool)
    emg_mv[:, 1600 : 1600 + len(time_ms)] += sweeps
    trigger[:, 1600 + np.abs(time_ms).argmin()] = True
    run = stream(emg_mv.ravel(), 3200, trigger.ravel(), **windows)
    assert len(run.pulses) == 41
    for name, start, stop in [("amplitude_mv", 8.1, 15.9), ("h_amplitude_mv", 34.6, 42.4)][
        : 1 + bool(windows)
    ]:
        true = np.ptp(sweeps[:, (time_ms >= start) & (time_ms <= stop)], axis=1)
        assert (true > 1).sum() > 3
        np.testing.assert_allclose(run[name][true > 1, 0], true[true > 1], rtol=0.05)


def test_the_biceps_has_valid_waves_in_its_own_bursts_only(recordings):
    run = stream(1e3 * columns(recordings / CYCLING, "bic_g"), 2000)
    assert run["valid"].sum() >= 35
    assert run["amplitude_mv"][run["valid"]].min() > 2  # Its neighbours' artifacts leave under 1.5 mV.


@pytest.mark.parametrize("column", ["fds_raw_mV", "edc_raw_mV"])
def test_a_tail_that_fills_the_period_is_no_valid_wave(recordings, column):
    run = stream(columns(recordings / "osuagwu-active-fes/AP8_extracted.csv", column), 1000)
    assert len(run.pulses) > 1000
    assert run["valid"].mean() <= 0.01


def test_m_waves_of_a_thirtieth_of_their_reflexes_are_measured(recordings):
    (path,) = (recordings / "heroux-spike2").glob("*.smr")
    result = rtemg.analyze(path, channels="soleus")
    table, soleus = result.table, result.summary["channels"]["soleus"]
    assert table["measured"].tolist() == [True] * 20
    assert 0.18 < table["amplitude_mv"].min() < table["amplitude_mv"].max() < 0.36
    assert (soleus["h_pulses"], soleus["paired"][0]["pairs"], soleus["late_response"]) == (20, 10, False)
