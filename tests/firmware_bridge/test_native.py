import math
import random
import re
from binascii import crc_hqx
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from firmware_bridge import ProtocolError, native
from firmware_bridge import events as ev
from tests.firmware_bridge.streams import cuts, decode, rows

PAIR = ev.Description(("a", "b"), 1000, (0.5, None), (512, 0), name="rig")
COUNTS = np.arange(200).reshape(100, 2)


def frame(kind, payload):
    """Framing straight from the specification."""
    head = bytes([kind]) + len(payload).to_bytes(2, "little")
    head_crc, whole_crc = (crc_hqx(data, 0xFFFF).to_bytes(2, "little") for data in (head, head + payload))
    return b"\xa5\x5a" + head + head_crc + payload + whole_crc


def stream(**options):
    """The description, then ten frames of ten samples."""
    encoder = native.Encoder(PAIR, **options)
    return [encoder.encode(PAIR), *(encoder.encode(ev.Samples(part)) for part in np.split(COUNTS, 10))]


def test_the_examples_in_the_specification_are_right():
    page = (Path(__file__).parents[2] / "docs/serial.md").read_text(encoding="utf-8")
    examples = re.findall(r"^\| `(\w+\(.*\))` \| `([0-9A-F ]+)` \|$", page, re.MULTILINE)
    events = [eval(text, dict(vars(ev))) for text, _ in examples]
    frames = [bytes.fromhex(text) for _, text in examples]
    assert len({data[2] for data in frames}) == 12
    assert frames == [frame(data[2], data[7:-2]) for data in frames]
    assert list(map(native.Encoder(events[0], boot=7, counter=1000).encode, events)) == frames
    assert decode(native.Decoder(), b"".join(frames)) == [*events[:2], [512], [-2], *events[3:]]


u8, u16, u32 = (st.integers(0, 2**bits - 1) for bits in (8, 16, 32))
milli = u32.map(lambda value: value / 1000)
f32 = st.floats(width=32, allow_nan=False)
ages_s = st.integers(0, 65_534).map(lambda value: value / 1000)
figures = st.lists(st.builds(ev.Figures, u16, f32, f32, f32, f32, f32, ages_s), max_size=4).map(tuple)
plain_events = st.one_of(
    st.builds(ev.Arm, u16, u16, u16),
    st.builds(ev.Stimulate, u16, milli, u16, milli, u8),
    st.builds(ev.KeepAlive, u16),
    st.builds(ev.Stop, u16),
    st.builds(ev.Query),
    st.builds(ev.Ack, u16, st.sampled_from(ev.Result), u16),
    st.builds(ev.Status, st.booleans(), st.sampled_from(ev.Fault), u16, milli, u16, milli, u8),
    st.builds(ev.Feedback, u32, u32, u16, figures, u8, u8),
    st.builds(ev.Message, st.text(max_size=20)),
)


@given(st.lists(plain_events, max_size=6), cuts)
def test_commands_answers_and_feedback_round_trip(events, cuts):
    assert decode(native.Decoder(), b"".join(map(native.encode, events)), cuts) == events


@given(st.data(), st.sampled_from(["int16", "int32", "float32"]), st.sampled_from([1, 3, 128]), u32, cuts)
def test_samples_round_trip_in_every_format(data, sample_format, channels, counter, cuts):
    elements = f32 if sample_format == "float32" else None
    counts = data.draw(arrays(sample_format, (data.draw(st.integers(0, 20)), channels), elements=elements))
    description = ev.Description(ev.numbered_labels(channels), 2000, sample_format=sample_format)
    encoder = native.Encoder(description, counter=counter)
    sent = b"".join(map(encoder.encode, (description, ev.Samples(counts))))
    assert decode(native.Decoder(), sent, cuts) == [description, *counts.tolist()]


@given(st.integers(1, 9), st.integers(0, 53), st.integers(0, 3), st.binary(max_size=4), cuts)
def test_damage_costs_at_most_its_frame_and_stalls_nothing(index, at, removed, added, cuts):
    frames = stream(counter=2**32 - 55)
    frames[index] = frames[index][:at] + added + frames[index][at + removed :]
    with_gap = COUNTS.tolist()
    with_gap[10 * index - 10 : 10 * index] = [None] * 10
    assert rows(decode(native.Decoder(), b"".join(frames), cuts)) in (with_gap, COUNTS.tolist())


def test_every_flipped_bit_is_caught_and_counted_once():
    hello, first, second = stream()[:3]
    for bit in range(8 * len(first)):
        decoder, damaged = native.Decoder(), bytearray(first)
        damaged[bit // 8] ^= 1 << bit % 8
        assert rows(decode(decoder, hello + damaged + second)) == [None] * 10 + COUNTS[10:20].tolist()
        assert (decoder.bad_frames, decoder.dropped_bytes) == (1, len(first))


def test_a_late_joiner_starts_at_the_next_description():
    encoder, decoder = native.Encoder(PAIR, counter=5000), native.Decoder()
    events = ev.Sync(3), ev.Samples(COUNTS), PAIR, ev.Sync(104, 20, 300), ev.Samples(COUNTS[:5]), PAIR
    found = decode(decoder, b"boot\r\n" + b"".join(map(encoder.encode, events)))
    assert found == [PAIR, ev.Sync(4, 20, 300), *COUNTS[:5].tolist()]
    assert (decoder.counter_at(4), decoder.bad_frames) == (5104, 0)


def test_repeated_frames_are_dropped():
    frames, decoder = stream(), native.Decoder()
    sync = native.Encoder(PAIR).encode(ev.Sync(5))
    found = decode(decoder, b"".join([*frames[:4], sync, sync, *frames[2:]]))
    assert (rows(found), found.count(ev.Sync(5)), decoder.repeated_frames) == (COUNTS.tolist(), 1, 3)


@pytest.mark.parametrize(
    "after", [{"boot": 1, "counter": 5100}, {"counter": 0}, {"counter": 10**6}], ids=["boot", "back", "ahead"]
)
def test_a_device_that_starts_again_gives_a_reset(after):
    decoder = native.Decoder()
    decode(decoder, b"".join(stream(counter=5000)))
    hello, *frames = stream(**after)
    assert decode(decoder, hello + frames[0]) == [ev.Reset(), PAIR, *COUNTS[:10].tolist()]
    assert decoder.position == 110


def test_a_reset_shows_even_if_its_description_is_lost():
    assert decode(native.Decoder(), b"".join(stream() + stream(boot=1)[1:]))[101:] == [ev.Reset()]


def test_unknown_types_and_added_fields_are_skipped_and_unknown_codes_are_failures():
    decoder = native.Decoder()
    sent = frame(0x80, native.encode(ev.Stop(1))) + frame(0x15, b"\2\0more") + frame(0x05, b"\3\0\x63\4\0")
    assert decode(decoder, sent) == [ev.Stop(2), ev.Ack(3, ev.Result.FAULT, 4)]
    assert decoder.bad_frames == 0


def test_another_version_is_refused_for_good():
    decoder = native.Decoder()
    for data in (frame(1, b"\2"), stream()[0]):
        with pytest.raises(ProtocolError, match="version 2"):
            decoder.feed(data)


def test_nonsense_with_a_right_crc_never_raises():
    rng, decoder, hello = random.Random(1), native.Decoder(), stream()[0]
    for _ in range(3000):
        kind, payload = (
            rng.choice((*range(1, 7), *range(16, 22))),
            bytearray(rng.choice((hello[7:-2], bytes(25)))),
        )
        for _ in range(rng.randrange(4)):
            payload[rng.randrange(kind == 1, len(payload))] = rng.choice((0, 0x7F, 0xFF, rng.randrange(256)))
        payload[0] = 1 if kind == 1 else payload[0]
        events = decoder.feed(hello + frame(kind, bytes(payload[: rng.randrange(50)])))
        assert all(event.counts.shape[1] == 2 for event in events if isinstance(event, ev.Samples))
    assert decoder.bad_frames > 100


def test_settings_are_rounded_down():
    assert decode(native.Decoder(), native.encode(ev.Stimulate(1, 19.9999, 299.9, 100 / 3))) == [
        ev.Stimulate(1, 19.999, 299, 33.333)
    ]


def test_feedback_from_arrays_is_the_same_frame():
    flags, values = np.arange(128), np.arange(640.0).reshape(128, 5)
    values[3, 1] = math.nan
    figures = tuple(ev.Figures(flag, *row) for flag, row in zip(flags.tolist(), values.tolist(), strict=True))
    expected = native.encode(ev.Feedback(1, 2, 65_535, figures))
    assert native.encode_feedback(2**32 + 1, 2, 10**6, flags, values) == expected


def test_ages_leave_the_feedback_frame_as_it_is_so_that_it_still_fits_a_small_buffer():
    plain = native.encode(ev.Feedback(1, 2, 3, (ev.Figures(0),) * 8))
    aged = native.encode(ev.Feedback(1, 2, 3, (ev.Figures(0, fatigue_age_s=100),) * 8, train=1))
    assert (len(plain), aged[-len(plain) :]) == (198, plain)
    assert native.Decoder().feed(aged)[0].figures[7].fatigue_age_s == 65.534


def test_the_largest_description_fits_and_is_cut_between_characters():
    description = ev.Description(("aµ" * 20,) * 128, 50_000, name="n" * 100)
    (found,) = native.Decoder().feed(native.Encoder(description).encode(description))
    assert found.labels == ("aµ" * 7 + "a",) * 128


def test_counts_become_millivolts():
    np.testing.assert_array_equal(PAIR.to_mv(np.array([[514, 7], [510, np.inf]])), [[1, 7], [-1, np.nan]])


@pytest.mark.parametrize(
    "event",
    [
        ev.Stimulate(1, math.nan, 300, 30),
        ev.Stimulate(1, -1, 300, 30),
        ev.Stimulate(1, 20, math.inf, 30),
        ev.Message("x" * 4097),
        ev.Samples(np.zeros((2, 3), int)),
        ev.Samples(np.full((2, 2), 40_000)),
        ev.Sync(1, -5),
        ev.Reset(),
    ],
)
def test_what_the_wire_cannot_carry_is_refused(event):
    with pytest.raises(ProtocolError):
        native.Encoder(PAIR).encode(event)
