"""BrainVision files as Recorder, Analyzer and other programs write them, and as people then move them."""

import numpy as np
import pytest

from rtemg import InputError, analyze
from rtemg.files import read
from tests.files.formats.writers import COUNTS, vision, vision_header, vision_markers
from tests.files.samples import EMG_MV, RATE_HZ, evoked, marks


def assert_whole(recording, labels=("TA", "SOL")):
    assert (recording.info.labels, recording.info.sample_rate_hz) == (labels, RATE_HZ)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-4)


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize(
    ("dtype", "infos"),
    [
        ("<i2", "BinaryFormat=INT_16"),
        (">i2", "BinaryFormat=INT_16\nUseBigEndianOrder=YES"),
        ("<i4", "BinaryFormat=INT_32"),
        ("<f4", "BinaryFormat=IEEE_FLOAT_32"),
    ],
)
def test_binary_samples_of_any_type_and_order_are_scaled(tmp_path, orientation, dtype, infos):
    (COUNTS if orientation == "MULTIPLEXED" else COUNTS.T).astype(dtype).tofile(tmp_path / "a.eeg")
    channels = (r"TA\1 left,,0.1", "SOL,ref,0.0001,mV")
    path = vision_header(tmp_path / "a.vhdr", "", infos, channels, DataOrientation=orientation)
    assert_whole(read(path), ("TA, left", "SOL"))


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
@pytest.mark.parametrize(("decimal", "delimiter"), [(".", " "), (",", "\t"), (",", ";"), (".", ", ")])
@pytest.mark.parametrize("skipped", [0, 1])
def test_ascii_samples_are_read_as_the_header_says(tmp_path, orientation, decimal, delimiter, skipped):
    table, names = (
        (COUNTS / 10, range(2000)) if orientation == "MULTIPLEXED" else (COUNTS.T / 10, ["EMG 1", "SOL"])
    )
    lines = [
        delimiter.join([str(name)] * skipped + [f"{value:8.1f}".replace(".", decimal) for value in row])
        for name, row in zip(names, table, strict=True)
    ]
    (tmp_path / "a.eeg").write_text("A title 1 2\n" * skipped + "\n".join(lines) + "\n\n")
    infos = f"DecimalSymbol={decimal}\nSkipLines={skipped}\nSkipColumns={skipped}"
    keys = {"DataFormat": "ASCII", "DataOrientation": orientation}
    assert_whole(
        read(vision_header(tmp_path / "a.vhdr", "", infos, ("EMG 1,,", "SOL,,1"), **keys)), ("EMG 1", "SOL")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,5 2,5\n" * 50, "line 1 .* DecimalSymbol"), ("1 2\n1 2 3\n" * 50, "line 2 .* 3 numbers, not 2")],
)
def test_ascii_that_does_not_fit_its_header_is_refused(tmp_path, text, message):
    (tmp_path / "a.eeg").write_text(text)
    with pytest.raises(InputError, match=message):
        read(vision_header(tmp_path / "a.vhdr", infos="", DataFormat="ASCII"))


@pytest.mark.parametrize(
    ("stem", "named", "noted"),
    [("a", "A.EEG", False), ("a", r"C:\Raw\a.eeg", False), ("a", "$b.eeg", False), ("..", "old.eeg", True)],
)
def test_its_files_are_found_in_another_case_or_after_a_rename(tmp_path, stem, named, noted):
    vision(tmp_path / "x.vhdr")
    vision_header(tmp_path / "x.vhdr", DataFile=named, MarkerFile=named[:-3] + "VMRK")
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / (stem + file.suffix))
    recording = read(tmp_path / f"{stem}.vhdr")
    assert_whole(recording)
    assert (marks(recording), "was read instead" in " ".join(recording.notes)) == ([500, 1500], noted)


def test_the_file_that_the_header_names_comes_before_one_of_its_own_name(tmp_path):
    vision(tmp_path / "old.vhdr").rename(tmp_path / "new.vhdr")
    np.zeros(100).tofile(tmp_path / "new.eeg")
    assert_whole(read(tmp_path / "new.vhdr"))


@pytest.mark.parametrize(("named", "notes"), [("a.vmrk", 1), (None, 0)])
def test_it_opens_without_its_markers(tmp_path, named, notes):
    vision(tmp_path / "a.vhdr").with_suffix(".vmrk").unlink()
    recording = read(vision_header(tmp_path / "a.vhdr", MarkerFile=named))
    assert_whole(recording)
    assert (recording.trigger_name, len(recording.notes)) == (None, notes)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig"])
def test_a_header_keeps_its_unit_in_any_code_page(tmp_path, encoding):
    path = vision(tmp_path / "a.vhdr")
    path.write_bytes(path.read_text(encoding="utf-8").encode(encoding) + "0.1 µV".encode("cp1252"))
    assert_whole(read(path))


def test_a_cut_file_loses_its_end_unless_its_channels_follow_one_another(tmp_path):
    (tmp_path / "a.eeg").write_bytes(COUNTS.astype("<i2").tobytes()[:4002])
    recording = read(vision_header(tmp_path / "a.vhdr", DataPoints=2000))
    assert (len(recording.emg_mv), recording.notes[0]) == (
        1000,
        "The file is cut short: 0.500 s are missing.",
    )
    with pytest.raises(InputError, match="cut short"):
        read(vision_header(tmp_path / "a.vhdr", DataPoints=2000, DataOrientation="VECTORIZED"))


def test_a_pause_is_a_gap_and_later_markers_move_with_their_samples(tmp_path):
    path = vision(tmp_path / "a.vhdr")
    markers = [
        ("New Segment", "", 0),
        ("Stimulus", "", 500),
        ("New Segment", "", 800),
        ("Stimulus", "", 1500),
    ]
    vision_markers(tmp_path / "a.vmrk", markers)
    recording = read(path)
    np.testing.assert_allclose(recording.emg_mv, np.insert(EMG_MV, [800] * 200, np.nan, axis=0), atol=1e-4)
    assert (marks(recording), recording.sweeps) == ([500, 1700], 0)


@pytest.mark.parametrize(
    ("common", "kinds"),
    [
        ("SegmentationType=MARKERBASED\nSegmentDataPoints=200", ["Time 0", "Stimulus"]),
        ("SegmentationType=MARKERBASED", ["Stimulus"]),
        ("SegmentationType=MARKERBASED\nSegmentDataPoints=200", None),
        ("", ["Time 0"]),
    ],
)
def test_segments_are_sweeps(tmp_path, common, kinds):
    starts, sizes = range(0, 1200, 200), np.linspace(0.5, 1, 6)
    (1e3 * evoked(1200, range(40, 1200, 200), sizes)).astype("<f4").tofile(tmp_path / "a.eeg")
    if kinds:
        markers = [("New Segment", "", start) for start in starts]
        vision_markers(tmp_path / "a.vmrk", markers + [(kind, "", s + 40) for kind in kinds for s in starts])
    recording = read(vision_header(tmp_path / "a.vhdr", common, "BinaryFormat=IEEE_FLOAT_32", ["SOL,,"]))
    assert recording.sweeps == 6
    assert any("is taken to lie" in note for note in (recording.emg_mv, recording.notes)[1]) == (not kinds)
    np.testing.assert_allclose([p.amplitude_mv[0] for p in analyze(recording).pulses], 2 * sizes, rtol=0.06)
