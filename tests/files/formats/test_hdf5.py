"""HDF5 files as scripts and acquisition programs lay them out."""

import h5py
import numpy as np
import pytest

from rtemg import InputError, analyze
from rtemg.files import read
from rtemg.files.formats.hdf5 import reader
from tests.files.formats.writers import COUNTS, hdf5
from tests.files.samples import EMG_MV, RATE_HZ, evoked, marks

TIME_S, TA, SOL = np.arange(2000) / RATE_HZ, *EMG_MV.T
NAMES = np.array([b"TA", b"SOL"])
SIZES, DOSES = np.linspace(0.4, 1, 11), np.arange(10.0, 32, 2)
SWEEPS = np.array([evoked(200, [40], [size], seed) for seed, size in enumerate(SIZES)])


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Writes this tree and reads it, without the child process that takes most of the time."""
    monkeypatch.setattr(reader, "open_apart", lambda module, path: reader.parse(path))
    return lambda tree, **options: read(hdf5(tmp_path / "a.h5", tree), **options)


def assert_whole(recording):
    info = recording.info
    assert [label.rpartition(".")[2] for label in info.labels] in (["TA", "SOL"], ["a_TA", "b_SOL"])
    assert (info.units, info.sample_rate_hz) == (("mV", "mV"), RATE_HZ)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-4)


def test_it_is_read_in_a_process_of_its_own_whatever_its_name(tmp_path):
    assert_whole(read(hdf5(tmp_path / "a.mat")))


LAYOUTS = {
    "a dataset for each": {
        "a_TA": TA, "a_TA@units": "mV", "b_SOL": 1e3 * SOL, "b_SOL@unit": "uV", "@Fs": 2e3,
    },
    "all on the dataset": {
        "data": EMG_MV.T, "data@channel_names": NAMES, "data@units": np.bytes_("mV"),
        "data@sampling_rate": [2000],
    },
    "all on groups above": {
        "s1/emg/raw": EMG_MV, "s1/emg@labels": "TA, SOL", "s1@unit": "mV", "@SampleRate": "2 kHz",
    },
    "small datasets": {"emg": EMG_MV, "labels": NAMES, "unit": "mV", "dt": 0.0005},
    "a group of settings": {
        "signals/emg": EMG_MV, "meta@fs": "2000", "meta@channels": '["TA", "SOL"]', "meta/units": "mV",
    },
    "a group for each": {
        "a_TA/data": TA, "a_TA@unit": "mV", "a_TA/rate": 2000,
        "b_SOL/data": SOL / 1e3, "b_SOL/unit": "V", "b_SOL/data@sample_interval_ms": 0.5,
    },
    "names as attributes": {
        "raw/ch1": TA, "raw/ch1@label": "TA", "raw/ch2": SOL, "raw/ch2@label": "SOL", "raw/t": TIME_S,
        "raw@units": "mV",
    },
    "a compound": {"log": np.rec.fromarrays([TIME_S, TA, SOL], names="time,TA,SOL"), "log@unit": "mV"},
    "a compound with text": {
        "run/table": np.rec.fromarrays([TA, SOL, [b"x"] * 2000], names="TA,SOL,note"),
        "run/table@units": ["mV", "mV", ""], "run@fs": 2000,
    },
    "counts with a scale": {
        "acquisition/EMG/data": COUNTS.astype("i2"), "acquisition/EMG/data@conversion": 1e-7,
        "acquisition/EMG/data@unit": "volts", "acquisition/EMG@columns": NAMES,
        "acquisition/EMG/starting_time": 0.0, "acquisition/EMG/starting_time@rate": 2000.0,
        "acquisition/EMG/starting_time@unit": "seconds",
    },
    "a scale on the group": {"g/emg": COUNTS.astype("i2"), "g@scale": 0.1, "g@unit": "uV", "g@fs": 2000,
        "g@labels": NAMES},
    "a compound of settings": {
        "emg": EMG_MV, "labels": NAMES, "config": np.array((2000, b"mV"), [("fs", "f8"), ("unit", "S2")]),
    },
    "from pandas": {
        "df@pandas_type": "frame", "df/axis0": NAMES, "df/axis1": TIME_S, "df/block0_values": EMG_MV,
        "df/block0_items": NAMES, "@unit": "mV",
    },
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rate_unit_and_names_are_found_in_any_layout(opened, layout):
    assert_whole(opened(LAYOUTS[layout]))


def test_each_dataset_keeps_its_own_rate_and_unit(opened):
    tree = {"emg": EMG_MV, "emg@labels": NAMES, "emg@units": "mV", "emg@fs": 2000, "stim_times": [0.25, 0.75]}
    recording = opened(tree | {"cell": TIME_S[::20] ** 2, "cell@fs": 100, "cell@units": "N"})
    assert_whole(recording)
    assert (marks(recording), recording.info.other_units) == ([500, 1500], ("N",))
    np.testing.assert_allclose(recording.other[:1980, 0], TIME_S[:1980] ** 2, atol=1e-4)


def test_the_unit_of_one_dataset_is_not_taken_for_that_of_another(opened):
    assert opened({"SOL": SOL, "SOL@units": "V", "TA": TA, "@fs": 2000}).info.units == ("mV", "unknown")


def test_counts_with_a_gain_that_may_multiply_or_divide_have_no_unit(opened):
    recording = opened({"emg": COUNTS.astype("i2"), "emg@gain": 1000, "emg@units": "mV", "@fs": 2000})
    assert (set(recording.info.units), "gain was not applied" in recording.notes[0]) == ({"unknown"}, True)


def test_a_short_table_of_stimuli_gives_their_times(opened):
    stimuli = np.rec.fromarrays([[0.25, 0.5, 0.75], [b"a", b"b", b"c"]], names="time,who")
    assert marks(opened({"emg": EMG_MV, "@fs": 2000, "stimuli": stimuli})) == [500, 1000, 1500]


SWEEP_LAYOUTS = {
    "rows": {"sweeps": SWEEPS, "current_ma": DOSES},
    "three axes": {"emg": np.stack([SWEEPS, SWEEPS / 2]), "emg@intensities_mA": DOSES, "emg@labels": NAMES},
    "datasets": {f"sweep_{n}": x for n, x in enumerate(SWEEPS)}
    | {f"sweep_{n}@current_mA": dose for n, dose in enumerate(DOSES)},
    "a compound": {
        "sweeps": np.rec.fromarrays([DOSES, SWEEPS], dtype=[("current_ma", "f8"), ("emg", "f8", (200,))])
    },
    "groups": {f"trial{n}/{name}": x for n, x in enumerate(SWEEPS) for name in ("SOL", "TA")}
    | {f"trial{n}@current_mA": dose for n, dose in enumerate(DOSES)},
    "numbered groups": {f"trials/{n}/data": np.c_[x, x / 2] for n, x in enumerate(SWEEPS)}
    | {f"trials/{n}@current_mA": dose for n, dose in enumerate(DOSES)}
    | {f"trials/{n}/data@labels": NAMES for n in range(11)},
}


@pytest.mark.parametrize("layout", SWEEP_LAYOUTS)
def test_sweeps_come_in_order_with_their_doses(opened, layout):
    pulses = analyze(opened(SWEEP_LAYOUTS[layout] | {"@fs": RATE_HZ})).pulses
    assert [pulse.current_ma for pulse in pulses] == DOSES.tolist()
    np.testing.assert_allclose([pulse.amplitude_mv[0] for pulse in pulses], 2 * SIZES, rtol=0.1)


def test_nothing_is_read_from_another_file_or_round_a_loop(tmp_path, opened):
    other = hdf5(tmp_path / "other.h5")
    tree = LAYOUTS["a dataset for each"] | {
        "link": h5py.ExternalLink(other, "emg"),
        "group/up": h5py.SoftLink("/"),
    }
    assert_whole(opened(tree))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["group/root"] = file
    assert_whole(read(tmp_path / "a.h5"))


def test_a_file_without_a_signal_or_cut_short_is_refused(tmp_path, opened):
    with pytest.raises(InputError, match="no signal, only: fs"):
        opened({"fs": 2000})
    path = hdf5(tmp_path / "a.h5")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="cut short"):
        read(path)
