"""Columns are judged by their values where their names say nothing."""

import numpy as np
import pytest
import scipy.signal

import hil_sim
from rtemg.channels import waveforms
from rtemg.files import read
from tests.files.samples import RATE_HZ, evoked, marks, table

ROWS, ONSETS = np.arange(4000), list(range(150, 3900, 100))
DICE = np.random.default_rng(1)
TIME_S, EMG_MV, LINE = ROWS / RATE_HZ, evoked(), np.isin(ROWS // 2 * 2, ONSETS)
NOT_EMG = {
    "a counter": (ROWS + 77, "a counter"),
    "a counter that wraps": (2 * ROWS % 256, "a counter"),
    "a counter of packets": (ROWS // 3 % 256, "a counter"),
    "a counter that falls": (255 - ROWS % 256, "a counter"),
    "a counter with a gain": ((ROWS % 256 * 0.0298).astype(np.float32), "a counter"),
    "a counter that skips": (np.cumsum(np.resize([1, 2, 1, 1, 3], 4000)) % 256, "a counter"),
    "a timer that wraps": (np.cumsum(np.resize([496, 504, 501], 4000)) % 65536, "a counter"),
    "bits that flicker": (np.random.default_rng(2).choice([192, 193, 200, 224], 4000), "a status word"),
    "a constant": (ROWS * 0 + 192, "constant"),
    "a status word": (np.repeat(DICE.choice([192, 193, 200, 224], 20), 200), "held levels"),
    "a foot switch": ((ROWS + 37) // 730 % 2 * 3.3 + DICE.normal(0, 0.004, 4000), "a digital line"),
    "firings": (np.isin(ROWS, np.cumsum(DICE.integers(150, 260, 15))), "a digital line"),
    "an angle": (50 * np.sin(3 * TIME_S) + DICE.normal(0, 0.3, 4000), "too slow"),
    "a held angle": (np.repeat(50 * np.sin(3 * TIME_S[::20]), 20), "too slow"),
    "twitches": (np.convolve(LINE, np.hanning(300))[:4000] - 9, "too slow"),
    "rectified EMG": (np.abs(EMG_MV), "an envelope"),
    "moving RMS": (np.sqrt(np.convolve(EMG_MV**2, np.ones(200) / 200, "same")), "an envelope"),
}


@pytest.mark.parametrize("kind", NOT_EMG)
def test_what_is_not_emg_is_left_out_with_the_reason_unless_asked_for(tmp_path, kind):
    values, why = NOT_EMG[kind]
    path = table(tmp_path / "a.csv", {"time": TIME_S, "in1": EMG_MV, "in2": values})
    recording = read(path)
    assert (recording.info.labels, recording.trigger_name) == (("in1",), None)
    assert f"in2 ({why}" in recording.notes[-1]
    np.testing.assert_allclose(read(path, channels="in2").emg_mv[:, 0], values, atol=1e-9)


@pytest.mark.parametrize(
    "values",
    [
        np.round(512 + 40 * EMG_MV),
        np.round(512 + DICE.normal(0, 0.35, 4000)),
        np.clip(np.round(300 + 400 * EMG_MV), 0, 1023),
        76_000 + 400 * TIME_S + 100 * EMG_MV,
        np.sin(2 * np.pi * 50 * TIME_S) + DICE.normal(0, 0.02, 4000),
        np.where(ROWS // 400 == 5, 60, 5) * DICE.normal(size=4000) + 900 * TIME_S,
        np.where(LINE, 50, EMG_MV),
        np.round(500 + 2 * np.where(LINE, 0, EMG_MV)),
    ],
    ids=[
        "counts",
        "quiet counts",
        "clipped",
        "offset",
        "hum",
        "a burst on drift",
        "square artifacts",
        "few counts",
    ],
)
def test_emg_of_any_look_is_kept(values):
    assert waveforms.waveform_of(values, RATE_HZ) is waveforms.Waveform.LIVELY


@pytest.mark.parametrize("rate_hz", [1000, 10_000, 50_000])
def test_simulated_emg_is_kept_at_any_rate(rate_hz):
    emg_mv = hil_sim.simulate(hil_sim.Scenario(sample_rate_hz=rate_hz), 1.5).emg_mv[:, 0]
    assert waveforms.waveform_of(emg_mv, rate_hz) is waveforms.Waveform.LIVELY


@pytest.mark.parametrize(
    "line",
    [LINE, 5 - 4.8 * LINE + DICE.normal(0, 0.01, 4000), np.round(1020 * LINE + DICE.uniform(0, 2, 4000))],
    ids=["bits", "inverted volts", "counts"],
)
def test_a_line_that_the_emg_answers_is_the_trigger_under_any_name(tmp_path, line):
    recording = read(table(tmp_path / "a.csv", {"time": TIME_S, "in1": EMG_MV, "in2": line}))
    assert (recording.info.labels, marks(recording)) == (("in1",), ONSETS)


def test_a_line_that_rings_after_its_edges_is_still_digital():
    line = scipy.signal.lfilter(*scipy.signal.butter(4, 0.5), 5.0 * (ROWS % 100 > 93))
    assert waveforms.waveform_of(line + DICE.normal(0, 0.003, 4000), RATE_HZ) is waveforms.Waveform.PULSES


def test_a_regular_line_that_the_emg_ignores_is_only_offered(tmp_path):
    recording = read(table(tmp_path / "a.csv", {"time": TIME_S, "in1": EMG_MV, "camera": ROWS % 67 < 5}))
    assert recording.trigger_name is None
    assert "one of camera, give --trigger" in recording.notes[0]


def test_signals_that_start_late_are_still_recognised(tmp_path):
    silence = np.zeros((70_000, 3)) + [1, 0, 0] * DICE.normal(0, 0.01, (70_000, 1))
    np.save(tmp_path / "a.npy", np.vstack([silence, np.column_stack([EMG_MV, evoked(seed=1), LINE])]))
    recording = read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ)
    assert (recording.info.labels, len(marks(recording))) == (("ch1", "ch2"), len(ONSETS))


@pytest.mark.parametrize(
    "name",
    [
        "TA RMS", "EMG envelope", "Decomposition of EMG (1)", "MU 3", "Audio", "EMG_Status1_CAL", "nSeq",
        "EMG packet counter", "Validation Indicator", "flags", "TA quality", "DeviceState",
    ],
)  # fmt: skip
def test_names_that_say_it_is_no_raw_emg_count_too(tmp_path, name):
    path = table(tmp_path / "a.csv", {"time": TIME_S, "TA": EMG_MV, name: DICE.normal(size=4000)})
    assert read(path).info.labels == ("TA",)


def test_force_is_kept_beside_the_emg_and_can_be_chosen(tmp_path):
    columns = {"time": TIME_S, "TA": EMG_MV, "Torque (Nm)": TIME_S**2, "SOL": EMG_MV, "battery": TIME_S**3}
    path = table(tmp_path / "a.csv", columns)
    assert (read(path).info.other_labels, read(path).info.other_units) == (("Torque",), ("Nm",))
    np.testing.assert_allclose(read(path).other[:, 0], TIME_S**2)
    assert "Torque" not in " ".join(read(path).notes)
    assert "Not analysed: Torque" in read(path, other="none").notes[0]
    assert (read(path, other="SOL").info.labels, read(path, other="none").other.shape) == (("TA",), (4000, 0))


@pytest.mark.parametrize("form", ["held", "on the pulse only", "empty between", "measured"])
def test_a_current_column_gives_each_stimulus_its_dose(tmp_path, form):
    held = 30.0 - np.maximum(ROWS - 150, 0) // 500 * 2.5
    current = {
        "held": held,
        "on the pulse only": held * LINE,
        "empty between": np.where(LINE, held, np.nan),
        "measured": held * LINE + DICE.normal(0, 0.01, 4000),
    }[form]
    path = table(tmp_path / "a.csv", {"time": TIME_S, "TA": EMG_MV, "Current (mA)": current})
    told, dose = [], np.nan
    for chunk in read(path).chunks():
        dose = (chunk.dose or [dose])[0]
        told += [dose] * len(chunk.emg_mv)
    for early_or_late in (-1, 0, 1):
        np.testing.assert_allclose(np.take(told, np.add(ONSETS, early_or_late)), held[ONSETS], rtol=0.02)
    assert not any(chunk.dose for chunk in read(path, dose="none").chunks())


def barely_responding(artifact, wave_mv, noise_mv, digits):
    """Flat but for three artifacts, each with a small wave."""
    values, time = DICE.normal(0, noise_mv, 4000), np.arange(-24, 36) / 8
    for onset in (500, 1700, 2900):
        values[onset : onset + 60] -= 1.165 * wave_mv * time * np.exp(-(time**2))
        values[onset : onset + len(artifact)] += artifact
    return values.round(digits)


@pytest.mark.parametrize("name", ["Soleus", "Soleus (mV)", "EMG 2 (mV)"])
@pytest.mark.parametrize("artifact", [[4], [4, 4, 4], [4, -0.5], [4, 2, 1, 0.5], [0.01]], ids=str)
@pytest.mark.parametrize("noise_mv", [0, 0.01])
def test_a_muscle_that_shows_only_artifacts_is_kept(tmp_path, name, artifact, noise_mv):
    columns = {"time": TIME_S, "TA": EMG_MV, name: barely_responding(artifact, 0, noise_mv, 2)}
    recording = read(table(tmp_path / "a.csv", columns))
    assert (len(recording.info.labels), recording.trigger_name) == (2, None)


@pytest.mark.parametrize(
    "values",
    [
        barely_responding([0], 0.3, 0, 1),
        barely_responding([4, -3], 0, 0, 1),
        barely_responding([4], 0.3, 0, 1),
        barely_responding([4, 2, 1, 0.5], 0.1, 0.01, 3),
        512 + 10 * barely_responding([4, -3], 0.3, 0.015, 1),
    ],
    ids=["waves", "artifacts", "a wave by an artifact", "a tail", "counts"],
)
def test_emg_that_is_flat_between_responses_is_kept_without_a_name(values):
    assert waveforms.waveform_of(values, RATE_HZ) is waveforms.Waveform.LIVELY


def test_artifacts_are_no_trigger_if_waves_follow_them_later(tmp_path):
    below_threshold = np.tile(LINE * 4.0, 10) + DICE.normal(0, 0.01, 40_000)
    columns = [
        np.tile(EMG_MV, 11),
        np.append(below_threshold, EMG_MV),
        np.append(below_threshold, 4.0 * LINE),
    ]
    np.save(tmp_path / "a.npy", np.column_stack(columns))
    recording = read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ)
    assert (recording.info.labels, recording.trigger_name) == (("ch1", "ch2"), "ch3")


@pytest.mark.parametrize("name", ["EMG 8 (V)", "EMG 8", "Soleus stim", "Solenoid", "External"])
def test_a_logic_line_is_the_trigger_even_under_a_name_like_that_of_emg(tmp_path, name):
    line = 5 * LINE + DICE.normal(0, 0.01, 4000)
    recording = read(table(tmp_path / "a.csv", {"time": TIME_S, "TA": EMG_MV, name: line}))
    assert (recording.info.labels, marks(recording)) == (("TA",), ONSETS)


@pytest.mark.parametrize("name", ["resting state EMG", "counter movement TA", "EMG counts", "EMG trial 1"])
def test_a_word_of_status_within_a_name_does_not_rule_out_emg(tmp_path, name):
    assert (
        len(read(table(tmp_path / "a.csv", {"time": TIME_S, "SOL": EMG_MV, name: EMG_MV})).info.labels) == 2
    )


def test_a_counter_that_is_named_as_one_still_shows_lost_rows(tmp_path):
    kept = np.delete(ROWS, slice(1000, 1020))
    path = table(tmp_path / "a.csv", {"EMG": EMG_MV[kept], "EMG pkt cnt": kept % 256})
    recording = read(path, sample_rate_hz=RATE_HZ)
    assert (recording.emg_mv.shape, np.isnan(recording.emg_mv).sum()) == ((4000, 1), 20)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("R.Soleus(uV):", "R.Soleus"),
        ("Soleus [µV] :", "Soleus"),
        ("sol_uV:", "sol_uV"),
        ("A (uV): sol", "A: sol"),
    ],
)
def test_a_unit_before_a_colon_is_kept(tmp_path, name, label):
    recording = read(table(tmp_path / "a.txt", {"Time(ms):": 1e3 * TIME_S, name: 1e3 * EMG_MV}))
    assert (recording.info.labels, recording.info.sample_rate_hz, recording.notes) == ((label,), RATE_HZ, [])
    np.testing.assert_allclose(recording.emg_mv[:, 0], EMG_MV)


def test_a_v_after_a_lone_prefix_is_not_taken_for_volts(tmp_path):
    recording = read(table(tmp_path / "a.txt", {"time": TIME_S, "Emg M V": EMG_MV}))
    assert recording.info.units == ("unknown",)
