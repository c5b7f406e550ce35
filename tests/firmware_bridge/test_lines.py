import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from firmware_bridge import events as ev
from firmware_bridge import lines
from tests.firmware_bridge.streams import cuts, decode, rows

START = b"\n1,2\n3,4\n"


def test_the_reference_vectors_decode_at_every_split(recordings):
    (case,) = json.loads((recordings.parent / "reference/vectors/emg_serial.json").read_text())["ascii"]
    data = bytes.fromhex(case["hex"])
    for cut in range(len(data)):
        assert rows(decode(lines.Decoder(), data, [cut])) == case["rows"]


@given(arrays(float, st.tuples(st.integers(2, 9), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)), cuts)
def test_samples_and_labels_round_trip(values, cuts):
    description = ev.Description(tuple("abcde"[: values.shape[1]]), sample_format="float32")
    data = b"".join(map(lines.Encoder(description).encode, (description, ev.Samples(values))))
    items = decode(lines.Decoder(), data, cuts)
    assert rows(items) == values.tolist()
    assert description in items


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r", b"\n\n"])
@pytest.mark.parametrize(
    "line",
    [
        b"-1.5,20",
        b" -1.5\t 20 ",
        b"-1.5, +2e1,",
        b"-1,5;20",
        b"-1.5,20;",
        b"a:-1.5,b2:20",
        b"x = -1.5 y = 20",
        b"EMG left:-1.5, EMG right: 20",
        b"EMG: -1.5 mV | force: 20N",
        b"-1.5 mV, 20 mV",
        b"-1.5 b:20",
    ],
)
def test_rows_are_read_as_sketches_print_them(line, end):
    assert rows(decode(lines.Decoder(), b"0" + end + (line + end) * 3)) == [[-1.5, 20]] * 3


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (b"\nbic:1 tri:2\nbic:1 tri:2\n", ("bic", "tri")),
        (b"\nbic, tri\n1,2\n1,2\n", ("bic", "tri")),
        (b"\nReady\n1\n1\n", ("ch1",)),
        (b"\nSystem ready\n1,2\n1,2\n", ("ch1", "ch2")),
    ],
)
def test_labels_come_from_prefixes_or_a_header_but_not_from_a_greeting(text, labels):
    decoder = lines.Decoder()
    decoder.feed(text)
    assert decoder.description.labels == labels


@pytest.mark.parametrize(
    ("line", "lost"),
    [
        *[(bad, 1) for bad in (b"5", b"5,nan", b"ovf,1", b"1e999,1", b"5,6\xb7", b"5,1_0", b",6", b"5,6x")],
        (b"5,67,8", 2),
        pytest.param(b"5," * 5000, 1, id="too long"),
        (b"Battery low", 0),
    ],
)
def test_a_broken_line_is_a_gap_and_a_message_takes_no_time(line, lost):
    decoder = lines.Decoder()
    assert rows(decode(decoder, START + line + b"\n7,8\n", [20])) == [[1, 2], [3, 4], *[None] * lost, [7, 8]]
    assert decoder.bad_frames == bool(lost)


def test_labels_may_have_spaces_and_numbers_may_have_units():
    decoder = lines.Decoder()
    decoder.feed(b"\n" + "EMG Signal 1: 0.1 µV, Grip (N): 3 A: 5\n".encode() * 2)
    assert (decoder.description.labels, decoder.units) == (("EMG Signal 1", "Grip", "A"), ("µV", "N", ""))


@pytest.mark.parametrize(("line", "lost"), [(b"Battery level: 87 %", 0), (b"EMG: 5 V", 1), (b"EMF: 5 mV", 1)])
def test_a_line_with_another_label_or_unit_is_no_sample(line, lost):
    data = b"\nGain: 24\nEMG: 1 mV\nEMG: 2 mV\n" + line + b"\nEMG: 3 mV\n"
    assert rows(decode(lines.Decoder(), data)) == [[1], [2], *[None] * lost, [3]]


def test_a_new_width_is_taken_unless_it_was_given():
    data = START + b"1,2,3\n" * 60
    found, given = decode(lines.Decoder(), data), decode(lines.Decoder(2), data)
    assert found[found.index(ev.Reset()) + 2 :] == [[1, 2, 3]] * 11
    assert rows(given)[2:] == [None] * len(rows(given)[2:])


def test_more_channels_than_the_limit_are_never_described():
    decoder = lines.Decoder()
    assert not decoder.feed((b"\n" + b"1," * 129) * 9)
    assert decoder.bad_frames == 8


def test_nan_goes_out_as_text_that_is_read_as_a_gap():
    data = lines.Encoder(ev.Description(("a", "b"))).encode(ev.Samples(np.array([[np.nan, 1]])))
    assert rows(decode(lines.Decoder(), START + data))[2:] == [None]


def test_labels_that_are_numbers_do_not_become_a_sample():
    description = ev.Description(("1", "2"))
    assert rows(decode(lines.Decoder(), lines.Encoder(description).encode(description) + START)) == [
        [1, 2],
        [3, 4],
    ]
