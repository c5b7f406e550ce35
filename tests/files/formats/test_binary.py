"""Binary formats, on files written here and on public ones."""

import sys
import tracemalloc
import wave

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rtemg import InputError, Stimulus
from rtemg.files import read
from tests.files import samples
from tests.files.samples import EMG_MV, RATE_HZ, WRITERS


def onsets(recording):
    return [stimulus.sample for stimulus in recording.stimuli]


@pytest.mark.parametrize(
    ("name", "labels", "unit", "stimuli"),
    [
        ("a.wav", ("ch1", "ch2"), "unknown", []),
        ("a.npy", ("ch2", "ch3"), "unknown", []),
        ("a.npz", ("ta", "sol"), "mV", []),
        ("a.mat", ("ta", "sol"), "mV", []),
        ("a.edf", ("EMG 0", "EMG 1"), "mV", [500, 1500]),
        ("a.bdf", ("EMG 0", "EMG 1"), "mV", [500, 1500]),
        ("a.c3d", ("EMG1", "EMG2"), "mV", []),
        ("a.xdf", ("ta", "sol"), "mV", [500, 1500]),
    ],
)
def test_each_format_gives_back_what_was_written(tmp_path, name, labels, unit, stimuli):
    WRITERS[name](tmp_path / name)
    recording = read(tmp_path / name)
    assert (recording.info.sample_rate_hz, recording.info.labels) == (RATE_HZ, labels)
    assert recording.info.units == (unit, unit)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=2e-5)
    assert onsets(recording) == stimuli


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_gives_converter_counts_at_any_width_even_when_cut_short(tmp_path, width):
    counts, path = [-100, 0, 77] * 7, tmp_path / "a.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((1, width, 10_000, 0, "NONE", ""))
        stored = [count + 128 for count in counts] if width == 1 else counts
        file.writeframes(b"".join(count.to_bytes(width, sys.byteorder, signed=width > 1) for count in stored))
    assert read(path).emg_mv[:, 0].tolist() == counts
    path.write_bytes(path.read_bytes()[: 44 + 10 * width])
    assert read(path).emg_mv[:, 0].tolist() == counts[:10]
    assert "cut short" in read(path).notes[0]


@pytest.mark.parametrize(
    "array", [EMG_MV.T.copy(), np.asfortranarray(EMG_MV), EMG_MV.astype(">f8"), np.rec.fromarrays(EMG_MV.T)]
)
def test_npy_may_have_any_layout(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ).emg_mv, EMG_MV)


@pytest.mark.parametrize(
    "array", [np.zeros((4, 5, 6, 70)), np.zeros((0, 2)), np.zeros(50, complex), np.array(["a"])]
)
def test_an_array_of_the_wrong_shape_or_type_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=r"\(samples, channels\)"):
        read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([MakesAFile(tmp_path / "ran")] * 20)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", emg=objects)
    np.savez(tmp_path / "b.npz", emg=EMG_MV, fs=RATE_HZ, extra=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="Python objects"):
            read(tmp_path / name)
    assert "Skipped 'extra'" in read(tmp_path / "b.npz").notes[0]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "events", [{"stim_times": [0.25, 0.75]}, {"onsets": [500, 1500], "stim_ms": [250, 750]}]
)
def test_a_list_of_stimuli_beside_the_signal_is_used(tmp_path, events):
    np.savez(tmp_path / "a.npz", emg=EMG_MV, time=np.arange(2000) / RATE_HZ, fs=RATE_HZ, **events)
    assert onsets(read(tmp_path / "a.npz")) == [500, 1500]
    assert onsets(read(tmp_path / "a.npz", trigger=next(iter(events)))) == [500, 1500]


def test_mat_7_3_is_read(tmp_path):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in (("emg_mV", EMG_MV.T), ("fs", [[float(RATE_HZ)]])):
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    recording = read(path)
    assert (recording.info.sample_rate_hz, recording.info.units) == (RATE_HZ, ("mV", "mV"))
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)


def test_a_struct_array_gives_a_channel_for_each_element(tmp_path):
    fields = [("data", "O"), ("name", "O"), ("fs", "O")]
    channels = np.array([(EMG_MV[:, 0], "TA", RATE_HZ), (EMG_MV[:, 1], "SOL", RATE_HZ)], fields)
    savemat(tmp_path / "a.mat", {"ch": channels})
    recording = read(tmp_path / "a.mat")
    assert (recording.info.sample_rate_hz, recording.info.labels) == (RATE_HZ, ("ch.TA.data", "ch.SOL.data"))
    np.testing.assert_array_equal(recording.emg_mv, EMG_MV)


VOLTS = EMG_MV[:, 0] / 1e3
EXPORTS = {
    "BIOPAC MAT": {
        "data": np.column_stack([VOLTS, EMG_MV[:, 1]]), "isi": 0.5, "isi_units": "ms", "start_sample": 0,
        "labels": ["TA    ", "Torque"], "units": ["Volts", "Nm   "],
    },
    "Spike2 MAT": {
        "x_Ch1": {"title": "TA", "interval": 0.0005, "start": 3.0, "units": "V", "values": VOLTS},
        "x_Ch2": {"title": "Torque", "interval": 0.01, "start": 3.0, "units": "Nm", "values": VOLTS[:100]},
        "x_Ch3": {"title": "Stim", "times": [3.25, 3.251, 3.75, 3.751], "level": [1, 0, 1, 0]},
    },
    "LabChart MAT": {
        "data": np.append(VOLTS, EMG_MV[:, 1]), "datastart": [1, 2001], "dataend": [2000, 4000],
        "titles": ["TA    ", "Torque"], "samplerate": [2000, 2000], "unittext": ["V ", "Nm"],
        "unittextmap": [1, 2],
    },
}  # fmt: skip


@pytest.mark.parametrize("kind", EXPORTS)
def test_mat_exports_of_lab_software_are_understood(tmp_path, kind):
    savemat(tmp_path / "a.mat", EXPORTS[kind])
    recording = read(tmp_path / "a.mat")
    assert (recording.format, recording.info.sample_rate_hz, recording.info.labels) == (
        kind,
        RATE_HZ,
        ("TA",),
    )
    np.testing.assert_allclose(recording.emg_mv, EMG_MV[:, :1])
    assert onsets(recording) == ([500, 1500] if kind == "Spike2 MAT" else [])


def test_an_interruption_in_edf_is_a_gap(tmp_path):
    path = tmp_path / "a.edf"
    samples.edf(path, annotations=[(0.25, "stim")])
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+0.5\x14", b"+1.5\x14"))
    expected = np.insert(EMG_MV, [1000] * 2000, np.nan, axis=0)
    np.testing.assert_allclose(read(path).emg_mv, expected, atol=2e-5)


def test_channels_of_different_rates_are_not_mixed(tmp_path):
    samples.edf(tmp_path / "a.edf")
    with pytest.raises(InputError, match="differ in rate"):
        read(tmp_path / "a.edf", channels=["EMG 0", "knee"])


def test_lost_samples_in_xdf_are_a_gap_and_later_markers_stay_in_place(tmp_path):
    samples.lsl_xdf(tmp_path / "a.xdf", lost=slice(800, 1000))
    recording = read(tmp_path / "a.xdf")
    assert np.flatnonzero(np.isnan(recording.emg_mv[:, 0])).tolist() == list(range(800, 1000))
    assert recording.stimuli == (Stimulus(500), Stimulus(1500))


@pytest.mark.parametrize(("name", "module"), [("a.edf", "edfio"), ("a.c3d", "ezc3d")])
def test_a_missing_library_names_the_install_command(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "rtemg\[formats\]"'):
        read(tmp_path / name)


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a regular file"):
        read(tmp_path)


def test_too_many_channels_open_but_must_be_narrowed_down(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(300, 129)))
    with pytest.raises(InputError, match="--channels with at most 128"):
        read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ).config()
    assert read(tmp_path / "a.npy", sample_rate_hz=RATE_HZ, channels=[0, 5]).config().channels == 2


@pytest.mark.parametrize(
    ("name", "rate_hz", "channels", "first", "unit", "length"),
    [
        ("byb-wav/S8_EMG_bicep_sustained.wav", 10_000, 2, "ch1", "unknown", 445_935),
        ("ceglia-fes-cycling/test_fes_extracted.csv", 2000, 16, "bic_d", "unknown", 10_000),
        ("osuagwu-active-fes/AP8_extracted.csv", 1000, 4, "edc_raw_mV", "mV", 59_969),
        ("verma-tscs/SingleCh_StimON.mat", 4000, 1, "raw_on", "unknown", 595_254),
        ("fmt-biopac-acq/r42_test.acq", 1000, 1, "EMG (30 - 500 Hz)", "mV", 7901),
        ("fmt-delsys-csv/truncated_trigno_sample.csv", 1259.259, 2, "Mini sensor 10: EMG 10", "mV", 2519),
        ("fmt-edf-bdf/short_psg.edf", 1, 1, "EMG submental", "mV", 300),
        ("fmt-edf-bdf/test_subsecond.bdf", 128, 1, "Fp1", "mV", 89_344),
        ("fmt-labchart-txt/labchart_file.example.txt", 100, 1, "EMG", "mV", 6 * 6000 + 5 * 10),
        ("fmt-pyomeca-c3d/analogs.csv", 2000, 32, "EMG1", "mV", 11_600),
        ("fmt-pyomeca-c3d/markers_analogs.c3d", 2000, 32, "Delt_ant.EMG1", "mV", 11_600),
        ("fmt-spike2-mat/max_push1.mat", 2000, 1, "EMG", "unknown", 20_001),
        ("fmt-xdf/clock_resets.xdf", 100, 8, "ch1", "unknown", 27_815 + 10),
        ("fmt-xdf/empty_streams.xdf", 1, 1, "ch:00", "unknown", 10),
        ("fmt-xdf/minimal.xdf", 10, 3, "ch1", "unknown", 9),
    ],
)
def test_public_recordings_open(recordings, name, rate_hz, channels, first, unit, length):
    recording = read(recordings / name)
    info = recording.info
    assert (info.sample_rate_hz, info.labels[0], set(info.units)) == (rate_hz, first, {unit})
    assert recording.emg_mv.shape == (length, channels)
    if rate_hz < 1000:
        with pytest.raises(InputError, match=f"is {rate_hz}, but M waves can be analysed only from 1000"):
            recording.config()


def test_one_trial_as_c3d_and_as_vicon_text_agrees(recordings):
    binary = read(recordings / "fmt-pyomeca-c3d/markers_analogs.c3d", channels="Biceps.EMG4")
    text = read(recordings / "fmt-pyomeca-c3d/analogs.csv", channels="EMG4")
    np.testing.assert_allclose(text.emg_mv, binary.emg_mv, rtol=0.01, atol=1e-5)


def test_spike2_gives_the_emg_its_stimuli_and_the_slow_channels(recordings):
    recording = read(recordings / "heroux-spike2/physiology.smr")
    assert (recording.info.labels, recording.info.other_labels) == (("FDI", "soleus"), ("RC", "abdo", "HR"))
    assert (recording.trigger_name, len(recording.stimuli), onsets(recording)[0]) == ("Hreflex", 20, 26642)


def test_brainvision_is_read_from_its_header(tmp_path):
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\n"
        "SamplingInterval=500\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        "Ch1=TA,,0.1,µV\nCh2=SOL,,0.1,µV\n",
        encoding="utf-8",
    )
    with pytest.raises(InputError, match=r"BrainVision header.*not beside it: a\.eeg"):
        read(tmp_path / "a.vhdr")
    (EMG_MV * 1e4).round().astype("<i2").tofile(tmp_path / "a.eeg")
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=New Segment,,1,1,0\n"
        "Mk4=Response,R  1,900,1,0\nMk2=Stimulus,S  1,501,1,0\nMk3=Stimulus,S  1,1501,1,0\n"
    )
    recording = read(tmp_path / "a.vhdr")
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-4)
    assert (recording.info.labels, onsets(recording)) == (("TA", "SOL"), [500, 1500])
    with pytest.raises(InputError, match=r"give its header, a\.vhdr"):
        read(tmp_path / "a.eeg")


def test_biosemis_status_marks_stimuli_by_its_low_bits_whatever_their_code(tmp_path):
    import edfio

    status = np.where(np.arange(2000) < 300, 0x110000, 0x100000) + 0xFF00
    status[500:510] += 128
    status[1500:1510] += 1
    whole = {"physical_range": (-(2**23), 2**23 - 1), "physical_dimension": "Boolean"}
    signals = [edfio.BdfSignal(EMG_MV[:, 0], RATE_HZ, label="EXG1", physical_dimension="mV")]
    edfio.Bdf([*signals, edfio.BdfSignal(status * 1.0, RATE_HZ, label="Status", **whole)]).write(
        tmp_path / "a.bdf"
    )
    assert samples.marks(read(tmp_path / "a.bdf", trigger="status")) == [500, 1500]


def test_a_slower_channel_is_kept_at_the_rate_of_the_emg(tmp_path):
    samples.edf(tmp_path / "a.edf")
    recording = read(tmp_path / "a.edf")
    assert (recording.info.other_labels, recording.info.other_units) == (("knee",), ("deg",))
    np.testing.assert_allclose(recording.other[:1980, 0], np.arange(1980) / 20, atol=0.01)


def test_labcharts_comments_in_a_mat_export_are_events(tmp_path):
    comments = {
        "com": [[-1, 1, 500, 1, 1], [-1, 1, 900, 1, 2], [-1, 1, 1500, 1, 1]],
        "comtext": ["stim", "rest"],
    }
    savemat(tmp_path / "a.mat", EXPORTS["LabChart MAT"] | comments | {"tickrate": 2000})
    assert onsets(read(tmp_path / "a.mat")) == [500, 1500]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", b"%PDF-1.4\n" + b"1 2 3\n" * 99, "a PDF document"),
        ("a.json", b"[\n" + b"1.5,\n" * 99 + b"2]", "a JSON document"),
        ("pulses.csv", b"pulse,time_s,channel\n" + b"1,2,3\n" * 99, "rtemg's results"),
        ("a.txt", b"gains\n1,2\n3,4\n5,6\n", "3 rows of numbers"),
        ("a.smrx", b"\0\1", "export it as text or MAT"),
    ],
)
def test_what_is_no_recording_is_refused_as_what_it_is(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, sample_rate_hz=RATE_HZ)


def test_a_matlab_figure_is_refused_under_any_name(tmp_path):
    savemat(tmp_path / "a.mat", {"hgS_070000": {"properties": {"Colormap": EMG_MV}}})
    with pytest.raises(InputError, match="MATLAB figure"):
        read(tmp_path / "a.mat", sample_rate_hz=RATE_HZ)


@pytest.mark.parametrize("ending", ["csv", "npy", "wav", "edf", "xdf"])
def test_a_longer_file_is_read_in_the_same_memory(tmp_path, ending):
    peaks = []
    for seconds in (20, 80):
        path = samples.long_file(tmp_path / f"{seconds}.{ending}", np.tile(EMG_MV, (seconds, 8)))
        read(path, sample_rate_hz=RATE_HZ)  # Imports are not what is measured.
        tracemalloc.start()
        count = sum(len(chunk.emg_mv) for chunk in read(path, sample_rate_hz=RATE_HZ).chunks())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == seconds * RATE_HZ
    assert peaks[1] < 1.25 * peaks[0]
