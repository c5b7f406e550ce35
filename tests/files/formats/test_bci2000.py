"""BCI2000's .dat files, and what EPOCS puts into them."""

import numpy as np
import pytest

from rtemg import InputError
from rtemg.files import read
from tests.files.formats.writers import COUNTS, bci2000
from tests.files.samples import EMG_MV, RATE_HZ, evoked, marks

ROWS, ONSETS = np.arange(4000), list(range(350, 3900, 500))
RESPONSES = np.round(1e3 * np.column_stack([evoked(onsets=ONSETS), evoked(onsets=ONSETS, seed=1)]))
LINE = (ROWS - 350) % 500 < 4
EPOCS_STATES = [
    ("EnableTrigger", 1, (ROWS - 250) % 500 < 160),
    ("TriggerExpressionSatisfied", 1, ROWS > 30),
    ("BackgroundFeedbackValue", 32, np.repeat(np.random.default_rng(0).integers(2**32, size=50), 80)),
    ("TrialsCompleted", 16, ROWS // 500),
    ("CurrentAmplitude", 16, 33_000 + ROWS // 500 * 2500),
]


@pytest.mark.parametrize("kind", [None, "int16", "int32", "float32"])
def test_each_version_and_type_is_calibrated(tmp_path, kind):
    stored = COUNTS * [1, 2] + [100, -7]
    path = bci2000(tmp_path / "a.dat", stored, kind, SourceChGain="2 0.1 0.05", SourceChOffset="2 100 -7")
    recording = read(path)
    assert (recording.format, recording.info.sample_rate_hz, recording.notes) == ("BCI2000", RATE_HZ, [])
    assert (recording.info.labels, recording.info.units) == (("TA", "SOL"), ("mV", "mV"))
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "labels"),
    [
        ({"SourceChGain": "2 0.1muV 1e-4mV", "SamplingRate": "2kHz"}, ("TA", "SOL")),
        ({"SourceChGain": "{ a b } 1e-7V .1", "ChannelNames": "2 left%20TA SOL"}, ("left TA", "SOL")),
        ({"ChannelNames": "0 % % %", "SourceChOffset": "1 auto"}, ("ch1", "ch2")),
        ({"ChannelNames": None, "SamplingRate": "2000"}, ("ch1", "ch2")),
    ],
)
def test_parameters_may_have_units_labels_and_escapes(tmp_path, parameters, labels):
    recording = read(bci2000(tmp_path / "a.dat", **parameters))
    assert (recording.info.labels, recording.info.sample_rate_hz) == (labels, RATE_HZ)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-4)


def test_without_a_gain_the_unit_is_unknown(tmp_path):
    recording = read(bci2000(tmp_path / "a.dat", SourceChGain="1 auto"))
    assert recording.info.units == ("unknown", "unknown")
    np.testing.assert_array_equal(recording.emg_mv, COUNTS)


@pytest.mark.parametrize(
    ("parameters", "trigger"),
    [
        ({"TriggerChannel": "TRIG 3 % %"}, "TRIG"),
        ({"TriggerChannel": "3"}, "TRIG"),
        ({}, "TRIG"),
        ({"TriggerChannel": "TRIG", "TriggerSource": "2", "TriggerState": "DigitalInput1"}, "DigitalInput1"),
    ],
)
def test_epocs_gives_each_stimulus_with_its_current(tmp_path, parameters, trigger):
    stored, states = np.column_stack([RESPONSES, 30_000 * LINE]), [*EPOCS_STATES, ("DigitalInput1", 1, LINE)]
    names = {"ChannelNames": "3 EMG1 EMG2 TRIG", "SourceChGain": "3 1 1 162.07", "SourceChOffset": "3 0 0 0"}
    recording = read(bci2000(tmp_path / "a.dat", stored, states=states, **names, **parameters))
    assert (recording.info.labels, recording.trigger_name) == (("EMG1", "EMG2"), trigger)
    assert (marks(recording), recording.info.dose_unit, recording.info.other_labels) == (ONSETS, "mA", ())
    assert [chunk.dose[0] for chunk in recording.chunks() if chunk.dose] == [33 + 2.5 * n for n in range(8)]


@pytest.mark.parametrize(
    ("name", "bits", "values"),
    [("StimulusCode", 7, ((ROWS - 350) % 500 < 300) * (ROWS > 349) * 5), ("DigitalInput1", 1, LINE)],
)
def test_a_state_that_the_emg_answers_is_the_trigger(tmp_path, name, bits, values):
    values = values * ((ROWS - 350) % 500 < 200)
    states = [("StimulusType", 3, 0), ("CurrentTrial", 9, ROWS // 500), (name, bits, values)]
    recording = read(bci2000(tmp_path / "a.dat", RESPONSES, states=states, ChannelNames=None))
    assert (recording.info.labels, recording.trigger_name, marks(recording)) == (("ch1", "ch2"), name, ONSETS)
    assert not any(chunk.dose for chunk in recording.chunks())


def test_a_cut_file_loses_its_end_and_a_cut_header_is_refused(tmp_path):
    path = bci2000(tmp_path / "a.dat")
    whole = path.read_bytes()
    path.write_bytes(whole[:-10])
    assert (len(read(path).emg_mv), "cut short" in read(path).notes[0]) == (1998, True)
    for damaged, message in [
        (whole[:200], "no samples"),
        (whole.replace(b"int16", b"int24"), "first line"),
        (whole.replace(b"SamplingRate= 2000", b"SamplingRate= 200"), "not the length that it states"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            read(path)
