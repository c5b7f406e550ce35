import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pylsl
import pytest

from rtemg.cli import main
from rtemg.core.errors import InputError, RunError
from rtemg.sources import LslSource
from tests.files.samples import evoked
from tests.sources.parts import PATIENCE_S, opened, ramp, take, unique_name

RATE_HZ = 2_000


def outlet(name, channels=1, rate_hz=RATE_HZ, form="float32", source_id=None, **metadata):
    info = pylsl.StreamInfo(name, "EMG", channels, rate_hz, form, name if source_id is None else source_id)
    for key, values in metadata.items():
        getattr(info, f"set_channel_{key}")(values)
    return pylsl.StreamOutlet(info)


def push(sender, start, stop, origin_s, channels=1):
    sender.push_chunk(
        ramp(stop, channels)[start:].tolist(), (origin_s + np.arange(start, stop) / RATE_HZ).tolist()
    )


def test_labels_units_and_kinds_come_from_the_metadata():
    name = unique_name() + " it's"
    sender = outlet(
        name,
        5,
        labels=["biceps", "soleus", "tibialis", "cell", "Trigger"],
        units=["microvolts", "0", "counts", "N", "volts"],
    )
    with opened(LslSource(name)) as source:
        sender.push_chunk([[2000, 0.5, 7, 9, 0]] * 10)
        got = take(source, 10)
    assert source.info.labels == ("biceps", "soleus", "tibialis")
    assert source.info.units == ("mV", "mV", "unknown")
    assert got.emg_mv.tolist() == [[2, 500, 7]] * 10
    assert got.chunks[0].trigger is not None
    assert source.info.other_labels == ("cell",)


def test_channels_without_metadata_are_judged_by_their_first_values():
    name, rows = unique_name(), np.arange(4000)
    sender, values = outlet(name, 3), np.column_stack((rows % 256, evoked(), 0 * rows + 192))
    with ThreadPoolExecutor() as pool:
        pool.submit(lambda: sender.wait_for_consumers(PATIENCE_S) and sender.push_chunk(values.tolist()))
        with opened(LslSource(name)) as source:
            got = take(source, len(values))
    assert source.info.labels == ("ch2",)
    assert got.emg_mv[:, 0] == pytest.approx(values[:, 1], abs=1e-6)
    assert "ch1 (a counter); ch3 (constant)" in source.notes[0].text


def test_a_stream_of_integers_without_metadata_stays_uncalibrated():
    name = unique_name()
    sender = outlet(name, 2, form="int16")
    with opened(LslSource(name, channels="2")) as source:
        sender.push_chunk([[1, -2]] * 3)
        assert take(source, 3).emg_mv.tolist() == [[-2]] * 3
    assert (source.info.labels, source.info.units) == (("ch2",), ("unknown",))


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ({"form": "string"}, "carries text"),
        ({"rate_hz": 0}, "--sample-rate"),
        ({"rate_hz": 250}, "from 1000"),
    ],
)
def test_a_stream_that_is_no_emg_is_refused(stream, message):
    name = unique_name()
    _sender = outlet(name, **stream)
    with closing(LslSource(name)) as source, pytest.raises(InputError, match=message):
        source.open()


def test_a_missing_stream_is_reported_with_those_that_exist():
    name = unique_name()
    _sender = outlet(name)
    with pytest.raises(InputError, match=f"no LSL stream named 'absent'; found: .*{name}"):
        LslSource("absent", wait_s=0).open()


def test_two_streams_of_one_name_are_refused():
    name = unique_name()
    _senders = outlet(name), outlet(name, source_id="other")
    with closing(LslSource(name, wait_s=0)) as source:
        source.prepare()
        while len(source._emg._resolver.results()) < 2:
            time.sleep(0.01)
        with pytest.raises(InputError, match="2 LSL streams"):
            source.open()


def test_early_and_late_markers_fall_on_their_samples_across_a_gap():
    name, origin_s = unique_name(), pylsl.local_clock()
    sender, markers = outlet(name), outlet(f"{name}-m", rate_hz=0, form="string")
    with opened(LslSource(name, f"{name}-m")) as source:
        markers.push_sample(['{"current_ma": 12.5, "width_us": 200}'], origin_s + 3_500 / RATE_HZ)
        markers.push_sample(["on the wall clock"], time.time())
        push(sender, 0, 3_000, origin_s)
        first = take(source, 3_000)
        markers.push_sample(["{late"], origin_s + 2_900 / RATE_HZ)
        take(source, until=lambda: any(marker[0] < origin_s + 1.5 for marker in source._pending))
        push(sender, 3_007, 4_000, origin_s)
        second = take(source, 1_000)
    assert first.stimuli == []
    assert np.flatnonzero(second.lost).tolist() == list(range(7))
    late, early = sorted(second.stimuli)
    assert early == (3_500, 12.5, 200)
    assert late.sample == 2_900
    assert math.isnan(late.current_ma)
    assert any("local_clock" in note.text for note in source.notes)
    assert second.chunks[-1].stamp_s == pytest.approx(origin_s + 3_999 / RATE_HZ, abs=0.002)


def test_a_sender_far_ahead_of_real_time_that_stamps_as_it_pushes_loses_nothing():
    name, values = unique_name(), ramp(40_000)
    sender = outlet(name)
    with opened(LslSource(name)) as source:
        for part in np.split(values, 200):
            sender.push_chunk(part.tolist())
        assert np.array_equal(take(source, len(values)).emg_mv, values)


@pytest.mark.parametrize("source_ids", [("same", "same"), ("", ""), ("first", "second")])
def test_an_outlet_that_dies_is_found_again_and_its_stamps_time_the_gap(source_ids):
    name, origin_s = unique_name(), pylsl.local_clock()
    sender = outlet(name, source_id=source_ids[0])
    with opened(LslSource(name)) as source:
        push(sender, 0, 3_000, origin_s)
        take(source, 3_000)
        del sender
        take(source, until=lambda: not source.link.connected)
        sender = outlet(name, source_id=source_ids[1])
        starts = itertools.count(5_000, 10)

        def push_until_heard():
            """What is sent while the inlet is still being replaced is lost, so one push may not do."""
            start = next(starts)
            push(sender, start, start + 10, origin_s)
            return source.link.gaps and not source.filling_gap

        got = take(source, until=push_until_heard)
    lost = int(got.lost.sum())
    assert lost >= 2_000
    assert got.emg_mv[lost:, 0].tolist() == list(range(3_000 + lost, 3_000 + len(got.lost))) != []
    assert (source.link.gaps, source.link.lost_samples, source.link.connected) == (1, lost, True)


def test_a_sender_whose_clock_starts_again_leaves_a_gap_by_our_clock():
    name = unique_name()
    sender = outlet(name)
    with opened(LslSource(name)) as source:
        push(sender, 0, 3_000, 1e6)
        take(source, 3_000)
        take(source, until=lambda: not source.link.connected)
        push(sender, 0, 10, 5.0)
        take(source, until=lambda: source.link.gaps and not source.filling_gap)
    assert source.link.gaps == 1
    assert 0.4 * RATE_HZ < source.link.lost_samples < 60 * RATE_HZ


def test_an_outlet_that_returns_with_another_rate_ends_the_run():
    name = unique_name()
    sender = outlet(name)
    with opened(LslSource(name)) as source:
        push(sender, 0, 10, pylsl.local_clock())
        take(source, 10)
        del sender
        _sender = outlet(name, rate_hz=4_000)
        with pytest.raises(RunError, match="came back with 1 channels at 4000 Hz"):
            take(source, 1)


@pytest.mark.parametrize(
    ("source_id", "change", "words"),
    [
        ("same", {"labels": ["triceps", "biceps"]}, "'triceps' in mV as channel 1, not 'biceps' in mV"),
        ("same", {"units": ["mV", "uV"]}, "'triceps' in uV as channel 2, not 'triceps' in mV"),
        ("", {"labels": ["triceps", "biceps"]}, "'triceps' in mV as channel 1"),
    ],
)
def test_an_outlet_that_returns_with_other_labels_or_units_ends_the_run_before_its_first_sample(
    source_id, change, words
):
    name, metadata = unique_name(), {"labels": ["biceps", "triceps"], "units": ["mV", "mV"]}
    sender = outlet(name, 2, source_id=source_id, **metadata)
    with opened(LslSource(name)) as source:
        sender.push_chunk([[1, 2]] * 10)
        take(source, 10)
        del sender
        sender = outlet(name, 2, source_id=source_id, **metadata | change)
        with pytest.raises(RunError, match=words):
            take(source, until=lambda: sender.push_chunk([[2, 1]] * 10) or source._samples > 10)


def test_devices_lists_a_stream(capsys):
    name = unique_name()
    _sender = outlet(name, 3)
    with pytest.raises(SystemExit):
        main(["devices", "--wait", "2"])
    assert f"{name}  (EMG, 3 ch, 2000 Hz" in capsys.readouterr().out


def test_a_stream_that_has_not_begun_is_waited_for_and_does_not_count_as_lost():
    name = unique_name()
    _sender = outlet(name)
    with opened(LslSource(name, wait_s=1.5)) as source, pytest.raises(RunError, match="sent no samples"):
        take(source, 1)
    assert source.link.outages == 0
