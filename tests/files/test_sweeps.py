"""Separate sweeps, in each way of saving them."""

import numpy as np
import pytest
from scipy.io import savemat

from rtemg import InputError, analyze
from rtemg.files import read
from tests.files.samples import RATE_HZ, evoked, table

DOSES = np.arange(4.0, 28, 2)
SIZES = np.clip((DOSES - 8) / 12, 0, 1)
TIME_MS = np.arange(-20, 120) / 2
# (rows, sweeps), each with an offset of its own.
SWEEPS = np.column_stack([evoked(140, [20], [size], seed) + seed % 3 for seed, size in enumerate(SIZES)])


def wide(path, names, time_ms=TIME_MS):
    return table(path / "a.csv", {"time (ms)": time_ms, **dict(zip(names, SWEEPS.T, strict=True))})


def first_row(path):
    np.savetxt(path / "a.csv", np.vstack([[0, *DOSES], np.column_stack([TIME_MS + 10, SWEEPS])]), "%g", ",")
    return path / "a.csv"


def long(path):
    columns = {"sweep": np.repeat(range(12), 140), "stim_mA": np.repeat(DOSES, 140)}
    return table(path / "a.csv", columns | {"t": np.tile(TIME_MS / 1e3, 12), "SOL": SWEEPS.T.ravel()})


def archive(path, array):
    np.savez(path / "a.npz", emg=array, time_ms=TIME_MS, intensities_mA=DOSES)
    return path / "a.npz"


def frames(path):
    export = {
        "interval": 1 / RATE_HZ,
        "start": -0.01,
        "frames": 12,
        "values": np.stack([SWEEPS, 0 * SWEEPS], 1),
    }
    described = np.array([("SOL", "mV"), ("Force", "N")], [("title", "O"), ("units", "O")])
    savemat(path / "a.mat", {"x_wave_data": export | {"chaninfo": described}})
    return path / "a.mat"


def bare(path):
    np.save(path / "a.npy", SWEEPS.T)
    return path / "a.npy"


FORMS = {
    "named by current": (lambda path: wide(path, [f"{dose:g} mA" for dose in DOSES]), {}),
    "named by number": (lambda path: wide(path, [f"{dose:g}" for dose in DOSES]), {}),
    "named as sweeps": (lambda path: wide(path, [f"Sweep {n}" for n in range(12)]), {"dose": DOSES}),
    "a first row, and time from 0": (first_row, {}),
    "long": (long, {}),
    "variables": (lambda path: archive(path, SWEEPS), {}),
    "three axes": (lambda path: archive(path, np.stack([SWEEPS.T] * 2, axis=1)), {}),
    "Signal's frames": (frames, {"dose": DOSES}),
    "a bare array": (bare, {"dose": DOSES, "sweep_onset_ms": 10, "sample_rate_hz": RATE_HZ}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_sweep_comes_with_its_stimulus_and_its_dose(tmp_path, form):
    write, options = FORMS[form]
    recording = read(write(tmp_path), **options)
    assert recording.info.sample_rate_hz == RATE_HZ
    assert [stimulus.current_ma for stimulus in recording.stimuli] == DOSES.tolist()
    emg_mv, between = recording.emg_mv[:, 0], np.ones(len(recording.emg_mv), bool)
    for stimulus, sweep in zip(recording.stimuli, SWEEPS.T, strict=True):
        rows = slice(stimulus.sample - 20, stimulus.sample + 120)
        np.testing.assert_allclose(emg_mv[rows], sweep - np.median(sweep[:20]), atol=1e-4)
        between[stimulus.sample - 1 : stimulus.sample + 60] = False
    assert np.abs(np.diff(emg_mv))[between[1:]].max() < 0.08  # No joint stands out from the noise.


def test_the_long_format_may_stack_channels(tmp_path):
    columns = {
        "recording_index": np.repeat(range(12), 280),
        "channel_index": np.tile(np.repeat([1, 2], 140), 12),
        "stimulus_V": np.repeat(DOSES, 280),
        "time_point": np.tile(TIME_MS, 24),
        "amplitude_mV": np.vstack([SWEEPS, -SWEEPS]).T.ravel(),
    }
    recording = read(table(tmp_path / "a.csv", columns))
    assert (recording.info.labels, recording.info.dose_unit) == (("amplitude_mV 1", "amplitude_mV 2"), "V")
    wave = recording.emg_mv[recording.stimuli[-1].sample :][:100]
    np.testing.assert_allclose(wave[:, 0], -wave[:, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dose": [1, 2]}, "12 sweeps, but 2 doses"), ({"sweep_onset_ms": 90}, "--sweep-onset within them")],
)
def test_wishes_that_do_not_fit_the_sweeps_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        list(read(long(tmp_path), **options).chunks())


def test_a_programs_matrix_stays_samples_by_channels_even_with_one_response_on_each():
    assert analyze(SWEEPS, sample_rate_hz=RATE_HZ).clean_mv.shape == SWEEPS.shape


def test_channels_that_are_more_alike_than_the_sweeps_are_not_swapped_in_silence(tmp_path):
    shuffled = SWEEPS.T[np.random.default_rng(1).permutation(len(DOSES))]
    np.save(tmp_path / "cube.npy", np.stack([shuffled * gain for gain in (1, 0.95, 1.05, 0.9)], axis=2))
    with pytest.raises(InputError, match="give --axes"):
        read(tmp_path / "cube.npy", sample_rate_hz=RATE_HZ)
