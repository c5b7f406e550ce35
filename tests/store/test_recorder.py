"""recording.xdf holds what the engine was handed, whatever happens to the process or the disk."""

import contextlib
import json
import os
import queue
import re
import subprocess
import sys
import threading
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import pyxdf

from rtemg import Config, InputError
from rtemg.core.stream import Chunk, Note
from rtemg.files import read
from rtemg.store import recorder
from rtemg.store.recorder import Recorder
from tests.files import samples
from tests.files.samples import INFO, RATE_HZ
from tests.store import runs

CONFIG = Config(RATE_HZ, 2)
ROOT = Path(__file__).parents[2]


def as_the_engine_sees(chunks):
    """Each sample with its trigger level, and each hand-over with the sample count at that moment."""
    seen = []
    for step in samples.steps(chunks):
        emg_mv, trigger, stimuli, new_reference = step.chunk[:4]
        if stimuli or new_reference:
            seen.append(repr((step.start, stimuli, new_reference)))
        levels = [None] * len(emg_mv) if trigger is None else trigger.tolist()
        seen += [(row.tobytes(), level) for row, level in zip(emg_mv, levels, strict=True)]
    return seen


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def check_sample_recording(path):
    recording = read(path)
    assert as_the_engine_sees(recording.chunks()) == as_the_engine_sees(samples.chunks())
    assert (recording.info.labels, recording.info.units, recording.notes) == (INFO.labels, INFO.units, [])
    assert (recording.config().fill, recording.config().m_window_ms) == ("zero", (2, 20))


def test_a_recording_gives_back_every_bit_and_hand_over(tmp_path):
    samples.own_xdf(tmp_path / "a.xdf")
    check_sample_recording(tmp_path / "a.xdf")


def test_a_recording_of_format_version_1_still_opens():
    check_sample_recording(Path(__file__).with_name("recording-v1.xdf"))


def test_a_recording_from_a_later_release_asks_for_an_upgrade(tmp_path, monkeypatch):
    from rtemg.files.formats.xdf import reader

    monkeypatch.setattr(recorder, "FORMAT_VERSION", reader.FORMAT_VERSION + 1)
    samples.own_xdf(tmp_path / "a.xdf")
    with pytest.raises(InputError, match="upgrade rtemg"):
        read(tmp_path / "a.xdf")


def test_a_unit_given_later_converts_only_what_was_not_converted(tmp_path):
    samples.own_xdf(tmp_path / "a.xdf")
    recording = read(tmp_path / "a.xdf", unit="V")
    np.testing.assert_array_equal(recording.emg_mv[:10], samples.EMG_MV[:10] * [1, 1000])


def test_pyxdf_loads_samples_trigger_and_events(tmp_path):
    samples.own_xdf(
        tmp_path / "a.xdf", [Note("command", "Set 20 mA.", {"current_ma": 20.0, "limit": np.nan})]
    )
    streams = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(tmp_path / "a.xdf")[0]}
    emg, trigger = streams["rtemg-emg"], streams["rtemg-trigger"]
    np.testing.assert_array_equal(emg["time_series"], np.vstack([chunk.emg_mv for chunk in samples.chunks()]))
    np.testing.assert_allclose(emg["time_stamps"], np.arange(40) / RATE_HZ, atol=1e-9)
    assert emg["footer"]["info"]["sample_count"] == ["40"]
    assert trigger["time_stamps"][trigger["time_series"][:, 0] == 1] == pytest.approx([13 / RATE_HZ])
    events = [json.loads(text) for (text,) in streams["rtemg-events"]["time_series"]]
    assert sorted((event["sample"], event["kind"]) for event in events) == [
        (10, "sync"), (20, "sync"), (20, "sync"), (22, "gap"), (26, "gap_end"), (30, "no_trigger"),
        (40, "command"),
    ]  # fmt: skip
    assert [e["values"] for e in events if e["kind"] == "command"] == [{"current_ma": 20, "limit": None}]


def loaded(path):
    streams, header = pyxdf.load_xdf(path)
    return {stream["info"]["name"][0]: stream for stream in streams}, header["info"]


def test_a_trigger_that_pauses_keeps_its_times_in_readers_that_refit_the_stamps(tmp_path):
    emg_mv, marked = samples.EMG_MV[:500], np.arange(500) == 100
    chunks = [Chunk(emg_mv), Chunk(emg_mv, marked), Chunk(emg_mv), Chunk(emg_mv), Chunk(emg_mv, marked)]
    with contextlib.closing(Recorder(tmp_path / "a.xdf", INFO, CONFIG, pytest.fail)) as recording:
        for step in samples.steps(chunks):
            recording.publish(step)
    trigger = loaded(tmp_path / "a.xdf")[0]["rtemg-trigger"]
    assert trigger["time_stamps"][trigger["time_series"][:, 0] != 0] == pytest.approx([0.3, 1.05])
    assert as_the_engine_sees(read(tmp_path / "a.xdf").chunks()) == as_the_engine_sees(chunks)


def test_a_recording_has_what_the_importers_of_matlab_eeglab_and_mnelab_need(tmp_path):
    runs.live(tmp_path)
    streams, header = loaded(tmp_path / "recording.xdf")
    assert b"can_drop_samples" not in (tmp_path / "recording.xdf").read_bytes()
    (date,) = header["datetime"]
    assert date[-5] in "+-"  # MNELAB puts the colon in by position.
    assert datetime.fromisoformat(date).isoformat() == read(tmp_path / "recording.xdf")._contents.started
    stimuli = streams["rtemg-stimuli"]
    assert (stimuli["info"]["type"], stimuli["time_series"]) == (
        ["Markers"],
        [["stimulus"]] * len(runs.ONSETS),
    )
    np.testing.assert_allclose(stimuli["time_stamps"] * RATE_HZ, runs.ONSETS, atol=1e-6)
    for stream in streams.values():
        offsets = stream["footer"]["info"]["clock_offsets"][0]["offset"]
        assert [float(offset["time"][0]) for offset in offsets] == stream["clock_times"] == [0, 2]


def test_a_users_note_keeps_its_own_sample(tmp_path):
    note = Note("note", "moved – µ\n", {"sample": 12})
    samples.own_xdf(tmp_path / "a.xdf", [note])
    assert list(read(tmp_path / "a.xdf")._contents.log()) == [note]


def test_a_file_cut_at_any_byte_gives_a_true_beginning_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "BATCH_STEPS", 1)
    path = tmp_path / "a.xdf"
    samples.own_xdf(path)
    whole, lengths = as_the_engine_sees(samples.chunks()), set()
    data = path.read_bytes()
    for size in range(len(data) - 1, -1, -1):
        if size % 16 and re.fullmatch(rb"[ -~]{32}", data[size - 16 : size + 16]):
            continue  # Cuts deep inside a text are all alike.
        os.truncate(path, size)
        if 0 in lengths:  # Only headers are left.
            with pytest.raises(InputError, match=r"no samples|empty"):
                read(path)
            continue
        try:
            recording = read(path)
        except InputError:
            lengths.add(0)
            continue
        seen = as_the_engine_sees(recording.chunks())
        assert seen == whole[: len(seen)]
        assert f"first {len(recording.emg_mv) / RATE_HZ:.3f} s were read" in recording.notes[0]
        lengths.add(len(recording.emg_mv))
    assert lengths == {0, 10, 20, 30, 40}


CHILD = """
import sys
from rtemg import Config
from rtemg.files import Recorder
from rtemg.core.stream import Chunk
from tests.files import samples
{before}
recorder = Recorder(sys.argv[1], samples.INFO, Config(2000, 2), lambda message: print(message, flush=True))
for step in samples.steps(Chunk(samples.EMG_MV[row : row + 2]) for row in range(0, 2000, 2)):
    recorder.publish(step)
sys.stdin.read()
"""


def start_child(path, before=""):
    command = [sys.executable, "-B", "-c", CHILD.format(before=before), str(path)]
    return subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_samples_reach_the_disk_without_a_close_and_survive_a_kill(tmp_path):
    def samples_on_disk():
        try:
            return len(read(path).emg_mv)
        except InputError:
            return 0

    path = tmp_path / "a.xdf"
    with start_child(path) as child:
        wait_for(lambda: samples_on_disk() == 2000)
        child.kill()
    assert "not closed" in read(path).notes[0]
    np.testing.assert_array_equal(pyxdf.load_xdf(path)[0][0]["time_series"], samples.EMG_MV)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_disk_that_fills_is_reported_during_the_run_and_the_beginning_is_kept(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))"
    with start_child(tmp_path / "a.xdf", limit) as child:
        assert "has stopped: File too large" in child.stdout.readline()
    kept = read(tmp_path / "a.xdf").emg_mv
    assert 500 < len(kept) < 2000
    np.testing.assert_array_equal(kept, samples.EMG_MV[: len(kept)])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_disk_that_is_full_is_reported_before_the_first_sample_and_only_once():
    errors = []
    full = Recorder("/dev/full", INFO, CONFIG, errors.append)
    assert len(errors) == 1
    for step in samples.steps(samples.chunks()):
        full.publish(step)
    full.close()
    assert errors == ["recording to /dev/full has stopped: No space left on device"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_stalled_disk_is_reported_and_never_holds_up_the_engine(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_WAITING_STEPS", 100)
    os.mkfifo(path := tmp_path / "stalled")
    errors, drain = queue.Queue(), threading.Event()

    def read_late():
        with path.open("rb") as pipe:
            drain.wait(60)
            pipe.read()

    (reader := threading.Thread(target=read_late)).start()
    stalled = Recorder(path, INFO, CONFIG, errors.put)
    for step in samples.steps([Chunk(samples.EMG_MV)] * 500):
        stalled.publish(step)
    assert "does not keep up" in errors.get_nowait()
    drain.set()
    stalled.close()
    reader.join()


def test_an_existing_recording_is_replaced_only_when_asked(tmp_path):
    (path := tmp_path / "a.xdf").write_text("earlier")
    with pytest.raises(InputError, match="--overwrite"):
        Recorder(path, INFO, CONFIG, print)
    assert path.read_text() == "earlier"
    Recorder(path, INFO, CONFIG, print, overwrite=True).close()
    assert path.read_bytes().startswith(b"XDF:")
