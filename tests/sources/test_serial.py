import math
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing

import numpy as np
import pytest

from firmware_bridge import events as ev
from firmware_bridge import native, spikerbox
from hil_sim import Faults, Playback, SerialDevice
from hil_sim.link import Link
from rtemg.core.errors import InputError, RunError
from rtemg.ports import serial
from rtemg.sources import SerialSource
from tests.files.samples import evoked
from tests.sources.parts import opened, ramp, take

RATE_HZ = 10_000


def device(values, protocol="rtemg", speed=math.inf, rate_hz=RATE_HZ, playback=None, **options):
    return SerialDevice(Playback(values, rate_hz, **playback or {}), protocol, speed=speed, **options)


@pytest.mark.parametrize("use_socket", [False, True])
def test_our_protocol_gives_samples_labels_units_and_stimuli(use_socket):
    values, stimuli = ramp(5_000, 2), [(0, 20.0, 300.0), (4_321, 21.5, 250.0)]
    playback = {"labels": ["biceps", "soleus"], "units": ["mV", "unknown"], "stimuli": stimuli}
    with (
        device(values, playback=playback, use_socket=use_socket) as dev,
        opened(SerialSource(dev.port)) as source,
    ):
        got = take(source, len(values))
    assert (source.info.labels, source.info.units) == (("biceps", "soleus"), ("mV", "unknown"))
    assert np.array_equal(got.emg_mv, values)
    assert got.stimuli == stimuli


def test_a_spikerbox_is_asked_for_its_board_and_stays_uncalibrated():
    values = ramp(1024, 3).round() % 1024
    with (
        device(values, "spikerbox", rate_hz=5_000) as dev,
        opened(SerialSource(dev.port, "spikerbox")) as source,
    ):
        got = take(source, len(values))
    assert (source.info.sample_rate_hz, source.info.units) == (5_000, ("unknown",) * 3)
    assert np.array_equal(got.emg_mv, values - 512)


@pytest.mark.parametrize(
    ("trigger", "samples", "hints"),
    [(None, [100, 300], ["EVNT3"]), ("evnt3", [200], ["EVNT1"]), ("none", [], [])],
)
def test_only_one_input_of_a_spikerbox_marks_the_stimuli(trigger, samples, hints):
    encode, rows = spikerbox.Encoder(ev.Description(("a",))).encode, ev.Samples(np.full((100, 1), 512))
    events = [ev.Message("HWT:NSBPCDC"), rows]
    for number in (1, 3, 1):
        events += ev.Message(f"EVNT:{number}"), rows
    with closing(Link()) as link, ThreadPoolExecutor() as pool:

        def answer():
            deadline = time.monotonic() + 60
            while not link.read(0.01) and time.monotonic() < deadline:
                pass
            link.write(b"".join(map(encode, events)))

        pool.submit(answer)
        with opened(SerialSource(link.port, "spikerbox", trigger=trigger)) as source:
            assert [stimulus.sample for stimulus in take(source, 400).stimuli] == samples
    assert [note.text[-6:-1] for note in source.notes if "--trigger" in note.text] == hints


def test_a_spikerbox_that_names_no_board_gets_its_nominal_rate_with_a_warning():
    with (
        device(ramp(1024, 2), "spikerbox", rate_hz=5_001) as dev,
        opened(SerialSource(dev.port, "spikerbox")) as source,
    ):
        assert len(take(source, 1024).emg_mv) == 1024
    assert source.info.sample_rate_hz == 5_000
    assert "--sample-rate" in source.notes[0].text


def test_text_lines_take_the_users_channels_unit_and_trigger():
    values = np.column_stack((ramp(4_000, 2), 5.0 * (np.arange(4_000) % 500 // 10 == 30)))
    options = {"channels": "right", "trigger": "box", "unit": "uV", "sample_rate_hz": RATE_HZ}
    with (
        device(values, "lines", playback={"labels": ["left", "right", "box"]}) as dev,
        opened(SerialSource(dev.port, "lines", **options)) as source,
    ):
        got = take(source, len(values))
    assert (source.info.labels, source.info.units) == (("right",), ("mV",))
    assert got.emg_mv[:, 0] == pytest.approx(values[:, 1] / 1000)
    trigger = np.concatenate([chunk.trigger for chunk in got.chunks])
    assert np.flatnonzero(np.diff(trigger) & trigger[1:]).tolist() == list(range(299, 4_000, 500))


def test_nameless_text_columns_are_judged_by_their_values():
    onsets, rows = range(150, 3900, 100), np.arange(4000)
    values = np.column_stack((rows + 7000, evoked(), 40 * np.sin(rows / 100), np.isin(rows, onsets)))
    with (
        device(values, "lines", rate_hz=2000) as dev,
        opened(SerialSource(dev.port, "lines", sample_rate_hz=2000)) as source,
    ):
        got = take(source, len(values))
    assert (source.info.labels, source.info.other_labels) == (("ch2",), ("ch3",))
    assert np.concatenate([chunk.other for chunk in got.chunks])[:, 0] == pytest.approx(
        values[:, 2], abs=1e-4
    )
    assert np.flatnonzero(np.concatenate([chunk.trigger for chunk in got.chunks])).tolist() == list(onsets)


def test_a_unit_written_on_each_line_calibrates_it():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        ThreadPoolExecutor() as pool,
    ):
        source = SerialSource(f"socket://127.0.0.1:{server.getsockname()[1]}", "lines", sample_rate_hz=1000)
        opening = pool.submit(source.open)
        with server.accept()[0] as sketch, closing(source):
            while not wait([opening], 0.01).done:
                sketch.sendall(b"EMG raw: 250 uV, Torque: 3 Nm\n" * 10)
            info = opening.result()
            assert (info.labels, info.units, info.other_units) == (("EMG raw",), ("mV",), ("Nm",))
            assert take(source, 9).emg_mv[:9].tolist() == [[0.25]] * 9


def test_trigger_none_ignores_sync_events():
    with (
        device(ramp(100), playback={"stimuli": [(50, 1.0, 100.0)]}) as dev,
        opened(SerialSource(dev.port, trigger="none")) as source,
    ):
        assert take(source, 100).stimuli == []


@pytest.mark.parametrize(
    ("sent", "options", "message"),
    [
        ("lines", {"protocol": "lines"}, "does not tell its sample rate; give --sample-rate"),
        ("lines", {"wait_s": 1.5}, "no EMG in the rtemg protocol; try --protocol spikerbox or lines"),
        ("rtemg", {"channels": ["ch3"]}, "no channel 'ch3'.*choose from: ch1, ch2"),
    ],
)
def test_a_device_that_cannot_be_read_as_asked_is_refused_with_the_choices(sent, options, message):
    with (
        device(ramp(1_000, 2), sent) as dev,
        closing(SerialSource(dev.port, **options)) as source,
        pytest.raises(InputError, match=message),
    ):
        source.open()


def test_a_missing_or_silent_port_is_named(tmp_path):
    with pytest.raises(InputError, match="no such port"):
        SerialSource(str(tmp_path / "absent")).open()
    with (
        closing(Link()) as link,
        closing(SerialSource(link.port, wait_s=0.2)) as source,
        pytest.raises(InputError, match="sent nothing"),
    ):
        source.open()


@pytest.mark.skipif(sys.platform == "win32", reason="the simulator's port is a socket there")
def test_a_port_that_another_run_has_open_is_refused():
    with (
        device(ramp(100)) as dev,
        opened(SerialSource(dev.port)),
        pytest.raises(InputError, match="another program"),
    ):
        SerialSource(dev.port).open()


@pytest.mark.parametrize("use_socket", [False, True])
def test_the_counter_times_an_unplugging_to_the_sample(use_socket):
    values, faults = ramp(30_000), Faults(unplugged_s=((1, 2.5),))
    with (
        device(values, faults=faults, use_socket=use_socket) as dev,
        opened(SerialSource(dev.port)) as source,
    ):
        got = take(source, len(values))
    assert np.array_equal(got.emg_mv[~got.lost], values[~got.lost])
    assert (source.link.gaps, source.link.outages, source.link.connected) == (1, 1, True)
    assert source.link.lost_samples == got.lost.sum() == dev.lost_samples >= 15_000
    assert max(len(chunk.emg_mv) for chunk in got.chunks if np.isnan(chunk.emg_mv).all()) <= 1_000


@pytest.mark.parametrize(
    ("protocol", "faults"),
    [
        ("rtemg", Faults(reset_at_s=(0.5,), reset_s=1.0)),
        ("lines", Faults(reset_at_s=(0.5,), reset_s=1.0, boot_text=b"StartUp!\r\n")),
        ("lines", Faults(unplugged_s=((0.5, 1.5),))),
    ],
)
def test_without_a_counter_the_hosts_clock_times_a_loss(protocol, faults):
    playback = {"stimuli": [(4_500, 1.0, 100.0)]}
    with (
        device(ramp(8_000), protocol, 1.0, 2_000, playback, faults=faults) as dev,
        opened(SerialSource(dev.port, protocol, sample_rate_hz=2_000)) as source,
    ):
        got = take(source, 5_200)
    assert source.link.gaps == 1
    assert source.link.lost_samples == pytest.approx(dev.lost_samples, abs=500)
    assert got.emg_mv[-1, 0] == pytest.approx(len(got.emg_mv), abs=500)
    assert [got.emg_mv[stimulus.sample, 0] for stimulus in got.stimuli] == [4_500] * (protocol == "rtemg")


def test_a_late_burst_of_text_lines_is_no_loss():
    values, faults = ramp(4_000), Faults(stalled_s=((0.5, 1.2),))
    with (
        device(values, "lines", 1.0, 2_000, faults=faults) as dev,
        opened(SerialSource(dev.port, "lines", sample_rate_hz=2_000)) as source,
    ):
        assert np.array_equal(take(source, len(values)).emg_mv, values)


def test_a_device_that_falls_silent_is_given_up_after_the_time_allowed():
    with device(ramp(100)) as dev, opened(SerialSource(dev.port, reconnect_s=0.1)) as source:
        with pytest.raises(RunError, match="sent nothing"):
            take(source, 101)
        assert [note.values for note in source.notes] == [{"connected": False}]


def test_a_device_that_changes_its_channels_ends_the_run_after_the_samples_before():
    class Changing(SerialDevice):
        def _send(self, emg_mv, syncs):
            super()._send(emg_mv, syncs)
            other = ev.Description(("a", "b"), RATE_HZ)
            self._link.write(native.Encoder(other, boot=9).encode(other)) if self.position else None

    with Changing(Playback(ramp(100_000), RATE_HZ)) as dev, opened(SerialSource(dev.port)) as source:
        assert take(source, 1).emg_mv[0, 0] == 0
        with pytest.raises(RunError, match=r"changed its channels.*to a, b"):
            take(source, 100_000)


def test_a_busy_reader_loses_nothing_and_a_full_buffer_is_counted(monkeypatch):
    monkeypatch.setattr(serial, "MAX_WAITING_BYTES", 100_000)
    values = ramp(100_000)
    with device(values) as dev, opened(SerialSource(dev.port)) as source:
        deadline = time.monotonic() + 60
        while not source._serial.port.overruns and time.monotonic() < deadline:
            time.sleep(0.01)
        assert 100_000 <= source._serial.port.waiting_bytes < 150_000
        assert np.array_equal(take(source, len(values)).emg_mv, values)
    assert source.link.overruns >= 1
    assert "buffer is full" in source.notes[0].text


@pytest.mark.skipif(sys.platform == "win32", reason="a socket's buffer takes too long to fill")
def test_writing_to_a_device_that_does_not_read_drops_whole_frames_instead_of_waiting():
    frame = native.encode(ev.Message("x" * 1000))
    with closing(Link()) as link, closing(serial.Port(link.port, 115_200)) as opened_port:
        taken = sum(opened_port.write(frame) for _ in range(1_000))
        assert 0 < taken < 1_000
        decoder, messages, deadline = native.Decoder(), [], time.monotonic() + 60
        while len(messages) < taken and time.monotonic() < deadline:
            messages += decoder.feed(link.read(0.05))
    assert (len(messages), decoder.dropped_bytes) == (taken, 0)


def test_a_port_without_a_descriptor_as_on_windows_is_read_and_written():
    with closing(serial.Port("loop://", 115_200)) as loop:
        assert loop.write(b"hello")
        data, deadline = b"", time.monotonic() + 60
        while len(data) < 5 and time.monotonic() < deadline:
            data += loop.read()[0]
    assert data == b"hello"
