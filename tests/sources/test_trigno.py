"""The Trigno source against the emulator, and both against bytes that are written out here."""

import math
import socket
import struct
import time
from contextlib import contextmanager

import numpy as np
import pytest

from firmware_bridge import trigno
from hil_sim import Faults, Playback, TrignoDevice
from rtemg import InputError, RunError, TrignoSource
from rtemg.sources import trigno as trigno_source
from rtemg.sources.trigno_link import address_in
from tests.sources.parts import PATIENCE_S, opened, ramp, take

RATE_HZ = 2000


def signal(samples=1000, channels=2):
    return ramp(samples, channels) + 1


def device(values, rate_hz=RATE_HZ, speed=math.inf, playback=None, **options):
    return TrignoDevice(Playback(values, rate_hz, **playback or {}), speed=speed, **options)


@contextmanager
def reading(values, source=None, **options):
    with device(values, **options) as dev, opened(TrignoSource(dev.address, **source or {})) as open_source:
        yield dev, open_source


def assert_same(got, values):
    np.testing.assert_allclose(got, values, rtol=2e-7)  # they travel as float32


def test_the_emulator_speaks_the_documented_bytes():
    with device([[1.0, -2.0]] * 27, slots=[2, 16], delay_s=0) as dev:
        host, *ports = dev.address.split(":")
        with (
            socket.create_connection((host, ports[0]), PATIENCE_S) as commands,
            socket.create_connection((host, ports[1]), PATIENCE_S) as emg,
            commands.makefile("rb") as replies,
            emg.makefile("rb") as rows,
        ):
            commands.sendall(b"SENSOR 2 STARTINDEX?\r\nFRAME INTERVAL?\r\nMAX SAMPLES EMG?\r\nHELLO\r\n\r\n")
            commands.sendall(b"START\r\n\r\n")
            assert rows.read(27 * 64) == struct.pack("<16f", 0, 0.001, *[0] * 13, -0.002) * 27
            commands.sendall(b"QUIT\r\n\r\n")
            greeting, *rest = replies.read().split(b"\r\n\r\n")
    assert greeting.startswith(b"Delsys Trigno")
    assert rest == [b"2", b"0.0135", b"27", b"INVALID COMMAND", b"OK", b"BYE", b""]


def test_lines_and_rows_decode_at_every_split():
    text, data = b"Version 3.6.0 \r\n\r\nOK\r\n\r\n", struct.pack("<32f", *range(32))
    for cut in range(len(data)):
        lines, rows = trigno.Lines(), trigno.Rows()
        assert lines.feed(text[:cut]) + lines.feed(text[cut:]) == ["Version 3.6.0", "OK"]
        assert [*rows.feed(data[:cut]).ravel(), *rows.feed(data[cut:]).ravel()] == list(range(32))


def test_the_paired_sensors_arrive_in_millivolts_through_split_packets_and_no_setting_is_changed():
    values, faults = signal(channels=3), Faults(split_packets=True)
    with reading(values, rate_hz=58 / 0.027, slots=[2, 7, 16], faults=faults, speed=5) as (dev, source):
        got = take(source, len(values))
    assert (source.info.labels, source.info.units) == (("emg2", "emg7", "emg16"), ("mV",) * 3)
    assert source.info.sample_rate_hz == pytest.approx(2148.148)
    assert_same(got.emg_mv, values)
    assert [command for command in dev.commands if not command.endswith("?")] == ["START", "STOP", "QUIT"]
    assert not source.notes


COMPATIBLE = {"BACKWARDS COMPATIBILITY?": "YES", "MAX SAMPLES EMG?": "17"}
QUATTRO = {"SENSOR 1 EMGCHANNELCOUNT?": "2", "SENSOR 2 PAIRED?": "NO"}


@pytest.mark.parametrize(
    ("options", "rate_hz", "labels"),
    [
        ({"replies": {"ENDIANNESS?": "BIG"}}, 2000, "emg1 emg2"),
        ({"replies": {"FRAME INTERVAL?": "0,0135"}}, 2000, "emg1 emg2"),
        ({"replies": {"ENDIANNESS?": "more greeting\r\nLITTLE"}}, 2000, "emg1 emg2"),
        ({"replies": {"SENSOR 1 PAIRED?": "SENSOR 9 PAIR COMPLETE\r\n\r\nYES"}}, 2000, "emg1 emg2"),
        ({"replies": COMPATIBLE}, 2000, "emg1 emg2"),
        ({"replies": COMPATIBLE | {"UPSAMPLING?": "UPSAMPLING OFF"}}, 1111.111, "emg1 emg2"),
        ({"replies": QUATTRO | {"SENSOR 1 CHANNEL 1 UNITS?": "Volts"}}, 2000, "emg1a emg1b"),
        (
            {"slots": [3, 5], "replies": {"SENSOR 3 STARTINDEX?": "2", "SENSOR 5 STARTINDEX?": "4"}},
            2000,
            "emg3 emg5",
        ),
        ({"legacy": True, "slots": [3, 5]}, 2000, "emg3 emg5"),
        ({"legacy": True, "rate_hz": 26 / 0.0135}, 1925.926, "emg1 emg2"),
    ],
)
def test_each_kind_of_server_is_understood_from_its_command_port_alone(options, rate_hz, labels):
    with device(signal(), **options) as dev, opened(TrignoSource(dev.address.rpartition(":")[0])) as source:
        assert_same(take(source, 1000).emg_mv, signal())
    assert (source.info.sample_rate_hz, source.info.labels) == (pytest.approx(rate_hz), tuple(labels.split()))


def test_a_sensor_that_is_off_is_left_out_and_one_for_force_is_kept_beside_the_emg():
    playback = {"labels": ["a", "b", "grip (N)"], "units": ["mV", "mV", "N"]}
    values, replies = signal(channels=3) * [1, 1, 0], {"SENSOR 1 ACTIVE?": "NO"}
    with reading(values, playback=playback, replies=replies) as (_, source):
        got = take(source, 1000)
    assert (source.info.labels, source.info.other_labels, source.info.other_units) == (
        ("emg2",),
        ("sensor3",),
        ("N",),
    )
    assert_same(got.emg_mv, values[:, 1:2])
    assert all((chunk.other == 0).all() for chunk in got.chunks)
    assert any("switched off" in note.text for note in source.notes)


@pytest.mark.parametrize(("channels", "outages"), [(None, 1), (["emg1"], 0)])
def test_a_sensor_that_drops_out_is_an_exact_gap_on_its_channel_and_an_outage_if_it_is_used(
    channels, outages
):
    values, told = signal(), []
    values[100:103] = 0  # as noise can
    faults = Faults(nan_channels=(1,), bad_s=(0.2, 0.3), split_packets=True)
    with reading(values, {"channels": channels}, faults=faults, speed=5) as (_, source):
        source.on_outage = told.append
        got = take(source, len(values))
    values[400:600, 1] = np.nan
    assert_same(got.emg_mv, values[:, : len(source.info.labels)])
    assert told == ["The sensor of emg2 has dropped out."] * outages
    assert [note.values["dropped_out"] for note in source.notes if note.kind == "link"] == [
        True,
        False,
    ] * outages


def test_a_sensor_that_never_sends_does_not_hold_up_the_others():
    with reading(signal(3000), faults=Faults(nan_channels=(0,))) as (_, source):
        got = take(source, 1000)
    assert np.isnan(got.emg_mv[:, 0]).all()
    assert np.diff(got.emg_mv[:, 1]) == pytest.approx(1, abs=1e-3)


def test_a_stall_loses_nothing():
    with reading(signal(3000), speed=1, faults=Faults(stalled_s=((0.3, 1.0),))) as (_, source):
        assert_same(take(source, 3000).emg_mv, signal(3000))
    assert (source.link.outages, source.link.lost_samples) == (1, 0)


def test_a_dropped_connection_is_made_again_and_the_gap_keeps_the_time():
    faults, told = Faults(unplugged_s=((0.3, 0.6),), split_packets=True), []
    with reading(signal(120_000), speed=1, faults=faults) as (dev, source):
        source.on_outage = told.append
        got = take(source, until=lambda: source.link.lost_samples and not source.filling_gap)
    kept = np.flatnonzero(~got.lost)
    assert len(told) == source.link.gaps == 1
    assert list(dev.commands).count("START") == 2
    assert got.emg_mv[kept, 1] - got.emg_mv[kept, 0] == pytest.approx(0.25, abs=0.02)  # the rows are in step
    assert got.emg_mv[kept[-1], 0] == pytest.approx(kept[-1], abs=0.25 * RATE_HZ)


def test_a_connection_that_stays_silent_is_made_again(monkeypatch):
    monkeypatch.setattr(trigno_source, "DEAD_S", 0.2)
    with reading(signal(100)) as (dev, source):
        take(source, until=lambda: list(dev.commands).count("START") > 1)
    assert source.link.outages == 1


@pytest.mark.parametrize("change", [{"MAX SAMPLES EMG?": "26"}, {"SENSOR 2 STARTINDEX?": "3"}])
def test_a_server_that_returns_changed_fails_the_run(change):
    with reading(signal(120_000), speed=1) as (dev, source):
        dev._replies |= change
        dev.reset()
        with pytest.raises(RunError, match="other sensors or another rate"):
            take(source, 120_000)


def test_a_server_that_stays_away_fails_the_run():
    with reading(signal(120_000), {"reconnect_s": 0}, speed=1) as (dev, source):
        take(source, 100)
        dev.unplug()
        with pytest.raises(RunError, match="--reconnect"):
            take(source, 120_000)


def test_an_acquisition_that_is_not_ours_is_heard_until_its_stop_trigger_and_left_alone():
    with reading(signal(120_000), speed=1, replies={"START": "CANNOT COMPLETE"}) as (dev, source):
        dev.trigger(start=True)
        assert_same(take(source, 100).emg_mv[:100], signal(100))
        dev.trigger(start=False)
        take(source, until=lambda: source.ended)
    assert "only listens" in source.notes[0].text
    assert not {"STOP", "QUIT"} & set(dev.commands)


def test_samples_that_wait_keep_their_time_of_arrival():
    with reading(signal()) as (dev, source):
        assert dev.wait(PATIENCE_S)
        deadline = time.monotonic() + PATIENCE_S
        while source.backlog_s() < 0.5 and time.monotonic() < deadline:
            time.sleep(0.01)
        now_s = time.monotonic()
        assert take(source, 100).chunks[0].received_s < now_s


@pytest.mark.parametrize(
    ("replies", "source", "words"),
    [
        ({"SENSOR 1 PAIRED?": "NO", "SENSOR 2 ACTIVE?": "NO"}, {}, "no EMG sensor"),
        ({"SENSOR 2 STARTINDEX?": "1"}, {}, "no place of its own"),
        ({"SENSOR 2 EMGCHANNELCOUNT?": "999999999"}, {}, "no place of its own"),
        ({"MAX SAMPLES EMG?": "many"}, {}, "answers MAX SAMPLES EMG"),
        ({"SENSOR 1 PAIRED?": "PERHAPS"}, {}, "answers SENSOR 1 PAIRED"),
        ({"FRAME INTERVAL?": "0"}, {}, "give --sample-rate"),
        ({"MAX SAMPLES EMG?": "2"}, {}, "sample_rate_hz is 148"),
        ({"ENDIANNESS?": "what\r\n" * 20}, {}, "as a Trigno server does"),
        ({}, {"channels": ["emg9"]}, "emg9"),
    ],
)
def test_what_cannot_be_read_is_refused_before_anything_is_started(replies, source, words):
    with device(signal(), replies=replies) as dev, pytest.raises(InputError, match=words):
        TrignoSource(dev.address, **source).open()
    assert "START" not in dev.commands


def test_a_server_that_is_not_there_gets_advice_and_the_wait_can_be_cancelled():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = "127.0.0.1:{0}:{0}".format(deaf.getsockname()[1])
        with pytest.raises(InputError, match="Start the Trigno Control Utility"):
            TrignoSource(address, wait_s=0).open()
        source = TrignoSource(address)
        source.cancelled = lambda: True
        with pytest.raises(RunError, match="stopped before"):
            source.open()


def test_an_address_is_a_host_and_perhaps_ports():
    assert address_in("lab-pc.local") == ("lab-pc.local", 50040, None)
    assert address_in("127.0.0.1:50040:50041") == ("127.0.0.1", 50040, 50041)
    for wrong in ("", ":50040", "tcp://pc", "pc:0", "pc:65535", "pc:1:0", "pc:1:2:3", "a..b", "a b"):
        with pytest.raises(InputError, match="HOST:COMMAND_PORT:EMG_PORT"):
            address_in(wrong)
