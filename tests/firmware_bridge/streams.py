"""Feeding decoders in pieces, and comparing what comes out."""

from itertools import pairwise

from hypothesis import strategies as st

from firmware_bridge import events as ev

cuts = st.lists(st.integers(0, 2000), max_size=12)


def decode(decoder, data, cuts=()):
    """The events, with a row for each sample and None for each lost one, so that splits do not show."""
    items = []
    for start, stop in pairwise([0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]):
        for event in decoder.feed(data[start:stop]):
            if isinstance(event, ev.Samples):
                items += event.counts.tolist()
            else:
                items += [None] * event.samples if isinstance(event, ev.Gap) else [event]
    return items


def rows(items):
    return [item for item in items if item is None or isinstance(item, list)]


def counters(decoder):
    return decoder.position, decoder.bad_frames, decoder.dropped_bytes, decoder.repeated_frames


def mutate(data, rng):
    """Flip, cut, repeat, insert and move stretches of bytes."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 12)):
        at, size = rng.randrange(len(data) + 1), rng.choice((1, 1, 2, 7, 60))
        elsewhere = rng.randrange(len(data) + 1)
        options = rng.randbytes(size), b"", data[at : at + size] * 2, data[elsewhere : elsewhere + 2 * size]
        data[at : at + size] = rng.choice(options)
    return bytes(data)
