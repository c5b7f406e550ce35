import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from firmware_bridge import ProtocolError, spikerbox
from firmware_bridge import events as ev
from tests.firmware_bridge.streams import cuts, decode, rows

COUNTS = np.arange(0, 1000, 5).reshape(100, 2)


def encode(event, channels=2):
    return spikerbox.Encoder(ev.Description(ev.numbered_labels(channels))).encode(event)


def frames(counts):
    return encode(ev.Samples(counts), counts.shape[1])


def test_the_reference_vectors_decode_at_every_split(recordings):
    cases = json.loads((recordings.parent / "reference/vectors/emg_serial.json").read_text())[
        "backyard_brains"
    ]
    assert cases
    for case in cases:
        data = bytes.fromhex(case["hex"])
        for cut in range(len(data)):
            decoder = spikerbox.Decoder(case["channels"])
            items = decode(decoder, data, [cut])
            messages = [
                [len(rows(items[:n])), m.text] for n, m in enumerate(items) if isinstance(m, ev.Message)
            ]
            assert (rows(items), messages) == (case["frames"], case["messages_after_frame_count"])
            assert decoder.dropped_bytes == case["bytes_dropped"]


def test_values_are_two_seven_bit_bytes_and_the_first_is_flagged():
    assert frames(np.array([[512, 300], [16383, 1]])).hex(" ") == "84 00 02 2c ff 7f 00 01"


@given(
    arrays(int, st.tuples(st.integers(16, 40), st.integers(1, 6)), elements=st.integers(0, 16383)),
    st.integers(0, 500),
    cuts,
)
def test_samples_round_trip_with_a_block_at_any_byte(counts, at, cuts):
    data = frames(counts)
    items = decode(spikerbox.Decoder(), data[:at] + encode(ev.Message("FWV:1.0")) + data[at:], cuts)
    assert rows(items) == counts.tolist()
    assert ev.Message("FWV:1.0") in items


@given(st.integers(80, 380), cuts)
def test_a_lost_byte_is_a_gap_of_one_sample(at, cuts):
    data, decoder, expected = frames(COUNTS), spikerbox.Decoder(), COUNTS.tolist()
    expected[at // 4] = None
    assert rows(decode(decoder, data[:at] + data[at + 1 :], cuts)) == expected
    assert decoder.bad_frames == 1


def test_the_board_type_gives_rate_and_zero_and_an_event_is_a_sync():
    data = frames(COUNTS) + encode(ev.Message("FWV:1;HWT:MUSCLESS")) + encode(ev.Sync(0, channel=1))
    first, *_, second, _, sync = decode(spikerbox.Decoder(), data)
    assert first.sample_rate_hz is None
    assert (second.sample_rate_hz, second.zero_counts) == (pytest.approx(5025.126), (512, 512))
    assert sync == ev.Sync(100, channel=1)


@pytest.mark.parametrize(
    ("board", "channels", "rate_hz", "zero"),
    [
        ("NSBPCDC", 2, 10_000, 512),
        ("NSBPCDC", 4, 5_000, 512),
        ("NRNSBPRO", 2, 10_000, 8192),
        ("NRNSBPRO", 3, 10_000, 8192),
        ("UNIBOX", 3, 42_661.5, 8192),
        ("UNIBOX", 4, 42_661.5, 8192),
    ],
)
def test_each_board_has_its_rate_and_zero(board, channels, rate_hz, zero):
    decoder = spikerbox.Decoder()
    decoder.feed(encode(ev.Message(f"HWT:{board}")) + frames(np.full((20, channels), 7)))
    assert (decoder.description.sample_rate_hz, decoder.description.zero_counts) == (
        rate_hz,
        (zero,) * channels,
    )


@pytest.mark.parametrize("rest", [b"", spikerbox.BLOCK_START + b"PWR:1;" + spikerbox.BLOCK_END])
def test_a_lost_terminator_swallows_no_samples(rest):
    decoder = spikerbox.Decoder()
    data = (
        frames(COUNTS) + spikerbox.BLOCK_START + b"EVNT:1;" + frames(COUNTS[:2]) + rest + frames(COUNTS[2:])
    )
    assert rows(decode(decoder, data)) == 2 * COUNTS.tolist()
    assert decoder.bad_frames == 1


@pytest.mark.parametrize("channels", [1, 4])
def test_a_new_channel_count_is_found(channels):
    later = np.full((300, channels), 7)
    items = decode(spikerbox.Decoder(), frames(COUNTS) + frames(later))
    description, *after = items[items.index(ev.Reset()) + 1 :]
    assert description.channels == channels
    assert after == later[: len(after)].tolist()
    assert len(after) > 150


def test_what_a_board_cannot_do_is_refused():
    assert spikerbox.set_channels(2) == b"c:2;\n"
    for wrong in (lambda: spikerbox.Decoder(7), lambda: frames(np.array([[-1]]))):
        with pytest.raises(ProtocolError):
            wrong()
