import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import sciencemode2 as sm2
from firmware_bridge import sciencemode4 as sm4
from firmware_bridge.sciencemode import Damaged, Packet

both = pytest.mark.parametrize("codec", [sm2, sm4], ids=["sciencemode2", "sciencemode4"])
# Delimiters and escapes are where framing goes wrong, so they come up often.
awkward_bytes = st.lists(
    st.sampled_from(b"\xf0\x0f\x81\x55\xa5\x5a\xd4") | st.integers(0, 255), max_size=60
).map(bytes)
packets = st.builds(Packet, st.integers(0, 63), st.integers(0, 255), awkward_bytes)


def vectors(recordings, name):
    return json.loads((recordings.parent / "reference/vectors" / name).read_text())["vectors"]


def packet_of(vector):
    return Packet(vector["packet_number"], vector["command_id"], bytes.fromhex(vector["data_hex"]))


def test_every_sciencemode2_vector_matches(recordings):
    all_vectors = vectors(recordings, "sciencemode2.json")
    assert len(all_vectors) == 48
    for vector in all_vectors:
        packet, frame = packet_of(vector), bytes.fromhex(vector["spec_frame"])
        assert sm2.encode(packet) == frame
        assert sm2.Decoder().feed(frame) == [packet]
        as_the_library_sends = packet_of(vector.get("library_frame_decodes_to", vector))
        assert sm2.Decoder().feed(bytes.fromhex(vector["library_frame"])) == [as_the_library_sends]
        params = vector.get("params")
        if isinstance(params, dict):
            channel_list = sm2.ChannelList(
                tuple(number - 1 for number in params["channels"]),
                params["main_interval_ms"],
                params["inter_pulse_ms"],
                tuple(number - 1 for number in params["low_frequency_channels"]),
                params["low_frequency_factor"],
            )
            assert channel_list.pack() == packet.data
            assert sm2.ChannelList.unpack(packet.data) == channel_list
        elif params:
            pulses = {"single": 1, "doublet": 2, "triplet": 3}
            groups = tuple(sm2.Group(p["width_us"], p["current_mA"], pulses[p["mode"]]) for p in params)
            assert sm2.pack_groups(groups) == packet.data
            assert sm2.unpack_groups(packet.data) == groups


def test_every_sciencemode4_vector_matches(recordings):
    all_vectors = vectors(recordings, "sciencemode4.json")
    assert len(all_vectors) == 20
    for vector in all_vectors:
        packet, frame = packet_of(vector), bytes.fromhex(vector["frame"])
        assert sm4.encode(packet) == frame
        assert sm4.Decoder().feed(frame) == [packet]
        if "params" in vector:
            trains = {
                p["channel_index"]: sm4.Train(p["period_ms"], tuple(map(tuple, p["points_us_mA"])), p["ramp"])
                for p in vector["params"]
            }
            assert sm4.pack_update(trains) == packet.data
            assert sm4.unpack_update(packet.data) == trains


def test_known_frames():
    assert sm2.crc8(b"123456789") == 0xF4
    start = Packet(3, sm2.Command.START_LIST, sm2.pack_groups([sm2.Group(240, 15)]))
    assert sm2.encode(start).hex(" ") == "f0 81 4c 81 5d 03 20 00 00 81 a5 81 5a 0f"
    assert sm2.pack_single_pulse(0, 300, 20).hex(" ") == "00 01 2c 14"
    assert sm4.encode(Packet(3, sm4.Command.STOP)).hex(" ") == "f0 81 55 81 59 81 14 81 18 0c 22 0f"
    update = sm4.pack_update({0: sm4.Train.biphasic(25, 300, 20)})
    assert update.hex(" ") == "01 20 00 64 12 c5 50 00 06 44 b0 00 12 c4 10 00"


@pytest.mark.parametrize(
    ("model", "data", "running"),
    [(sm4.P24, "04 02 01 00 00 00", (1,)), (sm4.REHAMOVE3, "02 11", (0, 1, 2, 3))],
)
def test_channel_status_names_the_failed_electrode(model, data, running):
    status = sm4.CurrentData(running, {0: sm4.Result.ELECTRODE_ERROR})
    assert sm4.CurrentData.unpack(bytes.fromhex(data)) == status
    assert status.pack(model).hex(" ") == data
    assert (
        sm4.CurrentData.unpack(bytes.fromhex(data) + b"\xff" * 13) == status
    )  # as long as the vendor allows


@pytest.mark.parametrize(
    "pack",
    [
        lambda: sm2.pack_groups([sm2.Group(501, 20)]),
        lambda: sm2.pack_groups([sm2.Group(300, 131)]),
        lambda: sm2.pack_groups([sm2.Group(300, float("nan"))]),
        lambda: sm2.ChannelList((8,), 25).pack(),
        lambda: sm2.ChannelList((0,), 33.3).pack(),
        lambda: sm4.pack_update({0: sm4.Train.biphasic(16384, 300, 20)}),
        lambda: sm4.pack_update({0: sm4.Train.biphasic(25, 4096, 20)}),
        lambda: sm4.pack_update({0: sm4.Train.biphasic(25, 300, 20.3)}),
    ],
)
def test_a_value_that_does_not_fit_is_refused_not_wrapped(pack):
    with pytest.raises(ValueError, match="must be from"):
        pack()


@both
@given(sent=st.lists(packets, max_size=4))
def test_packets_come_back_whole_or_bytewise(codec, sent):
    stream = b"".join(map(codec.encode, sent))
    assert codec.Decoder().feed(stream) == sent
    decoder = codec.Decoder()
    assert [event for byte in stream for event in decoder.feed(bytes([byte]))] == sent
    assert decoder.skipped_bytes == 0


@both
@given(lost=packets, cut=st.integers(1, 140), junk=awkward_bytes, sent=packets)
def test_the_frame_after_damage_is_found_at_once(codec, lost, cut, junk, sent):
    stream = codec.encode(lost)[:-1][:cut] + junk + codec.encode(sent)
    whole, bytewise = codec.Decoder(), codec.Decoder()
    events = whole.feed(stream)
    assert events[-1] == sent
    assert [event for byte in stream for event in bytewise.feed(bytes([byte]))] == events
    assert bytewise.skipped_bytes == whole.skipped_bytes


@both
def test_no_flipped_bit_passes_as_a_packet(codec):
    frame = codec.encode(Packet(3, 32, bytes.fromhex("00 01 2c f0")))
    events = []
    for bit in range(8 * len(frame)):
        events += codec.Decoder().feed((int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)))
    assert {type(event) for event in events} == {Damaged}


@both
def test_an_endless_frame_is_not_kept(codec):
    decoder = codec.Decoder()
    decoder.feed(codec.encode(Packet(0, 32, bytes(60)))[:-1] + bytes(100_000))
    assert decoder.skipped_bytes > 100_000


@given(data=awkward_bytes)
def test_any_command_data_is_read_exactly_or_refused(data):
    with contextlib.suppress(ValueError):
        assert sm2.pack_groups(sm2.unpack_groups(data)) == data
    with contextlib.suppress(ValueError):
        assert sm2.ChannelList.unpack(data[:7]).pack()[:6] == data[:6]
    with contextlib.suppress(ValueError):
        assert sm2.pack_single_pulse(*sm2.unpack_single_pulse(data[:4])) == data[:4]
    with contextlib.suppress(ValueError):
        assert sm4.pack_update(sm4.unpack_update(data)) == data
    with contextlib.suppress(ValueError):
        assert sm4.CurrentData.unpack(b"\x04" + data[:5]).pack(sm4.P24) == b"\x04" + data[:5]
