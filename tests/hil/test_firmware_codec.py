"""The C codec, built with the host's compiler, against the Python one."""

import binascii
import dataclasses
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge import events as ev
from firmware_bridge import native
from tests.hil.uno import make

u8, u16, u32 = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
thousandths = st.integers(0, 2**32 - 2).map(lambda value: value / 1e3)
widths = st.integers(0, 2**16 - 2)
f32 = st.floats(width=32)
words = st.text("abcXYZ_µ筋", min_size=1, max_size=7)
ages_s = st.just(np.nan) | widths.map(lambda value: value / 1e3)
figures = st.builds(ev.Figures, u16, f32, f32, f32, f32, f32, ages_s)
requests = st.one_of(
    st.just(ev.Query()),
    st.builds(ev.Stop, u16),
    st.builds(ev.KeepAlive, u16),
    st.builds(ev.Arm, u16, u16, u16),
    st.builds(ev.Stimulate, u16, thousandths, widths, thousandths, u8),
    st.builds(
        ev.Feedback, u32, u32, u16, st.lists(figures, max_size=8).map(tuple), st.integers(0, 120), u8, u8
    ),
)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return make(tmp_path_factory.mktemp("codec"), "codec_check")


def receive(program, data):
    """The requests that C finds in `data`, and its count of bad frames."""
    text = subprocess.run([program, "receive"], input=data, capture_output=True, check=True).stdout.decode()
    *lines, (_, bad) = map(str.split, text.splitlines())
    return [[name, *map(float, numbers)] for name, *numbers in lines], int(bad)


def send(program, lines):
    text = "\n".join(" ".join(map(str, line)) for line in lines)
    return subprocess.run([program, "send"], input=text.encode(), capture_output=True, check=False)


def train(event):
    rate_hz = getattr(event, "rate_hz", 0)
    return [event.channel, round(event.current_ma * 1e3), event.width_us, round(rate_hz * 1e3)]


def fields(event):
    if isinstance(event, ev.Stimulate):
        return ["Stimulate", event.sequence, *train(event)]
    if isinstance(event, ev.Feedback):
        found = ["Feedback", event.sequence, event.sample, event.age_ms, event.train, event.output]
        for channel, row in enumerate(event.figures, event.first_channel):
            *values, age_s = dataclasses.astuple(row)
            found += [channel, *values, 0xFFFF if np.isnan(age_s) else round(age_s * 1e3)]
        return found
    return [type(event).__name__, *dataclasses.astuple(event)]


def frame(kind, payload):
    head = struct.pack("<BH", kind, len(payload))
    crcs = [struct.pack("<H", binascii.crc_hqx(data, 0xFFFF)) for data in (head, head + payload)]
    return b"\xa5\x5a" + head + crcs[0] + payload + crcs[1]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([b"", b"\xa5", b"\xa5\x5a\x15", b"boot\r\n"]), requests), max_size=8)
)
def test_c_reads_what_python_writes_whatever_lies_between_frames(program, stream):
    found, bad = receive(program, b"".join(noise + native.encode(event) for noise, event in stream))
    np.testing.assert_equal(found, [fields(event) for _, event in stream])
    assert bad == 0


def test_c_obeys_no_frame_with_a_flipped_bit_and_hears_the_next(program):
    good, data = native.encode(ev.Stimulate(3, 20, 300, 30)), b""
    for bit in range(8 * len(good)):
        damaged = bytearray(good)
        damaged[bit // 8] ^= 1 << bit % 8
        data += damaged + native.encode(ev.Stop(bit))
    assert receive(program, data) == ([["Stop", bit] for bit in range(8 * len(good))], 8 * (len(good) - 7))


def test_c_skips_unknown_long_and_short_frames_and_ignores_added_fields(program):
    stop = native.encode(ev.Stop(9))
    skipped = [frame(0x80, stop), native.encode(ev.Feedback(0, 0, 0, (ev.Figures(0),) * 9))]
    short = [frame(0x13, bytes(12)), frame(0x12, bytes(5)), frame(0x11, bytes(11) + b"\x01\x05" + bytes(21))]
    data = b"".join([*skipped, *short, frame(0x15, b"\x07\x00later")])
    assert receive(program, data) == ([["Stop", 7]], len(short))


def test_ages_whose_feedback_was_lost_are_not_taken_for_those_of_the_next(program):
    later = ev.Feedback(2, 0, 0, (ev.Figures(0),))
    data = native.encode_ages(1, 3, np.array([0.5])) + native.encode(later)
    np.testing.assert_equal(receive(program, data), ([fields(later)], 0))
    np.testing.assert_equal(list(map(fields, native.Decoder().feed(data))), [fields(later)])


@settings(max_examples=40)
@given(
    st.data(),
    st.sampled_from(["int16", "int32", "float32"]),
    st.lists(words, min_size=1, max_size=4),
    u8,
    u32,
)
def test_c_writes_the_same_bytes_as_python(program, data, sample_format, labels, boot, counter):
    scales = [data.draw(st.sampled_from([None, 0.5, -1e-3])) for _ in labels]
    zeros = [data.draw(st.integers(-(2**31), 2**31 - 1)) for _ in labels]
    description = ev.Description(tuple(labels), 2048.5, tuple(scales), tuple(zeros), sample_format, "rig")
    limit = 2**15 if sample_format == "int16" else 2**31
    counts = (
        np.random.default_rng(counter).integers(-limit, limit, (1 + boot, len(labels))).astype(sample_format)
    )
    counts = counts[:200]
    sync = data.draw(st.builds(ev.Sync, st.integers(0, 99), thousandths, widths, u8))
    ack = data.draw(st.builds(ev.Ack, u16, st.sampled_from(ev.Result), u16))
    faults = st.sampled_from(ev.Fault)
    status = data.draw(st.builds(ev.Status, st.booleans(), faults, u16, thousandths, widths, thousandths, u8))
    message = ev.Message(data.draw(words))

    channels = [x for channel in zip(labels, [s or 0 for s in scales], zeros, strict=True) for x in channel]
    code = ["int16", "int32", "float32"].index(sample_format)
    lines = [
        ["Description", counter, boot, "rig", 2048.5, code, len(labels), *channels],
        ["Sync", (counter + sync.sample) % 2**32, *train(sync)],
        ["Samples", counter, len(counts), *counts.ravel().tolist()],
        ["Ack", ack.sequence, int(ack.result), ack.token],
        ["Status", status.token, int(status.armed), int(status.fault), *train(status)],
        ["Message", 0, message.text],
    ]
    encoder = native.Encoder(description, boot=boot, counter=counter)
    events = [description, sync, ev.Samples(counts), ack, status, message]
    assert send(program, lines).stdout == b"".join(map(encoder.encode, events))


@pytest.mark.parametrize(
    ("name", "label", "samples"),
    [("n" * 65, "EMG", 1), ("rig", "l" * 23, 1), ("rig", "EMG", 0), ("rig", "EMG", 2046)],
)
def test_c_refuses_to_send_what_the_protocol_cannot_hold(program, name, label, samples):
    done = send(program, [["Description", 0, 0, name, 1000, 0, 1, label, 0, 0], ["Samples", 0, samples]])
    assert done.returncode == 1
    assert not any(isinstance(event, ev.Samples) for event in native.Decoder().feed(done.stdout))
