import random
import tracemalloc

import numpy as np
import pytest

from firmware_bridge import events as ev
from firmware_bridge import lines, native, spikerbox
from tests.firmware_bridge.streams import counters, decode, mutate, rows

DESCRIPTION = ev.Description(("a", "b"), 10_000, name="MSBPCDC")
COUNTS = np.random.default_rng(0).integers(0, 1024, (100, 2))
pytestmark = pytest.mark.parametrize("codec", [native, spikerbox, lines], ids=lambda codec: codec.__name__)


def test_mutated_streams_decode_alike_however_split_and_recover(codec):
    encoder = codec.Encoder(DESCRIPTION)
    events = [DESCRIPTION]
    for part in np.split(COUNTS, 10):
        events += ev.Sync(len(events)), ev.Samples(part)
    data = b"".join(map(encoder.encode, events))
    healthy = encoder.encode(DESCRIPTION) + b"".join(encoder.encode(ev.Samples(COUNTS)) for _ in range(3))
    for seed in range(200):
        rng = random.Random(seed)
        damaged, whole, split = mutate(data, rng) + healthy, codec.Decoder(), codec.Decoder()
        items = decode(whole, damaged)
        cuts = range(len(damaged)) if seed < 10 else rng.sample(range(len(damaged)), 40)
        assert (decode(split, damaged, cuts), counters(split)) == (items, counters(whole)), seed
        assert len(rows(items)) == whole.position
        assert items[-100:] == COUNTS.tolist(), seed


@pytest.mark.parametrize("pattern", [None, b"1", b"\xa5", b"\xa5\x5a", b"\xff", spikerbox.BLOCK_START, b"a"])
def test_endless_rubbish_is_not_hoarded(codec, pattern):
    decoder, rng = codec.Decoder(), random.Random(0)
    decoder.feed(codec.Encoder(DESCRIPTION).encode(DESCRIPTION))
    tracemalloc.start()
    try:
        for _ in range(15):
            decoder.feed(pattern * (2000 // len(pattern)) if pattern else rng.randbytes(2000))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 15_000
