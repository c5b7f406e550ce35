"""XDF as real senders stamp it, and as failing disks leave it."""

import numpy as np
import pytest

from rtemg import Config
from rtemg.core.stream import Chunk, StreamInfo
from rtemg.files import read
from rtemg.files.formats.xdf import codec
from rtemg.store import recorder
from rtemg.store.recorder import Recorder
from tests.files import samples
from tests.files.samples import EMG_MV, RATE_HZ, marks

TIMES_S, MARKED = 50 + np.arange(2000) / RATE_HZ, [310, 745, 1290]


def stream(key, name, kind, rate_hz, times_s, values):
    values = np.reshape(values, (len(times_s), -1)).astype("<f4")
    fields = {"name": name, "type": kind, "channel_count": values.shape[1], "nominal_srate": rate_hz}
    rows = [(time_s, row.tobytes()) for time_s, row in zip(times_s, values, strict=True)]
    chunks = (codec.encode_stamped(key, rows[at : at + 200]) for at in range(0, len(rows), 200))
    return codec.encode_xml(codec.Tag.STREAM_HEADER, fields | {"channel_format": "float32"}, key) + b"".join(
        chunks
    )


def saved(tmp_path, *streams):
    (tmp_path / "a.xdf").write_bytes(codec.MAGIC + b"".join(streams))
    return read(tmp_path / "a.xdf")


@pytest.mark.parametrize("marker_rate_hz", [0, 1000])
@pytest.mark.parametrize(
    ("rate_hz", "stamps_s"),
    [
        (0, TIMES_S),
        (RATE_HZ, TIMES_S[np.arange(2000) // 50 * 50 + 49]),
        (RATE_HZ, TIMES_S + np.repeat(np.tile([0.012, 0.003, 0.007, 0], 10), 50)),
    ],
    ids=["no stated rate", "stamped on arrival", "pushed late"],
)
def test_markers_fall_on_their_samples(tmp_path, rate_hz, stamps_s, marker_rate_hz):
    markers = stream(2, "stim", "Events", marker_rate_hz, TIMES_S[MARKED], [1, 1, 1])
    recording = saved(tmp_path, stream(1, "amp", "EMG", rate_hz, stamps_s, EMG_MV), markers)
    assert (recording.info.sample_rate_hz, marks(recording)) == (RATE_HZ, MARKED)
    np.testing.assert_allclose(recording.emg_mv, EMG_MV, atol=1e-6)


def test_sound_is_not_taken_for_emg_and_a_force_stream_is_kept(tmp_path):
    sound = stream(2, "mic", "Audio", 4000, 50 + np.arange(4000) / 4000, EMG_MV.ravel())
    force = stream(3, "cell", "Force", 100, TIMES_S[::20], TIMES_S[::20] ** 2)
    recording = saved(tmp_path, sound, force, stream(1, "amp", "ExG", RATE_HZ, TIMES_S, EMG_MV))
    assert recording.info.labels == ("amp.ch1", "ch2")
    np.testing.assert_allclose(recording.other[:1980, 0], TIMES_S[:1980] ** 2, rtol=1e-6)


def own(path):
    info = StreamInfo("bench", RATE_HZ, ("ta", "sol"), ("mV", "mV"), ("torque",), ("Nm",))
    writer = Recorder(path, info, Config(RATE_HZ, 2), pytest.fail)
    chunks = (Chunk(part, other=part[:, :1] * 3) for part in np.split(EMG_MV, 10))
    for step in samples.steps(chunks):
        writer.publish(step)
    writer.close()


def test_other_channels_survive_our_recording(tmp_path):
    own(tmp_path / "a.xdf")
    recording = read(tmp_path / "a.xdf")
    assert (recording.info.labels, recording.info.other_units) == (("ta", "sol"), ("Nm",))
    np.testing.assert_array_equal(recording.other, EMG_MV[:, :1] * 3)


@pytest.mark.parametrize("write", [own, samples.lsl_xdf])
@pytest.mark.parametrize(
    "harm",
    [
        lambda data, at: data[:at] + data[at + 5 :],
        lambda data, at: data[:at] + data[at + 17 :],
        lambda data, at: data[:at] + b"\x55" * 7 + data[at:],
        lambda data, at: data[:at] + bytes(len(data) - at),
    ],
    ids=["bytes lost", "one sample's bytes lost", "bytes added", "zeros to the end"],
)
def test_damage_costs_only_its_own_chunk_and_is_named(tmp_path, monkeypatch, write, harm):
    monkeypatch.setattr(recorder, "BATCH_STEPS", 1)
    write(path := tmp_path / "a.xdf")
    sound = path.read_bytes()
    for at in range(len(sound) // 2, len(sound) * 4 // 5, 1009):
        path.write_bytes(damaged := harm(sound, at))
        recording = read(path)
        emg_mv = recording.emg_mv
        kept = np.isfinite(emg_mv[:, 0])
        np.testing.assert_allclose(emg_mv[kept], EMG_MV[: len(kept)][kept], atol=1e-6)
        assert kept.sum() >= (600 if damaged.endswith(bytes(99)) else 1700)
        assert "damaged" in recording.notes[0]
